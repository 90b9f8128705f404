"""The log likelihood of `switching.py`, with its gradient from one backward pass.

Each function here undoes the one there whose name it has. `by_x` is the derivative of the log likelihood in x.
"""

import math
from typing import Any

import numpy as np

from shelfwise.kernels import switching as forward
from shelfwise.kernels.counts import at_least, exactly
from shelfwise.kernels.jit import inner_kernel, kernel
from shelfwise.kernels.switching import (
    BULK_SHARE,
    BULK_TIMES,
    BULK_UNITS,
    EMPTY,
    EPSILON,
    JUMP_SD,
    LARGEST,
    LOG_NOISE,
    LOG_RATE,
    NOISE_POWER,
    RUN_OUT,
    STAY_OUT,
    STOCKED,
    Evidence,
    Parameters,
    Prediction,
    Series,
)

_EMPTY, _PREDICTION, _EVIDENCE, _NUMBERS = 0, 1, 8, 13  # where each lies among a period's numbers on the tape


@inner_kernel
def _condition(by: np.ndarray, spread: np.ndarray, gains: Any, by_spread: np.ndarray) -> tuple[float, float]:
    """Give the derivatives in the two gains. The covariance's part of `by` is symmetric, here and throughout."""
    n = len(spread)
    for c in range(n):
        by_spread[c] = 0.0
    for r in range(n):
        for c in range(n):
            by_spread[c] += spread[r] * by[r, c]
    by_mean_gain = by_covariance_gain = 0.0
    for c in range(n):
        by_mean_gain += by[n, c] * spread[c]
        by_covariance_gain -= by_spread[c] * spread[c]
        by_spread[c] = gains[0] * by[n, c] - 2 * gains[1] * by_spread[c]
    return by_mean_gain, by_covariance_gain


@inner_kernel
def _geometric(count: float, mean: float, censored: bool) -> float:
    """Give the derivative in ln mean."""
    return count / (1 + mean) if censored else (count - mean) / (1 + mean)


@inner_kernel
def _weigh(
    count: float,
    censored: bool,
    demand: Prediction,
    evidence: Evidence,
    by_evidence: Evidence,
    scalars: np.ndarray,
    by_scalars: np.ndarray,
) -> tuple[float, float]:
    """Give the derivatives in the ln mean and the variance of the `demand`."""
    variance, precision, mean = demand.variance, 1 / demand.variance, demand.mean
    centre, ordinary = mean / (1 + variance / 2), evidence.ordinary

    by_log_trickle = by_evidence.log_empty * _geometric(count, scalars[EPSILON] * mean, censored)
    by_scalars[EPSILON] += by_log_trickle / scalars[EPSILON]
    by_log_odds = by_evidence.ordinary * ordinary * (1 - ordinary)
    by_log_ordinary = by_evidence.log_stocked * ordinary + by_log_odds
    by_log_bulk = by_evidence.log_stocked * (1 - ordinary) - by_log_odds
    by_bulk_mean = by_log_bulk * _geometric(count, demand.bulk_mean, censored) / demand.bulk_mean
    by_log_share = by_log_bulk - by_log_ordinary * demand.bulk_share / (1 - demand.bulk_share)
    if scalars[BULK_SHARE] > 0:
        by_scalars[BULK_SHARE] += by_log_share / scalars[BULK_SHARE]
    by_scalars[BULK_TIMES] += by_bulk_mean * mean
    by_scalars[BULK_UNITS] += by_bulk_mean
    by_log_mean = by_log_trickle + by_bulk_mean * scalars[BULK_TIMES] * mean + by_log_share / (1 + mean)

    left = 1 / (precision + (count + centre) / 2)  # of the variance
    log_exactly, exactly_by_mean, exactly_by_shape = exactly(count, mean, demand.shape)
    by_shrink = by_evidence.shrink
    by_variance = by_precision = by_centre = by_log_shape = 0.0
    if censored:
        log_tail, tail_by_mean, tail_by_shape = at_least(count, mean, demand.shape)
        pull = variance * count * math.exp(log_exactly - log_tail)
        by_log_exactly = by_evidence.shift * pull / (1 + pull)
        by_log_tail = by_log_ordinary - by_log_exactly - by_shrink * (variance - left) * math.exp(log_tail)
        by_variance += by_log_exactly * precision
        by_log_mean += by_log_tail * tail_by_mean
        by_log_shape += by_log_tail * tail_by_shape
        by_shrink *= -math.expm1(log_tail)
    else:
        by_log_exactly = by_log_ordinary
        by_centre -= by_evidence.shift / (precision + centre)
        by_precision += by_evidence.shift / (precision + count) + by_centre
    by_log_mean += by_log_exactly * exactly_by_mean
    by_log_shape += by_log_exactly * exactly_by_shape

    by_precision += by_shrink * left**2
    by_variance -= by_log_shape * demand.shape**2 / (1 + demand.shape)
    by_centre += by_shrink * left**2 / 2
    by_variance += by_shrink - by_precision * precision**2 - by_centre * centre / (2 + variance)
    return by_log_mean + by_centre * centre, by_variance


