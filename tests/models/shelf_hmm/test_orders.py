"""Orders from forecast paths."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import shelfwise as sw
from shelfwise.retail.orders.policy import Policy, Stock, best_order, outcome, run_stock
from tests.following import follow_orders
from tests.shops import FreshShop, grocer, sales_of

FAST, CUT = {"method": "fast", "seed": 0, "cores": 1, "progress": False}, "2024-03-10"
COSTS = Policy(0, 1, 1, np.inf, holding=1.0, shortage=4.0, waste=0.0, target=np.nan)


def stock_with(arrivals, life):
    stock = Stock(*np.zeros((2, len(arrivals))))
    for period, units in enumerate(arrivals):
        stock = stock.plus(units, period, life)
    return stock


@given(st.lists(st.tuples(st.integers(0, 9), st.integers(0, 9)), min_size=1, max_size=12), st.integers(1, 6))
def test_running_totals_match_a_shelf_of_single_units(periods, life):
    (arrivals, demand), shelf, expected = np.transpose(periods), [], []
    for now, (arrived, wanted) in enumerate(periods):
        shelf += [now + life - 1] * arrived
        sold, shelf = len(shelf[:wanted]), shelf[wanted:]
        expected.append((sold, len(shelf), shelf.count(now)))
        shelf = [x for x in shelf if x > now]
    np.testing.assert_array_equal(np.transpose(run_stock(stock_with(arrivals, life), demand)), expected)


def test_one_period_is_the_newsvendor():
    demand = stats.poisson(20).ppf((np.arange(4000) + 0.5) / 4000)[:, None]
    assert best_order(stock_with([5], np.inf), demand, COSTS).order == stats.poisson(20).ppf(4 / 5) - 5
    perishable = best_order(stock_with([0], 1), demand, COSTS._replace(shelf_life=1, waste=3.0))
    assert perishable.order == 20 and perishable.waste == pytest.approx(
        stats.poisson(20).expect(lambda x: np.maximum(20 - x, 0)), abs=0.01
    )


@given(st.integers(0, 99), st.integers(0, 3), st.integers(1, 3), st.integers(1, 4), st.sampled_from([3, 5, np.inf]))
def test_the_search_finds_what_trying_every_order_does(seed, lead_time, review, pack, life):
    rng, policy = np.random.default_rng(seed), Policy(lead_time, review, pack, life, 0.3, 2.0, 1.0, np.nan)
    demand = rng.poisson(rng.gamma(4, 1, (60, 1)), (60, policy.horizon))
    stock = stock_with(rng.integers(0, 5, policy.horizon) * (np.arange(policy.horizon) <= lead_time), life)
    every = [outcome(order, stock, demand, policy) for order in range(0, 80, pack)]
    assert best_order(stock, demand, policy).cost == pytest.approx(min(x.cost for x in every))
    assert best_order(stock, demand, policy._replace(target=0.9)).order == next(
        x.order for x in every if x.fill_rate >= 0.9
    )


@pytest.fixture(scope="module")
def shop():
    rows = sales_of(grocer(stores=3, products=2, days=110, cover=9, outages=0))
    fits = sw.ShelfHMM().fit(rows[rows["date"] <= CUT], **FAST)
    return fits, rows[rows["date"] > CUT], sw.read_sales(rows).series.assign(on_hand=12, due_1=0, due_2=9)


def test_an_order_is_the_best_for_the_forecast_s_own_paths(shop):
    fits, _, stock = shop
    table = fits.orders(stock, lead_time=2, review=2, holding=0.2, shortage=1, seed=3)
    demand, costs = fits.forecast_draws("product_1", 32, seed=3)["demand"].sel(store="store_2").values, []
    for order in range(60):  # its leftovers sell on the next day, so they cost no more
        left, cost = 0, 0
        for now, arriving in enumerate([12, 9, order, 0]):
            short = demand[:, now] - left - arriving
            left, cost = (-short).clip(0), cost + (now > 1) * (short.clip(0) + 0.2 * (-short).clip(0)).mean()
        costs.append(cost)
    last = table.iloc[-1]
    assert (last["order"], last["cost"]) == pytest.approx((np.argmin(costs), min(costs)))
    assert last["arrives"] == pd.Timestamp("2024-03-13") and table["converged"].all() and (table["note"] == "").all()


def expected_costs(means, holding, rule=None, most=25):
    """By dynamic programming over (on hand, due), for Poisson demand, a lead time of 1, and a shortage cost of 1.

    Gives the expected cost from an empty shelf, of the best orders or of those that a `rule` gives.
    """
    units = np.arange(2 * most)
    value = np.zeros(2 * most)  # by the stock at opening, deliveries included
    for period in reversed(range(len(means))):
        chances = stats.poisson(means[period]).pmf(np.arange(60))
        earlier = np.empty(2 * most)
        for stock in units:
            left, lost = (stock - np.arange(60)).clip(0), (np.arange(60) - stock).clip(0)
            orders = np.arange(most) if rule is None else np.array([rule(period, stock)])
            later = value[(left + orders[:, None]).clip(max=units[-1])]
            earlier[stock] = ((holding * left + lost + later) @ chances).min()
        value = earlier
    return value[0]


@pytest.mark.parametrize(
    ("means", "holding", "excess"),
    [
        ([4.0] * 14, 0.2, 0.01),
        ([1.0] * 14, 0.2, 0.03),
        ([0.2] * 14, 0.02, 0.03),
        ([4.0] * 4 + [0.05] * 10, 0.2, 0.02),
        ([6.0 * 0.6**x for x in range(14)], 0.1, 0.02),
    ],
)
def test_orders_cost_nearly_the_least_that_dynamic_programming_finds(means, holding, excess):
    rng = np.random.default_rng(0)
    paths = np.pad(rng.poisson(means, (2000, len(means))), ((0, 0), (0, 1)))

    def ordering(lookahead):
        def rule(period, stock):
            ahead = min(lookahead, max(len(means) - period - 2, 0))
            policy = Policy(1, 1, 1, np.inf, holding, 1.0, 0.0, np.nan, ahead)
            held = stock_with([stock] + [0] * (policy.horizon - 1), np.inf)
            return int(best_order(held, paths[:, period:], policy).order)

        return expected_costs(means, holding, rule)

    least, ours, shortsighted = expected_costs(means, holding), ordering(28), ordering(0)
    assert least <= ours + 1e-9 and ours < (1 + excess) * least
    if means[-1] < means[0]:  # leftovers then linger
        assert ours < shortsighted and shortsighted > 1.05 * least


def test_settings_differ_by_product_and_short_lives_are_noted(shop):
    fits, _, stock = shop
    settings = {"lead_time": {"product_0": 0, "product_1": 3}, "review": 4, "target": 0.95, "seed": 0}
    table = fits.orders(stock, pack=6, shelf_life={"product_0": 2, "product_1": 9}, **settings)
    assert (table["order"] % 6 == 0).all() and table["arrives"].dt.day.tolist() == [11] * 3 + [14] * 3
    assert table["note"].str.contains("too short").tolist() == [True] * 3 + [False] * 3
    stale, fresh = (
        fits.orders(x, lead_time=1, shelf_life=5, target=0.95, seed=0)["order"]
        for x in (stock.assign(expiring_1=12), stock)
    )
    assert (stale >= fresh).all() and stale.sum() > fresh.sum()


def test_no_shelf_is_dropped_in_silence(shop):
    fits, _, stock = shop
    given = pd.concat([stock[1:], stock[:1].assign(product="unknown")], ignore_index=True)
    given.loc[0, "on_hand"] = np.nan
    with pytest.warns(sw.DataWarning) as caught:
        table = fits.orders(given, lead_time=1, target=0.9, seed=0)
    assert "not in the stock table" in str(caught[0].message) and "2 shelves have no order" in str(caught[1].message)
    assert table["order"].isna().tolist() == [True, *[False] * 4, True] and "blank" in table["note"][0]
    with pytest.warns(sw.DataWarning, match="If 'arrives_week1' is, name it by when"):
        fits.orders(stock.drop(columns=["due_1", "due_2"]).assign(arrives_week1=4), lead_time=1, target=0.9, seed=0)


@pytest.mark.parametrize(
    ("change", "settings", "message"),
    [
        (None, {"holding": 1}, "Give both holding and shortage"),
        (None, {"target": 95}, "target must be a probability"),
        (None, {"target": 1}, "below 1"),
        (None, {"holding": 0, "shortage": 1}, "no order is too large"),
        (None, {"target": 0.9, "review": 0.5}, "review must be a whole number"),
        (lambda x: pd.concat([x, x[:1]]), {"target": 0.9}, "listed twice"),
        (lambda x: x.assign(due_0=1), {"target": 0.9}, "Count them from 1"),
        (lambda x: x.assign(expiring_1=13), {"target": 0.9}, "more is expiring than the 12 on hand"),
        (lambda x: x.iloc[:, :3].assign(on_order=5), {"target": 0.9}, "does not say when its units come"),
        (lambda x: x[:1].assign(product="other"), {"target": 0.9}, "'other' in 'store_0'.*Check the names"),
    ],
)
def test_bad_input_is_named(shop, change, settings, message):
    fits, _, stock = shop
    with pytest.raises(sw.InputError, match=message):
        fits.orders(stock if change is None else change(stock), lead_time=1, **settings)


def test_a_replay_keeps_its_books_and_meets_its_target(shop):
    fits, later, stock = shop
    settings = {"lead_time": 2, "review": 3, "shelf_life": 5, "target": 0.9, "holding": 0.1, "shortage": 1}
    replay = fits.replay_orders(later, stock, **settings, seed=0, progress=False)
    rows, by_shelf = replay.periods, replay.periods.groupby(["product", "store"])
    before = (rows["left"] - rows["waste"]).groupby(by_shelf.ngroup()).shift(fill_value=12)
    np.testing.assert_allclose(before + rows["received"] - rows["sold"], rows["left"])
    np.testing.assert_allclose(by_shelf["order"].shift(2).dropna(), rows.loc[rows["is_covered"], "received"])
    assert rows["demand"].sum() == later["units"].sum() and replay.totals["fill_rate"] == pytest.approx(0.9, abs=0.04)
    with pytest.raises(sw.InputError, match="Give those from 2024-03-11 on"):
        fits.replay_orders(fits["product_0"].sales, stock, **settings)


def test_a_promotion_raises_the_order_and_tickets_become_units():
    model = sw.ShelfHMM(2)
    rows = model.simulate(stores=2, periods=150, seed=0).sales.to_frame()
    rng, stock = np.random.default_rng(0), rows[["store", "product"]].drop_duplicates().assign(on_hand=0)
    singles, baskets = (
        model.fit(x, **FAST) for x in (rows, rows.assign(units=rows["tickets"] + rng.poisson(rows["tickets"])))
    )
    settings = {"lead_time": 0, "review": 3, "target": 0.9, "seed": 0}
    usual = singles.orders(stock, **settings)
    np.testing.assert_allclose(baskets.orders(stock, **settings)["demand"], 2 * usual["demand"], rtol=0.05)
    cheap = pd.DataFrame({"date": pd.date_range("2024-05-30", periods=3), "price": 1.6})
    assert (singles.orders(stock, future=cheap, **settings)["order"] > 1.15 * usual["order"]).all()


def test_a_fresh_shop_that_follows_its_orders_gets_the_fill_rate_promised():
    shop = FreshShop(stores=3, products=2, seed=0)
    found = follow_orders(shop, history=84, days=28, refit_every=14, target=0.95, shelf_life=2)
    assert found["achieved"] == pytest.approx(found["promised"], abs=0.03) and found["promised"] >= 0.95


def test_a_supermarket_gets_the_orders_that_it_is_sent():
    shop = sw.studies.Supermarket(stores=2, products=2, seed=0)
    shop.run(20)
    stock = shop.stock()
    shop.order(stock[:1].assign(order=24))
    received = shop.run(2)[0].pivot(index=["product", "store"], columns="date", values="received").to_numpy()
    assert received[:, 0].tolist() == stock["due_1"].tolist() and received[:, 1].tolist() == [24, 0, 0, 0]


def test_a_price_cut_ends_when_such_cuts_have():
    days = pd.date_range("2024-01-01", periods=143)
    is_cut = np.arange(143 + 10) % 35 < 7  # the last has run for three days
    rows = pd.DataFrame({"date": days, "price": np.where(is_cut[:143], 1.5, 2.0)})
    rows["units"] = np.random.default_rng(0).poisson(np.where(is_cut[:143], 30, 10))
    found = sw.ShelfHMM().fit(rows, method="fast", seed=0).forecast(10, seed=0)["mean"]
    np.testing.assert_allclose(found, np.where(is_cut[143:], 30, 10), rtol=0.25)


def test_a_price_cut_on_every_friday_goes_on():
    days = pd.date_range("2024-01-01", periods=140)
    rows = pd.DataFrame({"date": days, "price": np.where(days.day_of_week == 4, 1.4, 2.0)})
    rows["units"] = np.random.default_rng(0).poisson(np.where(days.day_of_week == 4, 30, 10))
    found = sw.ShelfHMM().fit(rows, method="fast", seed=0).forecast(7, seed=0)["mean"]
    np.testing.assert_allclose(found, [10, 10, 10, 10, 30, 10, 10], rtol=0.25)


def test_a_long_promotion_ends_on_time_though_the_fit_is_old():
    is_promoted = np.arange(224) % 42 < 14  # the last day is the last of one
    rows = pd.DataFrame({"date": pd.date_range("2024-01-01", periods=224)})
    rows["promo_code"] = np.where(is_promoted, 20240 + np.arange(224) // 42, np.nan)
    rows["units"] = np.random.default_rng(0).poisson(np.where(is_promoted, 30, 10))
    fit = sw.ShelfHMM().fit(rows[:200], method="fast", seed=0)
    for day in range(200, 224):
        fit.score(rows[day : day + 1], progress=False)
    assert fit.forecast(7, seed=0)["mean"].mean() == pytest.approx(10, rel=0.2)


def after_a_new_price(price, days, demand, seed=0):
    is_new = np.arange(200) >= 200 - days
    rows = pd.DataFrame({"date": pd.date_range("2024-01-01", periods=200), "price": np.where(is_new, price, 2.0)})
    return rows.assign(units=np.random.default_rng(seed).poisson(np.where(is_new, demand, 20)))


@pytest.mark.parametrize(("price", "days", "demand"), [(1.7, 30, 28), (2.2, 70, 15)])
def test_a_lasting_change_of_price_is_no_promotion_to_a_reorder_point(price, days, demand):
    fit = sw.Demand().fit(after_a_new_price(price, days, demand), method="fast", seed=0)
    found = fit.reorder(target=0.95, lead_time=3, progress=False)
    assert found["mean_demand"].item() == pytest.approx(demand, rel=0.12)


@pytest.mark.parametrize("seed", range(3))
def test_after_a_step_up_forecasts_and_reorder_points_stay_at_the_new_level(seed):
    rows = after_a_new_price(1.5, 70, 35, seed)
    found = sw.Demand().fit(rows, method="fast", seed=0).reorder(target=0.95, lead_time=3, progress=False)
    assert found["mean_demand"].item() == pytest.approx(35, rel=0.07)
    coming = sw.ShelfHMM().fit(rows.drop(columns="price"), method="fast", seed=0).forecast(21, seed=0)["mean"]
    assert coming.to_numpy().reshape(3, 7).mean(axis=1) == pytest.approx(35, rel=0.12)


def test_weekly_sales_that_stopped_weeks_ago_get_no_order_and_no_stock_from_a_later_week():
    rows = pd.DataFrame({"date": pd.date_range("2024-01-01", periods=60, freq="7D")})
    rows["units"] = np.random.default_rng(0).poisson(70, 60) * (rows.index < 54)
    fit = sw.ShelfHMM().fit(rows, method="fast", seed=0)
    stock, settings = fit.sales.series.assign(on_hand=0), {"lead_time": 1, "target": 0.95, "seed": 0}
    with pytest.warns(sw.DataWarning, match="its order is withheld"):
        assert fit.orders(stock.assign(date="2025-02-24"), **settings)["order"].isna().all()
    with pytest.raises(sw.InputError, match="dated 2025-03-02"):
        fit.orders(stock.assign(date="2025-03-02"), **settings)
