"""Sales as arrays, coded the same way in fitting and in all later scoring."""

import dataclasses
import warnings
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from shelfwise.data.availability.sell_outs import BOOK_COLUMNS, flagged_states, units_to_sell
from shelfwise.data.calendar import Calendar
from shelfwise.data.errors import DataWarning, InputError
from shelfwise.data.readers.joining import check_continues
from shelfwise.data.tables import Sales
from shelfwise.kernels.shelf.arrays import FOUND_EMPTY, NOT_INSPECTED, Panel
from shelfwise.models.shelf_hmm.design.grid import COMING, FINDING, IS_LISTED, OFF_SALE, Grid, with_findings
from shelfwise.models.shelf_hmm.terms.base import State, Term
from shelfwise.models.shelf_hmm.terms.periods import CALENDAR_COLUMNS, Levels, Periods, calendar_levels

USUAL = ""  # beside the terms' states, each column's usual value: what a blank counts as, or the mean exposure
States = Mapping[str, State]  # by the term's name
Learned = tuple[Mapping[str, float], Any]  # the values of some stores, and that of any other
LearnedStates = Mapping[str, Mapping[str, Learned]]  # one product's `States` before the first period


class Design(NamedTuple):
    """Some series, as the likelihood takes them and as the terms saw them."""

    panel: Panel
    periods: Periods

    def take(self, series: Any = slice(None), periods: Any = slice(None)) -> "Design":
        """`start` is left as it is."""
        cut = (x[series] if x is self.panel.start else x[..., periods][series] for x in self.panel)
        return Design(Panel(*map(np.ascontiguousarray, cut)), self.periods.take(series, periods))

    @property
    def informative(self) -> np.ndarray:
        """(J, T): the periods that have a term in the likelihood."""
        return np.asarray((self.panel.observed > 0) | (self.panel.inspected != NOT_INSPECTED))


class EncodedRows(NamedTuple):
    design: Design
    cells: tuple[np.ndarray, np.ndarray]  # where each row of the table lies in the (J, T) arrays
    states: States  # after the last period


