"""The filter of `distributions.SwitchingPoisson`, compiled. `switching_adjoint.py` has its gradient.

For each state of the shelf, the filter keeps a Gaussian over the n parts of the log rate of demand. One Gaussian is an
array shaped (n + 1, n): its covariance, and under that its mean. Other shapes use J series and T periods.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from shelfwise.kernels.counts import at_least, exactly
from shelfwise.kernels.jit import inner_kernel, kernel

EMPTY, STOCKED = 0, 1
LOG_RATE, RUN_OUT, STAY_OUT, LOG_NOISE = range(4)  # the rows of `Parameters.predictors`
NOISE_POWER, BULK_SHARE, BULK_TIMES, BULK_UNITS, EPSILON, JUMP_SD = range(6)  # the columns of `Parameters.scalars`
FOUND_EMPTY, FOUND_STOCKED = 1, 0
LARGEST = 25.0  # of any log rate or log odds, so that no chance rounds to 0 or 1
IMPOSSIBLE = -1e30  # in place of ln 0


class Parameters(NamedTuple):
    predictors: np.ndarray  # (J, 4, T)
    sd: np.ndarray  # (J, n): of each part, in the long run
    kept: np.ndarray  # (J, n): the share of each part that is left after a period
    scalars: np.ndarray  # (J, 6)


class Series(NamedTuple):
    counts: np.ndarray  # (J, T): NaN where there is none
    censored: np.ndarray  # (J, T) of bool: where demand was at least the count
    found: np.ndarray  # (J, T) of int8: what an inspection found, or -1
    start: np.ndarray  # (J,): the first period
    columns: np.ndarray  # (J, T, n): what each part is multiplied by
    restarts: np.ndarray  # (n,) of bool: the parts that start afresh wherever their column is zero


class Prediction(NamedTuple):
    """Of one period's demand, given the earlier ones."""

    rate: float  # the exponential of the log rate's mean
    noise_variance: float
    variance: float  # of the log rate, with the noise
    mean: float  # of an ordinary period
    shape: float
    bulk_mean: float
    bulk_share: float


class Evidence(NamedTuple):
    """What one period's count and inspection say."""

    log_empty: float  # their log likelihood in each state
    log_stocked: float
    ordinary: float  # the chance that a stocked shelf's count was no bulk purchase
    shift: float  # of the log rate's mean, if it was none
    shrink: float  # of the log rate's variance, likewise


class Filtered(NamedTuple):
    """Each shaped (J, T), but the last."""

    log_empty: np.ndarray
    log_stocked: np.ndarray
    log_density: np.ndarray  # of the period, given the earlier ones
    p_empty: np.ndarray  # given the periods up to this one
    demand: np.ndarray  # expected of a stocked shelf, given the earlier periods
    mean: np.ndarray  # of that demand if there is no bulk purchase, and its shape
    shape: np.ndarray
    parts: np.ndarray  # (J, T, n): their means after each period, if the shelf was stocked


@inner_kernel
def logistic(log_odds: float) -> float:
    return 1 / (1 + math.exp(-min(max(log_odds, -LARGEST), LARGEST)))


@inner_kernel
def log_add(first: float, second: float) -> float:
    gap = abs(first - second)
    if gap > 37:  # the smaller is lost in rounding
        return max(first, second)
    return max(first, second) + math.log1p(math.exp(-gap))


@inner_kernel
def copy(source: np.ndarray, target: np.ndarray) -> None:
    for r in range(source.shape[0]):
        for c in range(source.shape[1]):
            target[r, c] = source[r, c]


@inner_kernel
def mix(gaussians: np.ndarray, if_empty: float, if_stocked: float) -> None:
    """Match a Gaussian to each of today's states, from the chance in each that the shelf was empty before."""
    n = gaussians.shape[2]
    empty, stocked = gaussians[EMPTY], gaussians[STOCKED]
    for r in range(n):
        gap = empty[n, r] - stocked[n, r]
        for c in range(n):
            gaps = gap * (empty[n, c] - stocked[n, c])
            change = empty[r, c] - stocked[r, c]
            empty[r, c] = stocked[r, c] + if_empty * (change + (1 - if_empty) * gaps)
            stocked[r, c] += if_stocked * (change + (1 - if_stocked) * gaps)
    for c in range(n):
        gap = empty[n, c] - stocked[n, c]
        empty[n, c] = stocked[n, c] + if_empty * gap
        stocked[n, c] += if_stocked * gap


@inner_kernel
def find_kept(usual: np.ndarray, row: np.ndarray, restarts: np.ndarray, kept: np.ndarray) -> None:
    for c in range(len(usual)):
        kept[c] = 0.0 if restarts[c] and row[c] == 0 else usual[c]


@inner_kernel
def evolve(gaussian: np.ndarray, kept: np.ndarray, sd: np.ndarray) -> None:
    """Move each part on by a period, as an AR(1) process."""
    n = len(kept)
    for r in range(n):
        for c in range(n):
            gaussian[r, c] *= kept[r] * kept[c]
        gaussian[r, r] += sd[r] ** 2 * (1 - kept[r] ** 2)
        gaussian[n, r] *= kept[r]


