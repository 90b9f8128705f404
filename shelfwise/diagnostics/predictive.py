"""Prior and posterior predictive checks."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from shelfwise.core.fit import Fit, Predictive, Statistic, require_one_fit
from shelfwise.inference.sampling import require_whole, resolve_seed
from shelfwise.inference.summaries import bounds


def _zero_runs(values: np.ndarray, series: np.ndarray) -> np.ndarray:
    is_zero = values == 0
    begins = is_zero & np.append(True, ~is_zero[:-1] | (np.diff(series) != 0))
    return np.bincount(np.cumsum(begins)[is_zero])[1:] if is_zero.any() else np.zeros(1)


def _about_series_mean(values: np.ndarray, series: np.ndarray) -> np.ndarray:
    return np.asarray(values - np.bincount(series, values)[series] / np.bincount(series)[series])


def _dispersion(values: np.ndarray, series: np.ndarray) -> float:
    return float((_about_series_mean(values, series) ** 2).sum() / (values.sum() or 1.0))


def _autocorrelation(values: np.ndarray, series: np.ndarray) -> float:
    rest = _about_series_mean(values, series)
    return float((rest[1:] * rest[:-1])[np.diff(series) == 0].sum() / ((rest**2).sum() or 1.0))


STATISTICS: dict[str, Statistic] = {
    "mean": lambda values, _: float(values.mean()),
    "share of zeros": lambda values, _: float((values == 0).mean()),
    "mean zero run": lambda values, series: float(_zero_runs(values, series).mean()),
    "longest zero run": lambda values, series: float(_zero_runs(values, series).max()),
    "dispersion": _dispersion,
    "autocorrelation": _autocorrelation,
}


@dataclass(frozen=True, eq=False, repr=False)
class PredictiveCheck:
    """Statistics of the data, beside those of data that the model simulates."""

    kind: str  # "prior" or "posterior"
    observed: pd.Series
    replicated: pd.DataFrame  # a row per simulated data set

    @property
    def table(self) -> pd.DataFrame:
        """With a 95% interval, and the share of simulations above the data (`p_value`), ties counting half."""
        lower, upper = bounds(self.replicated.to_numpy(), 0.95)
        above = ((self.replicated > self.observed).mean() + (self.replicated >= self.observed).mean()) / 2
        columns = {"observed": self.observed, "median": self.replicated.median(), "lower": lower, "upper": upper}
        return pd.DataFrame({**columns, "p_value": above}).rename_axis("statistic")

    @property
    def verdict(self) -> str:
        p_value = self.table["p_value"]
        missed = [
            f"{name} (too {'high' if p > 0.5 else 'low'})" for name, p in p_value.items() if not 0.01 <= p <= 0.99
        ]
        return f"The {self.kind} " + (f"misses: {', '.join(missed)}." if missed else "reproduces every statistic.")

    def __repr__(self) -> str:
        return f"{self.verdict}\n{self.table.round(3)}"

    def _repr_html_(self) -> str:
        return pd.DataFrame(self.table.round(3)).rename_axis(columns=self.verdict).to_html()


def _check(kind: str, simulated: Predictive, statistics: Mapping[str, Statistic] | None) -> PredictiveCheck:
    observations, statistics = simulated.observations, statistics or simulated.statistics
    known = observations["value"].notna().to_numpy()
    keys = [name for name in ("product", "store") if name in observations]
    series = observations[known].groupby(keys).ngroup().to_numpy() if keys else np.zeros(known.sum(), int)

    def measure(values: np.ndarray) -> dict[str, float]:
        return {
            name: statistic(values[known].astype(float), series)
            for name, statistic in (statistics or STATISTICS).items()
        }

    return PredictiveCheck(
        kind, pd.Series(measure(observations["value"].to_numpy())), pd.DataFrame(map(measure, simulated.values))
    )


def posterior_check(
    fit: Fit, *, draws: int = 400, statistics: Mapping[str, Statistic] | None = None, seed: int | None = None
) -> PredictiveCheck:
    """Does the fit simulate data like its own?

    Each model chooses statistics that matter to it. `statistics` replaces them with functions
    of the values and of the series that each belongs to.
    """
    require_whole("draws", draws, 2)
    simulated = require_one_fit(fit).predictive(draws, np.random.default_rng(resolve_seed(seed)))
    return _check("posterior", simulated, statistics)


def prior_check(
    model: Any,
    data: Any,
    *,
    draws: int = 400,
    statistics: Mapping[str, Statistic] | None = None,
    seed: int | None = None,
) -> PredictiveCheck:
    """`posterior_check` before fitting: could the model's priors give data like this?"""
    require_whole("draws", draws, 2)
    return _check("prior", model.prior_predictive(data, draws=draws, seed=seed), statistics)
