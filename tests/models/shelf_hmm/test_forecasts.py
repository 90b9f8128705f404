import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import shelfwise as sw

KEYS = ["date", "store", "product"]
COUNTS = sw.ShelfHMM(emission="negative_binomial")


@pytest.fixture(scope="module")
def future(simulated, cut):
    """The next week's prices and traffic."""
    return simulated.sales.after(cut).until("2024-05-06").to_frame().drop(columns="tickets")


def coverage(draws, truth, rng):
    """The share inside the central 90%, with ties broken at random."""
    below = (draws < truth).mean(axis=0) + rng.random(truth.shape) * (draws == truth).mean(axis=0)
    return (below > 0.05) & (below < 0.95)


@pytest.mark.parametrize("model", [sw.ShelfHMM(), COUNTS], ids=["binomial", "counts"])
def test_the_intervals_cover_what_they_claim(model):
    truth, rng = model.simulate(stores=10, periods=207, products=20, seed=0), np.random.default_rng(0)
    inside = {"number": [], "table": []}
    for _, sales in truth.sales.by_product():
        fit, later = model.fit(sales.until("2024-07-18"), method="fast", seed=0), sales.after("2024-07-18")
        sold = later.to_frame().pivot(index="store", columns="date", values=fit.observed_quantity).to_numpy()
        for name, periods in (("number", 7), ("table", later)):
            inside[name].append(coverage(fit.forecast_draws(periods, seed=0)["sales"].values, sold, rng))
    for by_product in (np.mean(x, axis=(1, 2)) for x in inside.values()):
        error = by_product.std(ddof=1) / np.sqrt(len(by_product))  # `benchmarks/forecast.py` narrows it
        assert error < 0.015 and by_product.mean() == pytest.approx(0.9, abs=3 * error)


def test_it_carries_on_from_the_filter(fast_fit, future):
    """Periods with no count are what the filter makes of the future, by other code."""
    found = fast_fit.forecast(future, seed=0)
    expected = fast_fit.oos_probability(future.assign(tickets=np.nan))
    pd.testing.assert_frame_equal(found[KEYS], expected[KEYS])
    np.testing.assert_allclose(found["p_oos"], expected["p_oos"], atol=1e-6)
    draws = fast_fit.forecast_draws(future, draws=20_000, seed=0)
    for name, column in {"demand": "mean", "sales": "sales_mean", "out_of_stock": "p_oos"}.items():
        np.testing.assert_allclose(draws[name].mean("draw").values.ravel(), found[column], rtol=0.03, atol=0.01)
    assert (draws["sales"] <= draws["demand"]).all()


def test_an_empty_shelf_stays_likely_to_be_empty_and_its_demand_stays(fast_fit, simulated, cut):
    later = simulated.sales.after(cut).until("2024-05-02").to_frame()
    later = later.assign(tickets=0.0)[later["store"] == "store_1"]
    found = fast_fit.forecast(3, sales=later, seed=0)
    assert found["date"].min() == pd.Timestamp("2024-05-03") and len(found) == 12
    own = found[found["store"] == "store_1"]
    assert own["p_oos"].is_monotonic_decreasing and own["p_oos"].iloc[0] > 0.4 > found["p_oos"].iloc[3]
    np.testing.assert_allclose(own["sales_mean"] / own["mean"], 1 - own["p_oos"], atol=0.06)


def test_a_what_if_and_the_seed(fast_fit, future):
    usual, cheap = (fast_fit.forecast(future.assign(price=future["price"] * x), seed=0) for x in (1, 0.8))
    effect = fast_fit.summary().set_index("parameter").loc["effect[price]", "mean"]
    assert cheap["mean"].sum() / usual["mean"].sum() == pytest.approx(np.exp(-2 * effect), rel=0.1) and effect < -0.1
    every_store = fast_fit.forecast(pd.DataFrame({"date": ["2024-05-02"], "price": 1.5}), seed=0)
    assert every_store["store"].tolist() == fast_fit.stores
    first, second, other = (fast_fit.forecast(7, seed=seed) for seed in (1, 1, 2))
    assert first.equals(second) and not first.equals(other)


def test_demand_of_periods_without_counts_is_their_forecast(fast_fit, future):
    found, expected = (
        fast_fit.demand(future.assign(tickets=np.nan), seed=0),
        fast_fit.forecast(future, interval=0.95, seed=0),
    )
    np.testing.assert_allclose(found[["demand", "lower", "upper"]], expected[["mean", "lower", "upper"]])
    assert found["sold"].isna().all() and (found["lost"] > 0).all()


