"""The mode of a model whose groups are pooled around a population, and the Gaussian shape around it.

Each of J groups has K parameters theta_j ~ Normal(mean, diag(scale^2)). The joint mode over theta and
the scales has every scale at zero, so the scales are instead chosen with theta and the mean integrated
out under the Laplace approximation. Nothing here needs PyMC.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

# theta (J, K) -> each group's log likelihood (J,) and its gradient (J, K)
GroupLikelihood = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

SCALE_GRID = np.geomspace(1e-3, 10, 240)
_DIFFERENCE_STEP = 1e-5
_LONGEST_STEP = 1.0
_TOLERANCE = 0.02  # in log density
_MOST_STEPS = 80
_FEW_PARAMETERS, _STEPS_PER_CURVATURE = 12, 10


class PopulationPrior(NamedTuple):
    centre: np.ndarray  # (K,): a Gaussian stand-in for the prior of the mean
    spread: np.ndarray  # (K,)
    scale_log_density: np.ndarray  # (grid, K): of ln scale, on SCALE_GRID

    @property
    def usual_scale(self) -> np.ndarray:
        return np.asarray(SCALE_GRID[self.scale_log_density.argmax(axis=0)])


def scale_log_density(distribution: Any) -> np.ndarray:
    """Of ln scale on SCALE_GRID, (grid, 1 or K), from a SciPy distribution of the scale."""
    grid = SCALE_GRID[:, None]
    return np.asarray(distribution.logpdf(grid) + np.log(grid))


@dataclass(frozen=True)
class PooledMode:
    theta: np.ndarray  # (J, K)
    mean: np.ndarray  # (K,)
    scale: np.ndarray  # (K,)
    curvature: np.ndarray  # (J, K, K): of each group's likelihood, made positive semi-definite
    information: np.ndarray  # (J, K): the likelihood is close to exp(information'theta - theta'curvature theta / 2)
    log_density: float
    converged: bool

    def evidence_per_parameter(self) -> tuple[np.ndarray, np.ndarray]:
        """Precision and precision-weighted estimate, both (J, K), that each group's data give alone."""
        precision = self.scale**-2
        total = 1 / np.einsum("jkk->jk", np.linalg.inv(self.curvature + np.diag(precision)))
        return np.maximum(total - precision, 0.0), self.theta * total - self.mean * precision


class Gaussian(NamedTuple):
    """The posterior given the scales, when every likelihood is Gaussian."""

    mean: np.ndarray  # (K,)
    mean_covariance: np.ndarray  # (K, K)
    theta: np.ndarray  # (J, K)
    covariance: np.ndarray  # (J, K, K): of theta_j given the mean
    gain: np.ndarray  # (J, K, K): d theta_j / d mean


def condition(curvature: np.ndarray, information: np.ndarray, scale: np.ndarray, prior: PopulationPrior) -> Gaussian:
    precision = scale**-2
    covariance = np.linalg.inv(curvature + np.diag(precision))
    gain = covariance * precision
    mean_covariance = np.linalg.inv(np.diag(prior.spread**-2) + (curvature @ gain).sum(axis=0))
    own = np.einsum("jkl,jl->jk", covariance, information)
    mean = mean_covariance @ (prior.centre / prior.spread**2 + precision * own.sum(axis=0))
    return Gaussian(mean, mean_covariance, own + gain @ mean, covariance, gain)


def best_scale(gaussian: Gaussian, prior: PopulationPrior) -> np.ndarray:
    """One expectation-maximisation step for the mode of ln scale."""
    groups, size = gaussian.theta.shape
    lag = gaussian.gain - np.eye(size)
    squares = ((gaussian.theta - gaussian.mean) ** 2).sum(axis=0) + np.einsum("jkk->k", gaussian.covariance)
    squares += ((lag @ gaussian.mean_covariance) * lag).sum(axis=(0, 2))
    grid = SCALE_GRID[:, None]
    return SCALE_GRID[(prior.scale_log_density - groups * np.log(grid) - squares / (2 * grid**2)).argmax(axis=0)]


