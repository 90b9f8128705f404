import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import expit

import shelfwise as sw
from shelfwise.inference.evaluate import at_draws, prior_draws
from shelfwise.kernels.chains import smooth
from shelfwise.models.shelf_hmm.backends.kernel import KernelBackend
from shelfwise.models.shelf_hmm.design.families import FAMILIES
from shelfwise.models.shelf_hmm.design.priors import sticks_of
from shelfwise.models.shelf_hmm.paper_model import paper_model
from shelfwise.models.shelf_hmm.terms.signals import SIGNALS
from tests import oracles

THRESHOLDS = np.array([[1.0, 2.3], [-3.8, 0.2], [-4.3, -0.3]])
RHO, ALPHA, BETA = np.array([0.2, -0.6, 1.1]), np.array([-5.2, -4.4]), np.array([-0.4, -0.2])
PRICE = np.array([0, 0, -1, -1, 0.5, 0.5, 0])
COUNTS, TICKETS = [9, 4, 0, 1, 0, 0, 12], [900, 700, 300, 800, 150, 1000, 1100]
ADDED = [
    sw.terms.Covariate("a", on="stay_out"),
    sw.terms.Smooth("b", on=("demand", "run_out"), waves=2),
    sw.terms.Trend(on="run_out", waves=1),
]


class AsItIs(sw.terms.Covariate):
    def learn(self, periods):
        return {"centre_0": 0, "scale": 1}


def one_store(counts, tickets, price, inspected=(), **settings):
    """The paper's model, whose z and x are these prices as they are."""
    dates = pd.date_range("2000-01-01", periods=len(counts))
    rows = pd.DataFrame({"date": dates, "tickets": counts, "store_tickets": tickets, "step": price})
    model = sw.ShelfHMM(covariates=[], terms=[AsItIs("step", ("demand", "transition"))], paper=True, **settings)
    data = model.read(sw.read_sales(rows, start="first_row", schedule="ignore"))
    for period, finding in dict(inspected).items():
        data.design.panel.inspected[0, period] = finding
    return data


def paper_parameters(alpha=ALPHA, extra=()):
    """The paper's tau, rho, alpha and beta as a parameter vector."""
    sticks = sticks_of(oracles.ordered_logit(THRESHOLDS, np.zeros((3, 1)))[..., 0]).T.ravel()
    return np.array([[alpha.mean(), *np.log(np.diff(alpha)), BETA.mean(), *np.diff(BETA), *sticks, *RHO, *extra]])


@pytensor.config.change_flags(mode="FAST_COMPILE")  # for the scan's inner graph too
def by_scan(theta, data):
    """The likelihood of `model.py`."""
    model, variable = data.model.define(data, "scan"), pt.dmatrix()
    value = pm.logp(model["sales"], model[data.quantity])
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
    theta, data = paper_parameters(), one_store(COUNTS, TICKETS, PRICE, inspected)
    assert data.log_likelihood(theta)[0] == pytest.approx(log_likelihood, abs=1e-10)
    assert by_scan(theta, data)[0] == pytest.approx(log_likelihood, abs=1e-10)
    found = smooth(KernelBackend(data.layout).chains(theta[None], data.design), 0, 0).smoothed[0, 0]
    np.testing.assert_allclose(found, smoothed, rtol=1e-9)


@pytest.mark.parametrize("family", ["negative_binomial", "poisson"])
def test_count_emissions_and_a_stationary_start_match_scipy(family):
    alpha, dispersion, counts = np.array([4.9, 5.6]), 7.5, np.array([90, 400, 0, 1, 0, 255, 257])
    exposure = np.array(TICKETS) / np.mean(TICKETS)
    mean = (
        np.vstack([np.full(7, 0.01 * np.exp(alpha.mean())), np.exp(alpha[:, None] + BETA[:, None] * PRICE)]) * exposure
    )
    distribution = (
        stats.poisson(mean) if family == "poisson" else stats.nbinom(dispersion, dispersion / (dispersion + mean))
    )
    transition = oracles.ordered_logit(THRESHOLDS, RHO[:, None] * PRICE)
    steady = np.linalg.matrix_power(transition[..., 0], 500)[0]
    theta = paper_parameters(alpha, [np.log(dispersion)] * (family == "negative_binomial"))
    value = one_store(counts, TICKETS, PRICE, emission=family, initial="stationary").log_likelihood(theta)[0]
    assert value == pytest.approx(oracles.total(steady, transition, distribution.logpmf(counts)), abs=1e-8)


