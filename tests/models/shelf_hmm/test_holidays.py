"""Holidays, closures and yearly peaks; and what is kept with the fits: the plan, and each night's stock."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import shelfwise as sw
from shelfwise.cli import run
from tests.village import Village, by_shelfwise

CASES = Path(__file__).parents[2] / "cases"
FAST = {"method": "fast", "seed": 0, "cores": 1, "progress": False}
RIGHT = {
    "yearly_peak": [100, 400, 100, 100],
    "open_holiday": [20, 67, 20],  # it sold 59 and 75
    "named_holiday": [20, 0, 20, 20, 0],
    "lone_holiday": [40, 0, 40, 40, 0],
    "rowless_holiday": [20, 0, 20, 20, 0],
    "stray_sale": [30, 0, 30, 30],
    "new_closing_day": [0, 20, 20, 20],
}


@pytest.mark.parametrize("name", RIGHT)
def test_a_day_is_forecast_by_what_happened_on_such_days(name):
    future = CASES / f"{name}_future.csv"
    table = sw.ShelfHMM().fit(CASES / f"{name}.csv", **FAST).forecast(future if future.exists() else 4, seed=0)
    np.testing.assert_allclose(table.query("product in ('tea', 'roses')")["mean"], RIGHT[name], rtol=0.15)


def shop(days, products=1, seed=0, factor=1.0):
    rows = pd.DataFrame({"product": [f"p{x}" for x in range(products)]})
    rows = rows.merge(pd.DataFrame({"date": pd.date_range("2022-01-01", periods=days), "factor": factor}), "cross")
    return rows.assign(units=np.random.default_rng(seed).poisson(20 * rows.pop("factor")))


def test_each_holiday_has_its_own_effect_and_a_new_one_is_like_the_others():
    effects = {"Fair": 3.0, "Harvest": 1.6, "Regatta": 1.5}
    names = np.full(300, "", object)
    names[[20, 150, 50, 180, 80, 210]] = np.repeat(list(effects), 2)
    rows = shop(300, 4, factor=[effects.get(x, 1.0) for x in names]).assign(holiday=np.tile(names, 4))
    fits = sw.ShelfHMM().fit(rows.query("product != 'p0' or date > '2022-06-10'"), **FAST)
    future = pd.DataFrame(
        {"date": pd.date_range("2022-10-28", periods=4), "holiday": ["", "Fair", "Regatta", "Jubilee"]}
    )
    means = fits.forecast(future, seed=0).pivot(index="product", columns="date", values="mean")
    np.testing.assert_allclose(means.iloc[:, :3], [[20, 60, 30]] * 4, rtol=0.2)  # the first product never saw a fair
    assert means.iloc[:, 3].between(25, 55).all()


@pytest.mark.parametrize("seed", range(3))
def test_one_large_order_does_not_come_again_a_year_later(seed):
    rows = shop(2 * 365 + 100, seed=seed)
    rows.loc[365 + 101, "units"] = 200
    assert sw.ShelfHMM().fit(rows, **FAST).forecast(4, seed=0)["mean"].between(17, 24).all()


def test_a_store_that_was_shut_for_some_weeks_is_not_taken_to_stay_shut():
    rows = shop(120, 3).merge(pd.DataFrame({"store": ["a", "b"]}), "cross")
    rows.loc[(rows["store"] == "a") & rows["date"].between("2022-04-01", "2022-04-28"), "units"] = 0
    assert set(sw.ShelfHMM().fit(rows, **FAST).forecast(7, seed=0)["status"]) == {"on_sale"}


def test_a_kept_plan_is_followed_until_the_future_says_otherwise(tmp_path):
    promotion = (np.arange(200) % 30 < 5) * 1
    shop(200, 2, factor=1 + promotion).assign(promotion=np.tile(promotion, 2)).to_csv(
        tmp_path / "sales.csv", index=False
    )
    plan = pd.DataFrame({"date": ["2022-01-05", "2022-07-21", "2023-07-21"], "product": "p1", "promotion": 1})
    plan.to_csv(tmp_path / "plan.csv", index=False)
    detect = f"detect {tmp_path}/sales.csv --out {tmp_path} --method fast --quiet".split()
    assert run(detect) == run(f"plan {tmp_path}/fits {tmp_path}/plan.csv".split()) == run(detect) == 0

    fits = sw.load(tmp_path / "fits")
    np.testing.assert_allclose(fits.forecast(2, seed=0)["mean"], [20, 20, 20, 40], rtol=0.15)
    called_off = pd.DataFrame({"date": ["2022-07-21"], "promotion": 0})
    np.testing.assert_allclose(fits.forecast(called_off, seed=0)["mean"], 20, rtol=0.15)
    stock = pd.DataFrame({"product": ["p0", "p1"], "on_hand": 0})
    np.testing.assert_allclose(fits.orders(stock, lead_time=1, target=0.9, seed=0)["demand"], [20, 40], rtol=0.15)


def test_a_backtest_knows_only_what_a_forecast_would():
    promotion = (np.arange(187) % 30 < 5) * 1
    promotion[180:182] = 0
    rows = shop(187, factor=1 + promotion).assign(promotion=promotion)
    blind, told, planned = (
        sw.backtest(sw.ShelfHMM(), rows, origins=1, seed=0, progress=False, **x).rows.query("method == 'shelfwise'")
        for x in ({}, {"known": ["promotion"]}, {"plan": rows[["date", "promotion"]]})
    )
    assert blind["mean"].max() < 25 < 35 < told["mean"].max()
    np.testing.assert_allclose(planned["mean"], told["mean"], rtol=0.02)


def test_sales_without_stock_learn_from_the_stock_given_each_night(tmp_path):
    village = Village(stores=2, products=4, history=98)
    before = village.outcome(28)["achieved"]
    outcome = by_shelfwise(village, tmp_path, 21, 0.95)
    assert not sw.load(tmp_path).verdicts()["lower_bound"].any()
    assert before < 0.9 < outcome["achieved"] and outcome["promised"] >= 0.95
    kept = next(sw.load(tmp_path).store.blocks()).sales.rows
    sold_out = (kept["units"] == kept["stock"]).to_numpy().reshape(8, -1)
    assert (sold_out[:, 98:112] == (village.left[:, 98:112] == 0)).all()
