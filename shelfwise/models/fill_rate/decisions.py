"""Policies that meet a target fill rate."""

import dataclasses
from bisect import bisect_left
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from shelfwise.data.errors import InputError
from shelfwise.data.readers.amounts import amount
from shelfwise.inference.summaries import require_share
from shelfwise.models.fill_rate import search
from shelfwise.models.fill_rate.methods import LARGEST_LEVEL, Evaluator, FillRate
from shelfwise.models.fill_rate.ordering import whole
from shelfwise.models.fill_rate.search import Unreachable

_TRIED_IN_TURN = 64  # lumpy demand can make the fill rate dip as s rises, so small s are not bisected
_STRIDE = 0.02  # between the values of S tried, once that is more than a unit
_EXHAUSTIVE_DEMAND = 200  # over a lead time and a period, up to which a known demand's policies are all tried
_ROUGH_PERIODS, _ROUGH_DRAWS = 15_000, 7
_WORTH_SAYING = 0.1  # of the cost


class Policy(NamedTuple):
    """An (s, S) policy.

    Attributes:
        s: The reorder point, in units.
        S: The order-up-to level, in units.
        fill_rate: Its `FillRate`.

    >>> policy = sw.reorder_policy(target=0.95, lead_time=2, demand=stats.poisson(5), pack=6)
    """

    s: int
    S: int
    fill_rate: FillRate

    @property
    def note(self) -> str:
        """What the limit of one open order costs, if it is over a tenth."""
        return self.fill_rate.note

    def order_now(self, stock: int, on_order: int = 0) -> int:
        """Say what to order at a review.

        Args:
            stock: The units on hand.
            on_order: The units ordered and not yet delivered.

        Returns:
            Units, in whole packs. It is 0 above the reorder point.

        >>> policy.order_now(stock=4), policy.order_now(stock=40)
        (18, 0)
        """
        return self.fill_rate.ordering.quantity(self.s, self.S, whole("stock", stock), whole("on_order", on_order))

    def __repr__(self) -> str:
        note = f", note={self.note!r}" if self.note else ""
        return f"Policy(s={self.s}, S={self.S}, fill_rate={self.fill_rate!r}{note})"


