"""One product's sales, ready for the shelf model. What its settings leave open is chosen from the columns."""

import dataclasses
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from shelfwise.core.dataset import Dataset
from shelfwise.core.fit_file import group_to_table, table_to_group
from shelfwise.core.priors import Prior
from shelfwise.data.availability.schedule import statuses_of
from shelfwise.data.errors import InputError
from shelfwise.data.readers.inspections import InspectionSource, read_inspections
from shelfwise.data.readers.joining import matched, of_products, read_later, with_labels
from shelfwise.data.readers.sales import SalesSource, read_sales
from shelfwise.data.tables import KEYS, Reading, Sales, in_order, with_text_keys
from shelfwise.inference.pooled_mode import PooledMode, PopulationPrior, find_mode
from shelfwise.kernels.shelf import kernel
from shelfwise.kernels.shelf.arrays import Structure
from shelfwise.models.shelf_hmm.backends.base import Backend
from shelfwise.models.shelf_hmm.backends.kernel import KernelBackend
from shelfwise.models.shelf_hmm.backends.moving import MovingBackend
from shelfwise.models.shelf_hmm.choices import as_modelled, learn_layout, require_a_sale, weekdays_of_stores
from shelfwise.models.shelf_hmm.design.encoding import Design, EncodedRows, Encoding, map_states
from shelfwise.models.shelf_hmm.design.grid import COMING, with_statuses
from shelfwise.models.shelf_hmm.design.hierarchy import Hierarchy
from shelfwise.models.shelf_hmm.design.layout import Layout
from shelfwise.models.shelf_hmm.design.moving_layout import MovingLayout, layout_of
from shelfwise.models.shelf_hmm.design.priors import default_priors, population_prior, with_replacements
from shelfwise.models.shelf_hmm.product_columns import ProductColumns
from shelfwise.models.shelf_hmm.retailer import Product, Retailer, hierarchy_of
from shelfwise.models.shelf_hmm.settings import Changes, ShelfSettings
from shelfwise.models.shelf_hmm.terms.base import ColumnTerm

if TYPE_CHECKING:
    import pymc as pm

# Where to look for the mode: (change in the log gap, quantile of a store's selling periods taken as its level)
_STARTS = ((0.0, 0.5), (-0.7, 0.5), (0.5, 0.25), (0.5, 0.75))
_OF_THE_PAPER = ("demand_state", "threshold", "demand_covariate")  # dims


