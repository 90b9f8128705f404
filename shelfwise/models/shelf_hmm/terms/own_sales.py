"""What the terms that are made from a series' own sales share. With weeks or months, a "day" here is one period."""

from typing import Any, NamedTuple, Self

import numpy as np

from shelfwise.kernels.recurrence import recur, smoothed
from shelfwise.models.shelf_hmm.terms.base import State, Term
from shelfwise.models.shelf_hmm.terms.periods import Periods

_LEVEL_RATE = 1 - 0.5 ** (1 / 5)  # a half-life of five selling days
FEW_UNITS = 3.0  # a shortfall or a count of this size is still mostly noise


class UsualDay(NamedTuple):
    """For each fitted store, and last for any other, which is taken to be like the average one."""

    sales: np.ndarray  # on a selling day
    exposure: np.ndarray
    overall: np.ndarray  # the sales on any day since the first
    has_sold: np.ndarray

    @classmethod
    def of(cls, figures: np.ndarray) -> Self:
        """From the first three, (store, 3), with NaN for a store that never sold."""
        figures = np.vstack([figures, np.full(3, np.nan)])
        has_sold = ~np.isnan(figures[:, 0])
        figures[~has_sold] = figures[has_sold].mean(axis=0) if has_sold.any() else 1.0
        return cls(figures[:, 0], figures[:, 1], figures[:, 2], has_sold)

    @property
    def surprise(self) -> np.ndarray:
        """Of a day with no sale, from 0 to 1. A slow mover is often silent with a full shelf."""
        return np.asarray(np.expm1(-self.overall) ** 2)


class OwnSales(Term):
    def learn(self, periods: Periods) -> dict[str, Any]:
        sales, exposure = by_day(periods, purchases(periods)), by_day(periods, periods.exposure)
        is_listed = np.logical_or.accumulate(sales > 0, axis=1) & (exposure > 0)
        means = [(sales, sales > 0), (exposure, sales > 0), (sales, is_listed)]
        with np.errstate(invalid="ignore"):
            figures = [(x * days).sum(axis=1) / days.sum(axis=1) for x, days in means]
        return self.starting(UsualDay.of(np.transpose(figures)))

    def starting(self, usual: UsualDay) -> dict[str, Any]:
        """The state before the first period."""
        raise NotImplementedError


def known_counts(periods: Periods) -> np.ndarray:
    return np.asarray(periods.counts * (periods.exposure > 0))


def purchases(periods: Periods) -> np.ndarray:
    """Give the known counts, in sixes for a product that sells by the six."""
    return np.asarray(known_counts(periods) / periods.multiple)


def by_day(periods: Periods, values: np.ndarray) -> np.ndarray:
    firsts = np.unique(periods.numbers // periods.calendar.periods_per_day, return_index=True)[1]
    return np.asarray(np.add.reduceat(values, firsts, axis=1))


def daily_totals(periods: Periods, state: State) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """After each period: the day's `day_sales` and `day_exposure`, and both smoothed over selling days as `usual_`.

    Also gives the periods that end a day of which something is known.
    """
    hour, totals = periods.calendar.slots(periods.numbers)[1], {}
    for name, values in (("sales", purchases(periods)), ("exposure", periods.exposure)):
        totals[f"day_{name}"] = recur(state[f"day_{name}"], hour > 0, values)
    ends_day = (hour == periods.calendar.periods_per_day - 1) & (totals["day_exposure"] > 0)
    rate = _LEVEL_RATE * (ends_day & (totals["day_sales"] > 0))  # a day with no sale may be a stockout
    usual = {f"usual_{x}": smoothed(state[f"usual_{x}"], rate, totals[f"day_{x}"]) for x in ("sales", "exposure")}
    return totals | usual, ends_day


def first_totals(usual: UsualDay) -> dict[str, Any]:
    return {"usual_sales": usual.sales, "usual_exposure": usual.exposure, "day_sales": 0, "day_exposure": 0}


def days_silent(periods: Periods, state: State) -> np.ndarray:
    """After each period: the days since a sale."""
    is_unsold = purchases(periods) == 0
    return recur(
        state["days_silent"], is_unsold, (is_unsold & (periods.exposure > 0)) / periods.calendar.periods_per_day
    )
