import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from shelfwise.kernels import forward
from shelfwise.kernels import vector_math as vm
from tests import oracles


def random_chain(seed, states, steps, zeros=False, spread=3.0):
    rng = np.random.default_rng(seed)
    transition = rng.dirichlet(np.ones(states), (states, steps)).transpose(0, 2, 1).copy()
    if zeros and states > 1:
        transition[0, -1] = transition[-1, 0] = 0
        transition /= transition.sum(axis=1, keepdims=True)
    return forward.Chain(rng.dirichlet(np.ones(states)), transition, rng.normal(0, spread, (states, steps)))


def run(chain, start=0):
    out = forward.new_posteriors(*chain.log_emission.shape)
    return forward.forward_backward(chain, start, out), out


@given(st.integers(0, 999), st.integers(1, 4), st.integers(1, 5), st.booleans(), st.sampled_from([3.0, 2000.0]))
def test_a_pass_equals_the_sum_over_all_paths(seed, states, steps, zeros, spread):
    chain = random_chain(seed, states, steps, zeros, spread)
    value, out = run(chain)
    assert value == pytest.approx(oracles.total(*chain), abs=1e-9)
    np.testing.assert_allclose(out.smoothed, oracles.marginals(*chain), atol=1e-9)
    np.testing.assert_allclose(out.moves.sum(axis=0)[:, 1:], out.smoothed[:, 1:], atol=1e-9)
    np.testing.assert_allclose(out.moves.sum(axis=1)[:, 1:], out.smoothed[:, :-1], atol=1e-9)
    for t in range(steps):
        so_far = chain.initial, chain.transition[..., : t + 1], chain.log_emission[:, : t + 1]
        np.testing.assert_allclose(out.filtered[:, t], oracles.marginals(*so_far)[:, -1], atol=1e-9)
        assert out.one_step[: t + 1].sum() == pytest.approx(oracles.total(*so_far), abs=1e-9)
        others = oracles.total(chain.initial, chain.transition, np.where(np.arange(steps) == t, 0, chain.log_emission))
        assert out.left_out[t] == pytest.approx(value - others, abs=1e-9)


@given(st.integers(0, 999), st.booleans())
def test_the_most_likely_path_is_the_best_of_all(seed, zeros):
    chain = random_chain(seed, 3, 6, zeros)
    paths, joint = oracles.enumerate_paths(*chain)
    assert forward.most_likely_path(chain, 0).tolist() == paths[joint.argmax()].tolist()


@pytest.mark.parametrize("zeros", [False, True])
def test_a_late_start_equals_a_shorter_chain(zeros):
    chain = random_chain(0, 3, 8, zeros)
    value, out = run(chain, start=3)
    short = chain.initial, chain.transition[..., 3:], chain.log_emission[:, 3:]
    assert value == pytest.approx(oracles.total(*short))
    np.testing.assert_allclose(out.smoothed, np.pad(oracles.marginals(*short), [(0, 0), (3, 0)]), atol=1e-12)


def test_the_scaled_and_logarithmic_passes_agree_over_ten_thousand_steps():
    chain = random_chain(1, 3, 10_000, spread=30)
    value, scaled = run(chain)
    chain.transition[0, 0, 0] = 0  # never used, but sends the pass through logarithms
    again, logarithmic = run(chain)
    assert again == pytest.approx(value, rel=1e-12)
    for name in ("filtered", "smoothed", "moves", "one_step", "left_out"):
        np.testing.assert_allclose(getattr(scaled, name), getattr(logarithmic, name), atol=1e-9)


@pytest.mark.parametrize(("states", "start"), [(2, 0), (3, 0), (3, 7), (4, 7)])
def test_the_passes_that_give_less_equal_the_whole_one(states, start):
    chain = random_chain(2, states, 3000, spread=30)
    (value, whole), part = run(chain, start), forward.new_posteriors(states, 3000)
    assert _smooth_and_filter(chain, start, part) == pytest.approx(value, rel=1e-12)
    for name in ("filtered", "smoothed", "moves", "one_step"):
        np.testing.assert_allclose(getattr(part, name), getattr(whole, name), atol=1e-9)


@numba.njit
def _smooth_and_filter(chain, start, out):
    value = forward.smooth(chain, start, out)
    forward.filter_states(chain, start, out)
    return value


@given(st.floats(-699, 699), st.floats(1e-300, 1e300), st.floats(0, 1))
def test_the_vector_functions_match_numpy(x, positive, unit):
    found = _elementary(x, positive, unit)
    assert found[0] == pytest.approx(np.exp(x), rel=2e-15, abs=0)
    assert found[1] == pytest.approx(np.log(positive), rel=2e-15, abs=0)
    assert found[2] == pytest.approx(np.log1p(unit), rel=2e-15, abs=1e-300)


@numba.njit
def _elementary(x, positive, unit):
    return vm.exp(x), vm.log(positive), vm.log1p_unit(unit)
