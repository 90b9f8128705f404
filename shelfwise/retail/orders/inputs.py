"""Each shelf's policy and stock, from what the user gave."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from shelfwise.data.errors import InputError
from shelfwise.data.readers.amounts import amounts, per_series, weekdays_per_series
from shelfwise.data.readers.position import Position, series_of, supplier_terms
from shelfwise.data.readers.stock import StockTable
from shelfwise.data.tables import Sales
from shelfwise.kernels.schedule import EVERY_DAY
from shelfwise.models.shelf_hmm.forecast.forecasts import lookahead
from shelfwise.retail.orders.policy import SETTINGS, Policy, Stock

_WEEKDAYS = ("order_days", "delivery_days")
_BY_DEFAULT = {"review": 1, "pack": 1, "minimum": 0, "waste": 0, "shelf_life": np.inf}
_LIMITS: dict[str, dict[str, Any]] = {
    "lead_time": {"whole": True, "most": 366},
    "review": {"whole": True, "least": 1, "most": 366},
    "pack": {"whole": True, "least": 1, "most": 1e9},
    "minimum": {"whole": True, "most": 1e9},
    "shelf_life": {"whole": True, "least": 1},
    "target": {"most": 1},
}


def read_policies(stock: StockTable, fitted: Sales, given: Mapping[str, Any]) -> list[Policy]:
    """Give one for each shelf. `given` has any of the SETTINGS."""
    for name in given.keys() - set(SETTINGS):
        raise InputError(f"There is no setting {name!r}. Choose from: {', '.join(SETTINGS)}.")
    given = {name: value for name, value in given.items() if value is not None}
    if ("holding" in given) != ("shortage" in given) or not given.keys() & {"holding", "target"}:
        raise InputError("Give both holding and shortage, the costs of a unit left and of a unit lost; or a target.")

    table = _settings(stock, fitted.reading.conventions, given)
    if table["lead_time"].isna().any():
        raise InputError(
            "Give lead_time: how many whole periods pass before an order arrives. A column of that name in the stock "
            "will do, if it has no blank."
        )
    if fitted.calendar.days > 1 and (table[list(_WEEKDAYS)] != EVERY_DAY).any(axis=None):
        raise InputError(
            f"Sales by the {fitted.calendar.noun} have no weekdays to order or deliver on. Leave those out."
        )
    if (table["target"] == 1).any():
        raise InputError("No order makes a sale certain. Give a target below 1, such as 0.98.")
    if "target" not in given and (table["holding"] + table["waste"] * (table["shelf_life"] < np.inf) == 0).any():
        raise InputError("If a unit left costs nothing, no order is too large. Give a holding cost above 0.")
    table = table.astype(dict.fromkeys(("lead_time", "review", "pack", "minimum", *_WEEKDAYS), int))
    table["lookahead"] = 0 if "target" in given else lookahead(fitted.calendar)
    return [Policy(*row) for row in table[list(Policy._fields)].itertuples(index=False)]


def _settings(stock: StockTable, like: Mapping[str, Any], given: Mapping[str, Any]) -> pd.DataFrame:
    """A shelf's own cell in the stock outranks what is given for all."""
    series = series_of(stock)
    table = pd.DataFrame(_BY_DEFAULT | dict.fromkeys(_WEEKDAYS, EVERY_DAY), series.index, dtype=float)
    table = table.reindex(columns=SETTINGS)
    for name, value in given.items():
        if name in _WEEKDAYS:
            table[name] = weekdays_per_series(series, name, value, like)
        else:
            table[name] = per_series(series, name, value, like=like, **_LIMITS.get(name, {}))
    for name, cells in supplier_terms(stock, like.get("unit_size")).items():
        amounts(f"{stock.log.source}: {stock.headings[name]!r}", cells.dropna().to_numpy(), **_LIMITS.get(name, {}))
        table[name] = cells.fillna(table[name])
    return table


def require_dates(stock: StockTable) -> None:
    if stock.shelves["undated"].any():
        stock.log.fail(
            f"{stock.headings['on_order']!r} does not say when its units come. To count it, add a column 'due_date'; "
            "or name it by when it arrives: due_1 for the start of the next period, due_2 for the one after, and so on."
        )


def stock_of(position: Position, at: int, policy: Policy, periods: int, for_sale: float) -> Stock:
    """What is `for_sale`, and is not said to expire sooner, is taken to be fresh."""
    stock, life = Stock(np.zeros(periods), np.zeros(periods)), policy.shelf_life
    for period, units in position.due.items():
        stock = stock.plus(units[at], period - 1, life)
    for period in sorted(position.expiring):
        lot = min(float(position.expiring[period][at]), for_sale)
        stock = stock.plus(lot, 0, min(period, life))
        for_sale -= lot
    return stock.plus(for_sale, 0, life)
