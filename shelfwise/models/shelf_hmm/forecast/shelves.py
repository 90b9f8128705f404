"""How each shelf stands where its forecast begins: what an order must know beside the coming demand."""

from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.special import softmax

from shelfwise.data.calendar import Calendar
from shelfwise.kernels.schedule import NEVER
from shelfwise.models.shelf_hmm.states.filters import SERIES, Filters
from shelfwise.models.shelf_hmm.states.stock import ClosingStock, closing_stock

_LISTED_ABOVE = 0.5  # the default threshold of today's list
_GOLDEN_RATIO = (1 + 5**0.5) / 2
_RECENT_DAYS = 56  # that show on which weekdays a store trades


class PastSales(NamedTuple):
    """Arrays with an entry for each row."""

    day: np.ndarray  # its number. A longer period counts as a day.
    sold: np.ndarray  # in units, or NaN
    received: np.ndarray | None

    @classmethod
    def of(cls, filters: Filters, rows: pd.DataFrame) -> Self:
        """Take them from located rows."""
        encoding = filters.encoding
        sold = rows[encoding.count_column] * filters.series["units_per_count"].to_numpy()[rows[SERIES]]
        sold = rows["units"].fillna(sold) if "units" in rows else sold
        received = pd.to_numeric(rows["received"], errors="coerce").to_numpy(float) if "received" in rows else None
        return cls(encoding.calendar.day_number(rows["date"]), sold.to_numpy(float), received)

    def take(self, rows: Any) -> "PastSales":
        return PastSales(self.day[rows], self.sold[rows], None if self.received is None else self.received[rows])


class ShelfNow(NamedTuple):
    """One series, at the end of period number `last`."""

    calendar: Calendar
    last: int
    p_empty: float  # if the shelf is on today's list, and otherwise 0
    zeros: int  # in a row
    zeros_everywhere: int  # the fewest in a row among the product's stores
    book: ClosingStock | None
    past: PastSales

    def draw_stock(self, on_hand: float, demand: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draw how many of the units `on_hand` can really be sold, for paths with these totals of `demand`.

        The book's last figure gives way to the posterior of the true stock. A shelf on today's list has nothing, with
        the chance that it is empty, but for any units above the book: those have come since.
        """
        # Steps of the golden ratio spread the luck evenly over paths of low and of high demand.
        count, by_demand = len(demand), demand.argsort(kind="stable").argsort()
        luck = (((by_demand * _GOLDEN_RATIO + rng.random()) % 1).argsort().argsort() + 0.5) / count
        units = np.full(count, on_hand)
        doubted = on_hand
        if self.book is not None:
            booked = max(self.book.book.item(), 0)
            doubted = min(on_hand, booked)
            if on_hand == booked:
                units = self.book.quantile(luck)
        return np.where(luck < self.p_empty, on_hand - doubted, units)

    @property
    def last_day(self) -> int:
        """The number of the day that `last` is in. A longer period counts as a day."""
        return self.last // self.calendar.periods_per_day

    def missed_days(self, first: int) -> int:
        """Count the days from number `first` on that have no count, unless the store is shut then every week."""
        counted = np.unique(self.past.day[~np.isnan(self.past.sold)])
        if not len(counted):
            return 0
        missed = np.setdiff1d(np.arange(first, self.last_day + 1), counted)
        if self.calendar.days <= 1:
            recent = counted[counted > counted[-1] - _RECENT_DAYS]
            missed = missed[np.isin(missed % 7, recent % 7)]
        return len(missed)


def fewest_zeros(filters: Filters) -> np.ndarray:
    """Give each series the shortest run of zeros among itself and the stores in which its product has ever sold."""
    history = filters.schedule.history
    zeros = pd.Series(history.zeros).where(history.last_sale != NEVER)
    of_product = zeros.groupby(filters.series["product"].to_numpy()).transform("min")
    return np.asarray(np.fmin(history.zeros, of_product), int)


def shelf_now(filters: Filters, j: int, past: PastSales, everywhere: int) -> ShelfNow:
    """Describe series `j`, whose `past` ends where the filters stand. `everywhere` is its `fewest_zeros`."""
    encoding = filters.encoding
    log_weight = filters.state.log_weight[j]
    p_empty = np.average(filters.state.belief[j, :, 0], weights=softmax(log_weight) if log_weight.size else None)
    zeros = int(filters.schedule.history.zeros[j])
    is_listed = p_empty > _LISTED_ABOVE and zeros > filters.schedule.usual_gap[j]
    book = closing_stock(encoding, filters.term_states, j)
    return ShelfNow(
        encoding.calendar, filters.anchor, float(p_empty) if is_listed else 0.0, zeros, everywhere, book, past
    )