def test_a_new_price_holds():
    rows = COUNTS.simulate(stores=2, periods=140, seed=0).sales.to_frame()
    fit = COUNTS.fit(rows, method="fast", seed=0)
    days = pd.DataFrame({"date": pd.date_range("2024-05-20", periods=91)})
    later = fit.sales.series.merge(days, "cross").assign(units=15.0, price=np.tile(np.r_[[2.0] * 89, 2.6, 2.6], 2))
    found = fit.forecast(14, sales=later, seed=0)
    expected = fit.forecast(found[KEYS].assign(price=2.6), sales=later, seed=0)
    np.testing.assert_allclose(found["mean"], expected["mean"], rtol=1e-9)


@pytest.mark.parametrize("written", [True, False], ids=["as zeros", "left out"])
def test_there_is_no_demand_when_the_store_is_shut(written):
    rows = COUNTS.simulate(stores=2, periods=84, products=3, seed=0).sales.to_frame()
    rows.loc[rows["date"].dt.day_of_week == 6, "units"] = 0.0
    rows.loc[(rows["date"].dt.day_of_week == 0) & (rows["product"] == "product_1"), "units"] = 0.0
    fits = COUNTS.fit(
        rows if written else rows[rows["date"].dt.day_of_week != 6], method="fast", seed=0, cores=1, progress=False
    )
    found = fits.forecast(7, seed=0)
    day = found["date"].dt.day_of_week
    expected = np.select(
        [day == 6, (day == 0) & (found["product"] == "product_1")], ["closed", "not_offered"], "on_sale"
    )
    assert found["status"].tolist() == expected.tolist()
    assert ((found["upper"] > 0) == (expected == "on_sale")).all()
    pd.testing.assert_frame_equal(found[:14], fits["product_1"].forecast(7, seed=0))
    told = pd.DataFrame({"date": ["2024-03-30", "2024-03-31"], "open": [0, 1]})
    assert fits["product_2"].forecast(told)["status"].tolist() == ["closed", "on_sale"] * 2
    assert fits.to_idata("product_2")["posterior"].attrs["method"] == "fast"


@pytest.mark.parametrize(("step", "count"), [("h", 24 * 20), ("7D", 60), ("MS", 40)])
def test_other_calendars(step, count):
    dates = pd.date_range("2021-01-01", periods=count, freq=step)
    dates = dates[(dates.hour >= 9) & (dates.hour <= 17)] if step == "h" else dates
    rows = pd.DataFrame({"date": dates, "units": np.random.default_rng(0).poisson(6, len(dates))})
    fit = sw.ShelfHMM().fit(rows, method="fast", seed=0)
    found, last = fit.forecast(10, seed=0), {"h": "2021-01-22 09:00", "7D": "2022-04-29", "MS": "2025-02-01"}[step]
    assert found["date"].iloc[-1] == pd.Timestamp(last) and (found["lower"] < 6).all() and (found["upper"] > 6).all()
    day = {"h": "2021-01-21", "7D": "2022-02-25", "MS": "2024-05-31"}[step]  # for all its hours, or its month
    assert fit.forecast(pd.DataFrame({"date": [day]}))["date"].equals(found["date"][: 9 if step == "h" else 1])
    # With depletion, a forecast follows the sales that it draws, and a filter knows of none.
    fit = sw.ShelfHMM(depletion=False, drift=False).fit(rows, method="fast", seed=0)
    found = fit.forecast(10, seed=0)
    np.testing.assert_allclose(
        found["p_oos"], fit.oos_probability(found[["date"]].assign(units=np.nan))["p_oos"], atol=1e-6
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"date": "2024-04-29"}, "2024-04-29 00:00 is not the start of a coming day. Give days from 2024-04-30"),
        ({"product": "milk"}, "no row of product 'product_1'.* 'milk'"),
        ({"store": "north"}, "no sales were seen in store 'north'"),
        ({"price": -1}, "-1 is negative"),
    ],
)
def test_a_wrong_table_is_refused(fast_fit, future, change, message):
    with pytest.raises(sw.InputError, match=message):
        fast_fit.forecast(future[:1].assign(**change))


def test_what_is_not_used_is_said(fast_fit, future):
    with pytest.warns(sw.DataWarning, match="'promo' is no covariate"):
        fast_fit.forecast(future.assign(promo=1))
    with pytest.warns(sw.DataWarning, match="7 rows are of series .* 'north'"):
        fast_fit.forecast(future.replace("store_1", "north"))
    for periods in (0, 2.5, True):
        with pytest.raises(sw.InputError, match="periods must be a whole number"):
            fast_fit.forecast(periods)


