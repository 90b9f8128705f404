"""The filter over a shelf and its moving demand, against its plain form, a fine grid and the hidden Markov model."""

import itertools

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import expit

from shelfwise.distributions import HiddenMarkov, SwitchingPoisson
from shelfwise.inference.modes import NUMBA, NUMPY
from shelfwise.kernels import switching
from shelfwise.kernels.switching import Parameters, Series, run_filter, stationary
from shelfwise.kernels.switching_adjoint import log_likelihood

SCALARS = {
    "noise_power": 0.2,
    "bulk_share": 0.05,
    "bulk_times": 2.0,
    "bulk_units": 3.0,
    "epsilon": 0.02,
    "jump_sd": 0.4,
}


def case(seed, *, rate=3.0, n=3, count=2, periods=12):
    """Give parameters and series with zeros, gaps, late starts, sell-outs and inspections."""
    rng, cells = np.random.default_rng(seed), (count, periods)
    start = rng.integers(3, size=count)
    has_begun = np.arange(periods) >= start[:, None]
    counts = np.where(
        (rng.random(cells) < 0.9) & has_begun, rng.poisson(rate, cells) * (rng.random(cells) < 0.7), np.nan
    )
    found = np.where((rng.random(cells) < 0.1) & has_begun, rng.integers(2, size=cells), -1).astype(np.int8)
    columns = rng.normal(size=(*cells, n)) * (rng.random((*cells, n)) < 0.7)
    series = Series(counts, (rng.random(cells) < 0.2) & (counts > 0), found, start, columns, np.arange(n) == 1)
    predictors = rng.normal(0, 0.5, (count, 4, periods)) + np.c_[[np.log(rate), -2, 0, -1]]
    scalars = np.tile(list(SCALARS.values()), (count, 1))
    return Parameters(predictors, rng.uniform(0.1, 0.5, (count, n)), rng.uniform(0.5, 1, (count, n)), scalars), series


@pytest.mark.parametrize(("forward", "mode"), [("scan", NUMPY), ("numba", NUMPY), ("numba", NUMBA)])
def test_the_distribution_has_the_kernels_density_and_gradient(forward, mode):
    parameters, series = case(0, count=3)
    predictors, sd, kept, scalars = inputs = [pt.tensor(shape=x.shape) for x in parameters]
    sales = SwitchingPoisson.dist(
        **{name: predictors[:, at] for at, name in enumerate(["log_rate", "run_out", "stay_out", "log_noise"])},
        **{name: scalars[:, at] for at, name in enumerate(SCALARS)},
        sd=sd,
        kept=kept,
        columns=series.columns,
        restarts=series.restarts,
        start=series.start,
        stock=np.where(series.censored, series.counts, np.inf),
        found=series.found,
        shape=series.counts.shape,
        forward=forward,
    )
    terms = pm.logp(sales, series.counts)
    value, *gradient = pytensor.function(inputs, [terms, *pt.grad(terms.sum(), inputs)], mode=mode)(*parameters)
    expected, slopes = log_likelihood(parameters, series)
    np.testing.assert_allclose(value, expected, rtol=1e-9)
    for ours, theirs in zip(gradient, slopes, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-5, atol=1e-7)


@given(seed=st.integers(0, 10**6), rate=st.sampled_from([0.3, 3.0, 60.0]), n=st.integers(0, 4), is_wild=st.booleans())
def test_the_adjoint_is_the_slope_of_the_filter(seed, rate, n, is_wild):
    parameters, series = case(seed, rate=rate, n=n)
    if is_wild:  # as is the list price of a product that is nearly always given away
        series.columns[:, -1] *= 400
    direction = [np.random.default_rng(seed).normal(0, 0.1, x.shape) * np.minimum(abs(x), 1) for x in parameters]

    def filtered(step):
        moved = Parameters(*(x + step * y for x, y in zip(parameters, direction, strict=True)))
        return run_filter(moved, series, stationary(moved.sd), np.zeros(2)).log_density.sum()

    value, gradient = log_likelihood(parameters, series)
    assert value.sum() == pytest.approx(filtered(0))
    slope = sum((x * y).sum() for x, y in zip(gradient, direction, strict=True))
    assert slope == pytest.approx((filtered(1e-5) - filtered(-1e-5)) / 2e-5, rel=1e-4, abs=1e-6)


def test_with_no_gaussian_state_it_is_the_hidden_markov_model():
    rng = np.random.default_rng(0)
    log_rate, run_out, stay_out = rng.normal([[[1.0]], [[-2.0]], [[0.5]]], 0.4, (3, 2, 15))
    counts = rng.poisson(3, (2, 15)) * (rng.random((2, 15)) < 0.6)
    known = np.where(rng.random((2, 15)) < 0.2, (counts == 0) * 1, -1)
    ours = SwitchingPoisson.dist(
        log_rate=log_rate, run_out=run_out, stay_out=stay_out, log_noise=np.log(0.5), found=known, shape=(2, 15)
    )
    to_empty = expit(np.stack([stay_out, run_out], axis=-1))
    transition = np.stack([to_empty, 1 - to_empty], axis=-1)
    theirs = HiddenMarkov.dist(
        initial=transition[:, 0, 1],
        transition=transition,
        emission=pm.NegativeBinomial.dist(mu=np.exp(log_rate)[..., None] * [0.005, 1], alpha=[1, 2 + 6**0.5]),
        known_states=np.where(known < 0, -1, 1 - known),
    )
    np.testing.assert_allclose(*(pm.logp(x, counts).eval(mode=NUMPY) for x in (ours, theirs)), rtol=1e-10)


