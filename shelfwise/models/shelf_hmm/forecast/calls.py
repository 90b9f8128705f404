"""The calls of a shelf fit that simulate paths."""

import dataclasses
import warnings
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, cast

import numpy as np
import pandas as pd
import xarray as xr

from shelfwise.batch.workers import Workers
from shelfwise.data.availability.schedule import with_flags
from shelfwise.data.availability.sell_outs import warn_of_ceilings
from shelfwise.data.cleaning.cut_short import last_day_beside_usual, last_week
from shelfwise.data.errors import DataWarning
from shelfwise.data.options import option
from shelfwise.data.progress import tracked
from shelfwise.data.readers.future import FutureSource, every_label, read_future
from shelfwise.data.readers.joining import concerns, of_products, read_later, with_cut_stores
from shelfwise.data.readers.sales import SalesSource
from shelfwise.data.tables import Sales, with_text_keys
from shelfwise.inference.sampling import require_whole, resolve_seed, seed_for
from shelfwise.inference.summaries import summary_table
from shelfwise.models.shelf_hmm.design.what_if import with_values
from shelfwise.models.shelf_hmm.forecast import forecasts
from shelfwise.models.shelf_hmm.forecast.holidays import with_closures
from shelfwise.models.shelf_hmm.forecast.paths import moved_in_replicates, replay
from shelfwise.models.shelf_hmm.forecast.scenarios import Ranges
from shelfwise.models.shelf_hmm.nightly.folder import ShelfFolder
from shelfwise.models.shelf_hmm.states.filters import SERIES, AlertRule, stacked
from shelfwise.models.shelf_hmm.states.history import History
from shelfwise.models.shelf_hmm.states.parameters import in_proportion
from shelfwise.models.shelf_hmm.states.posterior import ShelfPosterior
from shelfwise.models.shelf_hmm.terms import Covariate

_SERIES_A_PROCESS = 150  # fewer do not repay the seconds in which it starts


