"""When tonight's order arrives, and for how long it must last. Period 0 is the next."""

from itertools import count

import numpy as np

from shelfwise.data.parsing.weekdays import NAMES
from shelfwise.retail.orders.policy import Policy

_NO_CLOSURES = np.zeros(0, bool)


def _has(weekdays: int, weekday: int) -> bool:
    return bool(weekdays >> weekday % 7 & 1)


def is_order_day(policy: Policy, weekday: int) -> bool:
    return _has(policy.order_days, weekday)


def next_order_day(policy: Policy, tonight: int) -> str:
    return NAMES[next(day for day in count(tonight + 1) if is_order_day(policy, day)) % 7]


def scheduled(policy: Policy, tonight: int, is_closed: np.ndarray = _NO_CLOSURES) -> Policy:
    """Give it the `lead_time` and `review` that hold for an order on the night of this weekday.

    A delivery waits for a day of deliveries on which the store is open. Periods beyond `is_closed` count as open.
    """

    def can_arrive(period: int) -> bool:
        is_open = period >= len(is_closed) or not is_closed[period]
        return is_open and _has(policy.delivery_days, tonight + 1 + period)

    def arrival(nights_later: int) -> int:
        return next(filter(can_arrive, count(nights_later + policy.lead_time)))

    first = arrival(0)
    later_orders = (night for night in count(policy.review) if is_order_day(policy, tonight + night))
    following = next(period for period in map(arrival, later_orders) if period > first)
    return policy._replace(lead_time=first, review=following - first)


def periods_needed(policy: Policy) -> int:
    """Give how many decide an order under this `scheduled` policy. The next delivery's own must be known to be open."""
    return max(policy.horizon, policy.covered.stop + 1)
