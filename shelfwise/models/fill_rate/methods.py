"""The fill rate of one policy, by any method."""

import dataclasses
import warnings
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from shelfwise.data.errors import DataWarning, InputError
from shelfwise.data.options import require_choice
from shelfwise.data.readers.amounts import amounts
from shelfwise.inference.sampling import require_whole, resolve_seed
from shelfwise.kernels import cycles
from shelfwise.kernels.ordering import run_policy
from shelfwise.models.fill_rate import chain
from shelfwise.models.fill_rate.cases import papers_correction
from shelfwise.models.fill_rate.demands import LARGEST_DEMAND, Demands, PathDemands
from shelfwise.models.fill_rate.ordering import Ordering, whole

CORRECTIONS = ("quadratic", "cubic", "state_dependent")
METHODS = ("exact", "no_undershoot", "simulation", *CORRECTIONS)
LARGEST_LEVEL = 20_000  # the renewal sums then need 2 GB and half a minute
_LUCK = 2**14
_OFF, _FAR_OFF = 0.03, 0.1  # a correction's usual error in the cases that it was fitted to, and over three times that


class FillRate(float):
    """The share of demand served, as a float that carries what else its method knows (or None).

    Attributes:
        cycle_length: The mean periods between deliveries.
        cycle_service_level: The share of those cycles in which no demand is lost.
        mean_stock: At the start of a period.
        undershoot: P(the stock is k below s when an order is placed), for k = 0 to s.
        mean_of_cycles: Equation 2, from a simulation or a replay.
        draws: Under a fit, the fill rate's posterior. The other figures are then posterior means.
        error: The standard error of a simulated fill rate, and 0 for an exact one.
        note: From `reorder_policy`, what the limit of one open order costs, if much.
    """

    cycle_length: float | None = None
    cycle_service_level: float | None = None
    mean_stock: float | None = None
    undershoot: np.ndarray | None = None
    mean_of_cycles: float | None = None
    draws: np.ndarray | None = None
    error: float | None = None
    note: str = ""
    ordering: Ordering

    @classmethod
    def of(cls, measures: np.ndarray, weights: np.ndarray | None = None, **details: Any) -> Self:
        """From a row of `cycles.MEASURES`, or of just the first, for each draw."""
        found = cls(np.average(measures[:, 0], weights=weights))
        means = map(float, measures.mean(axis=0)[1:])
        vars(found).update(zip(cycles.MEASURES[1:], means, strict=False), **details)
        found.draws = measures[:, 0] if len(measures) > 1 else None
        return found


def _levels(s: Any, full: Any) -> tuple[int, int]:
    s, full = whole("s", s), whole("S", full, 1)
    if s >= full:
        raise InputError(f"s must be below S, but s = {s} and S = {full}. Lower s, or raise S.")
    return s, full


