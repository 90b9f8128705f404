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
from shelfwise.models.shelf_hmm.states.filters import SERIES

_CUT = 0.95  # of the median price of the last 12 weeks; a smaller change may be rounding, or a mean over tills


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


def find_promotions(past: pd.DataFrame, encoding: Encoding, last: int) -> dict[int, Promotions]:
    """Find them for each series of the located `past` rows, which end in period number `last`."""
    if past.empty or {PROMOTION, "price"}.isdisjoint(encoding.sources):
        return {}
    calendar = encoding.calendar
    rows = past.sort_values([SERIES, "date"], ignore_index=True)
    is_marked, unpromoted = _marked(rows, encoding)
    price = pd.Series(np.nan, rows.index)
    if "price" in encoding.sources:
        price = rows["price"].groupby(rows[SERIES]).ffill()
    rows = rows[[SERIES, "product"]].assign(
        period=calendar.number(rows["date"]),
        price=price,
        is_promoted=is_marked | _is_cut(price, rows[SERIES], calendar),
    )

    longest_closure = calendar.periods_in(daily=4, weekly=1, monthly=1)
    follows_on = (rows[SERIES].diff() == 0) & (rows["period"].diff() <= longest_closure)
    rows["run"] = (~follows_on | (rows["is_promoted"] != rows["is_promoted"].shift())).cumsum()
    runs = rows.groupby("run").agg(
        series=(SERIES, "first"),
        product=("product", "first"),
        is_promoted=("is_promoted", "first"),
        start=("period", "first"),
        end=("period", "last"),
        price=("price", "last"),
    )
    runs["length"] = runs["end"] - runs["start"] + 1
    runs["regular_price"] = runs["price"].mask(runs["is_promoted"]).groupby(runs["series"]).ffill()
    runs["regular_price"] = runs["regular_price"].fillna(runs["price"])
    depth = (runs["price"] / runs["regular_price"]).where(runs["is_promoted"])
    runs["depth"] = depth.groupby(runs["series"]).ffill().fillna(1.0)

    is_latest = ~runs.duplicated("series", keep="last")
    ended = runs[runs["is_promoted"] & ~is_latest]
    lengths = {product: own.to_numpy() for product, own in ended.groupby("product")["length"]}
    found = {}
    for run in runs[is_latest].itertuples():
        is_running = run.is_promoted and last - run.end < longest_closure
        found[run.series] = Promotions(
            elapsed=last - run.start + 1 if is_running else 0,
            past_lengths=lengths.get(run.product, np.zeros(0)),
            unpromoted=unpromoted,
            regular_price=run.regular_price,
            promoted_price=run.regular_price * run.depth,
        )
    return found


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
    return np.asarray(price.to_numpy() < _CUT * usual.to_numpy())
