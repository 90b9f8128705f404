"""The fill rate of one policy, by any method."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from shelfwise.core.demand import UncertainDemand, checked_demand, checked_mean, is_on_counts, quantile
from shelfwise.data.amounts import amount, amounts
from shelfwise.data.errors import InputError
from shelfwise.data.options import require_choice
from shelfwise.inference.sampling import require_whole, resolve_seed
from shelfwise.kernels import cycles
from shelfwise.models.fill_rate.cases import papers_correction

CORRECTIONS = ("quadratic", "cubic", "state_dependent")
METHODS = ("exact", "no_undershoot", "simulation", *CORRECTIONS)
LARGEST_LEVEL = 20_000  # the exact method then needs 2 GB and half a minute


class FillRate(float):
    """The share of demand served, as a float that carries what else its method knows (or None).

    Attributes:
        cycle_length: The mean periods between deliveries.
        cycle_service_level: The share of those cycles in which no demand is lost.
        mean_stock: At the start of a period.
        undershoot: P(the stock is k below s when an order is placed), for k = 0 to s.
        mean_of_cycles: Equation 2, from a simulation or a replay.
        draws: Under a fit, the fill rate's posterior. The other figures are then posterior means.
    """

    cycle_length: float | None = None
    cycle_service_level: float | None = None
    mean_stock: float | None = None
    undershoot: np.ndarray | None = None
    mean_of_cycles: float | None = None
    draws: np.ndarray | None = None

    @classmethod
    def of(cls, measures: np.ndarray, **details: Any) -> Self:
        """From a row of `cycles.MEASURES`, or of just the first, for each draw."""
        found, means = cls(measures[:, 0].mean()), map(float, measures.mean(axis=0)[1:])
        vars(found).update(zip(cycles.MEASURES[1:], means, strict=False), **details)
        found.draws = measures[:, 0] if len(measures) > 1 else None
        return found


def whole(name: str, value: Any, least: int = 0) -> int:
    return int(amount(name, value, least=least, whole=True))


def _levels(s: Any, full: Any) -> tuple[int, int]:
    s, full = whole("s", s), whole("S", full, 1)
    if s >= full:
        raise InputError(f"s must be below S, but s = {s} and S = {full}. Lower s, or raise S.")
    return s, full


class Evaluator:
    """One demand, lead time and method, for many policies."""

    def __init__(self, demand: Any, lead_time: Any, method: Any, periods: int = 10**6, seed: int | None = None) -> None:
        if not hasattr(method, "corrected"):
            require_choice("method", method, METHODS)
        require_whole("periods", periods, 1)
        self.demand, self.lead_time, self.method = checked_demand(demand), whole("lead_time", lead_time), method
        self.periods, self.seed = periods, seed
        if isinstance(self.demand, np.ndarray):
            self.means = np.array([self.demand @ np.arange(len(self.demand))])
        elif isinstance(self.demand, UncertainDemand):
            self.means = np.array(self.demand.mean)
        else:
            self.means = np.array([checked_mean(self.demand)])
            if not is_on_counts(self.demand):
                raise InputError("demand must be on 0, 1, 2, ... Give a discrete distribution, such as SciPy's nbinom.")
        if not self.means.any():
            raise InputError("Nothing is ever demanded, so there is no share of demand to serve, and no need of stock.")
        self._pmfs, self._histories = np.empty((0, 0)), np.empty((0, 0), np.int64)

    def pmfs(self, full: int) -> np.ndarray:
        if self._pmfs.shape[1] <= full:
            counts = np.arange(max(full + 1, 2 * self._pmfs.shape[1], 16))
            if isinstance(self.demand, np.ndarray):
                self._pmfs = np.pad(self.demand, (0, len(counts)))[None, : len(counts)].copy()
            else:
                distribution = self.demand.distributions() if isinstance(self.demand, UncertainDemand) else self.demand
                self._pmfs = np.atleast_2d(distribution.pmf(counts))
        return self._pmfs

    def histories(self) -> np.ndarray:
        """The same for every policy."""
        if not self._histories.size:
            rng, demand = np.random.default_rng(resolve_seed(self.seed)), self.demand
            size = (len(self.means), -(-self.periods // len(self.means)))
            if isinstance(demand, np.ndarray):
                drawn = rng.choice(len(demand), size, p=demand)
            else:
                distribution = demand.distributions() if isinstance(demand, UncertainDemand) else demand
                drawn = (
                    distribution.rvs(size=size, random_state=rng)
                    if hasattr(distribution, "rvs")
                    else quantile(distribution, rng.random(size))
                )
            self._histories = drawn.astype(np.int64)
        return self._histories

    def __call__(self, s: int, full: int) -> FillRate:
        """NaN where a correction was not fitted."""
        if self.method == "simulation":
            return _replayed(self.histories(), s, full, self.lead_time)
        if s >= full - s:
            raise InputError(
                f"With s = {s} and S = {full} several orders can be outstanding, which only method='simulation' "
                f"allows for. Use that, or keep s at most {(full - 1) // 2}."
            )
        if self.method == "exact" and full > LARGEST_LEVEL:
            raise InputError(
                f"S = {full:,} is beyond the exact method's {LARGEST_LEVEL:,}. Count in cases, or simulate."
            )
        policy = self.pmfs(full), self.means, s, full, self.lead_time
        if self.method == "exact":
            measures, undershoot = cycles.exact(*policy)
            return FillRate.of(measures, undershoot=undershoot.mean(axis=0))
        rates = cycles.no_undershoot(*policy)
        if self.method in CORRECTIONS:
            rates = papers_correction(self.method)(rates)
        elif self.method != "no_undershoot":
            rates = self.method.corrected(rates)
        return FillRate.of(rates[:, None])


def _replayed(histories: np.ndarray, s: int, full: int, lead_time: int) -> FillRate:
    runs = [cycles.replay(history, s, full, lead_time) for history in histories if history.any()]
    if not runs:
        raise InputError("Nothing was demanded in these periods, so there is no share of demand to serve. Give more.")
    measures, undershoot, ratios = map(np.array, zip(*runs, strict=True))
    return FillRate.of(measures, undershoot=undershoot.mean(axis=0), mean_of_cycles=float(ratios.mean()))


def fill_rate(
    s: int, S: int, *, lead_time: int, demand: Any, method: Any = "exact", periods: int = 10**6, seed: int | None = None
) -> FillRate:
    """The long-run share of demand served when the stock is ordered up to `S` on falling to `s` or below.

    Args:
        lead_time: L, the periods of demand between an order and its arrival.
        demand: Per period: a frozen discrete SciPy distribution, a pmf on 0, 1, 2, ..., a `Demand` fit, or an
            array of draws, which are taken as independent between periods.
        method: "exact"; "no_undershoot" (equation 1); that corrected by a "quadratic", "cubic" or
            "state_dependent" curve fitted to the paper's cases, or by a `FillRateCorrection` fit; or
            "simulation", which takes `periods` and `seed`, and alone allows s >= S - s.

    >>> from scipy import stats
    >>> found = fill_rate(3, 12, lead_time=2, demand=stats.nbinom(1.5, 0.3))
    >>> round(found, 4), round(fill_rate(3, 12, lead_time=2, demand=stats.nbinom(1.5, 0.3), method="no_undershoot"), 4)
    (0.6055, 0.678)
    """
    found = Evaluator(demand, lead_time, method, periods, seed)(*_levels(s, S))
    if np.isnan(found):
        raise InputError("Equation 1 is here below any value that the correction was fitted to. Use method='exact'.")
    return found


def replay_policy(s: int, S: int, *, lead_time: int, history: ArrayLike) -> FillRate:
    """What the policy would have achieved, from a full shelf, on a `history` of demand per period.

    >>> replay_policy(1, 4, lead_time=1, history=[3, 2, 0, 3])
    0.875
    """
    demands = amounts("Each demand in the history", history, whole=True).astype(np.int64)
    if demands.ndim != 1:
        raise InputError("history must be one series: a list with a demand for each period.")
    return _replayed(demands[None], *_levels(s, S), whole("lead_time", lead_time))
