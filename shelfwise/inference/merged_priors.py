"""Many small named priors as one PyMC variable per family.

The distribution is the same, but the graph has a few nodes in place of hundreds, and the priors' numbers
are data: it compiles several times faster, and once for all values of them.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from shelfwise.inference.pooling import pooled_normal
from shelfwise.inference.priors import Prior


class MergedPriors:
    """A vector whose consecutive blocks, of the given sizes, have the given priors."""

    def __init__(self, name: str, priors: Sequence[Prior], sizes: Sequence[int]) -> None:
        self.name, families = name, np.repeat([prior.family for prior in priors], sizes).tolist()
        self._positions = {family: np.flatnonzero(np.array(families) == family) for family in dict.fromkeys(families)}
        self._order = np.argsort(np.concatenate(list(self._positions.values())))
        # What the graph depends on: with one family, not even the length.
        self.key = tuple(families if len(self._positions) > 1 else self._positions)
        self._parameters: dict[str, dict[str, list[float]]] = {family: {} for family in self._positions}
        for prior, size in zip(priors, sizes, strict=True):
            for key, value in prior.parameters:
                self._parameters[prior.family].setdefault(key, []).extend(np.broadcast_to(value, size))

    @property
    def data(self) -> dict[str, np.ndarray]:
        return {
            f"{self.name}_{family}_{key}": np.array(values)
            for family, parameters in self._parameters.items()
            for key, values in parameters.items()
        }

    def to_variable(self, data: dict[str, Any], evidence: tuple[Any, Any] | None = None) -> Any:
        """Add the variables to the model in context, given a tensor for each entry of `self.data`.

        With `evidence`, a rough precision and pull for the vector, its Normal part is whitened.
        """
        parts = []
        for family, keys in self._parameters.items():
            name, parameters = f"{self.name}_{family}", {key: data[f"{self.name}_{family}_{key}"] for key in keys}
            if family == "Normal" and evidence is not None:
                precision, pull = (x if len(self._positions) == 1 else x[self._positions[family]] for x in evidence)
                parts.append(pooled_normal(name, *parameters.values(), precision=precision, pull=pull, dims=None))
            else:
                parts.append(getattr(pm, family)(name, **parameters))
        return parts[0] if len(parts) == 1 else pt.concatenate(parts)[self._order]

    def scatter(self, vector: np.ndarray) -> dict[str, np.ndarray]:
        """Each variable's part of the vector."""
        return {f"{self.name}_{family}": vector[..., where] for family, where in self._positions.items()}

    def gather(self, values: dict[str, np.ndarray]) -> np.ndarray:
        """The vector, from each variable's values."""
        return np.concatenate([values[f"{self.name}_{x}"] for x in self._positions], axis=-1)[..., self._order]
