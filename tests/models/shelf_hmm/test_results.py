import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import shelfwise as sw
from shelfwise.models.shelf_hmm.states.dynamics import Dynamics
from tests import oracles

FAST = {"method": "fast", "seed": 0}


def test_filtering_never_sees_a_later_period_and_smoothing_does(fast_fit, simulated):
    whole, early = simulated.sales, simulated.sales.until("2024-05-10")
    filtered = fast_fit.oos_probability(whole)
    assert list(filtered) == ["date", "store", "product", "p_oos"]
    pd.testing.assert_frame_equal(
        filtered.query("date <= '2024-05-10'").reset_index(drop=True), fast_fit.oos_probability(early)
    )
    smoothed, truth = fast_fit.oos_probability(whole, kind="smoothed"), simulated.truth["out_of_stock"]
    assert ((smoothed["p_oos"] - truth) ** 2).mean() < ((filtered["p_oos"] - truth) ** 2).mean() < 0.02


def test_later_sales_carry_on_from_the_fitting_periods(fast_fit, simulated, cut):
    whole = fast_fit.detect(simulated.sales).query("date > @cut").reset_index(drop=True)
    pd.testing.assert_frame_equal(fast_fit.detect(simulated.sales.after(cut)), whole)


def test_the_tables_agree_with_each_other(fast_fit):
    states, found = fast_fit.state_probabilities()[fast_fit.states], fast_fit.detect()
    with_interval = fast_fit.oos_probability(interval=0.9)
    np.testing.assert_allclose(found["p_oos"], with_interval["p_oos"], atol=1e-12)
    assert (with_interval["lower"] <= with_interval["upper"]).all() and (
        with_interval["lower"] < with_interval["upper"]
    ).any()
    assert found["alert"].equals(found["p_oos"] > 0.5)
    by_rule = fast_fit.detect(threshold="most_likely")["alert"]
    assert by_rule.equals((states.idxmax(axis=1) == "out_of_stock") & (states.sum(axis=1) > 0))
    assert len(fast_fit.alerts(threshold=0.99)) == (found["p_oos"] > 0.99).sum() < found["alert"].sum()


def test_the_most_likely_path_finds_the_simulated_states(fast_fit, simulated):
    path = fast_fit.most_likely_path(simulated.sales)["state"]
    assert ((path == "out_of_stock") == simulated.truth["out_of_stock"]).mean() > 0.97
    assert (path == simulated.truth["state"]).mean() > 0.75


def test_missing_and_closed_days_are_not_zero_sales(fast_fit, simulated):
    frame = simulated.sales.to_frame()
    away = frame["date"].between("2024-05-05", "2024-05-15") & (frame["store"] == "store_2")
    blank, closed = frame.assign(tickets=frame["tickets"].mask(away)), frame.copy()
    closed.loc[away, ["tickets", "store_tickets"]] = 0
    for version in (blank, closed):
        assert not fast_fit.detect(version)["alert"][away].any()
    assert fast_fit.detect(frame.assign(tickets=frame["tickets"].mask(away, 0)))["alert"][away].sum() >= 10
    steady = frame.assign(price=2.2)
    left_out = fast_fit.oos_probability(steady[~away])["p_oos"]
    np.testing.assert_allclose(left_out, fast_fit.oos_probability(blank.assign(price=2.2))["p_oos"][~away], atol=1e-12)


def test_one_store_and_series_of_unequal_length(simulated):
    frame = simulated.sales.to_frame()
    ragged = frame[(frame["store"] == "store_1") | frame["date"].between("2024-02-01", "2024-04-01")]
    for rows in (ragged, frame[frame["store"] == "store_1"]):
        found = sw.ShelfHMM().fit(rows, **FAST).detect().merge(simulated.truth)
        assert len(found) == len(rows) and (found["alert"] == found["out_of_stock"]).mean() > 0.95


def test_time_before_the_first_sale_is_no_stockout_unless_asked(simulated):
    frame = simulated.sales.to_frame()
    early = (frame["store"] == "store_1") & (frame["date"] < "2024-01-20")
    frame.loc[early, "tickets"] = 0
    assert (sw.ShelfHMM().fit(frame, **FAST).oos_probability()["p_oos"][early] == 0).all()
    assert sw.ShelfHMM().fit(sw.read_sales(frame, start="first_row"), **FAST).detect()["alert"][early].all()


