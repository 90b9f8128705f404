"""Reviews, packs, several open orders, lead times and weekdays, against a shop that is run one customer at a time."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import shelfwise as sw

WEEK = [stats.poisson(mean) for mean in (1, 1, 1, 2, 4, 6, 0.5)]


def by_hand(s, full, history, lead, review=1, pack=1, open_orders=None, seed=0):
    """The share served and the mean opening stock. `lead` gives each order's lead time."""
    rng, stock, orders, sold, held = np.random.default_rng(seed), full, [], 0, 0

    def deliver(now):
        nonlocal stock, orders
        stock += sum(units for due, units in orders if due <= now)
        orders = [order for order in orders if order[0] > now]

    for period, customers in enumerate(history):
        held += stock
        for moment in np.sort(rng.random(customers)):
            deliver(period + moment)
            stock, sold = (stock - 1, sold + 1) if stock else (0, sold)
        deliver(period + 1 - 1e-9)
        position = stock + sum(units for _, units in orders)
        if (period + 1) % review == 0 and position <= s and len(orders) < (open_orders or np.inf):
            orders.append((period + 1 + lead(rng), -(-(full - position) // pack) * pack))
        deliver(period + 1)
    return sold / sum(history), held / len(history)


@given(
    st.integers(0, 12),
    st.integers(1, 9),
    st.integers(0, 6),
    st.integers(1, 4),
    st.integers(1, 5),
    st.sampled_from([1, 2, None]),
    st.lists(st.integers(0, 9), min_size=1, max_size=60).filter(any),
)
def test_a_replay_is_the_shop_run_by_hand(s, gap, lead, review, pack, open_orders, history):
    rules = {"review": review, "pack": pack, "open_orders": open_orders}
    found = sw.replay_policy(s, s + gap, lead_time=lead, history=history, **rules)
    assert (found, found.mean_stock) == pytest.approx(by_hand(s, s + gap, history, lambda _: lead, **rules))


@given(
    st.integers(0, 6),
    st.integers(1, 5),
    st.integers(0, 3),
    st.integers(1, 3),
    st.integers(1, 3),
    st.sampled_from([1, 2, None]),
    st.booleans(),
)
def test_the_chain_agrees_with_simulation(s, gap, lead, review, pack, open_orders, by_weekday):
    shop = {"lead_time": lead, "demand": WEEK if by_weekday else stats.nbinom(2, 0.5), "review": review, "pack": pack}
    exact = sw.fill_rate(s, s + gap, **shop, open_orders=open_orders)
    run = sw.fill_rate(s, s + gap, **shop, open_orders=open_orders, method="simulation", periods=200_000, seed=0)
    assert exact.error == 0 < run.error and abs(exact - run) < 5 * run.error
    for name in ("mean_stock", "cycle_length", "cycle_service_level", "undershoot"):
        assert getattr(exact, name) == pytest.approx(getattr(run, name), rel=0.02, abs=0.015)


@pytest.mark.parametrize(
    ("lead_time", "lead"),
    [
        (1.5, lambda _: 1.5),
        (0.25, lambda _: 0.25),
        ({1: 0.7, 5: 0.3}, lambda rng: 1 + 4 * (rng.random() < 0.3)),
        ([1, 1, 4], lambda rng: rng.choice([1, 1, 4])),
        (stats.gamma(4, scale=0.5), lambda rng: rng.gamma(4, 0.5)),
    ],
)
def test_a_lead_time_may_be_fractional_or_random(lead_time, lead):
    history = np.random.default_rng(0).poisson(4, 20_000)
    found = sw.fill_rate(7, 11, lead_time=lead_time, demand=stats.poisson(4), open_orders=None)
    share, stock = by_hand(7, 11, history, lead)
    assert found == pytest.approx(share, abs=0.008) and found.mean_stock == pytest.approx(stock, rel=0.03)


def test_one_open_order_says_what_it_costs():
    shop = {"target": 0.95, "lead_time": 7, "demand": stats.poisson(5)}
    one, many = sw.reorder_policy(**shop, open_orders=1), sw.reorder_policy(**shop)
    assert one[:2] == (38, 79) and one.fill_rate.mean_stock == pytest.approx(26.2, abs=0.05)
    assert "leave out open_orders=1" in repr(one) and "26.2" in one.note and not many.note
    assert many.fill_rate >= 0.95 and many.fill_rate.mean_stock == pytest.approx(11.4, rel=0.02)
    assert (one.order_now(10), one.order_now(10, on_order=5), one.order_now(39)) == (69, 0, 0)
    assert not sw.reorder_policy(**shop, order_cost=500, open_orders=1).note
    shop = {"target": 0.95, "lead_time": 14, "demand": stats.poisson(20)}
    stocks = [sw.reorder_policy(**shop, open_orders=x).fill_rate.mean_stock for x in (1, None)]
    assert stocks == pytest.approx([150, 28], rel=0.05)


def test_a_weekly_order_needs_a_policy_of_its_own():
    shop, history = {"lead_time": 2, "demand": stats.poisson(5)}, np.random.default_rng(0).poisson(5, 50_000)
    daily, weekly = (sw.reorder_policy(target=0.95, **shop, review=review) for review in (1, 7))
    assert sw.fill_rate(*daily[:2], **shop, review=7) < 0.8
    assert by_hand(*weekly[:2], history, lambda _: 2, review=7, open_orders=1)[0] > 0.945
    assert sw.reorder_point(weekly.S, target=0.95, **shop, review=7) <= weekly.s


@pytest.mark.parametrize(
    ("demand", "rules"),
    [
        (stats.poisson(0.3), {"lead_time": 6, "open_orders": None}),
        (stats.nbinom(1.5, 0.4), {"lead_time": 3, "open_orders": None, "pack": 6}),
        (stats.poisson(2), {"lead_time": 9, "open_orders": None, "review": 7}),
        (stats.poisson(2), {"lead_time": 4, "open_orders": 2, "review": 2, "pack": 3}),
        (WEEK, {"lead_time": 1.5, "open_orders": 1}),
    ],
)
def test_the_policy_meets_its_target_with_nearly_the_least_stock_of_all(demand, rules):
    parts, rng = demand if demand is WEEK else [demand] * 7, np.random.default_rng(1)
    history = np.stack([part.rvs(40_000, random_state=rng) for part in parts], axis=1).ravel()
    policy = sw.reorder_policy(target=0.93, demand=demand, **rules)
    found = sw.replay_policy(*policy[:2], history=history, **rules)
    tried = (
        sw.replay_policy(s, full, history=history[:70_000], **rules)
        for full in range(1, policy.S + 8)
        for s in range(max(policy.s - 12, 0), full)
    )
    assert found > 0.925 and found.mean_stock < 1.05 * min(x.mean_stock for x in tried if x >= 0.93)


@pytest.mark.parametrize("open_orders", [1, None])
def test_a_fast_mover_gets_a_policy(open_orders):
    policy = sw.reorder_policy(target=0.95, lead_time=14, demand=stats.poisson(1000), open_orders=open_orders)
    history = np.random.default_rng(0).poisson(1000, 200_000)
    assert sw.replay_policy(*policy[:2], lead_time=14, history=history) == pytest.approx(0.95, abs=0.005)


def test_a_correction_warns_outside_its_cases():
    with pytest.warns(sw.DataWarning, match="fill rate is 0.200"):
        sw.fill_rate(1, 3, lead_time=0, demand=stats.poisson(15), method="cubic")
    with pytest.raises(sw.InputError, match="method='exact'"):
        sw.fill_rate(3, 12, lead_time=2, demand=stats.poisson(2), method="cubic", review=7)


@pytest.mark.parametrize(
    "wrong",
    [
        {"history": [1, 1e19, 3]},
        {"lead_time": 1e19},
        {"S": 1e19},
        {"pack": 0},
        {"review": 1.5},
        {"open_orders": 0},
        {"lead_time": []},
        {"lead_time": stats.norm()},
    ],
)
def test_nothing_unsound_reaches_the_kernel(wrong):
    with pytest.raises(sw.InputError):
        sw.replay_policy(**{"s": 3, "S": 12, "lead_time": 2, "history": [1, 2, 3], **wrong})


@pytest.fixture(scope="module")
def weekly():
    """Twenty weeks that end on a Sunday, of a product that sells mostly on Friday and Saturday."""
    means, rng = np.tile([2, 2, 2, 2, 12, 16, 2], 20), np.random.default_rng(0)
    rows = pd.DataFrame({"date": pd.date_range("2024-01-01", periods=140)})
    rows = pd.concat([rows.assign(store="s", product=name, units=rng.poisson(means)) for name in "ab"])
    return sw.Demand().fit(rows, method="fast", seed=0), means


def test_every_series_gets_its_own_rules_and_an_order_for_today(weekly):
    fit, means = weekly
    stock = pd.DataFrame({"product": ["a", "b"], "on_hand": [3, 3], "on_order": [0, 500]})
    rules = {"review": {"a": 7, "b": 1}, "pack": {"a": 6, "b": 1}, "open_orders": None, "lead_time": 2}
    found = fit.reorder(target=0.95, **rules, steady=True, weekdays=True, stock=stock, progress=False)
    assert found["order_now"].tolist() == [-(-(found["order_up_to"][0] - 3) // 6) * 6, 0]
    history = np.random.default_rng(1).poisson(np.tile(means, 1000))
    for row, review, pack in zip(found.itertuples(), (7, 1), (6, 1), strict=True):
        share = sw.replay_policy(
            row.reorder_point, row.order_up_to, lead_time=2, history=history, review=review, pack=pack
        )
        assert share == pytest.approx(0.955, abs=0.025)
    assert (
        fit.reorder(target=0.95, lead_time=1, lead_time_unit="weeks", open_orders=1, progress=False)["advice"]
        .str.contains("open_orders")
        .all()
    )


def test_a_forecast_can_be_the_demand_of_every_series(weekly):
    fit, means = weekly
    week = pd.DataFrame({"date": pd.date_range("2024-05-20", periods=7), "store": "s"})
    forecast = pd.concat(
        [week.assign(product="a", mean=3.0 * means[:7]), week.assign(product="b", mean=1.0 * means[:7])]
    )
    found = fit.reorder(target=0.95, lead_time=2, open_orders=None, forecast=forecast, progress=False)
    assert found["mean_demand"].tolist() == pytest.approx([3 * means.mean(), means.mean()])
    with pytest.warns(sw.DataWarning, match="fitted demand stands in: there is no forecast of product 'b'"):
        found = fit.reorder(target=0.95, lead_time=2, forecast=forecast[:7], progress=False)
    assert found["mean_demand"][1] == pytest.approx(fit.distribution(product="b", draws=100).mean.mean())
    with pytest.raises(sw.InputError, match="or of any other series"):
        fit.reorder(target=0.95, lead_time=2, forecast=forecast.assign(store="t"), progress=False)


def test_hourly_sales_state_the_unit_of_the_lead_time():
    hours = pd.date_range("2024-01-01", periods=24 * 20, freq="h")
    rows = pd.DataFrame({"date": hours[(hours.hour >= 9) & (hours.hour < 17)]})
    fit = sw.Demand().fit(rows.assign(units=np.random.default_rng(0).poisson(1, len(rows))), method="fast", seed=0)
    with pytest.warns(sw.DataWarning, match="opening hours"):
        unsaid = fit.reorder(target=0.9, lead_time=16, progress=False)
    pd.testing.assert_frame_equal(unsaid, fit.reorder(target=0.9, lead_time=2, lead_time_unit="days", progress=False))
