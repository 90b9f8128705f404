"""One product's fit, as users have it."""

from collections.abc import Iterator
from functools import partial

import pandas as pd
import xarray as xr

from shelfwise.data.readers.future import FutureSource, read_future
from shelfwise.data.readers.sales import SalesSource
from shelfwise.inference.sampling import require_whole, resolve_seed
from shelfwise.models.shelf_hmm.forecast import forecasts
from shelfwise.models.shelf_hmm.results import ShelfResults
from shelfwise.retail.forecasting import forecast_fits
from shelfwise.retail.operations import ShelfOperations
from shelfwise.retail.store.parts import FitsInMemory, FitStore


class ShelfFit(ShelfResults, ShelfOperations):
    """The posterior for one product in all its stores.

    Methods that take `sales` report on the fitting periods without it. With it they report on its rows,
    carrying on from the fitting periods that come before them.

    >>> sales = sw.ShelfHMM().simulate(stores=3, periods=120, seed=1).sales
    >>> fit = sw.ShelfHMM().fit(sales.until("2024-03-31"), method="fast", seed=1)
    """

    @property
    def store(self) -> FitStore:
        return FitsInMemory([self])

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
        coming = partial(read_future, periods, like=self.sales)
        return forecast_fits(self.store, self.folder, coming, sales, forecasts.Simulating(resolve_seed(seed), count))
