import numpy as np
import pytest
from scipy import stats

import shelfwise as sw
from shelfwise.inference.correlation import correlation_factor, partial_correlation_shapes
from shelfwise.inference.laplace import laplace_draws, refine
from shelfwise.inference.pooled_mode import SCALE_GRID, PopulationPrior, find_mode

# The eight schools of Rubin (1981), where the joint mode has a scale of zero; in units of 10 points.
EFFECTS = np.array([28, 8, -3, 7, -1, 1, 18, 12]) / 10
ERRORS = np.array([15, 10, 16, 11, 9, 11, 10, 18]) / 10


def test_the_approximation_matches_quadrature_and_does_not_collapse_the_scale():
    def likelihood(theta):
        gap = EFFECTS - theta[:, 0]
        return -0.5 * (gap / ERRORS) ** 2, (gap / ERRORS**2)[:, None]

    log_prior = stats.halfnorm.logpdf(SCALE_GRID) + np.log(SCALE_GRID)
    prior, rng = PopulationPrior(np.zeros(1), np.ones(1), log_prior[:, None]), np.random.default_rng(0)
    mode = find_mode(likelihood, prior, [np.zeros((8, 1))])
    draws = laplace_draws(refine(likelihood, mode, prior, rng), prior, 20_000, rng)

    covariances = [np.diag(ERRORS**2 + scale**2) + 1 for scale in SCALE_GRID]
    weights = np.exp(log_prior) * [stats.multivariate_normal.pdf(EFFECTS, cov=x) for x in covariances]
    first = [
        (1 + scale**2 * np.eye(8)[0]) @ np.linalg.solve(x, EFFECTS)
        for scale, x in zip(SCALE_GRID, covariances, strict=True)
    ]
    assert mode.converged and mode.scale[0] > 0.2
    assert draws.scale.mean() == pytest.approx(np.average(SCALE_GRID, weights=weights), abs=0.01)
    assert draws.theta[:, 0, 0].mean() == pytest.approx(np.average(first, weights=weights), abs=0.01)


def test_every_correlation_has_the_lkj_marginal():
    size, concentration, rng = 5, 2.0, np.random.default_rng(0)
    shapes = partial_correlation_shapes(size, concentration)
    factor = correlation_factor(rng.beta(shapes, shapes, (40_000, shapes.size)), size, np)
    matrices = factor @ factor.mT
    np.testing.assert_allclose(np.einsum("dkk->dk", matrices), 1)
    variances = matrices.var(axis=0)[np.tril_indices(size, -1)]
    np.testing.assert_allclose(variances, 1 / (2 * concentration + size - 1), rtol=0.04)


@pytest.mark.parametrize(
    "prior",
    [
        sw.Prior("Normal", mu=1, sigma=2),
        sw.Prior("StudentT", nu=4, mu=1, sigma=2),
        sw.Prior("Laplace", mu=1, b=2),
        sw.Prior("HalfNormal", sigma=2),
        sw.Prior("HalfCauchy", beta=2),
        sw.Prior("Exponential", lam=2),
        sw.Prior("LogNormal", mu=1, sigma=2),
        sw.Prior("Gamma", alpha=3, beta=2),
        sw.Prior("InverseGamma", alpha=3, beta=2),
    ],
    ids=lambda prior: prior.family,
)
def test_a_prior_means_the_same_to_scipy_and_pymc(prior):
    import pymc as pm

    with pm.Model():
        density = pm.logp(prior.to_variable("x"), 0.3).eval(mode="FAST_COMPILE")
    assert density == pytest.approx(prior.to_scipy().logpdf(0.3))
