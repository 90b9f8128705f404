"""The filter of `SwitchingPoisson`, in plain PyTensor. The kernel in `kernels/switching.py` is tested equal to it.

Every array has the series as its first axis. The filter carries the chance that the shelf is empty, and for each state
of the shelf a Gaussian over the parts of the log rate.
"""

from typing import Any, NamedTuple

import numpy as np
import pytensor
import pytensor.tensor as pt

from shelfwise.kernels.switching import FOUND_EMPTY, FOUND_STOCKED, IMPOSSIBLE, LARGEST, Parameters, Series


class Gaussian(NamedTuple):
    mean: Any  # (series, n)
    covariance: Any  # (series, n, n)


def switching_scan(given: Parameters, series: Series) -> Any:
    """Give the log density of each period, given the earlier ones: (period, series)."""
    has_stock = series.censored is not None

    def step(predictors: Any, count: Any, censored: Any, found: Any, has_begun: Any, row: Any, *rest: Any) -> Any:
        *before, sd, usually_kept, restarts, scalars = rest
        noise_power, bulk_share, bulk_times, bulk_units, epsilon, jump_sd = (scalars[:, at] for at in range(6))
        log_rate, run_out, stay_out, log_noise = (predictors[:, at] for at in range(4))
        was_empty, if_empty, if_stocked = before[0], Gaussian(*before[1:3]), Gaussian(*before[3:])
        is_counted = ~pt.isnan(count)
        count = pt.where(is_counted, count, 0.0)

        # The shelf moves on, and each of today's states takes its share of yesterday's two Gaussians
        run_out, stay_out = (pt.sigmoid(x.clip(-LARGEST, LARGEST)) for x in (run_out, stay_out))
        empty = (1 - was_empty) * run_out + was_empty * stay_out
        kept = pt.where(pt.neq(restarts, 0) & pt.eq(row, 0), 0.0, usually_kept)
        if_empty, if_stocked = (
            evolve(mix(if_empty, if_stocked, share), kept, sd)
            for share in (was_empty * stay_out / empty, was_empty * (1 - stay_out) / (1 - empty))
        )

        # A stocked shelf's log rate is Normal. A gamma rate with its mean and log variance gives a negative binomial.
        spread = (if_stocked.covariance * row[:, None]).sum(axis=-1)
        parts_variance = (spread * row).sum(axis=-1)
        rate = pt.exp((log_rate + (if_stocked.mean * row).sum(axis=-1)).clip(-LARGEST, LARGEST))
        variance = parts_variance + pt.exp(2 * (log_noise - noise_power * pt.log1p(rate)))
        mean = rate * pt.exp(pt.minimum(parts_variance / 2, LARGEST))
        shape = (1 + pt.sqrt(1 + 2 * variance)) / (2 * variance)
        log_ordinary = negative_binomial(count, mean, shape)

        # An ordinary count moves the log rate's mean by `shift`, and takes `shrink` from its variance
        precision, centre = 1 / variance, mean / (1 + variance / 2)
        shift = pt.log((precision + count) / (precision + centre))
        shrink = variance - 1 / (precision + (count + centre) / 2)
        if has_stock:  # a count that is only a lower bound can only raise it, and says the less the likelier it was
            tail = pt.where(censored, pt.betainc(pt.maximum(count, 1), shape, mean / (mean + shape)), 0.5)
            shift = pt.where(censored, pt.log1p(variance * count * pt.exp(log_ordinary) / tail), shift)
            shrink = pt.where(censored, shrink * (1 - tail), shrink)
            log_ordinary = pt.where(censored, pt.log(tail), log_ordinary)

        # The count was ordinary, a bulk purchase, or an empty shelf's. An inspection rules a state out.
        is_bulk = bulk_share * mean / (1 + mean)
        log_ordinary += pt.log1p(-is_bulk)
        log_bulk = pt.log(is_bulk + 1e-300) + geometric(count, mean * bulk_times + bulk_units, censored)
        log_stocked = log_add(log_ordinary, log_bulk)
        ordinary = pt.exp(log_ordinary - log_stocked) * is_counted
        log_stocked = is_counted * log_stocked + IMPOSSIBLE * pt.eq(found, FOUND_EMPTY)
        log_empty = is_counted * geometric(count, epsilon * mean, censored) + IMPOSSIBLE * pt.eq(found, FOUND_STOCKED)
        log_density = log_add(pt.log(empty) + log_empty, pt.log1p(-empty) + log_stocked)
        empty = empty * pt.exp(log_empty - log_density) * has_begun

        # The parts follow the log rate by their covariance with it, as far as the count was ordinary. After a sale
        # the two states' Gaussians are merged, so that holds only as far as the shelf was stocked.
        stocked = pt.where(count > 0, 1 - empty, 1.0)
        weight = stocked * ordinary
        gain = spread / variance[:, None]
        shift, shrink = weight * shift, weight * (shrink - (1 - weight) * shift**2)
        if_stocked = Gaussian(
            if_stocked.mean + gain * shift[:, None], if_stocked.covariance - outer(gain) * shrink[:, None, None]
        )

        # A sale that was not ordinary may have begun a lasting change, so the first part is now less sure.
        # Its mean gives way, which keeps the expected rate as it was.
        jump = jump_sd[:, None] * pt.eq(pt.arange(row.shape[1]), 0)
        unusual = ((count > 0) * (stocked - weight))[:, None]
        if_stocked = Gaussian(
            if_stocked.mean - unusual * jump**2 / 2, if_stocked.covariance + unusual[..., None] * outer(jump)
        )
        if_empty = mix(if_empty, if_stocked, pt.eq(count, 0) * 1.0)
        after = empty, *if_empty, *if_stocked
        return log_density, *(old.type.filter_variable(new) for old, new in zip(before, after, strict=True))

    first = Gaussian(pt.zeros_like(given.sd), diagonal(given.sd**2))
    censored = series.censored if has_stock else pt.zeros_like(series.found, dtype="bool")
    has_begun = pt.arange(series.counts.shape[1])[:, None] >= series.start
    by_period = [given.predictors.transpose(2, 0, 1), series.counts.T, censored.T, series.found.T, has_begun]
    log_density, *_ = pytensor.scan(
        step,
        sequences=[*by_period, series.columns.swapaxes(0, 1)],
        outputs_info=[None, pt.zeros(given.sd.shape[:1]), *first, *first],
        non_sequences=[given.sd, given.kept, series.restarts, given.scalars],
        return_updates=False,
    )
    return log_density