def random_case(seed, states, oos, family, stationary, effects, shifts, hourly, used=(), added=(), stock=False):
    """Three stores over twelve periods, of which one begins late and one never does."""
    rng, oos = np.random.default_rng(seed), oos and states > 1
    hours = pd.date_range("2024-01-01", periods=72, freq="h")
    dates = hours[(hours.hour >= 8) & (hours.hour < 12)] if hourly else pd.date_range("2024-01-01", periods=12)
    rows = pd.MultiIndex.from_product([["s", "t", "u"], dates], names=["store", "date"]).to_frame(index=False)
    counts = rng.poisson(5, (3, 12)) * rng.integers(0, 2, (3, 12)) * 1.0
    counts[rng.random((3, 12)) < 0.2] = np.nan
    counts[0, 0], counts[1, :3], counts[2] = 4, [0, 0, 7], 0
    rows = rows.assign(tickets=counts.ravel(), store_tickets=rng.integers(50, 90, 36), product="p")
    rows = rows.assign(**{name: rng.normal(size=36) for name in "abcxy"})
    if stock := stock and oos and family != "binomial":  # some sold out, and some sold more than the book had
        rows = rows.assign(units=rows["tickets"], opening_stock=rows["tickets"] + rng.choice([-1, 0, 0, 3, np.nan], 36))
    sales = sw.read_sales(pd.concat([rows, rows.assign(product="q", tickets=rng.poisson(20, 36))]), schedule="ignore")
    possible = {"traffic": family != "binomial", "depletion": oos, "supply": oos}
    model = sw.ShelfHMM(
        states,
        paper=True,
        oos_state=oos,
        epsilon=0.001,
        emission=family.replace("bulk", "negative_binomial"),
        bulk=family == "bulk",
        stock=stock,
        initial="stationary" if stationary else "equal",
        covariates=list("abc"[:effects]),
        transition_covariates=list("xy"[: shifts * (states > 1)]),
        terms=list(added) if oos else [],
        **{name: name in used and possible[name] for name in SIGNALS},
    )
    seen = rows[rng.random(36) < 0.2 * (states > 1)]
    found = seen[["date", "store", "product"]].assign(out_of_stock=rng.integers(0, 2, len(seen)))
    data = model.read(sales.for_product("p"), inspections=found if len(found) else None)
    assert data.design.panel.start.tolist() == [0, 2, 12]
    return rng.normal(0, 0.7, (3, data.layout.size)) - 2.5 * np.eye(data.layout.size)[0], data


