"""A PyTensor Op around a Numba function, usable from the C, Python and Numba back ends."""

import inspect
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

from shelfwise.kernels.jit import compiling, in_kernel_cache, kernel_sources, source_digest


class LikelihoodOp(Op):
    """Gives a vector of log likelihoods, and their derivatives in the first `differentiable` inputs.

    Each row of such an input bears on one term: by default, the term in its own position.
    """

    __props__ = ()
    input_dtypes: tuple[str, ...]
    differentiable: int

    def jittable(self) -> Callable[..., Any]:
        """A function of the inputs that Numba can compile."""
        raise NotImplementedError

    def compute(self, *inputs: Any) -> Any:
        """The same, from Python."""
        return self.jittable()(*inputs)

    def terms_of(self, position: int, inputs: Sequence[Any]) -> Any:
        """The term on which each row of an input bears."""
        return slice(None)

    def make_node(self, *inputs: Any) -> Apply:
        typed = [pt.cast(pt.as_tensor(x), dtype) for x, dtype in zip(inputs, self.input_dtypes, strict=True)]
        return Apply(self, typed, [pt.dvector(), *(x.type() for x in typed[: self.differentiable])])

    def perform(self, node: Apply, inputs: Sequence[Any], output_storage: Any) -> None:
        for cell, result in zip(output_storage, self.compute(*inputs), strict=True):
            cell[0] = result

    def pullback(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]) -> list[Any]:
        missing = [grad_not_implemented(self, position, x) for position, x in enumerate(inputs)]
        if not all(isinstance(x.type, DisconnectedType) for x in cotangents[1:]):
            return missing  # no second derivatives
        scaled = [
            pt.shape_padright(cotangents[0][self.terms_of(at, inputs)], x.ndim - 1) * x
            for at, x in enumerate(outputs[1:])
        ]
        return [*scaled, *missing[len(scaled) :]]

    if not hasattr(Op, "pullback"):  # its name before PyTensor 3
        L_op = pullback


@cache
def _c_function(function: Callable[..., None], signature: Any) -> Any:
    with compiling(f"{function.__module__}.{function.__name__}", str(signature)), in_kernel_cache():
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
def _version(op_file: str) -> int:
    """Of all the code that an Op is compiled from."""
    return int(source_digest({*kernel_sources(), *Path(__file__).parent.glob("*.py"), Path(op_file)}), 16)


@register_funcify_default_op_cache_key(LikelihoodOp)
def _compile(op: LikelihoodOp, **_: Any) -> tuple[Any, int]:
    # PyTensor keeps compiled graphs on disk; the version stops it reusing one built on other kernels.
    return numba_njit(op.jittable(), fastmath=False), _version(inspect.getfile(type(op)))