def mix(first: Gaussian, second: Gaussian, share: Any) -> Gaussian:
    """Give the Gaussian that has the moments of a mixture, with this `share` of the first."""
    gap, share = first.mean - second.mean, share[:, None, None]
    covariance = share * first.covariance + (1 - share) * second.covariance + share * (1 - share) * outer(gap)
    return Gaussian(second.mean + share[:, 0] * gap, covariance)


def evolve(gaussian: Gaussian, kept: Any, sd: Any) -> Gaussian:
    """Move each part on by a period, as an AR(1) process."""
    return Gaussian(gaussian.mean * kept, gaussian.covariance * outer(kept) + diagonal(sd**2 * (1 - kept**2)))


def negative_binomial(count: Any, mean: Any, shape: Any) -> Any:
    ways = pt.gammaln(count + shape) - pt.gammaln(shape) - pt.gammaln(count + 1)
    return ways - shape * pt.log1p(mean / shape) - count * pt.log1p(shape / mean)


def geometric(count: Any, mean: Any, censored: Any) -> Any:
    """Give the log chance of the count, or if it is `censored` of that many or more."""
    return -count * pt.log1p(1 / mean) - pt.where(censored, 0.0, pt.log1p(mean))


def log_add(first: Any, second: Any) -> Any:
    peak = pytensor.gradient.disconnected_grad(pt.maximum(first, second))
    return peak + pt.log(pt.exp(first - peak) + pt.exp(second - peak))


def outer(vectors: Any) -> Any:
    return vectors[:, :, None] * vectors[:, None, :]


def diagonal(vectors: Any) -> Any:
    return vectors[:, :, None] * pt.eye(vectors.shape[1], dtype=np.dtype(float).name)