class Forecasting(ShelfPosterior):
    """A part of `ShelfFit`.

    >>> sales = sw.ShelfHMM().simulate(stores=3, periods=120, seed=1).sales
    >>> fit = sw.ShelfHMM().fit(sales.until("2024-03-31"), method="fast", seed=1)
    """

    def forecast(
        self, periods: FutureSource, *, sales: SalesSource | None = None, interval: float = 0.9, seed: int | None = None
    ) -> pd.DataFrame:
        """Forecast the periods after the last that was fitted or scored, carried on from the filtered states.

        Args:
            periods: How many; or for a what-if, a table with `date` and any of `store`, `product`, the covariates,
                `store_tickets`, `open` and `listed`. Without a plan, a running promotion lasts as long as usual, and
                no other begins. Other columns vary as in the series' last 12 weeks.
            sales: Sales after those fitted, to take in first.
            interval: The probability between `lower` and `upper`.
            seed: The same whole number gives the same result. None takes a fresh one.

        Returns:
            `date`, `store`, `product`, `p_oos`; the `mean`, `lower` and `upper` of demand, which is what a stocked
            shelf would sell; `sales_mean`, `sales_lower` and `sales_upper`; the `status` expected; and the `quantity`
            counted, which is units if the sales have them. There is no demand where the status is "closed",
            "not_offered" or "not_listed".

        >>> fit.forecast(7, seed=1).groupby("store")["mean"].sum().round(-1).to_dict()
        {'store_1': 120.0, 'store_2': 180.0, 'store_3': 60.0}
        """
        return forecasts.as_table(self._forecast(periods, sales, forecasts.PATHS, seed), interval)

    def forecast_draws(
        self, periods: FutureSource, *, sales: SalesSource | None = None, draws: int = 1000, seed: int | None = None
    ) -> xr.Dataset:
        """Give the simulated paths behind `forecast`.

        One store's `demand` can be that of `sw.fill_rate`, and its sum over dates that of `sw.Newsvendor`.

        Args:
            periods: How many, or a table of them, as for `forecast`.
            sales: Sales after those fitted, to take in first.
            draws: How many paths.
            seed: The same whole number gives the same result. None takes a fresh one.

        Returns:
            An xarray Dataset of `demand`, `sales` and `out_of_stock`, by `draw`, `store` and `date`.

        >>> fit.forecast_draws(7, draws=200, seed=1)["demand"].shape
        (200, 3, 7)
        """
        require_whole("draws", draws, 1)
        return forecasts.as_draws(self._forecast(periods, sales, draws, seed))

    def _forecast(
        self, periods: FutureSource, sales: SalesSource | None, count: int, seed: int | None
    ) -> Iterator[forecasts.SeriesForecast]:
        coming, folder = partial(read_future, periods, like=self.sales), getattr(self, "folder", None)
        return forecast_fits({self.product: self}, folder, coming, sales, count, resolve_seed(seed), False)

    @property
    def ranges(self) -> Ranges:
        """Of the covariates' fitted values. A prior of the user's own may know more than they show."""
        encoding, periods = self.data.encoding, self.data.design.periods
        if any(name.partition("[")[0] == "effect" for name in dict(self.model.priors)):
            return {}
        linear = [x for x in encoding.terms if isinstance(x, Covariate) and x.name not in encoding.levels]
        values = {term.name: term.inputs(periods)[periods.has_row] for term in linear}
        return {name: (float(x.min()), float(x.max())) for name, x in values.items()}

    @property
    def for_forecast(self) -> forecasts.Product:
        return forecasts.Product(self.ranges, self.basket)

    def check_for_forecast(self) -> None:
        self.require_oos_state()
        self.parameters.backend.require_other_sales()

    def paths(
        self,
        history: History,
        last: int,
        future: pd.DataFrame,
        count: int,
        seed: int,
        workers: Workers | None = None,
        promotions_recur: bool = False,
    ) -> Iterator[forecasts.SeriesForecast]:
        rows = with_text_keys(history.rows)
        rows = with_flags(rows[self.sales.calendar.number(rows["date"]) <= last])
        future = with_closures(future, self.sales)
        products = {self.product: self.for_forecast}
        for filters in self.run_filters(rows, history.activity, AlertRule(schedule=history.schedule), last).filters:
            yield from forecasts.forecast(filters, rows, future, count, seed, products, workers, promotions_recur)

    def contrast(
        self,
        scenario: Mapping[str, Any],
        baseline: Mapping[str, Any] | None = None,
        *,
        interval: float = 0.95,
        seed: int | None = None,
    ) -> pd.DataFrame:
        """Say what the fitted periods would have sold and lost, had some covariates been otherwise.

        This summarises `contrast_draws`. It warns if drift is on, which takes up part of any lasting effect.

        Args:
            scenario: Covariates' values, as in `{"promotion": 0}`; or functions, as in `{"price": lambda p: 0.9 * p}`.
            baseline: What to compare it with, in the same form. By default the covariates as they were.
            interval: The probability between `lower` and `upper`.
            seed: The same whole number gives the same result. None takes a fresh one.

        Returns:
            A row for each `quantity` ("demand", "sales", "lost" and "periods_out"), summed over stores and periods: its
            mean in the `baseline` and in the `scenario`, and the `mean`, `lower` and `upper` of scenario less baseline.

        >>> fit.contrast({"price": lambda price: 0.9 * price}, seed=1)[["quantity", "mean"]].head(2).round(-3)
          quantity    mean
        0   demand  1000.0
        1    sales  1000.0
        """
        totals = self.contrast_draws(scenario, baseline, seed=seed).sum(["store", "date"]).to_dataarray("quantity")
        before, after = (totals.sel(case=name).values.T for name in ("baseline", "scenario"))
        table = summary_table(
            after - before, {"product": [self.product], "quantity": [*totals["quantity"].values]}, interval
        )
        table.insert(2, "baseline", before.mean(axis=0))
        table.insert(3, "scenario", after.mean(axis=0))
        return table

    def contrast_draws(
        self,
        scenario: Mapping[str, Any],
        baseline: Mapping[str, Any] | None = None,
        *,
        draws: int = 200,
        seed: int | None = None,
    ) -> xr.Dataset:
        """Run the fitted periods over again in two scenarios, on the same draws and with the same luck.

        Args:
            scenario: As for `contrast`.
            baseline: As for `contrast`.
            draws: How many.
            seed: The same whole number gives the same result. None takes a fresh one.

        Returns:
            An xarray Dataset of the expected `demand`, `sales`, `lost` and `periods_out`, by `case` ("baseline" and
            "scenario"), `draw`, `store` and `date`. A period without a count has none of them.

        >>> fit.contrast_draws({"price": 2.0}, draws=50, seed=1)["lost"].shape
        (2, 50, 3, 91)
        """
        require_whole("draws", draws, 1)
        self.require_oos_state()
        backend, fitted, seed = self.parameters.backend, self.data.design, resolve_seed(seed)
        designs = [with_values(self.data.encoding, fitted, x or {})[0] for x in (baseline, scenario)]
        moving = moved_in_replicates(backend)
        held = [
            x.key for x in self.data.encoding.terms if x.has_memory and x not in moving and "demand" in x.predictors
        ]
        if getattr(backend.layout, "drift", False):
            held.insert(0, "drift")
        if held:
            message = f"{', '.join(held)} stays as it was in both scenarios, and takes up part of any lasting effect."
            warnings.warn(f"{self.name}: {message} For a contrast, fit without it.", DataWarning, stacklevel=2)
        own = [self.parameters.of_store(store) for store in self.stores]
        theta = np.stack([x[in_proportion(np.full(len(x), 1 / len(x)), draws)] for x in own], axis=1)
        backends = [backend.as_fitted(np.random.default_rng(seed_for(seed, "parts")), theta, fitted) for _ in designs]
        cases = [
            replay(np.random.default_rng(seed), x, theta, y, moving) for x, y in zip(backends, designs, strict=True)
        ]
        _, _, _, empty, demand, sales = np.stack(cases, axis=1)
        demand, sales = demand * self.units_per_count, sales * self.units_per_count
        found = {"demand": demand, "sales": sales, "lost": demand - sales, "periods_out": empty * fitted.informative}
        coords = {"case": ["baseline", "scenario"], "store": self.stores, "date": fitted.periods.dates}
        return xr.Dataset({name: (("case", "draw", "store", "date"), x) for name, x in found.items()}, coords)


