"""The fits of several products, used as one."""

import inspect
import warnings
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property, partial
from typing import Any, Self, cast

import numpy as np
import pandas as pd
import xarray as xr

from shelfwise.core import fit_file, registry
from shelfwise.core.fit import Fit
from shelfwise.data.calendar import Calendar
from shelfwise.data.errors import ConvergenceWarning, DataWarning, InputError
from shelfwise.data.output import PathLike
from shelfwise.data.readers.future import Columns, FutureSource, read_future
from shelfwise.data.readers.joining import concerned
from shelfwise.data.readers.sales import SalesSource
from shelfwise.data.tables import Sales
from shelfwise.inference.bridge import Estimate
from shelfwise.inference.sampling import require_whole, resolve_seed, seed_for
from shelfwise.models.shelf_hmm.chain_level import ChainLevel
from shelfwise.models.shelf_hmm.forecast import forecasts
from shelfwise.models.shelf_hmm.joint import joint_data
from shelfwise.models.shelf_hmm.states import thresholds
from shelfwise.models.shelf_hmm.states.blocks import Detected, FittedBlock, alerts_among, require_oos_state
from shelfwise.models.shelf_hmm.states.filters import AlertRule
from shelfwise.retail.fit import ShelfFit
from shelfwise.retail.forecasting import forecast_fits, later_sales
from shelfwise.retail.idata import joint_idata
from shelfwise.retail.operations import ShelfOperations
from shelfwise.retail.saved_calibration import CalibrationFit
from shelfwise.retail.store.folder import ShelfFolder
from shelfwise.retail.store.parts import FitsInMemory, FitStore, contents_of, restore_parts


def _like(
    method: Callable[..., Any], table: Callable[..., pd.DataFrame], given: str | None
) -> Callable[..., pd.DataFrame]:
    """Give `table` the name and the text of one product's `method`, with an example that is `given` something."""
    text = (inspect.getdoc(method) or "").partition(">>>")[0]
    table.__name__, table.__qualname__ = method.__name__, f"ShelfFits.{method.__name__}"
    table.__doc__ = method.__doc__ if given is None else f"{text}>>> every_product = fits.{method.__name__}({given})"
    own, shown = inspect.signature(table), inspect.signature(method)
    named = {name: x for name, x in shown.parameters.items() if x.kind != x.VAR_KEYWORD}
    merged = sorted({**named, **own.parameters}.values(), key=lambda x: x.kind)
    vars(table)["__signature__"] = shown.replace(parameters=merged)
    return table


def _described_as(method: Callable[..., Any]) -> Callable[..., Callable[..., pd.DataFrame]]:
    return partial(_like, method, given="later")


def _over_periods(method: Callable[..., pd.DataFrame], has_own_example: bool = False) -> Callable[..., pd.DataFrame]:
    def table(self: "ShelfFits", sales: SalesSource | None = None, **options: Any) -> pd.DataFrame:
        later = _read_and_warn(self, sales)
        fits = (fit for fit in self.values() if later is None or concerned(later, fit.sales))
        return pd.concat([method(fit, later, **options) for fit in fits], ignore_index=True)

    return _like(method, table, None if has_own_example else "later")


def _read_and_warn(fits: "ShelfFits", sales: SalesSource | None) -> Sales | None:
    if sales is None:
        return None
    later = fits.read(sales)
    if unknown := [name for name in later.products if name not in fits]:
        message = f"{len(unknown)} products have no fit and are left out, such as {unknown[0]!r}."
        warnings.warn(f"{later.reading.source}: {message}", DataWarning, stacklevel=3)
    return later


def _rule(threshold: float | str = 0.5, delisted_after: int | None = None) -> AlertRule:
    return AlertRule.checked(threshold, delisted_after)


def _over_stores(method: Callable[..., pd.DataFrame], example: str = "") -> Callable[..., pd.DataFrame]:
    def table(self: "ShelfFits", *values: Any, **options: Any) -> pd.DataFrame:
        return pd.concat([method(fit, *values, **options) for fit in self.values()], ignore_index=True)

    return _like(method, table, example)