@given(
    st.integers(0, 999),
    st.integers(1, 5),
    st.booleans(),
    st.sampled_from([*FAMILIES, "bulk"]),
    st.booleans(),
    st.integers(0, 3),
    st.integers(0, 2),
    st.booleans(),
    st.sets(st.sampled_from(list(SIGNALS))),
    st.lists(st.sampled_from(ADDED), unique=True),
)
def test_the_gradient_matches_finite_differences(seed, states, oos, family, stationary, z, x, hourly, used, added):
    theta, data = random_case(seed, states, oos, family, stationary, z, x, hourly, used, added)
    expected = oracles.central_differences(lambda x: data.log_likelihood(x)[0], theta)
    np.testing.assert_allclose(data.log_likelihood(theta)[1], expected, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("family", ["negative_binomial", "poisson", "bulk"])
def test_a_period_that_sold_out_has_the_chance_of_all_larger_counts(family):
    theta, data = random_case(1, 3, True, family, False, 1, 0, False, stock=True)
    expected = oracles.central_differences(lambda x: data.log_likelihood(x)[0], theta)
    np.testing.assert_allclose(data.log_likelihood(theta)[1], expected, rtol=1e-5, atol=1e-5)
    theta[:, 0] = 1.0
    panel, backend = data.design.panel, KernelBackend(data.layout)
    cut = (panel.counts == panel.stock) & (panel.observed > 0) & (panel.inspected < 0)

    def chances(panel):
        return np.exp(backend.chains(theta[:, None], data.design._replace(panel=panel)).log_emission[:, 0, 1:])

    exactly = (chances(panel._replace(counts=panel.counts + x, stock=panel.stock + np.inf)) for x in range(3000))
    assert cut.sum() > 2
    np.testing.assert_allclose(chances(panel).swapaxes(1, 2)[cut], sum(exactly).swapaxes(1, 2)[cut], rtol=1e-7)


def assert_passes_agree(theta, data):
    for compiled, scanned in zip(data.log_likelihood(theta), by_scan(theta, data), strict=True):
        assert np.isfinite(compiled).all()
        np.testing.assert_allclose(compiled, scanned, rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize(
    "settings",
    [
        (1, False, "poisson", False, 1, 0, False),
        (2, True, "negative_binomial", True, 0, 1, True),
        (3, False, "binomial", False, 2, 0, False),
        (4, True, "negative_binomial", True, 2, 2, True),
        (3, True, "negative_binomial", False, 1, 1, True, SIGNALS),
        (3, True, "poisson", False, 1, 0, False, (), ADDED),
        (3, True, "bulk", False, 1, 0, False),
        (3, True, "poisson", True, 0, 1, False, ("traffic", "supply")),
        (2, True, "binomial", False, 1, 0, False, ("depletion",)),
        (3, True, "negative_binomial", False, 1, 0, False, (), (), True),
        (2, True, "poisson", False, 0, 0, False, (), (), True),
    ],
)
def test_the_kernel_equals_the_scan_in_value_and_gradient(settings):
    assert_passes_agree(*random_case(0, *settings))


def test_they_agree_over_ten_thousand_steps():
    rng, tickets = np.random.default_rng(0), np.full(10_000, 1000)
    counts = rng.binomial(tickets, expit(-4.8)) * (rng.random(10_000) > 0.1)
    assert_passes_agree(paper_parameters(), one_store(counts, tickets, rng.normal(size=10_000)))


def test_they_agree_on_zero_transitions_and_a_count_that_no_state_expects():
    data = one_store([0, 0, 0, 40_000, 0, 0, 12], [*TICKETS[:3], 50_000, *TICKETS[4:]], PRICE)
    theta, layout = paper_parameters(), data.layout
    theta[0, layout.slices["demand_move"].start] = 800  # an empty shelf never goes straight to high demand
    theta[0, layout.slices["run_out"].stop - 1] = -800  # nor high demand straight to an empty shelf
    assert_passes_agree(theta, data)


def test_the_papers_model_standing_alone_is_the_one_with_paper_true():
    model = sw.ShelfHMM(paper=True, covariates=["price"])
    rows = model.simulate(stores=3, periods=40, seed=0).sales.to_frame()
    tickets, traffic, price = (rows[x].to_numpy().reshape(3, 40) for x in ("tickets", "store_tickets", "price"))
    alone = paper_model(tickets.astype(int), traffic.astype(int), (price / price.mean(axis=1, keepdims=True) - 1) / 0.1)
    sales = sw.read_sales(rows, start="first_row")
    built, layout = model.build(sales), model.read(sales).layout
    ours = prior_draws(built, 5, np.random.default_rng(0))
    theirs = {name: x.reshape(5, -1) for name, x in ours.items()}
    theirs |= {f"store_{name}": ours["store_parameters"][..., at] for name, at in layout.slices.items()}

    def joint(model, draws):
        values = {x: x if x in model.free_RVs else model.rvs_to_values[x] for x in model.basic_RVs}
        return at_draws(model, [sum(pm.logp(*pair).sum() for pair in values.items())], draws)[0]

    np.testing.assert_allclose(joint(alone, theirs), joint(built, ours), rtol=1e-10)