@dataclass(frozen=True)
class Encoding:
    """Everything about the coding that was settled by the fitting data. Products may differ in `learned` alone."""

    calendar: Calendar
    count_column: str
    exposure_column: str | None
    has_trials: bool  # whether the exposure is the binomial's number of trials, rather than relative traffic
    from_first_sale: bool
    categories: Mapping[str, Sequence[str]]  # the labels of each text column
    flags: Sequence[str]
    terms: tuple[Term, ...]
    labels: Sequence[Sequence[str]]  # of each term's columns
    learned: LearnedStates
    optional: Sequence[str] = ()  # columns that nobody asked for, and that later sales may lack
    stock_columns: Sequence[str] = ()  # those of the stock book, and flags that show when a shelf sold out

    def to_json(self) -> dict[str, Any]:
        saved = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return saved | {"calendar": vars(self.calendar), "terms": [term.to_json() for term in self.terms]}

    @classmethod
    def from_json(cls, saved: Mapping[str, Any]) -> Self:
        terms = tuple(map(Term.from_json, saved["terms"]))
        return cls(**{**saved, "calendar": Calendar(**saved["calendar"]), "terms": terms})

    @cached_property
    def names(self) -> list[str]:
        """One for each term, and no two alike."""
        seen, names = Counter[str](), []
        for term in self.terms:
            seen[term.key] += 1
            names.append(term.key if seen[term.key] == 1 else f"{term.key}.{seen[term.key]}")
        return names

    @cached_property
    def slices(self) -> list[slice]:
        """Of each term's columns, in the design matrix."""
        return [slice(*pair) for pair in pairwise(np.cumsum([0, *map(len, self.labels)]).tolist())]

    @cached_property
    def sources(self) -> list[str]:
        """The columns of the table that the terms read."""
        return list(dict.fromkeys(x for term in self.terms for x in term.sources if x not in CALENDAR_COLUMNS))

    @property
    def columns(self) -> list[str]:
        """The columns that a sales table must have."""
        names = self.count_column, self.exposure_column, *self.sources, *self.stock_columns
        return list(dict.fromkeys(filter(None, names)))

    @property
    def column_labels(self) -> dict[str, Sequence[str]]:
        """`categories`, and none for each of the other `columns`."""
        return {name: self.categories.get(name, ()) for name in self.columns}

    @cached_property
    def levels(self) -> dict[str, Levels]:
        return calendar_levels(self.calendar) | {name: dict(enumerate(x)) for name, x in self.categories.items()}

    def check_continued_by(self, later: Sales) -> None:
        check_continues(self.calendar, [name for name in self.columns if name not in self.optional], later)
        for name in sorted({*self.optional} - {*later.rows}):
            message = f"the fit used column {name!r}, which is missing here, so it counts as blank. Add it."
            warnings.warn(f"{later.reading.source}: {message}", DataWarning, stacklevel=2)

    def reads_other(self, kind: str) -> bool:
        """Whether a term needs the counts of other "stores", or of other "products"."""
        return any(term.others == kind for term in self.terms)

    def starting(self, stores: Sequence[str]) -> States:
        return first_states(self.learned, stores)

    def encode(
        self,
        rows: pd.DataFrame,
        inspections: pd.DataFrame | None = None,
        activity: pd.DataFrame | None = None,
        states: States | None = None,
    ) -> EncodedRows:
        """Code some rows, with their stores' activity. The `inspections` are those that `joining.matched` gives."""
        grid = Grid.of_rows(with_findings(rows, inspections), self.calendar)
        states = states or self.starting(grid.series["store"])
        design = self.design(grid, states, activity)
        return EncodedRows(design, grid.cells, self.fill(design, states))

    def design(self, grid: Grid, states: States, activity: pd.DataFrame | None = None) -> Design:
        """With every column at zero, for `fill`."""
        counts, usual = grid.numbers(self.count_column), states[USUAL]
        exposure = grid.numbers(self.exposure_column) if self.exposure_column else np.ones_like(counts)
        is_coming, is_on_sale = grid.flags(COMING), ~grid.flags(OFF_SALE)  # those coming are to be predicted
        known = (np.isfinite(counts) | is_coming) & (exposure > 0)
        # Zeros before a store's first sale say that the product was not listed yet, not that it ran out.
        begun = np.logical_or.accumulate(
            known & ((counts > 0) | is_coming | grid.flags(IS_LISTED) | (not self.from_first_sale)), axis=1
        )
        known &= begun
        stock, findings = np.full(counts.shape, np.inf), grid.numbers(FINDING)
        if self.stock_columns:
            evidence = grid.rows.filter(["units", *self.stock_columns])
            stock[grid.cells] = units_to_sell(evidence)
            stock[(usual["book_is_sound"] < 0.5) & ((stock > 0) | (usual["book_is_sound"] < 0))] = np.inf
            findings = np.where(np.isnan(findings), grid.spread(flagged_states(evidence)), findings)
        inspected = np.where(begun, np.nan_to_num(findings, nan=NOT_INSPECTED), NOT_INSPECTED).astype(np.int8)
        # A shelf found empty may have sold well until then. For the paper's fixed state that is a constant
        # factor; with count emissions it would bend the level and the dispersion, so the count is left out.
        observed = known & is_on_sale & (self.has_trials | (inspected != FOUND_EMPTY))
        panel = Panel(
            counts=np.where(known, counts, 0.0),
            exposure=np.where(known, exposure / usual.get(self.exposure_column or "", 1.0), 1.0),
            observed=observed.astype(float),
            stock=np.where((stock > 0) & ~(counts > stock), stock, np.inf),
            inspected=inspected,
            start=(~begun).sum(axis=1).astype(np.int64),
            columns=np.zeros((len(counts), sum(map(len, self.labels)), counts.shape[1])),
        )
        periods = Periods(
            self.calendar,
            grid.periods,
            stores=grid.series["store"].to_numpy(object),
            products=pd.factorize(grid.series["product"])[0],
            counts=np.nan_to_num(panel.counts),  # with any that an inspection has taken out of the likelihood
            exposure=panel.exposure * (known & is_on_sale & ~is_coming),
            stock=stock,
            found=inspected,
            records={x: grid.numbers(x) for x in BOOK_COLUMNS if x in self.stock_columns and x in grid.rows},
            store_units=grid.store_units(activity if self.reads_other("products") else None, self.calendar),
            has_row=grid.spread(np.ones(len(grid.rows))) == 1,
            values={name: grid.values(name, self.categories.get(name)) for name in self.sources},
            usual=usual,
            levels=self.levels,
        )
        return Design(panel, periods)

    def fill(
        self, design: Design, states: States, only: Collection[Term] | None = None, within: slice = slice(None)
    ) -> States:
        """Write the terms' columns into the design, for the periods `within`. Gives their states after those."""
        periods, after = design.periods.take(periods=within), dict(states)
        for name, term, labels, where in zip(self.names, self.terms, self.labels, self.slices, strict=True):
            if len(periods.numbers) and (only is None or term in only):
                columns, after[name] = term.follow(periods, states[name])
                design.panel.columns[:, where, within] = stacked_columns(term, columns, labels, periods)
        return after


