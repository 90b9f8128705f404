"""Any season's demand as a table of its expected shortfall, E(demand - q)+. Demand below zero counts as none."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from shelfwise.core.demand import UncertainDemand, checked_demand, checked_mean, is_discrete, quantile
from shelfwise.data.errors import InputError

_KNOTS, _TAIL, _MOST_COUNTS = 16_384, 1e-12, 5 * 10**6


@dataclass(frozen=True, eq=False)
class Shortfall:
    knots: np.ndarray  # from 0
    below: np.ndarray  # P(demand <= knot)
    values: np.ndarray  # E(demand - knot)+, which is linear between the knots if demand is discrete
    discrete: bool

    def __call__(self, quantity: Any) -> np.ndarray:
        return np.asarray(np.interp(quantity, self.knots, self.values))

    @property
    def mean(self) -> float:
        return float(self.values[0])

    def cdf(self, quantity: float) -> float:
        if self.discrete:
            return float(self.below[self.knots.searchsorted(quantity, side="right") - 1])
        return float(np.interp(quantity, self.knots, self.below))

    def quantile(self, share: Any) -> np.ndarray:
        if self.discrete:
            return np.asarray(self.knots[self.below.searchsorted(share).clip(max=len(self.knots) - 1)])
        return np.asarray(np.interp(share, self.below, self.knots))


def _of_steps(knots: np.ndarray, below: np.ndarray) -> Shortfall:
    return Shortfall(knots, below, np.append((np.diff(knots) * (1 - below[:-1]))[::-1].cumsum()[::-1], 0), True)


def _counts(low: float, high: float) -> np.ndarray:
    if not high - low < _MOST_COUNTS:
        raise InputError("This demand spreads over too many values. Count in cases, or give a continuous distribution.")
    return np.unique(np.append(0.0, np.arange(low, high + 1).clip(0)))


@lru_cache(maxsize=64)
def _tabulated(distribution: Any) -> Shortfall:
    if isinstance(distribution, UncertainDemand):
        distributions = distribution.distributions()
        knots = _counts(distributions.ppf(1e-9).min(), np.quantile(distributions.ppf(1 - 1e-7), 0.98))
        knots = np.unique(knots[np.linspace(0, len(knots) - 1, 4000).round().astype(int)])
        return _of_steps(knots, distributions.cdf(knots).mean(axis=0))
    mean = checked_mean(distribution)
    low, bulk, high = np.maximum(quantile(distribution, np.array([_TAIL, 0.999, 1 - _TAIL])), 0)
    if is_discrete(distribution):
        listed = getattr(getattr(distribution, "dist", distribution), "xk", None)  # of rv_discrete(values=...)
        if listed is None:
            knots = _counts(low, high)
        else:
            knots = np.unique(np.append(0, (listed - listed[0] + distribution.support()[0]).clip(0)))
        return _of_steps(knots, distribution.cdf(knots))
    tail = np.geomspace(bulk, high, _KNOTS // 4) if bulk > 0 else np.empty(0)
    quantiles = quantile(distribution, np.arange(1, 500) / 500).clip(0)
    knots = np.unique(np.concatenate([[0], np.linspace(low, bulk, _KNOTS), quantiles, tail]))
    below = distribution.cdf(knots)
    areas = np.diff(knots) * (1 - (below[1:] + below[:-1]) / 2)
    beyond = max(mean - areas.sum(), 0) if distribution.support()[0] >= 0 else 0
    return Shortfall(knots, below, np.append(areas[::-1].cumsum()[::-1], 0) + beyond, False)


def shortfall(demand: Any) -> Shortfall:
    """From a SciPy distribution, a pmf, or a fit, whose posterior predictive distribution is used."""
    if isinstance(demand, Shortfall):
        return demand
    demand = checked_demand(demand)
    if isinstance(demand, np.ndarray):
        return _of_steps(np.arange(len(demand)) * 1.0, demand.cumsum())
    return _tabulated(demand)