@inner_kernel
def _project(by: np.ndarray, row: np.ndarray, by_spread: np.ndarray, by_mean: float, by_variance: float) -> None:
    n = len(row)
    for c in range(n):
        by_spread[c] = (by_spread[c] + by_variance * row[c]) / 2
        by[n, c] += by_mean * row[c]
    for r in range(n):
        for c in range(n):
            by[r, c] += by_spread[r] * row[c] + row[r] * by_spread[c]


@inner_kernel
def _evolve(
    by: np.ndarray, before: np.ndarray, kept: np.ndarray, sd: np.ndarray, by_kept: np.ndarray, by_sd: np.ndarray
) -> None:
    n = len(kept)
    for r in range(n):
        by_sd[r] += by[r, r] * 2 * sd[r] * (1 - kept[r] ** 2)
        by_kept[r] += by[n, r] * before[n, r] - by[r, r] * 2 * sd[r] ** 2 * kept[r]
        by[n, r] *= kept[r]
        for c in range(n):
            by_kept[c] += 2 * by[r, c] * before[r, c] * kept[r]
            by[r, c] *= kept[r] * kept[c]


@inner_kernel
def _mix(by: np.ndarray, before: np.ndarray, if_empty: float, if_stocked: float, work: np.ndarray) -> Any:
    """Give the derivatives in the two chances."""
    n = before.shape[2]
    gap, from_empty, from_stocked, change_empty, change_stocked = work[0], work[1], work[2], work[3], work[4]
    for c in range(n):
        gap[c] = before[EMPTY, n, c] - before[STOCKED, n, c]
        from_empty[c] = from_stocked[c] = change_empty[c] = change_stocked[c] = 0.0
    for r in range(n):
        for c in range(n):
            by_empty, by_stocked = by[EMPTY, r, c], by[STOCKED, r, c]
            change = before[EMPTY, r, c] - before[STOCKED, r, c]
            from_empty[c] += by_empty * gap[r]
            from_stocked[c] += by_stocked * gap[r]
            change_empty[c] += by_empty * change
            change_stocked[c] += by_stocked * change
            by[EMPTY, r, c] = if_empty * by_empty + if_stocked * by_stocked
            by[STOCKED, r, c] = by_empty + by_stocked - by[EMPTY, r, c]
    by_if_empty = by_if_stocked = 0.0
    for c in range(n):
        by_empty, by_stocked = by[EMPTY, n, c], by[STOCKED, n, c]
        by_if_empty += change_empty[c] + gap[c] * ((1 - 2 * if_empty) * from_empty[c] + by_empty)
        by_if_stocked += change_stocked[c] + gap[c] * ((1 - 2 * if_stocked) * from_stocked[c] + by_stocked)
        by_gap = if_empty * (2 * (1 - if_empty) * from_empty[c] + by_empty)
        by_gap += if_stocked * (2 * (1 - if_stocked) * from_stocked[c] + by_stocked)
        by[EMPTY, n, c] = by_gap
        by[STOCKED, n, c] = by_empty + by_stocked - by_gap
    return by_if_empty, by_if_stocked


@inner_kernel
def _merge(by: np.ndarray) -> None:
    """Undo a copy of the stocked shelf's Gaussian."""
    for r in range(by.shape[1]):
        for c in range(by.shape[2]):
            by[STOCKED, r, c] += by[EMPTY, r, c]
            by[EMPTY, r, c] = 0.0


