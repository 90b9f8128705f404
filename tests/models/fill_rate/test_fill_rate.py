import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import shelfwise as sw
from shelfwise.core.demand import checked_demand

LUMPY = stats.nbinom(1.5, 0.3)


@pytest.mark.parametrize(
    ("s", "full", "lead_time", "r", "theta", "exact", "equation_1"),
    [
        (3, 12, 2, 1.5, 0.3, 0.6054515456880251, 0.6780284139107324),
        (2, 5, 1, 0.5, 0.5, 0.9129584394342577, 0.9705627484771406),
        (6, 15, 1, 3, 0.4, 0.8213177118780912, 0.9201492967998239),
        (5, 12, 4, 0.25, 0.1, 0.5028256200610745, 0.568439738485238),
        (6, 15, 3, 1, 0.8, 0.9998720991664806, 0.9999537088096402),
        (0, 4, 2, 2, 0.7, 0.6291929145615883, 0.7),
    ],
)
def test_the_reference(s, full, lead_time, r, theta, exact, equation_1):
    for demand in (stats.nbinom(r, theta), stats.nbinom(r, theta).pmf(np.arange(400))):
        found = [
            sw.fill_rate(s, full, lead_time=lead_time, demand=demand, method=x) for x in ("exact", "no_undershoot")
        ]
        assert found == pytest.approx([exact, equation_1], abs=1e-10)


@given(st.integers(0, 8), st.integers(1, 12), st.integers(0, 4), st.lists(st.integers(1, 9), min_size=2, max_size=12))
def test_every_measure_matches_a_simulation(s, room, lead_time, weights):
    policy = {"s": s, "S": 2 * s + room, "lead_time": lead_time, "demand": np.divide(weights, sum(weights))}
    exact, run = sw.fill_rate(**policy), sw.fill_rate(**policy, method="simulation", periods=400_000, seed=0)
    assert [exact, exact.cycle_service_level, *exact.undershoot] == pytest.approx(
        [run, run.cycle_service_level, *run.undershoot], abs=0.02
    )
    assert [exact.cycle_length, exact.mean_stock] == pytest.approx([run.cycle_length, run.mean_stock], rel=0.03)


@pytest.mark.parametrize("demand", [[0, 0, 0, 1], [0.5, 0, 0.5], [0, 1]])
def test_demand_on_a_lattice(demand):
    for s, full, lead_time in [(2, 9, 1), (4, 10, 2), (3, 7, 0)]:
        run = sw.fill_rate(s, full, lead_time=lead_time, demand=demand, method="simulation", seed=0)
        assert sw.fill_rate(s, full, lead_time=lead_time, demand=demand) == pytest.approx(run, abs=2e-3)


def test_single_units_have_no_undershoot():
    policy = {"s": 2, "S": 7, "lead_time": 5, "demand": stats.bernoulli(0.6)}
    assert sw.fill_rate(**policy) == pytest.approx(sw.fill_rate(**policy, method="no_undershoot"), abs=1e-10)
    assert pickle.loads(pickle.dumps(sw.fill_rate(**policy))).undershoot == pytest.approx([1, 0, 0])


def test_the_size_of_the_case_study():
    policy = {"s": 1155, "S": 5000, "lead_time": 1, "demand": stats.nbinom(2, 0.002)}
    assert sw.fill_rate(**policy) == pytest.approx(sw.fill_rate(**policy, method="simulation", seed=0), abs=2e-3)


def test_several_orders_outstanding_against_erlangs_loss_formula():
    """Reordering every unit sold makes S servers, each busy for the lead time."""
    policy = {"s": 2, "S": 3, "lead_time": 200, "demand": stats.bernoulli(0.01)}
    lost = stats.poisson(2).pmf(3) / stats.poisson(2).cdf(3)
    assert sw.fill_rate(**policy, method="simulation", periods=5 * 10**6, seed=0) == pytest.approx(1 - lost, abs=0.006)
    with pytest.raises(sw.InputError, match="several orders can be outstanding"):
        sw.fill_rate(**policy, method="no_undershoot")
    assert sw.fill_rate(**policy, periods=5 * 10**6) == pytest.approx(1 - lost, abs=0.006)


