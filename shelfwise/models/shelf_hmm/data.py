"""One product's sales, ready for the shelf model. What its settings leave open is chosen from the columns."""

import dataclasses
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import logit

from shelfwise.core.dataset import Dataset
from shelfwise.core.fit_file import group_to_table, table_to_group
from shelfwise.core.priors import Prior
from shelfwise.data.availability.schedule import statuses_of
from shelfwise.data.errors import InputError
from shelfwise.data.readers.inspections import InspectionSource, read_inspections
from shelfwise.data.readers.joining import check_continues, matched, of_products, read_later, with_labels
from shelfwise.data.readers.sales import SalesSource, read_sales
from shelfwise.data.tables import KEYS, Reading, Sales, in_order, with_text_keys
from shelfwise.inference.pooled_mode import PooledMode, PopulationPrior, find_mode
from shelfwise.kernels.shelf import kernel
from shelfwise.kernels.shelf.arrays import BINOMIAL, NOT_INSPECTED, Panel, Structure
from shelfwise.models.shelf_hmm.encoding import COMING, Coded, Encoding, with_statuses
from shelfwise.models.shelf_hmm.layout import Layout
from shelfwise.models.shelf_hmm.terms import choose_emission, has_values, layout_for, learn_encoding, weekdays_of_stores

# Where to look for the mode: (change in the log gap, quantile of a store's selling periods taken as its level)
_STARTS = ((0.0, 0.5), (-0.7, 0.5), (0.5, 0.25), (0.5, 0.75))


