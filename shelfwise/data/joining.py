"""Line tables up: later sales after a fit's history, and inspections beside sales."""

import numpy as np
import pandas as pd

from shelfwise.data.errors import InputError
from shelfwise.data.tables import COUNTS, KEYS, Inspections, Sales, in_order, with_text_keys


def check_same_calendar(history: Sales, later: Sales) -> None:
    """A short table cannot show its own period, so its dates need only lie on the earlier calendar."""
    calendar, dates = history.calendar, later.rows["date"]
    off = ~calendar.holds(dates)
    coarser = later.calendar.period != calendar.period and later.calendar.period != "day" and dates.nunique() > 2
    if off.any() or coarser:
        hours = f" from {calendar.first_hour}:00 to {calendar.last_hour}:00" if calendar.period == "hour" else ""
        raise InputError(
            f"{later.reading.source}: the fit is of sales by {calendar.period}{hours}, and "
            f"{later.calendar.label(dates[off].iloc[0] if off.any() else dates.iloc[0])} is not such a period. "
            "Give sales by the same periods, or fit again."
        )


def concerns(later: Sales, history: Sales) -> bool:
    """Whether `later` says anything of the one product in `history`, if only by leaving it out."""
    is_open = later.trading is not None and bool(later.trading["store"].isin(history.stores).any())
    return is_open or len(later.for_product(history.products[0])) > 0


def matched(inspections: Inspections, sales: Sales) -> Inspections:
    """The last inspection in each period that `sales` has a row for, dated by the start of that period."""
    calendar, rows = sales.calendar, with_text_keys(inspections.rows)
    if calendar.period == "hour":
        rows = rows[rows["date"].dt.hour.between(calendar.first_hour, calendar.last_hour)]
    rows = rows.assign(date=calendar.dates(calendar.number(rows["date"]))).drop_duplicates(KEYS, keep="last")
    return Inspections(in_order(rows.merge(sales.rows[KEYS])), reading=inspections.reading)


def continued(history: Sales, later: Sales, product: str) -> tuple[pd.DataFrame, np.ndarray]:
    """One product's rows, from `later` where it has begun and from `history` before, and which are later.

    If `later` leaves out zero sales, a series that sold nothing at its start, or in all of it, is there
    with zeros: those are the stockouts still going on.
    """
    rows = with_text_keys(later.for_product(product).rows)
    earlier = with_text_keys(history.rows)
    if later.trading is not None:
        trading = with_text_keys(later.trading)
        first = trading["store"].map(_first_dates(rows).to_dict()).astype("datetime64[ns]")
        listed = trading["store"].map(_first_dates(earlier).to_dict()).astype("datetime64[ns]")
        silent = trading[(trading["date"] >= listed) & ~(trading["date"] >= first)]
        if len(silent):
            zeros = silent.assign(product=product, **{name: 0.0 for name in COUNTS if name in rows})
            rows = pd.concat([zeros, rows], ignore_index=True)
    first = earlier["store"].map(_first_dates(rows).to_dict()).astype("datetime64[ns]")
    parts = [earlier[earlier["date"] < first].assign(_later=False), rows.assign(_later=True)]
    joined = in_order(pd.concat([part for part in parts if len(part)] or parts[1:], ignore_index=True))
    return joined.drop(columns="_later"), joined["_later"].to_numpy(dtype=bool)


def _first_dates(rows: pd.DataFrame) -> pd.Series:
    return rows.groupby("store")["date"].min()
