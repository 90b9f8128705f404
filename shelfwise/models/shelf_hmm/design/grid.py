"""From the rows of a table to arrays of series by periods."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from shelfwise.data.availability.statuses import Statuses
from shelfwise.data.calendar import Calendar
from shelfwise.data.errors import InputError
from shelfwise.data.tables import KEYS, with_text_keys

FINDING, OFF_SALE, IS_LISTED, COMING = "_finding", "_off_sale", "_is_listed", "_coming"


class Grid(NamedTuple):
    """Rows, and where each lies among `series` by `periods`."""

    rows: pd.DataFrame
    series: pd.DataFrame  # store, product
    periods: np.ndarray  # consecutive numbers on the calendar
    cells: tuple[np.ndarray, np.ndarray]

    @classmethod
    def of_rows(cls, rows: pd.DataFrame, calendar: Calendar) -> Self:
        """Lay them out in order of product and store, from their first period to their last."""
        product, products = pd.factorize(rows["product"].astype(str), sort=True)
        store, stores = pd.factorize(rows["store"].astype(str), sort=True)
        series_of_row, pairs = pd.factorize(product * len(stores) + store, sort=True)
        series = pd.DataFrame({"store": stores[pairs % len(stores)], "product": products[pairs // len(stores)]})
        numbers = calendar.number(rows["date"])
        return cls(rows, series, np.arange(numbers.min(), numbers.max() + 1), (series_of_row, numbers - numbers.min()))

    def spread(self, values: Any) -> np.ndarray:
        grid = np.full((len(self.series), len(self.periods)), np.nan)
        grid[self.cells] = values
        return grid

    def numbers(self, column: str) -> np.ndarray:
        if not pd.api.types.is_numeric_dtype(self.rows[column]):
            raise InputError(f"Column {column!r} held numbers in fitting but holds text now. Give numbers.")
        return self.spread(self.rows[column].to_numpy(dtype=float, na_value=np.nan))

    def flags(self, column: str) -> np.ndarray:
        return self.numbers(column) == 1 if column in self.rows else self.spread(0) == 1

    def values(self, column: str, categories: Sequence[str] | None) -> np.ndarray:
        """As in `Periods.values`."""
        if column not in self.rows:  # one of `Encoding.optional`
            return self.spread(np.nan)
        if categories is not None:
            return self.spread(pd.Index(categories).get_indexer(labels_of(self.rows[column])))
        return carried_forward(self.numbers(column)) if column == "price" else self.numbers(column)

    def store_units(self, activity: pd.DataFrame | None, calendar: Calendar) -> np.ndarray:
        """What each series' store sold of all its products, or 0."""
        which, names = pd.factorize(self.series["store"].to_numpy(object))
        units = np.zeros((len(names) + 1, len(self.periods) + 1))  # the last row and column take what is not asked for
        if activity is not None:
            dates = pd.DatetimeIndex(calendar.dates(self.periods))
            cells = pd.Index(names).get_indexer(activity["store"]), dates.get_indexer(activity["date"])
            units[cells] = activity["units"].to_numpy()
        return units[which, :-1]


def with_findings(rows: pd.DataFrame, inspections: pd.DataFrame | None) -> pd.DataFrame:
    """Give the rows, with what an inspection found in each, or NaN."""
    if inspections is None:
        return rows.assign(**{FINDING: np.nan})
    found, asked = (pd.MultiIndex.from_frame(with_text_keys(x[KEYS])) for x in (inspections, rows))
    values = np.append(inspections["out_of_stock"].to_numpy(dtype=float), np.nan)
    return rows.assign(**{FINDING: values[found.get_indexer(asked)]})


def with_statuses(rows: pd.DataFrame, statuses: Statuses, *, fitting: bool = False) -> pd.DataFrame:
    """The rows, marked where the count says nothing of the shelf. A filter cannot know that a season has ended."""
    off_sale = statuses.off_sale | statuses.seasonal if fitting else statuses.off_sale
    return rows.assign(**{OFF_SALE: off_sale * 1.0, IS_LISTED: (statuses.listed == 1) * 1.0})


def labels_of(values: pd.Series | np.ndarray) -> np.ndarray:
    """A blank is a category too: a column often names only the days on which something happened."""
    return np.where(pd.notna(values), np.asarray(values, object), "(blank)").astype(str)


def carried_forward(values: np.ndarray) -> np.ndarray:
    latest = np.maximum.accumulate(np.where(np.isnan(values), 0, np.arange(values.shape[1])), axis=1)
    return np.take_along_axis(values, latest, axis=1)