def test_its_draws_are_demand_for_the_other_models(fast_fit):
    draws = fast_fit.forecast_draws(7, seed=0)["demand"]
    own = draws.sel(store="store_1")
    pmf = np.bincount(own.values.ravel()) / own.size
    for demand in (own.values, own.values.ravel().tolist()):
        assert sw.fill_rate(20, 60, lead_time=2, demand=demand) == pytest.approx(
            sw.fill_rate(20, 60, lead_time=2, demand=pmf)
        )
    by_paths, table = (
        sw.fill_rate(20, 60, lead_time=2, demand=own),
        fast_fit.forecast(7, seed=0).query("store == 'store_1'"),
    )
    assert by_paths == pytest.approx(sw.replay_policy(20, 60, lead_time=2, history=own.values.ravel()), abs=0.01)
    assert by_paths == pytest.approx(sw.fill_rate(20, 60, lead_time=2, demand=table), abs=0.02)
    shop = sw.Newsvendor(price=3, wholesale=1, clearance=0)
    for week in (own.sum("date"), own.sum("date") + 0.25):
        assert shop.best_order(week).quantity == pytest.approx(np.quantile(week, 2 / 3), abs=1)
    with pytest.raises(sw.InputError, match=r"of 4 stores.*sel\(store='store_1'\)"):
        sw.fill_rate(20, 60, lead_time=2, demand=draws)
    with pytest.raises(sw.InputError, match="forecast_draws"):
        sw.fill_rate(20, 60, lead_time=2, demand=fast_fit.forecast(7))
    predictive = fast_fit.to_idata(predictive=True, seed=0)["posterior_predictive"]["observed"]
    assert sw.reorder_point(90, target=0.9, lead_time=1, demand=predictive.where(predictive["store"] == "store_1")) > 0


def test_the_plot(fast_fit):
    table = fast_fit.forecast(7, seed=0)
    ax = sw.plots.forecast(table, "store_2", sales=fast_fit.sales)
    np.testing.assert_allclose(ax.lines[1].get_ydata(), table.query("store == 'store_2'")["mean"])
    assert len(ax.lines[0].get_ydata()) == 35
    pyplot.close("all")
    with pytest.raises(sw.InputError, match="0 series match"):
        sw.plots.forecast(table, "north")


def test_a_folder_scored_for_months_borrows_todays_traffic(tmp_path):
    days = pd.date_range("2024-01-01", periods=180)
    traffic = np.where(np.arange(180) < 70, 500, 1500)
    rows = pd.DataFrame(
        {"date": days, "store_tickets": traffic, "units": np.random.default_rng(0).poisson(traffic / 40)}
    )
    fits = COUNTS.fit_each(rows[:70], folder=tmp_path, method="fast", seed=0, cores=1, progress=False)
    for first in range(70, 180, 55):
        fits.score(rows[first : first + 48], progress=False)
        fits.score(rows[first + 48 : first + 55], progress=False)
    found, draws = fits.forecast(14, seed=0), fits.forecast_draws("product", 14, seed=0)
    assert found["mean"].mean() == pytest.approx(37.5, rel=0.15) == float(draws["demand"].mean())


def test_labels_of_a_text_covariate():
    rows = COUNTS.simulate(stores=2, periods=100, seed=0).sales.to_frame()
    rows["promo"] = np.random.default_rng(0).choice(["flyer", "none"], len(rows))
    rows["units"] *= np.where(rows["promo"] == "flyer", 2, 1)
    fit = sw.ShelfHMM(covariates=["promo"], transition_covariates=[]).fit(rows, method="fast", seed=0)
    days = pd.DataFrame({"date": ["2024-04-10", "2024-04-11"]})
    alone, mixed = (fit.forecast(days.assign(promo=x), seed=0)["mean"][0] for x in ("none", ["none", "flyer"]))
    assert alone == pytest.approx(mixed)  # alone, "none" reads as a blank
    with pytest.raises(sw.InputError, match=r"no such label\. Choose from: flyer, none"):
        fit.forecast(days.assign(promo="Flyer"))


def test_doubtful_forecasts_say_so(simulated, cut, fast_fit, future):
    rows = simulated.sales.until(cut).to_frame().assign(units=lambda x: 2 * x["tickets"])
    fit = sw.ShelfHMM().fit(rows[(rows["store"] != "store_1") | (rows["date"] < "2024-04-01")], method="fast", seed=0)
    found = fit.forecast(1, seed=0)
    assert found["status"].tolist() == ["stale", *["on_sale"] * 3] and set(found["quantity"]) == {"units"}
    with pytest.warns(sw.DataWarning, match="store 'north' has no sales"):
        found = fast_fit.demand(future.replace("store_1", "north").assign(tickets=np.nan), seed=0)
    assert found["demand"].isna().equals(found["store"] == "north")


def test_a_network_takes_each_stores_own_draws(fast_fit):
    week = fast_fit.forecast_draws(7, seed=0)["demand"].sum("date")
    shelves = pd.DataFrame(
        {"store": ["store_3", "store_1"], "product": "milk", "price": 3, "wholesale": 1, "clearance": 0}
    )
    network = sw.NewsvendorNetwork(shelves, np.zeros((2, 2)))
    expected = network.best_orders([week.sel(store=name) for name in network.shelves["store"]])
    pd.testing.assert_frame_equal(network.best_orders(week), expected)
    with pytest.raises(sw.InputError, match="each shelf's draws"):
        network.best_orders(week.values[:, :2])
