"""Negative binomial or Poisson counts that may be censored, with the gradient.

theta holds ln mean and, for the negative binomial, ln shape. `distributions.CensoredCounts` says what the rest is.
"""

import math

import numpy as np

from shelfwise.kernels.jit import kernel

_LONGEST_TAIL = 100_000
_FEW = 16


@kernel
def _digamma(x: float) -> float:
    value = 0.0
    while x < 10:
        value, x = value - 1 / x, x + 1
    return value + math.log(x) - 1 / (2 * x) - (1 / 12 - (1 / 120 - 1 / (252 * x * x)) / (x * x)) / (x * x)


@kernel
def exactly(count: float, mean: float, shape: float) -> tuple[float, float, float]:
    """ln P(count), and its derivatives in ln mean and ln shape."""
    if shape == np.inf:
        return count * math.log(mean) - mean - math.lgamma(count + 1), count - mean, 0.0
    log_rest, by_mean = -math.log1p(mean / shape), (count - mean) / (1 + mean / shape)
    if not count:
        return shape * log_rest, by_mean, shape * log_rest - by_mean
    if count <= _FEW and count == int(count) and shape < 1e15:  # a short product is quicker than the special functions
        ways, ways_by_shape = 1.0, 0.0
        for k in range(int(count)):
            ways *= (shape + k) / (k + 1)
            ways_by_shape += 1 / (shape + k)
        ways = math.log(ways)
    else:
        ways = math.lgamma(count + shape) - math.lgamma(shape) - math.lgamma(count + 1)
        ways_by_shape = _digamma(count + shape) - _digamma(shape)
    by_shape = shape * (ways_by_shape + log_rest) - by_mean
    return ways + shape * log_rest - count * math.log1p(shape / mean), by_mean, by_shape


@kernel
def _tail(count: float, step: int, mean: float, shape: float) -> tuple[float, float, float]:
    """`exactly` for the sum from `count` upwards or downwards, away from the mode, until the terms are negligible."""
    first, _, by_shape = exactly(count, mean, shape)
    inverse, term, total, total_by_mean, total_by_shape = 1 / shape, 1.0, 0.0, 0.0, 0.0
    damping = 1 / (1 + mean * inverse)
    for _ in range(_LONGEST_TAIL):
        total, total_by_mean = total + term, total_by_mean + term * (count - mean) * damping
        total_by_shape += term * by_shape
        lower = min(count, count + step)
        if lower < 0 or term < 1e-15 * total:
            break
        ratio = mean * (1 + lower * inverse) * damping / (lower + 1)
        term, count = term * ratio if step > 0 else term / ratio, count + step
        by_shape += step * (1 / (1 + lower * inverse) - damping)
    return first + math.log(total), total_by_mean / total, total_by_shape / total


@kernel
def at_least(count: float, mean: float, shape: float) -> tuple[float, float, float]:
    """`exactly` for P(count or more)."""
    if not count:
        return 0.0, 0.0, 0.0
    if (count - mean) ** 2 < 9 * mean * (1 + mean / shape) or count < mean:
        below, by_mean, by_shape = _tail(count - 1, -1, mean, shape)
        if below < -1e-6:
            odds = 1 / math.expm1(-below)
            return math.log(-math.expm1(below)), -odds * by_mean, -odds * by_shape
    return _tail(count, 1, mean, shape)


@kernel
def mean_at_least(count: float, mean: float, shape: float) -> float:
    """The expected demand, given that it was `count` or more, from the slope of that chance in ln mean."""
    return mean + at_least(count, mean, shape)[1] * (1 + mean / shape)


@kernel
def beyond(counts: np.ndarray, mean: np.ndarray, shape: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
    """For demand of at least `counts`: its mean, and a draw by inverting the `uniforms`. (2, n)."""
    out = np.empty((2, counts.size))
    for i in range(counts.size):
        count, rest, inverse = counts[i], uniforms[i], 1 / shape[i]
        out[0, i] = mean_at_least(count, mean[i], shape[i])
        log_chance = exactly(count, mean[i], shape[i])[0] - at_least(count, mean[i], shape[i])[0]
        while (rest := rest - math.exp(log_chance)) > 0 and count < counts[i] + _LONGEST_TAIL:
            log_chance += math.log(mean[i] * (1 + count * inverse) / (1 + mean[i] * inverse) / (count + 1))
            count += 1
        out[1, i] = count
    return out


@kernel
def count_terms(
    theta: np.ndarray, value: np.ndarray, censored: np.ndarray, nonzero: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    terms, gradient = np.zeros(value.size), np.zeros(theta.shape)
    for i in range(value.size):
        mean, shape = math.exp(theta[i, 0]), math.exp(theta[i, 1]) if theta.shape[1] > 1 else np.inf
        for part, weight in enumerate((1 - censored[i], censored[i], -nonzero[i])):
            if weight:
                found = (
                    at_least(value[i] if part == 1 else 1.0, mean, shape) if part else exactly(value[i], mean, shape)
                )
                terms[i] += weight * found[0]
                for k in range(theta.shape[1]):
                    gradient[i, k] += weight * found[k + 1]
    return terms, gradient


def draw_counts(mean: np.ndarray, shape: np.ndarray, nonzero: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Negative binomial demand, of at least 1 where `nonzero`."""
    from scipy import stats

    mean = mean.clip(max=np.exp(25))
    demand = rng.poisson(rng.gamma(shape, mean / shape).clip(max=1e15))
    if (again := (nonzero != 0) & (demand == 0)).any():
        exact = stats.nbinom(shape[again], (shape / (shape + mean))[again])
        demand[again] = np.nan_to_num(exact.isf(exact.sf(0) * rng.uniform(1e-9, 1, again.sum())), posinf=1).clip(
            1, 1e15
        )
    return np.asarray(demand)