def stacked_columns(term: Term, columns: Mapping[str, Any], labels: Sequence[str], periods: Periods) -> np.ndarray:
    """(J, column, T), checked."""
    if list(columns) != list(labels):
        raise InputError(f"{term!r} was fitted with the columns {list(labels)}, and now gives others. Fit it again.")
    stacked = np.empty((len(periods.stores), len(labels), len(periods.numbers)))
    for at, label in enumerate(labels):
        try:
            stacked[:, at] = columns[label]
        except (TypeError, ValueError):
            raise InputError(f"Column {label!r} of {term!r} must be numbers shaped (series, period).") from None
    if not np.isfinite(stacked).all():
        j, at, t = np.argwhere(~np.isfinite(stacked))[0]
        raise InputError(
            f"Column {labels[at]!r} of {term!r} is not a finite number for store {periods.stores[j]!r} on "
            f"{periods.calendar.label(periods.dates[t])}. Use earlier counts only, and keep NaN out of its state."
        )
    return stacked


def first_states(learned: LearnedStates, stores: Sequence[str]) -> States:
    def of_stores(own: Mapping[str, float], other: Any) -> np.ndarray:
        values = np.array([own.get(store, other) for store in stores], float)
        return values[:, None] if values.ndim == 1 else values

    return {name: {key: of_stores(*x) for key, x in state.items()} for name, state in learned.items()}


def joined_states(parts: Sequence[States]) -> States:
    return map_states(lambda *own: np.concatenate(own), *parts)


def map_states(function: Callable[..., np.ndarray], *many: States) -> States:
    """Entry by entry."""
    return {name: {key: function(*(x[name][key] for x in many)) for key in own} for name, own in many[0].items()}


def by_store(state: Mapping[str, Any], stores: Sequence[str]) -> dict[str, Learned]:
    """What `Term.learn` gave, as it is kept. One value more than there are stores is that of any other store."""
    learned: dict[str, Learned] = {}
    for name, given in state.items():
        values = np.atleast_1d(np.asarray(given, float))
        if len(values) == 1:
            learned[name] = {}, values[0].squeeze().tolist()
        elif values.size in (len(stores), len(stores) + 1):
            own = {store: x for store, x in zip(stores, values.ravel().tolist(), strict=False) if not np.isnan(x)}
            learned[name] = own, float(values.flat[-1] if values.size > len(stores) else np.nanmean(values))
        else:
            raise InputError(f"A term's learn gave {values.size} values of {name!r}. Give one, or one for each store.")
    return learned
