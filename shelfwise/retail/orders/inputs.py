"""Each shelf's policy and stock, from what the user gave."""

from typing import Any

import numpy as np
import pandas as pd

from shelfwise.data.errors import InputError
from shelfwise.data.readers.amounts import PerSeries, per_series
from shelfwise.data.readers.stock import Position
from shelfwise.data.tables import Sales
from shelfwise.models.shelf_hmm.forecast.forecasts import lookahead
from shelfwise.retail.orders.policy import SETTINGS, Policy, Stock

_LIMITS: dict[str, dict[str, Any]] = {
    "lead_time": {"whole": True, "most": 366},
    "review": {"whole": True, "least": 1, "most": 366},
    "pack": {"whole": True, "least": 1},
    "shelf_life": {"whole": True, "least": 1},
    "target": {"most": 1},
}


def read_policies(series: pd.DataFrame, fitted: Sales, **given: PerSeries | None) -> list[Policy]:
    """One for each row of `series`. `given` has the `SETTINGS`."""
    for name in given.keys() - set(SETTINGS):
        raise InputError(f"There is no setting {name!r}. Choose from: {', '.join(SETTINGS)}.")
    given = dict.fromkeys(SETTINGS) | given
    costs = [given[name] is not None for name in ("holding", "shortage")]
    if costs[0] != costs[1] or not (costs[0] or given["target"] is not None):
        raise InputError("Give both holding and shortage, the costs of a unit left and of a unit lost; or a target.")
    if given["lead_time"] is None:
        raise InputError("Give lead_time: how many whole periods pass before an order arrives.")
    blank = {"review": 1, "pack": 1, "waste": 0, "shelf_life": np.inf}
    table = pd.DataFrame({name: np.full(len(series), blank.get(name, np.nan)) for name in SETTINGS})
    for name, value in given.items():
        if value is not None:
            table[name] = per_series(series, name, value, like=fitted.reading.conventions, **_LIMITS.get(name, {}))
    if (table["target"] == 1).any():
        raise InputError("No order makes a sale certain. Give a target below 1, such as 0.98.")
    if given["target"] is None and (table["holding"] + table["waste"] * (table["shelf_life"] < np.inf) == 0).any():
        raise InputError("If a unit left costs nothing, no order is too large. Give a holding cost above 0.")
    table = table.astype(dict.fromkeys(("lead_time", "review", "pack"), int))
    table["lookahead"] = lookahead(fitted.calendar) if given["target"] is None else 0
    return [Policy(*row) for row in table.itertuples(index=False)]


def stock_of(position: Position, at: int, policy: Policy, periods: int, on_hand: float) -> Stock:
    """What is on hand, and is not said to expire sooner, is taken to be fresh."""
    stock, life = Stock(np.zeros(periods), np.zeros(periods)), policy.shelf_life
    for period, units in position.due.items():
        stock = stock.plus(units[at], period - 1, life)
    for period, units in position.expiring.items():
        stock = stock.plus(units[at], 0, min(period, life))
    return stock.plus(on_hand - sum(units[at] for units in position.expiring.values()), 0, life)