@dataclasses.dataclass(eq=False)
class Evaluator:
    """One demand, way of ordering and method, for many policies. All that are simulated face the same customers."""

    demands: Demands
    ordering: Ordering
    method: Any = "exact"
    periods: int = 10**6
    seed: int | None = None
    largest_renewal: int = LARGEST_LEVEL  # the greatest S, and the most moves of a chain, to solve exactly
    largest_chain: int = 300_000

    @classmethod
    def of(
        cls,
        demand: Any,
        lead_time: Any,
        method: Any,
        periods: int = 10**6,
        seed: int | None = None,
        review: Any = 1,
        pack: Any = 1,
        open_orders: Any = None,
    ) -> Self:
        return cls(Demands.of(demand), Ordering.of(lead_time, review, pack, open_orders), method, periods, seed)

    def __post_init__(self) -> None:
        if not hasattr(self.method, "corrected"):
            require_choice("method", self.method, METHODS)
        require_whole("periods", self.periods, 1)
        if self.is_formula and not self.is_plain:
            raise InputError(
                "Equation 1 and its corrections know no review, pack, changing demand, or lead time that is random or "
                "fractional. Use method='exact'."
            )
        self._pmfs = np.empty((0, 0))

    @property
    def is_formula(self) -> bool:
        return self.method not in ("exact", "simulation")

    @property
    def is_plain(self) -> bool:
        return self.ordering.is_plain and self.demands.cycle == 1

    def pmfs(self, full: int) -> np.ndarray:
        if self._pmfs.shape[1] <= full:
            self._pmfs = self.demands.pmfs(max(full + full // 4 + 1, 2 * self._pmfs.shape[1], 16))[0]
        return self._pmfs

    @cached_property
    def _run(self) -> "_Run":
        # A caller who asked for no simulation gets the same answer every time.
        rng = np.random.default_rng(0 if self.seed is None and self.method != "simulation" else resolve_seed(self.seed))
        ordering, rows = self.ordering, len(self.demands.means)
        if isinstance(self.demands, PathDemands):
            laps = self.demands.draw(self.periods, rng)
            return _Run(laps, ordering, rng, laps.shape[1] // 2, is_pooled=True)
        settling = 0 if self.method == "simulation" else int(5 * (ordering.leads.max() + ordering.review))
        periods = self.periods if self.method == "simulation" else max(self.periods, 4 * rows * settling)
        return _Run(self.demands.draw(periods + rows * settling, rng), ordering, rng, settling)

    def __call__(self, s: int, full: int) -> FillRate:
        """NaN where a correction was not fitted."""
        if self.method == "simulation":
            return self._run(s, full)
        if s >= full - s and self.is_formula:
            raise InputError(
                f"With s = {s} and S = {full} several orders can be outstanding, which equation 1 does not know. Use "
                f"method='exact', or keep s at most {(full - 1) // 2}."
            )
        if self.is_formula:
            return self._by_formula(s, full)
        found = None
        if self.is_plain and s < full - s and full <= self.largest_renewal:
            found = cycles.exact(self.pmfs(full), self.demands.means, s, full, self.ordering.lead_time or 0)
        elif most := self.largest_chain // len(self.demands.means):
            found = chain.exact(self.demands, s, full, self.ordering, most)
            self.largest_chain *= found is not None  # the next policy's would be as large
        if found is None:
            return self._run(s, full)
        return FillRate.of(found[0], undershoot=found[1].mean(axis=0), error=0.0, ordering=self.ordering)

    def _by_formula(self, s: int, full: int) -> FillRate:
        rates = cycles.no_undershoot(self.pmfs(full), self.demands.means, s, full, self.ordering.lead_time or 0)
        if self.method in CORRECTIONS:
            rates = papers_correction(self.method)(rates)
        elif self.method != "no_undershoot":
            rates = self.method.corrected(rates)
        return FillRate.of(rates[:, None], ordering=self.ordering)

    def warn_if_misleading(self, s: int, full: int, corrected: float) -> None:
        """A correction sees only equation 1's value, which cannot show that a case is unlike those fitted."""
        if not self.is_formula or self.method == "no_undershoot":
            return
        truth = dataclasses.replace(self, method="exact", largest_renewal=1500)(s, full)
        is_like_fitted = 1 <= (self.ordering.lead_time or 0) <= 4 and 2 <= s <= 6 and 5 <= full <= 15 and truth > 0.5
        if abs(corrected - truth) > (_OFF if self.method in CORRECTIONS and not is_like_fitted else _FAR_OFF):
            warnings.warn(
                f"This is outside the cases that the correction was fitted to: it gives {corrected:.3f} for "
                f"({s}, {full}), whose fill rate is {truth:.3f}. Use method='exact'.",
                DataWarning,
                stacklevel=3,
            )


class _Run:
    """Policies run through the same `histories`, (row, period). If `is_pooled`, a row counts by its demand."""

    def __init__(
        self,
        histories: np.ndarray,
        ordering: Ordering,
        rng: np.random.Generator,
        warm_up: int = 0,
        is_pooled: bool = False,
    ) -> None:
        self.histories, self.ordering, self.warm_up = histories[histories[:, warm_up:].any(axis=1)], ordering, warm_up
        if not len(self.histories):
            raise InputError(
                "Nothing was demanded in these periods, so there is no share of demand to serve. Give more."
            )
        self.weights = self.histories[:, warm_up:].sum(axis=1) if is_pooled else None
        size = 1 if ordering.lead_time is not None else _LUCK
        self.leads = rng.permutation(np.tile(ordering.leads, -(-size // len(ordering.leads))))
        self.luck = rng.random(size)

    def __call__(self, s: int, full: int) -> FillRate:
        found, undershoot = run_policy(
            self.histories, s, full, self.ordering.rules, self.leads, self.luck, self.warm_up
        )
        details = {"mean_of_cycles": float(found[:, 4].mean()), "error": float(found[:, 5].sum() ** 0.5 / len(found))}
        return FillRate.of(found[:, :4], self.weights, undershoot=undershoot, ordering=self.ordering, **details)


def fill_rate(
    s: int,
    S: int,
    *,
    lead_time: Any,
    demand: Any,
    method: Any = "exact",
    periods: int = 10**6,
    seed: int | None = None,
    review: int = 1,
    pack: int = 1,
    open_orders: int | None = None,
) -> FillRate:
    """Give the long-run share of demand that an (s, S) policy serves, when unmet demand is lost.

    Args:
        s: The reorder point. An order is placed when the stock is so many units or fewer.
        S: The level in units that an order makes the stock up to.
        lead_time: L, the periods of demand between an order and its arrival. With 1.5 it arrives halfway through a
            period. A random one is a SciPy distribution, a mapping to chances, or a list of those seen.
        demand: Units per period: a frozen discrete SciPy distribution, a pmf on 0, 1, 2, ..., a `Demand` fit, or an
            array of draws. Or a list of distributions that repeats, as for Monday to Sunday; or one series of the shelf
            model's `forecast` or `forecast_draws`, which also repeats.
        method: "exact", which simulates where the chain is too large and then gives the `error`; "no_undershoot"
            (equation 1); that corrected by a "quadratic", "cubic" or "state_dependent" curve fitted to the paper's
            cases, or by a `FillRateCorrection` fit; or "simulation".
        periods: How many to simulate, if any are.
        seed: For a simulation.
        review: Orders are placed only at the end of every so many periods.
        pack: An order is rounded up to a multiple of so many units.
        open_orders: The most that may be outstanding. By default any number, and the stock then includes what is on
            order. The paper allows one.

    Returns:
        A `FillRate`: a float from 0 to 1 that also has the `mean_stock` and more.

    >>> from scipy import stats
    >>> found = fill_rate(3, 12, lead_time=2, demand=stats.nbinom(1.5, 0.3))
    >>> round(found, 4), round(fill_rate(3, 12, lead_time=2, demand=stats.nbinom(1.5, 0.3), method="no_undershoot"), 4)
    (0.6055, 0.678)
    """
    evaluator, levels = Evaluator.of(demand, lead_time, method, periods, seed, review, pack, open_orders), _levels(s, S)
    found = evaluator(*levels)
    if np.isnan(found):
        raise InputError("Equation 1 is here below any value that the correction was fitted to. Use method='exact'.")
    evaluator.warn_if_misleading(*levels, found)
    return found


def replay_policy(
    s: int,
    S: int,
    *,
    lead_time: Any,
    history: ArrayLike,
    review: int = 1,
    pack: int = 1,
    open_orders: int | None = None,
    seed: int | None = 0,
) -> FillRate:
    """Give what a policy would have achieved on a real history, from a full shelf.

    Args:
        s: The reorder point, in units.
        S: The order-up-to level, in units.
        lead_time: In periods, as for `fill_rate`.
        history: The units demanded in each period.
        review: Orders are placed only at the end of every so many periods.
        pack: An order is rounded up to a multiple of so many units.
        open_orders: The most that may be outstanding, or None for any number.
        seed: For a random or fractional lead time.

    Returns:
        A `FillRate`.

    >>> replay_policy(1, 4, lead_time=1, history=[3, 2, 0, 3])
    0.875
    """
    demands = amounts("Each demand in the history", history, whole=True, most=LARGEST_DEMAND).astype(np.int64)
    if demands.ndim != 1:
        raise InputError("history must be one series: a list with a demand for each period.")
    ordering, rng = Ordering.of(lead_time, review, pack, open_orders), np.random.default_rng(resolve_seed(seed))
    return _Run(demands[None], ordering, rng)(*_levels(s, S))
