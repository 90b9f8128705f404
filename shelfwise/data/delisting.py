"""Series that end in so long a run of zeros that the product may no longer be stocked."""

import numpy as np
import pandas as pd

from shelfwise.data.calendar import Calendar
from shelfwise.data.errors import InputError
from shelfwise.data.tables import COUNTS, Sales, with_text_keys

_USUAL_RUN = {"hour": 28, "day": 28, "week": 26, "month": 12}  # for hours, in days


def shortest_run(calendar: Calendar, after: int | None) -> int:
    if after is None:
        return _USUAL_RUN[calendar.period] * (calendar.hours_per_day if calendar.period == "hour" else 1)
    if not isinstance(after, int | np.integer) or after < 1:
        raise InputError(f"delisted_after must be a whole number of periods, at least 1, not {after!r}.")
    return after


def in_final_run(rows: pd.DataFrame, shortest: int) -> np.ndarray:
    """Which rows follow their series' last sale, where at least `shortest` zeros do."""
    counts = rows[rows.columns.intersection(COUNTS)].max(axis=1)
    series = rows.groupby(["product", "store"], observed=True).ngroup()
    after_last = rows["date"] > rows["date"].where(counts > 0).groupby(series).transform("max")
    return np.asarray(after_last & ((after_last & (counts == 0)).groupby(series).transform("sum") >= shortest))


def possibly_delisted(sales: Sales, after: int | None = None) -> pd.DataFrame:
    """`store`, `product`, `since` and `periods` for each series that ends in `after` or more zeros.

    The default is 28 days, 26 weeks or 12 months.
    """
    rows = sales.rows[in_final_run(sales.rows, shortest_run(sales.calendar, after))]
    runs = rows.groupby(["store", "product"], observed=True)["date"].agg(since="min", periods="size")
    return with_text_keys(runs.reset_index())
