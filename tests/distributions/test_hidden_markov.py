import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from hmmlearn.hmm import GaussianHMM
from scipy import stats

import shelfwise as sw
from shelfwise.distributions import HiddenMarkov, hidden_states, ordered_logit, steady_state
from tests import oracles

PLAIN = {"mode": "FAST_COMPILE"}
INITIAL, MATRIX = np.array([0.2, 0.5, 0.3]), np.array([[0.8, 0.2, 0], [0.1, 0.6, 0.3], [0.2, 0.1, 0.7]])
MEANS = np.array([-2.0, 0.5, 3.0])


@pytest.mark.parametrize("forward", ["numba", "scan"])
@pytest.mark.parametrize("states", [1, 2, 4])
def test_ragged_gappy_series_with_known_states_equal_the_sum_over_paths(states, forward):
    rng = np.random.default_rng(states)
    initial, transition = rng.dirichlet(np.ones(states), 3), rng.dirichlet(np.ones(states), (3, 6, states))
    rates, counts = rng.gamma(2, 2, (3, 6, states)), rng.poisson(4, (3, 6)).astype(float)
    start, length, known = [0, 2, 1], [6, 6, 4], np.full((3, 6), -1)
    counts[0, 2], known[0, 4], known[2, 1] = np.nan, states - 1, 0
    with pm.Model() as model:
        chain = {"initial": initial, "transition": transition, "emission": pm.Poisson.dist(rates)}
        HiddenMarkov("y", **chain, start=start, length=length, known_states=known, forward=forward, observed=counts)
    terms = np.nan_to_num(stats.poisson(rates).logpmf(counts[..., None]))
    terms[(known[..., None] >= 0) & (known[..., None] != np.arange(states))] = -np.inf
    expected = [
        oracles.total(initial[j], transition[j, a:b].transpose(1, 2, 0), terms[j, a:b].T)
        for j, (a, b) in enumerate(zip(start, length, strict=True))
    ]
    np.testing.assert_allclose(model.logp(sum=False)[0].eval(**PLAIN), expected, atol=1e-10)


@pytest.mark.parametrize(("forward", "mode"), [("scan", "FAST_COMPILE"), ("numba", "FAST_COMPILE"), ("numba", "NUMBA")])
def test_the_gradient_matches_finite_differences(forward, mode):
    rng, point = np.random.default_rng(0), pt.dvector()
    values = rng.normal(size=(2, 5))
    series = HiddenMarkov.dist(
        initial=pt.special.softmax(point[:3], axis=-1),
        transition=ordered_logit(point[3:6, None] + np.array([0, 1]), point[6] * rng.normal(size=(5, 1))),
        emission=pm.StudentT.dist(nu=4, mu=point[7:10], sigma=1),
        start=[0, 2],
        shape=(2, 5),
        forward=forward,
    )
    total = pm.logp(series, values) @ np.array([1.0, 3.0])
    function, at = pm.compile([point], [total, pt.grad(total, point)], mode=mode), rng.normal(size=10)
    np.testing.assert_allclose(function(at)[1], oracles.central_differences(lambda x: function(x)[0], at), atol=1e-6)


def test_hmmlearn_agrees_on_the_likelihood_and_the_states():
    peer = GaussianHMM(3)
    peer.startprob_, peer.transmat_, peer.means_, peer.covars_ = INITIAL, MATRIX, MEANS[:, None], np.ones((3, 1))
    values = peer.sample(300, random_state=0)[0]
    with pm.Model(coords={"day": range(300), "state": [*"abc"]}) as model:
        emission = pm.Normal.dist(pm.Flat("means", dims="state"), 1)
        HiddenMarkov("y", initial=INITIAL, transition=MATRIX, emission=emission, observed=values[:, 0], dims="day")
    draws = xr.Dataset({"means": (("chain", "draw", "state"), [[MEANS + 1, MEANS]])}, {"chain": [0], "draw": [0, 1]})
    found = hidden_states(model, draws).sel(chain=0, draw=1)
    assert model.compile_logp(**PLAIN)({"means": MEANS}) == pytest.approx(peer.score(values))
    assert found["smoothed"].dims == ("day", "state") and found["state"].values.tolist() == [*"abc"]
    np.testing.assert_allclose(found["smoothed"], peer.predict_proba(values), atol=1e-9)
    np.testing.assert_allclose(found["filtered"][99], peer.predict_proba(values[:100])[-1], atol=1e-9)
    assert float(found["log_likelihood"][:100].sum()) == pytest.approx(peer.score(values[:100]))
    assert found["viterbi"].values.tolist() == peer.predict(values).tolist()


def test_draws_follow_the_chain():
    series = HiddenMarkov.dist(
        initial=INITIAL, transition=MATRIX, emission=pm.Normal.dist([0, 1, 2], 0.01), start=1, shape=(20_000, 3)
    )
    values = pm.draw(series, random_seed=0, **PLAIN)
    assert np.isnan(values[:, 0]).all()
    states = values[:, 1:].round().astype(int)
    pairs = np.bincount(3 * states[:, 0] + states[:, 1], minlength=9).reshape(3, 3) / 20_000
    np.testing.assert_allclose(pairs, INITIAL[:, None] * MATRIX, atol=0.012)


@pytest.mark.parametrize("forward", ["numba", "scan"])
def test_what_cannot_happen_and_bad_arguments(forward):
    chain = {"initial": INITIAL, "transition": MATRIX, "emission": pm.Normal.dist(MEANS), "forward": forward}
    assert pm.logp(HiddenMarkov.dist(**chain, known_states=[0, 2], shape=2), [0.0, 0.0]).eval(**PLAIN) == -np.inf
    with pytest.raises(pm.logprob.utils.ParameterValueError, match="sum to 1"):
        pm.logp(HiddenMarkov.dist(**chain | {"transition": MATRIX.T}, shape=2), [0.0, 0.0]).eval(**PLAIN)
    with pytest.raises(sw.InputError, match=r"made by \.dist"):
        HiddenMarkov.dist(**chain | {"emission": MEANS})


def test_the_ordered_logit_and_the_steady_state():
    rng = np.random.default_rng(0)
    thresholds, shift = np.sort(rng.normal(size=(3, 2))), rng.normal(size=(3, 4))
    found = ordered_logit(thresholds, shift.T).eval(**PLAIN)
    np.testing.assert_allclose(found.transpose(1, 2, 0), oracles.ordered_logit(thresholds, shift))
    np.testing.assert_allclose(steady_state(MATRIX).eval(**PLAIN), np.linalg.matrix_power(MATRIX, 500)[0], atol=1e-7)
