import warnings

import pandas as pd
import pytest

import shelfwise as sw

CUT = "2024-03-10"


def written(folder="plan"):
    return pd.read_csv(f"{folder}/forecast.csv", parse_dates=["date"])


def test_it_carries_on_from_the_last_night_scored(shelfwise, chain):
    chain.sales.until(CUT).to_frame().to_csv("history.csv", index=False)
    later = chain.sales.after(CUT).until("2024-03-14")
    later.to_frame().to_csv("later.csv", index=False)
    shelfwise("detect history.csv --out out --method fast --cores 1 --quiet")
    assert "9 series, from 2024-03-11 to 2024-03-13" in shelfwise("forecast out/fits --periods 3 --out plan").out
    shelfwise("score out/fits later.csv --out night --quiet")
    shelfwise("forecast out/fits --periods 7 --out plan --seed 3 --quiet")
    expected = sw.load("out/fits").forecast(7, sales=later, seed=3)
    assert written()["converged"].all() and expected["date"].min() == pd.Timestamp("2024-03-15")
    pd.testing.assert_frame_equal(written().drop(columns="converged"), expected, check_dtype=False, atol=1e-5)

    pd.DataFrame({"Tag": ["16.03.2024"], "Artikel": ["product_2"], "price": [1.0]}).to_csv("prices.csv", index=False)
    with warnings.catch_warnings(action="default", category=sw.DataWarning):
        said = shelfwise("forecast out/fits --future prices.csv --column date=Tag --column product=Artikel --out cheap")
    assert "the data say nothing of 1." in said.err
    both = written("cheap").merge(expected, on=["date", "store", "product"])
    assert len(both) == len(written("cheap")) == 3 and (both["mean_x"] > both["mean_y"]).all()


def test_a_saved_fit_and_what_is_none(shelfwise, fast_fit):
    fast_fit.save("milk.nc")
    shelfwise("forecast milk.nc --periods 2 --out plan")
    assert written()["mean"].to_numpy() == pytest.approx(fast_fit.forecast(2, seed=0)["mean"].to_numpy())
    assert "periods must be a whole number" in shelfwise("forecast milk.nc --periods 0 --out plan", 2).err
    assert "no such file" in shelfwise("forecast none.nc --periods 2 --out plan", 2).err


def test_the_demos_sales_run_through_every_command(shelfwise):
    shelfwise("demo --method fast --out demo")
    given = "demo/simulated_sales.csv --probabilities demo/probabilities.csv --method fast --quiet"
    assert "worth a visit" in shelfwise(f"audit {given} --out round --cost 1 --margin 1").out
    printed = shelfwise(f"reorder {given} --out plan --target 0.9 --lead-time 1")
    assert "Set 60 of 60 policies" in printed.out and not printed.err
    assert "60 series" in shelfwise("forecast demo/fits --periods 7 --out plan").out


def test_the_cores_change_no_forecast_or_order(shelfwise, chain, monkeypatch):
    monkeypatch.setattr("shelfwise.retail.forecasting._SERIES_A_PROCESS", 1)
    chain.sales.until(CUT).to_frame().to_csv("history.csv", index=False)
    shelfwise("detect history.csv --out out --method fast --cores 1 --quiet")
    for cores in (1, 2):
        shelfwise(f"forecast out/fits --periods 3 --out on_{cores} --cores {cores} --quiet")
    pd.testing.assert_frame_equal(written("on_1"), written("on_2"))
    chain.sales.series.assign(on_hand=0).to_csv("stock.csv", index=False)
    for command in ("forecast out/fits --periods 3", "order out/fits --stock stock.csv --lead-time 0 --target 0.9"):
        assert "cores must be a whole number" in shelfwise(f"{command} --out plan --cores 0", 2).err
