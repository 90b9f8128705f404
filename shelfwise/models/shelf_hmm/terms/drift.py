"""Demand moves over weeks."""

from typing import Any

import numpy as np

from shelfwise.models.shelf_hmm.terms.base import State
from shelfwise.models.shelf_hmm.terms.own_sales import OwnSales, UsualDay, daily_totals, first_totals
from shelfwise.models.shelf_hmm.terms.periods import Periods

_MOST = 3.0


class Drift(OwnSales):
    """ln of the recent selling days' rate over the fitted days'."""

    follows_replicates = False  # over a whole history, a level that feeds on its own noise wanders anywhere

    def starting(self, usual: UsualDay) -> dict[str, Any]:
        return {"fitted_rate": usual.sales / usual.exposure, **first_totals(usual)}

    def steps(self, periods: Periods, state: State) -> State:
        return daily_totals(periods, state)[0]

    def columns(self, periods: Periods, state: State) -> dict[str, np.ndarray]:
        recent = state["usual_sales"] / state["usual_exposure"]
        return {"drift": np.log(recent / state["fitted_rate"]).clip(-_MOST, _MOST)}