class Search:
    def __init__(self, evaluator: Evaluator, target: float, probability: float | None, error: float = 0.0007) -> None:
        """`error` is the standard error to aim for where fill rates are simulated."""
        require_share("target", target)
        if probability is not None:
            require_share("probability", probability)
            if len(evaluator.demands.means) == 1:
                raise InputError("probability is for a demand fit: a known demand meets the target or does not.")
        if getattr(evaluator.method, "is_inverse", False):  # section 6.2: ask more of equation 1
            target, evaluator.method = evaluator.method.predict(target)["mean"].item(), "no_undershoot"
        self.evaluator, self.target, self.probability, self.error = evaluator, target, probability, error
        if evaluator.method == "exact":  # a search asks for many policies
            evaluator.largest_renewal = 1500 if len(evaluator.demands.means) == 1 else 300
            evaluator.largest_chain = 30_000 if len(evaluator.demands.means) == 1 else 100_000
        self.rate = cache(evaluator)
        # As in the paper, where s < S - s is what keeps a second order from falling due
        self.keeps_below = evaluator.is_plain and (evaluator.ordering.open_orders == 1 or evaluator.is_formula)

    def _assured(self, rate: FillRate) -> float:
        """The fill rate that is set against the target."""
        return float(rate if self.probability is None else np.quantile(np.asarray(rate.draws), 1 - self.probability))

    def _surplus(self, rate: FillRate) -> float:
        return self._assured(rate) - self.target

    def meets(self, s: int, full: int) -> bool:
        return self._surplus(self.rate(s, full)) >= 0

    def smallest_s(self, full: int) -> Policy:
        count = (full + 1) // 2 if self.keeps_below else full
        if not self.keeps_below and self.evaluator.method == "exact":
            if not self.meets(count - 1, full):
                raise Unreachable(
                    f"With S = {full}, no s meets {self.target:g}: the largest gives "
                    f"{self._assured(self.rate(count - 1, full)):.4g}. Raise S, or lower the target."
                )
            s = bisect_left(range(count), True, key=lambda s: self.meets(s, full))
            return Policy(s, full, self.rate(s, full))
        s = next((s for s in range(min(count, _TRIED_IN_TURN)) if self.meets(s, full)), -1)
        if s < 0:
            s = bisect_left(range(count), True, min(count, _TRIED_IN_TURN), key=lambda s: self.meets(s, full))
        if s == count:
            raise Unreachable(
                f"With S = {full}, no s up to {count - 1} meets {self.target:g}: that one gives "
                f"{self._assured(self.rate(count - 1, full)):.4g}. Raise S, lower the target"
                + (", or leave out open_orders=1." if self.evaluator.ordering.open_orders == 1 else ".")
            )
        return Policy(s, full, self.rate(s, full))

    def _smallest_level(self) -> int:
        def suffices(full: int) -> bool:
            return self.meets((full - 1) // 2, full)

        high = 1
        while not suffices(high):
            if high == LARGEST_LEVEL:
                raise Unreachable(
                    f"No S up to {LARGEST_LEVEL:,} meets {self.target:g}. Count in cases, or lower the target."
                )
            high = min(2 * high, LARGEST_LEVEL)
        return bisect_left(range(high), True, high // 2 + 1, key=suffices)

    @property
    def _lead_demand(self) -> int:
        ordering = self.evaluator.ordering
        return int(self.evaluator.demands.means.mean() * (ordering.leads.mean() + ordering.review))

    def cheapest(self, holding: float, order_cost: float) -> Policy:
        def cost(rate: Any) -> float:  # with no delivery in a run, there is no cycle length
            return float(holding * rate.mean_stock + (order_cost / rate.cycle_length if rate.cycle_length > 0 else 0.0))

        evaluator = self.evaluator
        is_few = len(evaluator.demands.means) == 1 and self._lead_demand <= _EXHAUSTIVE_DEMAND
        if evaluator.is_formula or (self.keeps_below and is_few):
            policy = self._try_all(holding, order_cost)
        else:
            policy = self._narrow_down(cost)
        ordering = evaluator.ordering
        if ordering.open_orders == 1 and evaluator.method == "exact" and ordering.leads.max() >= ordering.review:
            policy.fill_rate.note = self._cost_of_one_order(policy, cost)
        return policy

    def _rough(self, **changes: Any) -> Evaluator:
        demands = self.evaluator.demands.typical(_ROUGH_DRAWS)
        periods = int(np.clip(_ROUGH_PERIODS / demands.means.mean(), _ROUGH_PERIODS, 10 * _ROUGH_PERIODS))
        quick: dict[str, Any] = {"largest_renewal": 150, "largest_chain": 0, "method": "exact"}
        return dataclasses.replace(self.evaluator, demands=demands, periods=periods, **(quick | changes))

    def _narrow_down(self, cost: Callable[[FillRate], float]) -> Policy:
        rough, evaluator = cache(self._rough()), self.evaluator
        slack = 0.06 * (1 - self.target) * (len(evaluator.demands.means) > _ROUGH_DRAWS)

        def doubt(rate: FillRate) -> float:
            return slack + min(2 * (rate.error or 0), (1 - self.target) / 3)

        @cache
        def fine(s: int, full: int) -> FillRate:
            if not self.rate.cache_info().currsize:  # the first policy shows how long a run must be
                wanted = self._rough().periods * ((rough(s, full).error or 0.004) / self.error) ** 2
                least = 3000 * len(evaluator.demands.means) if self.probability else 100_000
                evaluator.periods = int(np.clip(wanted, least, max(least, 2 / self.error**2)))
            return self.rate(s, full)

        levels = search.cheapest(rough, fine, self._surplus, doubt, cost, self._lead_demand, self.keeps_below)
        return Policy(*levels, fine(*levels))

    def _cost_of_one_order(self, policy: Policy, cost: Callable[[FillRate], float]) -> str:
        rough = cache(self._rough(ordering=dataclasses.replace(self.evaluator.ordering, open_orders=None)))
        free = rough(*search.cheapest(rough, rough, self._surplus, lambda _: 0.0, cost, self._lead_demand, False))
        if cost(free) > (1 - _WORTH_SAYING) * cost(policy.fill_rate):
            return ""
        return (
            f"The limit of one open order costs {cost(policy.fill_rate) / cost(free) - 1:.0%} more: the mean stock is "
            f"{policy.fill_rate.mean_stock:,.1f}, where about {free.mean_stock:,.1f} would do. If orders can overlap, "
            "leave out open_orders=1 (--open-orders 1)."
        )

    def _try_all(self, holding: float, order_cost: float) -> Policy:
        is_exact = self.evaluator.method == "exact"
        exact = self.rate if is_exact else cache(dataclasses.replace(self.evaluator, method="exact"))

        def costs(s: int, full: int) -> tuple[float, float]:
            found: Any = exact(s, full)
            return holding * found.mean_stock, order_cost / found.cycle_length

        full = self._smallest_level()
        s, best, least = (full - 1) // 2, (0, 0), np.inf
        # A larger S needs no larger s, and in the end holds more stock than the best so far costs in all.
        while full <= LARGEST_LEVEL and min(costs(0, full)[0], costs((full - 1) // 2, full)[0]) < least:
            gap = 1
            while s - gap >= 0 and self.meets(s - gap, full):
                gap *= 2
            s = bisect_left(range(s), True, max(s - gap + 1, 0), s - gap // 2, key=lambda s: self.meets(s, full))
            # A larger s makes orders smaller, which now and then lowers the mean stock.
            top = (full - 1) // 2
            for tried in range(s, top + 1) if full <= _TRIED_IN_TURN else (s, top):
                if self.meets(tried, full) and sum(costs(tried, full)) < least:
                    best, least = (tried, full), sum(costs(tried, full))
            full += max(int(_STRIDE * full), 1)
        return Policy(*best, self.rate(*best))


def reorder_point(
    S: int,
    *,
    target: float,
    lead_time: Any,
    demand: Any,
    method: Any = "exact",
    probability: float | None = None,
    seed: int | None = None,
    review: int = 1,
    pack: int = 1,
    open_orders: int | None = None,
) -> int:
    """Find the smallest reorder point that meets a target fill rate. It is an error if none does.

    Args:
        S: The order-up-to level, in units.
        target: The fill rate to meet, from 0 to 1.
        lead_time: In periods, as for `fill_rate`.
        demand: Units per period, as for `fill_rate`.
        method: As for `fill_rate`, or an inverse correction (equation 9).
        probability: Under a fit, the chance with which the target must be met. By default the fill rate's posterior
            mean must meet it.
        seed: For a simulation.
        review: Orders are placed only at the end of every so many periods.
        pack: An order is rounded up to a multiple of so many units.
        open_orders: The most that may be outstanding, as for `fill_rate`.

    Returns:
        s, in units.

    >>> from scipy import stats
    >>> reorder_point(30, target=0.95, lead_time=2, demand=stats.nbinom(1.5, 0.3))
    14
    """
    evaluator = Evaluator.of(demand, lead_time, method, seed=seed, review=review, pack=pack, open_orders=open_orders)
    policy = Search(evaluator, target, probability).smallest_s(whole("S", S, 1))
    evaluator.warn_if_misleading(*policy)
    return policy.s


def reorder_policy(
    *,
    target: float,
    lead_time: Any,
    demand: Any,
    holding: float = 1.0,
    order_cost: float = 0.0,
    method: Any = "exact",
    probability: float | None = None,
    seed: int | None = None,
    review: int = 1,
    pack: int = 1,
    open_orders: int | None = None,
) -> Policy:
    """Find the s and S that meet a target fill rate at least cost; by default, with the least mean stock.

    Args:
        target: The fill rate to meet, from 0 to 1.
        lead_time: In periods, as for `fill_rate`.
        demand: Units per period, as for `fill_rate`.
        holding: The money that a unit of mean stock costs per period.
        order_cost: The money that an order costs.
        method: As for `fill_rate`, or an inverse correction (equation 9).
        probability: Under a fit, the chance with which the target must be met.
        seed: For a simulation.
        review: Orders are placed only at the end of every so many periods.
        pack: An order is rounded up to a multiple of so many units.
        open_orders: The most that may be outstanding. By default any number. The paper allows one, and keeps s below
            S - s. Where that costs much, the policy's `note` says so.

    Returns:
        A `Policy`.

    >>> from scipy import stats
    >>> policy = reorder_policy(target=0.95, lead_time=7, demand=stats.poisson(5))
    >>> policy.s, policy.S, policy.order_now(stock=10, on_order=30)
    (42, 45, 5)
    """
    evaluator = Evaluator.of(demand, lead_time, method, seed=seed, review=review, pack=pack, open_orders=open_orders)
    costs = amount("holding", holding, least=1e-12), amount("order_cost", order_cost)
    policy = Search(evaluator, target, probability).cheapest(*costs)
    evaluator.warn_if_misleading(*policy)
    return policy
