"""What every table of a shelf fit starts from."""

import copy
from functools import cached_property
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
import xarray as xr

from shelfwise.core.fit import Fit
from shelfwise.data.availability.sell_outs import ceilings
from shelfwise.data.errors import InputError
from shelfwise.data.readers.sales import SalesSource
from shelfwise.data.tables import KEYS, Sales
from shelfwise.inference.bridge import Estimate
from shelfwise.kernels.chains import smooth
from shelfwise.kernels.shelf.arrays import NOT_INSPECTED
from shelfwise.models.shelf_hmm.data import ShelfData, observations
from shelfwise.models.shelf_hmm.states.adjustment import Adjustment
from shelfwise.models.shelf_hmm.states.baskets import Basket
from shelfwise.models.shelf_hmm.states.blocks import FittedBlock, FittedProduct, require_oos_state
from shelfwise.models.shelf_hmm.states.parameters import Parameters, PointParameters
from shelfwise.models.shelf_hmm.states.summaries import Ranges, blind_to_sell_outs, ranges_by_product, summary_row
from shelfwise.models.shelf_hmm.states.tables import PeriodTables
from shelfwise.models.shelf_hmm.terms import Covariate
from shelfwise.models.shelf_hmm.terms.signals import SIGNALS

# A parameter is still its prior if the data took less than this share of the variance away, and moved the mean by less
# than so many prior sds.
_LEAST_CONTRACTION, _LEAST_SHIFT = 0.5, 1.0


