"""The settings of `DemandFit.reorder`, checked and with a row per series."""

import warnings
from collections.abc import Mapping
from typing import Any

import pandas as pd

from shelfwise.data.calendar import Calendar
from shelfwise.data.errors import DataWarning, InputError
from shelfwise.data.readers.amounts import amounts, per_series
from shelfwise.data.readers.position import stock_for_reordering
from shelfwise.models.fill_rate.ordering import LARGEST_STOCK, Ordering, periods_in

_COUNT = {"whole": True, "most": LARGEST_STOCK}
_LIMITS: dict[str, dict[str, Any]] = {
    "target": {"least": 1e-6, "most": 0.999999},
    "holding": {"least": 1e-12},
    **{name: {"least": 1, **_COUNT} for name in ("order_up_to", "pack", "open_orders")},
}


def checked_settings(
    series: pd.DataFrame, calendar: Calendar, last: int, unit: str | None, like: Mapping[str, Any], **given: Any
) -> pd.DataFrame:
    """With each series' `ordering`. `like` has the conventions of the sales, which end in period number `last`."""
    from scipy import stats

    scale, stock, on_order = periods_in(unit or "periods", calendar), given.pop("stock"), given.pop("on_order")
    if stock is None and on_order is not None:
        raise InputError("on_order needs today's stock beside it. Give stock (--stock) too.")
    random = given.pop("lead_time") if hasattr(given["lead_time"], "cdf") else None
    given = {name: x for name, x in given.items() if x is not None}
    rows = pd.DataFrame({x: per_series(series, x, given[x], like=like, **_LIMITS.get(x, {})) for x in given})
    if stock is not None:
        shelves = stock_for_reordering(series, stock, on_order, like, calendar, last)
        rows = _with_stock(rows, shelves, calendar.periods_per_day / scale)
    keys = rows.reindex(columns=["lead_time", "lead_time_sd", "review", "pack", "open_orders"]).fillna(0.0)

    def ordering(lead: Any, sd: float, review: float, pack: float, limit: float) -> Ordering:
        if sd and lead:
            lead = stats.gamma((lead / sd) ** 2, scale=sd**2 / lead)
        return Ordering.of(lead if random is None else random, review, pack, limit or None, scale)

    orderings = {key: ordering(*key) for key in set(keys.itertuples(index=False, name=None))}
    return rows.assign(ordering=[orderings[key] for key in keys.itertuples(index=False, name=None)])


def _with_stock(settings: pd.DataFrame, shelves: pd.DataFrame, in_given_unit: float) -> pd.DataFrame:
    """Join them. A shelf's own pack and lead time outrank those given for all, and the latter is put in their unit."""
    rows = settings.join(shelves.reindex(columns=["stock", "on_order", "listed", "minimum"]))
    if "pack" in shelves:
        amounts("The stock's pack", shelves["pack"].dropna().to_numpy(), **_LIMITS["pack"])
        rows["pack"] = shelves["pack"].fillna(rows.get("pack", 1))
    if "lead_time" in shelves and "lead_time" in rows:
        amounts("The stock's lead_time", shelves["lead_time"].dropna().to_numpy())
        rows["lead_time"] = (in_given_unit * shelves["lead_time"]).fillna(rows["lead_time"])
    for name in shelves.columns.difference(rows.columns):
        message = f"A reorder point takes no notice of the stock's {name}. For that, use order in place of reorder."
        warnings.warn(message, DataWarning, stacklevel=4)
    return rows
