"""The settings of the shelf model, and the calls that start from them."""

import warnings
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from shelfwise.data.errors import DataWarning, InputError
from shelfwise.data.inspections import InspectionSource, read_inspections
from shelfwise.data.options import require_choice
from shelfwise.data.output import PathLike
from shelfwise.data.partitions import by_product
from shelfwise.data.sales import SalesSource, read_sales
from shelfwise.data.tables import Sales
from shelfwise.inference.fit import Replicas
from shelfwise.inference.priors import Prior, Support, checked_priors
from shelfwise.inference.sampling import Sampling, require_whole, settle_seed
from shelfwise.inference.settings import Settings, as_names
from shelfwise.inference.summaries import require_share
from shelfwise.models.shelf_hmm.default_priors import DEFAULTS

if TYPE_CHECKING:
    from shelfwise.models.shelf_hmm.collection import ShelfFits
    from shelfwise.models.shelf_hmm.simulator import ShelfSimulation

_PRIOR_SUPPORTS: dict[str, Support] = {
    **dict.fromkeys(DEFAULTS, "real"),
    **dict.fromkeys((f"{block}_scale" for block in DEFAULTS), "positive"),
}
_CHOICES = {
    "emission": ("auto", "binomial", "negative_binomial", "poisson"),
    "initial": ("equal", "stationary"),
    "covariance": ("diagonal", "full"),
    "oos_state": (None, True, False),
    "exposure": (None, True, False),
}
_COVARIATE_LISTS = ("covariates", "transition_covariates")


