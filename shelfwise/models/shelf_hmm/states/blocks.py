"""Fitted products that are coded alike, with all that their filters, demand and forecasts need.

One product's fit is a block of one. So there is one route to filtered probabilities, in a notebook and at night.
"""

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from shelfwise.data.activity import NO_ACTIVITY
from shelfwise.data.availability.schedule import Schedule, learn, series_numbers, with_flags
from shelfwise.data.availability.sell_outs import STOCK_COLUMNS, ceilings
from shelfwise.data.errors import DataWarning, InputError
from shelfwise.data.readers.joining import with_labels
from shelfwise.data.readers.sales import SalesSource
from shelfwise.data.tables import COUNTS, KEYS, Sales, series_in, with_text_keys
from shelfwise.models.shelf_hmm.backends.base import Backend, not_begun
from shelfwise.models.shelf_hmm.design.encoding import Encoding, LearnedStates, States, first_states, joined_states
from shelfwise.models.shelf_hmm.design.grid import FINDING, with_findings, with_statuses
from shelfwise.models.shelf_hmm.design.layout import Layout
from shelfwise.models.shelf_hmm.states.adjustment import Adjustment
from shelfwise.models.shelf_hmm.states.baskets import Basket
from shelfwise.models.shelf_hmm.states.filters import SERIES, AlertRule, Filters, stacked
from shelfwise.models.shelf_hmm.states.history import History
from shelfwise.models.shelf_hmm.states.parameters import StoreParameters
from shelfwise.models.shelf_hmm.states.summaries import Ranges
from shelfwise.models.shelf_hmm.states.tables import PeriodTables
from shelfwise.models.shelf_hmm.states.today import OF_A_BOOK, money_columns

DETECTED = [*KEYS, "p_oos", "alert", "expected_lost", "possibly_delisted", "inspected", "status"]


class FittedProduct(NamedTuple):
    learned: LearnedStates
    parameters: StoreParameters
    ranges: Ranges
    basket: Basket | None
    summary: Mapping[str, Any]  # its row of `verdicts`


class Detected(NamedTuple):
    detections: pd.DataFrame  # with the count in `sold`, and any `price` and `margin`
    long_runs: pd.DataFrame
    filters: list[Filters]

    @property
    def table(self) -> pd.DataFrame:
        """What `detect` gives."""
        return self.detections.filter(DETECTED + OF_A_BOOK)


