"""The coordinates of NUTS, its longer runs, and what is kept of its draws."""

import numpy as np
import pytest

import shelfwise as sw
from shelfwise.inference.convergence import assess
from shelfwise.models.shelf_hmm.sampling.draws import explained, rounded


@pytest.mark.parametrize("states", [3, 4])
def test_the_straightened_density_is_the_posterior_with_its_jacobian(simulated, states):
    density = sw.ShelfHMM(states, covariates=[]).read(simulated.sales.until("2024-02-15")).density
    rng, posterior = np.random.default_rng(0), density.posterior
    point, steps = density.start(rng), 1e-6 * np.eye(density.size)

    def natural(points):
        return posterior.unconstrain(density.constrain(points))

    jacobian = (natural(point + steps) - natural(point - steps)) / 2e-6
    value, gradient = density.log_density(point)
    plain = posterior.log_density(natural(point[None])[0])[0]
    assert value == pytest.approx(plain + np.linalg.slogdet(jacobian)[1], abs=1e-5)
    slopes = [(density.log_density(point + x)[0] - density.log_density(point - x)[0]) / 2e-6 for x in steps]
    np.testing.assert_allclose(gradient, slopes, atol=1e-4)
    np.testing.assert_allclose(density.unconstrain(density.constrain(point[None]))[0], point, atol=1e-9)


def test_rounding_moves_no_summary(simulated):
    fit = sw.ShelfHMM().fit(simulated.sales, method="fast", draws=2000, seed=0)
    for name, draws in rounded(fit.posterior, fit.data.layout).items():
        exact = fit.posterior[name]
        assert (abs(draws - exact).max("draw") <= exact.std("draw") / 16).all() and not draws.equals(exact)
        np.testing.assert_allclose(draws.std("draw"), exact.std("draw"), rtol=0.004)


def test_a_file_is_a_fraction_of_its_draws_and_loses_none(nuts_fit, tmp_path):
    nuts_fit.save(path := tmp_path / "fit.nc")
    assert path.stat().st_size < 0.3 * nuts_fit.posterior.nbytes
    assert sw.load(path).posterior.equals(nuts_fit.posterior)


def test_chains_that_read_a_store_in_two_ways_are_explained(nuts_fit):
    posterior = nuts_fit.posterior.copy(deep=True)
    posterior["store_parameters"].values[0, :, 2, 0] += 1.0  # all its days are then of low demand
    verdict = explained(assess(posterior, nuts_fit.sample_stats), posterior, nuts_fit.data)
    assert "store 'store_3' can be read in several ways" in verdict.problems[-1]
    assert explained(nuts_fit.convergence, nuts_fit.posterior, nuts_fit.data).converged
