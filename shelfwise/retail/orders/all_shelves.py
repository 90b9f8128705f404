"""Orders for all the shelves in a stock table: tonight's, or replayed through later sales."""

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
from shelfwise.retail.orders.inputs import read_policies
from shelfwise.retail.orders.policy import Outcome
from shelfwise.retail.orders.replay import Replay, Shelves
from shelfwise.retail.orders.tonight import from_position, order_row
from shelfwise.retail.store.folder import ShelfFolder
from shelfwise.retail.store.parts import FitsInMemory, FitStore

_UNKNOWN: dict[str, Any] = {
    "lower_bound": False,
    "converged": False,
    "note": "It has no fit, or no sales in this store.",
}
_COLUMNS = ["order", "arrives", *Outcome._fields[1:], *_UNKNOWN, "on_hand"]


class Tonight(NamedTuple):
    orders: pd.DataFrame  # a row for each row of the stock
    absent: pd.DataFrame  # the `store` and `product` of the fitted shelves that it lacks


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
    fits: FitStore,
    folder: ShelfFolder | None,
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
    """Give each shelf's order, and say which fitted shelves the stock leaves out."""
    seed = resolve_seed(seed)
    like = fits.like
    position = read_position(stock, like.reading.conventions, counted)
    policies = read_policies(position.series, like, **settings)
    coming = _Coming(position.series, max(x.horizon for x in policies), future, like, position)
    place = {shelf: at for at, shelf in enumerate(position.series.itertuples(index=False, name=None))}
    rows = [_UNKNOWN] * len(place)
    for found in forecast_fits(fits, folder, coming, sales, Simulating(seed), progress, cores):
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


def replay_shelves(
    kept: FitStore, sales: SalesSource, stock: Source, settings: Mapping[str, Any], seed: int, progress: bool
) -> Replay:
    """Order at each review of the later `sales`, from what the replayed shelves have sold until then."""
    fits = FitsInMemory(kept.parts())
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


def _first_name(shelves: pd.DataFrame) -> str:
    return "{product!r} in {store!r}".format_map(shelves.iloc[0])
