"""The settings of the shelf model, and the calls that start from them."""

import warnings
from collections import deque
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, cast

import numpy as np

from shelfwise.batch.recording import recorded_warnings
from shelfwise.core.fit import Predictive
from shelfwise.data.errors import DataWarning, InputError
from shelfwise.data.output import PathLike, as_path
from shelfwise.data.readers.inspections import InspectionSource, read_inspections
from shelfwise.data.readers.joining import matched
from shelfwise.data.readers.partitions import ByProduct, by_product
from shelfwise.data.readers.sales import SalesSource, read_sales
from shelfwise.data.tables import Inspections, Sales
from shelfwise.inference.sampling import Sampling, resolve_seed, with_sampling_options
from shelfwise.models.shelf_hmm.chain_level import ChainLevel
from shelfwise.models.shelf_hmm.data import ShelfData, one_product
from shelfwise.models.shelf_hmm.fitting import NeedsPaper, ShelfModel
from shelfwise.models.shelf_hmm.joint import joint_data, joint_prior_predictive
from shelfwise.models.shelf_hmm.simulate import ShelfSimulation, simulate
from shelfwise.models.shelf_hmm.states.filters import AlertRule
from shelfwise.retail import kept_stock
from shelfwise.retail.collection import ShelfFits
from shelfwise.retail.detection_run import DetectionRun
from shelfwise.retail.fit import ShelfFit
from shelfwise.retail.pipeline import Job, fit_block, fit_in_memory
from shelfwise.retail.store.parts import FitsInMemory

if TYPE_CHECKING:
    import pymc as pm

_CHANGES = "a change of the likelihood"  # for which data are read for the paper's model


@dataclass(frozen=True, repr=False)
class ShelfHMM(ShelfModel, kind="shelf_hmm"):
    """A shelf that moves between empty and stocked, whose demand moves too. `docs/shelf-hmm.md` has the equations.

    The default model, in `model.py`, fits a retailer's products and stores together. The paper's, in `paper.py`, has
    low and high demand, and fits each product alone. It is chosen by `paper=True`, by the binomial, or by a setting
    that only it has: those marked (P). A setting left at None is chosen from the data, and the fit shows the choice.

    Args:
        states: S, counting the out-of-stock state: 2 in the default model, and 3 in the paper's. Any but 2 is (P).
        oos_state: Whether the lowest state is the fixed one of equation 5. On, unless `states` is 1. False is (P).
        epsilon: What an empty shelf still sells: for the binomial a purchase probability (1e-5), and for counts a
            share of the demand (0.005; in the paper's model 0.01, and by the hour 0.03).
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
        """Make a fit of draws that you sampled yourself from the model that `build` gave.

        Args:
            data: What was given to `build`.
            idata: The draws, from any sampler.
            model: The PyMC model that was sampled, if you changed it.
            **others: The `inspections`, if `build` had them.

        Returns:
            A `ShelfFit`, or `ShelfFits` for several products.

        >>> model = sw.ShelfHMM()
        >>> sales = model.simulate(stores=3, periods=90, seed=1).sales
        >>> idata = model.fit(sales, seed=1, progress=False).idata
        >>> model.from_idata(sales, idata).stores
        ['store_1', 'store_2', 'store_3']
        """
        from shelfwise.inference.compat import groups_of

        sales = read_sales(data)
        if products := self._read_together(sales, others.get("inspections")):
            together = joint_data(products)
            joint = together.model.from_idata(together, idata, model=model)
            chain = ChainLevel.of_joint(joint, together.retailer.hierarchy)
            assert chain.joint is not None
            job = Job(self, Sampling(), joint.run.seed, upper=chain.joint.upper_levels)
            with recorded_warnings():  # reading the products gave them
                parts = fit_block(job, sales, _inspections_for(sales, others.get("inspections")), 1).parts
            return ShelfFits(FitsInMemory(parts, chain), {})
        is_of_paper = "run_out_term" in groups_of(idata)["posterior"].dims  # its odds differ by the state of demand
        checked = self.read(sales, paper_for=_CHANGES if is_of_paper else "", **others)
        return self.fit_of_draws(checked, idata, model).warn_if_unconverged()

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
            with suppress(NeedsPaper):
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
        return cast(ShelfFit, self.fit_data(self.read(sales, inspections), seed, cores, progress, sampling))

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
                is missing or has changed, and Parquet that is partitioned by product is read a block at a time.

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
            deque(run.by_block(), maxlen=0)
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
        """Fit and then detect, a block of products at a time, as `shelfwise detect` does.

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
        products = kept_stock.for_fitting(self, products, as_path(folder))
        job = Job(self, self._for_table(sampling, products, train_until), resolve_seed(seed), train_until)
        found = None if inspections is None else read_inspections(inspections, like=products.reading.conventions)
        return DetectionRun(job, rule, products, found, as_path(folder), cores=cores, client=client, progress=progress)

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
