"""The corrections as one Gaussian linear model.

The state-dependent parameter is a straight line in the sorted order plus an integrated random walk. The walk is
Gaussian, so it integrates out: along its singular vectors the cases are independent, with variance
noise_sd^2 (1 + noise_ratio x the squared singular value). A polynomial is the same with no walk.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, Protocol, Self

import numpy as np
import pandas as pd

from shelfwise.core.dataset import Dataset, ModelSettings, Statistic
from shelfwise.core.priors import Prior
from shelfwise.data.errors import InputError
from shelfwise.data.files.sources import Source
from shelfwise.data.readers.amounts import read_numbers

DEGREES = {"quadratic": 3, "cubic": 4}  # of equation 6 as a whole, which multiplies the named curve by its input
_MOST_SORTED = 4000  # the decomposition is cubic in this
_REACH = 0.02  # beyond the fitted inputs, where the curve is taken as flat
_STATISTICS: dict[str, Statistic] = {
    "mean": lambda values, _: float(values.mean()),
    "scatter among the lower half": lambda values, _: float(np.diff(values[: len(values) // 2]).std()),
    "scatter among the upper half": lambda values, _: float(np.diff(values[len(values) // 2 :]).std()),
}


class CorrectionSettings(ModelSettings, Protocol):
    @property
    def form(self) -> str: ...
    @property
    def inverse(self) -> bool: ...


class CorrectionData(Dataset[CorrectionSettings]):
    """`given` is the input, sorted, and `value` the output."""

    statistics = _STATISTICS

    def __init__(self, model: CorrectionSettings, tables: Mapping[str, pd.DataFrame], facts: Mapping[str, Any]) -> None:
        super().__init__(model, tables, facts)
        self.quantity = "equation 1's fill rates" if model.inverse else "achieved fill rates"
        self.given, self.value = (self.observations[name].to_numpy(float) for name in ("given", "value"))
        self.has_walk = model.form not in DEGREES

    @classmethod
    def read(cls, model: CorrectionSettings, cases: Source, fitting: bool = True) -> Self:
        rows, source = read_numbers(cases, ("no_undershoot", "achieved"), most=1)
        data = cls(model, {"cases": rows[["no_undershoot", "achieved"]]}, {"source": source})
        if fitting and len(np.unique(data.given)) < 10:
            raise InputError(f"{source}: a curve needs at least 10 different cases. Give more.")
        if fitting and data.has_walk and len(rows) > _MOST_SORTED:
            raise InputError(f"{source}: the state-dependent form takes up to {_MOST_SORTED:,} cases. Give a sample.")
        return data

    def like(self, source: Source) -> Self:
        return self.read(self.model, source, fitting=False)

    def for_same_model(self, source: Source, **others: Any) -> Self:
        """A polynomial keeps its basis, and so its weights keep their meaning. A walk is of one set of cases."""
        other, triangle = super().for_same_model(source, **others), self.basis[1]
        if not self.has_walk:
            other.basis = np.vander(other.given, len(triangle), increasing=True) @ np.linalg.inv(triangle), triangle
        return other

    @cached_property
    def observations(self) -> pd.DataFrame:
        names = ["value", "given"] if self.model.inverse else ["given", "value"]
        cases = self.tables["cases"].set_axis(names, axis=1)
        return cases[["given", "value"]].sort_values(["given"], kind="stable", ignore_index=True)

    @cached_property
    def basis(self) -> tuple[np.ndarray, np.ndarray]:
        """Orthogonal columns of unit mean square, since powers of a fill rate are nearly collinear; and R of QR."""
        count = len(self.given)
        if self.has_walk:
            columns = self.given[:, None] * np.vander(np.arange(count), 2, increasing=True)
        else:
            columns = np.vander(self.given, DEGREES[self.model.form] + 1, increasing=True)
        orthogonal, triangle = np.linalg.qr(columns)
        return orthogonal * count**0.5, triangle / count**0.5

    @cached_property
    def walk(self) -> tuple[np.ndarray, np.ndarray]:
        """The singular vectors and squared values of the map from equation 4's noise to the outputs."""
        order = np.arange(len(self.given))
        vectors, values, _ = np.linalg.svd(self.given[:, None] * np.maximum(order[:, None] - order - 1, 0))
        return vectors, values**2

    @cached_property
    def independent(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The basis and the outputs in coordinates where they are independent, and the walk's variance there."""
        if not self.has_walk:
            return self.basis[0], self.value, np.zeros(len(self.value))
        return self.walk[0].T @ self.basis[0], self.walk[0].T @ self.value, self.walk[1]

    @property
    def default_priors(self) -> dict[str, Prior]:
        # The median ratio lets the walk stray by about five times the noise over all the cases.
        ratio = Prior("LogNormal", mu=np.log(75 / len(self.given) ** 3), sigma=4)
        return {
            "weights": Prior("Normal", mu=0, sigma=1),
            "noise_sd": Prior("HalfNormal", sigma=0.1),
            "noise_ratio": ratio,
        }

    @cached_property
    def best(self) -> dict[str, np.ndarray]:
        """The maximum likelihood, with the noise ratio from a grid."""
        (basis, value, walk), tried = self.independent, []
        for ratio in np.geomspace(1e-3, 1e9, 49 if self.has_walk else 1) / len(value) ** 3:
            scale = np.sqrt(1 + ratio * walk)
            weights = np.linalg.lstsq(basis / scale[:, None], value / scale, rcond=None)[0]
            noise = max(np.sqrt((((value - basis @ weights) / scale) ** 2).mean()), 1e-6)
            tried.append((np.log(noise * scale).sum(), weights, noise, ratio))
        return dict(zip(self.default_priors, map(np.asarray, min(tried, key=lambda x: x[0])[1:]), strict=True))

    def curves(
        self, draws: Mapping[str, np.ndarray], rng: np.random.Generator | None = None, informed: bool = True
    ) -> np.ndarray:
        """The noiseless outputs, (draw, case). The walk is drawn with `rng`, given the data if `informed`."""
        curves = draws["weights"] @ self.basis[0].T
        if self.has_walk:
            (basis, value, walk), ratio = self.independent, draws["noise_ratio"][:, None]
            gain = ratio * walk / (1 + ratio * walk) if informed else ratio * walk
            noise = 0 if rng is None else rng.normal(0, draws["noise_sd"][:, None] * np.sqrt(gain))
            curves += (informed * gain * (value - draws["weights"] @ basis.T) + noise) @ self.walk[0].T
        return np.asarray(curves)

    def at(self, curves: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """Curves between the fitted inputs, and NaN beyond them."""
        within = (inputs >= self.given[0] - _REACH) & (inputs <= self.given[-1] + _REACH)
        return np.where(within, [np.interp(inputs, self.given, curve).clip(0, 1) for curve in curves], np.nan)
