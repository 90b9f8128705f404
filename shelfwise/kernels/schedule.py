"""Follow each series through time, and say of every period whether the product was on sale.

The weekdays on which a product is offered are the hidden state of a Markov chain, which now and then jumps to
another of the 127 patterns. Each pattern must explain the zeros on its own days as stockouts or lack of demand,
so a long stockout or a slow mover is no evidence for any of them. Only whether a day had a sale is used.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from shelfwise.kernels.jit import inner_kernel, kernel

STATUSES = ("on_sale", "closed", "not_offered", "not_listed", "out_of_season", "occasional")
ON_SALE, CLOSED, NOT_OFFERED, NOT_LISTED, OUT_OF_SEASON, OCCASIONAL = range(len(STATUSES))
INSISTED = -1  # a status given to `follow`: on sale, whatever the weekday
NEVER = -(2**40)  # in place of a period that has not come
EVERY_DAY = 127  # a pattern has bit d set if it offers weekday d, where 0 is Monday
OFFERED = (np.arange(EVERY_DAY + 1) >> np.arange(7)[:, None] & 1).astype(np.bool_)  # (weekday, pattern)

# The chance of a zero on a day that is offered, after a sale and after a zero: from fast movers to slow ones
_ZERO = np.array([[0.04, 0.7], [0.25, 0.65], [0.55, 0.72], [0.85, 0.88]], np.float32)
STRAY_SALE = np.float32(0.03)  # on a day that is not offered: a leftover, an order, a holiday
_JUMP = np.float32(0.01)  # a day, to a fresh draw from the prior


def _pattern_prior() -> np.ndarray:
    """(speed, pattern). Most products are offered daily, and most others on days that follow one another."""
    unbroken = (OFFERED & ~np.roll(OFFERED, 1, axis=0)).sum(axis=0) == 1
    prior = np.where(unbroken, 0.14 / unbroken.sum(), 0.06 / (~unbroken).sum())
    prior[0], prior[EVERY_DAY] = 0.0, 0.8
    return np.tile(prior / prior.sum() / len(_ZERO), (len(_ZERO), 1)).astype(np.float32)


PRIOR = _pattern_prior()


class History(NamedTuple):
    """All that later periods need of J series' past. Where weekdays are not inferred, there are no patterns."""

    pattern: np.ndarray  # (J, speed, pattern): the filter, before `day`
    was_zero: np.ndarray  # (J, pattern): on the last day that each pattern offers
    day: np.ndarray  # the latest with a count
    day_sold: np.ndarray  # whether that day has had a sale so far
    listed: np.ndarray  # the user's latest flag, or NaN
    last_sale: np.ndarray
    run_after: np.ndarray  # the period before the current run of zeros
    zeros: np.ndarray  # in that run


@partial(inner_kernel, fastmath={"reassoc", "contract"})  # so that the sums are vectorised
def _take_in_day(pattern: np.ndarray, was_zero: np.ndarray, weekday: int, sold: bool, informs: bool) -> None:
    offered, one, total = OFFERED[weekday], np.float32(1), np.float32(0)
    for speed in range(len(pattern) * informs):
        row, after_sale, after_zero = pattern[speed], _ZERO[speed, 0], _ZERO[speed, 1]
        for k in range(row.size):
            zero = (after_zero if was_zero[k] else after_sale) if offered[k] else one - STRAY_SALE
            row[k] *= one - zero if sold else zero
            total += row[k]
    for speed in range(len(pattern) * informs):
        row, prior, kept = pattern[speed], PRIOR[speed], (one - _JUMP) / total
        for k in range(row.size):
            row[k] = kept * row[k] + _JUMP * prior[k]
    for k in range(was_zero.size):
        was_zero[k] = not sold if offered[k] else was_zero[k]


@inner_kernel
def _is_offered(pattern: np.ndarray, was_zero: np.ndarray, weekday: int, given_zero: bool) -> bool:
    offered, balance = OFFERED[weekday], 0.0
    for speed in range(len(pattern)):
        for k in range(was_zero.size):
            zero = _ZERO[speed, int(was_zero[k])] if offered[k] else 1 - STRAY_SALE
            balance += pattern[speed, k] * (zero if given_zero else 1.0) * (1.0 if offered[k] else -1.0)
    return balance >= 0


@inner_kernel
def _offers_today(history: History, j: int, day: int, sold: bool, hours: int, direction: int) -> bool:
    """Take in a period of `day`. A day enters the filter when the next begins, since an hour is not all of it."""
    pattern, was_zero = history.pattern[j], history.was_zero[j]
    # After a whole week without a sale, no weekday can be told from another.
    informs_until = history.run_after[j] // hours + 7
    if history.day[j] != day:
        if history.day[j] != NEVER:
            last = history.day[j]
            _take_in_day(pattern, was_zero, (direction * last + 3) % 7, history.day_sold[j], last <= informs_until)
        history.day[j], history.day_sold[j] = day, False
    history.day_sold[j] |= sold
    weekday = (direction * day + 3) % 7  # day 0 was a Thursday
    return history.day_sold[j] or _is_offered(pattern, was_zero, weekday, hours == 1 and day <= informs_until)


@kernel
def follow(
    series: np.ndarray,
    period: np.ndarray,
    count: np.ndarray,
    status: np.ndarray,
    listed: np.ndarray,
    history: History,
    hours: int,
    from_first_sale: bool,
    direction: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Take in rows that are in order of time within each series, and give each one's `run_after` and `zeros`.

    `status` comes with the closed periods and the hours not offered, and is completed in place; blanks in `listed`
    are filled in; and `history` moves on. A day has `hours` periods. With a `direction` of -1, time runs backwards
    and `period` is negated.
    """
    run_after, zeros = np.empty(series.size, np.int64), np.empty(series.size, np.int64)
    for i in range(series.size):
        j, sold, is_known = series[i], count[i] > 0, count[i] >= 0
        if not np.isnan(listed[i]) or (sold and history.listed[j] == 0):
            history.listed[j] = listed[i]
        listed[i] = history.listed[j]
        if history.run_after[j] == NEVER and is_known and (sold or listed[i] == 1 or not from_first_sale):
            history.run_after[j] = period[i] - 1
        has_begun = history.run_after[j] != NEVER
        if status[i] != CLOSED:
            if listed[i] == 0 or not has_begun:
                status[i] = NOT_LISTED
            elif listed[i] == 1 or status[i] == INSISTED:
                status[i] = ON_SALE
            elif is_known and status[i] == ON_SALE and history.pattern.size:
                offers = _offers_today(history, j, period[i] // hours, sold, hours, direction)
                status[i] = ON_SALE if offers else NOT_OFFERED
        if sold:
            history.last_sale[j] = period[i]
        if has_begun and (sold or listed[i] == 1):
            history.run_after[j], history.zeros[j] = period[i], 0
        elif has_begun and is_known and status[i] != CLOSED:
            history.zeros[j] += 1
        run_after[i], zeros[i] = history.run_after[j], history.zeros[j]
    return run_after, zeros