@inner_kernel
def _observe(
    given: Parameters,
    series: Series,
    j: int,
    t: int,
    numbers: np.ndarray,
    spread: np.ndarray,
    by: np.ndarray,
    after: float,
    by_after: float,
    work: np.ndarray,
    out: Parameters,
) -> float:
    """Undo `project`, `predict`, `weigh` and `condition`, for the stocked shelf's Gaussian.

    `after` is the new chance of an empty shelf. Gives the derivative in the empty shelf's log likelihood.
    """
    a, b = numbers[_PREDICTION:], numbers[_EVIDENCE:]
    demand, evidence = Prediction(a[0], a[1], a[2], a[3], a[4], a[5], a[6]), Evidence(b[0], b[1], b[2], b[3], b[4])
    ordinary, shift, variance, scalars = evidence.ordinary, evidence.shift, demand.variance, given.scalars[j]

    count, censored = series.counts[j, t], series.censored[j, t]
    stocked = forward.stocked_share(count, after)
    weight = stocked * ordinary

    by_jump = 0.0
    if len(spread) and count > 0:
        by_jump = (by[0, 0] - by[len(spread), 0] / 2) * scalars[JUMP_SD]
    out.scalars[j, JUMP_SD] += 2 * by_jump * (stocked - weight)
    gains = forward.gains(evidence, variance, stocked)
    by_mean_gain, by_covariance_gain = _condition(by, spread, gains, work)
    by_move, by_shrink = by_mean_gain / variance, by_covariance_gain / variance**2
    by_weight = (
        by_move * shift + by_shrink * (evidence.shrink - (1 - 2 * weight) * shift**2) - by_jump * scalars[JUMP_SD]
    )
    if count > 0:
        by_after -= by_weight * ordinary + by_jump * scalars[JUMP_SD]

    by_log_empty = after + by_after * after * (1 - after)
    by_shift = weight * (by_move - 2 * by_shrink * (1 - weight) * shift)
    by_evidence = Evidence(by_log_empty, 1 - by_log_empty, by_weight * stocked, by_shift, weight * by_shrink)
    by_log_mean, by_variance = _weigh(count, censored, demand, evidence, by_evidence, scalars, out.scalars[j])
    by_variance -= (by_mean_gain * gains[0] + 2 * by_covariance_gain * gains[1]) / variance

    by_log_noise = 2 * by_variance * demand.noise_variance
    by_log_rate = by_log_mean - by_log_noise * scalars[NOISE_POWER] * demand.rate / (1 + demand.rate)
    if not math.exp(-LARGEST) < demand.rate < math.exp(LARGEST):
        by_log_rate = 0.0
    out.scalars[j, NOISE_POWER] -= by_log_noise * math.log1p(demand.rate)
    out.predictors[j, LOG_NOISE, t] = by_log_noise
    out.predictors[j, LOG_RATE, t] = by_log_rate
    if (variance - demand.noise_variance) / 2 < LARGEST:  # beyond that, the mean does not grow with it
        by_variance += by_log_mean / 2
    _project(by, series.columns[j, t], work, by_log_rate, by_variance)
    return by_log_empty


