import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import expit
from shelfwise.models.shelf_hmm.signals import SETTINGS, Signals

from shelfwise.core.priors import Prior
from shelfwise.data.calendar import Calendar
from shelfwise.kernels.shelf import kernel
from shelfwise.kernels.shelf.arrays import BINOMIAL, NEGATIVE_BINOMIAL, POISSON, Panel, Structure
from shelfwise.models.shelf_hmm.data import ShelfData
from shelfwise.models.shelf_hmm.design.encoding import Coded, Encoding, Term, clock_terms
from shelfwise.models.shelf_hmm.design.layout import Layout, sticks_of
from shelfwise.models.shelf_hmm.model import shelf_model
from tests import oracles

THRESHOLDS = np.array([[1.0, 2.3], [-3.8, 0.2], [-4.3, -0.3]])
RHO, ALPHA, BETA = np.array([0.2, -0.6, 1.1]), np.array([-5.2, -4.4]), np.array([-0.4, -0.2])
PRICE = np.array([0, 0, -1, -1, 0.5, 0.5, 0])
WIDE = {"": Prior("Normal", mu=0, sigma=1), "_scale": Prior("HalfNormal", sigma=1)}
HOURS = Calendar("hour", 8, 11)
COUNTS, TICKETS = [9, 4, 0, 1, 0, 0, 12], [900, 700, 300, 800, 150, 1000, 1100]


def one_store(counts, exposure, price, inspected=None):
    steps = len(counts)
    found = np.array([[(inspected or {}).get(t, -1) for t in range(steps)]], dtype=np.int8)
    rows, price = (
        (np.array([x], dtype=float) for x in (counts, exposure, np.ones(steps))),
        price.reshape(1, 1, -1) * 1.0,
    )
    return Panel(
        *rows, found, price, price, np.empty((1, 0, steps)), np.zeros(1, dtype=np.int64), *np.empty((2, 1, 0, steps))
    )


def paper_parameters(alpha=ALPHA, extra=()):
    """The paper's tau, rho, alpha and beta as a parameter vector."""
    sticks = sticks_of(oracles.ordered_logit(THRESHOLDS, np.zeros((3, 1)))[..., 0]).T.ravel()
    return np.array([[alpha.mean(), *np.log(np.diff(alpha)), BETA.mean(), *np.diff(BETA), *sticks, *RHO, *extra]])


def paper_layout(family=BINOMIAL, epsilon=1e-5, stationary=False):
    return Layout(Structure(3, 1, family, stationary, epsilon), ("price",), ("price",), False)


@pytensor.config.change_flags(mode="FAST_COMPILE")  # for the scan's inner graph too
def by_scan(theta, layout, panel):
    """The likelihood of `model.py`, for these arrays as they are."""
    stores, steps = panel.counts.shape
    names, data = [f"store_{at}" for at in range(stores)], object.__new__(ShelfData)
    terms = [tuple(Term(x, x) for x in labels) for labels in (layout.demand_covariates, layout.transition_covariates)]
    used = [*layout.demand_signals, *["depletion"] * bool(layout.depletion), *{"supply"} & {*layout.shelf_signals}]
    usual = None if layout.structure.family == BINOMIAL else 1.0
    data.encoding = Encoding(
        HOURS, "tickets", "store_tickets", usual, True, layout.is_hourly, {"any": 1.0}, *terms, Signals(used)
    )
    wide = {name + suffix: prior for name in layout.blocks for suffix, prior in WIDE.items()}
    data.layout, data.priors, data.correlated = layout, wide, False
    data.coded = Coded(panel, names, HOURS.dates(np.arange(steps)), None, None)
    model, variable = shelf_model(data, "scan"), pt.dmatrix()
    value = pm.logp(model["sales"], model["tickets"])
    value = pytensor.graph.graph_replace(value, {model["store_parameters"]: variable})
    # Run in Python: compiling this graph for any back end takes a minute.
    with np.errstate(over="ignore", under="ignore"):
        return pytensor.function([variable], [value, pt.grad(value.sum(), variable)], mode="FAST_COMPILE")(theta)


@pytest.mark.parametrize(
    ("inspected", "log_likelihood", "smoothed"),
    [
        (
            {},
            -19.28473234907961,
            [
                2.0999068402432155e-24,
                5.017439748723578e-10,
                0.8510724309892261,
                0.8779428048601438,
                0.9305055961524069,
                0.9512000812103307,
                3.592595101003553e-31,
            ],
        ),
        (
            {2: 1, 4: 0},
            -23.32618485531363,
            [
                2.0493876204650812e-24,
                5.888251280316736e-10,
                1.0,
                0.5680495283383398,
                0.0,
                0.47919164345715926,
                1.8220502472739243e-31,
            ],
        ),
    ],
)
def test_both_passes_match_values_found_by_enumeration(inspected, log_likelihood, smoothed):
    theta, layout, panel = paper_parameters(), paper_layout(), one_store(COUNTS, TICKETS, PRICE, inspected)
    assert kernel.log_likelihood(theta, layout.structure, panel)[0] == pytest.approx(log_likelihood, abs=1e-10)
    assert by_scan(theta, layout, panel)[0] == pytest.approx(log_likelihood, abs=1e-10)
    found = kernel.store_states(theta, layout.structure, panel, 0).smoothed[0, 0]
    np.testing.assert_allclose(found, smoothed, rtol=1e-9)