@dataclass(frozen=True, eq=False)
class FittedBlock:
    backend: Backend
    sales: Sales  # those that were fitted
    inspections: pd.DataFrame | None
    products: Mapping[str, FittedProduct]
    adjustment: Adjustment

    @property
    def encoding(self) -> Encoding:
        return self.backend.layout.encoding

    @property
    def has_lower_bound(self) -> bool:
        return any(product.summary["lower_bound"] for product in self.products.values())

    @cached_property
    def ceilings(self) -> pd.DataFrame:
        piled = [name for name, product in self.products.items() if product.summary["at_ceiling"]]
        rows = self.sales.rows
        return ceilings(rows[rows["product"].isin(piled)], self.encoding.count_column)

    def history(self, sales: SalesSource | None) -> History:
        if sales is not None:
            self.backend.require_other_sales()
        return History.of(self.sales, self.encoding, sales)

    def detected(self, sales: SalesSource | None, rule: AlertRule) -> Detected:
        """`run_filters`, carried on from the fitted periods, with the detections of these `sales` alone."""
        history = self.history(sales)
        found = self.run_filters(history.rows, history.activity, rule._replace(schedule=history.schedule))
        return found._replace(detections=found.detections[history.wanted].reset_index(drop=True))

    def run_filters(
        self, rows: pd.DataFrame, activity: pd.DataFrame, rule: AlertRule, anchor: int | None = None
    ) -> Detected:
        """Filter from the start of these rows, which are in order, and give a detection for each.

        The filters are left standing at the `anchor`, or else before the first row.
        """
        encoding, series = self.encoding, series_in(rows)
        rows = with_findings(with_flags(with_labels(with_text_keys(rows), encoding.categories)), self.inspections)
        rows = rows.reset_index(drop=True)
        before = int(encoding.calendar.number(rows["date"]).min() - 1)
        anchor = before if anchor is None else anchor

        moved, tables, runs = [], [], []
        for filters in self.new_filters(series, min(before, anchor)):
            own = filters.locate(rows.assign(_row=rows.index))
            after, table, long_runs = filters.advance(own, activity, anchor, rule)
            moved.append(after)
            tables.append(table.set_axis(own["_row"].to_numpy()))
            runs.append(long_runs)
        table = pd.concat(tables).sort_index().join(rows[money_columns(rows)]).assign(sold=rows[encoding.count_column])
        columns = [*DETECTED, "converged", "price", "margin", "sold", "since", "lost_so_far", *OF_A_BOOK]
        return Detected(table.filter(columns), stacked(runs), moved)

    def new_filters(self, series: pd.DataFrame, anchor: int) -> Iterator[Filters]:
        """Give the filters of these `series`, which are in order of product and store, before their first row."""
        is_new = np.array([self.products[x].parameters.needs_weights(store) for x, store in _pairs(series)], bool)
        no_rows = pd.DataFrame({SERIES: np.empty(0, int), "date": np.empty(0, "datetime64[ns]"), FINDING: np.nan})
        for kind in np.unique(is_new).tolist():
            chosen = series.loc[is_new == kind, ["product", "store"]].reset_index(drop=True)
            products = [self.products[name] for name in chosen["product"]]
            draws = [x.parameters.for_filter(store) for x, store in zip(products, chosen["store"], strict=True)]
            theta = np.stack(draws).astype(np.float32)
            chosen["converged"] = [x.summary["converged"] for x in products]
            chosen["units_per_count"] = [1.0 if x.basket is None else x.basket.units_per_ticket for x in products]
            chosen["price"] = np.nan
            yield Filters(
                backend=self.backend,
                draws=theta,
                anchor=anchor,
                state=not_begun(theta, len(self.backend.layout.states), is_new=kind),
                gaussians=self.backend.first_gaussians(theta),
                series=chosen,
                recent=no_rows,
                schedule=self._schedule_of(chosen),
                activity=NO_ACTIVITY,
                term_states=self._first_states(chosen),
                adjustment=self.adjustment._replace(shifts={}),
            )

    def tables(self, history: History, *, inspected: bool = True) -> PeriodTables:
        """Unless `inspected`, the states are not told of the inspections that were fitted."""
        encoding, series = self.encoding, history.series
        rows = with_labels(history.rows, encoding.categories)
        unused = {*COUNTS, *STOCK_COLUMNS} - {encoding.count_column, *encoding.stock_columns}
        own = with_flags(rows).drop(columns=list(unused), errors="ignore")
        statuses = self._schedule_of(series).follow(own, series_numbers(rows), history.activity, history.schedule)[0]
        known = self.inspections if inspected else None
        encoded = encoding.encode(with_statuses(rows, statuses), known, history.activity, self._first_states(series))
        parameters = [self.products[name].parameters for name in series["product"]]
        return PeriodTables(self.backend, parameters, self.adjustment, rows, history.wanted, encoded, statuses)

    def _first_states(self, series: pd.DataFrame) -> States:
        stores: dict[str, list[str]] = {}
        for product, store in _pairs(series):
            stores.setdefault(product, []).append(store)
        return joined_states([first_states(self.products[name].learned, own) for name, own in stores.items()])

    def _schedule_of(self, series: pd.DataFrame) -> Schedule:
        """Give it before their first rows."""
        place = {pair: at for at, pair in enumerate(_pairs(self.sales.series))}
        return learn(self.sales)[0].take(np.array([place.get(pair, -1) for pair in _pairs(series)]))


def alerts_among(detections: pd.DataFrame) -> pd.DataFrame:
    raised = detections[detections["alert"]].reset_index(drop=True)
    return raised.drop(columns=["alert", "possibly_delisted", "inspected", "status"])


def require_oos_state(layout: Layout) -> None:
    if len(layout.states) == 1:
        raise InputError("A model with one state cannot tell an empty shelf. Use states=2 or more.")
    if not layout.structure.oos_states:
        message = "This model has no out-of-stock state, so its lowest demand state stands in for one."
        warnings.warn(message, DataWarning, stacklevel=4)


def _pairs(series: pd.DataFrame) -> Iterator[tuple[str, str]]:
    return zip(series["product"].tolist(), series["store"].tolist(), strict=True)
