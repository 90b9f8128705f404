import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

from shelfwise.distributions import CensoredCounts, Weighted, ZeroRun
from tests import oracles

PLAIN = {"mode": "FAST_COMPILE"}


@pytest.mark.parametrize("size", [1, 2], ids=["poisson", "negative binomial"])
def test_the_censored_kernel_equals_pymcs_own(size):
    rng, point = np.random.default_rng(0), pt.dvector()
    counts = rng.poisson(4, 40)
    known = {"censored": rng.choice([0, 0.3, 1], 40), "nonzero": (rng.random(40) < 0.3) & (counts > 0)}
    parameters = dict(zip(["mu", "alpha"], [point[at] for at in range(size)], strict=False))
    ours, plain = (pm.logp(CensoredCounts.dist(**parameters, **known, kernel=x), counts) for x in (True, False))
    function, at = pm.compile([point], [ours, plain, pt.grad(ours.sum(), point)], **PLAIN), np.array([3.0, 2.5])[:size]
    np.testing.assert_allclose(*function(at)[:2], atol=1e-9)
    np.testing.assert_allclose(
        function(at)[2], oracles.central_differences(lambda x: function(x)[1].sum(), at), rtol=1e-6
    )


@pytest.mark.parametrize(
    ("kind", "parameters"),
    [(ZeroRun, {"w": 0.1, "p": 0.4, "r": 0.7}), (CensoredCounts, {"mu": 1.5, "alpha": 2.0, "nonzero": True})],
)
def test_draws_follow_the_density(kind, parameters):
    values = np.arange("nonzero" in parameters, 200)
    chances = np.exp(pm.logp(kind.dist(**parameters), values).eval(**PLAIN))
    draws = pm.draw(kind.dist(**parameters, size=40_000), random_seed=0, **PLAIN)
    assert chances.sum() == pytest.approx(1)
    np.testing.assert_allclose(np.bincount(draws, minlength=200)[values] / 40_000, chances, atol=0.008)


def test_a_weight_repeats_an_observation():
    weighted = Weighted.dist(dist=pm.Poisson.dist([2.0, 5.0]), weight=[3.0, 0.5])
    np.testing.assert_allclose(pm.logp(weighted, [1, 4]).eval(**PLAIN), stats.poisson([2, 5]).logpmf([1, 4]) * [3, 0.5])
