"""One product's sales as arrays, coded the same way in fitting and in all later scoring."""

import calendar as calendar_names
import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from shelfwise.data.availability.statuses import Statuses
from shelfwise.data.calendar import Calendar
from shelfwise.data.errors import InputError
from shelfwise.kernels.shelf.arrays import FOUND_EMPTY, NOT_INSPECTED, Panel
from shelfwise.kernels.shelf.memory import Memory
from shelfwise.models.shelf_hmm.signals import Counted, Signals, units_by_store

FINDING, OFF_SALE, IS_LISTED, COMING = "_finding", "_off_sale", "_is_listed", "_coming"
PRICE_STEP = 0.1  # price enters in steps of 10% of the store's mean price
CALENDAR_TERMS = {
    "weekday": ("day_of_week", dict(enumerate(["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"]))),
    "month": ("month", {number: calendar_names.month_abbr[number] for number in range(1, 13)}),
    "hour": ("hour", {hour: f"{hour:02d}" for hour in range(24)}),
}


@dataclass(frozen=True)
class Term:
    """One column of covariates: (value - centre) / scale."""

    label: str
    source: str
    category: str | None = None
    centre: float = 0.0
    scale: float = 1.0
    categories: Sequence[str] = ()  # all that the source has
    is_flag: bool = False  # a blank flag is 0; any other blank number is the centre

    def contrast(self, labels: Any) -> np.ndarray:
        """The value for a category: its indicator, less a little of the first category's.

        That makes the contrasts orthonormal, so the prior treats all categories alike. With plain
        indicators it would tie the first, such as a quiet opening hour, to the average of the rest.
        """
        first = np.asarray(labels == self.categories[0]) / (1 + np.sqrt(len(self.categories)))
        return np.asarray(labels == self.category) - first


class Scaling(NamedTuple):
    """Per series, in the table's own units; the terms are those of demand and then of transitions."""

    centre: np.ndarray  # (J, terms)
    scale: np.ndarray  # (J, terms)
    mean_exposure: np.ndarray  # (J,)


class Coded(NamedTuple):
    panel: Panel
    stores: list[str]
    dates: np.ndarray  # (T,)
    cells: tuple[np.ndarray, np.ndarray]  # where each row of the table lies in the (J, T) arrays
    memory: Memory  # after the last period


