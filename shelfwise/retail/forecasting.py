"""Paths of demand for the series of some fits, from their filters in a folder or from their history."""

import dataclasses
import warnings
from collections.abc import Callable, Iterable, Iterator

import numpy as np
import pandas as pd

from shelfwise.batch.workers import Workers
from shelfwise.data.availability.schedule import with_flags
from shelfwise.data.availability.sell_outs import warn_of_ceilings
from shelfwise.data.calendar import Calendar
from shelfwise.data.cleaning.cut_short import last_day_beside_usual, last_week
from shelfwise.data.errors import DataWarning
from shelfwise.data.options import option
from shelfwise.data.progress import tracked
from shelfwise.data.readers.future import Columns, every_label
from shelfwise.data.readers.joining import concerned, of_products, read_later, with_cut_stores
from shelfwise.data.readers.sales import SalesSource
from shelfwise.data.tables import Sales, with_text_keys
from shelfwise.models.shelf_hmm.forecast import forecasts
from shelfwise.models.shelf_hmm.forecast.closures import with_closures
from shelfwise.models.shelf_hmm.forecast.forecasts import SeriesForecast, Simulating
from shelfwise.models.shelf_hmm.states.blocks import FittedBlock, require_oos_state
from shelfwise.models.shelf_hmm.states.filters import SERIES, AlertRule, Filters, stacked
from shelfwise.retail.plans import with_plan
from shelfwise.retail.store.folder import PLAN, ShelfFolder
from shelfwise.retail.store.parts import FitStore

_SERIES_A_PROCESS = 150  # fewer do not repay the seconds in which it starts
_ROWS_AT_A_TIME = 100_000  # of the past sales from which a folder's forecasts borrow

Coming = Callable[..., pd.DataFrame]  # `read_future`, given a source


