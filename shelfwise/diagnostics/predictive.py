"""Prior and posterior predictive checks."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from shelfwise.core.fit import Fit, Predictive, Statistic, require_one_fit
from shelfwise.core.model import Model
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
    """Statistics of the data, beside those of data that the model simulates.

    Attributes:
        kind: "prior" or "posterior".
        observed: Each statistic of the data.
        replicated: The same, with a row per simulated data set.
    """

    kind: str  # "prior" or "posterior"
    observed: pd.Series
    replicated: pd.DataFrame  # a row per simulated data set

    @property
    def table(self) -> pd.DataFrame:
        """Each statistic's `observed` value, and the simulations' `median` and 95% interval from `lower` to `upper`.

        `p_value` is the share of simulations above the data, with ties counting half.
        """
        lower, upper = bounds(self.replicated.to_numpy(), 0.95)
        above = ((self.replicated > self.observed).mean() + (self.replicated >= self.observed).mean()) / 2
        columns = {"observed": self.observed, "median": self.replicated.median(), "lower": lower, "upper": upper}
        return pd.DataFrame({**columns, "p_value": above}).rename_axis("statistic")

    @property
    def verdict(self) -> str:
        """A sentence that names each statistic in the outer 1% on either side, and which way the data lie."""
        p_value = self.table["p_value"]
        missed = [
            f"{name} ({'lower' if p > 0.5 else 'higher'} in the data than in the model)"
            for name, p in p_value.items()
            if not 0.01 <= p <= 0.99
        ]
        return f"The {self.kind} " + (f"misses: {', '.join(missed)}." if missed else "reproduces every statistic.")

    def __repr__(self) -> str:
        return f"{self.verdict}\n{self.table.round(3)}"

    def _repr_html_(self) -> str:
        return pd.DataFrame(self.table.round(3)).rename_axis(columns=self.verdict).to_html()


def _check(kind: str, simulated: Predictive, statistics: Mapping[str, Statistic] | None) -> PredictiveCheck:
    observations, statistics = simulated.observations, statistics or simulated.statistics or STATISTICS
    known = observations["value"].notna().to_numpy()
    keys = [name for name in ("product", "store") if name in observations]
    series = observations[known].groupby(keys).ngroup().to_numpy() if keys else np.zeros(known.sum(), int)

    def measure(values: np.ndarray) -> dict[str, float]:
        return {name: statistic(values[known].astype(float), series) for name, statistic in statistics.items()}

    observed = pd.Series(measure(observations["value"].to_numpy()))
    return PredictiveCheck(kind, observed, pd.DataFrame(map(measure, simulated.values)))


def posterior_check(
    fit: Fit, *, draws: int = 400, statistics: Mapping[str, Statistic] | None = None, seed: int | None = None
) -> PredictiveCheck:
    """Ask whether the fit simulates data like its own.

    Args:
        fit: Of any model.
        draws: How many data sets to simulate.
        statistics: Functions by name, in place of those that the model chooses. Each takes the values, and the number
            of the series that each belongs to.
        seed: The same whole number gives the same result. None takes a fresh one.

    Returns:
        A `PredictiveCheck`, which `sw.plots.predictive` draws.

    >>> sales = sw.ShelfHMM().simulate(stores=4, periods=150, seed=1).sales
    >>> without_stockouts = sw.ShelfHMM(1).fit(sales, method="fast", seed=1)
    >>> zeros = {"zeros": lambda values, series: (values == 0).sum()}
    >>> sw.posterior_check(without_stockouts, statistics=zeros, seed=1).verdict
    'The posterior misses: zeros (higher in the data than in the model).'
    """
    require_whole("draws", draws, 2)
    simulated = require_one_fit(fit).predictive(draws, np.random.default_rng(resolve_seed(seed)))
    return _check("posterior", simulated, statistics)


def prior_check(
    model: Model[Any, Any],
    data: Any,
    *,
    draws: int = 400,
    statistics: Mapping[str, Statistic] | None = None,
    seed: int | None = None,
) -> PredictiveCheck:
    """Ask, before fitting, whether the model's priors could give data like these.

    Args:
        model: The settings of any model.
        data: What its `fit` takes.
        draws: How many data sets to simulate.
        statistics: Functions by name, as for `posterior_check`.
        seed: The same whole number gives the same result. None takes a fresh one.

    Returns:
        A `PredictiveCheck`, which `sw.plots.predictive` draws.

    >>> sales = sw.ShelfHMM().simulate(stores=4, periods=150, seed=1).sales
    >>> sw.prior_check(sw.ShelfHMM(), sales, seed=1).verdict
    'The prior reproduces every statistic.'
    """
    require_whole("draws", draws, 2)
    return _check("prior", model.prior_predictive(data, draws=draws, seed=seed), statistics)