def test_a_long_final_run_of_zeros_is_set_apart_only_if_the_other_stores_share_it(fast_fit, simulated):
    frame = simulated.sales.to_frame()
    is_late = frame["date"] > "2024-04-25"
    gone = (frame["store"] == "store_1") & is_late
    found = fast_fit.detect(frame.assign(tickets=frame["tickets"].mask(is_late, 0)))
    assert found["possibly_delisted"][is_late].all() and not found["alert"][is_late].any()
    frame.loc[gone, "tickets"] = 0
    found = fast_fit.detect(frame)
    assert not found["possibly_delisted"].any() and found["alert"][gone].iloc[1:].all()
    assert fast_fit.detect(frame, delisted_after=28)["possibly_delisted"].equals(gone)
    assert fast_fit.detect(frame, delisted_after=60)["alert"][gone].iloc[1:].all()


def test_a_product_left_out_of_later_sales_is_a_stockout_still_going_on(fast_fit, simulated, cut):
    others = simulated.sales.after(cut).until("2024-05-06").to_frame().assign(product="another")
    with pytest.warns(sw.DataWarning, match="'product_1'.*'another' and 1 more.*sold nothing"):
        found = fast_fit.detect(pd.concat([others, others.assign(product="yet another")]))
    assert len(found) == len(others) and found.groupby("store")["alert"].last().all()


def test_a_new_store_is_scored_from_the_population(fast_fit):
    def new_store(level):
        dates = pd.date_range("2024-05-01", periods=31)
        counts = [*np.random.default_rng(0).poisson(level, 30) + 1, 0]
        rows = pd.DataFrame({"date": dates, "store": "new", "product": "product_1", "tickets": counts})
        return rows.assign(store_tickets=3000, price=2.2)

    busy, quiet = (fast_fit.oos_probability(new_store(level), interval=0.9)["p_oos"] for level in (14, 2))
    assert busy.iloc[:-1].max() < 0.01 and busy.iloc[-1] > 0.9
    assert quiet.iloc[-1] < busy.iloc[-1] - 0.2  # its own sales showed that a zero is no surprise
    np.testing.assert_allclose(fast_fit.detect(new_store(2))["p_oos"], quiet, atol=1e-12)


def test_probabilities_at_a_price_follow_equations_2_and_4(fast_fit):
    theta = fast_fit.posterior["store_parameters"].sel(store="store_1", chain=0).to_pandas()
    step = (2.0 / fast_fit.sales.to_frame().query("store == 'store_1'")["price"].mean() - 1) / 0.1
    high = theta["level"] + np.exp(theta["log_gap(low to high)"]) / 2
    high += (theta["effect(price)"] + theta["effect_contrast(price: low to high)"] / 2) * step
    bought = fast_fit.purchase_probabilities(2.0).query("store == 'store_1'")
    np.testing.assert_allclose(bought["mean"].iloc[[0, 2]], [1e-5, expit(high).mean()], rtol=1e-5)
    stays = expit(theta["stay_out"] - theta["transition_effect(price: from out_of_stock)"] * step)
    moves = fast_fit.transition_probabilities(2.0, interval=0.8)
    np.testing.assert_allclose(
        moves.iloc[0][["mean", "lower"]].astype(float), [stays.mean(), stays.quantile(0.1)], rtol=1e-5
    )
    np.testing.assert_allclose(moves.groupby(["store", "from_state"])["mean"].sum(), 1)
    with pytest.raises(sw.InputError, match="weekday must be one of Mon"):
        fast_fit.purchase_probabilities(at={"weekday": "Funday"})


def test_steady_states_and_scores_follow_section_5_5(fast_fit):
    matrix = oracles.ordered_logit(np.array([[1.0, 2.3], [-3.8, 0.2], [-4.3, -0.3]]), np.zeros((3, 1)))[..., 0]
    steady, found = np.linalg.matrix_power(matrix, 500)[0], Dynamics(matrix[None, None], np.zeros((1, 3)))
    np.testing.assert_allclose(found.steady[0], steady)
    np.testing.assert_allclose(found.scores[0], [1 - steady[1:] @ matrix[1:, 0], 1 - matrix[0, 0]])
    np.testing.assert_allclose(fast_fit.steady_state().groupby("store")["mean"].sum(), 1)
    assert fast_fit.store_scores().eval("0 < lower < mean < upper < 1").all()


