"""A PyMC model compiled once, for data of any size.

nutpie's own compiler fixes the number of parameters and spends about 15 s in every process on a wrapper
that cannot be cached. Here sizes are arguments, and PyTensor's cache on disk holds nearly all the work.
"""

from collections.abc import Callable, Hashable, Iterable, Mapping
from functools import cached_property
from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from pymc.pytensorf import compile as compile_graph
from pytensor.compile.mode import get_mode
from pytensor.graph import clone_replace, graph_replace, rewrite_graph

from shelfwise.kernels.jit import compiling

# PyTensor 2's rewrite of sparse products, of which there are none here, looks for a BLAS and warns if it finds none.
NUMBA = get_mode("NUMBA").excluding("local_usmm")


class CompiledModel:
    """Functions of a flat, unconstrained point, the shapes to cut it into, and the model's `pm.Data`."""

    def __init__(self, model: Any, transform_mode: Any = NUMBA, lengths: Iterable[Any] = ()) -> None:
        self.names = [variable.name for variable in model.free_RVs]
        data = [*model.data_vars, *lengths]
        self.data_dtypes = {variable.name: variable.dtype for variable in data}
        self._transform_mode = transform_mode
        self._model, self._values = model, [model.rvs_to_values[variable] for variable in model.free_RVs]
        self._data = {variable: variable.type(variable.name) for variable in data}

    @cached_property
    def density(self) -> Callable[..., tuple[np.ndarray, np.ndarray]]:
        """The log density with its gradient. It releases the GIL, so chains can run as threads."""
        log_density = rewrite_graph(self._model.logp(), include=("canonicalize", "stabilize"))
        gradient = pt.concatenate([part.ravel() for part in pt.grad(log_density, self._values)])
        function = self._of_flat_point([log_density, gradient], NUMBA).vm.jit_fn
        return numba.njit(nogil=True)(lambda *arguments: function(*arguments))

    @cached_property
    def constrain(self) -> Callable[..., list[np.ndarray]]:
        """Each free variable on its own scale."""
        return self._of_flat_point(self._model.replace_rvs_by_values(self._model.free_RVs), self._transform_mode)

    @cached_property
    def unconstrain(self) -> Callable[..., np.ndarray]:
        """The flat point, from each free variable and the data."""
        model, parts = self._model, []
        inputs = {variable: variable.type() for variable in model.free_RVs} | self._data
        for variable in model.free_RVs:
            transform = model.rvs_to_transforms[variable]
            parts.append(
                (variable if transform is None else transform.forward(variable, *variable.owner.inputs)).ravel()
            )
        point = clone_replace(pt.concatenate(parts), inputs)
        return compile_graph(list(inputs.values()), point, mode=self._transform_mode, on_unused_input="ignore")

    def _of_flat_point(self, outputs: list[Any], mode: Any) -> Any:
        point, shapes = pt.dvector("point"), pt.lvector("shapes")
        replacements, axis, start = dict(self._data), 0, 0
        for value in self._values:
            shape = [shapes[axis + position] for position in range(value.ndim)]
            stop = start + pt.mul(1, 1, *shape)
            replacements[value] = value.type.filter_variable(point[start:stop].reshape(shape))
            axis, start = axis + value.ndim, stop
        outputs = graph_replace(outputs, replacements, strict=False)
        inputs = [point, shapes, *self._data.values()]
        return compile_graph(inputs, outputs, mode=mode, on_unused_input="ignore")


class Posterior:
    """A compiled model bound to one set of data. `example` gives the shape of each unconstrained variable."""

    def __init__(
        self, compiled: CompiledModel, data: Mapping[str, np.ndarray], example: Mapping[str, np.ndarray]
    ) -> None:
        self.compiled = compiled
        shapes = np.array([n for name in compiled.names for n in np.shape(example[name])], dtype=np.int64)
        arrays = (np.array(data[name], dtype, order="C") for name, dtype in compiled.data_dtypes.items())
        self._arguments = (shapes, *arrays)
        self.size = self.flatten(example).size

    def flatten(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        return np.concatenate([np.ravel(values[name]) for name in self.compiled.names])

    def compile(self, point: np.ndarray) -> None:
        """Numba compiles on the first call, so make that call."""
        with compiling():
            self.log_density(point)
            self.constrain(point)

    def unconstrain(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        """The inverse of `constrain`, for values shaped (chain, draw, ...)."""
        ordered = [values[name] for name in self.compiled.names]
        chains, draws = ordered[0].shape[:2]
        with compiling():
            rows = [
                self.compiled.unconstrain(*(x[at] for x in ordered), *self._arguments[1:])
                for at in np.ndindex(chains, draws)
            ]
        return np.reshape(rows, (chains, draws, -1))

    def log_density(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = self.compiled.density(point, *self._arguments)
        return float(value), gradient

    def constrain(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """Each variable's values at points of shape (..., size)."""
        rows = [self.compiled.constrain(point, *self._arguments) for point in points.reshape(-1, self.size)]
        return {
            name: np.reshape(values, points.shape[:-1] + values[0].shape)
            for name, values in zip(self.compiled.names, zip(*rows, strict=True), strict=True)
        }


_compiled: dict[Hashable, CompiledModel] = {}


def compile_once(key: Hashable, build: Callable[[], Any]) -> CompiledModel:
    """The compilation of `build()`. Models with the same `key` may differ only in their `pm.Data`."""
    if key not in _compiled:
        _compiled[key] = CompiledModel(build())
    return _compiled[key]


def posterior_of(model: Any, key: Hashable) -> Posterior:
    """Bind a model whose free variables all have dims, and transforms that keep their shapes.

    Its transforms run once a draw, which in Python takes less time than compiling them would.
    """
    families = tuple((variable.name, type(variable.owner.op).__name__) for variable in model.free_RVs)
    if (key, families) not in _compiled:
        _compiled[key, families] = CompiledModel(model, "FAST_COMPILE", model.dim_lengths.values())
    data = {variable.name: variable.get_value() for variable in (*model.data_vars, *model.dim_lengths.values())}
    shapes = {
        x.name: [len(model.coords[dim]) for dim in model.named_vars_to_dims.get(x.name, ())] for x in model.free_RVs
    }
    return Posterior(_compiled[key, families], data, {name: np.zeros(shape) for name, shape in shapes.items()})
