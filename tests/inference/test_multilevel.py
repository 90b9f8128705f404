"""The mode of a multilevel model and the Gaussian there, on a Normal likelihood whose posterior is known."""

from typing import NamedTuple

import numpy as np
import pytest
from scipy import optimize, sparse, stats

from shelfwise.inference.compat import USES_DATATREE, az
from shelfwise.inference.multilevel import Multilevel, TopPriors
from shelfwise.inference.multilevel_draws import around, given_others, pareto_k
from shelfwise.inference.multilevel_mode import find_mode


class Measured(NamedTuple):
    values: np.ndarray
    sd: np.ndarray

    def value(self, theta):
        return stats.norm.logpdf(self.values, theta[:, 0], self.sd)

    def rough_curvature(self, theta):
        return np.tile(np.eye(theta.shape[1]), (len(theta), 1, 1))

    def with_gradient(self, theta):
        return self.value(theta), ((self.values - theta[:, 0]) / self.sd**2)[:, None]


def groups(count, *, heavy=False, seed=0):
    """Give a mean with the prior Normal(0, 2), and an offset for each group, whose log sd is Normal(0, 1)."""
    rng = np.random.default_rng(seed)
    sd = rng.uniform(0.2, 1, count)
    likelihood = Measured(rng.normal(1, np.hypot(0.6, sd)), sd)
    loadings = sparse.csr_array(np.c_[np.eye(count), np.ones(count)])
    priors = TopPriors(np.zeros(2), np.array([2.0, 1.0]))
    return Multilevel(likelihood, loadings, np.zeros(count, int), np.full(count, heavy), priors, np.ones(1))


def exact_precision(posterior, log_sd):
    loadings, sd = posterior.loadings.toarray(), posterior.likelihood.sd
    return loadings.T / sd**2 @ loadings + np.diag([*[np.exp(-2 * log_sd)] * len(sd), 0.25])


@pytest.mark.parametrize("count", [8, 200])
def test_the_sd_is_at_its_marginal_mode_and_the_rest_are_exact_given_that(count):
    posterior = groups(count)
    values, sd = posterior.likelihood

    def loss(log_sd):
        return log_sd**2 / 2 - stats.multivariate_normal(cov=np.diag(sd**2 + np.exp(2 * log_sd)) + 4).logpdf(values)

    best = optimize.minimize_scalar(loss, (-1, 0)).x
    spread = ((loss(best + 0.01) - 2 * loss(best) + loss(best - 0.01)) / 1e-4) ** -0.5
    mode = find_mode(posterior, np.zeros(posterior.size))
    assert mode.converged and mode.point[-1] == pytest.approx(best, abs=0.1 * spread)
    assert mode.log_sd_spread == pytest.approx(spread, rel=0.25)

    precision = exact_precision(posterior, mode.point[-1])
    np.testing.assert_allclose(
        mode.point[:-1], np.linalg.solve(precision, posterior.loadings.T @ (values / sd**2)), atol=0.01
    )
    root = mode.whitening.colour(np.eye(count + 1))
    np.testing.assert_allclose(root @ root.T, np.linalg.inv(precision), atol=1e-8)


@pytest.mark.parametrize("heavy", [False, True])
def test_the_whitened_density_has_its_jacobian_and_its_gradient(heavy):
    posterior = groups(6, heavy=heavy)
    mode, steps = find_mode(posterior, np.zeros(8)), 1e-6 * np.eye(8)
    constants = []
    for standard in np.random.default_rng(0).normal(size=(2, 8)):
        value, gradient = mode.log_density(standard)
        slopes = [(mode.log_density(standard + x)[0] - mode.log_density(standard - x)[0]) / 2e-6 for x in steps]
        np.testing.assert_allclose(gradient, slopes, atol=1e-6)
        jacobian = [(mode.from_standard(standard + x)[0] - mode.from_standard(standard - x)[0]) / 2e-6 for x in steps]
        plain = posterior.log_density(mode.from_standard(standard)[0])[0]
        constants.append(value - plain - np.linalg.slogdet(jacobian)[1])
    assert constants[0] == pytest.approx(constants[1], abs=1e-6)


def test_with_heavy_tails_one_far_group_moves_the_others_much_less():
    moved = {}
    for heavy in (False, True):
        usual, odd = groups(30, heavy=heavy), groups(30, heavy=heavy)
        odd.likelihood.values[0] = 15.0
        first, second = (x.theta(find_mode(x, np.zeros(32)).point)[:, 0] for x in (usual, odd))
        moved[heavy] = np.abs(first - second)[1:].mean()
    assert second[0] == pytest.approx(15, abs=0.3) and moved[True] < moved[False] / 4


def test_the_draws_mean_is_the_mode_at_any_seed():
    mode = find_mode(groups(8), np.zeros(10))
    for seed in range(3):
        drawn = around(mode, 100, np.random.default_rng(seed))
        np.testing.assert_allclose(drawn.points.mean(axis=0), mode.point, atol=1e-12)
        np.testing.assert_allclose(drawn.misfit, 0, atol=1e-6)


def test_a_group_that_was_left_out_is_drawn_given_each_draw_of_the_rest():
    posterior, rng = groups(1), np.random.default_rng(0)
    (value,), (sd,) = posterior.likelihood
    known = np.c_[np.full(4000, np.nan), rng.normal(1, 0.5, 4000), np.full(4000, np.log(0.6))]
    drawn = given_others(posterior, known, np.zeros(3), rng)
    variance = 1 / (sd**-2 + 0.6**-2)
    errors = drawn.points[:, 0] - variance * (value - known[:, 1]) / sd**2
    assert drawn.converged and errors.mean() == pytest.approx(0, abs=0.01) and errors.var() == pytest.approx(variance)
    np.testing.assert_array_equal(drawn.points[:, 1:], known[:, 1:])


@pytest.mark.parametrize("shape", [0.2, 0.9])
def test_the_pareto_k_is_arvizs_and_finds_a_known_tail(shape):
    log_weights = np.log(stats.genpareto(shape).rvs(20_000, random_state=0))
    if USES_DATATREE:
        from arviz_stats.base import array_stats

        theirs = array_stats.psislw(-log_weights)[1]
    else:
        theirs = az.psislw(log_weights.copy())[1]
    assert pareto_k(log_weights) == pytest.approx(float(theirs), abs=0.02)
    assert pareto_k(log_weights) == pytest.approx(shape, abs=0.2)
