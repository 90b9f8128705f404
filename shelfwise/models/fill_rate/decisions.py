"""Policies that meet a target fill rate, with one order outstanding at a time."""

from bisect import bisect_left
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from shelfwise.data.amounts import amount
from shelfwise.data.errors import InputError
from shelfwise.inference.summaries import require_share
from shelfwise.models.fill_rate.methods import LARGEST_LEVEL, Evaluator, FillRate, whole

_TRIED_IN_TURN = 64  # lumpy demand can make the fill rate dip as s rises, so small s are not bisected
_STRIDE = 0.02  # between the values of S tried, once that is more than a unit


class Policy(NamedTuple):
    s: int
    S: int
    fill_rate: FillRate


class Unreachable(InputError):
    """No policy of the kind asked for meets the target."""


class Search:
    def __init__(self, evaluator: Evaluator, target: float, probability: float | None) -> None:
        require_share("target", target)
        if probability is not None:
            require_share("probability", probability)
            if len(evaluator.means) == 1:
                raise InputError("probability is for a demand fit: a known demand meets the target or does not.")
        if getattr(evaluator.method, "is_inverse", False):  # section 6.2: ask more of equation 1
            target, evaluator.method = evaluator.method.predict(target)["mean"].item(), "no_undershoot"
        self.evaluator, self.rate, self.target, self.probability = evaluator, cache(evaluator), target, probability

    def assured(self, s: int, full: int) -> float:
        """The fill rate that is set against the target."""
        rate = self.rate(s, full)
        return float(rate if self.probability is None else np.quantile(np.asarray(rate.draws), 1 - self.probability))

    def meets(self, s: int, full: int) -> bool:
        return self.assured(s, full) >= self.target

    def smallest_s(self, full: int) -> Policy:
        count = full if self.evaluator.method == "simulation" else (full + 1) // 2
        s = next((s for s in range(min(count, _TRIED_IN_TURN)) if self.meets(s, full)), None)
        if s is None:
            s = bisect_left(range(count), True, min(count, _TRIED_IN_TURN), key=lambda s: self.meets(s, full))
        if s == count:
            raise Unreachable(
                f"With S = {full}, no s up to {count - 1} meets {self.target:g}: that one gives "
                f"{self.assured(count - 1, full):.4g}. Raise S, or lower the target."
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

    def cheapest(self, holding: float, order_cost: float) -> Policy:
        evaluator = self.evaluator
        exact = (
            self.rate
            if evaluator.method == "exact"
            else cache(Evaluator(evaluator.demand, evaluator.lead_time, "exact"))
        )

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
    lead_time: int,
    demand: Any,
    method: Any = "exact",
    probability: float | None = None,
    seed: int | None = None,
) -> int:
    """The smallest s that meets the `target` fill rate with this `S`. It is an error if none does.

    Under a fit, the fill rate's posterior mean must meet the target, or with `probability`, the fill rate must do
    so with that chance. The other arguments are those of `fill_rate`; an inverse correction may be the `method`.

    >>> from scipy import stats
    >>> reorder_point(30, target=0.95, lead_time=2, demand=stats.nbinom(1.5, 0.3))
    14
    """
    return Search(Evaluator(demand, lead_time, method, seed=seed), target, probability).smallest_s(whole("S", S, 1)).s


def reorder_policy(
    *,
    target: float,
    lead_time: int,
    demand: Any,
    holding: float = 1.0,
    order_cost: float = 0.0,
    method: Any = "exact",
    probability: float | None = None,
    seed: int | None = None,
) -> Policy:
    """The `s` and `S` with s < S - s that meet the target at least cost, and their `fill_rate`.

    The cost per period is `holding` for each unit of mean stock, and `order_cost` for each order; by default,
    then, the mean stock. Above 100, values of S are tried in steps of 2%.
    """
    search = Search(Evaluator(demand, lead_time, method, seed=seed), target, probability)
    return search.cheapest(amount("holding", holding, least=1e-12), amount("order_cost", order_cost))