def forecast_fits(
    fits: FitStore,
    folder: ShelfFolder | None,
    coming: Coming,
    sales: SalesSource | None,
    simulating: Simulating,
    progress: bool = False,
    cores: int | None = 1,
) -> Iterator[SeriesForecast]:
    """Start from where the `folder`'s filters stand, unless there are `sales`."""
    series = sum(summary.get("stores", 1) for summary in fits.summaries.values())
    plan = None if folder is None else folder.read_table(PLAN)

    def planned(calendar: Calendar, last: int, known: pd.DataFrame, used: Columns) -> pd.DataFrame:
        return with_plan(coming(calendar, last, known, used), plan, calendar, last)

    with Workers(series // _SERIES_A_PROCESS, cores, None) as workers:
        simulating = simulating._replace(workers=workers)
        if sales is None and folder is not None:
            yield from _from_folder(folder.current(), planned, simulating, progress)
        else:
            yield from _from_histories(fits, planned, sales, simulating, progress)


def later_sales(fits: FitStore, sales: SalesSource) -> Sales:
    if isinstance(sales, Sales) and sales.is_matched:
        return of_products(sales, list(fits))
    fitted = fits.like
    later = of_products(read_later(sales, fitted.calendar, like=fitted), list(fits))
    day = int(fitted.calendar.day_number(later.rows["date"]).min())
    recent = stacked([last_week(part.sales.rows, fitted.calendar, day) for part in fits.parts()])
    if len(recent):
        later = with_cut_stores(later, last_day_beside_usual(recent, fitted.calendar, day), fitted.calendar)
    return dataclasses.replace(later, is_matched=True)


def _from_histories(
    fits: FitStore, coming: Coming, sales: SalesSource | None, simulating: Simulating, progress: bool
) -> Iterator[SeriesForecast]:
    blocks, later = list(fits.blocks()), None if sales is None else later_sales(fits, sales)
    histories = [block.history(later if later and concerned(later, block.sales) else None) for block in blocks]
    last, series = max(x.last_period for x in histories), pd.concat([x.series for x in histories])
    used = every_label(*(block.encoding.column_labels for block in blocks))
    future = coming(blocks[0].sales.calendar, last, series, used)
    rows_of, piled = future.groupby("product").indices, []
    for block, history in tracked(zip(blocks, histories, strict=True), len(blocks), "Forecasting", progress):
        if len(own := _rows_for(block, future, rows_of)):
            piled.append(_checked_ceilings(block, own))
            yield from forecasts.from_history(block, history, last, own, simulating)
    warn_of_ceilings(piled)


def _from_folder(
    folder: ShelfFolder, coming: Coming, simulating: Simulating, progress: bool
) -> Iterator[SeriesForecast]:
    """The filters are read twice, so that only one file of them is in memory at a time."""
    names, calendar = folder.index["blocks"], folder.calendar
    ends, series, used = [], [], every_label()
    for filters in map(folder.read_filters, names):
        counted = filters.recent_rows.dropna(subset=filters.encoding.count_column)
        ends.append(calendar.number(counted["date"]).max(initial=filters.anchor))
        series.append(filters.series[["store", "product"]])
        used |= every_label(used, filters.encoding.column_labels)
    last = min(int(max(ends)), int(calendar.number([folder.last_confirmed()])[0]))
    if last < max(ends):
        message = "The last night jumped far ahead, so the forecast starts before it. To confirm it, score it again"
        warnings.warn(f"{message} with {option('outliers', 'keep')}.", DataWarning, stacklevel=5)

    future = coming(calendar, last, pd.concat(series), used)
    rows_of, piled = future.groupby("product").indices, list[pd.DataFrame]()
    for filters in tracked(map(folder.read_filters, names), len(names), "Forecasting", progress):
        for blocks in _in_batches(folder.blocks(filters.locate(future)["product"].unique())):
            asked = [_rows_for(block, future, rows_of) for block in blocks]
            piled += map(_checked_ceilings, blocks, asked)
            own = stacked([with_closures(rows, block.sales) for block, rows in zip(blocks, asked, strict=True)])
            yield from _from_filters(filters, blocks, last, own, simulating)
    warn_of_ceilings(piled)


def _from_filters(
    filters: Filters, blocks: list[FittedBlock], last: int, future: pd.DataFrame, simulating: Simulating
) -> Iterator[SeriesForecast]:
    calendar = filters.encoding.calendar
    products = {name: product for block in blocks for name, product in block.products.items()}
    filters = filters.take(np.flatnonzero(filters.series["product"].isin(list(products))))
    recent = filters.recent_rows
    recent = recent[calendar.number(recent["date"]) <= last]
    past = stacked([*(with_flags(with_text_keys(block.sales.rows)) for block in blocks), recent.drop(columns=SERIES)])
    past = past[calendar.number(past["date"]) <= last].drop_duplicates(["date", "store", "product"], keep="last")
    moved = filters.advance(recent, filters.activity, last, AlertRule())[0]
    return forecasts.forecast(moved, past, future, products, simulating)


def _in_batches(blocks: Iterable[FittedBlock]) -> Iterator[list[FittedBlock]]:
    batch: list[FittedBlock] = []
    for block in blocks:
        batch.append(block)
        if sum(len(x.sales) for x in batch) >= _ROWS_AT_A_TIME:
            yield batch
            batch = []
    if batch:
        yield batch


def _rows_for(block: FittedBlock, future: pd.DataFrame, rows_of: dict[str, np.ndarray]) -> pd.DataFrame:
    return future.iloc[[at for name in block.products for at in rows_of.get(name, ())]]


def _checked_ceilings(block: FittedBlock, future: pd.DataFrame) -> pd.DataFrame:
    """Refuse a block that cannot be forecast, and give the ceilings of the products that are asked for."""
    require_oos_state(block.backend.layout)
    block.backend.require_other_sales()
    return block.ceilings[block.ceilings["product"].isin(future["product"].unique())]
