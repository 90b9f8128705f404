"""Days that are unlike their neighbours: holidays that have names, and dates that stand out every year."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import softmax

from shelfwise.data.cleaning.holidays import HOLIDAY, is_holiday_name
from shelfwise.data.cleaning.promotions import PROMOTION
from shelfwise.models.shelf_hmm.terms.base import Coefficient, ColumnTerm, State, Term, indicators
from shelfwise.models.shelf_hmm.terms.own_sales import by_day, purchases
from shelfwise.models.shelf_hmm.terms.periods import Levels, Periods

_SLOTS = 8  # the most dates that a product can stand out on
_FLAGGED = 10_000  # added to the key of a date on which the holiday flag is set
_LIFTS = np.linspace(-3, 3, 61)  # in the log. Those that are not zero are standard Normal beforehand.
_SPECIAL = {"flagged": 0.5, "other": 0.005}  # the chance beforehand that a date has a lift
_DEGREES = 4  # of Student's t, for one year's deviation
_NEIGHBOURS = np.array([-3, -2, -1, 1, 2, 3])  # weeks away


class NamedHolidays(ColumnTerm):
    """An effect that all holidays share, and for each name a further one that is shrunk towards none.

    So a holiday that was never seen is like the others. Products differ in each, around their category.
    """

    name = HOLIDAY

    def labels(self, levels: Levels | None) -> list[str]:
        names = list(_holidays(levels).values())
        return ["any holiday", *names] if names else []

    def basis(self, values: Any, state: State, levels: Levels | None) -> Any:
        holidays = _holidays(levels)
        is_new = {-1: ""}  # the number of a label that was not fitted
        to_columns = np.c_[np.ones(len(holidays) + 1), np.eye(len(holidays) + 1, len(holidays))]
        return indicators(values, {**holidays, **is_new}) @ to_columns

    def coefficients(self, labels: Sequence[str], states: Sequence[str]) -> Iterator[Coefficient]:
        yield Coefficient("any_holiday_effect", None, "demand", 0)
        for column, label in enumerate(labels[1:], 1):
            yield Coefficient("named_holiday_effect", label, "demand", column)


def _holidays(levels: Levels | None) -> dict[int, str]:
    return {number: label for number, label in (levels or {}).items() if is_holiday_name(label)}


class Anniversaries(Term):
    """ln of how much more than around it a product sold on this date, or in this week, of earlier years.

    Nearly all dates are ordinary, so each one's lift is its posterior mean under a prior that is mostly at zero. A
    date without a holiday flag takes two years. One with a flag counts beyond the other flagged days.
    """

    def learn(self, periods: Periods) -> dict[str, Any]:
        keys, lifts = _lifts(*_deviations(periods))
        largest = np.argsort(-np.abs(lifts), kind="stable")[:_SLOTS]
        keys, lifts = (np.pad(x[largest], (0, _SLOTS - len(largest))) for x in (keys, lifts))
        return {f"date {at}": x for at, x in enumerate(keys)} | {f"lift {at}": x for at, x in enumerate(lifts)}

    def columns(self, periods: Periods, state: State) -> dict[str, np.ndarray]:
        keys = _keys(periods)
        lifts = [(keys == state[f"date {at}"]) * state[f"lift {at}"] for at in range(_SLOTS)]
        return {self.key: np.sum(lifts, axis=0)}


def _keys(periods: Periods) -> np.ndarray:
    """Give each period's place in the year, (series, period). It is 0 on a named holiday, which has an effect."""
    dates = periods.dates
    if periods.calendar.days > 1:
        keys = (dates + pd.Timedelta(days=3)).isocalendar().week.to_numpy(int)
    else:
        keys = np.asarray(100 * dates.month + dates.day)
    if HOLIDAY in periods.levels:
        return np.asarray(keys * ~np.isin(periods[HOLIDAY], [-1, *_holidays(periods.levels[HOLIDAY])]))
    is_flagged = periods[HOLIDAY] == 1 if HOLIDAY in periods.values else np.zeros(periods.counts.shape)
    return np.asarray(keys + _FLAGGED * is_flagged)


def _deviations(periods: Periods) -> tuple[np.ndarray, np.ndarray, float]:
    """Give the keys of the days with a sale, ln of their sales over those of the same weekday nearby, and its sd."""
    exposure = periods.exposure * (periods.stock > 0)
    if PROMOTION in periods.values and PROMOTION not in periods.levels:
        exposure = exposure * (periods[PROMOTION] == 0)
    sold, exposure = by_day(periods, purchases(periods) * (exposure > 0)), by_day(periods, exposure)
    day = periods.numbers // periods.calendar.periods_per_day
    keys = _keys(periods).max(axis=0)[np.unique(day, return_index=True)[1]]

    week = 7 if periods.calendar.days <= 1 else 1
    nearby = np.arange(len(keys))[:, None] + week * (_NEIGHBOURS + 3)
    sold_nearby, exposure_nearby = (
        np.pad(x, ((0, 0), (3 * week,) * 2))[:, nearby].sum(axis=2) for x in (sold, exposure)
    )
    is_usable = (exposure > 0) & (exposure_nearby > 0)
    expected = (is_usable * exposure * sold_nearby / exposure_nearby.clip(1e-9)).sum(axis=0)
    sold = (is_usable * sold).sum(axis=0)

    deviations = np.log((sold + 1) / (expected + 1))
    is_used = (sold > 0) & (keys > 0)  # a day without a sale may have been a stockout or a closure
    sd = np.std(deviations[is_usable.any(axis=0) & (sold + expected > 0)].clip(-2, 2)) if is_used.any() else 1.0
    deviations, keys = deviations[is_used], keys[is_used]
    is_flagged = keys > _FLAGGED
    if not is_flagged.all():
        deviations -= deviations[~is_flagged].mean()
    others = is_flagged & (keys[is_flagged, None] != keys)
    deviations[is_flagged] -= others @ deviations / others.sum(axis=1).clip(1)
    return keys, deviations, max(float(sd), 0.05)


def _lifts(keys: np.ndarray, deviations: np.ndarray, sd: float) -> tuple[np.ndarray, np.ndarray]:
    """Give the distinct keys, and each one's posterior mean."""
    distinct, of_day, years = np.unique(keys, return_inverse=True, return_counts=True)
    of_each_day = -(_DEGREES + 1) / 2 * np.log1p(((deviations[:, None] - _LIFTS) / sd) ** 2 / _DEGREES)
    log_likelihood = np.zeros((len(distinct), len(_LIFTS)))
    np.add.at(log_likelihood, of_day, of_each_day)

    is_flagged = distinct > _FLAGGED
    special = np.where(is_flagged, _SPECIAL["flagged"], _SPECIAL["other"])[:, None]
    prior = special * softmax(-(_LIFTS**2) / 2) + (1 - special) * np.isclose(_LIFTS, 0)
    lifts = softmax(np.log(prior) + log_likelihood, axis=1) @ _LIFTS
    return distinct, lifts * (is_flagged | (years > 1))