class ShelfData(Dataset):
    """`encoding` says how the columns are coded, `coded` has them as arrays, and `layout` names the parameters."""

    def __init__(
        self, model: Any, sales: Sales, inspections: pd.DataFrame | None, encoding: Encoding, layout: Layout
    ) -> None:
        self.model, self.sales, self.inspections, self.source = model, sales, inspections, sales.reading.source
        self.encoding, self.layout, self.quantity = encoding, layout, encoding.count_column
        activity = sales.activity if "traffic" in encoding.signals.used else None
        self.coded = encoding.encode(fitting_rows(sales), inspections, activity)
        self.correlated = model.covariance == "full" and layout.size > 1

    def __reduce__(self) -> tuple[Any, ...]:
        return object.__new__, (type(self),), {name: x for name, x in vars(self).items() if name != "density"}

    @classmethod
    def read(cls, model: Any, source: SalesSource, inspections: pd.DataFrame | None = None) -> Self:
        """`inspections` are those that `joining.matched` gives for the sales."""
        sales = one_product(source)
        if not any(has_values(sales, name) and (sales.rows[name] > 0).any() for name in ("units", "tickets")):
            raise InputError(
                f"{sales.reading.source}: product {', '.join(map(repr, sales.products))} has no sale to learn from. "
                "Fit on periods in which it sold."
            )
        emission = choose_emission(model, sales)
        encoding = learn_encoding(model, sales, emission)
        sales = sales if sales.trading is None else dataclasses.replace(sales, trading=None)
        return cls(model, sales, inspections, encoding, layout_for(model, emission, encoding))

    def for_same_model(self, source: SalesSource, inspections: InspectionSource | None = None) -> Self:  # type: ignore[override]
        """Every fitted store is kept, since PyMC matches draws to stores by their places alone."""
        encoding, fitted, counts = self.encoding, self.sales, self.quantity
        sales = one_product(of_products(read_later(source, encoding.calendar), fitted.products))
        check_continues(encoding.calendar, encoding.columns, sales)
        rows = with_labels(with_text_keys(sales.rows), encoding.categories)
        # Periods after the last count are there to be predicted, so their statuses are found as if they had one.
        is_coming = rows["date"] > max(rows.loc[rows[counts].notna(), "date"].tolist(), default=pd.Timestamp.min)
        rows = rows.assign(**{counts: rows[counts].mask(is_coming, 1.0), COMING: is_coming})
        if rows["date"].min() > fitted.rows["date"].max() and encoding.from_first_sale:
            is_unlisted = ~rows["store"].isin(fitted.stores) & ~(rows[counts] > 0).groupby(rows["store"]).cummax()
            rows[counts], encoding = (
                rows[counts].mask(is_unlisted),
                dataclasses.replace(encoding, from_first_sale=False),
            )
        if len(absent := fitted.series[~fitted.series["store"].isin(sales.stores)]):
            rows = pd.concat([rows, absent.assign(date=rows["date"].min(), **{COMING: False})])
        rows = in_order(rows)
        is_coming = rows.pop(COMING).to_numpy(bool)
        sales = dataclasses.replace(sales, rows=rows, whole_activity=sales.activity)
        known = None if inspections is None else matched(read_inspections(inspections), sales).rows
        other = type(self)(self.model, sales, known, encoding, self.layout)
        other.priors, memory = self.priors, encoding.signals.starting(sales.stores, encoding.calendar)
        if rows["date"].min() > fitted.rows["date"].max():
            for theirs, ours in zip(memory, self.coded.memory, strict=True):
                theirs[pd.Index(sales.stores).get_indexer(self.coded.stores)] = ours
        coming = fitting_rows(sales).assign(**{counts: rows[counts].mask(is_coming), COMING: is_coming * 1.0})
        other.coded = encoding.encode(coming, known, sales.activity, memory)
        return other

    @cached_property
    def priors(self) -> dict[str, Prior]:
        panel, seen = self.coded.panel, np.nonzero(self.coded.panel.observed)
        level = _average_level(panel.counts[seen], panel.exposure[seen], self.layout.structure.family)
        return self.layout.priors(level, dict(self.model.priors), weekdays_of_stores(self.encoding, self.sales))

    @property
    def coords(self) -> dict[str, Any]:
        layout = self.layout
        coords: dict[str, Any] = {
            "store": self.coded.stores,
            "date": self.coded.dates,
            "state": layout.states,
            "to_state": layout.states,
            "demand_state": layout.demand_states,
            "threshold": [f"up to {state}" for state in layout.states[:-1]],
            "demand_covariate": layout.demand_covariates,
            "transition_covariate": layout.transition_covariates,
            "depletion_term": layout.depletion,
            "parameter_pair": layout.pairs if self.correlated else (),
        }
        return {name: labels for name, labels in coords.items() if len(labels)} | layout.coords

    @cached_property
    def observations(self) -> pd.DataFrame:
        return observations(self.sales.rows, self.coded)

    @property
    def statistics(self) -> None:
        return None

    @cached_property
    def population_prior(self) -> PopulationPrior:
        return self.layout.population_prior(self.priors)

    def log_likelihood(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of each store, and its gradient, by the fused kernel."""
        return kernel.log_likelihood(theta, self.layout.structure, self.coded.panel)

    @cached_property
    def mode(self) -> PooledMode:
        """The best of several optimised starts."""
        return find_mode(self.log_likelihood, self.population_prior, self._starts())

    def _starts(self) -> Iterator[np.ndarray]:
        panel, gaps = self.coded.panel, self.layout.slices.get("log_gap")
        for widening, quantile in _STARTS if gaps else _STARTS[:1]:
            theta = np.tile(self.population_prior.centre, (len(panel.start), 1))
            for store in np.flatnonzero((panel.counts * panel.observed).any(axis=1)).tolist():
                theta[store, 0] = _store_level(panel, store, self.layout.structure.family, quantile)
            if gaps:
                theta[:, gaps] += widening
            yield theta

    def saved_parts(self) -> tuple[dict[str, Any], dict[str, xr.Dataset]]:
        """Every choice is saved, so that a change of defaults cannot change an old fit."""
        choices = {
            "encoding": dataclasses.asdict(self.encoding),
            "structure": self.layout.structure._asdict(),
            "priors": {name: prior.to_json() for name, prior in self.priors.items()},
        }
        header = {
            "problem": choices,
            "source": self.source,
            "schedule": self.sales.schedule,
            "absent": self.sales.absent,
        }
        tables = {"sales": self.sales.rows, "inspections": self.inspections, "activity": self.sales.whole_activity}
        return header, {name: table_to_group(rows) for name, rows in tables.items() if rows is not None}

    @classmethod
    def restore(cls, model: Any, header: Mapping[str, Any], groups: Mapping[str, xr.Dataset]) -> Self:
        rows, inspections, activity = (
            group_to_table(groups[name]) if name in groups else None for name in ("sales", "inspections", "activity")
        )
        choices = header["problem"]
        encoding = Encoding.from_json(choices["encoding"])
        sales = Sales(
            rows,
            encoding.calendar,
            from_first_sale=encoding.from_first_sale,
            absent=header.get("absent", "auto"),
            schedule=header.get("schedule", "ignore"),  # format 1 knew none
            whole_activity=None if activity is None else with_text_keys(activity),
            reading=Reading(header["source"]),
        )
        data = cls(model, sales, inspections, encoding, Layout.of(Structure(**choices["structure"]), encoding))
        data.priors = {name: Prior(**prior) for name, prior in choices["priors"].items()}
        return data


def one_product(source: SalesSource) -> Sales:
    sales = read_sales(source)
    if len(sales.products) > 1:
        raise InputError(
            f"{sales.reading.source} has {len(sales.products)} products, and a model is of one. "
            f"Choose it with sales.for_product({sales.products[0]!r})."
        )
    return sales


def informative(panel: Panel) -> np.ndarray:
    """(J, T): the periods that have a term in the likelihood."""
    return np.asarray((panel.observed > 0) | (panel.inspected != NOT_INSPECTED))


def observations(rows: pd.DataFrame, coded: Coded, wanted: np.ndarray | bool = True) -> pd.DataFrame:
    panel, cells = coded.panel, coded.cells
    value = np.where(panel.observed > 0, panel.counts, np.nan)[cells]
    table = with_text_keys(rows[KEYS]).assign(inspection=panel.inspected[cells], value=value)
    return table[informative(panel)[cells] & wanted].reset_index(drop=True)


def _average_level(counts: np.ndarray, exposure: np.ndarray, family: int) -> float:
    """The logit of the purchase probability, or the log of the rate, that the counts show overall."""
    rate = (counts.sum() + 0.5) / (exposure.sum() + 1.0)
    return float(logit(rate) if family == BINOMIAL else np.log(rate))


def _store_level(panel: Panel, store: int, family: int, quantile: float) -> float:
    seen = panel.observed[store] > 0
    counts, exposure = panel.counts[store, seen], panel.exposure[store, seen]
    rates = (counts / exposure)[counts > 0]
    tilt = np.log(np.quantile(rates, quantile) / np.median(rates))
    return _average_level(counts, exposure, family) + float(tilt)


def fitting_rows(sales: Sales) -> pd.DataFrame:
    return with_statuses(sales.rows, statuses_of(sales), fitting=True)
