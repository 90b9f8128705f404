"""A shelf empties by selling."""

from typing import Any

import numpy as np

from shelfwise.kernels.recurrence import smoothed
from shelfwise.models.shelf_hmm.terms import own_sales
from shelfwise.models.shelf_hmm.terms.base import State, preceding
from shelfwise.models.shelf_hmm.terms.own_sales import FEW_UNITS, OwnSales, UsualDay
from shelfwise.models.shelf_hmm.terms.periods import Periods

_HABIT_RATE = 0.1
_FIRST_HABITS = {"silent_days": 0.05, "early_finish": 0.4}


class Depletion(OwnSales):
    """The columns are `last_sale`, whether the last period had one; `day_so_far`, ln of the sales since the night, when
    most deliveries come, over a usual day's; `silence`, which rises to 1 with the days since a sale; `silent_days`, the
    share of recent days without one; and by the hour `early_finish`, how early recent days' sales ended.
    """

    on = ("stay_out", "run_out")

    def starting(self, usual: UsualDay) -> dict[str, Any]:
        totals = own_sales.first_totals(usual)
        return {"weight": usual.surprise, "last_sale": 0, "days_silent": 0, **_FIRST_HABITS, **totals}

    def steps(self, periods: Periods, state: State) -> State:
        (totals, ends_day), silent = own_sales.daily_totals(periods, state), own_sales.days_silent(periods, state)
        missed = -np.expm1(-silent * preceding(state["usual_sales"], totals["usual_sales"]) / FEW_UNITS)
        return totals | {
            "last_sale": (own_sales.purchases(periods) > 0) * 1.0,
            "days_silent": silent,
            "silent_days": smoothed(state["silent_days"], _HABIT_RATE * ends_day, totals["day_sales"] == 0),
            "early_finish": smoothed(state["early_finish"], _HABIT_RATE * ends_day, missed),
        }

    def columns(self, periods: Periods, state: State) -> dict[str, np.ndarray]:
        habits = ["silent_days", "early_finish"] if periods.calendar.period == "hour" else ["silent_days"]
        return {
            "last_sale": state["last_sale"],
            "day_so_far": np.log((state["day_sales"] + 1) / (state["usual_sales"] + 1)),
            "silence": -state["weight"] * np.expm1(-state["days_silent"]),
            **{name: state["weight"] * state[name] for name in habits},
        }
