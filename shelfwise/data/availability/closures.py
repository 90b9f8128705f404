"""When a period in which a store sold nothing means that it was shut.

Evidence is -ln P(nothing sells | the store is open). It grows with the number of products that usually sell, and no
one product can give more than a stockout would explain.
"""

from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from shelfwise.data.calendar import Calendar

_STOCKOUT, _SHAPE = 0.02, 4  # of the fastest mover, and of negative binomial demand
_MOST_PER_PRODUCT = -np.log(_STOCKOUT)
_HOLIDAY = 7.5  # the evidence needed: that of two products that each sell 15 a day, or of three that sell 4
_SHUT_BEFORE = 4.6  # where the export is known to write closed periods as zeros
_GAPS_ARE_ZEROS = 11.5  # where the user has said that a silent store sold nothing
_MIDDAY = 4.5  # more, for a store that has already opened that day
_WEEKLY = 9.0


class Closures(NamedTuple):
    """For each of some stores, whose day has H periods."""

    weekly: np.ndarray  # (store, weekday, H): whether it is usually shut
    evidence: np.ndarray  # (store, H): from each product's zero
    most: np.ndarray  # the evidence that all its products together can give
    needed: np.ndarray

    @classmethod
    def unknown(cls, stores: int, calendar: Calendar) -> Self:
        hours = calendar.periods_per_day
        return cls(np.zeros((stores, 7, hours), bool), np.zeros((stores, hours)), np.zeros(stores), np.ones(stores))

    @classmethod
    def learn(cls, activity: pd.DataFrame, stores: pd.Index, calendar: Calendar, gaps_are_zeros: bool) -> Self:
        cells = activity[activity["store"].isin(stores) & (activity["products"] > 0)]
        store, (weekday, hour) = stores.get_indexer(cells["store"]), calendar.slots(calendar.number(cells["date"]))
        products, selling, units = (cells[name].to_numpy() for name in ("products", "selling", "units"))
        shape = (len(stores), 7, calendar.periods_per_day)

        def total(values: np.ndarray) -> np.ndarray:
            slot = np.ravel_multi_index((store, weekday, hour), shape)
            return np.bincount(slot, values, np.prod(shape)).reshape(shape)

        sums = (total(x * (selling > 0)).sum(axis=1) for x in (1, products, selling, selling**2, units))
        usual_products, evidence = _evidence(*sums)
        weekly, most = np.zeros(shape, bool), np.zeros(len(stores))
        if calendar.period in ("hour", "day"):
            periods, silent = total(np.ones(len(cells))), total(_is_silent(cells))
            weekly = _weekly(periods, silent, np.exp(-evidence))
        has_a_shut_day = np.any(weekly.all(axis=2), axis=1)
        needed = np.where(has_a_shut_day, _SHUT_BEFORE, _GAPS_ARE_ZEROS if gaps_are_zeros else _HOLIDAY)
        if calendar.period == "hour":
            weekly |= idle_hours((periods - silent).sum(axis=1))[:, None]
        np.maximum.at(most, store, selling * _MOST_PER_PRODUCT)
        return cls(weekly, evidence / usual_products, most, needed)

    def shut(
        self, rows: pd.DataFrame, store: np.ndarray, activity: pd.DataFrame, calendar: Calendar
    ) -> tuple[np.ndarray, np.ndarray]:
        """Which of these rows of zeros fell in a shut store, and how many products then had a count.

        `store` is each row's position among the stores. No later period is used.
        """
        (theirs, known_names), (ours, own_names) = (pd.factorize(x["store"]) for x in (activity, rows))
        names = known_names.astype(str).union(own_names.astype(str))
        cell, asked = (
            names.get_indexer(own.astype(str)).astype(np.int64)[codes] * 2**32 + calendar.number(x["date"]) + 2**31
            for codes, own, x in ((theirs, known_names, activity), (ours, own_names, rows))
        )
        # A period that only the rows have was filled in with zeros, for all the store's products.
        known = pd.DataFrame({"silent": _is_silent(activity), "products": activity["products"].to_numpy()}, cell)
        every = np.sort(pd.unique(np.concatenate([cell, asked])))
        silent = known["silent"].reindex(every, fill_value=True).to_numpy()
        products = known["products"].reindex(every).groupby(every >> 32).ffill().fillna(1).to_numpy()
        number = every % 2**32 - 2**31
        day = number // calendar.periods_per_day
        new_day = (np.diff(every >> 32, prepend=-1) != 0) | (np.diff(day, prepend=0) != 0)
        began = np.maximum.accumulate(np.where(new_day | ~np.roll(silent, 1), np.arange(len(every)), 0))

        at = np.searchsorted(every, asked)
        (weekday, hour), first_hour = calendar.slots(number[at]), calendar.slots(number[began[at]])[1]
        so_far = np.pad(self.evidence.cumsum(axis=1), ((0, 0), (1, 0)))
        earlier = so_far[store, first_hour]
        evidence = products[at] * np.minimum(so_far[store, hour + 1] - earlier, _MOST_PER_PRODUCT)
        suffices = np.minimum(evidence, self.most[store]) >= self.needed[store] + _MIDDAY * (earlier > 0)
        return silent[at] & (suffices | self.weekly[store, weekday, hour]), products[at]


