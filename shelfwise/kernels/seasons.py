"""The density of a season's sales, given how far demand went past each stock that sold out.

First-choice demand X is normal. A shelf faces Y = X + A'(X - stock)+, where A holds the switching shares, and
sells min(Y, stock). With each sold-out shelf's excess Y - stock as missing data, Y is known; X follows as a fixed
point, and the density of Y is that of X over the Jacobian. With a sharp corner in (X - stock)+ that Jacobian
would jump and stall NUTS, so the corner is rounded over 0.08 sd, which adds about 1% to the mean spillover.
"""

import math

import numpy as np

from shelfwise.kernels.jit import kernel

_MOST_ROUNDS, ROUNDING = 1000, 0.08


@kernel
def _turned_away(over: float, width: float) -> tuple[float, float, float]:
    """max(over, 0) with its corner rounded, and the first two derivatives."""
    fading = math.exp(-abs(over) / width)
    slope = (1.0 if over > 0 else fading) / (1 + fading)
    return max(over, 0.0) + width * math.log1p(fading), slope, slope * (1 - slope) / width


@kernel
def _excess(score: float) -> tuple[float, float, float]:
    """The excess in sds, its derivative, and that one's logarithm's. A truncated normal's score is near Gaussian."""
    slope, density = math.erfc(-score / math.sqrt(2)) / 2, math.exp(-score * score / 2) / math.sqrt(2 * math.pi)
    return score * slope + density, slope, density / slope


@kernel
def _invert(matrix: np.ndarray) -> float:
    """In place, giving ln of the determinant. The diagonal dominates, so no pivoting is needed."""
    log_determinant = 0.0
    for k in range(len(matrix)):
        pivot, matrix[k, k] = matrix[k, k], 1.0
        log_determinant += math.log(pivot)
        for j in range(len(matrix)):
            matrix[k, j] /= pivot
        for i in range(len(matrix)):
            if i != k:
                factor, matrix[i, k] = matrix[i, k], 0.0
                for j in range(len(matrix)):
                    matrix[i, j] -= factor * matrix[k, j]
    return log_determinant


