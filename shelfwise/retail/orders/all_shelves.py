"""Orders for all the shelves in a stock table: tonight's, or replayed through later sales."""

import dataclasses
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import pandas as pd

from shelfwise.data.calendar import Calendar
from shelfwise.data.errors import DataWarning, InputError
from shelfwise.data.files.sources import Source
from shelfwise.data.progress import tracked
from shelfwise.data.readers.future import Columns, FutureSource, read_future
from shelfwise.data.readers.position import Position, refuse_other_days, series_of
from shelfwise.data.readers.sales import SalesSource
from shelfwise.data.readers.stock import StockTable, read_stock
from shelfwise.data.tables import Sales
from shelfwise.inference.sampling import resolve_seed, seed_for
from shelfwise.models.shelf_hmm.forecast.forecasts import SeriesForecast, Simulating
from shelfwise.retail import kept_stock
from shelfwise.retail.forecasting import forecast_fits
from shelfwise.retail.orders.inputs import read_policies, require_dates
from shelfwise.retail.orders.policy import Outcome, Policy
from shelfwise.retail.orders.replay import Replay, Shelves
from shelfwise.retail.orders.schedule import periods_needed, scheduled
from shelfwise.retail.orders.tonight import TooShort, for_tonight, from_position, order_row, weekday_of
from shelfwise.retail.store.folder import ShelfFolder
from shelfwise.retail.store.parts import FitsInMemory, FitStore

_UNKNOWN: dict[str, Any] = {
    "lower_bound": False,
    "converged": False,
    "note": "It has no fit, or no sales in this store.",
}
_COLUMNS = ["order", "arrives", *Outcome._fields[1:], *_UNKNOWN, "on_hand"]
_SPARE_DAYS = (0, 8, 35)  # to forecast beyond those that an open store would need, in turn


class Tonight(NamedTuple):
    orders: pd.DataFrame  # a row for each shelf in the stock
    absent: pd.DataFrame  # the `store` and `product` of the fitted shelves that it lacks
    stock: StockTable


@dataclass
class _Coming:
    """Makes the rows to forecast for some `series`, as `forecast_fits` asks, and notes what it is told on the way."""

    series: pd.DataFrame
    policies: list[Policy]
    spare_days: int
    future: FutureSource | None
    fitted: Sales
    last: int = 0  # the number of the last period sold
    known: pd.DataFrame | None = None  # the fitted series

    def __call__(self, calendar: Calendar, last: int, known: pd.DataFrame, used: Columns) -> pd.DataFrame:
        self.last, self.known = last, known
        asked = known.merge(self.series)
        if asked.empty:
            theirs, ours = (_first_name(x) for x in (self.series, known))
            raise InputError(f"The stock is of no fitted shelf. It has {theirs}, and the fits {ours}. Check the names.")
        tonight, hours = weekday_of(calendar, last), calendar.periods_per_day
        days = max(periods_needed(scheduled(policy, tonight)) for policy in self.policies) + self.spare_days
        ahead = read_future(days * hours - (last + 1) % hours, calendar, last, asked, {})
        if self.future is None:
            return ahead
        return ahead.merge(read_future(self.future, calendar, last, known, used, like=self.fitted), how="left")


def _each_shelf(
    whole: _Coming,
    forecast: Callable[[_Coming], Iterator[SeriesForecast]],
    row_of: Callable[[SeriesForecast, int], dict[str, Any]],
) -> dict[int, dict[str, Any]]:
    """Give each shelf's row, by its label in the series. One whose store is closed for a delivery looks further on."""
    place = dict(zip(whole.series.itertuples(index=False, name=None), whole.series.index, strict=True))
    rows, coming, unsettled = {}, whole, list[int]()
    for spare_days in _SPARE_DAYS:
        if spare_days:
            coming = dataclasses.replace(whole, series=whole.series.loc[unsettled], spare_days=spare_days)
        unsettled = []
        for found in forecast(coming):
            at = place[found.store, found.product]
            try:
                rows[at] = row_of(found, at)
            except TooShort:
                rows[at] = {"order": 0.0, "note": "The store stays closed, so no order can arrive."}
                unsettled.append(at)
            rows[at] |= {name: found.summary[name] for name in ("lower_bound", "converged")}
        if not unsettled:
            break
    return rows


