"""The settings of `DemandFit.reorder`, checked and with a row per series."""

import os
from typing import Any

import pandas as pd

from shelfwise.data.calendar import Calendar
from shelfwise.data.errors import InputError
from shelfwise.data.options import ReadOptions
from shelfwise.data.reader import parse
from shelfwise.data.readers.amounts import per_series
from shelfwise.models.fill_rate.ordering import LARGEST_STOCK, Ordering, periods_in

_COUNT = {"whole": True, "most": LARGEST_STOCK}
_LIMITS: dict[str, dict[str, Any]] = {
    "target": {"least": 1e-6, "most": 0.999999},
    "holding": {"least": 1e-12},
    **{name: {"least": 1, **_COUNT} for name in ("order_up_to", "pack", "open_orders")},
    "stock": _COUNT,
    "on_order": {**_COUNT, "default": 0.0},
}


def checked_settings(series: pd.DataFrame, calendar: Calendar, unit: str | None, **given: Any) -> pd.DataFrame:
    """With each series' `ordering`."""
    from scipy import stats

    scale, stock = periods_in(unit or "periods", calendar), given["stock"]
    if stock is None and given["on_order"] is not None:
        raise InputError("on_order needs today's stock beside it. Give stock (--stock) too.")
    if stock is not None and given["on_order"] is None:
        is_table = isinstance(stock, pd.DataFrame | str | os.PathLike)
        given["on_order"] = stock if is_table and "on_order" in parse(stock, ReadOptions.of({})).frame else 0
    random = given.pop("lead_time") if hasattr(given["lead_time"], "cdf") else None
    rows = pd.DataFrame(
        {name: per_series(series, name, x, **_LIMITS.get(name, {})) for name, x in given.items() if x is not None}
    )
    keys = rows.reindex(columns=["lead_time", "lead_time_sd", "review", "pack", "open_orders"]).fillna(0.0)

    def ordering(lead: Any, sd: float, review: float, pack: float, limit: float) -> Ordering:
        if sd and lead:
            lead = stats.gamma((lead / sd) ** 2, scale=sd**2 / lead)
        return Ordering.of(lead if random is None else random, review, pack, limit or None, scale)

    orderings = {key: ordering(*key) for key in set(keys.itertuples(index=False, name=None))}
    return rows.assign(ordering=[orderings[key] for key in keys.itertuples(index=False, name=None)])