@kernel
def season_likelihood(
    moments: np.ndarray, shares: np.ndarray, scores: np.ndarray, records: np.ndarray, patterns: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Each season's log density, and its derivatives in the first three arguments.

    `moments` is (season, mean or sd, shelf), and `shares` (season, 3).
    `records` is (units, stock or backorders, season, shelf), with NaN where there is
    none. `patterns` is (brand or store, season, from, to).
    """
    seasons, shelves = records.shape[1:]
    if (
        moments.shape != (seasons, 2, shelves)
        or shares.shape != (seasons, 3)
        or patterns.shape != (2, seasons, shelves, shelves)
    ):
        raise ValueError("The demand, shares and patterns differ in their seasons or shelves.")
    if scores.size != (records[0] == records[1]).sum():
        raise ValueError("There must be one score for each row whose units equal its stock.")
    values, by_moments, by_shares, by_scores = (
        np.zeros(seasons),
        np.zeros(moments.shape),
        np.zeros(shares.shape),
        np.empty(scores.size),
    )
    moves, inverse, work, at = np.empty((shelves, shelves)), np.empty((shelves, shelves)), np.empty((9, shelves)), 0
    excess, over, short, slope, bend = work[0], work[1], work[2], work[3], work[4]  # over is X - stock
    by_over, by_short, by_slope, by_excess = work[5], work[6], work[7], work[8]
    for t in range(seasons):
        first = at
        for i in range(shelves):
            excess[i], short[i] = records[0, t, i] - records[1, t, i] if records[0, t, i] >= 0 else 0.0, 0.0
            if records[0, t, i] == records[1, t, i]:
                size, stretch, _ = _excess(scores[at])
                excess[i], values[t], at = (
                    moments[t, 1, i] * size,
                    values[t] + math.log(moments[t, 1, i] * stretch),
                    at + 1,
                )
            for j in range(shelves):
                moves[i, j] = shares[t, 1] * patterns[0, t, i, j] + shares[t, 2] * patterns[1, t, i, j]
        for _ in range(_MOST_ROUNDS):
            change = 0.0
            for i in range(shelves):
                over[i], before = excess[i], short[i]
                for j in range(shelves):
                    over[i] -= moves[j, i] * short[j]
                short[i], slope[i], bend[i] = _turned_away(over[i], ROUNDING * moments[t, 1, i])
                change = max(change, abs(short[i] - before) / moments[t, 1, i])
            if not change > 1e-11:
                break
        for i in range(shelves):
            for j in range(shelves):
                inverse[i, j] = (i == j) + moves[j, i] * slope[j]
        values[t] -= _invert(inverse)
        for i in range(shelves):
            by_over[i], by_short[i], by_slope[i] = 0.0, 0.0, 0.0
            if records[0, t, i] >= 0:
                z = (records[1, t, i] + over[i] - moments[t, 0, i]) / moments[t, 1, i]
                values[t] -= (z * z + math.log(2 * math.pi * moments[t, 1, i] ** 2)) / 2
                by_over[i] = -z / moments[t, 1, i]
                by_moments[t, 0, i] += z / moments[t, 1, i]
                by_moments[t, 1, i] += (z * z - 1) / moments[t, 1, i]
            if excess[i] > 0 and records[2, t, i] >= 0:  # a binomial's normal approximation, never narrower than a unit
                gap, variance = (
                    records[2, t, i] - shares[t, 0] * short[i],
                    shares[t, 0] * (1 - shares[t, 0]) * short[i] + 1,
                )
                values[t] -= (gap * gap / variance + math.log(2 * math.pi * variance)) / 2
                by_variance = (gap * gap / variance - 1) / (2 * variance)
                by_short[i] = shares[t, 0] * (gap / variance + by_variance * (1 - shares[t, 0]))
                by_shares[t, 0] += short[i] * (gap / variance + by_variance * (1 - 2 * shares[t, 0]))
            for j in range(shelves):
                by_slope[i] -= inverse[i, j] * moves[i, j]
            by_over[i] += by_short[i] * slope[i] + by_slope[i] * bend[i]
        for i in range(shelves):
            by_excess[i] = 0.0
            for j in range(shelves):
                by_excess[i] += inverse[j, i] * by_over[j]
            if records[0, t, i] == records[1, t, i]:
                size, stretch, by_stretch = _excess(scores[first])
                by_scores[first], first = by_excess[i] * moments[t, 1, i] * stretch + by_stretch, first + 1
                by_moments[t, 1, i] += by_excess[i] * size + 1 / moments[t, 1, i]
        for i in range(shelves):
            for j in range(shelves):
                by_move = -by_excess[j] * short[i] - inverse[i, j] * slope[i]
                by_shares[t, 1] += by_move * patterns[0, t, i, j]
                by_shares[t, 2] += by_move * patterns[1, t, i, j]
                by_short[i] -= by_excess[j] * moves[i, j]
            by_moments[t, 1, i] += (
                by_short[i] * (short[i] - over[i] * slope[i]) - by_slope[i] * over[i] * bend[i]
            ) / moments[t, 1, i]
    return values, by_moments, by_shares, by_scores


def draw_season(
    moments: np.ndarray, shares: np.ndarray, stock: np.ndarray, patterns: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """First-choice demand, units sold and backorders, each (season, shelf)."""
    wanted = rng.normal(moments[0], moments[1], stock.shape).clip(0)
    short = np.nan_to_num(wanted - stock).clip(0)
    inflow = np.einsum("k,ti,ktij->tj", shares[1:], short, patterns)
    return np.array(
        [wanted, np.minimum((wanted + inflow).round(), stock), rng.binomial(short.round().astype(int), shares[0])]
    )
