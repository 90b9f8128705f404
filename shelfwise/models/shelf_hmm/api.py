"""The settings of the shelf model, and the calls that start from them."""

import warnings
from collections import deque
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, cast

import numpy as np
import xarray as xr

from shelfwise.core.fit import Predictive
from shelfwise.core.model import Sample
from shelfwise.data.errors import DataWarning, InputError
from shelfwise.data.output import PathLike, as_path
from shelfwise.data.readers.inspections import InspectionSource, read_inspections
from shelfwise.data.readers.joining import matched
from shelfwise.data.readers.partitions import ByProduct, by_product
from shelfwise.data.readers.sales import SalesSource, read_sales
from shelfwise.data.tables import Inspections, Sales, end_of
from shelfwise.inference.convergence import of_approximation
from shelfwise.inference.draws import labelled
from shelfwise.inference.laplace import MANY_STEPS, approximate
from shelfwise.inference.sampling import Density, Sampling, resolve_seed, seed_for, with_sampling_options
from shelfwise.models.shelf_hmm.chain.collection import ShelfFits
from shelfwise.models.shelf_hmm.chain.joint import joint_data, joint_prior_predictive
from shelfwise.models.shelf_hmm.chain.products import DetectionRun, Job, fit_in_memory
from shelfwise.models.shelf_hmm.chain_level import ChainLevel
from shelfwise.models.shelf_hmm.data import ShelfData, one_product
from shelfwise.models.shelf_hmm.design.settings import SIGNALS, Changes, ShelfSettings
from shelfwise.models.shelf_hmm.forecast.paths import replicates
from shelfwise.models.shelf_hmm.model import retailer_model
from shelfwise.models.shelf_hmm.results import ShelfFit
from shelfwise.models.shelf_hmm.sampling.draws import explained, rounded
from shelfwise.models.shelf_hmm.simulate import ShelfSimulation, simulate
from shelfwise.models.shelf_hmm.states.adjustment import Adjustment
from shelfwise.models.shelf_hmm.states.filters import AlertRule
from shelfwise.models.shelf_hmm.terms.clock import Clock

if TYPE_CHECKING:
    import pymc as pm

_TUNE = 300  # the chains start near the mode, in coordinates that leave little to learn
_MOST_ROWS_FOR_NUTS = 2000  # of the default model, which then take about a minute on two cores
_CHANGES = "a change of the likelihood"


class _NeedsPaper(InputError):
    """A subclass's `define` asks for what only the paper's model has, and so its data are read for that."""


