"""The posterior that `fit` samples: `model.py`'s, with the fused kernel in place of its likelihood."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
from numba import carray, types
from numba.extending import register_jitable

from shelfwise.distributions.ops import LikelihoodOp, by_symbol
from shelfwise.inference.merging import MergedPosterior
from shelfwise.kernels.shelf import kernel
from shelfwise.kernels.shelf.arrays import Panel, Structure
from shelfwise.models.shelf_hmm.data import ShelfData

_PANEL_DTYPES = (
    "float64",
    "float64",
    "float64",
    "int8",
    "float64",
    "float64",
    "float64",
    "int64",
    "float64",
    "float64",
)


@register_jitable
def _panel(arrays: tuple[np.ndarray, ...]) -> Panel:
    tidy = np.ascontiguousarray
    a, b, c, d, e, f, g, h, i, j = arrays
    return Panel(tidy(a), tidy(b), tidy(c), tidy(d), tidy(e), tidy(f), tidy(g), tidy(h), tidy(i), tidy(j))


@register_jitable
def _structure(numbers: np.ndarray) -> Structure:
    return Structure(int(numbers[0]), int(numbers[1]), int(numbers[2]), bool(numbers[3]), float(numbers[4]))


def _entry(
    theta: Any,
    structure: Any,
    a: Any,
    b: Any,
    c: Any,
    d: Any,
    e: Any,
    f: Any,
    g: Any,
    h: Any,
    i: Any,
    j: Any,
    out: Any,
    sizes: Any,
) -> None:
    """`kernel.log_likelihood` as a C function; `a` to `j` point to the panel's arrays."""
    stores, size, steps, effects, shifts, terms, of_demand, of_shelf = carray(sizes, 8, np.int64)
    panel = Panel(
        carray(a, (stores, steps), np.float64),
        carray(b, (stores, steps), np.float64),
        carray(c, (stores, steps), np.float64),
        carray(d, (stores, steps), np.int8),
        carray(e, (stores, effects, steps), np.float64),
        carray(f, (stores, shifts, steps), np.float64),
        carray(g, (stores, terms, steps), np.float64),
        carray(h, stores, np.int64),
        carray(i, (stores, of_demand, steps), np.float64),
        carray(j, (stores, of_shelf, steps), np.float64),
    )
    value, gradient = kernel.log_likelihood(
        carray(theta, (stores, size), np.float64), _structure(carray(structure, 5, np.float64)), panel
    )
    results = carray(out, stores * (size + 1), np.float64)
    for position, result in enumerate(np.concatenate((value, gradient.ravel()))):
        results[position] = result


class ShelfLikelihood(LikelihoodOp):
    """(theta, structure, *panel) -> each store's log likelihood, and its gradient from the backward pass.

    The structure is an input, as numbers, so that every variant of the model shares one compilation.
    """

    input_dtypes, differentiable = ("float64", "float64", *_PANEL_DTYPES), 1

    def compute(self, theta: np.ndarray, structure: np.ndarray, *arrays: np.ndarray) -> Any:
        return kernel.log_likelihood(np.ascontiguousarray(theta), _structure(structure), _panel(arrays))

    def jittable(self) -> Callable[..., Any]:
        entry = by_symbol(_entry, types.void(*[types.voidptr] * 14))

        def log_likelihood(theta: np.ndarray, structure: np.ndarray, *arrays: np.ndarray) -> Any:
            theta, (a, b, c, d, e, f, g, h, i, j) = np.ascontiguousarray(theta), _panel(arrays)
            stores, size = theta.shape
            if a.shape != b.shape or a.shape != (stores, e.shape[2]):
                raise ValueError("The parameters, counts and covariates differ in their stores or periods.")
            sizes = np.array((stores, size, a.shape[1], e.shape[1], f.shape[1], g.shape[1], i.shape[1], j.shape[1]))
            out = np.empty(stores * (size + 1))
            data = (a.ctypes, b.ctypes, c.ctypes, d.ctypes, e.ctypes, f.ctypes, g.ctypes, h.ctypes, i.ctypes, j.ctypes)
            entry(theta.ctypes, structure.copy().ctypes, *data, out.ctypes, sizes.ctypes)
            return out[:stores], out[stores:].reshape((stores, size))

        return log_likelihood


def fused_posterior(model: pm.Model, data: ShelfData) -> MergedPosterior:
    def likelihood(theta: Any) -> Any:
        arrays = {"structure": np.array(data.layout.structure, float), **data.coded.panel._asdict()}
        return ShelfLikelihood()(theta, *(pm.Data(name, x) for name, x in arrays.items()))[0]

    blocks = list(data.layout.blocks)
    vectors = {"population_mean": blocks, "population_scale": [f"{name}_scale" for name in blocks]}
    return MergedPosterior(model, vectors, "store_parameters", likelihood)
