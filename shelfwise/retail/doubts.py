"""What a night's file may not put into the filters: a wild count, or a date that nothing has confirmed."""

import dataclasses

import numpy as np
import pandas as pd

from shelfwise.data.calendar import Calendar
from shelfwise.data.tables import Sales
from shelfwise.models.shelf_hmm.states.filters import SERIES, Filters

_NEAR_A_YEAR = 300  # days
_PEAK = 3  # times its level, a series' count is nothing unusual


def _longest_step(calendar: Calendar) -> int:
    """From one scored period to the next, beyond which the date is in doubt."""
    return calendar.periods_in(daily=14, weekly=3, monthly=2)


def last_confirmed(filters: Filters) -> int:
    return last_before_jump(filters.anchor, filters.recent["date"], filters.encoding.calendar)


def last_before_jump(anchor: int, dates: pd.Series, calendar: Calendar) -> int:
    """The last period of these dates. A day that has jumped far ahead counts only once another has followed it."""
    numbers = np.unique([anchor, *calendar.number(dates.unique())])
    days = calendar.dates(numbers).astype("datetime64[D]")
    last_day = np.flatnonzero(days == days[-1])[0]
    is_jump = last_day > 0 and numbers[last_day] - numbers[last_day - 1] > _longest_step(calendar)
    return int(numbers[last_day - 1] if is_jump else numbers[-1])


def without_belied_jump(filters: Filters, later: Sales) -> Filters:
    """A new period that lies before an unconfirmed one shows that one's date to have been wrong."""
    calendar, last = filters.encoding.calendar, last_confirmed(filters)
    is_sure, newest = calendar.number(filters.recent["date"]) <= last, later.rows["date"].max()
    if (
        is_sure.all()
        or not last < calendar.number([newest])[0] < calendar.number(filters.recent["date"][~is_sure]).min()
    ):
        return filters
    activity = filters.activity[calendar.number(filters.activity["date"]) <= last].reset_index(drop=True)
    return dataclasses.replace(filters, recent=filters.recent[is_sure].reset_index(drop=True), activity=activity)


def first_stray(dates: pd.Series, reached: pd.Timestamp, calendar: Calendar) -> pd.Timestamp | None:
    """From when a file's dates are left out: after a jump within it to a day or two, or of near a year before it."""
    days = pd.DatetimeIndex(dates.unique()).normalize().unique().sort_values()
    before = np.maximum(days.insert(0, reached)[:-1], reached.to_datetime64())
    is_far = (days - before).days > _NEAR_A_YEAR
    is_jump = calendar.number(days) - calendar.number(before) > _longest_step(calendar)
    strays = days[is_far | (is_jump & (np.arange(len(days)) >= max(len(days) - 2, 1)))]
    return strays[0] if len(strays) else None


def largest_counts(filters: Filters) -> np.ndarray:
    """For each series, about the most that it sells in a period: lately, or by its fitted level."""
    encoding, lately = filters.encoding, filters.recent_rows
    largest = lately.groupby(SERIES)[encoding.count_column].max().reindex(range(len(filters.series))).to_numpy(float)
    if encoding.has_trials:  # the reader has held the count to the store's tickets
        return np.full(len(largest), np.inf)
    return largest if filters.backend.graph_of else np.fmax(largest, _PEAK * np.exp(filters.draws[..., 0].mean(axis=1)))