@inner_kernel
def project(gaussian: np.ndarray, row: np.ndarray, spread: np.ndarray) -> tuple[float, float]:
    """Give the mean and variance of the parts' sum. `spread` takes each part's covariance with that sum."""
    n = len(row)
    for c in range(n):
        spread[c] = 0.0
    for r in range(n):
        for c in range(n):
            spread[c] += row[r] * gaussian[r, c]
    mean = variance = 0.0
    for c in range(n):
        mean += row[c] * gaussian[n, c]
        variance += row[c] * spread[c]
    return mean, variance


@inner_kernel
def gamma_shape(variance: Any) -> Any:
    """Give the shape a of a gamma variable whose logarithm has this variance, taken as 1 / a + 1 / (2 a²)."""
    return (1 + (1 + 2 * variance) ** 0.5) / (2 * variance)


@inner_kernel
def predict(log_rate: float, parts_variance: float, log_noise: float, scalars: np.ndarray) -> Prediction:
    rate = math.exp(min(max(log_rate, -LARGEST), LARGEST))
    noise_variance = math.exp(2 * (log_noise - scalars[NOISE_POWER] * math.log1p(rate)))
    variance = parts_variance + noise_variance
    mean = rate * math.exp(min(parts_variance / 2, LARGEST))
    bulk_mean = mean * scalars[BULK_TIMES] + scalars[BULK_UNITS]
    bulk_share = scalars[BULK_SHARE] * mean / (1 + mean)  # it takes a customer
    return Prediction(rate, noise_variance, variance, mean, gamma_shape(variance), bulk_mean, bulk_share)


@inner_kernel
def geometric(count: float, mean: float, censored: bool) -> float:
    """Give the log chance of the count, or if it is `censored` of that many or more."""
    log_chance = 0.0 if censored else -math.log1p(mean)
    if count > 0:
        log_chance -= count * math.log1p(1 / mean)
    return log_chance


@inner_kernel
def weigh(count: float, censored: bool, found: int, demand: Prediction, scalars: np.ndarray) -> Evidence:
    log_empty = IMPOSSIBLE if found == FOUND_STOCKED else 0.0
    log_stocked = IMPOSSIBLE if found == FOUND_EMPTY else 0.0
    if math.isnan(count):
        return Evidence(log_empty, log_stocked, 1.0, 0.0, 0.0)

    variance, precision = demand.variance, 1 / demand.variance
    centre = demand.mean / (1 + variance / 2)
    log_ordinary = exactly(count, demand.mean, demand.shape)[0]
    shrink = variance - 1 / (precision + (count + centre) / 2)
    if censored:
        log_tail = at_least(count, demand.mean, demand.shape)[0]
        shift = math.log1p(variance * count * math.exp(log_ordinary - log_tail))
        shrink *= -math.expm1(log_tail)
        log_ordinary = log_tail
    else:
        shift = math.log((precision + count) / (precision + centre))

    log_ordinary += math.log1p(-demand.bulk_share)
    log_bulk = math.log(demand.bulk_share) + geometric(count, demand.bulk_mean, censored)
    log_either = log_add(log_ordinary, log_bulk)
    log_empty += geometric(count, scalars[EPSILON] * demand.mean, censored)
    return Evidence(log_empty, log_stocked + log_either, math.exp(log_ordinary - log_either), shift, shrink)


@inner_kernel
def stocked_share(count: float, empty: float) -> float:
    """Give the stocked shelf's share of its own Gaussian. After a sale that stands for the empty shelf's too."""
    return 1 - empty if count > 0 else 1.0


@inner_kernel
def gains(evidence: Evidence, variance: float, stocked: float) -> tuple[float, float]:
    """Give what multiplies the `spread` in the new mean, and its outer product in the new covariance."""
    weight, shift = stocked * evidence.ordinary, evidence.shift
    shrink = weight * (evidence.shrink - (1 - weight) * shift**2)
    return weight * shift / variance, shrink / variance**2


@inner_kernel
def condition(gaussian: np.ndarray, spread: np.ndarray, mean_gain: float, covariance_gain: float) -> None:
    n = len(spread)
    for r in range(n):
        scaled = covariance_gain * spread[r]
        for c in range(n):
            gaussian[r, c] -= scaled * spread[c]
        gaussian[n, r] += mean_gain * spread[r]


@inner_kernel
def update_chance(prior: float, evidence: Evidence) -> tuple[float, float]:
    """Give the chance of an empty shelf after the evidence, and the evidence's log density."""
    gap = evidence.log_empty - evidence.log_stocked
    if gap > 0:
        total = prior + (1 - prior) * math.exp(-gap)
        return prior / total, evidence.log_empty + math.log(total)
    empty = prior * math.exp(gap)
    total = empty + 1 - prior
    return empty / total, evidence.log_stocked + math.log(total)


