"""Draws from the Gaussian at a `Multilevel` posterior's mode, and a check of that Gaussian by importance sampling."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import softmax

from shelfwise.inference.multilevel import Multilevel, Quadratic, information_in
from shelfwise.inference.multilevel_mode import Mode, Whitening, climb

_MOST_ROUNDS = 20
_NEEDS_NEW_CURVATURE, _SETTLED = 5.0, 0.05  # gains in log density
_FEWEST_IN_TAIL = 5


class GaussianDraws(NamedTuple):
    points: np.ndarray  # (draw, size)
    log_weights: np.ndarray  # (draw,): ln of the posterior over the Gaussian, but for a constant
    misfit: np.ndarray  # (draw, series): each series' share of that, which is its log likelihood less its quadratic
    converged: bool


def around(mode: Mode, draws: int, rng: np.random.Generator) -> GaussianDraws:
    """Draw every coordinate. The draws' mean is the mode, whatever the seed."""
    posterior = mode.posterior
    standard = _balanced(rng, draws, posterior.size)
    points, log_jacobians = map(np.array, zip(*map(mode.from_standard, standard), strict=True))
    log_gaussian = -(standard**2).sum(axis=1) / 2 - log_jacobians
    log_weights, misfit = _weigh(posterior, mode.quadratic, points, log_gaussian)
    return GaussianDraws(points + mode.point - points.mean(axis=0), log_weights, misfit, mode.converged)


def given_others(
    posterior: Multilevel, known: np.ndarray, start: np.ndarray, rng: np.random.Generator
) -> GaussianDraws:
    """Draw the locations that are NaN in the `known` draws, (draw, size), given each draw of the others.

    A log sd that is not known stays at its `start`.
    """
    is_free = np.isnan(known[0])
    point = np.where(is_free, start, known.mean(axis=0))
    points = np.where(is_free, point, known)
    free = np.flatnonzero(is_free[posterior.locations])
    varied = np.unique(posterior.loadings[:, free].nonzero()[0] % len(posterior.scale))

    gain = np.inf
    for round_number in range(_MOST_ROUNDS):
        if gain > _NEEDS_NEW_CURVATURE or round_number % 4 == 0:
            quadratic = posterior.quadratic(point, varied)
            information = information_in(posterior.loadings, quadratic.curvature)[free]
        whitening = Whitening(information[:, free] + sparse.diags_array(posterior.prior_precision(point)[free]))
        gain = climb(posterior, point, free, whitening)
        if gain < _SETTLED:
            break

    whitening = Whitening(information[:, free] + sparse.diags_array(posterior.precision_for_draws(point)[free]))
    standard = _balanced(rng, len(known), len(free))
    own = point[free] + whitening.colour(standard.T).T
    theta = posterior.theta(point)
    quadratic = Quadratic(theta, *posterior.likelihood.with_gradient(theta), quadratic.curvature)
    checked = np.tile(point, (min(len(known), 100), 1))
    checked[:, free] = own[: len(checked)]
    log_weights, misfit = _weigh(posterior, quadratic, checked, -(standard[: len(checked)] ** 2).sum(axis=1) / 2)

    # Where a draw of the others would already explain the sales, the free locations give way by as much.
    others = np.where(is_free, 0.0, points - point)[:, posterior.locations]
    points[:, free] = own - whitening.solve(information @ others.T).T
    return GaussianDraws(points, log_weights, misfit, gain < _SETTLED)


def pareto_k(log_weights: np.ndarray) -> float:
    """Estimate the shape of the weights' upper tail, as in Vehtari et al. (2024). Above 0.7 the proposal is unreliable.

    ArviZ has the same estimate, but importing it takes longer than most fast fits do.
    """
    size = int(np.ceil(min(0.2 * len(log_weights), 3 * np.sqrt(len(log_weights)))))
    if size < _FEWEST_IN_TAIL or not np.isfinite(log_weights.max()):
        return np.nan
    weights = np.exp(np.sort(log_weights - log_weights.max()))
    excess = weights[-size:] - weights[-size - 1]
    quartile = excess[int(size / 4 + 0.5) - 1]
    if not quartile > 1e-300:  # the weights are all alike, or one holds nearly everything
        return 0.0 if weights[0] == 1 else np.inf

    # Zhang and Stephens (2009) average the profile likelihood of a generalised Pareto over a grid.
    points = 30 + int(np.sqrt(size))
    grid = 1 / excess[-1] + (1 - np.sqrt(points / (np.arange(points) + 0.5))) / (3 * quartile)
    shapes = np.log1p(-grid[:, None] * excess).mean(axis=1)
    best = grid @ softmax(size * (np.log(-grid / shapes) - shapes - 1))
    return float((size * np.log1p(-best * excess).mean() + 5) / (size + 10))


def _balanced(rng: np.random.Generator, draws: int, size: int) -> np.ndarray:
    """Give standard Normal values in opposite pairs, each column with a mean of 0 and an sd of 1."""
    half = rng.standard_normal((draws // 2, size))
    values = np.concatenate([half, -half, np.zeros((draws % 2, size))])
    return np.asarray(values / values.std(axis=0))


def _weigh(
    posterior: Multilevel, quadratic: Quadratic, points: np.ndarray, log_gaussian: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    log_weights, misfit = np.empty(len(points)), np.empty((len(points), len(quadratic.theta)))
    for at, point in enumerate(points):
        theta = posterior.theta(point)
        terms = np.nan_to_num(posterior.likelihood.value(theta), nan=-np.inf)
        log_weights[at] = terms.sum() + posterior.log_prior(point)[0] - log_gaussian[at]
        misfit[at] = terms - quadratic.at(theta)
    return log_weights, misfit
