"""The likelihood of audit findings and of runs of zero sales, with its gradient, and their simulator.

theta holds the log odds of w, p, then r if shelves get fixed at random, and then the paper's P(OOS) if it
is used. An audit's value is its finding, and `given` its run of zeros; a run's value is its length, and
`given` says how it ended.
"""

import math

import numpy as np

from shelfwise.inference.jit import kernel

ENDED_BY_SALE, CUT_SHORT = 0, -1
_LONGEST_RUN = 2000  # a simulated shelf that nobody fixes stays empty for ever


@kernel
def _log_share(log_odds: float) -> float:
    return min(log_odds, 0.0) - math.log1p(math.exp(-abs(log_odds)))


@kernel
def _add_paths(out: np.ndarray, first: np.ndarray, second: np.ndarray) -> None:
    """Rows are (ln probability, its gradient). `out` becomes the row of the two probabilities' sum."""
    share = _log_share(first[0] - second[0])
    total = first[0] - share if first[0] > second[0] else second[0] - _log_share(second[0] - first[0])
    weight = math.exp(share)
    for k in range(1, out.size):
        out[k] = weight * first[k] + (1 - weight) * second[k]
    out[0] = total


@kernel
def _terms(theta: np.ndarray, value: np.ndarray, given: np.ndarray, fixes: np.bool_) -> tuple[np.ndarray, np.ndarray]:
    """Lemma 1 in logarithms. Rows in order of group and length continue one another's recursion."""
    rows, size = theta.shape
    terms, gradient = np.empty(rows), np.zeros((rows, size))
    moves, work = np.zeros((3, 2, 4)), np.zeros((7, 4))  # moves[w, p or r; it happens, it does not]
    empty, stocked, term, a, b, c, d = work[0], work[1], work[2], work[3], work[4], work[5], work[6]
    reached = 0
    for i in range(rows):
        z, is_new = int(given[i] if given[i] > 0 else value[i] + (given[i] == ENDED_BY_SALE)), i == 0
        for k in range(2 + fixes):
            is_new = is_new or theta[i, k] != theta[i - 1, k]
        if is_new:
            for k in range(2 + fixes):
                moves[k, 0, 0], moves[k, 1, 0] = _log_share(theta[i, k]), _log_share(-theta[i, k])
                moves[k, 0, k + 1], moves[k, 1, k + 1] = math.exp(moves[k, 1, 0]), -math.exp(moves[k, 0, 0])
            if not fixes:
                moves[2, 1, 0] = -np.inf
        if is_new or z < reached:
            for k in range(4):
                empty[k], stocked[k] = 0.0, 0.0
            empty[0], reached = -np.inf, 0
        while reached < z:
            for k in range(4):
                a[k], b[k] = empty[k] + moves[2, 0, k], stocked[k] + moves[0, 0, k]
                c[k], d[k] = empty[k] + moves[2, 1, k] + moves[1, 0, k], stocked[k] + moves[0, 1, k] + moves[1, 0, k]
            _add_paths(empty, a, b)
            _add_paths(stocked, c, d)
            reached += 1
        if given[i] == CUT_SHORT:
            _add_paths(term, empty, stocked)
        elif given[i] == ENDED_BY_SALE:  # one more stocked period, with a sale in place of its zero
            for k in range(4):
                term[k] = stocked[k] + moves[1, 1, k] - moves[1, 0, k]
        else:
            has_prior, sign = size > 2 + fixes, 2 * value[i] - 1
            log_odds = sign * (empty[0] - stocked[0] + (theta[i, -1] if has_prior else 0.0))
            slope = sign * math.exp(_log_share(-log_odds))
            for k in range(4):
                term[k] = slope * (empty[k] - stocked[k]) if k else _log_share(log_odds)
            gradient[i, -1] = slope
        terms[i] = term[0]
        for k in range(2 + fixes):
            gradient[i, k] = term[k + 1]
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