@dataclass(frozen=True)
class Encoding:
    """Everything about the coding that was learned from the fitting data."""

    calendar: Calendar
    count_column: str
    exposure_column: str | None
    mean_exposure: float | None  # None for the binomial, whose exposure is the number of trials
    from_first_sale: bool
    has_clock: bool
    mean_price: Mapping[str, float]  # by store
    demand_terms: tuple[Term, ...]
    transition_terms: tuple[Term, ...]
    signals: Signals = dataclasses.field(default_factory=Signals)

    @classmethod
    def from_json(cls, saved: Mapping[str, Any]) -> Self:
        terms = {key: tuple(Term(**term) for term in saved[key]) for key in saved if key.endswith("_terms")}
        parts = {"calendar": Calendar(**saved["calendar"]), "signals": Signals(**saved.get("signals", {}))}
        return cls(**{**saved, **terms, **parts})

    @property
    def columns(self) -> list[str]:
        """The columns that a sales table must have."""
        sources = [term.source for term in self.demand_terms + self.transition_terms]
        wanted = [self.count_column, self.exposure_column, *sources]
        return [name for name in dict.fromkeys(wanted) if name and name not in CALENDAR_TERMS]

    @property
    def categories(self) -> dict[str, Sequence[str]]:
        """The labels of each text column."""
        terms = self.demand_terms + self.transition_terms
        return {term.source: term.categories for term in terms if term.categories and term.source in self.columns}

    @property
    def labels(self) -> dict[str, Sequence[str]]:
        """`categories`, and none for each of the other `columns`."""
        return {name: self.categories.get(name, ()) for name in self.columns}

    def usual_price(self, store: str) -> float:
        return self.mean_price.get(store) or float(np.mean(list(self.mean_price.values())))

    def unscaled(self) -> Self:
        """Without what differs from one product to the next."""
        terms = {
            name: tuple(dataclasses.replace(term, centre=0.0, scale=1.0) for term in getattr(self, name))
            for name in ("demand_terms", "transition_terms")
        }
        shared: dict[str, Any] = {
            "mean_price": {},
            "mean_exposure": self.mean_exposure and 1.0,
            "signals": Signals(self.signals.used),
        }
        return dataclasses.replace(self, **shared, **terms)  # type: ignore[arg-type]

    def scaling(self, stores: Sequence[str]) -> Scaling:
        terms = self.demand_terms + self.transition_terms
        unit = np.array([[self.usual_price(x) if term.source == "price" else 1.0 for term in terms] for x in stores])
        centre, scale = unit * [term.centre for term in terms], unit * [term.scale for term in terms]
        return Scaling(centre, scale, np.full(len(stores), self.mean_exposure or 1.0))

    def encode(
        self,
        rows: pd.DataFrame,
        inspections: pd.DataFrame | None = None,
        activity: pd.DataFrame | None = None,
        memory: Memory | None = None,
    ) -> Coded:
        """One product's rows, the inspections that `joining.matched` gives for them, and their stores' activity."""
        numbers = self.calendar.number(rows["date"])
        store_of_row, names = pd.factorize(rows["store"].astype(str), sort=True)
        stores, cells = list(names), (store_of_row, numbers - numbers.min())
        dates = self.calendar.dates(np.arange(numbers.min(), numbers.max() + 1))
        grid = Grid(with_findings(rows, inspections), len(stores), dates, cells)
        panel = self.panel(grid, self.scaling(stores))
        seen = self.counted(grid, panel, activity, stores, np.zeros(len(stores), int))
        memory = memory or self.signals.starting(stores, self.calendar)
        of_demand, of_shelf, memory = self.signals.follow(memory, self.calendar, seen)
        return Coded(panel._replace(demand_signals=of_demand, shelf_signals=of_shelf), stores, dates, cells, memory)

    def counted(
        self, grid: "Grid", panel: Panel, activity: pd.DataFrame | None, stores: Sequence[str], products: np.ndarray
    ) -> Counted:
        """What the signals are made from. It includes a count that an inspection has taken out of the likelihood."""
        has_count = np.isfinite(grid.numbers(self.count_column)) & ~grid.flags(OFF_SALE) & ~grid.flags(COMING)
        exposure = panel.exposure * (has_count & ((panel.observed > 0) | (panel.inspected == FOUND_EMPTY)))
        units = units_by_store(activity if "traffic" in self.signals.used else None, stores, grid.dates)
        return Counted(self.calendar.number(grid.dates), panel.counts, exposure, units, products)

    def panel(self, grid: "Grid", scaling: Scaling) -> Panel:
        """The arrays for any series that are coded alike but for `scaling`, as yet without signals."""
        counts = grid.numbers(self.count_column)
        exposure = grid.numbers(self.exposure_column) if self.exposure_column else np.ones_like(counts)
        is_coming = grid.flags(COMING)  # to be predicted
        known = (np.isfinite(counts) | is_coming) & (exposure > 0)
        # Zeros before a store's first sale say that the product was not listed yet, not that it ran out.
        begun = np.logical_or.accumulate(
            known & ((counts > 0) | is_coming | grid.flags(IS_LISTED) | (not self.from_first_sale)), axis=1
        )
        known &= begun
        inspected = np.where(begun, np.nan_to_num(grid.numbers(FINDING), nan=NOT_INSPECTED), NOT_INSPECTED)
        # A shelf found empty may have sold well until then. For the paper's fixed state that is a constant
        # factor; with count emissions it would bend the level and the dispersion, so the count is left out.
        observed = known if self.mean_exposure is None else known & (inspected != FOUND_EMPTY)
        observed = observed & ~grid.flags(OFF_SALE)
        terms = self.demand_terms + self.transition_terms
        coded = np.empty((grid.series, len(terms), len(grid.dates)))
        labels = {x: calendar_labels(x, grid.dates) for x in CALENDAR_TERMS.keys() & {term.source for term in terms}}
        for position, term in enumerate(terms):
            coded[:, position] = term.contrast(labels[term.source]) if term.source in labels else grid.covariate(term)
        coded = np.nan_to_num((coded - scaling.centre[:, :, None]) / scaling.scale[:, :, None])
        clock = clock_terms(self.calendar, pd.DatetimeIndex(grid.dates).hour.to_numpy())
        return Panel(
            counts=np.where(known, counts, 0.0),
            exposure=np.where(known, exposure / scaling.mean_exposure[:, None], 1.0),
            observed=observed.astype(float),
            inspected=inspected.astype(np.int8),
            demand_covariates=coded[:, : len(self.demand_terms)].copy(),
            transition_covariates=coded[:, len(self.demand_terms) :].copy(),
            clock=np.tile(clock if self.has_clock else clock[:0], (grid.series, 1, 1)),
            start=(~begun).sum(axis=1).astype(np.int64),
            demand_signals=coded[:, :0].copy(),
            shelf_signals=coded[:, :0].copy(),
        )