def _is_silent(activity: pd.DataFrame) -> np.ndarray:
    return np.asarray((activity["selling"] == 0) & (activity["traffic"] == 0))


def _evidence(
    periods: np.ndarray, products: np.ndarray, selling: np.ndarray, squares: np.ndarray, units: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The usual number of products, and the evidence of all their zeros, from sums over periods with a sale.

    The number selling is taken as binomial: once over all the products, and once over as many as its variance
    implies, which leaves out dead ones. Both understate the evidence of unlike products, so the larger counts.
    """
    periods, mean = periods.clip(1), selling / periods.clip(1)
    by_variance = 1 - (squares / periods - mean**2 + 0.5 / periods) / mean.clip(1e-9)
    evidence = []
    for share in (selling / (products + 0.5), by_variance):
        trials = mean / share.clip(0.01)
        no_demand = (1 + units / periods / trials.clip(1e-9) / _SHAPE) ** -_SHAPE
        evidence.append(-trials * np.log(np.maximum(1 - share.clip(0.01), no_demand + _STOCKOUT).clip(max=1)))
    return (products / periods).clip(1), np.max(evidence, axis=0)


def _weekly(periods: np.ndarray, silent: np.ndarray, chance: np.ndarray) -> np.ndarray:
    """Slots that are silent far more often than `chance`, and than the same hour of the other weekdays."""
    others = (silent.sum(axis=1, keepdims=True) - silent) / (periods.sum(axis=1, keepdims=True) - periods).clip(1)
    typical = np.minimum(others, np.median(silent / periods.clip(1), axis=1, keepdims=True))
    if_open = np.maximum(chance[:, None], typical).clip(1e-6, 0.95)
    evidence = silent * np.log(0.95 / if_open) + (periods - silent) * np.log(0.05 / (1 - if_open))
    return np.asarray((silent >= np.maximum(2, 0.75 * periods)) & (evidence >= _WEEKLY))


def idle_hours(days_sold: np.ndarray) -> np.ndarray:
    """From the days on which each hour had a sale, (n, H): the hours with next to none that border on a busy one.

    Opening hours and counters end abruptly. Sales that tail off are those of a shelf that sells out.
    """
    busiest, hours = days_sold.max(axis=1, keepdims=True), np.arange(days_sold.shape[1])
    is_idle = days_sold <= 0.03 * busiest
    before = np.maximum.accumulate(np.where(is_idle, -1, hours), axis=1)
    border = np.take_along_axis(days_sold, np.where(before < 0, is_idle.argmin(axis=1)[:, None], before), axis=1)
    return np.asarray(is_idle & (border >= np.maximum(7, 0.4 * busiest)))