@inner_kernel
def _go_back(
    given: Parameters,
    series: Series,
    j: int,
    states: np.ndarray,
    numbers: np.ndarray,
    spreads: np.ndarray,
    by: np.ndarray,
    work: np.ndarray,
    out: Parameters,
) -> None:
    """From the last period to the first. The three tapes have what stood before each, and what it found."""
    n, start = series.columns.shape[2], series.start[j]
    kept, by_kept, by_empty = work[5], work[6], 0.0
    for t in range(series.counts.shape[1] - 1, start - 1, -1):
        before, empty, after = states[t], numbers[t, _EMPTY], numbers[t + 1, _EMPTY]
        is_split = t > start and not series.counts[j, t - 1] > 0
        run_out = forward.logistic(given.predictors[j, RUN_OUT, t])
        stay_out = forward.logistic(given.predictors[j, STAY_OUT, t])
        prior = (1 - empty) * run_out + empty * stay_out

        if math.isnan(series.counts[j, t]):
            by_log_empty = after + by_empty * after * (1 - after)
        else:
            by_log_empty = _observe(
                given, series, j, t, numbers[t], spreads[t], by[STOCKED], after, by_empty, work[0], out
            )
        by_prior = by_log_empty / prior - (1 - by_log_empty) / (1 - prior)

        forward.find_kept(given.kept[j], series.columns[j, t], series.restarts, kept)
        for c in range(n):
            by_kept[c] = 0.0
        by_empty = by_stay_out = 0.0
        if is_split:
            if_empty, if_stocked = empty * stay_out / prior, empty * (1 - stay_out) / (1 - prior)
            mixed = states[t + 1]  # which is no longer needed
            forward.copy(before[EMPTY], mixed[EMPTY])
            forward.copy(before[STOCKED], mixed[STOCKED])
            forward.mix(mixed, if_empty, if_stocked)
            _evolve(by[EMPTY], mixed[EMPTY], kept, given.sd[j], by_kept, out.sd[j])
            _evolve(by[STOCKED], mixed[STOCKED], kept, given.sd[j], by_kept, out.sd[j])
            by_if_empty, by_if_stocked = _mix(by, before, if_empty, if_stocked, work)
            by_if_empty, by_if_stocked = by_if_empty / prior, by_if_stocked / (1 - prior)
            by_empty = by_if_empty * stay_out + by_if_stocked * (1 - stay_out)
            by_stay_out = empty * (by_if_empty - by_if_stocked)
            by_prior += by_if_stocked * if_stocked - by_if_empty * if_empty
        else:
            if not series.counts[j, t] > 0:
                _merge(by)
            _evolve(by[STOCKED], before[STOCKED], kept, given.sd[j], by_kept, out.sd[j])
        for c in range(n):
            if kept[c] == given.kept[j, c]:
                out.kept[j, c] += by_kept[c]

        by_empty += by_prior * (stay_out - run_out)
        out.predictors[j, RUN_OUT, t] = by_prior * (1 - empty) * run_out * (1 - run_out)
        out.predictors[j, STAY_OUT, t] = (by_prior * empty + by_stay_out) * stay_out * (1 - stay_out)
    for c in range(n):
        out.sd[j, c] += 2 * given.sd[j, c] * by[STOCKED, c, c]


@inner_kernel
def _record(
    given: Parameters,
    series: Series,
    j: int,
    states: np.ndarray,
    numbers: np.ndarray,
    spreads: np.ndarray,
    gaussians: np.ndarray,
    work: np.ndarray,
) -> float:
    """Filter one series and fill the tapes. Gives its log likelihood."""
    total, empty, is_split = 0.0, 0.0, False
    for t in range(series.start[j], series.counts.shape[1]):
        numbers[t, _EMPTY] = empty
        forward.copy(gaussians[STOCKED], states[t, STOCKED])
        if is_split:
            forward.copy(gaussians[EMPTY], states[t, EMPTY])
        empty, log_density, demand, evidence = forward.step(given, series, j, t, gaussians, empty, is_split, work)
        total += log_density
        is_split = not series.counts[j, t] > 0
        for at in range(len(demand)):
            numbers[t, _PREDICTION + at] = demand[at]
        for at in range(len(evidence)):
            numbers[t, _EVIDENCE + at] = evidence[at]
        for c in range(spreads.shape[1]):
            spreads[t, c] = work[1, c]
    numbers[-1, _EMPTY] = empty
    return total


@kernel
def add_gradient(given: Parameters, series: Series, value: np.ndarray, out: Parameters) -> None:
    """Write each series' log likelihood into `value`, and its gradient into `out`, which must be all zeros."""
    _, periods, n = series.columns.shape
    states, numbers = np.empty((periods + 1, 2, n + 1, n)), np.empty((periods + 1, _NUMBERS))
    spreads, work = np.empty((periods, n)), np.empty((7, n))
    for j in range(len(value)):
        gaussians, by = np.zeros((2, n + 1, n)), np.zeros((2, n + 1, n))
        for c in range(n):
            gaussians[STOCKED, c, c] = given.sd[j, c] ** 2
        value[j] = _record(given, series, j, states, numbers, spreads, gaussians, work)
        _go_back(given, series, j, states, numbers, spreads, by, work, out)


def log_likelihood(given: Parameters, series: Series) -> tuple[np.ndarray, Parameters]:
    """Give each series' log likelihood, and its derivative in each of that series' parameters."""
    value = np.empty(len(series.start))
    gradient = Parameters(*(np.zeros(x.shape) for x in given))
    add_gradient(given, series, value, gradient)
    return value, gradient