def order_tonight(
    fits: FitStore,
    folder: ShelfFolder | None,
    source: Source,
    settings: Mapping[str, Any],
    *,
    counted: bool,
    future: FutureSource | None,
    sales: SalesSource | None,
    seed: int | None,
    progress: bool,
    cores: int | None,
) -> Tonight:
    """Give each shelf's order, and say which fitted shelves the stock leaves out."""
    seed, like = resolve_seed(seed), fits.like
    stock = read_stock(source, {"like": like}, like.calendar)
    require_dates(stock)
    series, policies = series_of(stock), read_policies(stock, like, settings)
    coming = _Coming(series, policies, 0, future, like)

    @cache
    def position() -> Position:
        """Its dates can be placed only once the forecast has found the last period sold."""
        refuse_other_days(stock.log.source, stock.shelves.get("date"), like.calendar, coming.last, allow_earlier=True)
        return Position.of(stock, like.calendar, coming.last, like.reading.conventions.get("unit_size"))

    rows = _each_shelf(
        coming,
        lambda own: forecast_fits(fits, folder, own, sales, Simulating(seed), progress, cores),
        lambda found, at: from_position(found, position(), at, policies[at], seed, counted),
    )
    figures = pd.DataFrame([rows.get(at, _UNKNOWN) for at in series.index], columns=_COLUMNS)
    table = series.join(figures.astype({"order": float, "arrives": "datetime64[ns]"}))

    is_blind = kept_stock.needs_kept_stock(list(like.rows), like.calendar)
    if folder is not None and sales is None and (is_blind or folder.index.get("kept_stock")):
        kept_stock.keep_night(folder, position(), [x.shelf_life for x in policies], table, coming.last)

    assert coming.known is not None
    absent = pd.concat([coming.known, coming.known.merge(series)]).drop_duplicates(keep=False)
    if len(absent):
        message = f"{len(absent):,} fitted shelves are not in the stock table, such as {_first_name(absent)}."
        warnings.warn(f"{message} They get no order.", DataWarning, stacklevel=3)
    if len(unplanned := table[table["order"].isna()]):
        first = f"{_first_name(unplanned)}: {unplanned['note'].iloc[0]}"
        message = f"{stock.log.source}: {len(unplanned):,} shelves have no order, such as {first}"
        warnings.warn(message, DataWarning, stacklevel=3)
    return Tonight(table, absent, stock)


def replay_shelves(
    kept: FitStore, sales: SalesSource, source: Source, settings: Mapping[str, Any], seed: int, progress: bool
) -> Replay:
    """Order at each review of the later `sales`, from what the replayed shelves have sold until then."""
    fits = FitsInMemory(kept.parts())
    stock = read_stock(source, {"like": fits.like}, fits.like.calendar)
    require_dates(stock)
    shelves = Shelves(fits, sales, stock, read_policies(stock, fits.like, settings))
    for period in tracked(range(shelves.periods), shelves.periods, "Replaying", progress):
        _replay_night(fits, shelves, period, seed_for(seed, str(period)))
    return shelves.replay()


def _replay_night(fits: FitStore, shelves: Shelves, period: int, seed: int) -> None:
    due = shelves.under_review(period)
    if not due:
        return

    def place_order(found: SeriesForecast, at: int) -> dict[str, Any]:
        policy = for_tonight(found, shelves.policies[at])
        row = order_row(found, shelves.stock_at(at, period), policy, shelves.listed[at], [])
        shelves.place(at, period, row.get("order", 0.0), policy.lead_time)
        return row

    policies, sold = [shelves.policies[at] for at in due], shelves.sales_before(period)
    coming = _Coming(shelves.series.iloc[due], policies, 0, shelves.covariates_from(period), fits.like)
    _each_shelf(coming, lambda own: forecast_fits(fits, None, own, sold, Simulating(seed)), place_order)


def _first_name(shelves: pd.DataFrame) -> str:
    return "{product!r} in {store!r}".format_map(shelves.iloc[0])
