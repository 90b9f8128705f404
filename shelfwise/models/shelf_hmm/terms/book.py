"""The stock book is evidence of an empty shelf, and never proof."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import betainc, expit, gammaln, logit, softmax

from shelfwise.core.priors import Prior
from shelfwise.kernels import switching
from shelfwise.kernels.shelf.arrays import FOUND_EMPTY, NOT_INSPECTED
from shelfwise.models.shelf_hmm.terms import expected_demand, stock_filter
from shelfwise.models.shelf_hmm.terms.base import Coefficient, State, Term
from shelfwise.models.shelf_hmm.terms.ledger import CELLS, COUNTED, OPENING, Ledger, read_ledger
from shelfwise.models.shelf_hmm.terms.periods import Periods
from shelfwise.models.shelf_hmm.terms.stock_filter import CHANCES, DAILY, ONE_MORE, UNSEEN_DELIVERY, Filtered

MISREAD = 1e-4  # how likely a sale or a finding is that the stock rules out, beside one that it allows
_USUAL = {"run_out": 0.01, "stay_out": 0.7}  # the chances at which the columns are zero
_SUREST = 0.999
_PRIOR_DAYS, _LARGEST_ERROR = 300, 8  # a larger correction is of another kind, such as a failed delivery
_SCALES = {1.0: 0.6, 0.3: 0.2, 0.1: 0.1, 0.01: 0.1}  # and their prior chances: most books are about as we assume


class Tracked(NamedTuple):
    ledger: Ledger
    demand: switching.Filtered
    filtered: Filtered
    stock: np.ndarray  # the chance of each cell at closing, (series, period, cell), if it was asked for
    state: State


class TrueStock(Term):
    """The log odds of running out and of staying out, by the posterior of the stock that a store truly has.

    A coefficient of 1 takes that posterior at its word, and one of 0 takes no notice of the book.
    """

    on = ("stay_out", "run_out")
    prior = Prior("Normal", mu=0.8, sigma=0.3)
    scale_prior = Prior("HalfNormal", sigma=0.1)

    def learn(self, periods: Periods) -> dict[str, Any]:
        belief, opening = np.zeros((1, 2, CELLS)), np.array([OPENING])
        belief[0, 0] = 1 / CELLS
        first = {"belief": belief, "ledger": opening, "memory": np.array([[1.0, 0.0]]), "splits_cells": 1.0}
        ledger = read_ledger(periods, opening.repeat(len(periods.stores), axis=0))[0]
        chances = _chances(ledger, periods.calendar.trading_days)
        learned = expected_demand.learn(periods) | first | chances
        errors = ["all_gone", "failed_delivery"]
        if not ledger.correction.any():  # which would show the size of the small ones
            errors += ["loss", "gain"]
        scale = self._scale_of(errors, periods, _for_stores(learned, periods))
        return learned | {name: np.multiply(chances[name], scale) for name in errors}

    def _scale_of(self, errors: Sequence[str], periods: Periods, state: State) -> float:
        """Give the posterior's geometric mean of a factor on the chances of these `errors` in the book.

        Errors that nobody corrects would in the end leave a shelf empty. So a book that goes long without that is right
        more often than we assume.
        """
        log_posterior = np.log(list(_SCALES.values()))
        for at, scale in enumerate(_SCALES):
            scaled = {**state, **{name: state[name] * scale for name in errors}}
            log_posterior[at] += self.track(periods, scaled).filtered.log_likelihood.sum()
        return float(np.exp(softmax(log_posterior) @ np.log(list(_SCALES))))

    def track(self, periods: Periods, state: State, *, with_stock: bool = False) -> Tracked:
        cells, ledger, demand, after = _cells(periods, state)
        belief, memory = state["belief"].copy(), state["memory"].copy()
        chances = by_period(np.hstack([state[x] for x in CHANCES]), periods.calendar.trading_days)
        kept = np.empty((*periods.counts.shape, CELLS * with_stock))
        found = stock_filter.follow(cells, chances, belief, memory, kept)
        return Tracked(ledger, demand, Filtered(*found), kept, {**after, "belief": belief, "memory": memory})

    def follow(self, periods: Periods, state: State) -> tuple[dict[str, Any], State]:
        if not periods.records:  # as in a forecast
            return dict.fromkeys(self.predictors, 0.0), state
        found = self.track(periods, state)
        chances = {on: getattr(found.filtered, on).clip(1 - _SUREST, _SUREST) for on in self.predictors}
        return {on: np.nan_to_num(logit(x) - logit(_USUAL[on])) for on, x in chances.items()}, found.state

    def coefficients(self, labels: Sequence[str], states: Sequence[str]) -> Iterator[Coefficient]:
        return (Coefficient(self.block(on), None, on, at) for at, on in enumerate(labels))


def _for_stores(learned: dict[str, Any], periods: Periods) -> State:
    """Give each store its row of what `learn` found."""
    stores = len(periods.stores)
    state = {}
    for name, given in learned.items():
        values = np.asarray(given, float)
        values = values.reshape(-1, 1) if values.ndim < 2 else values
        state[name] = np.repeat(values, stores, axis=0) if len(values) == 1 else values[:stores]
    return state


def _chances(ledger: Ledger, days: float) -> dict[str, Any]:
    """The priors' centres, but for unseen losses and gains. Those follow the book's corrections, in the days up to each
    store's last one; and a store leans on the product's others.
    """
    found: dict[str, Any] = {name: expit(centre) for name, (centre, _) in CHANCES.items()}
    checked = days * np.logical_or.accumulate(((ledger.correction != 0) | (ledger.news == COUNTED))[:, ::-1], 1).sum(1)
    for name, sign in (("loss", -1), ("gain", 1)):
        events = (sign * ledger.correction).clip(0, _LARGEST_ERROR).sum(axis=1) * (1 - ONE_MORE)
        shared = (events.sum() + _PRIOR_DAYS * found[name]) / (checked.sum() + _PRIOR_DAYS)
        found[name] = np.append((events + _PRIOR_DAYS * shared) / (checked + _PRIOR_DAYS), shared).clip(max=1 / 3)
    return found


def by_period(chances: np.ndarray, days: float) -> np.ndarray:
    """The `CHANCES`, and then that of an unseen delivery. No night has both a loss and a gain, so those are bounded."""
    found = np.concatenate([chances, np.full_like(chances[..., :1], UNSEEN_DELIVERY)], axis=-1)
    daily = [*range(DAILY), -1]
    found[..., daily] = 1 - (1 - found[..., daily]) ** days
    found[..., :3] = found[..., :3].clip(max=1 / 3)
    return found


def _cells(periods: Periods, state: State) -> tuple[np.ndarray, Ledger, switching.Filtered, State]:
    """What `stock_filter.follow` takes, and the state after it but for the filter's own."""
    demand, after = expected_demand.follow(periods, state)
    ledger, memory = read_ledger(periods, state["ledger"])
    count, shape, mean = periods.counts, demand.shape, demand.demand.clip(1e-9)
    log_exactly = gammaln(count + shape) - gammaln(shape) - gammaln(count + 1)
    log_exactly -= shape * np.log1p(mean / shape) + count * np.log1p(shape / mean)
    exactly = np.exp(log_exactly).clip(1e-100)
    at_least = np.maximum(betainc(count.clip(1), shape, mean / (mean + shape)), exactly)
    # Where a cell stands for several units, just one of them is a stock that these sales used up exactly.
    # A fit that was saved without this entry keeps the columns on which it learned its coefficients.
    if "splits_cells" in state:
        at_least = exactly + (at_least - exactly) / ledger.step
    chances = np.array([np.where(count > 0, MISREAD * exactly, 1.0), at_least, exactly])
    chances = np.where(periods.exposure > 0, chances, 1.0)
    is_empty = (periods.found == FOUND_EMPTY) & (count == 0)
    chances[1:] *= np.where(is_empty, MISREAD, 1)
    chances[0] *= np.where((periods.found != FOUND_EMPTY) & (periods.found != NOT_INSPECTED) & (count == 0), MISREAD, 1)
    cells = np.array([ledger.step, ledger.cell, ledger.delivered, ledger.sold, ledger.news, *chances])
    return cells, ledger, demand, {**after, "ledger": memory}
