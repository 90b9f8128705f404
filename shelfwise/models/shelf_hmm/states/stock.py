"""What the posterior of the true stock says: how much is there, and why a shelf is empty."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from shelfwise.data.errors import InputError
from shelfwise.inference.summaries import require_share
from shelfwise.models.shelf_hmm.design.encoding import Design, EncodedRows, Encoding, States
from shelfwise.models.shelf_hmm.design.layout import Layout
from shelfwise.models.shelf_hmm.states.today import FEWEST_STORES, LEAST_SHARE, SURE
from shelfwise.models.shelf_hmm.terms.book import TrueStock
from shelfwise.models.shelf_hmm.terms.ledger import CELLS

TERM = TrueStock()
_CLEAR = 2 / 3  # the least chance at which a cause is named
_LEAST_TRUST = 0.4  # of the book's coefficient on running out, below which it names no cause
# How many more days a shelf would stay empty, if nobody went: until a count or an order, or until the stock turns up
_PHANTOM_DAYS, _MISLAID_DAYS = 14, 5


class Causes(NamedTuple):
    """Each shaped (series, period), and meant for an empty shelf."""

    cause: np.ndarray
    book: np.ndarray  # at closing
    periods_saved: np.ndarray  # by a visit


def find_causes(layout: Layout, draws: np.ndarray, design: Design, states: States, empty: np.ndarray) -> Causes:
    """For a design whose periods follow the `states`. `empty` is the chance of each shelf being so."""
    periods = design.periods
    book, none = np.full((2, *empty.shape), np.nan)
    if TERM in layout.encoding.terms:
        found = TERM.track(periods, states[TERM.key])
        is_trusted = draws[..., layout.positions_of(TERM.block("run_out"))].mean(axis=1) > _LEAST_TRUST
        none = np.where(is_trusted, found.filtered.none_in_store, np.nan)
        book = np.where(found.ledger.has_figure, found.ledger.book, np.nan)
    is_sold_out = (book <= 0) & (none > 1 - _CLEAR) | np.isnan(book) & (periods.stock == 0)
    is_phantom, is_in_store = (book > 0) & (none > _CLEAR), none < 1 - _CLEAR

    def in_all_stores(values: np.ndarray) -> np.ndarray:
        return np.asarray(pd.DataFrame(values).groupby(periods.products).transform("sum").to_numpy())

    stores_out = in_all_stores(
        ~is_in_store & np.where(is_sold_out, empty > 0.5, np.isnan(book * none) & (empty > SURE))
    )
    is_wide = stores_out >= np.maximum(FEWEST_STORES, LEAST_SHARE * in_all_stores(periods.exposure > 0))
    named = {"phantom": is_phantom, "not_on_shelf": is_in_store, "supply": is_wide, "sold_out": is_sold_out}
    cause = np.select([*named.values()], [*named], "unknown")
    none = np.nan_to_num(none, nan=0.5)
    days = none * _PHANTOM_DAYS + (1 - none) * _MISLAID_DAYS
    days = np.where(np.isin(cause, ["supply", "sold_out"]), 0.0, days)
    return Causes(cause, book - periods.counts, days / periods.calendar.trading_days)


class ClosingStock(NamedTuple):
    """Along the last axis: the `units` that there may be, and the `chance` of each."""

    book: np.ndarray
    units: np.ndarray
    chance: np.ndarray

    @classmethod
    def of(cls, book: np.ndarray, step: np.ndarray, chance: np.ndarray) -> "ClosingStock":
        """Steps of several units are counted from the book, so that it is among the values."""
        units = np.arange(CELLS) * step[..., None] - (-book % step)[..., None]
        return cls(book, units.clip(0), chance)

    def quantile(self, share: float | np.ndarray) -> np.ndarray:
        at = (self.chance.cumsum(axis=-1)[..., :-1] < np.asarray(share)[..., None]).sum(axis=-1)
        return np.take_along_axis(np.broadcast_to(self.units, (*at.shape, CELLS)), at[..., None], -1)[..., 0]


def closing_stock(encoding: Encoding, states: States, j: int) -> ClosingStock | None:
    """Of one series, where its filter stands. None without a book."""
    if TERM not in encoding.terms or "stock" not in encoding.stock_columns:
        return None
    book, step, _ = states[TERM.key]["ledger"][j]
    return ClosingStock.of(np.array(book), np.array(step), states[TERM.key]["belief"][j].sum(axis=0))


def require_book(encoding: Encoding) -> None:
    if TERM not in encoding.terms:
        raise InputError("This needs a stock book. Fit sales with a column 'stock' or 'received', without stock=False.")


def stock_table(encoding: Encoding, encoded: EncodedRows, interval: float) -> pd.DataFrame:
    """A row for each of the encoded ones."""
    require_share("interval", interval)
    if TERM not in encoding.terms and {"stock", "received"} & {*encoding.stock_columns}:
        # This product's book is blank, or was left out as noise, which must not cost the chain its table.
        return pd.DataFrame(np.nan, range(len(encoded.cells[0])), ["book", "mean", "lower", "upper", "p_none"])
    require_book(encoding)
    periods, cells = encoded.design.periods, encoded.cells
    found = TERM.track(periods, encoding.starting(list(periods.stores))[TERM.key], with_stock=True)
    stock = ClosingStock.of((found.ledger.book - periods.counts)[cells], found.ledger.step[cells], found.stock[cells])
    return pd.DataFrame(
        {
            "book": np.where(found.ledger.has_figure[cells], stock.book, np.nan),
            "mean": (stock.units * stock.chance).sum(axis=1),
            "lower": stock.quantile((1 - interval) / 2),
            "upper": stock.quantile((1 + interval) / 2),
            "p_none": stock.chance[:, 0].clip(0, 1),
        }
    )
