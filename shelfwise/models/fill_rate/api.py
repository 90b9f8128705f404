"""The settings of the demand model, and the calls that start from them."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from shelfwise.core.fit import Predictive
from shelfwise.core.grouped import GroupedModel
from shelfwise.core.priors import Priors, checked_priors
from shelfwise.core.simulation import Simulation, simulated_rows
from shelfwise.data.files.sources import Source
from shelfwise.data.options import require_choice
from shelfwise.data.readers.amounts import amount
from shelfwise.data.readers.inspections import InspectionSource
from shelfwise.data.readers.sales import SalesSource
from shelfwise.data.tables import KEYS, Reading, Sales, in_order
from shelfwise.inference.sampling import resolve_seed, with_sampling_options
from shelfwise.kernels.counts import draw_counts
from shelfwise.models.fill_rate.data import DEFAULT_PRIORS, DemandData
from shelfwise.models.fill_rate.results import DemandFit

if TYPE_CHECKING:
    import pymc as pm

_SCALES = {"mean": 0.5, "shape": 0.3}


@dataclass(frozen=True, repr=False)
class Demand(GroupedModel[DemandData, DemandFit], kind="demand"):
    """Each series' demand per period, pooled over series, from sales that stockouts have cut short.

    A period ran out if `inspections` say so; or else if its `units` reach its opening `stock`; or else by its
    `in_stock` or `out_of_stock` flag; or else with the chance in `probabilities`, as from the shelf model.

    Args:
        distribution: "negative_binomial", with variance mean + mean^2 / shape, or "poisson".
        stockouts: "censored" takes such a period's demand to be at least its sales. "missing" leaves the period
            out, which is right only if running out had nothing to do with its demand. "ignore" uses raw sales.
        priors: Replacements for `mean`, `shape`, `mean_scale` and `shape_scale`.

    >>> model = sw.Demand()
    >>> truth = model.simulate(stores=4, products=2, periods=100, seed=1)
    """

    data_type, fit_type = DemandData, DemandFit

    distribution: Literal["negative_binomial", "poisson"] = "negative_binomial"
    _: KW_ONLY
    stockouts: Literal["censored", "missing", "ignore"] = "censored"
    priors: Priors = ()

    def __post_init__(self) -> None:
        require_choice("distribution", self.distribution, ("negative_binomial", "poisson"))
        require_choice("stockouts", self.stockouts, ("censored", "missing", "ignore"))
        self._replace(priors=checked_priors(self.priors, dict.fromkeys(DEFAULT_PRIORS, "positive")))

    def define(self, data: DemandData) -> "pm.Model":
        from shelfwise.models.fill_rate.model import demand_model

        return demand_model(data)

    def build(
        self, sales: SalesSource, *, inspections: InspectionSource | None = None, probabilities: Source | None = None
    ) -> "pm.Model":
        """Build the PyMC model. Nothing is fitted. Its predictive draws are of demand, whatever the stock.

        Args:
            sales: As `read_sales` takes them, with any `stock`, `in_stock` or `out_of_stock`.
            inspections: Shelves seen empty or stocked, as `read_inspections` takes them.
            probabilities: A table as from `ShelfFit.oos_probability`.

        Returns:
            A plain `pm.Model`.

        >>> model.build(truth.data).observed_RVs
        [demand]
        """
        return self.define(DemandData.read(self, sales, inspections, probabilities))

    @with_sampling_options
    def fit(  # type: ignore[override]
        self,
        sales: SalesSource,
        *,
        inspections: InspectionSource | None = None,
        probabilities: Source | None = None,
        seed: int | None = None,
        cores: int | None = None,
        progress: bool = True,
        **sampling: Any,
    ) -> DemandFit:
        """Find the posterior, and warn if it has not converged. `method="fast"` suits thousands of series.

        Args:
            sales: As `read_sales` takes them, with any `stock`, `in_stock` or `out_of_stock`.
            inspections: Shelves seen empty or stocked, as `read_inspections` takes them.
            probabilities: A table as from `ShelfFit.oos_probability`.

        Returns:
            A `DemandFit`.

        >>> model.fit(truth.data, method="fast", seed=1).summary().head(1).round()
             store    product parameter  mean  lower  upper
        0  store_1  product_1      mean   5.0    4.0    6.0
        """
        return self.fit_data(DemandData.read(self, sales, inspections, probabilities), seed, cores, progress, sampling)

    def simulate(
        self,
        *,
        stores: int = 4,
        products: int = 2,
        periods: int = 100,
        mean: float = 5,
        shape: float = 3,
        cover: float = 1.3,
        seed: int | None = None,
    ) -> Simulation:
        """Simulate daily sales that the stock cuts short.

        Args:
            stores: How many.
            products: How many.
            periods: How many days.
            mean: The median series' mean demand, in units a day.
            shape: The median series' shape. A lower one makes demand lumpier.
            cover: The mean opening stock, as a multiple of a series' mean demand.
            seed: The same whole number gives the same result. None takes a fresh one.

        Returns:
            A `Simulation`, whose `truth` has each day's `demand`.

        >>> list(model.simulate(cover=0.8, seed=1).data.to_frame())
        ['date', 'store', 'product', 'units', 'stock']
        """
        rng, rows = np.random.default_rng(resolve_seed(seed)), simulated_rows(stores, products, periods)
        population = {"mean": amount("mean", mean, least=1e-9), "shape": amount("shape", shape, least=1e-9)}
        names = ["mean"] if self.distribution == "poisson" else ["mean", "shape"]
        by_series = [rng.normal(np.log(population[x]), _SCALES[x], stores * products) for x in names]
        theta = np.transpose(by_series).repeat(periods, axis=0)
        shapes = np.exp(theta[:, 1]) if len(names) > 1 else np.full(len(rows), 1e9)
        demand = draw_counts(np.exp(theta[:, 0]), shapes, np.zeros(len(rows)), rng).astype(float)
        stock = np.round(amount("cover", cover) * np.exp(theta[:, 0]) * rng.uniform(0.4, 1.6, len(rows)))
        sold = rows.assign(units=np.minimum(demand, stock), stock=stock)
        sales = Sales(in_order(sold), reading=Reading("simulated sales"))
        series = rows.assign(**dict(zip(names, np.exp(theta.T), strict=True)))[::periods].drop(columns="date")
        return Simulation(sales, rows[KEYS].assign(demand=demand), {**population, "series": series})

    def predictive(self, data: DemandData, draws: Mapping[str, np.ndarray], rng: np.random.Generator) -> Predictive:
        """Sales: demand cut at the stock where that is known, and elsewhere at the count of a period that ran out."""
        periods, demand = data.tables["periods"], super().predictive(data, draws, rng)
        limit = np.where(rng.random(demand.values.shape) < periods["censored"].to_numpy(), periods["value"], np.inf)
        if self.stockouts == "censored":
            limit = np.where(periods["stock"].notna(), periods["stock"], limit)
        return demand._replace(values=np.minimum(demand.values, limit))
