"""Regular periods, numbered so that neighbours differ by one."""

from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np
import pandas as pd

Period = Literal["hour", "day", "week", "fortnight", "four_weeks", "month", "quarter"]
PERIODS = get_args(Period)
DAYS: dict[Period, float] = {
    "day": 1,
    "week": 7,
    "fortnight": 14,
    "four_weeks": 28,
    "month": 30.4375,
    "quarter": 91.3125,
}
MONTHS = {"month": 1, "quarter": 3}


@dataclass(frozen=True)
class Calendar:
    """Hours skip the night: the hour after `last_hour` is the next day's `first_hour`.

    A period is dated by its start. `weekday` says where longer ones start: so many days after Monday, 1970-01-05, or
    for quarters so many months after January.
    """

    period: Period = "day"
    first_hour: int = 0
    last_hour: int = 23
    weekday: int = 0

    @property
    def hours_per_day(self) -> int:
        return self.last_hour - self.first_hour + 1

    @property
    def periods_per_day(self) -> int:
        """1 unless the periods are hours."""
        return self.hours_per_day if self.period == "hour" else 1

    @property
    def days(self) -> float:
        """In a period, on average. The opening hours of a day make one day."""
        return DAYS.get(self.period, 1 / self.hours_per_day)

    @property
    def noun(self) -> str:
        return self.period.replace("four_weeks", "four-week period")

    @property
    def trading_days(self) -> float:
        """How many one period is. A day has only the hours in which the stores trade."""
        return max(self.days, 1) / self.periods_per_day

    def periods_in(self, *, daily: int, weekly: int, monthly: int) -> int:
        """A span that is so many days of hourly or daily sales, so many weeks of weekly ones, or so many months."""
        if self.period in ("hour", "day"):
            return daily * self.periods_per_day
        return max(round(monthly / MONTHS[self.period] if self.period in MONTHS else weekly * 7 / self.days), 2)

    def slots(self, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The weekday of each numbered day or hour, and its position in the day."""
        days, position = np.divmod(numbers, self.periods_per_day)
        return (days + 3) % 7, position

    @property
    def date_format(self) -> str:
        return "%Y-%m-%d %H:%M" if self.period == "hour" else "%Y-%m-%d"

    def number(self, dates: object) -> np.ndarray:
        """The number of the period that each date falls in."""
        moments = np.asarray(dates, dtype="datetime64[s]")
        if self.period in MONTHS:
            return (moments.astype("datetime64[M]").astype(np.int64) - self.weekday) // MONTHS[self.period]
        days, seconds = np.divmod(moments.astype(np.int64), 86_400)
        if self.period == "hour":
            return days * self.hours_per_day + seconds // 3600 - self.first_hour
        return (days - self._first_day) // int(self.days)

    def day_number(self, dates: object) -> np.ndarray:
        """The number of the day that each date falls in, also outside its hours. A longer period counts as a day."""
        return Calendar("day").number(dates) if self.period == "hour" else self.number(dates)

    def dates(self, numbers: np.ndarray) -> np.ndarray:
        """When each numbered period starts."""
        if self.period in MONTHS:
            return (numbers * MONTHS[self.period] + self.weekday).astype("datetime64[M]").astype("datetime64[ns]")
        if self.period == "hour":
            days, hours = np.divmod(numbers, self.hours_per_day)
            return (days * 24 + hours + self.first_hour).astype("datetime64[h]").astype("datetime64[ns]")
        days = numbers * int(self.days) + self._first_day
        return days.astype("datetime64[D]").astype("datetime64[ns]")

    def holds(self, dates: object) -> np.ndarray:
        """Whether each date is the start of a period."""
        return self.dates(self.number(dates)) == np.asarray(dates, dtype="datetime64[ns]")

    def from_ends(self, dates: pd.Series) -> pd.Series:
        """The starts of their periods, if every one of the dates is the last day of one. Otherwise they are kept."""
        are_ends = self.days > 1 and self.holds(dates + pd.Timedelta(days=1)).all()
        return pd.Series(self.dates(self.number(dates)), dates.index) if are_ends else dates

    def label(self, date: object) -> str:
        return str(pd.Timestamp(date).strftime(self.date_format))

    @property
    def _first_day(self) -> int:
        return (self.weekday + 4) % int(self.days)  # day 0, 1970-01-01, was a Thursday
