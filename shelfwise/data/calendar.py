"""Regular periods, numbered so that neighbours differ by one."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

Period = Literal["hour", "day", "week", "month"]
PERIODS = ("hour", "day", "week", "month")


@dataclass(frozen=True)
class Calendar:
    """Hours skip the night: the hour after `last_hour` is the next day's `first_hour`.

    `weekday` (0 is Monday) is the day by which weeks are dated. Months are dated by their first day.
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
        if self.period == "month":
            return moments.astype("datetime64[M]").astype(np.int64)
        days, seconds = np.divmod(moments.astype(np.int64), 86_400)
        if self.period == "hour":
            return days * self.hours_per_day + seconds // 3600 - self.first_hour
        return days if self.period == "day" else (days - self._first_week) // 7

    def dates(self, numbers: np.ndarray) -> np.ndarray:
        """When each numbered period starts."""
        if self.period == "month":
            return numbers.astype("datetime64[M]").astype("datetime64[ns]")
        if self.period == "hour":
            days, hours = np.divmod(numbers, self.hours_per_day)
            return (days * 24 + hours + self.first_hour).astype("datetime64[h]").astype("datetime64[ns]")
        days = numbers if self.period == "day" else numbers * 7 + self._first_week
        return days.astype("datetime64[D]").astype("datetime64[ns]")

    def holds(self, dates: object) -> np.ndarray:
        """Whether each date is the start of a period."""
        return self.dates(self.number(dates)) == np.asarray(dates, dtype="datetime64[ns]")

    def label(self, date: object) -> str:
        return str(pd.Timestamp(date).strftime(self.date_format))

    @property
    def _first_week(self) -> int:
        return (self.weekday - 3) % 7  # day 0, 1970-01-01, was a Thursday