class ShelfFits(Mapping[str, ShelfFit], ShelfOperations):
    """A `ShelfFit` by product name, with the same tables stacked.

    Attributes:
        failures: For each product that could not be fitted, the reason.

    >>> sales = sw.ShelfHMM().simulate(stores=3, products=2, periods=90, seed=1).sales
    >>> earlier, later = sales.until("2024-03-15"), sales.after("2024-03-15")
    >>> fits = sw.ShelfHMM().fit_each(earlier, method="fast", seed=1, cores=1, progress=False)
    >>> fits["product_2"].stores
    ['store_1', 'store_2', 'store_3']
    """

    def __init__(self, store: FitStore, failures: Mapping[str, str]) -> None:
        self._store = store
        self.failures = dict(failures)

    @classmethod
    def of(cls, fits: "ShelfFit | ShelfFits") -> "ShelfFits":
        """Take one product's fit as a collection, with its filters where they stand."""
        if isinstance(fits, ShelfFits):
            return fits
        collection = cls(fits.store, {})
        collection.folder = fits.folder
        return collection

    @classmethod
    def of_folder(cls, folder: ShelfFolder) -> Self:
        fits = cls(folder, folder.index["failures"])
        fits.folder = folder
        return fits

    @property
    def store(self) -> FitStore:
        return self._store

    @cached_property
    def chain(self) -> ChainLevel | None:
        """What the products have in common, or None with `pool=False` or `paper=True`."""
        if (chain := self.store.chain()) is not None or len(self) < 2 or not self.store.first_part.model.pools:
            return chain
        parameters = [
            pd.DataFrame(np.concatenate(fit.data.layout.join(fit.posterior)), columns=fit.data.layout.labels)
            for fit in self.values()
        ]
        return ChainLevel.of_separate(parameters, self.converged)

    @cached_property
    def idata(self) -> Any:
        """The joint posterior as the installed ArviZ takes it, with a dim `product`, and the pointwise likelihood.

        Under the default model, `product_parameters` has each product's parameter vector. Products that were fitted
        apart have their own variables, side by side.
        """
        return joint_idata(self, getattr(self.store.chain(), "joint", None))

    def log_marginal_likelihood(self, rng: np.random.Generator) -> Estimate:
        """Estimate that of all the products, by bridge sampling."""
        every, joint = list(self.values()), getattr(self.store.chain(), "joint", None)
        estimates = [fit.log_marginal_likelihood(rng) for fit in every if joint is None or not fit.data.is_pooled]
        if joint is not None:
            data = joint_data([fit.data for fit in every if fit.data.is_pooled])
            estimates.append(Fit(data, *joint).log_marginal_likelihood(rng))
        values, errors = zip(*estimates, strict=True)
        return Estimate(sum(values), float(np.linalg.norm(errors)))

    @cached_property
    def calibration(self) -> CalibrationFit | None:
        """The second model by which fits of formats 3 and 4 learned from inspections. Later fits have None."""
        return cast(CalibrationFit | None, self.store.calibration())

    def alert_threshold(
        self,
        sales: SalesSource | None = None,
        *,
        visit: float | None = None,
        miss: float | None = None,
        budget: float | None = None,
    ) -> float:
        """Find the threshold at which a visit pays, or that keeps to a budget; given both, the higher.

        Args:
            sales: For a budget, the sales to count alerts in. By default the fitted ones. The last four weeks count.
            visit: What one visit to a shelf costs.
            miss: What an empty shelf costs, in the same money, if nobody goes. This trusts the probabilities.
            budget: How many shelves can be visited on an average day, over all stores.

        Returns:
            A probability, for the `threshold` of `detect`.

        >>> fits.alert_threshold(visit=2, miss=10)
        0.2
        """
        has_costs = budget is None or visit is not None or miss is not None
        lowest = thresholds.for_costs(visit, miss) if has_costs else thresholds.LOWEST
        thresholds.check_budget(budget, lowest)
        if budget is None:
            return lowest
        return thresholds.for_budget(thresholds.daily_peaks(self.detect(sales, threshold=lowest)), budget, lowest)

    def __getitem__(self, product: str) -> ShelfFit:
        return cast(ShelfFit, self.store[product])

    def __contains__(self, product: object) -> bool:
        return product in self.store

    def __iter__(self) -> Iterator[str]:
        return iter(self.store)

    def __len__(self) -> int:
        return len(self.store)

    def __repr__(self) -> str:
        return f"{self._title}\n{self.verdicts()}"

    oos_probability = _over_periods(ShelfFit.oos_probability)
    state_probabilities = _over_periods(ShelfFit.state_probabilities)
    true_stock = _over_periods(ShelfFit.true_stock, has_own_example=True)
    most_likely_path = _over_periods(ShelfFit.most_likely_path)
    demand = _over_periods(ShelfFit.demand)
    transition_probabilities = _over_stores(ShelfFit.transition_probabilities)
    purchase_probabilities = _over_stores(ShelfFit.purchase_probabilities)
    steady_state = _over_stores(ShelfFit.steady_state)
    store_scores = _over_stores(ShelfFit.store_scores)
    contrast = _over_stores(ShelfFit.contrast, '{"price": 2.0}')

    @_described_as(ShelfFit.detect)
    def detect(self, sales: SalesSource | None = None, **options: Any) -> pd.DataFrame:
        rule = _rule(**options)
        tables = [found.table for _, found in self.detected(_read_and_warn(self, sales), rule)]
        return pd.concat(tables).sort_values("product", kind="stable", ignore_index=True)

    @_described_as(ShelfFit.alerts)
    def alerts(self, sales: SalesSource | None = None, **options: Any) -> pd.DataFrame:
        return alerts_among(self.detect(sales, **options))

    def detected(self, later: Sales | None, rule: AlertRule) -> Iterator[tuple[FittedBlock, Detected]]:
        """Filter each block of which the `later` sales say anything. Without them, filter the fitted periods."""
        for block in self.store.blocks():
            if later is None or concerned(later, block.sales):
                require_oos_state(block.backend.layout)
                yield block, block.detected(later, rule)

    def count_empty(
        self, sales: SalesSource | None, shelves: pd.DataFrame, *, draws: int, seed: int | None = None
    ) -> np.ndarray:
        """Count the empty shelves as `ShelfFit.count_empty` does, over all products.

        Args:
            sales: Sales after the fitted ones, or None for the fitted periods.
            shelves: The `date`, `store` and `product` of each to count.
            draws: How many paths.
            seed: The same whole number gives the same result. None takes a fresh one.

        Returns:
            A count for each path.

        >>> fits.count_empty(later, later.to_frame()[["date", "store", "product"]], draws=100, seed=1).shape
        (100,)
        """
        seed, later = resolve_seed(seed), None if sales is None else self.read(sales)
        parts = shelves.groupby("product")
        return np.sum(
            [self[name].count_empty(later, part, draws=draws, seed=seed_for(seed, name)) for name, part in parts],
            axis=0,
        )

    def forecast(
        self,
        periods: FutureSource,
        *,
        sales: SalesSource | None = None,
        interval: float = 0.9,
        seed: int | None = None,
        progress: bool = False,
        cores: int | None = None,
        **reading: Any,
    ) -> pd.DataFrame:
        """Forecast every product, from the last period of any.

        Fits in a folder carry on from where `detect` or `score` left their filters, unless `sales` are given.

        Args:
            periods: How many, or a table of them, as for `ShelfFit.forecast`.
            sales: Sales after those fitted, to take in first.
            interval: The probability between `lower` and `upper`.
            seed: The same whole number gives the same result. None takes a fresh one.
            progress: Whether to show a progress bar.
            cores: How many to use, given some hundreds of series. By default all that this process may.
            **reading: Options of `read_sales`, for a file of `periods`.

        Returns:
            The columns of `ShelfFit.forecast`.

        >>> fits.forecast(7, seed=1).groupby("product").size().to_dict()
        {'product_1': 21, 'product_2': 21}
        """
        return forecasts.as_table(self.paths(periods, sales, resolve_seed(seed), progress, cores, **reading), interval)

    def paths(
        self,
        periods: FutureSource,
        sales: SalesSource | None,
        seed: int,
        progress: bool,
        cores: int | None = 1,
        **reading: Any,
    ) -> Iterator[forecasts.SeriesForecast]:
        coming = partial(read_future, periods, **{"like": self.store.like, **reading})
        return forecast_fits(self.store, self.folder, coming, sales, forecasts.Simulating(seed), progress, cores)

    def forecast_draws(
        self,
        product: str,
        periods: FutureSource,
        *,
        sales: SalesSource | None = None,
        draws: int = 1000,
        seed: int | None = None,
    ) -> xr.Dataset:
        """Give one product's paths, from where `forecast` starts.

        Args:
            product: Its name.
            periods: How many, or a table of them, as for `ShelfFit.forecast`.
            sales: Sales after those fitted, to take in first.
            draws: How many paths.
            seed: The same whole number gives the same result. None takes a fresh one.

        Returns:
            An xarray Dataset of `demand`, `sales` and `out_of_stock`, by `draw`, `store` and `date`.

        >>> fits.forecast_draws("product_1", 7, draws=200, seed=1)["demand"].shape
        (200, 3, 7)
        """
        require_whole("draws", draws, 1)
        self._require(product)

        def coming(calendar: Calendar, last: int, series: pd.DataFrame, used: Columns) -> pd.DataFrame:
            return read_future(
                periods, calendar, last, series[series["product"] == product], used, like=self.store.like
            )

        simulating = forecasts.Simulating(resolve_seed(seed), draws)
        return forecasts.as_draws(forecast_fits(self.store, self.folder, coming, sales, simulating))

    def to_idata(self, product: str, *, predictive: bool = False, seed: int | None = None) -> Any:
        """Give one product's fit to ArviZ, as `Fit.to_idata` does.

        Args:
            product: Its name.
            predictive: Whether to add the prior and both predictive groups.
            seed: The same whole number gives the same result. None takes a fresh one.

        Returns:
            A `DataTree`, or with ArviZ 0.23 an `InferenceData`.

        >>> fits.to_idata("product_1")["posterior"].sizes["store"]
        3
        """
        self._require(product)
        return self[product].to_idata(predictive=predictive, seed=seed)

    def _require(self, product: str) -> None:
        if product not in self:
            raise InputError(f"There is no fit of product {product!r}. Choose one such as {next(iter(self))!r}.")

    def read(self, sales: SalesSource) -> Sales:
        return later_sales(self.store, sales)

    def _repr_html_(self) -> str:
        return f"<b>{self._title}</b>{self.verdicts().to_html(max_rows=20)}"

    @property
    def _title(self) -> str:
        return f"ShelfFits of {len(self)} products" + (f"; {len(self.failures)} more failed" if self.failures else "")

    @property
    def converged(self) -> bool:
        """Whether every product's fit converged."""
        return all(row["converged"] for row in self.store.summaries.values())

    def summary(self, *, interval: float = 0.95) -> pd.DataFrame:
        """Summarise each product's population parameters.

        Args:
            interval: The probability between `lower` and `upper`.

        Returns:
            `product`, `parameter`, and its `mean`, `lower` and `upper`.

        >>> fits.summary().groupby("product").head(1)[["product", "parameter", "mean"]].round(1)
              product parameter  mean
        0   product_1     level  -5.5
        50  product_2     level  -5.3
        """
        return self._stacked(lambda fit: fit.summary(interval=interval))

    def learned(self) -> pd.DataFrame:
        """Say how far each product's sales have moved each population parameter from its prior.

        Returns:
            `product`, and the columns of `Fit.learned`.

        >>> list(fits.learned())
        ['product', 'parameter', 'contraction', 'shift']
        """
        return self._stacked(ShelfFit.learned)

    def _stacked(self, table_of: Callable[[ShelfFit], pd.DataFrame]) -> pd.DataFrame:
        tables = {name: table_of(fit) for name, fit in self.items()}
        return pd.concat(tables, names=["product"]).reset_index("product").reset_index(drop=True)

    def verdicts(self) -> pd.DataFrame:
        """Say how each product was fitted, and whether its fit can be trusted.

        Returns:
            `product`, the number of `stores`, `emission`, the `quantity` counted, `method`, `converged`, `max_rhat`,
            `min_ess`, any `advice`, whether its demand is only a `lower_bound`, in how many stores its sales
            pile up `at_ceiling`, and what its demand is `reported_in`.

        >>> fits.verdicts()[["product", "method", "converged"]]
             product method  converged
        0  product_1   fast       True
        1  product_2   fast       True
        """
        return pd.DataFrame(list(self.store.summaries.values()))

    def warn_if_unconverged(self) -> Self:
        if doubtful := [row for row in self.store.summaries.values() if not row["converged"]]:
            first = f"For product {doubtful[0]['product']!r}: {doubtful[0]['advice']}"
            message = f"{len(doubtful)} of {len(self)} fits did not converge; verdicts() lists them. {first}"
            warnings.warn(message, ConvergenceWarning, stacklevel=3)
        return self

    def save(self, path: PathLike) -> None:
        """Write all the fits to one netCDF file that `sw.load` opens.

        Args:
            path: Where. An earlier file is replaced only by a whole one.

        >>> fits.save("range.nc")
        """
        header, groups = contents_of(list(self.store.parts()), self.failures)
        if (chain := self.store.chain()) is not None:
            header["chain"], parts = chain.file_contents()
            groups |= {f"chain_{name}": group for name, group in parts.items()}
        if self.calibration is not None:
            header["calibration"], parts = self.calibration.file_contents()
            groups |= {f"calibration_{name}": group for name, group in parts.items()}
        fit_file.write(path, header, groups)

    @classmethod
    def restore(cls, header: Mapping[str, Any], groups: Mapping[str, xr.Dataset], path: PathLike) -> Self:
        parts, chain, calibration = fit_file.parts_of(groups), None, None
        if "chain" in header:
            chain = ChainLevel.restore(header["chain"], parts.get("chain", {}))
        elif "fingerprint" in header or any("block" in part for part in header["products"]):
            raise InputError(f"{path}: this is only a part of a 'fits' folder. Give that folder.")
        if "calibration" in header:
            calibration = registry.restore(header["calibration"], parts["calibration"], path)
        return cls(FitsInMemory(restore_parts(header, groups, path), chain, calibration), header["failures"])
