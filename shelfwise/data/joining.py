"""Line tables up: later sales after a fit's history, and inspections beside sales."""

import numpy as np
import pandas as pd

from shelfwise.data.calendar import Calendar
from shelfwise.data.errors import InputError
from shelfwise.data.options import option
from shelfwise.data.tables import COUNTS, KEYS, Inspections, Sales, in_order, with_text_keys


def check_continues(calendar: Calendar, columns: list[str], later: Sales) -> None:
    """A short table cannot show its own period, so its dates need only lie on the fit's calendar."""
    source, dates = later.reading.source, later.rows["date"]
    for column in columns:
        if column not in later.rows:
            raise InputError(f"{source}: the fit used column {column!r}, which is missing here. Add it.")
    off = ~calendar.holds(dates)
    is_coarser = later.calendar.period not in (calendar.period, "day")
    if off.any() or is_coarser:
        hours = f" from {calendar.first_hour}:00 to {calendar.last_hour}:00" if calendar.period == "hour" else ""
        found = (
            f"{later.calendar.label(dates[off].iloc[0])} does not start one"
            if off.any()
            else f"these are by {later.calendar.period}"
        )
        raise InputError(
            f"{source}: the fit is of sales by {calendar.period}{hours}, and {found}. Give sales by the same periods, "
            f"read with {option('period', calendar.period)}, or fit again."
        )


def silent_zeros(later: Sales, rows: pd.DataFrame, series: pd.DataFrame) -> pd.DataFrame:
    """Zero rows for known `series` (product, store) where their store traded before their first of `rows`.

    If `later` leaves out zero sales, those are the stockouts that were still going on when it began.
    """
    if later.trading is None:
        return rows.iloc[:0]
    firsts = rows.groupby(["product", "store"])["date"].min().rename("_first").reset_index()
    cells = series.merge(firsts, how="left").merge(with_text_keys(later.trading), on="store")
    silent = cells[~(cells["date"] >= cells["_first"])].drop(columns="_first")
    return silent.assign(**{name: 0.0 for name in COUNTS if name in rows})


def concerns(later: Sales, history: Sales) -> bool:
    """Whether `later` says anything of the one product in `history`, if only by leaving it out."""
    is_open = later.trading is not None and bool(later.trading["store"].isin(history.stores).any())
    return is_open or len(later.for_product(history.products[0])) > 0


def last_in_period(inspections: pd.DataFrame, calendar: Calendar) -> pd.DataFrame:
    """The last inspection of each shelf in each period, dated by the start of that period."""
    rows = with_text_keys(inspections)
    if calendar.period == "hour":
        rows = rows[rows["date"].dt.hour.between(calendar.first_hour, calendar.last_hour)]
    return rows.assign(date=calendar.dates(calendar.number(rows["date"]))).drop_duplicates(KEYS, keep="last")


def matched(inspections: Inspections, sales: Sales) -> Inspections:
    """Those of `last_in_period` that `sales` has a row for."""
    rows = last_in_period(inspections.rows, sales.calendar).merge(with_text_keys(sales.rows[KEYS]))
    return Inspections(in_order(rows), reading=inspections.reading)


def continued(history: Sales, later: Sales, product: str) -> tuple[pd.DataFrame, np.ndarray]:
    """One product's rows, from `later` where it has begun and from `history` before, and which are later."""
    rows, earlier = with_text_keys(later.for_product(product).rows), with_text_keys(history.rows)
    silent = silent_zeros(later, rows, earlier[["product", "store"]].drop_duplicates())
    if len(silent):
        silent = silent[silent["date"] > silent["store"].map(earlier.groupby("store")["date"].max())]
        rows = pd.concat([part for part in (silent, rows) if len(part)] or [rows], ignore_index=True).reindex(
            columns=rows.columns
        )
    first = earlier["store"].map(_first_dates(rows).to_dict()).astype("datetime64[ns]")
    parts = [earlier[earlier["date"] < first].assign(_later=False), rows.assign(_later=True)]
    joined = in_order(pd.concat([part for part in parts if len(part)] or parts[1:], ignore_index=True))
    return joined.drop(columns="_later"), joined["_later"].to_numpy(dtype=bool)


def _first_dates(rows: pd.DataFrame) -> pd.Series:
    return rows.groupby("store")["date"].min()
