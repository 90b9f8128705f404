"""The promotion that each shelf is running, and how long its product's promotions last.

A promotion is a run of periods that the column `promotion` marks, or whose price is cut.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from shelfwise.data.calendar import Calendar
from shelfwise.data.cleaning.promotions import PROMOTION
from shelfwise.models.shelf_hmm.design.encoding import Encoding
from shelfwise.models.shelf_hmm.design.grid import labels_of
from shelfwise.models.shelf_hmm.states.filters import SERIES, Filters

PRICE_CUT = 0.95  # of the median price of the last 12 weeks; a smaller change may be rounding, or a mean over tills


class Promotions(NamedTuple):
    """Of one series, as it stands after the last period."""

    elapsed: int  # periods for which a promotion has run, or 0
    past_lengths: np.ndarray  # of the product's promotions that have ended, in all its stores
    unpromoted: float  # what the column `promotion` holds at other times
    regular_price: float
    promoted_price: float

    def periods_left(self, count: int, week: int) -> np.ndarray:
        """Give `count` equally likely numbers of periods for which the running promotion goes on.

        It lasts like the past ones that got this far. If none did, it runs as long again, and at least a `week` in all.
        """
        if not self.elapsed:
            return np.zeros(count)
        lengths = self.past_lengths[self.past_lengths >= self.elapsed]
        if not len(lengths):
            return np.full(count, max(self.elapsed, week - self.elapsed))
        shares = (np.arange(count) + 0.5) / count
        return np.asarray(np.quantile(lengths, shares, method="inverted_cdf") - self.elapsed)


NO_PROMOTIONS = Promotions(0, np.zeros(0), 0.0, np.nan, np.nan)


def find_promotions(past: pd.DataFrame, filters: Filters) -> tuple[dict[int, Promotions], pd.Series | None]:
    """Find them for each series of the located `past` rows, which end where the filters stand.

    Also gives the rows' prices as they would be today: the present regular price, with each past promotion's cut.
    """
    encoding, last = filters.encoding, filters.anchor
    if past.empty or {PROMOTION, "price"}.isdisjoint(encoding.sources):
        return {}, None
    longest_closure = encoding.calendar.periods_in(daily=4, weekly=1, monthly=1)
    past = past.sort_values([SERIES, "date"])
    is_marked, unpromoted = _marked(past, encoding)
    rows = _in_runs(past, is_marked, encoding, longest_closure)
    runs = _summarise(rows)

    ended = runs[runs["is_promoted"] & ~runs["is_latest"]]
    lengths = {product: own.to_numpy() for product, own in ended.groupby("product")["length"]}
    # A fits folder may have lost the first rows of a long promotion, and so its filters count the marked periods.
    marked_for = filters.series.reindex(columns=["promoted_for"])["promoted_for"].fillna(0).to_numpy()
    found, standing_price = {}, {}
    for run in runs[runs["is_latest"]].itertuples():
        is_running = run.is_promoted and last - run.end < longest_closure
        elapsed = max(last - run.start + 1, int(marked_for[run.series])) if is_running else 0
        past_lengths = lengths.get(run.product, np.zeros(0))
        found[run.series] = Promotions(
            elapsed, past_lengths, unpromoted, run.regular_price, run.regular_price * run.last_depth
        )
        will_end = run.is_marked or (past_lengths >= elapsed).any()
        standing_price[run.series] = run.regular_price if will_end else run.price
    depth = rows["run"].map(ended["depth"]).fillna(1.0)
    return found, depth * rows[SERIES].map(standing_price)


def _in_runs(past: pd.DataFrame, is_marked: np.ndarray, encoding: Encoding, longest_closure: int) -> pd.DataFrame:
    """Number the runs of rows that are all promoted, or all not."""
    rows = past[[SERIES, "product"]].assign(period=encoding.calendar.number(past["date"]), is_marked=is_marked)
    rows["price"] = past["price"].groupby(past[SERIES]).ffill() if "price" in encoding.sources else np.nan
    rows["is_promoted"] = is_marked | _is_cut(rows["price"], rows[SERIES], encoding.calendar)
    follows_on = (rows[SERIES].diff() == 0) & (rows["period"].diff() <= longest_closure)
    is_alike = rows["is_promoted"] == rows["is_promoted"].shift()
    return rows.assign(run=(~(follows_on & is_alike)).cumsum())


def _summarise(rows: pd.DataFrame) -> pd.DataFrame:
    """Give a row for each run. Its `depth` is its price over the regular one before it."""
    runs = rows.groupby("run").agg(
        series=(SERIES, "first"),
        product=("product", "first"),
        is_promoted=("is_promoted", "first"),
        is_marked=("is_marked", "any"),
        start=("period", "first"),
        end=("period", "last"),
        first_price=("price", "first"),
        price=("price", "last"),
    )
    runs["length"] = runs["end"] - runs["start"] + 1
    runs["is_latest"] = ~runs.duplicated("series", keep="last")
    # A cut that was never taken back is a new regular price.
    was_taken_back = runs["first_price"].shift(-1) > runs["price"]
    runs["is_promoted"] &= runs["is_marked"] | runs["is_latest"] | was_taken_back
    regular = runs["price"].mask(runs["is_promoted"]).groupby(runs["series"]).ffill()
    runs["regular_price"] = regular.fillna(runs["price"])
    runs["depth"] = (runs["price"] / runs["regular_price"]).where(runs["is_promoted"] & (runs["regular_price"] > 0))
    runs["last_depth"] = runs["depth"].groupby(runs["series"]).ffill().fillna(1.0)
    return runs


def _marked(rows: pd.DataFrame, encoding: Encoding) -> tuple[np.ndarray, float]:
    """Give the rows that `promotion` marks, and its value in the others. Of labels, the commonest means none."""
    if PROMOTION not in encoding.sources:
        return np.zeros(len(rows), bool), 0.0
    values = rows.reindex(columns=[PROMOTION])[PROMOTION]
    if PROMOTION not in encoding.categories:
        return values.fillna(0).to_numpy() != 0, 0.0
    codes = pd.Series(pd.Index(encoding.categories[PROMOTION]).get_indexer(labels_of(values)))
    commonest = codes.mode().iloc[0]
    return codes.to_numpy() != commonest, float(commonest)


def _is_cut(price: pd.Series, series: pd.Series, calendar: Calendar) -> np.ndarray:
    window = calendar.periods_in(daily=84, weekly=12, monthly=6)
    usual = price.groupby(series).rolling(window, min_periods=1).median()
    return np.asarray(price.to_numpy() < PRICE_CUT * usual.to_numpy())
