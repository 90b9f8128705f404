"""One shelf's order, by running its stock along paths of demand. What cannot be sold at once is lost.

In each period deliveries come first, then sales, oldest units first, and then what has expired is thrown away.
"""

import math
from bisect import bisect_left
from typing import NamedTuple

import numpy as np

from shelfwise.kernels.schedule import EVERY_DAY

_LONGEST_LIFE = 60  # periods; the waste of a unit that keeps for longer is not looked for
# A unit that is left over may still save a lost sale, though mostly a later order would have. So such a sale is worth
# this share of the shortage cost. At 0 slow movers go unstocked, and at 1 the order trusts its forecast for too long.
_LATER_SALE = 0.2


class Policy(NamedTuple):
    """Times are in periods, and costs for a unit. The costs or the `target` may be NaN."""

    lead_time: int
    review: int
    pack: int
    shelf_life: float  # in how many periods a unit can be sold, counting that of its arrival; or inf
    holding: float
    shortage: float
    waste: float
    target: float
    lookahead: int = 0  # for how long after the covered periods a unit that is left over is followed
    minimum: int = 0  # of any order at all
    order_days: int = EVERY_DAY  # as sets of weekdays, which `schedule.py` turns into the lead time and the review
    delivery_days: int = EVERY_DAY

    @property
    def covered(self) -> slice:
        """From this order's arrival to the next one's."""
        return slice(self.lead_time, self.lead_time + self.review)

    @property
    def horizon(self) -> int:
        """How many periods of demand decide an order."""
        if self.shelf_life <= _LONGEST_LIFE:
            return self.lead_time + max(self.review, int(self.shelf_life))
        return self.lead_time + self.review + self.lookahead


SETTINGS = tuple(name for name in Policy._fields if name != "lookahead")  # those that a user gives


class Stock(NamedTuple):
    """By coming period. What is on hand arrives in the first."""

    arriving: np.ndarray
    expiring: np.ndarray  # of all that arrives, sold by then or not
    missing: np.ndarray | float = 0.0  # in each path, of what the book has on hand

    def plus(self, units: float, period: int, shelf_life: float) -> "Stock":
        periods = np.arange(len(self.arriving))
        return self._replace(
            arriving=self.arriving + units * (periods == period),
            expiring=self.expiring + units * (periods == period + shelf_life - 1),
        )


class Flows(NamedTuple):
    """Shaped (..., period). `left` includes what is then `wasted`."""

    sold: np.ndarray
    left: np.ndarray
    wasted: np.ndarray


def run_stock(stock: Stock, demand: np.ndarray) -> Flows:
    """Units leave in the order in which they came, so running totals say which have expired."""
    gone, found = np.zeros(demand.shape[:-1]) + stock.missing, []
    for wanted, arrived, expired in zip(demand.T, stock.arriving.cumsum(), stock.expiring.cumsum(), strict=False):
        sold = np.minimum(wanted, arrived - gone)
        wasted = (expired - gone - sold).clip(0)
        found.append((sold, arrived - gone - sold, wasted))
        gone = gone + sold + wasted
    return Flows(*(np.stack(x, axis=-1) for x in zip(*found, strict=True)))


class Outcome(NamedTuple):
    """Expectations over the periods that an order covers. The `waste` is of its own units, whenever it comes."""

    order: float
    demand: float
    lost: float
    fill_rate: float
    left: float
    waste: float
    cost: float


def outcome(order: float, stock: Stock, demand: np.ndarray, policy: Policy) -> Outcome:
    flows = run_stock(stock.plus(order, policy.lead_time, policy.shelf_life), demand)
    sold, left, wasted = (x.mean(axis=0) for x in flows)
    wanted, last = demand[:, policy.covered].sum(axis=1).mean(), policy.lead_time + policy.shelf_life - 1
    waste = np.minimum(flows.wasted[:, int(last)], order).mean() if last < len(wasted) else 0.0
    lost = max(wanted - sold[policy.covered].sum(), 0.0)
    cost = policy.holding * left[policy.covered].sum() + policy.shortage * lost + policy.waste * waste
    return Outcome(order, wanted, lost, 1 - lost / wanted if wanted else 1.0, left[policy.covered][-1], waste, cost)


def cost_of_one_more_pack(order: float, stock: Stock, demand: np.ndarray, policy: Policy) -> float:
    """Give what a further pack adds to the expected cost, until its units sell or expire.

    In the covered periods it saves shortage and costs holding. In each later one it costs holding, less the worth of
    its sales, but never gains: a unit that would pay only then can be ordered then. Later orders queue behind it, so
    they do not change how long it stays.
    """
    without = run_stock(stock.plus(order, policy.lead_time, policy.shelf_life), demand)
    with_it = run_stock(stock.plus(order + policy.pack, policy.lead_time, policy.shelf_life), demand)
    sold = (with_it.sold - without.sold).mean(axis=0)
    left = (with_it.left - without.left).mean(axis=0)
    wasted = (with_it.wasted - without.wasted).mean(axis=0)

    covered, later = policy.covered, slice(policy.covered.stop, None)
    covered_cost = policy.holding * left[covered] - policy.shortage * sold[covered]
    later_cost = policy.holding * left[later] - _LATER_SALE * policy.shortage * sold[later]
    return float(covered_cost.sum() + later_cost.clip(0).sum() + policy.waste * wasted.sum())


def best_order(stock: Stock, demand: np.ndarray, policy: Policy) -> Outcome:
    """Give the fewest packs that meet the target, or after which one more would not pay. `demand` is (path, period).

    An order below the minimum is raised to it, unless by the costs none at all is better.
    """
    demand = demand[:, : policy.horizon]
    most = int(np.ceil(demand[:, policy.covered].sum(axis=1).max() / policy.pack))

    def of(packs: int) -> Outcome:
        return outcome(packs * policy.pack, stock, demand, policy)

    reachable = np.minimum(policy.target, of(most).fill_rate)

    def is_enough(packs: int) -> bool:
        if np.isnan(policy.target):
            return cost_of_one_more_pack(packs * policy.pack, stock, demand, policy) >= -1e-12
        return bool(of(packs).fill_rate >= reachable - 1e-12)

    packs = bisect_left(range(most), True, key=is_enough)
    fewest = math.ceil(policy.minimum / policy.pack)
    if not 0 < packs < fewest:
        return of(packs)
    as_one_pack = policy._replace(pack=fewest * policy.pack)
    if np.isnan(policy.target) and cost_of_one_more_pack(0, stock, demand, as_one_pack) >= 0:
        return of(0)
    return of(fewest)