def test_a_replay_by_hand():
    # Opening stocks 5, 2, 0 | 5, 1 | 4: the cycles lose 3 of 8 and 0 of 5
    run = sw.replay_policy(1, 5, lead_time=1, history=[3, 4, 1, 4, 1, 2])
    assert [run, run.mean_of_cycles, run.mean_stock] == pytest.approx([12 / 15, (5 / 8 + 1) / 2, 17 / 6])
    assert (run.cycle_length, run.cycle_service_level, run.undershoot.tolist()) == (2.5, 0.5, [0.5, 0.5])


def test_the_papers_cases():
    cases = sw.studies.fill_rate_cases()
    bias = cases["no_undershoot"] - cases["exact"]
    above = bias[cases["exact"] > 0.5]
    assert (len(cases), len(above), round(above.mean(), 3), round(above.max(), 2)) == (1360, 977, 0.044, 0.3)
    assert above.min() > 0
    for method in ("quadratic", "cubic", "state_dependent"):
        found = sw.fill_rate(6, 15, lead_time=1, demand=stats.nbinom(3, 0.4), method=method)
        assert found == pytest.approx(0.8213, abs=0.03)  # equation 1 says 0.92
        with pytest.raises(sw.InputError, match="below any value that the correction was fitted to"):
            sw.fill_rate(0, 2, lead_time=9, demand=LUMPY, method=method)


@given(st.floats(0.5, 0.97), st.integers(0, 3), st.floats(0.2, 2.5), st.sampled_from([0, 10]))
def test_designs_against_trying_every_policy(target, lead_time, mean, order_cost):
    settings = {"lead_time": lead_time, "demand": stats.nbinom(2, 2 / (2 + mean)).pmf(np.arange(200)), "open_orders": 1}
    rates = {(s, full): sw.fill_rate(s, full, **settings) for full in range(1, 36) for s in range((full + 1) // 2)}
    costs = {policy: x.mean_stock + order_cost / x.cycle_length for policy, x in rates.items() if x >= target}
    best = sw.reorder_policy(target=target, order_cost=order_cost, **settings)
    assert costs[best[:2]] == pytest.approx(min(costs.values()))
    assert sw.reorder_point(35, target=target, **settings) == min(s for s, full in costs if full == 35)


def test_a_large_reorder_point_is_the_smallest():
    settings = {"lead_time": 2, "demand": stats.nbinom(3, 0.04), "open_orders": 1}
    s = sw.reorder_point(600, target=0.95, **settings)
    assert s > 64 and sw.fill_rate(s - 1, 600, **settings) < 0.95 <= sw.fill_rate(s, 600, **settings)
    with pytest.raises(sw.InputError, match=r"With S = 200, no s up to 99 meets 0\.95.*Raise S"):
        sw.reorder_point(200, target=0.95, **settings)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"s": 1.5}, "s must be a whole number"),
        ({"s": -1}, "s must be a whole number"),
        ({"lead_time": -0.5}, "lead_time must be a number of at least 0"),
        ({"s": 12}, "s must be below S"),
        ({"demand": [0.5, 0.4]}, "sums to 0.9"),
        ({"demand": [1.0]}, "Nothing is ever demanded"),
        ({"demand": stats.poisson(0)}, "Nothing is ever demanded"),
        ({"demand": stats.norm(5, 1)}, "Give a discrete distribution"),
        ({"demand": stats.randint(-2, 9)}, "must be on 0, 1, 2"),
        ({"demand": stats.poisson}, "Give the distribution its parameters"),
        ({"demand": 4}, "must be a frozen SciPy distribution"),
        ({"method": "best"}, "method must be one of"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(sw.InputError, match=message):
        sw.fill_rate(**{"s": 3, "S": 12, "lead_time": 2, "demand": LUMPY} | change)


@given(st.lists(st.integers(0, 40) | st.floats(0, 1e4), min_size=10, max_size=200).filter(lambda x: max(x) > 1))
def test_draws_of_demand_keep_their_mean(values):
    demand = checked_demand([*values, np.nan])
    mean = demand @ np.arange(len(demand)) if isinstance(demand, np.ndarray) else demand.mean()
    assert mean == pytest.approx(np.mean(values))