def measured_hessian(likelihood: GroupLikelihood, theta: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    # Groups are independent, so one evaluation moves the same parameter in all of them.
    steps = _DIFFERENCE_STEP * np.eye(theta.shape[1])
    return np.stack([likelihood(theta + step)[1] - gradient for step in steps], axis=1) / _DIFFERENCE_STEP


def concave_part(hessian: np.ndarray) -> np.ndarray:
    """Minus each Hessian, made symmetric and positive semi-definite."""
    values, vectors = np.linalg.eigh(-(hessian + hessian.transpose(0, 2, 1)) / 2)
    return (vectors * np.maximum(values, 0.0)[:, None, :]) @ vectors.transpose(0, 2, 1)


def updated_curvature(curvature: np.ndarray, step: np.ndarray, fall: np.ndarray) -> np.ndarray:
    """The BFGS update, for each group whose gradient had this `fall` along its `step`."""
    expected = np.einsum("jkl,jl->jk", curvature, step)
    along, found = ((x * step).sum(axis=1)[:, None, None] for x in (expected, fall))
    is_sound = (along > 1e-9) & (found > along / 20) & (found < along * 20)
    new, old = (x[:, :, None] * x[:, None, :] for x in (fall, expected))
    return np.asarray(curvature + is_sound * (new / np.where(is_sound, found, 1) - old / np.where(is_sound, along, 1)))


def climb(
    likelihood: GroupLikelihood,
    prior: PopulationPrior,
    theta: np.ndarray,
    scale: np.ndarray,
    *,
    fit_scale: bool,
    curvature: np.ndarray | None = None,
) -> PooledMode:
    """Damped Newton steps from `theta` to the nearest mode, starting from a `curvature` found nearby, if there is one.

    Measuring the curvature takes a gradient for each parameter, so with many it is mostly updated instead. With
    `fit_scale` the last step is always from a measured one.
    """

    def group_density(value: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return value - 0.5 * (((theta - mean) / scale) ** 2).sum(axis=1)

    value, gradient = likelihood(theta)
    converged = is_settled = False
    for number in range(1, _MOST_STEPS + 1):
        is_measured = is_settled or theta.shape[1] <= _FEW_PARAMETERS or number % _STEPS_PER_CURVATURE == 0
        if curvature is None or is_measured:
            curvature, is_measured = concave_part(measured_hessian(likelihood, theta, gradient)), True
        information = np.einsum("jkl,jl->jk", curvature, theta) + gradient
        gaussian, earlier_scale = condition(curvature, information, scale, prior), scale
        for _ in range(3 if fit_scale else 0):
            scale = best_scale(gaussian, prior)
            gaussian = condition(curvature, information, scale, prior)
        step = gaussian.theta - theta
        damping = _LONGEST_STEP / np.maximum(np.abs(step).max(axis=1, keepdims=True), _LONGEST_STEP)
        step *= damping
        mean = _best_mean(theta + step, scale, prior)
        before = group_density(value, theta)
        for _ in range(8):
            new_value, new_gradient = likelihood(theta + step)
            worse = ~(group_density(new_value, theta + step) >= before)
            if not worse.any():
                break
            step[worse] /= 3
        theta = np.where(worse[:, None], theta, theta + step)
        value = np.where(worse, value, new_value)
        gradient, earlier_gradient = np.where(worse[:, None], gradient, new_gradient), gradient
        gain = (group_density(value, theta) - before).sum()
        mean = _best_mean(theta, scale, prior)
        is_settled = gain < _TOLERANCE * len(theta) and np.abs(np.log(scale / earlier_scale)).max() < 0.1
        if is_settled and (is_measured or not fit_scale):
            converged = True
            break
        curvature = updated_curvature(curvature, step, earlier_gradient - gradient)
    assert curvature is not None
    density = group_density(value, theta).sum() - 0.5 * (((mean - prior.centre) / prior.spread) ** 2).sum()
    return PooledMode(theta, mean, scale, curvature, information, float(density), converged)


def _best_mean(theta: np.ndarray, scale: np.ndarray, prior: PopulationPrior) -> np.ndarray:
    weighted = theta.sum(axis=0) / scale**2 + prior.centre / prior.spread**2
    return np.asarray(weighted / (len(theta) / scale**2 + prior.spread**-2))


def find_mode(likelihood: GroupLikelihood, prior: PopulationPrior, starts: Iterable[np.ndarray]) -> PooledMode:
    """Climb from every start at the prior's scales, then on from the best with the scales set free.

    One group can sit in a poor mode while the rest are well placed, so each takes its own best start.
    """
    scale = prior.usual_scale
    modes: list[PooledMode] = []
    for start in starts:
        nearby = modes[0].curvature if modes else None
        modes.append(climb(likelihood, prior, start, scale, fit_scale=False, curvature=nearby))
    mean = max(modes, key=lambda mode: mode.log_density).mean
    candidates = np.stack([mode.theta for mode in modes])
    densities = np.stack([likelihood(theta)[0] for theta in candidates])
    densities -= 0.5 * (((candidates - mean) / scale) ** 2).sum(axis=2)
    best = densities.argmax(axis=0), np.arange(candidates.shape[1])
    nearby = np.stack([mode.curvature for mode in modes])[best]
    return climb(likelihood, prior, candidates[best], scale, fit_scale=True, curvature=nearby)