@dataclass(frozen=True, repr=False)
class ShelfHMM(Settings):
    """A shelf that moves between empty and stocked, with demand that moves between levels.

    Each product is fitted alone, with its stores pooled. A setting left at None is chosen from the data,
    and the fit shows the choice. `docs/shelf-hmm.md` has the equations.

    Args:
        states: S, counting the out-of-stock state.
        oos_state: Whether the lowest state is the fixed one of equation 5. On, unless `states` is 1.
        epsilon: What an empty shelf still sells: for the binomial a purchase probability (1e-5), for
            counts a share of the store's usual sales (0.01; 0.03 by the hour).
        emission: "auto" is binomial if there are `tickets` and `store_tickets`, else negative binomial.
        exposure: Whether counts scale with `store_tickets`. On if that column is there.
        covariates: z of equation 4: columns, "weekday", "month" or "hour". By default price, holiday,
            weekday and hour, where they apply.
        transition_covariates: What shifts the transitions of equation 2. By default price; [] for none.
        initial: The first period's state probabilities: "equal", or "stationary" at the mean price.
        covariance: Whether a store's parameters are independent ("diagonal") or correlated ("full").
        priors: Replacements by name, as in `{"level": sw.Prior("Normal", mu=-5, sigma=1)}`.

    >>> ShelfHMM(2, covariates=["price", "month"])
    ShelfHMM(states=2, covariates=('price', 'month'))
    """

    states: int = 3
    _: KW_ONLY
    oos_state: bool | None = None
    epsilon: float | None = None
    emission: Literal["auto", "binomial", "negative_binomial", "poisson"] = "auto"
    exposure: bool | None = None
    covariates: Sequence[str] | None = None
    transition_covariates: Sequence[str] | None = None
    initial: Literal["equal", "stationary"] = "equal"
    covariance: Literal["diagonal", "full"] = "diagonal"
    priors: Mapping[str, Prior] | tuple[tuple[str, Prior], ...] = ()

    def __post_init__(self) -> None:
        require_whole("states", self.states, 1)
        for name, choices in _CHOICES.items():
            require_choice(name, getattr(self, name), choices)
        settled: dict[str, Any] = {"states": int(self.states), "priors": checked_priors(self.priors, _PRIOR_SUPPORTS)}
        if self.epsilon is not None:
            require_share("epsilon", self.epsilon)
            settled["epsilon"] = float(self.epsilon)
        for name in _COVARIATE_LISTS:
            if (names := getattr(self, name)) is not None:
                settled[name] = as_names(names)
        self._settle(**settled)
        if self.states == 1 and (self.oos_state or self.transition_covariates):
            raise InputError("One state leaves no room for an out-of-stock state or transitions. Use states=2 or more.")

    @property
    def has_oos_state(self) -> bool:
        return self.states > 1 and self.oos_state is not False

    def build(self, sales: SalesSource, *, inspections: InspectionSource | None = None, forward: str = "numba") -> Any:
        """One product's `pm.Model`. `forward="scan"` is slower, but works with PyMC's JAX samplers."""
        from shelfwise.models.shelf_hmm.fitting import inspections_for
        from shelfwise.models.shelf_hmm.graph import build_model
        from shelfwise.models.shelf_hmm.posing import pose

        require_choice("forward", forward, ("numba", "scan"))
        sales = _one_product(sales)
        seen = inspections_for(sales, inspections)
        return build_model(pose(self, sales, None if seen is None else seen.rows), forward)

    def fit(
        self,
        sales: SalesSource,
        *,
        inspections: InspectionSource | None = None,
        seed: int | None = None,
        cores: int | None = None,
        client: Any = None,
        progress: bool = True,
        **sampling: Any,
    ) -> Any:
        """Find the posterior, and warn if it has not converged.

        Gives a `ShelfFit` for one product. For several it gives what `fit_each` does, which has the same
        tables. `inspections` enter as known states (equation 9).

        `sampling` may set `method`: "nuts", or "fast" for an approximation. NUTS takes `draws` (1000),
        `tune` (500), `chains` (4), `target_accept` and nutpie's `adaptation` (0.9 and "diag"; from 3,000
        observations, 0.8 and "draw_diag"), `thin` (1) and `extend` (True: a run that nearly
        converges is done again, three times as long). "fast" takes `draws` (100).
        """
        from shelfwise.models.shelf_hmm.fitting import fit_product, inspections_for

        sales = read_sales(sales)
        if len(sales.products) > 1 or client is not None:
            running = {"seed": seed, "cores": cores, "client": client, "progress": progress}
            fits = self.fit_each(sales, inspections=inspections, **running, **sampling)
            return fits if len(sales.products) > 1 else fits[sales.products[0]]
        plan, seen = self._sampling(sampling), inspections_for(sales, inspections)
        return fit_product(self, sales, seen, plan, settle_seed(seed), cores, progress).warn_if_unconverged()

    def fit_each(
        self,
        sales: SalesSource,
        *,
        inspections: InspectionSource | None = None,
        seed: int | None = None,
        cores: int | None = None,
        client: Any = None,
        progress: bool = True,
        folder: PathLike | None = None,
        **sampling: Any,
    ) -> "ShelfFits":
        """Fit every product into a mapping by name, on this machine's cores or a Dask `client`.

        One product's failure does not stop the rest. With a `folder`, fits are kept there rather than in
        memory, a repeated call with the same seed fits only what is missing or has changed, and Parquet
        that is partitioned by product is read a product at a time.
        """
        from shelfwise.models.shelf_hmm.chain.fit_run import FitRun, Plan
        from shelfwise.models.shelf_hmm.fitting import fit_products, inspections_for

        plan, seed = self._sampling(sampling), settle_seed(seed)
        if folder is None:
            sales = read_sales(sales)
            fits = fit_products(self, sales, inspections_for(sales, inspections), plan, seed, cores, progress, client)
        else:
            seen = None if inspections is None else read_inspections(inspections)
            run = FitRun(
                Plan(self, plan, seed),
                by_product(sales),
                seen,
                Path(folder),
                cores=cores,
                client=client,
                progress=progress,
            )
            deque(run, maxlen=0)
            fits = run.folder.as_fits()
        for name, error in fits.failures.items():
            warnings.warn(f"Product {name!r} was not fitted. {error}", DataWarning, stacklevel=2)
        return fits.warn_if_unconverged()

    def _sampling(self, options: Mapping[str, Any]) -> Sampling:
        plan = Sampling.of(options)
        if plan.method == "fast" and self.covariance == "full":
            raise InputError("method='fast' has no full covariance. Use method='nuts', or covariance='diagonal'.")
        return plan

    def simulate(
        self,
        *,
        stores: int = 10,
        periods: int = 469,
        products: int = 1,
        mean_sales: float = 15,
        seed: int | None = None,
    ) -> "ShelfSimulation":
        """Simulated daily sales from this model, by default of the paper's size, with the truth behind them.

        A stocked shelf sells about `mean_sales` a day, in a store of about 3,000 tickets.
        """
        from shelfwise.models.shelf_hmm.simulator import simulate

        return simulate(self, stores, periods, products, mean_sales, seed)

    def prior_replicas(self, sales: SalesSource, *, draws: int, seed: int | None = None) -> Replicas:
        """One product's observations, and `draws` sets like them from the prior, for `sw.prior_check`."""
        from shelfwise.models.shelf_hmm import replicas
        from shelfwise.models.shelf_hmm.posing import pose

        sales, rng = _one_product(sales), np.random.default_rng(settle_seed(seed))
        problem = pose(self, sales)
        thetas = replicas.draw_prior(problem, draws, rng)["store_parameters"]
        return Replicas(replicas.observations(sales.rows, problem.coded), replicas.replicate(problem, thetas, rng))


def _one_product(source: SalesSource) -> Sales:
    sales = read_sales(source)
    if len(sales.products) > 1:
        raise InputError(
            f"{sales.reading.source} has {len(sales.products)} products, and a model is of one. "
            f"Choose it with sales.for_product({sales.products[0]!r})."
        )
    return sales
