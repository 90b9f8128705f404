"""The plan of promotions and prices that is kept with the fits, and that every forecast follows."""

import pandas as pd

from shelfwise.data.calendar import Calendar
from shelfwise.data.readers.future import read_future
from shelfwise.data.tables import KEYS, Table, in_order


def with_plan(future: pd.DataFrame, plan: pd.DataFrame | None, calendar: Calendar, last: int) -> pd.DataFrame:
    """Fill in what the `future` rows do not say themselves. They follow period number `last`."""
    if plan is None:
        return future
    series = future[["store", "product"]].drop_duplicates()
    plan = plan.assign(date=calendar.from_ends(plan["date"]))
    days = calendar.day_number(plan["date"])
    plan = plan[(days > last // calendar.periods_per_day) & (days <= calendar.day_number(future["date"]).max())]
    keys = [key for key in ("store", "product") if (plan[key] != key).any()]  # the reader's name for no column
    if keys:
        plan = plan.merge(series[keys].drop_duplicates())
    if plan.empty:
        return future

    planned = read_future(Table(in_order(plan)), calendar, last, series, {})
    planned = future[KEYS].merge(planned, how="left").set_axis(future.index).drop(columns=KEYS)
    for name, cells in planned.items():
        if name in future:
            given = future[name].astype(object)
            cells = given.where(given.notna(), cells.astype(object)).infer_objects()
        future = future.assign(**{name: cells})
    return future