def with_findings(rows: pd.DataFrame, inspections: pd.DataFrame | None) -> pd.DataFrame:
    """One product's rows, with what an inspection found in each, or NaN."""
    if inspections is None:
        return rows.assign(**{FINDING: np.nan})
    found, asked = (pd.MultiIndex.from_arrays([x["store"].astype(str), x["date"]]) for x in (inspections, rows))
    values = np.append(inspections["out_of_stock"].to_numpy(dtype=float), np.nan)
    return rows.assign(**{FINDING: values[found.get_indexer(asked)]})


def with_statuses(rows: pd.DataFrame, statuses: Statuses, *, fitting: bool = False) -> pd.DataFrame:
    """The rows, marked where the count says nothing of the shelf. A filter cannot know that a season has ended."""
    off_sale = statuses.off_sale | statuses.seasonal if fitting else statuses.off_sale
    return rows.assign(**{OFF_SALE: off_sale * 1.0, IS_LISTED: (statuses.listed == 1) * 1.0})


class Grid(NamedTuple):
    """Rows, and where each lies among `series` by `dates`."""

    rows: pd.DataFrame
    series: int
    dates: np.ndarray
    cells: tuple[np.ndarray, np.ndarray]

    def spread(self, values: pd.Series) -> np.ndarray:
        grid = np.full((self.series, len(self.dates)), np.nan)
        grid[self.cells] = values.to_numpy(dtype=float, na_value=np.nan)
        return grid

    def numbers(self, column: str) -> np.ndarray:
        if not pd.api.types.is_numeric_dtype(self.rows[column]):
            raise InputError(f"Column {column!r} held numbers in fitting but holds text now. Give numbers.")
        return self.spread(self.rows[column])

    def flags(self, column: str) -> np.ndarray:
        return self.numbers(column) == 1 if column in self.rows else np.zeros((self.series, len(self.dates)), bool)

    def covariate(self, term: Term) -> np.ndarray:
        """Of a term that comes from a column."""
        if term.category is not None:
            labels = labels_of(self.rows[term.source])
            return self.spread(pd.Series(np.where(np.isin(labels, term.categories), term.contrast(labels), np.nan)))
        values = self.numbers(term.source)
        return carried_forward(values) if term.source == "price" else np.nan_to_num(values) if term.is_flag else values


def clock_terms(calendar: Calendar, hours: np.ndarray) -> np.ndarray:
    """(3, T), for the move into each hour. Lateness runs from -1 to 1 over the moves within a day."""
    night = hours == calendar.first_hour
    lateness = (2 * (hours - calendar.first_hour) - calendar.hours_per_day) / max(calendar.hours_per_day - 2, 1)
    return np.stack([night, ~night * lateness, ~night * (1.5 * lateness**2 - 0.5)]).astype(float)


def labels_of(values: pd.Series) -> np.ndarray:
    """A blank is a category too: a column often names only the days on which something happened."""
    return np.asarray(values.astype(object).where(values.notna(), "(blank)"), dtype=str)


def carried_forward(values: np.ndarray) -> np.ndarray:
    latest = np.maximum.accumulate(np.where(np.isnan(values), 0, np.arange(values.shape[1])), axis=1)
    return np.take_along_axis(values, latest, axis=1)


def calendar_labels(source: str, dates: Any) -> np.ndarray:
    attribute, names = CALENDAR_TERMS[source]
    lookup = np.array([names.get(number, "") for number in range(max(names) + 1)])
    return lookup[getattr(pd.DatetimeIndex(dates), attribute)]