@pytest.mark.parametrize("family", [NEGATIVE_BINOMIAL, POISSON])
def test_count_emissions_and_a_stationary_start_match_scipy(family):
    alpha, dispersion, counts = np.array([4.9, 5.6]), 7.5, np.array([90, 400, 0, 1, 0, 255, 257])
    exposure = np.array(TICKETS) / 700
    mean = (
        np.vstack([np.full(7, 0.01 * np.exp(alpha.mean())), np.exp(alpha[:, None] + BETA[:, None] * PRICE)]) * exposure
    )
    distribution = (
        stats.poisson(mean) if family == POISSON else stats.nbinom(dispersion, dispersion / (dispersion + mean))
    )
    transition = oracles.ordered_logit(THRESHOLDS, RHO[:, None] * PRICE)
    steady = np.linalg.matrix_power(transition[..., 0], 500)[0]
    theta = paper_parameters(alpha, [np.log(dispersion)] * (family == NEGATIVE_BINOMIAL))
    value = kernel.log_likelihood(
        theta, paper_layout(family, 0.01, True).structure, one_store(counts, exposure, PRICE)
    )[0]
    assert value == pytest.approx(oracles.total(steady, transition, distribution.logpmf(counts)), abs=1e-8)


def random_case(seed, states, oos, family, stationary, effects, shifts, hourly, used=()):
    rng, shape, oos = np.random.default_rng(seed), (3, 9), oos and states > 1
    structure = Structure(states, int(oos), family, stationary, 0.001)
    signals = Signals([name for name in used if oos or name in ("drift", "traffic")])
    of_demand, of_shelf = signals.of_demand, signals.of_shelf(HOURS)
    layout = Layout(
        structure, tuple("abc"[:effects]), tuple("xy"[: shifts * (states > 1)]), hourly and oos, of_demand, of_shelf
    )
    start = np.array([0, 2, 9])
    begun = np.arange(9) >= start[:, None]
    observed = (rng.random(shape) < 0.8) & begun
    clock = clock_terms(HOURS, 8 + np.arange(9) % 4)[: 3 * layout.is_hourly]
    panel = Panel(
        rng.poisson(5, shape) * rng.integers(0, 2, shape) * 1.0,
        rng.integers(50, 90, shape) * 1.0,
        observed * 1.0,
        np.where(begun & (rng.random(shape) < 0.2) & (states > 1), rng.integers(0, 2, shape), -1).astype(np.int8),
        rng.normal(size=(3, effects, 9)),
        rng.normal(size=(3, len(layout.transition_covariates), 9)),
        np.tile(clock, (3, 1, 1)),
        start,
        rng.normal(size=(3, len(of_demand), 9)),
        rng.normal(size=(3, len(of_shelf), 9)),
    )
    return rng.normal(0, 0.7, (3, layout.size)) - 2.5 * np.eye(layout.size)[0], layout, panel


@given(
    st.integers(0, 999),
    st.integers(1, 5),
    st.booleans(),
    st.integers(0, 2),
    st.booleans(),
    st.integers(0, 3),
    st.integers(0, 2),
    st.booleans(),
    st.sets(st.sampled_from(SETTINGS)),
)
def test_the_gradient_matches_finite_differences(seed, states, oos, family, stationary, effects, shifts, hourly, used):
    theta, layout, panel = random_case(seed, states, oos, family, stationary, effects, shifts, hourly, used)
    expected = oracles.central_differences(lambda x: kernel.log_likelihood(x, layout.structure, panel)[0], theta)
    np.testing.assert_allclose(kernel.log_likelihood(theta, layout.structure, panel)[1], expected, rtol=1e-5, atol=1e-5)


def assert_passes_agree(theta, layout, panel):
    for compiled, scanned in zip(
        kernel.log_likelihood(theta, layout.structure, panel), by_scan(theta, layout, panel), strict=True
    ):
        assert np.isfinite(compiled).all()
        np.testing.assert_allclose(compiled, scanned, rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize(
    "settings",
    [
        (1, False, POISSON, False, 1, 0, False),
        (2, True, NEGATIVE_BINOMIAL, True, 0, 1, True),
        (3, False, BINOMIAL, False, 2, 0, False),
        (4, True, NEGATIVE_BINOMIAL, True, 2, 2, True),
        (3, True, NEGATIVE_BINOMIAL, False, 1, 1, True, SETTINGS),
        (3, True, POISSON, True, 0, 1, False, ("traffic", "supply")),
        (2, True, BINOMIAL, False, 1, 0, False, ("drift", "depletion")),
    ],
)
def test_the_kernel_equals_the_scan_in_value_and_gradient(settings):
    assert_passes_agree(*random_case(0, *settings))


def test_they_agree_over_ten_thousand_steps():
    rng, tickets = np.random.default_rng(0), np.full(10_000, 1000)
    counts = rng.binomial(tickets, expit(-4.8)) * (rng.random(10_000) > 0.1)
    assert_passes_agree(paper_parameters(), paper_layout(), one_store(counts, tickets, rng.normal(size=10_000)))


def test_they_agree_on_zero_transitions_and_a_count_that_no_state_expects():
    theta, layout = paper_parameters(), paper_layout()
    theta[0, layout.slices["demand_move"].start] = 800  # an empty shelf never goes straight to high demand
    theta[0, layout.slices["run_out"].stop - 1] = -800  # nor high demand straight to an empty shelf
    assert_passes_agree(
        theta, layout, one_store([0, 0, 0, 40_000, 0, 0, 12], [*TICKETS[:3], 50_000, *TICKETS[4:]], PRICE)
    )