@dataclass(frozen=True, repr=False)
class ShelfHMM(ShelfSettings[ShelfData, ShelfFit], kind="shelf_hmm"):
    """A shelf that moves between empty and stocked, whose demand moves too. `docs/shelf-hmm.md` has the equations.

    The default model, in `model.py`, fits a retailer's products and stores together. The paper's, in `paper.py`, has
    low and high demand, and fits each product alone. It is chosen by `paper=True`, by the binomial, or by a setting
    that only it has: those marked (P). A setting left at None is chosen from the data, and the fit shows the choice.

    Args:
        states: S, counting the out-of-stock state: 2 in the default model, and 3 in the paper's. Any but 2 is (P).
        oos_state: Whether the lowest state is the fixed one of equation 5. On, unless `states` is 1. False is (P).
        epsilon: What an empty shelf still sells: for the binomial a purchase probability (1e-5), and for counts a
            share of the demand (0.005, and more by the hour; in the paper's model 0.01 and 0.03).
        emission: "auto" is binomial if there are `tickets` and `store_tickets` and no stock, else negative binomial.
        exposure: Whether counts scale with `store_tickets`. On if that column is there.
        covariates: z of equation 4: columns, "weekday", "month" or "hour". By default price, holiday,
            promotion, weekday and hour, where they apply, and with 18 months of sales a yearly season.
        transition_covariates: (P) What shifts the transitions of equation 2. In the paper's model, by default price.
        initial: The first period's state probabilities: "equal", or (P) "stationary" at the mean price.
        covariance: Whether a store's parameters are independent ("diagonal") or (P) correlated ("full").
        priors: Replacements by name, as in `{"level": sw.Prior("Normal", mu=-5, sigma=1)}`. A name such as
            "effect[rain]" replaces one element's. A name that only the paper's model has is (P).
        depletion: Whether a shelf empties by selling, so that its hazard follows its own earlier sales.
        supply: Whether a product that is silent in its other stores is likelier to be out in this one.
        traffic: Whether the store's other products show how busy it was, in place of `store_tickets`.
        drift: Whether the level of demand moves, in later scoring too. Only the default model's can.
        bulk: Whether a negative binomial has a rare part for bulk purchases.
        pool: Whether the default model fits products together, by category, by store and over the retailer.
        calibrate: Whether inspections teach the default model's parameters, as well as their own periods' states.
        paper: True gives the paper's model as published: it turns off each of those seven, and `stock`, that is left at
            None, has the month in place of promotions, and lets each state have its own slopes. Otherwise the first
            three are on for counts, though traffic only by the hour or day, and off for the binomial.
        stock: Whether to use any columns `stock`, `received` and `counted`, and `in_stock` or `out_of_stock`. A period
            that sold out then shows only that demand was at least its sales, the stock book is evidence of an empty
            shelf, and alerts have a cause. On if the sales have such a column and `units`. See `docs/stock-book.md`.
        terms: What to add to the model that the other settings give, from `sw.terms` or of your own.

    >>> sw.ShelfHMM(2, covariates=["price", "month"])
    ShelfHMM(states=2, covariates=('price', 'month'))
    >>> model = sw.ShelfHMM()
    >>> sales = model.simulate(stores=3, products=2, periods=90, seed=1).sales
    """

    methods: ClassVar[tuple[str, ...]] = ("nuts", "fast")
    data_type: ClassVar[Any] = ShelfData
    fit_type: ClassVar[Any] = ShelfFit

    def build(
        self, sales: SalesSource, *, inspections: InspectionSource | None = None, forward: str = "numba", **changes: Any
    ) -> "pm.Model":
        """Build the PyMC model that `fit` samples. Nothing is fitted.

        Inside `with pm.Model():` it adds to that model, so the `changes` can be made of your own variables.

        Args:
            sales: As `read_sales` takes them. The paper's model is of one product, and the default of any number.
            inspections: Shelves seen empty or stocked, as `read_inspections` takes them.
            forward: How the states are summed out: "numba", or "scan", which is slower but runs on JAX too.
            **changes: `demand`, `run_out` and `stay_out` are added to those predictors, and broadcast to (store, date).
                `emission` is a function from the mean counts, (store, date, state), to a `.dist()` of them.
                Any of these chooses the paper's model.

        Returns:
            A plain `pm.Model`, whose sales have the dims `store` and `date`; or for many products `series` and `date`.

        >>> model.build(sales.for_product("product_1")).observed_RVs
        [sales]
        """
        sales = read_sales(sales)
        if not changes and (products := self._read_together(sales, inspections)):
            return joint_data(products).retailer.build(forward)
        options = changes if forward == "numba" else {"forward": forward, **changes}  # a subclass may take none
        return self.define(self.read(sales, inspections, _CHANGES if changes else ""), **options)

    def from_idata(self, data: Any, idata: Any, *, model: "pm.Model | None" = None, **others: Any) -> Any:
        from shelfwise.inference.compat import groups_of

        sales = read_sales(data)
        if products := self._read_together(sales, others.get("inspections")):
            together = joint_data(products)
            joint = together.model.from_idata(together, idata, model=model)
            return ShelfFits.of_joint(products, ChainLevel.of_joint(joint, together.retailer.hierarchy))
        is_of_paper = "run_out_term" in groups_of(idata)["posterior"].dims  # its odds differ by the state of demand
        return super().from_idata(sales, idata, model=model, paper_for=_CHANGES if is_of_paper else "", **others)

    from_idata.__doc__ = ShelfSettings.from_idata.__doc__

    def prior_predictive(self, data: Any, *, draws: int, seed: int | None = None) -> Predictive:
        sales = read_sales(data)
        if products := self._read_together(sales, None):
            return joint_prior_predictive(products, draws, np.random.default_rng(resolve_seed(seed)))
        return super().prior_predictive(sales, draws=draws, seed=seed)

    def _read_together(self, sales: Sales, inspections: InspectionSource | None) -> list[ShelfData]:
        """Read each product, if they are several and make one model. Otherwise give none."""
        if len(sales.products) < 2 or not self.pools or self.takes_paper(sales.rows.columns):
            return []
        known = _inspections_for(sales, inspections)
        return [self.read(own, (known and known.for_product(name)) or None) for name, own in sales.by_product()]

    def build_stock(self, sales: SalesSource) -> "pm.Model":
        """Build the PyMC model of the stock that one store truly had of one product, by the day.

        `fit` filters the same model in compiled code, with its chances held at point estimates.

        Args:
            sales: Of one store and product, with a column `stock` or `received`. The book must stay within 50 units.

        Returns:
            A plain `pm.Model`, whose `HiddenMarkov` has 0 to 63 units on the shelf, and then as many off it.

        >>> records, _ = sw.studies.Supermarket(stores=1, products=1, seed=1).run(30)
        >>> sw.ShelfHMM().build_stock(records).free_RVs[:3]
        [loss, gain, all_gone]
        """
        from shelfwise.models.shelf_hmm.stock_model import of_series

        return of_series(self.read(sales))

    def read(self, data: SalesSource, inspections: InspectionSource | None = None, paper_for: str = "") -> ShelfData:  # type: ignore[override]
        sales = one_product(data)
        known = _inspections_for(sales, inspections)
        rows = known.rows if known else None
        found = ShelfData.read(self, sales, rows, paper_for)
        if found.is_moving and self._is_redefined:
            with suppress(_NeedsPaper):
                if not found.needs_graph:
                    return found
            return ShelfData.read(self, sales, rows, _CHANGES)
        return found

    @with_sampling_options
    def fit(  # type: ignore[override]
        self,
        sales: SalesSource,
        *,
        inspections: InspectionSource | None = None,
        seed: int | None = None,
        cores: int | None = None,
        client: Any = None,
        progress: bool = True,
        **sampling: Any,
    ) -> ShelfFit | ShelfFits:
        """Find the posterior, and warn if it has not converged.

        `method="fast"` is a Gaussian approximation, which suits a whole retailer. The default model takes it unasked
        beyond 2,000 rows, where NUTS would need more than about a minute, unless an option of NUTS is given.
        NUTS tunes for 300 steps here, and a run that nearly converges is doubled, up to three times.

        Args:
            sales: As `read_sales` takes them.
            inspections: Shelves seen empty or stocked, which enter as known states (equation 9).
            seed: The same whole number gives the same result. None takes a fresh one.
            cores: How many to use. By default all that this process may.
            client: A Dask client, to fit on its workers.
            progress: Whether to show a progress bar.

        Returns:
            A `ShelfFit` for one product. For several, a `ShelfFits`, which has the same tables.

        >>> model.fit(sales.for_product("product_1"), method="fast", seed=1).states
        ['out_of_stock', 'low', 'high']
        """
        sales = read_sales(sales)
        if len(sales.products) > 1 or client is not None:
            running = {"seed": seed, "cores": cores, "client": client, "progress": progress}
            fits = self.fit_each(sales, inspections=inspections, **running, **sampling)
            return fits if len(sales.products) > 1 else fits[sales.products[0]]
        self._check(sampling)
        return self.fit_data(self.read(sales, inspections), seed, cores, progress, sampling)

    @with_sampling_options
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
    ) -> ShelfFits:
        """Fit every product, and what they have in common. One product's failure does not stop the rest.

        Args:
            sales: As `read_sales` takes them.
            inspections: Shelves seen empty or stocked, as `read_inspections` takes them.
            seed: The same whole number gives the same result. None takes a fresh one.
            cores: How many to use. By default all that this process may.
            client: A Dask client, to fit on its workers.
            progress: Whether to show a progress bar.
            folder: Where to keep the fits, in place of memory. A repeated call with the same seed then fits only what
                is missing or has changed, and Parquet that is partitioned by product is read a product at a time.

        Returns:
            A `ShelfFits`, which maps each product's name to its fit.

        >>> list(model.fit_each(sales, method="fast", seed=1, cores=1, progress=False))
        ['product_1', 'product_2']
        """
        if folder is None:
            sales = read_sales(sales)
            job = Job(self, self._for_table(sampling, ByProduct(sales), None), resolve_seed(seed))
            fits = fit_in_memory(job, sales, _inspections_for(sales, inspections), cores, client, progress)
        else:
            running = {"seed": seed, "cores": cores, "client": client, "progress": progress}
            run = self.detect_each(sales, folder, inspections=inspections, **running, **sampling)
            deque(run, maxlen=0)
            fits = ShelfFits.of_folder(run.folder)
        for name, error in fits.failures.items():
            warnings.warn(f"Product {name!r} was not fitted. {error}", DataWarning, stacklevel=2)
        return fits.warn_if_unconverged()

    @with_sampling_options
    def detect_each(
        self,
        sales: SalesSource | ByProduct,
        folder: PathLike,
        *,
        inspections: InspectionSource | None = None,
        train_until: str | None = None,
        threshold: float | str = 0.5,
        delisted_after: int | None = None,
        budget: float | None = None,
        seed: int | None = None,
        cores: int | None = None,
        client: Any = None,
        progress: bool = True,
        **sampling: Any,
    ) -> DetectionRun:
        """Fit and then detect, a product at a time, as `shelfwise detect` does.

        Args:
            sales: As `read_sales` takes them.
            folder: Where the fits go, with the filters from which `sw.load(folder).score` carries on.
            inspections: Shelves seen empty or stocked, as `read_inspections` takes them.
            train_until: The last date to fit. Later ones are only scored. By default all are fitted.
            threshold: The probability above which to alert, or "most_likely" for the paper's rule.
            delisted_after: How many periods of zeros put a product out of season: by default 28 days, 26 weeks or 12
                months.
            budget: Raises the threshold until at most so many shelves have an alert on an average day of the last four
                weeks.
            seed: The same whole number gives the same result. None takes a fresh one.
            cores: How many to use. By default all that this process may.
            client: A Dask client, to fit on its workers.
            progress: Whether to show a progress bar.

        Returns:
            A run to iterate over. Each item has a product's `summary`, and its `detections` as from `ShelfFit.detect`.

        >>> run = model.detect_each(sales, "fits", method="fast", seed=1, cores=1, progress=False)
        >>> [len(product.detections) for product in run]
        [270, 270]
        """
        self._check(sampling)
        rule = AlertRule.checked(threshold, delisted_after, budget)
        products = sales if isinstance(sales, ByProduct) else by_product(sales)
        job = Job(self, self._for_table(sampling, products, train_until), resolve_seed(seed), train_until, rule)
        found = None if inspections is None else read_inspections(inspections, like=products.reading.conventions)
        return DetectionRun(job, products, found, as_path(folder), cores=cores, client=client, progress=progress)

    def simulate(
        self,
        *,
        stores: int = 10,
        periods: int = 469,
        products: int = 1,
        mean_sales: float = 15,
        seed: int | None = None,
    ) -> ShelfSimulation:
        """Simulate daily sales from this model, by default of the paper's size.

        Args:
            stores: How many. Each has about 3,000 tickets a day.
            periods: How many days, from 2024-01-01.
            products: How many.
            mean_sales: About how many tickets a day have the product, when it is stocked.
            seed: The same whole number gives the same result. None takes a fresh one.

        Returns:
            A `ShelfSimulation`: the `sales`, and the `truth` behind them.

        >>> list(model.simulate(stores=2, periods=30, seed=1).truth)
        ['date', 'store', 'product', 'state', 'out_of_stock']
        """
        found = simulate(self, stores, periods, products, mean_sales, seed)
        if self._is_redefined and self.read(found.sales.for_product(found.sales.products[0])).needs_graph:
            raise InputError(
                f"simulate does not know the likelihood in {type(self).__name__}.define. Use sw.prior_check, or "
                "pm.sample_prior_predictive on the built model."
            )
        return found

    def define(self, data: ShelfData, forward: str = "numba", **changes: Any) -> "pm.Model":
        import pymc as pm

        from shelfwise.models.shelf_hmm.design.columns import add_columns
        from shelfwise.models.shelf_hmm.paper import paper_model

        if not data.is_moving:
            return paper_model(data, forward, **changes)
        if changes:
            raise _NeedsPaper(f"{', '.join(changes)} can only be given to the paper's model. Use ShelfHMM(states=3).")
        with pm.Model(coords=data.coords) as model:
            columns = add_columns(data.layout, data.design)
            if self.calibrate is False:
                columns = columns._replace(inspected=-1)
            retailer_model(data.hierarchy, data.priors, columns, forward)
        return model

    @property
    def _is_redefined(self) -> bool:
        return type(self).define is not ShelfHMM.define

    @property
    def pools(self) -> bool:
        if self.pool and self._is_redefined:
            raise InputError(f"Pooling knows only models made of terms, and {type(self).__name__} has its own define.")
        return super().pools and not self._is_redefined

    def changes_in(self, data: ShelfData) -> Changes:
        if not self._is_redefined:
            return "nothing"
        from shelfwise.inference.external import what_differs
        from shelfwise.models.shelf_hmm.backends.graph import require_same_data

        own = super().standalone(data)
        if (changes := what_differs(ShelfHMM().standalone(data), own)) == "likelihood" and not data.is_moving:
            require_same_data(own, data.layout, data.design)
        return changes

    def adopts(self, data: ShelfData, model: "pm.Model") -> bool:
        from shelfwise.models.shelf_hmm.backends.graph import require_same_data

        if data.is_moving:
            return False
        require_same_data(model, data.layout, data.design)
        data.changes, data.given = "given likelihood", model
        return True

    def standalone(self, data: ShelfData, *options: Any) -> "pm.Model":
        if vars(data).get("changes") != "given likelihood":
            return super().standalone(data, *options)
        if data.given is None:
            raise InputError(
                f"The fit of product {data.sales.products[0]!r} has a likelihood of your own, which a saved fit does "
                "not keep. Give it again, as in from_idata(sales, fit.posterior, model=my_model)."
            )
        return data.given

    def density(self, data: ShelfData) -> Density:
        if data.is_moving:
            return data.as_retailer() if data.changes == "nothing" else super().density(data)

        from shelfwise.models.shelf_hmm.sampling.coordinates import coordinates, of_changed_model
        from shelfwise.models.shelf_hmm.sampling.fused import fused_posterior

        model = self.standalone(data)
        return (
            coordinates(fused_posterior(model, data), data)
            if data.changes == "nothing"
            else of_changed_model(model, data)
        )

    def sampling(self, data: ShelfData, options: Mapping[str, Any]) -> Sampling:
        rows = int(data.design.panel.observed.sum())
        if data.is_moving:
            return self._check(self._with_method(options, rows)).for_size(0, careful=0.85)
        return self._check(options).for_size(rows, careful=0.85)

    def _for_table(self, options: Mapping[str, Any], sales: ByProduct, until: str | None) -> Sampling:
        """Choose for all the products at once."""
        if self.takes_paper(sales.columns):
            return self._check(options)
        first, last = sales.calendar.number([sales.first_date, sales.last_date])
        if until is not None:
            last = min(last, sales.calendar.number([end_of(until)])[0])
        return self._check(self._with_method(options, len(sales.series) * (last - first + 1)))

    def _with_method(self, options: Mapping[str, Any], rows: int) -> Mapping[str, Any]:
        """Choose the fast method for many rows of the default model, unless the options or a `define` need NUTS."""
        given = {name for name, value in options.items() if value is not None} - {"draws"}
        if rows > _MOST_ROWS_FOR_NUTS and not given and not self._is_redefined:
            return {**options, "method": "fast"}
        return options

    def sample(self, data: ShelfData, sampling: Sampling, seed: int, cores: int | None, progress: bool) -> Sample:
        seed = seed_for(seed, data.sales.products[0])
        if data.is_moving and data.changes == "nothing":
            return cast(Sample, data.density.sample(sampling, seed, cores, progress))
        if sampling.method != "fast":
            drawn = super().sample(data, sampling, seed, cores, progress)
            return (
                drawn._replace(posterior=rounded(drawn.posterior, data.layout)) if data.changes == "nothing" else drawn
            )
        if data.changes != "nothing":
            raise InputError(
                f"method='fast' knows only models made of terms, and {type(self).__name__}.define changes the "
                f"{data.changes}. Use method='nuts', or write the change as a term or among `priors`."
            )
        # Rare stockouts are what skews a posterior. By the hour there are many, and the priors are tight.
        is_skewed = not {Clock(), SIGNALS["depletion"]} <= set(data.encoding.terms)
        rng, steps = np.random.default_rng(seed), MANY_STEPS * is_skewed
        found = approximate(data.log_likelihood, data.mode, data.population_prior, sampling.draws, rng, steps)
        draws = {
            **data.layout.split(found.mean),
            **data.layout.split(found.scale, "_scale"),
            "store_parameters": found.theta,
        }
        return Sample(labelled(draws, 1, *self.labels(data)), xr.Dataset(), of_approximation(data.mode.converged))

    def finished(self, fit: ShelfFit) -> ShelfFit:
        if not fit.data.is_moving:
            fit.convergence = explained(fit.convergence, fit.posterior, fit.data)
        return fit

    def restore(self, header: Mapping[str, Any], groups: Mapping[str, xr.Dataset]) -> ShelfFit:
        return super().restore(header, groups).adjusted(Adjustment(**header.get("adjustment", {})))

    def labels(self, data: ShelfData) -> tuple[Mapping[str, Any], Mapping[str, Any]]:
        if data.changes == "nothing":
            return data.hierarchy.dims if data.is_moving else data.layout.dims, data.coords
        model = self.standalone(data)
        return model.named_vars_to_dims, model.coords

    def predictive(self, data: ShelfData, draws: Mapping[str, np.ndarray], rng: np.random.Generator) -> Predictive:
        backend = data.backend(draws)
        counts = replicates(rng, backend, backend.theta(draws), data.design)
        counts = np.minimum(counts, data.design.panel.stock)
        return Predictive(data.observations, counts[:, data.design.informative])

    def _check(self, options: Mapping[str, Any]) -> Sampling:
        sampling = Sampling.of(options, tune=_TUNE)
        if sampling.method == "fast" and self.covariance == "full":
            raise InputError("method='fast' has no full covariance. Use method='nuts', or covariance='diagonal'.")
        return sampling


def _inspections_for(sales: Sales, source: InspectionSource | None) -> Inspections | None:
    """The inspections that fall in the periods of `sales`, one for each, dated as those periods are."""
    if source is None:
        return None
    found = read_inspections(source, like=sales)
    used = matched(found, sales)
    if len(used) < len(found):
        warnings.warn(
            f"{found.reading.source}: {len(found) - len(used):,} of {len(found):,} inspections are left out of the "
            "fit. They match no store, product and period of the sales, or are not the last in their period.",
            DataWarning,
            stacklevel=4,
        )
    return used
