import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import shelfwise as sw

shares = st.floats(0.01, 0.99)


@pytest.mark.parametrize(
    ("z", "p", "w", "r", "prior", "paper", "filtered", "periods"),
    [
        (1, 0.2, 0.05, 1, 0.05, 0.013661202185792353, 0.20833333333333334, 1.0),
        (5, 0.4, 0.05, 1, 0.05, 0.34701857031501526, 0.9098880336257045, 4.427030775927175),
        (3, 0.6, 0.05, 0.9, 0.05, 0.022204486250407544, 0.30141533203338966, 2.293839723787025),
        (12, 0.6, 0.05, 0.9, 0.05, 0.20959828084158197, 0.834393470535559, 10.22330949317506),
        (8, 0.8, 0.01, 0.97, 0.1, 0.0243738763412174, 0.18357032404536508, 5.518577722687881),
    ],
)
def test_reference_probabilities(z, p, w, r, prior, paper, filtered, periods):
    found = [sw.oos_given_zeros(z, p=p, w=w, r=r, prior_oos=x) for x in (prior, None)]
    assert [*found, sw.periods_out(z, p=p, w=w, r=r)] == pytest.approx([paper, filtered, periods], rel=1e-12)


def test_reference_thresholds():
    cases = [(1, 3, 0.4, 0.01, 0.9, 0.01), (1, 3, 0.4, 0.01, 0.98, 0.01), (0.5, 5, 0.2, 0.05, 1, 0.05)]
    columns = np.transpose([*cases, (0.5, 5, 0.6, 0.02, 1, 0.08)])
    settings = dict(zip(["cost", "mean_nonzero", "p", "w", "r", "prior_oos"], columns, strict=True))
    assert sw.audit_threshold(margin=1, **settings).tolist() == [9, 8, 2, 6]


@given(st.integers(1, 7), shares, shares, shares)
def test_the_recursion_is_the_sum_over_paths(z, p, w, r):
    move, mass, periods = [[(1 - w) * p, w], [(1 - r) * p, r]], [0, 0], 0
    for path in itertools.product((0, 1), repeat=z):
        chance = np.prod([move[a][b] for a, b in itertools.pairwise((0, *path))])
        mass[path[-1]] += chance
        periods += chance * sum(path) * path[-1]
    assert sw.oos_given_zeros(z, p=p, w=w, r=r) == pytest.approx(mass[1] / sum(mass))
    assert sw.periods_out(z, p=p, w=w, r=r) == pytest.approx(periods / mass[1])


@given(shares, shares, shares, shares, st.floats(0.1, 50), st.floats(1, 10))
def test_proposition_3(p, w, r, prior, cost, factor):
    def threshold(cost=cost, margin=1, mean_nonzero=2):
        return sw.audit_threshold(cost=cost, margin=margin, mean_nonzero=mean_nonzero, p=p, w=w, r=r, prior_oos=prior)

    assert (
        threshold(cost=cost * factor) >= threshold() >= threshold(margin=factor) == threshold(mean_nonzero=2 * factor)
    )


@pytest.mark.parametrize(("p", "w", "r"), [(0.4, 0.05, 1), (0.9, 0.01, 0.5), (0.999, 1e-4, 0.99)])
def test_distant_thresholds_are_the_first_that_break_even(p, w, r):
    z = np.arange(1, 10_001)
    loss = (1 - p) * sw.oos_given_zeros(z, p=p, w=w, r=r) * sw.periods_out(z, p=p, w=w, r=r)
    wanted = np.array([255, 256, 257, 258, 513, 4321, 10_000])
    costs = (loss[wanted - 1] + loss[wanted - 2]) / 2
    assert (sw.audit_threshold(cost=costs, margin=1, mean_nonzero=1, p=p, w=w, r=r) == wanted).all()


def test_the_edges():
    p, w, r, prior = np.meshgrid(*[[0, 1e-12, 0.5, 1 - 1e-12, 1]] * 4, sparse=True)
    for z in (1, 2, 10_000):
        found, periods = sw.oos_given_zeros(z, p=p, w=w, r=r, prior_oos=prior), sw.periods_out(z, p=p, w=w, r=r)
        assert ((found >= 0) & (found <= 1)).all() and ((periods > 1 - 1e-9) & (periods < z + 1e-6)).all()
    assert (sw.audit_threshold(cost=1, margin=1, mean_nonzero=2, p=p, w=w, r=r, prior_oos=prior) >= 1).all()
    quiet = 0.4 * 0.95  # Proposition 2's limit
    assert sw.periods_out(10_000, p=0.4, w=0.05) == pytest.approx(10_000 - quiet / (1 - quiet), rel=1e-12)


@pytest.mark.parametrize(
    "change", [{"w": 0}, {"p": 1}, {"margin": 0}, {"prior_oos": 0}, {"cost": 9, "rule": "long_run"}]
)
def test_an_audit_that_never_pays(change):
    settings = {"cost": 1, "margin": 1, "mean_nonzero": 2, "p": 0.5, "w": 0.05, "r": 0.8}
    assert sw.audit_threshold(**settings) < np.inf == sw.audit_threshold(**settings | change)


@given(shares, shares, st.one_of(shares, st.just(1)), st.floats(0.01, 20))
def test_the_long_run_threshold_has_the_least_cost(p, w, r, cost):
    settings = {"cost": cost, "margin": 1, "mean_nonzero": 3, "p": p, "w": w, "r": r}
    least = sw.audit_cost_rate([*range(1, 400), np.inf], **settings).min()
    assert sw.audit_cost_rate(sw.audit_threshold(**settings, rule="long_run"), **settings) <= least + 1e-9


@pytest.mark.parametrize("z", [2, 6, None])
def test_the_cost_rate_matches_a_simulation(z):
    run = sw.ZeroSalesAudit().simulate(stores=200, periods=2000, audit_after=z, seed=0)
    expected = sw.audit_cost_rate(z or np.inf, cost=2, margin=1, mean_nonzero=3, p=0.4, w=0.04, r=0.85)
    assert (2 * len(run.data) + run.truth["lost"].sum()) / len(run.truth) == pytest.approx(expected, rel=0.03)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"p": 1.2}, "p must be a probability"),
        ({"w": [0.1, np.nan]}, "w must be a probability"),
        ({"cost": -1}, "cost must be a number of at least 0"),
        ({"margin": "2"}, "margin must be a number"),
        ({"p": [0.1, 0.2], "w": [0.1, 0.2, 0.3]}, "do not broadcast"),
        ({"rule": "long_run", "prior_oos": 0.1}, "no prior_oos"),
    ],
)
def test_bad_settings(change, message):
    with pytest.raises(sw.InputError, match=message):
        sw.audit_threshold(**{"cost": 1, "margin": 1, "mean_nonzero": 2, "p": 0.5, "w": 0.1} | change)


@pytest.mark.parametrize("z", [0, 1.5, -3])
def test_a_run_is_at_least_one_period(z):
    with pytest.raises(sw.InputError, match="z must be a whole number of at least 1"):
        sw.oos_given_zeros(z, p=0.5, w=0.1)