def test_filled_in_demand_recovers_what_stockouts_hid():
    full = sw.ShelfHMM(2, oos_state=False).simulate(stores=5, periods=300, seed=0).sales.to_frame()
    hidden = (full["date"].dt.day_of_year + full["store"].str[-1].astype(int) * 7) % 40 > 35
    found = sw.ShelfHMM().fit(full.assign(tickets=full["tickets"].mask(hidden, 0)), **FAST).demand(seed=0)
    assert found["lost"].sum() == pytest.approx(full["tickets"][hidden].sum(), rel=0.1)
    assert 0.88 < full["tickets"].between(found["lower"], found["upper"])[hidden].mean() < 1
    assert (found["demand"] - found["sold"])[~hidden].max() < 1


def test_hourly_shelves_run_out_by_day_and_refill_by_night():
    rng, hours, days = np.random.default_rng(0), np.arange(8, 20), pd.date_range("2024-03-01", periods=50)
    cells = pd.MultiIndex.from_product([list("abc"), days, hours], names=["store", "day", "hour"]).to_frame(index=False)
    empty = cells["hour"] >= np.repeat(rng.integers(12, 30, 150), len(hours))
    units = rng.poisson(np.where(cells["hour"] == 12, 4, 2)) * ~empty
    sales = pd.DataFrame(
        {"date": cells["day"] + pd.to_timedelta(cells["hour"], "h"), "store": cells["store"], "units": units}
    )
    fit = sw.ShelfHMM().fit(sales, **FAST)

    def to_empty(hour):
        moves = fit.transition_probabilities(at={"hour": hour}).query("to_state == 'out_of_stock'")
        return moves.groupby("from_state")["mean"].mean()

    assert to_empty(8)["out_of_stock"] < 0.3 and to_empty(15)["out_of_stock"] > 0.9
    assert to_empty(18)["in_stock"] > 2 * to_empty(9)["in_stock"]
    assert fit.steady_state().query("state == 'out_of_stock'")["mean"].mean() == pytest.approx(empty.mean(), abs=0.04)
    assert (fit.detect()["alert"] == empty).mean() > 0.94


def test_later_sales_must_suit_the_fit(fast_fit, simulated):
    frame = simulated.sales.to_frame()
    with pytest.raises(sw.InputError, match="used column 'price'"):
        fast_fit.detect(frame.drop(columns="price"))
    with pytest.raises(sw.InputError, match="sales by day, and these are by week"):
        fast_fit.detect(frame[frame["date"].dt.day_of_week == 0])
    with pytest.raises(sw.InputError, match="no row of product 'product_1'"):
        fast_fit.detect(frame.assign(product="x", store="y" + frame["store"]))


def test_the_draws_are_those_that_the_tables_summarise(fast_fit):
    draws, table = fast_fit.demand_draws(seed=0), fast_fit.demand(seed=0)
    smoothed = fast_fit.oos_probability(kind="smoothed")["p_oos"]
    np.testing.assert_allclose(draws["p_oos"].mean("draw").values.ravel(), smoothed, atol=1e-9)
    np.testing.assert_allclose(draws["out_of_stock"].mean("draw").values.ravel(), smoothed, atol=0.07)
    assert draws["lost"].sum(["store", "date"]).mean() == pytest.approx(table["lost"].sum(), rel=0.05)
    scores = fast_fit.dynamics_draws()["scores"]
    np.testing.assert_allclose(scores.mean("draw").values.ravel(), fast_fit.store_scores()["mean"])


def test_a_fit_says_what_the_data_did_not_move(simulated):
    model = sw.ShelfHMM(covariates=["price", "never"])
    fit = model.fit(simulated.sales.rows.assign(never=0), method="fast", draws=2000, seed=0)
    table = fit.learned().set_index("parameter")
    assert table.loc["level", "contraction"] == pytest.approx(1 - fit.draws()["level"].var() / 1.5**2)
    assert table.loc["effect[price]", "contraction"] > 0.9 and abs(table.loc["effect[never]", "contraction"]) < 0.15
    line = fit.describe()["still the prior"]
    assert "effect (1 of 2)" in line and "level" not in line and line in repr(fit)
