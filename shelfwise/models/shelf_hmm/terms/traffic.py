"""A quiet store explains a quiet shelf."""

import math

import numpy as np

from shelfwise.kernels.jit import kernel
from shelfwise.models.shelf_hmm.terms.base import State, Term
from shelfwise.models.shelf_hmm.terms.own_sales import FEW_UNITS
from shelfwise.models.shelf_hmm.terms.periods import Periods

_HOUR_RATE, _WEEKDAY_RATE = 0.07, 0.15
_MOST = 1.0


class Traffic(Term):
    """ln of the store's other products' units over their usual for the weekday and hour.

    For each hour and then each weekday, the state has their usual log units and the number of periods seen.
    """

    others = "products"

    def learn(self, periods: Periods) -> dict[str, np.ndarray]:
        return {"traffic": np.zeros((1, periods.calendar.periods_per_day + 7, 2))}

    def follow(self, periods: Periods, state: State) -> tuple[dict[str, np.ndarray], State]:
        (weekday, hour), usual = periods.calendar.slots(periods.numbers), state["traffic"].copy()
        units = np.where(periods.exposure > 0, periods.store_units - periods.counts, 0.0)
        weekday *= periods.calendar.period in ("hour", "day")
        return {"traffic": _surprises(np.ascontiguousarray(units), hour, weekday, usual)}, {"traffic": usual}


@kernel
def _surprises(units: np.ndarray, hour: np.ndarray, weekday: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """`usual` moves on. Where no other product sold there may be none in the table, so that says nothing."""
    out, hours = np.zeros(units.shape), usual.shape[1] - 7
    for j in range(units.shape[0]):
        for t in range(units.shape[1]):
            if units[j, t] > 0:
                by_hour, by_day = usual[j, hour[t]], usual[j, hours + weekday[t]]
                surprise = math.log(units[j, t] + FEW_UNITS) - by_hour[0] - by_day[0]
                if by_hour[1]:
                    out[j, t] = min(max(surprise, -_MOST), _MOST)
                    by_day[1] += 1
                    by_day[0] += out[j, t] * max(_WEEKDAY_RATE / hours, 1 / (by_day[1] + hours))
                by_hour[1] += 1
                by_hour[0] += surprise * max(_HOUR_RATE, 1 / by_hour[1])
    return out