def forecast_fits(
    fits: Mapping[str, Forecasting],
    folder: ShelfFolder | None,
    coming: Callable[..., pd.DataFrame],
    sales: SalesSource | None,
    count: int,
    seed: int,
    progress: bool,
    cores: int | None = 1,
    promotions_recur: bool = False,
) -> Iterator[forecasts.SeriesForecast]:
    """From where the `folder`'s filters stand, unless there are `sales`. `coming` is `read_future`, given a source."""
    if sales is None and folder is not None and folder.index["blocks"]:
        series = sum(x.get("stores", 1) for x in folder.index["products"].values())
        with Workers(series // _SERIES_A_PROCESS, cores, None, progress) as workers:
            yield from _forecast_folder(folder.current(), coming, count, seed, workers, promotions_recur)
        return
    every = list(fits.values())
    later = None if sales is None else later_sales(fits, sales)
    histories = [fit.history(later if later and concerns(later, fit.sales) else None) for fit in every]
    last, series = max(x.last_period for x in histories), pd.concat([x.series for x in histories])
    used = every_label(*(fit.data.encoding.column_labels for fit in every))
    future = coming(every[0].sales.calendar, last, series, used)
    by_product = future.groupby("product").indices
    with Workers(len(series) // _SERIES_A_PROCESS, cores, None) as workers:
        for fit, history in tracked(zip(every, histories, strict=True), len(every), "Forecasting", progress):
            if fit.product in by_product:
                fit.check_for_forecast()
                own = future.iloc[by_product[fit.product]]
                yield from fit.paths(history, last, own, count, seed, workers, promotions_recur)
    warn_of_ceilings([fit.ceilings for fit in every if fit.product in by_product])


def later_sales(fits: Mapping[str, ShelfPosterior], sales: SalesSource) -> Sales:
    fitted = next(iter(fits.values())).sales
    later = of_products(read_later(sales, fitted.calendar, like=fitted), list(fits))
    day = int(fitted.calendar.day_number(later.rows["date"]).min())
    recent = stacked([last_week(fit.sales.rows, fitted.calendar, day) for fit in fits.values()])
    if len(recent) and not later.is_matched:
        later = with_cut_stores(later, last_day_beside_usual(recent, fitted.calendar, day), fitted.calendar)
    return dataclasses.replace(later, is_matched=True)


def _forecast_folder(
    folder: ShelfFolder,
    coming: Callable[..., pd.DataFrame],
    count: int,
    seed: int,
    workers: Workers,
    promotions_recur: bool,
) -> Iterator[forecasts.SeriesForecast]:
    """The filters are read twice, so that only one file of them is in memory at a time."""
    names, calendar, ends, series, used = folder.index["blocks"], folder.calendar, [], [], every_label()
    for filters in map(folder.read_filters, names):
        counted = filters.recent_rows.dropna(subset=filters.encoding.count_column)
        ends.append(calendar.number(counted["date"]).max(initial=filters.anchor))
        series.append(filters.series[["store", "product"]])
        used |= every_label(used, filters.encoding.column_labels)
    last = min(int(max(ends)), int(calendar.number([folder.last_confirmed()])[0]))
    if last < max(ends):
        message = (
            "The last night jumped far ahead, so the forecast starts before it. To confirm it, score it again with"
        )
        warnings.warn(f"{message} {option('outliers', 'keep')}.", DataWarning, stacklevel=5)
    future = coming(calendar, last, pd.concat(series), used)
    by_product, piled = future.groupby("product").indices, []
    for filters in tracked(map(folder.read_filters, names), len(names), "Forecasting", workers.progress):
        fits = [cast(Forecasting, folder[name]) for name in filters.locate(future)["product"].unique()]
        if not fits:
            continue
        for fit in fits:
            fit.check_for_forecast()
            piled.append(fit.ceilings)
        recent = filters.recent_rows
        recent = recent[calendar.number(recent["date"]) <= last]
        past = stacked([*(with_flags(with_text_keys(fit.sales.rows)) for fit in fits), recent.drop(columns=SERIES)])
        past = past[calendar.number(past["date"]) <= last].drop_duplicates(["date", "store", "product"], keep="last")
        moved = filters.advance(recent, filters.activity, last, AlertRule())[0]
        own = stacked([with_closures(future.iloc[by_product[fit.product]], fit.sales) for fit in fits])
        products = {fit.product: fit.for_forecast for fit in fits}
        yield from forecasts.forecast(moved, past, own, count, seed, products, workers, promotions_recur)
    warn_of_ceilings(piled)
