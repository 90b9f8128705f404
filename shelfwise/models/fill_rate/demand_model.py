"""The settings of the demand model, and the calls that start from them."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal

import numpy as np

from shelfwise.data.amounts import amount
from shelfwise.data.inspections import InspectionSource
from shelfwise.data.options import require_choice
from shelfwise.data.sales import SalesSource
from shelfwise.data.sources import Source
from shelfwise.data.tables import KEYS, Reading, Sales, in_order
from shelfwise.inference.fit import Replicas
from shelfwise.inference.priors import checked_priors
from shelfwise.inference.problem import Simulation, simulated_rows
from shelfwise.inference.sampling import settle_seed
from shelfwise.inference.settings import Priors, Settings
from shelfwise.models.fill_rate.demand_likelihood import simulate_demand
from shelfwise.models.fill_rate.demand_problem import DEFAULT_PRIORS, DemandProblem

_SCALES = {"mean": 0.5, "shape": 0.3}


@dataclass(frozen=True, repr=False)
class Demand(Settings):
    """Each series' demand per period, pooled over series, from sales that stockouts have cut short.

    A period ran out if `inspections` say so; or else if its `units` reach its opening `stock`; or else by its
    `in_stock` or `out_of_stock` flag; or else with the chance in `probabilities`, as from the shelf model.

    Args:
        distribution: "negative_binomial", with variance mean + mean^2 / shape, or "poisson".
        stockouts: "censored" takes such a period's demand to be at least its sales. "missing" leaves the period
            out, which is right only if running out had nothing to do with its demand. "ignore" uses raw sales.
        priors: Replacements for `mean`, `shape`, `mean_scale` and `shape_scale`.
    """

    distribution: Literal["negative_binomial", "poisson"] = "negative_binomial"
    _: KW_ONLY
    stockouts: Literal["censored", "missing", "ignore"] = "censored"
    priors: Priors = ()

    def __post_init__(self) -> None:
        require_choice("distribution", self.distribution, ("negative_binomial", "poisson"))
        require_choice("stockouts", self.stockouts, ("censored", "missing", "ignore"))
        self._settle(priors=checked_priors(self.priors, dict.fromkeys(DEFAULT_PRIORS, "positive")))

    def build(
        self, sales: SalesSource, *, inspections: InspectionSource | None = None, probabilities: Source | None = None
    ) -> Any:
        """The `pm.Model`. Its predictive draws are of demand, whatever the stock."""
        return DemandProblem.read(self, sales, inspections, probabilities).build()

    def fit(
        self,
        sales: SalesSource,
        *,
        inspections: InspectionSource | None = None,
        probabilities: Source | None = None,
        seed: int | None = None,
        cores: int | None = None,
        progress: bool = True,
        **sampling: Any,
    ) -> Any:
        """A `DemandFit`, with a warning if it has not converged. `sampling` is as for `ShelfHMM.fit`."""
        from shelfwise.models.fill_rate.demand_fit import DemandFit

        problem = DemandProblem.read(self, sales, inspections, probabilities)
        return DemandFit.find(problem, seed, cores, progress, sampling).warn_if_unconverged()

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
        """Simulated daily sales of series around `mean` and `shape`, whose stock averages `cover` times their mean."""
        rng, rows = np.random.default_rng(settle_seed(seed)), simulated_rows(stores, products, periods)
        population = {"mean": amount("mean", mean, least=1e-9), "shape": amount("shape", shape, least=1e-9)}
        names = ["mean"] if self.distribution == "poisson" else ["mean", "shape"]
        theta = np.transpose([rng.normal(np.log(population[x]), _SCALES[x], stores * products) for x in names]).repeat(
            periods, axis=0
        )
        demand = simulate_demand(theta, np.zeros(len(rows)), rng)
        stock = np.round(amount("cover", cover) * np.exp(theta[:, 0]) * rng.uniform(0.4, 1.6, len(rows)))
        sales = Sales(
            in_order(rows.assign(units=np.minimum(demand, stock), stock=stock)), reading=Reading("simulated sales")
        )
        series = rows.assign(**dict(zip(names, np.exp(theta.T), strict=True)))[::periods].drop(columns="date")
        return Simulation(sales, rows[KEYS].assign(demand=demand), {**population, "series": series})

    def prior_replicas(self, sales: SalesSource, *, draws: int, seed: int | None = None) -> Replicas:
        """Sales simulated from the prior, for `sw.prior_check`."""
        return DemandProblem.read(self, sales).prior_replicas(draws, seed)
