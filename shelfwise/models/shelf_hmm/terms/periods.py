"""What a term is shown of the sales."""

import calendar as calendar_names
import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from shelfwise.data.calendar import Calendar
from shelfwise.data.errors import InputError
from shelfwise.data.parsing.headers import snake_case

# Columns that are made from the date: pandas' name for each, and the labels of its numbers
CALENDAR_COLUMNS = {
    "weekday": ("day_of_week", dict(enumerate(["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"]))),
    "month": ("month", {number: calendar_names.month_abbr[number] for number in range(1, 13)}),
    "hour": ("hour", {hour: f"{hour:02d}" for hour in range(24)}),
}
MULTIPLE = "sold_in_multiples_of"  # among the `usual` values
Levels = Mapping[int, str]  # a column's categories, by number


@dataclass(frozen=True, eq=False)
class Periods:
    """Some series over consecutive periods, as a `Term` is given them. Arrays are shaped (series, period).

    `periods["price"]` is a column that the term `reads`. A blank number is its fitted mean, a blank flag is 0, and a
    blank price is the last one. Text is each label's place among the sorted labels, or -1. "weekday", "month" and
    "hour" are numbered as in pandas.

    Attributes:
        counts: The units or tickets sold, or 0 where that is unknown.
        exposure: Relative traffic, or for the binomial the store's tickets. It is 0 where the count says nothing.
        stock: If the fit uses it, the units that the book says there were to sell. It is inf where that is unknown.
        found: 1 where the shelf is known to have been empty, 0 where stocked, and else -1. Only `step` should read it.
        stores: Each series' store.
    """

    calendar: Calendar
    numbers: np.ndarray  # (T,), on the calendar
    stores: np.ndarray
    products: np.ndarray  # (J,): a number for each
    counts: np.ndarray
    exposure: np.ndarray
    stock: np.ndarray
    found: np.ndarray
    records: Mapping[
        str, np.ndarray
    ]  # if the fit uses them, any of `stock`, `received` and `counted`, as they were given
    store_units: np.ndarray  # of all products, or 0 if unknown
    has_row: np.ndarray
    values: Mapping[str, np.ndarray]  # by column, with NaN for a blank
    usual: Mapping[str, np.ndarray]  # by column, (J, 1): what a blank counts as
    levels: Mapping[str, Levels]

    @property
    def dates(self) -> pd.DatetimeIndex:
        """When each period starts."""
        return pd.DatetimeIndex(self.calendar.dates(self.numbers))

    @property
    def sold_out(self) -> np.ndarray:
        """Where the count is only a lower bound on demand. One above the stock shows a wrong book instead."""
        return np.asarray((self.counts == self.stock) & (self.counts > 0))

    @property
    def multiple(self) -> np.ndarray:
        """The units that are bought at a time, (series, 1). It is 1 unless nearly every sale was of a multiple."""
        return np.broadcast_to(self.usual.get(MULTIPLE, 1), (len(self.stores), 1)).astype(np.int64)

    def __getitem__(self, name: str) -> np.ndarray:
        column = snake_case(name)
        if column in self.values:
            return np.where(np.isnan(self.values[column]), self.usual.get(column, -1), self.values[column])
        if column not in CALENDAR_COLUMNS:
            raise InputError(f"A term asked for column {name!r}. List it in the term's class, as reads = [{name!r}].")
        return np.broadcast_to(getattr(self.dates, CALENDAR_COLUMNS[column][0]).to_numpy(float), self.counts.shape)

    def take(self, series: Any = slice(None), periods: Any = slice(None)) -> Self:
        def cut(values: np.ndarray) -> np.ndarray:
            return values[:, periods][series]

        parts: dict[str, Any] = {
            **{
                name: cut(getattr(self, name))
                for name in ("counts", "exposure", "stock", "found", "store_units", "has_row")
            },
            **{name: getattr(self, name)[series] for name in ("stores", "products")},
            **{name: {key: cut(x) for key, x in getattr(self, name).items()} for name in ("values", "records")},
            "usual": {name: x[series] for name, x in self.usual.items()},
        }
        return dataclasses.replace(self, numbers=self.numbers[periods], **parts)


def calendar_levels(calendar: Calendar) -> dict[str, Levels]:
    levels: dict[str, Levels] = {name: labels for name, (_, labels) in CALENDAR_COLUMNS.items()}
    return levels | {"hour": {x: levels["hour"][x] for x in range(calendar.first_hour, calendar.last_hour + 1)}}
