"""Tell from a table's dates what its periods are."""

import re

import numpy as np
import pandas as pd

from shelfwise.data.calendar import DAYS, MONTHS, Calendar, Period
from shelfwise.data.options import option
from shelfwise.data.reader import ROW, Parsed


def calendar_of(period: Period, dates: pd.DatetimeIndex) -> Calendar:
    if period == "hour":
        return Calendar(period, int(dates.hour.min()), int(dates.hour.max()))
    if period in MONTHS:  # a quarter that is dated by a month's last day ends there
        starts = (dates.month - 1 + (dates.day > 20)) % MONTHS[period]
    else:
        starts = (dates - pd.Timestamp("1970-01-05")).days % int(DAYS[period])
    return Calendar(period, weekday=int(np.bincount(starts).argmax()))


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
    return calendar_of(asked or _usual_period(parsed, days.sort_values()), days)


def _usual_period(parsed: Parsed, days: pd.DatetimeIndex) -> Period:
    """By the usual gap between dates. Where there is none, as when zeros are left out, by what all the dates share."""
    frame = parsed.frame
    if len(days) < 3:
        return "day"
    own = frame.loc[frame["store"] == frame["store"].mode()[0], "date"]  # stores may close their weeks on other days
    own = np.unique(pd.unique(own.to_numpy()).astype("datetime64[D]"))
    gaps = np.diff(own if 3 * len(own) >= max(len(days), 9) else days.to_numpy("datetime64[D]")).astype(int)
    middle = np.quantile(gaps, 0.5, method="lower")
    is_usual, is_skip = np.abs(gaps - middle) <= middle / 4, (gaps % middle == 0) & (gaps > middle)
    is_monthly = days.to_period("M").is_unique and (days.day.nunique() == 1 or bool(days.is_month_end.all()))
    if middle >= 5 and is_usual.sum() >= 0.7 * (~is_skip).sum() and (is_usual.sum() > 2 or not np.ptp(gaps)):
        step = gaps[is_usual].mean()
        period = min(DAYS, key=lambda name: abs(step / DAYS[name] - 1))
        if abs(step - DAYS[period]) <= max(0.04 * step, 0.6):
            return "month" if is_monthly and period == "four_weeks" else period
        if is_usual.sum() >= max(4, len(gaps) * 0.7):
            parsed.log.fail(
                f"the dates are about {step:.0f} days apart, which is no week, fortnight, month or quarter. Add the "
                f"sales up by one of those, or if each row is of one day, say so with {option('period', 'day')}.",
                column=parsed.log.columns["date"],
            )
    return "month" if is_monthly else "week" if days.day_of_week.nunique() == 1 else "day"


def _has_several_a_day(frame: pd.DataFrame) -> bool:
    """Daily totals may be stamped with closing times that differ between days and stores."""
    cells = pd.DataFrame({"series": series_codes(frame), "day": frame["date"].to_numpy("datetime64[D]").astype(int)})
    return bool(cells.head(10_000).duplicated().any() or cells.duplicated().any())


def to_period_starts(parsed: Parsed, calendar: Calendar) -> None:
    parsed.frame["date"] = calendar.dates(calendar.number(parsed.frame["date"]))


def settle_totals(parsed: Parsed, calendar: Calendar) -> Calendar:
    """Date each total by the start of its period. A date that a holiday has moved belongs to the nearest one."""
    frame, log, noun = parsed.frame, parsed.log, calendar.noun
    if calendar.days > 1:
        days = frame["date"].dt.normalize()
        is_by_months = calendar.period in MONTHS
        for shift in (0, calendar.days // 2) if is_by_months else (calendar.days // 2,):
            numbers = calendar.number(days + pd.Timedelta(days=shift))
            cells = pd.DataFrame({"series": series_codes(frame), "number": numbers, "day": days}).drop_duplicates()
            if not (is_shared := cells.duplicated(["series", "number"], keep=False)).any():
                break
        starts = pd.Series(calendar.dates(numbers), frame.index)
        parsed.refuse(
            is_shared.reindex(frame.index, fill_value=False) & (days != starts),
            "date",
            f"the dates are not a {noun} apart: {{date:%Y-%m-%d}} shares one with another row. Add the rows up by "
            f"{noun} first, or if each is of one day, say so with {option('period', 'day')}.",
        )
        if not is_by_months and (is_moved := days != starts).any():
            row = frame[is_moved].iloc[0]
            log.assume(
                f"Dates that are off the usual day, such as {row['date']:%Y-%m-%d} in {log.row_word} {row[ROW]}, count "
                f"for the nearest {noun} ({is_moved.sum():,} in all)."
            )
        frame["date"] = starts
        if not is_by_months and re.search(r"(?i)end(ing|ed)?([\W_]|date|$)|^w[/_]?e$", log.columns["date"]):
            back = int(calendar.days) - 1
            log.assume(f"The dates end their {noun}s, so each was moved back {back} days, to its start.")
            frame["date"] -= pd.Timedelta(days=back)
            calendar = Calendar(calendar.period, weekday=(calendar.weekday + 1) % int(calendar.days))
    to_period_starts(parsed, calendar)
    return calendar


def series_codes(frame: pd.DataFrame) -> np.ndarray:
    """A number per product and store, which sorts as they do."""
    stores = len(frame["store"].cat.categories)
    return np.asarray(frame["product"].cat.codes.to_numpy(np.int64) * stores + frame["store"].cat.codes.to_numpy())