@inner_kernel
def step(
    given: Parameters,
    series: Series,
    j: int,
    t: int,
    gaussians: np.ndarray,
    empty: float,
    is_split: bool,
    work: np.ndarray,
) -> tuple[float, float, Prediction, Evidence]:
    """Take in one period. Gives the new chance of an empty shelf, the log density, and what lay behind them.

    A sale nearly always shows a stocked shelf, so the two Gaussians are then merged, until a period without one. Unless
    `is_split`, only the stocked one is up to date.
    """
    kept, spread, row = work[0], work[1], series.columns[j, t]
    stay_out = logistic(given.predictors[j, STAY_OUT, t])
    prior = (1 - empty) * logistic(given.predictors[j, RUN_OUT, t]) + empty * stay_out

    find_kept(given.kept[j], row, series.restarts, kept)
    if is_split:
        mix(gaussians, empty * stay_out / prior, empty * (1 - stay_out) / (1 - prior))
        evolve(gaussians[EMPTY], kept, given.sd[j])
    evolve(gaussians[STOCKED], kept, given.sd[j])
    if not is_split and not series.counts[j, t] > 0:
        copy(gaussians[STOCKED], gaussians[EMPTY])

    mean, variance = project(gaussians[STOCKED], row, spread)
    log_rate = given.predictors[j, LOG_RATE, t] + mean
    demand = predict(log_rate, variance, given.predictors[j, LOG_NOISE, t], given.scalars[j])
    evidence = weigh(series.counts[j, t], series.censored[j, t], series.found[j, t], demand, given.scalars[j])
    empty, log_density = update_chance(prior, evidence)
    stocked = stocked_share(series.counts[j, t], empty)
    mean_gain, covariance_gain = gains(evidence, demand.variance, stocked)
    condition(gaussians[STOCKED], spread, mean_gain, covariance_gain)
    if len(row) and series.counts[j, t] > 0:  # a sale that was not ordinary may have begun a lasting change
        jump_variance = stocked * (1 - evidence.ordinary) * given.scalars[j, JUMP_SD] ** 2
        gaussians[STOCKED, 0, 0] += jump_variance
        gaussians[STOCKED, len(row), 0] -= jump_variance / 2  # which keeps the expected rate as it was
    return empty, log_density, demand, evidence


@inner_kernel
def _run(
    given: Parameters, series: Series, gaussians: np.ndarray, empty: np.ndarray, work: np.ndarray, out: Filtered
) -> None:
    n = series.columns.shape[2]
    for j in range(len(empty)):
        own, is_split = gaussians[j], True
        for t in range(series.counts.shape[1]):
            chance, log_density, demand, evidence = step(given, series, j, t, own, empty[j], is_split, work)
            is_split = not series.counts[j, t] > 0
            if t >= series.start[j]:
                empty[j] = out.p_empty[j, t] = chance
                out.log_density[j, t] = log_density
                out.log_empty[j, t], out.log_stocked[j, t] = evidence.log_empty, evidence.log_stocked
            out.demand[j, t] = demand.mean + demand.bulk_share * (demand.bulk_mean - demand.mean)
            out.mean[j, t], out.shape[j, t] = demand.mean, demand.shape
            for c in range(out.parts.shape[2]):
                out.parts[j, t, c] = own[STOCKED, n, c]
        if not is_split:
            copy(own[STOCKED], own[EMPTY])


@kernel
def _run_filter(given: Parameters, series: Series, gaussians: np.ndarray, empty: np.ndarray, out: Filtered) -> None:
    _run(given, series, gaussians, empty, np.empty((2, series.columns.shape[2])), out)


def run_filter(
    given: Parameters, series: Series, gaussians: np.ndarray, empty: np.ndarray, *, with_parts: bool = False
) -> Filtered:
    """Filter every period. The `gaussians`, (J, 2, n + 1, n), and the chances of being `empty`, (J,), move on.

    Periods before a series' `start` must have no count.
    """
    cells = series.counts.shape
    parts = np.zeros((*cells, series.columns.shape[2] if with_parts else 0))
    out = Filtered._make([*np.zeros((7, *cells)), parts])
    _run_filter(given, series, gaussians, empty, out)
    return out


def stationary(sd: np.ndarray) -> np.ndarray:
    """Give the Gaussians of series of which nothing is known, (J, 2, n + 1, n)."""
    count, n = sd.shape
    gaussians = np.zeros((count, 2, n + 1, n))
    gaussians[:, :, np.arange(n), np.arange(n)] = sd[:, None] ** 2
    return gaussians


def unseen(columns: np.ndarray, restarts: np.ndarray) -> Series:
    """Give periods with these `columns`, of which no count or inspection is known."""
    cells = columns.shape[:2]
    counts = np.full(cells, np.nan)
    found = np.full(cells, -1, np.int8)
    return Series(counts, np.zeros(cells, bool), found, np.zeros(len(columns), np.int64), columns.copy(), restarts)
