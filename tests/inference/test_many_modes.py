"""Many modes at once, against SciPy's optimiser on each."""

import numpy as np
import pytest
from scipy import optimize, sparse, stats

from shelfwise.inference.many_modes import Problems, find_modes


def poisson_problems(rng, count=6, series=3):
    """Each problem has some series of counts, with a heavy-tailed offset that they share and a Normal one each."""
    counts = rng.poisson(np.exp(rng.normal(1, 1.5, (count, 1)) + rng.normal(0, 0.3, (count, series)))).ravel()
    problem = np.repeat(np.arange(count), series)

    def likelihood(theta, wanted):
        rate = np.exp(theta[:, 0])
        return wanted * stats.poisson.logpmf(counts, rate), (wanted * (counts - rate))[:, None]

    loadings = sparse.csr_array(np.hstack([np.eye(count * series), np.eye(count)[problem]]))
    is_shared = np.arange(count * series + count) >= count * series
    owner = np.concatenate([problem, np.arange(count)])
    base = np.zeros((len(counts), 1))
    return Problems(count, problem, owner, base, loadings, np.where(is_shared, 1.0, 0.3), is_shared, likelihood), counts


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("guess", [0.3, 5.0])
def test_each_mode_is_as_high_as_scipy_finds_from_a_poor_curvature(seed, guess):
    problems, counts = poisson_problems(np.random.default_rng(seed))
    found, converged = find_modes(problems, np.zeros(len(problems.sd)), np.full((len(counts), 1, 1), guess))
    assert converged.all()
    for at, own in enumerate(counts.reshape(problems.count, -1)):

        def loss(x, own=own):
            prior = stats.norm.logpdf(x[:-1], 0, 0.3).sum() + stats.t.logpdf(x[-1], 4)
            return -prior - stats.poisson.logpmf(own, np.exp(x[:-1] + x[-1])).sum()

        best = optimize.minimize(loss, np.zeros(len(own) + 1))
        assert loss(found[problems.of_offset == at]) < best.fun + 0.25


def test_a_problem_that_is_not_a_number_fails_alone():
    problems, counts = poisson_problems(np.random.default_rng(0))
    start, curvature = np.zeros(len(problems.sd)), np.ones((len(counts), 1, 1))
    expected = find_modes(problems, start, curvature)[0]
    problems.base[0] = np.nan
    found, converged = find_modes(problems, start, curvature)
    assert converged.tolist() == [False, True, True, True, True, True]
    np.testing.assert_allclose(found[problems.of_offset > 0], expected[problems.of_offset > 0])
