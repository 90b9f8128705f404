"""Tell from a table's dates what its periods are."""

import numpy as np
import pandas as pd

from shelfwise.data.calendar import Calendar, Period
from shelfwise.data.options import option
from shelfwise.data.reader import Parsed


def calendar_of(period: Period, dates: pd.DatetimeIndex) -> Calendar:
    if period == "hour":
        return Calendar(period, int(dates.hour.min()), int(dates.hour.max()))
    return Calendar(period, weekday=int(dates.min().day_of_week) if period == "week" else 0)


def infer_calendar(parsed: Parsed) -> Calendar:
    """The periods that the rows are in. `period` settles what too few dates leave open."""
    moments = pd.DatetimeIndex(pd.unique(parsed.frame["date"].to_numpy()))
    days, asked = moments.normalize().unique(), parsed.options.period
    if asked == "hour" and days.equals(moments):
        parsed.log.fail("the dates have no time of day, so these are not sales by hour. Give each row its hour.")
    if asked == "hour" or (len(days) < len(moments) and _has_several_a_day(parsed.frame)):
        if len((moments - moments.floor("h")).unique()) == 1:
            return calendar_of("hour", moments)
        if parsed.options.duplicates == "sum":
            return calendar_of(asked or "day", moments)
        dates = parsed.frame["date"]
        parsed.refuse(
            dates != dates.dt.floor("h"),
            "date",
            "{date} is not on the hour, so these look like single sales. Name the column of receipt numbers "
            f"(--column ticket=NAME), or add them up with {option('duplicates', 'sum')}.",
        )
    is_weekly = days.day_of_week.nunique() == 1
    is_monthly = days.to_period("M").is_unique and (days.day.nunique() == 1 or bool(days.is_month_end.all()))
    if (asked == "week" and not is_weekly) or (asked == "month" and not days.to_period("M").is_unique):
        parsed.log.fail(f"the dates are not a {asked} apart. Add the rows up by {asked} first, or leave period out.")
    guess: Period = "day" if len(days) < 3 else "month" if is_monthly else "week" if is_weekly else "day"
    return calendar_of(asked or guess, days)


def _has_several_a_day(frame: pd.DataFrame) -> bool:
    """Daily totals may be stamped with closing times that differ between days and stores."""
    cells = pd.DataFrame({"series": series_codes(frame), "day": frame["date"].to_numpy("datetime64[D]").astype(int)})
    return bool(cells.head(10_000).duplicated().any() or cells.duplicated().any())


def to_period_starts(parsed: Parsed, calendar: Calendar) -> None:
    parsed.frame["date"] = calendar.dates(calendar.number(parsed.frame["date"]))


def series_codes(frame: pd.DataFrame) -> np.ndarray:
    """A number per product and store, which sorts as they do."""
    stores = len(frame["store"].cat.categories)
    return np.asarray(frame["product"].cat.codes.to_numpy(np.int64) * stores + frame["store"].cat.codes.to_numpy())