class ShelfPosterior(Fit[ShelfData]):
    adjustment = Adjustment()  # of a fit that was saved with one
    point: PointParameters | None = None  # of a product that was fitted in a block
    pooled_ranges: Ranges | None = None  # of its covariates, if it was fitted in a block

    def adjusted(self, adjustment: Adjustment) -> Self:
        other = copy.copy(self)
        other.adjustment = adjustment
        vars(other).pop("parameters", None)
        return other

    def __getstate__(self) -> dict[str, Any]:
        return {name: x for name, x in super().__getstate__().items() if name != "parameters"}

    def file_contents(self) -> tuple[dict[str, Any], dict[str, xr.Dataset]]:
        header, groups = super().file_contents()
        if self.point is not None:
            groups["point"] = xr.Dataset({"theta": (("row", "parameter"), self.point.theta)})
        return {**header, "adjustment": self.adjustment._asdict()}, groups

    @property
    def sales(self) -> Sales:
        """The sales that were fitted."""
        return self.data.sales

    @property
    def inspections(self) -> pd.DataFrame | None:
        """The inspections that were fitted, if any."""
        return self.data.inspections

    @cached_property
    def product(self) -> str:
        """The product's name."""
        return self.sales.products[0]

    @property
    def stores(self) -> list[str]:
        """The names of the fitted stores."""
        return self.data.stores

    @property
    def states(self) -> list[str]:
        """The states' names, from the empty shelf to the highest demand."""
        return self.data.layout.states

    @property
    def name(self) -> str:
        return f"product {self.product!r}"

    @property
    def emission(self) -> str:
        """The distribution of the counts: "binomial", "negative_binomial" or "poisson"."""
        return self.data.layout.emission

    @property
    def demand_is_lower_bound(self) -> bool:
        """Whether the fit cannot see a shelf sell out within a period, since it has neither hours nor stock."""
        encoding = self.data.encoding
        return bool(blind_to_sell_outs(self.sales, encoding, {self.product: encoding.learned}))

    @cached_property
    def basket(self) -> Basket | None:
        """How to turn the fit's tickets into units. None if it counts units, or the sales have none."""
        return Basket.learn(self.sales.rows) if self.observed_quantity == "tickets" else None

    @property
    def units_per_count(self) -> float:
        return 1.0 if self.basket is None else self.basket.units_per_ticket

    @cached_property
    def ceilings(self) -> pd.DataFrame:
        """The stores whose counts pile up at their largest, which no `stock` explains."""
        rows = self.sales.rows
        return ceilings(rows if self.demand_is_lower_bound else rows.iloc[:0], self.observed_quantity)

    def describe(self) -> dict[str, str]:
        encoding, dates = self.data.encoding, self.data.design.periods.dates
        calendar = encoding.calendar
        first, last = calendar.label(dates[0]), calendar.label(dates[-1])
        counts, exposure = encoding.count_column, encoding.exposure_column
        of_counts = f"{self.emission.replace('_', ' ')} on {counts}" + (f", per {exposure}" if exposure else "")
        covariates = [term for term in encoding.terms if isinstance(term, Covariate)]
        of_the_paper = {on: [x.name for x in covariates if on in x.predictors] for on in ("demand", "transition")}
        layout = self.data.layout
        added = {
            "drift": getattr(layout, "drift", "drift" in encoding.names),
            **{name: name in encoding.names for name in SIGNALS},
            "bulk": layout.structure.bulk,
            "stock": encoding.stock_columns,
        }
        beyond = [name for name, is_used in added.items() if is_used]
        return {
            "model": "the default" if self.data.is_moving else "the paper's",
            "data": f"{len(self.stores)} stores by {calendar.period}, {first} to {last}",
            "emission": f"binomial, {counts} out of {exposure}" if self.emission == "binomial" else of_counts,
            "states": ", ".join(self.states),
            "covariates": ", ".join(of_the_paper["demand"]) or "none",
            "transition covariates": ", ".join(of_the_paper["transition"]) or "none",
            "beyond the paper": ", ".join(beyond) or "nothing",
            **({"fitted with": "the retailer's other products"} if self.data.is_pooled else {}),
            **({"added terms": ", ".join(map(repr, self.model.terms))} if self.model.terms else {}),
            **({"changed in PyMC": self.data.changes.removeprefix("given ")} if self.data.changes != "nothing" else {}),
            "inspections": str(int((self.data.design.panel.inspected != NOT_INSPECTED).sum()))
            + ", and calibrated by the chain's" * bool(self.adjustment.curve),
            "still the prior": self._unmoved(),
        }

    def summary_row(self) -> dict[str, Any]:
        return summary_row(
            self.product,
            len(self.stores),
            self.data.layout,
            self.run.method,
            self.convergence,
            lower_bound=self.demand_is_lower_bound,
            at_ceiling=len(self.ceilings),
            has_basket=self.basket is not None,
        )

    def prior_moments(self) -> dict[str, tuple[Any, Any]]:
        if self.data.changes != "nothing" or self.run.options.get("altered"):
            return super().prior_moments()
        return {name: prior.moments() for name, prior in self.data.priors.items()}

    def _unmoved(self) -> str:
        """The blocks whose population means the data hardly moved."""
        if self.data.changes != "nothing" or self.run.options.get("altered"):
            return "see learned()"
        table = self.learned()
        is_still = (table["contraction"] < _LEAST_CONTRACTION) & (table["shift"].abs() < _LEAST_SHIFT)
        counts = is_still.groupby(table["parameter"].str.partition("[")[0]).agg(["sum", "size"])
        blocks = counts.loc[list(self.data.layout.blocks)].query("sum > 0").itertuples()
        return ", ".join(name + f" ({some} of {size})" * (some < size) for name, some, size in blocks) or "nothing"

    def log_marginal_likelihood(self, rng: np.random.Generator) -> Estimate:
        if self.data.is_pooled:
            raise InputError(
                f"{self.name} was fitted with other products, and has no lmd of its own. Compare the fits of all of "
                "them, or fit it alone."
            )
        if "recent_effect" in self.data.layout.blocks:
            raise InputError(f"{self.name} was saved with another moving level, and so has no lmd. Fit it again.")
        return super().log_marginal_likelihood(rng)

    def heldout_log_likelihood(self, data: SalesSource) -> tuple[pd.DataFrame, np.ndarray]:
        tables = self.tables(data)
        table, (design, cells, _) = observations(tables.table, tables.encoded, tables.wanted), tables.encoded
        if len(table[KEYS].merge(self.observations[KEYS])):
            raise InputError(
                f"Some of these sales were used to fit {self.name}. Give later ones, as from sales.after(date)."
            )
        return table, self.parameters.predictive_log_density(design)[cells][tables.wanted & design.informative[cells]]

    def pointwise_log_likelihood(self, given: Literal["earlier", "others"]) -> np.ndarray:
        theta, design, counted = self.parameters.theta, self.data.design, self.data.design.informative
        edges = np.cumsum([0, *counted.sum(axis=1)])
        terms = np.empty((*theta.shape[:2], edges[-1]))
        for own, draws in zip(terms, theta, strict=True):
            for j, chains in self.parameters.backend.each_series(dict(enumerate(draws.swapaxes(0, 1))), design):
                found = smooth(chains, 0, design.panel.start[j])
                own[:, edges[j] : edges[j + 1]] = (found.one_step if given == "earlier" else found.left_out)[
                    :, counted[j]
                ]
        return terms

    @cached_property
    def parameters(self) -> Parameters:
        panel = self.data.design.panel
        has_own = (panel.start < panel.counts.shape[1]) | self.data.needs_graph | self.data.is_moving
        fitted = {self.stores[position]: int(position) for position in np.flatnonzero(has_own)}
        return Parameters(
            self.posterior, self.data.backend(self.draws(1)), fitted, self.run.seed, self.adjustment, self.point
        )

    @property
    def block(self) -> FittedBlock:
        encoding = self.data.encoding
        ranges = self.pooled_ranges or ranges_by_product(self.model, encoding, self.data.design.periods)[0]
        product = FittedProduct(encoding.learned, self.parameters, ranges, self.basket, self.summary_row())
        return FittedBlock(
            self.parameters.backend, self.sales, self.inspections, {self.product: product}, self.adjustment
        )

    def tables(self, sales: SalesSource | None) -> PeriodTables:
        block = self.block
        return block.tables(block.history(sales))

    def require_oos_state(self) -> None:
        require_oos_state(self.data.layout)