def on_a_grid(counts, censored, rate, sd, kept, noise, run_out, stay_out):
    """Filter exactly: a level on 601 points, beside the shelf. Gives ln p(count | earlier), P(empty) and the level."""
    level = np.linspace(-6 * sd, 6 * sd, 601)
    moves = stats.norm.pdf(level, kept * level[:, None], sd * np.sqrt(1 - kept**2))
    moves /= moves.sum(axis=1, keepdims=True)
    belief, mean, shape = np.outer([0, 1], stats.norm.pdf(level, 0, sd)), rate * np.exp(level), noise**-2 + 0.5
    emissions = stats.nbinom(1, 1 / (1 + 0.005 * mean)), stats.nbinom(shape, shape / (shape + mean))
    belief, rows = belief / belief.sum(), []
    for count, is_bound in zip(counts, censored, strict=True):
        belief = np.array([[stay_out, run_out], [1 - stay_out, 1 - run_out]]) @ belief @ moves
        belief *= [x.sf(count - 1) if is_bound else x.pmf(count) for x in emissions]
        total = belief.sum()
        belief /= total
        rows.append((np.log(total), belief[0].sum(), belief[1] @ level / belief[1].sum()))
    return np.transpose(rows)


@pytest.mark.parametrize(("rate", "stock"), [(0.7, np.inf), (4, np.inf), (40, np.inf), (10, 12)])
def test_it_is_close_to_the_exact_filter_of_a_level_that_moves(rate, stock):
    rng, periods, (sd, kept, noise) = np.random.default_rng(0), 120, (0.4, 0.95, 0.2)
    level = [rng.normal(0, sd)]
    for _ in range(periods - 1):
        level.append(rng.normal(kept * level[-1], sd * np.sqrt(1 - kept**2)))
    counts = np.minimum(rng.poisson(rng.gamma(25.5, rate * np.exp(level) / 25.5)), stock) * 1.0
    counts[20:24] = counts[70:80] = 0
    log_density, p_empty, mean = on_a_grid(counts, counts == stock, rate, sd, kept, noise, 0.03, 0.7)

    predictors = np.tile(np.c_[np.log([rate, 0.03 / 0.97, 0.7 / 0.3, noise])], (1, 1, periods))
    parameters = Parameters(predictors, np.array([[sd]]), np.array([[kept]]), np.array([[0, 0, 1, 0, 0.005, 0]]))
    nothing = np.full((1, periods), -1, np.int8), np.zeros(1, int), np.ones((1, periods, 1)), np.zeros(1, bool)
    series = Series(counts[None], counts[None] == stock, *nothing)
    ours = run_filter(parameters, series, stationary(parameters.sd), np.zeros(1), with_parts=True)
    assert ours.log_density.sum() == pytest.approx(log_density.sum(), abs=0.01 * periods)
    errors = np.abs(ours.p_empty[0] - p_empty)
    assert errors.max() < 0.1 and errors[counts == 0].mean() < 0.02
    assert np.average(np.abs(ours.parts[0, :, 0] - mean), weights=1 - p_empty) < sd / 10


def test_its_chances_sum_to_one_and_its_draws_follow_them():
    """With a stock of 2, three periods have 27 outcomes."""
    outcomes = np.array(list(itertools.product(range(3), repeat=3)), float)
    settings = {
        "log_rate": 0.2,
        "run_out": -1.5,
        "stay_out": 0.5,
        "log_noise": -1,
        "sd": [0.7],
        "kept": [0.9],
        **SCALARS,
    }
    chances = np.exp(pm.logp(SwitchingPoisson.dist(**settings, stock=2, shape=(27, 3)), outcomes).eval(mode=NUMPY))
    assert chances.sum() == pytest.approx(1, abs=1e-9)

    draws = pm.draw(SwitchingPoisson.dist(**settings, stock=2, shape=(40_000, 3)), random_seed=0, mode=NUMPY)
    seen = np.bincount((draws @ [9, 3, 1]).astype(int), minlength=27)
    assert stats.chisquare(seen, chances * len(draws)).pvalue > 0.001


def test_a_stray_sale_from_an_empty_shelf_leaves_the_level_alone():
    counts = np.array([[40.0] * 20 + [0, 0, 1, 0, 1]])
    predictors = np.tile(np.c_[np.log([40, 0.02, 3, 0.1])], (1, 1, counts.size))
    given = Parameters(predictors, np.array([[0.4]]), np.array([[0.95]]), np.array([[0, 0, 1, 0, 0.005, 0]]))
    series = switching.unseen(np.ones((*counts.shape, 1)), np.zeros(1, bool))._replace(counts=counts)
    filtered = switching.run_filter(given, series, switching.stationary(given.sd), np.zeros(1), with_parts=True)
    assert filtered.p_empty[0, -1] > 0.99 and abs(filtered.parts[0, -1, 0]) < 0.05
