"""The compiled kernel as PyTensor Ops."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from numba import carray, objmode, types
from numba.extending import register_jitable

from shelfwise.inference.kernel_op import GroupLikelihoodOp, KernelOp, by_symbol
from shelfwise.models.shelf_hmm import kernel
from shelfwise.models.shelf_hmm.arrays import Panel, Structure

_PANEL_DTYPES = ("float64", "float64", "float64", "int8", "float64", "float64", "float64", "int64")


@register_jitable
def _panel(arrays: tuple[np.ndarray, ...]) -> Panel:
    tidy = np.ascontiguousarray
    a, b, c, d, e, f, g, h = arrays
    return Panel(tidy(a), tidy(b), tidy(c), tidy(d), tidy(e), tidy(f), tidy(g), tidy(h))


@register_jitable
def _structure(numbers: np.ndarray) -> Structure:
    return Structure(int(numbers[0]), int(numbers[1]), int(numbers[2]), bool(numbers[3]), float(numbers[4]))


def _entry(
    theta: Any, structure: Any, a: Any, b: Any, c: Any, d: Any, e: Any, f: Any, g: Any, h: Any, out: Any, sizes: Any
) -> None:
    """`kernel.log_likelihood` as a C function; `a` to `h` point to the panel's arrays."""
    stores, size, steps, effects, shifts, terms = carray(sizes, 6, np.int64)
    panel = Panel(
        carray(a, (stores, steps), np.float64),
        carray(b, (stores, steps), np.float64),
        carray(c, (stores, steps), np.float64),
        carray(d, (stores, steps), np.int8),
        carray(e, (stores, effects, steps), np.float64),
        carray(f, (stores, shifts, steps), np.float64),
        carray(g, (stores, terms, steps), np.float64),
        carray(h, stores, np.int64),
    )
    value, gradient = kernel.log_likelihood(
        carray(theta, (stores, size), np.float64), _structure(carray(structure, 5, np.float64)), panel
    )
    results = carray(out, stores * (size + 1), np.float64)
    for position, result in enumerate(np.concatenate((value, gradient.ravel()))):
        results[position] = result


class ShelfLikelihood(GroupLikelihoodOp):
    """(theta, structure, *panel) -> each store's log likelihood, and its gradient from the backward pass.

    The structure is an input, as numbers, so that every variant of the model shares one compilation.
    """

    __props__ = ()
    input_dtypes = ("float64", "float64", *_PANEL_DTYPES)

    def compute(self, theta: np.ndarray, structure: np.ndarray, *arrays: np.ndarray) -> Any:
        return kernel.log_likelihood(np.ascontiguousarray(theta), _structure(structure), _panel(arrays))

    def jittable(self) -> Callable[..., Any]:
        entry = by_symbol(_entry, types.void(*[types.voidptr] * 12))

        def log_likelihood(theta: np.ndarray, structure: np.ndarray, *arrays: np.ndarray) -> Any:
            theta, (a, b, c, d, e, f, g, h) = np.ascontiguousarray(theta), _panel(arrays)
            stores, size = theta.shape
            if a.shape != b.shape or a.shape != (stores, e.shape[2]):
                raise ValueError("The parameters, counts and covariates differ in their stores or periods.")
            sizes = np.array((stores, size, a.shape[1], e.shape[1], f.shape[1], g.shape[1]))
            out = np.empty(stores * (size + 1))
            data = (a.ctypes, b.ctypes, c.ctypes, d.ctypes, e.ctypes, f.ctypes, g.ctypes, h.ctypes)
            entry(theta.ctypes, structure.copy().ctypes, *data, out.ctypes, sizes.ctypes)
            return out[:stores], out[stores:].reshape((stores, size))

        return log_likelihood


class PredictorAlongPath(KernelOp):
    """(theta, uniforms, *panel) -> the linear predictor along a path of states drawn with `uniforms`."""

    __props__ = ("structure",)
    input_dtypes = ("float64", "float64", *_PANEL_DTYPES)

    def __init__(self, structure: Structure) -> None:
        self.structure = structure

    def output_types(self, *inputs: Any) -> list[Any]:
        return [pt.TensorType("float64", inputs[1].type.shape)]

    def compute(self, theta: np.ndarray, uniforms: np.ndarray, *arrays: np.ndarray) -> np.ndarray:
        theta, uniforms = np.ascontiguousarray(theta), np.ascontiguousarray(uniforms)
        return kernel.draw_states(theta, self.structure, _panel(arrays), uniforms)[1]

    def jittable(self) -> Callable[..., Any]:
        compute = self.compute

        def predictor(*inputs: np.ndarray) -> np.ndarray:
            # Speed does not matter here, and going through Python saves compiling the kernel again.
            with objmode(result="float64[:, ::1]"):
                result = compute(*inputs)
            return result

        return predictor
