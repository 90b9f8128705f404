"""The stock that `order` is given each night, as a stock book for sales that have none."""

import dataclasses
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from shelfwise.data.availability.sell_outs import BOOK_COLUMNS, STOCK_COLUMNS
from shelfwise.data.calendar import Calendar
from shelfwise.data.errors import DataWarning
from shelfwise.data.readers.partitions import ByProduct
from shelfwise.data.readers.position import Position
from shelfwise.data.tables import KEYS, Sales, with_text_keys
from shelfwise.models.shelf_hmm.settings import ShelfSettings
from shelfwise.retail.store.folder import STOCK, ShelfFolder

_FEWEST_NIGHTS = 2  # that a fit needs, so that one trial with made-up stock teaches it nothing
_NIGHTS_TO_SCORE = 14  # the latest, among which a night's rows are looked up


def keep_night(
    folder: ShelfFolder, position: Position, shelf_lives: Sequence[float], orders: pd.DataFrame, last: int
) -> None:
    """Keep each shelf's `closing` stock in period number `last`, and the `opening` stock of the next."""
    calendar = folder.calendar
    tonight, tomorrow = calendar.dates(np.array([last, last + 1]))
    for_sale = position.for_sale
    if position.dates is not None:
        for_sale = np.where(calendar.day_number(position.dates) >= last, for_sale, np.nan)
    ordered = orders["order"].where(orders["arrives"] == tomorrow, 0.0).to_numpy()
    opening = for_sale + position.due.get(1, 0.0) + ordered

    # An empty shelf of goods that expire need not have sold out, since the rest may have been thrown away.
    may_expire = np.isfinite(shelf_lives) | bool(position.expiring)
    closing = np.where(may_expire, np.nan, for_sale)
    nights = [
        position.series.assign(date=tonight, closing=closing),
        position.series.assign(date=tomorrow, opening=opening),
    ]
    try:
        folder.write_table(f"{STOCK}{pd.Timestamp(tonight):%Y-%m-%d}", pd.concat(nights, ignore_index=True))
    except OSError as error:
        warnings.warn(f"Tonight's stock could not be kept with the fits: {error}", DataWarning, stacklevel=4)


def needs_kept_stock(columns: Sequence[str], calendar: Calendar) -> bool:
    """Say whether sales with these columns could not otherwise show a shelf that sells out."""
    return "units" in columns and calendar.period != "hour" and {*STOCK_COLUMNS, *BOOK_COLUMNS}.isdisjoint(columns)


class WithKeptStock(ByProduct):
    """Sales that gain a column of stock from a folder, as each block of them is read."""

    def __init__(self, sales: ByProduct, folder: ShelfFolder) -> None:
        vars(self).update(vars(sales))
        self.columns = [*sales.columns, "stock"]
        self._plain = sales
        self._folder = folder

    def read(self, products: Sequence[str]) -> Sales:
        return _with_stock(self._plain.read(products), self._folder.read_tables(STOCK, list(products)))


def for_fitting(model: ShelfSettings, sales: ByProduct, path: Path) -> ByProduct:
    """Give the sales with the stock that this folder has kept, if they need it and the model can use it."""
    folder = ShelfFolder.new(path, sales.calendar)
    can_use = model.uses_stock([*sales.columns, "stock"]) and not model.takes_paper(sales.columns)
    if can_use and needs_kept_stock(sales.columns, sales.calendar) and folder.count_tables(STOCK) >= _FEWEST_NIGHTS:
        return WithKeptStock(sales, folder)
    return sales


def for_scoring(folder: ShelfFolder, later: Sales) -> Sales:
    if folder.index.get("kept_stock") and needs_kept_stock(list(later.rows), later.calendar):
        return _with_stock(later, folder.read_tables(STOCK, latest=_NIGHTS_TO_SCORE))
    return later


def _with_stock(sales: Sales, nights: list[pd.DataFrame]) -> Sales:
    """Add a column of what there was to sell. A count at closing is surer than deliveries that were only due."""
    stock = np.full(len(sales), np.nan)
    if nights:
        kept = pd.concat(nights).groupby(KEYS, as_index=False).last()
        own = with_text_keys(sales.rows[KEYS]).merge(kept, how="left")
        stock = (own["closing"] + sales.rows["units"].to_numpy()).fillna(own["opening"]).to_numpy()
    return dataclasses.replace(sales, rows=sales.rows.assign(stock=stock))