class ShelfData(Dataset[ShelfSettings]):
    """`encoding` says how the columns are coded, `design` has them as arrays, and `layout` names the parameters."""

    given: "pm.Model | None" = None  # to `from_idata`, if its likelihood is another
    is_pooled = False  # whether its draws are part of a posterior of many products

    def __init__(self, model: ShelfSettings, sales: Sales, inspections: pd.DataFrame | None, layout: Layout) -> None:
        self.model, self.sales, self.inspections, self.source = model, sales, inspections, sales.reading.source
        self.layout, self.encoding, self.quantity = layout, layout.encoding, layout.encoding.count_column
        activity = sales.activity if self.encoding.reads_other("products") else None
        self.encoded = self.encoding.encode(fitting_rows(sales), inspections, activity)
        self.correlated = model.covariance == "full" and layout.size > 1
        self.has_store_offsets = len(self.stores) > 1

    def __reduce__(self) -> tuple[Any, ...]:
        return (
            object.__new__,
            (type(self),),
            {k: x for k, x in vars(self).items() if k not in ("density", "given", "as_product")},
        )

    @classmethod
    def read(
        cls, model: ShelfSettings, source: SalesSource, inspections: pd.DataFrame | None = None, paper_for: str = ""
    ) -> Self:
        """`inspections` are those that `joining.matched` gives for the sales. `paper_for` is as in `learn_layout`."""
        sales = one_product(source)
        require_a_sale(ProductColumns.of(sales))
        sales = as_modelled(model, sales)
        return cls(model, sales, inspections, learn_layout(model, sales, paper_for=paper_for))

    @property
    def design(self) -> Design:
        return self.encoded.design

    @property
    def stores(self) -> list[str]:
        return list(self.design.periods.stores)

    @cached_property
    def changes(self) -> Changes:
        return self.model.changes_in(self)

    @property
    def needs_graph(self) -> bool:
        """Whether the likelihood is one that the kernel does not know."""
        return self.changes in ("likelihood", "given likelihood")

    def backend(self, draws: Mapping[str, np.ndarray]) -> Backend:
        if isinstance(self.layout, MovingLayout):
            return MovingBackend(self.layout, self.hierarchy)
        if not self.needs_graph:
            return KernelBackend(self.layout)
        if self.encoding.stock_columns:
            raise InputError("The tables of a changed likelihood cannot see past the stock. Use stock=False.")
        from shelfwise.models.shelf_hmm.backends.graph import GraphBackend

        return GraphBackend(self.model.standalone(self), self.layout, self.design, self.sales.products[0], draws)

    def for_same_model(self, source: SalesSource, inspections: InspectionSource | None = None) -> Self:  # type: ignore[override]
        """Every fitted store is kept, since PyMC matches draws to stores by their places alone."""
        encoding, fitted, counts = self.encoding, self.sales, self.quantity
        sales = one_product(of_products(read_later(source, encoding.calendar, like=fitted), fitted.products))
        encoding.check_continued_by(sales)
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
        sales = dataclasses.replace(sales, rows=rows, whole_activity=sales.activity, ignores_stock=fitted.ignores_stock)
        known = None if inspections is None else matched(read_inspections(inspections, like=sales), sales).rows
        other = type(self)(self.model, sales, known, dataclasses.replace(self.layout, encoding=encoding))
        other.priors, other.is_pooled, other.has_store_offsets = self.priors, self.is_pooled, self.has_store_offsets
        states = encoding.starting(sales.stores)
        if rows["date"].min() > fitted.rows["date"].max():
            places = pd.Index(self.stores).get_indexer(sales.stores)
            which = np.where(places >= 0, places, len(self.stores) + np.arange(len(places)))
            states = map_states(lambda *both: np.concatenate(both)[which], self.encoded.states, states)
        coming = fitting_rows(sales).assign(**{counts: rows[counts].mask(is_coming), COMING: is_coming * 1.0})
        other.encoded = encoding.encode(coming, known, sales.activity, states)
        return other

    @property
    def is_moving(self) -> bool:
        """Whether these data are for the default model, and not for the paper's."""
        return isinstance(self.layout, MovingLayout)

    @cached_property
    def as_product(self) -> Product:
        assert isinstance(self.layout, MovingLayout)
        return Product(self.sales.products[0], ProductColumns.of(self.sales).category, self.layout, self.design)

    @cached_property
    def hierarchy(self) -> Hierarchy:
        return hierarchy_of([self.as_product], ["store"] if self.has_store_offsets else [], pooled=self.is_pooled)

    def as_retailer(self) -> Retailer:
        retailer = Retailer(self.model, [self.as_product], self.hierarchy)
        if "priors" in vars(self):  # those of a saved fit, or of the fit that these later data are for
            retailer.priors = self.priors
        return retailer

    @cached_property
    def priors(self) -> dict[str, Prior]:
        if self.is_moving:
            return self.as_retailer().priors
        level, weekdays = (
            self._average_level(self.design.panel.observed > 0),
            weekdays_of_stores(self.encoding, self.sales),
        )
        priors = default_priors(self.layout, level, weekdays, paper=self.model.paper)
        elements = {name: self.layout.blocks[name.removesuffix("_scale")] for name in priors}
        return with_replacements(elements, priors, dict(self.model.priors))

    @property
    def coords(self) -> dict[str, Any]:
        layout, encoding = self.layout, self.encoding
        own_columns = zip(encoding.names, encoding.terms, encoding.labels, strict=True)
        coords: dict[str, Any] = {
            "store": self.stores,
            "date": self.design.periods.dates.to_numpy(),
            "state": layout.states,
            "to_state": layout.states,
            "demand_state": layout.demand_states,
            "threshold": [f"up to {state}" for state in layout.states[:-1]],
            "demand_covariate": layout.covariates("beta"),
            "transition_covariate": layout.covariates("rho"),
            **{f"{name}_term": x for name, term, x in own_columns if len(x) > 1 and not isinstance(term, ColumnTerm)},
            "parameter_pair": layout.pairs if self.correlated else (),
        }
        if self.is_moving:
            return {
                name: x for name, x in coords.items() if name not in _OF_THE_PAPER and len(x)
            } | self.hierarchy.coords
        return {name: labels for name, labels in coords.items() if len(labels)} | layout.coords

    @cached_property
    def observations(self) -> pd.DataFrame:
        return observations(self.sales.rows, self.encoded)

    @property
    def statistics(self) -> None:
        return None

    @cached_property
    def population_prior(self) -> PopulationPrior:
        return population_prior(self.layout, self.priors)

    def log_likelihood(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of each store, and its gradient, by the fused kernel."""
        return kernel.log_likelihood(theta, self.layout.structure, self.layout.positions, self.design.panel)

    @cached_property
    def mode(self) -> PooledMode:
        """The best of several optimised starts. This and the two above are of the paper's model."""
        return find_mode(self.log_likelihood, self.population_prior, self._starts(self.population_prior.centre))

    def _starts(self, centre: np.ndarray) -> Iterator[np.ndarray]:
        panel, gaps = self.design.panel, self.layout.positions_of("log_gap")
        is_seen, has_sale = panel.observed > 0, panel.counts * panel.observed > 0
        for widening, quantile in _STARTS if gaps.size else _STARTS[:1]:
            theta = np.tile(centre, (len(panel.start), 1))
            for store in np.flatnonzero(has_sale.any(axis=1)).tolist():
                rates = (panel.counts[store] / panel.exposure[store])[has_sale[store]]
                tilt = np.log(np.quantile(rates, quantile) / np.median(rates))
                theta[store, 0] = self._average_level((store, is_seen[store])) + tilt
            theta[:, gaps] += widening
            yield theta

    def _average_level(self, cells: Any) -> float:
        """The logit of the purchase probability, or the log of the rate, that these counts show overall."""
        counts, exposure = (x[cells].sum() for x in self.design.panel[:2])
        return float(self.layout.family.link((counts + 0.5) / (exposure + 1.0)))

    def saved_parts(self) -> tuple[dict[str, Any], dict[str, xr.Dataset]]:
        """Every choice is saved, so that a change of defaults cannot change an old fit."""
        choices = {
            "encoding": self.encoding.to_json(),
            "changes": self.changes,
            "structure": self.layout.structure._asdict(),
            "priors": {name: prior.to_json() for name, prior in self.priors.items()},
            "drift": self.layout.drift if isinstance(self.layout, MovingLayout) else None,
            "borrowed": self.is_pooled,
            "store_offsets": self.has_store_offsets,
        }
        header = {
            "problem": choices,
            "source": self.source,
            "schedule": self.sales.schedule,
            "absent": self.sales.absent,
            "conventions": dict(self.sales.reading.conventions),
        }
        tables = {"sales": self.sales.rows, "inspections": self.inspections, "activity": self.sales.whole_activity}
        return header, {name: table_to_group(rows) for name, rows in tables.items() if rows is not None}

    @classmethod
    def restore(cls, model: ShelfSettings, header: Mapping[str, Any], groups: Mapping[str, xr.Dataset]) -> Self:
        rows, inspections, activity = (
            group_to_table(groups[name]) if name in groups else None for name in ("sales", "inspections", "activity")
        )
        choices = header["problem"]
        encoding = Encoding.from_json(choices["encoding"])
        sales = Sales(
            rows,
            encoding.calendar,
            from_first_sale=encoding.from_first_sale,
            absent=header["absent"],
            schedule=header["schedule"],
            whole_activity=None if activity is None else with_text_keys(activity),
            ignores_stock=not encoding.stock_columns,
            reading=Reading(header["source"], conventions=header["conventions"]),
        )
        data = cls(model, sales, inspections, layout_of(Structure(**choices["structure"]), encoding, choices["drift"]))
        data.changes = choices["changes"]
        data.priors = {name: Prior(**prior) for name, prior in choices["priors"].items()}
        data.is_pooled, data.has_store_offsets = choices["borrowed"], choices["store_offsets"]
        return data


def one_product(source: SalesSource) -> Sales:
    sales = read_sales(source)
    if len(sales.products) > 1:
        raise InputError(
            f"{sales.reading.source} has {len(sales.products)} products, and a model is of one. "
            f"Choose it with sales.for_product({sales.products[0]!r})."
        )
    return sales


def observations(rows: pd.DataFrame, encoded: EncodedRows, wanted: np.ndarray | bool = True) -> pd.DataFrame:
    panel, cells = encoded.design.panel, encoded.cells
    value = np.where(panel.observed > 0, panel.counts, np.nan)[cells]
    table = with_text_keys(rows[KEYS]).assign(inspection=panel.inspected[cells], value=value)
    return table[encoded.design.informative[cells] & wanted].reset_index(drop=True)


def fitting_rows(sales: Sales) -> pd.DataFrame:
    return with_statuses(sales.rows, statuses_of(sales), fitting=True)
