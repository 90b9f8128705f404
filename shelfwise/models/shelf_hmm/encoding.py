"""One product's sales as arrays, coded the same way in fitting and in all later scoring."""

import calendar as calendar_names
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from shelfwise.data.calendar import Calendar
from shelfwise.data.errors import InputError
from shelfwise.models.shelf_hmm.arrays import FOUND_EMPTY, NOT_INSPECTED, Panel

PRICE_STEP = 0.1  # price enters in steps of 10% of the store's mean price
CALENDAR_TERMS = {
    "weekday": ("day_of_week", dict(enumerate(["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"]))),
    "month": ("month", {number: calendar_names.month_abbr[number] for number in range(1, 13)}),
    "hour": ("hour", {hour: f"{hour:02d}" for hour in range(24)}),
}


@dataclass(frozen=True)
class Term:
    """One column of covariates: (value - centre) / scale, where value is `source == category` if given."""

    label: str
    source: str
    category: str | None = None
    centre: float = 0.0
    scale: float = 1.0
    categories: Sequence[str] = ()  # all that the source has


class Coded(NamedTuple):
    panel: Panel
    stores: list[str]
    dates: np.ndarray  # (T,)
    cells: tuple[np.ndarray, np.ndarray]  # where each row of the table lies in the (J, T) arrays


@dataclass(frozen=True)
class Encoding:
    """Everything about the coding that was learned from the fitting data."""

    calendar: Calendar
    count_column: str
    exposure_column: str | None
    mean_exposure: float | None  # None for the binomial, whose exposure is the number of trials
    from_first_sale: bool
    mean_price: Mapping[str, float]  # by store
    demand_terms: tuple[Term, ...]
    transition_terms: tuple[Term, ...]

    @classmethod
    def from_json(cls, saved: Mapping[str, Any]) -> Self:
        terms = {key: tuple(Term(**term) for term in saved[key]) for key in saved if key.endswith("_terms")}
        return cls(**{**saved, **terms, "calendar": Calendar(**saved["calendar"])})

    @property
    def columns(self) -> list[str]:
        """The columns that a sales table must have."""
        sources = [term.source for term in self.demand_terms + self.transition_terms]
        wanted = [self.count_column, self.exposure_column, *sources]
        return [name for name in dict.fromkeys(wanted) if name and name not in CALENDAR_TERMS]

    def usual_price(self, store: str) -> float:
        return self.mean_price.get(store) or float(np.mean(list(self.mean_price.values())))

    def encode(self, rows: pd.DataFrame, inspections: pd.DataFrame | None = None) -> Coded:
        numbers = self.calendar.number(rows["date"])
        store_of_row, names = pd.factorize(rows["store"].astype(str), sort=True)
        stores, cells = list(names), (store_of_row, numbers - numbers.min())
        dates = self.calendar.dates(np.arange(numbers.min(), numbers.max() + 1))
        grid = _Grid(rows, stores, dates, cells)

        counts = grid.numbers(self.count_column)
        exposure = grid.numbers(self.exposure_column) if self.exposure_column else np.ones_like(counts)
        known = np.isfinite(counts) & (exposure > 0)
        # Zeros before a store's first sale say that the product was not listed yet, not that it ran out.
        begun = np.logical_or.accumulate(known & ((counts > 0) | (not self.from_first_sale)), axis=1)
        inspected = np.where(begun & (grid.spread(rows["date"].notna()) == 1), self._inspected(inspections, grid), NOT_INSPECTED).astype(np.int8)
        observed = known & begun
        if self.mean_exposure is not None:
            # A shelf found empty may have sold well until then. For the paper's fixed state that is a
            # constant factor; here it would bend the level and the dispersion, so the count is left out.
            observed &= inspected != FOUND_EMPTY
        panel = Panel(
            counts=np.where(known & begun, counts, 0.0),
            exposure=np.where(known & begun, exposure / (self.mean_exposure or 1.0), 1.0),
            observed=observed.astype(float),
            inspected=inspected,
            demand_covariates=self._covariates(self.demand_terms, grid),
            transition_covariates=self._covariates(self.transition_terms, grid),
            start=(~begun).sum(axis=1).astype(np.int64),
        )
        return Coded(panel, stores, dates, cells)

    def _inspected(self, inspections: pd.DataFrame | None, grid: "_Grid") -> np.ndarray:
        found = np.full(grid.shape, NOT_INSPECTED)
        if inspections is not None and len(inspections):
            store = pd.Index(grid.stores).get_indexer(inspections["store"].astype(str))
            period = self.calendar.number(inspections["date"]) - self.calendar.number(grid.dates[:1])
            inside = (store >= 0) & (period >= 0) & (period < grid.shape[1])
            found[store[inside], period[inside]] = inspections["out_of_stock"].to_numpy()[inside]
        return found

    def _covariates(self, terms: Sequence[Term], grid: "_Grid") -> np.ndarray:
        coded = np.empty((grid.shape[0], len(terms), grid.shape[1]))
        for position, term in enumerate(terms):
            if term.source in CALENDAR_TERMS:
                values = _calendar_labels(term.source, grid.dates) == term.category
            elif term.category is not None:
                values = grid.spread(grid.rows[term.source].astype(str) == term.category)
            elif term.source == "price":
                usual = np.array([self.usual_price(store) for store in grid.stores])
                values = pd.DataFrame(grid.numbers("price").T).ffill().to_numpy().T / usual[:, None]
            else:
                values = grid.numbers(term.source)
            coded[:, position] = np.nan_to_num((values - term.centre) / term.scale)
        return coded


class _Grid(NamedTuple):
    rows: pd.DataFrame
    stores: list[str]
    dates: np.ndarray
    cells: tuple[np.ndarray, np.ndarray]

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.stores), len(self.dates)

    def spread(self, values: pd.Series) -> np.ndarray:
        grid = np.full(self.shape, np.nan)
        grid[self.cells] = values.to_numpy(dtype=float, na_value=np.nan)
        return grid

    def numbers(self, column: str) -> np.ndarray:
        if not pd.api.types.is_numeric_dtype(self.rows[column]):
            raise InputError(f"Column {column!r} held numbers in fitting but holds text now. Give numbers.")
        return self.spread(self.rows[column])


def _calendar_labels(source: str, dates: Any) -> np.ndarray:
    attribute, names = CALENDAR_TERMS[source]
    lookup = np.array([names.get(number, "") for number in range(max(names) + 1)])
    return lookup[getattr(pd.DatetimeIndex(dates), attribute)]
