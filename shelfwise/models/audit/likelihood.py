"""The likelihood of audit findings and of runs of zero sales, with its gradient, and their simulator.

theta holds the log odds of w, p, then r if shelves get fixed at random, and then the paper's P(OOS) if it
is used. An audit's value is its finding, and `given` its run of zeros; a run's value is its length, and
`given` says how it ended.
"""

import math

import numpy as np

from shelfwise.kernels.jit import kernel

ENDED_BY_SALE, CUT_SHORT = 0, -1
_HUGE = 1e50
_LONGEST_RUN = 2000  # a simulated shelf that nobody fixes stays empty for ever


@kernel
def _log_share(log_odds: float) -> float:
    return min(log_odds, 0.0) - math.log1p(math.exp(-abs(log_odds)))


@kernel
def _terms(theta: np.ndarray, value: np.ndarray, given: np.ndarray, fixes: np.bool_) -> tuple[np.ndarray, np.ndarray]:
    """Lemma 1, as the odds of empty and the probability of stocked, with the gradients of the two logarithms.

    Rows in order of group and length continue one another's recursion.
    """
    rows, size = theta.shape
    terms, gradient = np.empty(rows), np.zeros((rows, size))
    yes, no, by_empty, by_stocked = np.ones(3), np.zeros(3), np.zeros(3), np.zeros(3)  # each for w, p and r
    reached, odds, stocked, odds_carried, stocked_carried = 0, 0.0, 1.0, 0.0, 0.0
    for i in range(rows):
        z, is_new = int(given[i] if given[i] > 0 else value[i] + (given[i] == ENDED_BY_SALE)), i == 0
        for k in range(2 + fixes):
            is_new = is_new or theta[i, k] != theta[i - 1, k]
        for k in range(2 + fixes if is_new else 0):
            yes[k], no[k] = 1 / (1 + math.exp(-theta[i, k])), 1 / (1 + math.exp(theta[i, k]))
        if is_new or z < reached:
            reached, odds, stocked, odds_carried, stocked_carried = 0, 0.0, 1.0, 0.0, 0.0
            for k in range(3):
                by_empty[k], by_stocked[k] = 0.0, 0.0
        while reached < z:
            to_empty, to_stocked = yes[2] * odds + yes[0], no[2] * odds + no[0]
            stayed, fixed = yes[2] * odds / to_empty, no[2] * odds / to_stocked
            for k in range(3):
                gap = by_empty[k] - by_stocked[k]
                by_empty[k], by_stocked[k] = by_stocked[k] + stayed * gap, by_stocked[k] + fixed * gap
            by_empty[0] += (1 - stayed) * no[0]
            by_empty[2] += stayed * no[2]
            by_stocked[0] -= (1 - fixed) * yes[0]
            by_stocked[1] += no[1]
            by_stocked[2] -= fixed * yes[2]
            odds, stocked, reached = to_empty / (yes[1] * to_stocked), stocked * yes[1] * to_stocked, reached + 1
            if odds > _HUGE**2:  # only where nothing gets fixed, so that smaller odds evolve alike
                odds, odds_carried = odds / _HUGE, odds_carried + math.log(_HUGE)
            if stocked < 1 / _HUGE:
                stocked, stocked_carried = 1.0, stocked_carried + math.log(stocked)
        # Each term is a blend of the two logarithms.
        if given[i] > 0:
            sign, log_odds = (
                2 * value[i] - 1,
                math.log(odds) + odds_carried + (theta[i, -1] if size > 2 + fixes else 0.0),
            )
            terms[i], of_empty = _log_share(sign * log_odds), sign / (1 + math.exp(sign * log_odds))
            gradient[i, -1], of_stocked = of_empty, -of_empty
        elif given[i] == CUT_SHORT:
            terms[i] = math.log(stocked * (1 + odds)) + stocked_carried + odds_carried
            of_empty, of_stocked = odds / (1 + odds), 1 / (1 + odds)
        else:  # one more stocked period, with a sale in place of its zero
            terms[i], of_empty, of_stocked = math.log(stocked) + stocked_carried - theta[i, 1], 0.0, 1.0
        for k in range(2 + fixes):
            gradient[i, k] = of_empty * by_empty[k] + of_stocked * by_stocked[k]
        gradient[i, 1] -= given[i] == ENDED_BY_SALE
    return terms, gradient


@kernel
def with_fixes(theta: np.ndarray, value: np.ndarray, given: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return _terms(theta, value, given, np.bool_(True))


@kernel
def without_fixes(theta: np.ndarray, value: np.ndarray, given: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return _terms(theta, value, given, np.bool_(False))


def simulate_terms(fixes: bool, theta: np.ndarray, given: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A finding for each audit, and a whole run for each run."""
    from scipy.special import expit

    values, is_audit = np.zeros(len(given)), given > 0
    found = (with_fixes if fixes else without_fixes)(theta[is_audit], np.ones(is_audit.sum()), given[is_audit])[0]
    values[is_audit] = rng.random(found.size) < np.exp(found)
    going, shares = np.flatnonzero(~is_audit), expit(theta)
    empty = np.zeros(going.size, bool)
    for _ in range(_LONGEST_RUN):
        if not going.size:
            break
        empty = rng.random(going.size) < np.where(empty, shares[going, 2] if fixes else 1.0, shares[going, 0])
        is_zero = empty | (rng.random(going.size) < shares[going, 1])
        values[going[is_zero]] += 1
        if not fixes:
            values[going[empty]] = _LONGEST_RUN
            is_zero &= ~empty
        going, empty = going[is_zero], empty[is_zero]
    return values
