"""Approximate posterior draws around a pooled mode."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from shelfwise.inference.pooled_mode import (
    SCALE_GRID,
    GroupLikelihood,
    PooledMode,
    PopulationPrior,
    best_scale,
    concave_part,
    condition,
)

# Of `refine`, where the posterior may be far from Gaussian. Later ones average the noise away.
MANY_STEPS = (0.5, 0.5, 0.5, 0.4, 0.3, 0.25)
_DRAWS_PER_SCALE = 10  # each value of the scales costs a factorisation per group


class PooledDraws(NamedTuple):
    mean: np.ndarray  # (D, K)
    scale: np.ndarray  # (D, K)
    theta: np.ndarray  # (D, J, K)


def refine(
    likelihood: GroupLikelihood,
    mode: PooledMode,
    prior: PopulationPrior,
    rng: np.random.Generator,
    steps: Sequence[float] = MANY_STEPS,
) -> PooledMode:
    """Move from the Gaussian at the mode towards the one nearest the posterior (variational Bayes).

    The mode of a skewed posterior, as a rare event's is, lies off its mean. Newton steps that use the
    gradient and curvature averaged over the Gaussian, not taken at its centre, mend most of that.
    """
    groups, size = mode.theta.shape
    curvature, information, scale = mode.curvature, mode.information, mode.scale
    gaussian = condition(curvature, information, scale, prior)
    for step in steps:
        half = np.linalg.qr(rng.standard_normal((groups, size + 10, size)))[0] * np.sqrt(size + 10)
        noise = np.concatenate([half, -half], axis=1)  # with exactly zero mean and unit covariance
        factor = np.linalg.cholesky(gaussian.covariance + gaussian.gain @ gaussian.mean_covariance @ gaussian.gain.mT)
        points = gaussian.theta[:, None] + noise @ factor.mT
        gradients = np.stack([likelihood(np.ascontiguousarray(theta))[1] for theta in points.swapaxes(0, 1)], axis=1)
        average = concave_part(np.linalg.solve(factor.mT, noise.mT @ gradients / noise.shape[1]))
        curvature = (1 - step) * curvature + step * average
        information = (1 - step) * information + step * (
            np.einsum("jkl,jl->jk", average, gaussian.theta) + gradients.mean(axis=1)
        )
        scale = best_scale(condition(curvature, information, scale, prior), prior)
        gaussian = condition(curvature, information, scale, prior)
    return dataclasses.replace(
        mode, theta=gaussian.theta, mean=gaussian.mean, scale=scale, curvature=curvature, information=information
    )


def _scale_posterior(mode: PooledMode, prior: PopulationPrior) -> np.ndarray:
    """Cumulative probabilities on SCALE_GRID, (grid, K), taking one parameter at a time.

    Each group then gives a Gaussian estimate, so its parameter and the mean integrate out in closed form.
    """
    precision, information = mode.evidence_per_parameter()
    variance = SCALE_GRID[:, None, None] ** 2
    shrunk = 1 / (1 + precision * variance)
    mean_precision = (precision * shrunk).sum(axis=1) + prior.spread**-2
    mean_information = (information * shrunk).sum(axis=1) + prior.centre / prior.spread**2
    groups = (np.log(shrunk) + information**2 * variance * shrunk).sum(axis=1)
    log_density = prior.scale_log_density + (groups + mean_information**2 / mean_precision - np.log(mean_precision)) / 2
    # A group whose likelihood is flat or convex at the mode counts as a straight line, which rewards any scale however
    # large. So the density ends where, beyond its peak, it turns up again.
    rises = log_density[1:] > log_density[:-1]
    is_past_peak = np.logical_or.accumulate(~rises & (SCALE_GRID[1:, None] > mode.scale))
    log_density[1:][np.logical_or.accumulate(is_past_peak & rises)] = -np.inf
    cumulative = np.exp(log_density - log_density.max(axis=0)).cumsum(axis=0)
    return np.asarray(cumulative / cumulative[-1])


def approximate(
    likelihood: GroupLikelihood,
    mode: PooledMode,
    prior: PopulationPrior,
    draws: int,
    rng: np.random.Generator,
    steps: Sequence[float] = MANY_STEPS,
) -> PooledDraws:
    """The fast method."""
    return laplace_draws(refine(likelihood, mode, prior, rng, steps), prior, draws, rng)


def laplace_draws(mode: PooledMode, prior: PopulationPrior, draws: int, rng: np.random.Generator) -> PooledDraws:
    """Scales from their marginal posterior, and the rest from the Gaussian given those.

    The scales are stratified and the Gaussian noise comes in opposite pairs, so few draws average well.
    """
    groups, size = mode.theta.shape
    batches, cumulative = -(-draws // _DRAWS_PER_SCALE), _scale_posterior(mode, prior)
    strata = rng.permuted(np.tile(np.arange(batches)[:, None], size), axis=0) + rng.random((batches, size))
    parts = []
    for quantiles in strata / batches:
        scale = SCALE_GRID[(cumulative < quantiles).sum(axis=0)]
        gaussian = condition(mode.curvature, mode.information, scale, prior)
        half = rng.standard_normal((groups + 1, size, _DRAWS_PER_SCALE // 2))
        noise = np.stack([half, -half], axis=-1).reshape(groups + 1, size, -1)
        shift = np.linalg.cholesky(gaussian.mean_covariance) @ noise[0]
        spread = gaussian.gain @ shift + np.linalg.cholesky(gaussian.covariance) @ noise[1:]
        parts.append(
            (gaussian.mean + shift.T, np.tile(scale, (_DRAWS_PER_SCALE, 1)), gaussian.theta + spread.transpose(2, 0, 1))
        )
    return PooledDraws(*(np.concatenate(arrays)[:draws] for arrays in zip(*parts, strict=True)))
