"""A PyTensor Op around a Numba function, usable from the C, Python and Numba back ends."""

import hashlib
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite.binding
import numba
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key


class KernelOp(Op):
    """Subclasses set `__props__` and `input_dtypes`, and say what to run and what comes out."""

    input_dtypes: tuple[str, ...]

    def compute(self, *inputs: Any) -> Any:
        """The outputs, from Python."""
        raise NotImplementedError

    def jittable(self) -> Callable[..., Any]:
        """A function that Numba can compile, equal to `compute`."""
        raise NotImplementedError

    def output_types(self, *inputs: Any) -> list[Any]:
        raise NotImplementedError

    def make_node(self, *inputs: Any) -> Apply:
        typed = [pt.cast(pt.as_tensor(x), dtype) for x, dtype in zip(inputs, self.input_dtypes, strict=True)]
        return Apply(self, typed, [kind() for kind in self.output_types(*typed)])

    def perform(self, node: Apply, inputs: Sequence[Any], output_storage: Any) -> None:
        results = self.compute(*inputs)
        for cell, result in zip(output_storage, results if len(node.outputs) > 1 else [results], strict=True):
            cell[0] = result


class _LikelihoodOp(KernelOp):
    """Gives log likelihoods, and then their derivatives in the leading inputs."""

    def chain_rule(self, cotangent: Any, derivative: Any) -> Any:
        raise NotImplementedError

    def pullback(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]) -> list[Any]:
        missing = [grad_not_implemented(self, position, x) for position, x in enumerate(inputs)]
        if not all(isinstance(x.type, DisconnectedType) for x in cotangents[1:]):
            return missing  # no second derivatives
        return [*(self.chain_rule(cotangents[0], x) for x in outputs[1:]), *missing[len(outputs) - 1 :]]

    if not hasattr(Op, "pullback"):  # its name before PyTensor 3
        L_op = pullback


class GroupLikelihoodOp(_LikelihoodOp):
    """Takes (J, K) parameters and then data; gives J log likelihoods and their (J, K) gradient."""

    def output_types(self, *inputs: Any) -> list[Any]:
        shape = inputs[0].type.shape
        return [pt.TensorType("float64", shape[:1]), pt.TensorType("float64", shape)]

    def chain_rule(self, cotangent: Any, derivative: Any) -> Any:
        return cotangent[:, None] * derivative


class SummedLikelihoodOp(_LikelihoodOp):
    """Gives a log likelihood, in a vector of one, and its derivatives in the first `differentiable` inputs."""

    __props__ = ()
    differentiable: int

    def compute(self, *inputs: Any) -> Any:
        return self.jittable()(*inputs)

    def output_types(self, *inputs: Any) -> list[Any]:
        return [pt.TensorType("float64", (1,)), *(x.type for x in inputs[: self.differentiable])]

    def chain_rule(self, cotangent: Any, derivative: Any) -> Any:
        return cotangent[0] * derivative


@cache
def _c_function(function: Callable[..., None], signature: Any) -> Any:
    return numba.cfunc(signature, cache=True)(function)


def by_symbol(function: Callable[..., None], signature: Any) -> Any:
    """Compile `function` for C, and give a handle by which compiled code calls it without copying it.

    Numba optimises a callee again inside every caller. A graph wraps its Ops several layers deep, so a
    large kernel called the usual way adds most of a minute to each compilation.
    """
    symbol = f"{function.__module__}.{function.__name__}".replace(".", "_")
    llvmlite.binding.add_symbol(symbol, _c_function(function, signature).address)
    return numba.types.ExternalFunction(symbol, signature)


@cache
def _source_digest() -> int:
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        source = path.read_bytes()
        if b"kernels.jit" in source or b"kernel_op" in source:
            digest.update(source)
    return int.from_bytes(digest.digest()[:8])


@register_funcify_default_op_cache_key(KernelOp)
def _compile(op: KernelOp, **_: Any) -> tuple[Any, int]:
    # PyTensor keeps compiled graphs on disk; the digest stops it reusing one built on other kernels.
    return numba_njit(op.jittable(), fastmath=False), _source_digest()
