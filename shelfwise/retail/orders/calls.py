"""The calls by which the fits of one product or many give orders."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import pandas as pd

from shelfwise.data.calendar import Calendar
from shelfwise.data.errors import DataWarning, InputError
from shelfwise.data.files.sources import Source
from shelfwise.data.progress import tracked
from shelfwise.data.readers.amounts import PerSeries
from shelfwise.data.readers.future import Columns, FutureSource, read_future
from shelfwise.data.readers.sales import SalesSource
from shelfwise.data.readers.stock import Position, read_position, refuse_other_days
from shelfwise.data.tables import Sales
from shelfwise.inference.sampling import resolve_seed, seed_for
from shelfwise.models.shelf_hmm.forecast.forecasts import Simulating
from shelfwise.retail.forecasting import forecast_fits
from shelfwise.retail.nightly.calls import Scoring
from shelfwise.retail.orders.inputs import read_policies
from shelfwise.retail.orders.policy import Outcome
from shelfwise.retail.orders.replay import Replay, Shelves
from shelfwise.retail.orders.tonight import from_position, order_row
from shelfwise.retail.store.parts import FitsInMemory

_UNKNOWN: dict[str, Any] = {
    "lower_bound": False,
    "converged": False,
    "note": "It has no fit, or no sales in this store.",
}
_COLUMNS = ["order", "arrives", *Outcome._fields[1:], *_UNKNOWN, "on_hand"]


class Tonight(NamedTuple):
    orders: pd.DataFrame  # a row for each row of the stock
    absent: pd.DataFrame  # the `store` and `product` of the fitted shelves that it lacks


class Ordering(Scoring):
    def orders(
        self,
        stock: Source,
        *,
        lead_time: PerSeries,
        review: PerSeries = 1,
        holding: PerSeries | None = None,
        shortage: PerSeries | None = None,
        target: PerSeries | None = None,
        pack: PerSeries = 1,
        shelf_life: PerSeries | None = None,
        waste: PerSeries = 0,
        counted: bool = False,
        future: FutureSource | None = None,
        sales: SalesSource | None = None,
        seed: int | None = None,
        progress: bool = False,
        cores: int | None = None,
    ) -> pd.DataFrame:
        """Give tonight's order for each shelf, from the paths of `forecast` and the stock on hand and on its way.

        An order covers the periods from its arrival to the next one's. Fits by the hour count in days. Each setting is
        a number, a mapping by product, or a table with `product` or `store` or both and a column of its name.

        Args:
            stock: A table or a file with `store`, `product`, `on_hand`, and `due_1`, `due_2`, ... for what arrives at
                the start of each coming period. `expiring_1`, ... say how much of `on_hand` expires at its end.
                An earlier `date` is rolled forward. `listed` confirms a product that has stopped selling, or drops it.
            lead_time: How many whole periods pass before the order arrives. With 0 it is there tomorrow morning.
            review: How many periods there are from this order to the next.
            holding: What a unit costs that is left at the end of a period. It is charged until it sells or expires.
            shortage: What a unit of demand costs that is not met.
            target: The fill rate to meet. With it, the costs are only reported.
            pack: An order is a multiple of this.
            shelf_life: In how many periods a unit can be sold, counting that of its arrival. By default it keeps.
            waste: What a unit costs that expires.
            counted: Whether `on_hand` is certain. If not, it is doubted as far as the shelf is probably empty, and the
                last figure of a fitted stock book gives way to the posterior of the true stock.
            future: Coming prices, promotions and other covariates, as for `forecast`.
            sales: Sales after those fitted or scored, to take in first.
            seed: The same whole number gives the same result. None takes a fresh one.
            progress: Whether to show a progress bar.
            cores: How many to use, given some hundreds of series. By default all that this process may.

        Returns:
            `store`, `product`, the `order` in units, and when it `arrives`. Over the periods that it covers, the
            expected `demand`, units `lost`, `fill_rate`, stock `left` at the end, and `cost`; and its expected `waste`.
            `lower_bound` says that the fit could not see shelves sell out, so demand may be higher. Then `converged`,
            and a `note` for any shelf that needs a look. One that has no fit or no stock figure, or has stopped selling
            everywhere, has no order. Last comes the expected stock `on_hand`.

        >>> sales = sw.ShelfHMM().simulate(stores=2, periods=90, seed=1).sales
        >>> fit = sw.ShelfHMM().fit(sales, method="fast", seed=1)
        >>> stock = sales.series.assign(on_hand=[0, 200], due_1=6)
        >>> fit.orders(stock, lead_time=1, target=0.95, pack=12, seed=1)[["store", "order"]]
             store  order
        0  store_1   12.0
        1  store_2    0.0
        """
        times = {"lead_time": lead_time, "review": review, "pack": pack, "shelf_life": shelf_life}
        costs = {"holding": holding, "shortage": shortage, "waste": waste, "target": target}
        running: dict[str, Any] = {"seed": seed, "progress": progress, "cores": cores}
        found = order_tonight(self, stock, times | costs, counted=counted, future=future, sales=sales, **running)
        return found.orders

    def replay_orders(
        self, sales: SalesSource, stock: Source, *, seed: int | None = None, progress: bool = True, **settings: Any
    ) -> Replay:
        """Run `orders` through later sales, which stand for demand, to see what the orders would have done.

        At each review the forecast sees only what the replayed shelves have sold, and with a book what they had.
        It knows the coming covariates. Nothing is fitted again, and the fits do not change.

        Args:
            sales: Of the periods after those fitted. Where real shelves were empty, the replay sees too little demand.
            stock: At the start, as for `orders`.
            seed: The same whole number gives the same result. None takes a fresh one.
            progress: Whether to show a progress bar.
            **settings: `lead_time` and the other settings of `orders`.

        Returns:
            A `Replay`, with a row for each shelf and period in `periods`, and their `totals`.

        >>> sales = sw.ShelfHMM().simulate(stores=2, periods=90, seed=1).sales
        >>> fit, later = sw.ShelfHMM().fit(sales.until("2024-03-25"), method="fast", seed=1), sales.after("2024-03-25")
        >>> stock = sales.series.assign(on_hand=30)
        >>> len(fit.replay_orders(later, stock, lead_time=0, target=0.95, seed=1, progress=False).periods)
        10
        """
        fits, seed = FitsInMemory(self.store.parts()), resolve_seed(seed)
        fitted = fits.like
        position = read_position(stock, fitted.reading.conventions)
        policies = read_policies(position.series, fitted, **settings)
        shelves = Shelves(fits, sales, position, policies)
        place = pd.MultiIndex.from_frame(position.series)
        for period in tracked(range(shelves.periods), shelves.periods, "Replaying", progress):
            if not (due := shelves.under_review(period)):
                continue
            horizon = max(policies[at].horizon for at in due)
            coming = _Coming(position.series.iloc[due], horizon, shelves.covariates_from(period), fitted)
            sold, own_seed = shelves.sales_before(period), seed_for(seed, str(period))
            for found in forecast_fits(fits, None, coming, sold, Simulating(own_seed)):
                at = place.get_loc((found.store, found.product))
                row = order_row(found, shelves.stock_at(at, period), policies[at], position.listed[at], [])
                shelves.place(at, period, row.get("order", 0.0))
        return shelves.replay()


@dataclass
class _Coming:
    """Makes the rows to forecast for some `series`, as `forecast_fits` asks, and notes what it learns on the way."""

    series: pd.DataFrame
    days: int
    future: FutureSource | None
    fitted: Sales
    position: Position | None = None  # whose dates must fit
    absent: pd.DataFrame | None = None

    def __call__(self, calendar: Calendar, last: int, known: pd.DataFrame, used: Columns) -> pd.DataFrame:
        asked = known.merge(self.series)
        if asked.empty:
            theirs, ours = (_first_name(x) for x in (self.series, known))
            raise InputError(f"The stock is of no fitted shelf. It has {theirs}, and the fits {ours}. Check the names.")
        if self.position is not None:
            refuse_other_days(self.position.source, self.position.dates, calendar, last, allow_earlier=True)
        self.absent = pd.concat([known, asked]).drop_duplicates(keep=False)
        hours = calendar.periods_per_day
        ahead = read_future(self.days * hours - (last + 1) % hours, calendar, last, asked, {})
        if self.future is None:
            return ahead
        return ahead.merge(read_future(self.future, calendar, last, known, used, like=self.fitted), how="left")


def order_tonight(
    fitted: Ordering,
    stock: Source,
    settings: Mapping[str, PerSeries | None],
    *,
    counted: bool,
    future: FutureSource | None,
    sales: SalesSource | None,
    seed: int | None,
    progress: bool,
    cores: int | None,
) -> Tonight:
    """Do the work of `Ordering.orders`, and also say which shelves the stock leaves out."""
    fits, seed = fitted.store, resolve_seed(seed)
    like = fits.like
    position = read_position(stock, like.reading.conventions, counted)
    policies = read_policies(position.series, like, **settings)
    coming = _Coming(position.series, max(x.horizon for x in policies), future, like, position)
    place = {shelf: at for at, shelf in enumerate(position.series.itertuples(index=False, name=None))}
    rows = [_UNKNOWN] * len(place)
    for found in forecast_fits(fits, fitted.folder, coming, sales, Simulating(seed), progress, cores):
        at = place[found.store, found.product]
        rows[at] = from_position(found, position, at, policies[at], seed)
        rows[at] |= {name: found.summary[name] for name in ("lower_bound", "converged")}
    figures = pd.DataFrame(rows, columns=_COLUMNS).astype({"order": float, "arrives": "datetime64[ns]"})
    table = position.series.join(figures)

    assert coming.absent is not None
    if len(absent := coming.absent):
        message = f"{len(absent):,} fitted shelves are not in the stock table, such as {_first_name(absent)}."
        warnings.warn(f"{message} They get no order.", DataWarning, stacklevel=3)
    if len(unplanned := table[table["order"].isna()]):
        first = f"{_first_name(unplanned)}: {unplanned['note'].iloc[0]}"
        message = f"{position.source}: {len(unplanned):,} shelves have no order, such as {first}"
        warnings.warn(message, DataWarning, stacklevel=3)
    return Tonight(table, absent)


def _first_name(shelves: pd.DataFrame) -> str:
    return "{product!r} in {store!r}".format_map(shelves.iloc[0])
