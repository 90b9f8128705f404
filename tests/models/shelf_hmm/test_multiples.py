"""Products that are counted in units and bought several at a time."""

import numpy as np
import pandas as pd
import pytest

import shelfwise as sw
from shelfwise.models.shelf_hmm.design.multiples import find_multiple

FAST = {"method": "fast", "seed": 0, "cores": 1, "progress": False}
CUT = "2023-12-31"


def shop(**rates):
    rng, stores = np.random.default_rng(0), pd.DataFrame({"store": list("abcd")})
    days = stores.merge(pd.DataFrame({"date": pd.date_range("2023-01-01", periods=400)}), "cross")
    return pd.concat([days.assign(product=name, units=rng.poisson(x, len(days))) for name, x in rates.items()])


@pytest.mark.parametrize(("multiple", "rate"), [(2, 0.3), (6, 0.15), (12, 0.05), (4, 20)])
def test_the_multiple_is_found_beside_a_few_single_units(multiple, rate):
    rng = np.random.default_rng(1)
    counts = multiple * rng.poisson(rate, 600) + (rng.random(600) < 0.003)
    assert find_multiple(counts) == multiple


def test_ordinary_sales_and_a_fixed_supply_have_none():
    rng = np.random.default_rng(2)
    ordinary = [rng.poisson(rate, size) for rate in (0.1, 2, 6, 1000) for size in (1, 5, 30, 400) for _ in range(20)]
    assert {find_multiple(x) for x in [*ordinary, 12 * (rng.random(300) < 0.9)]} == {1}


def test_a_product_that_sells_by_the_six_is_not_taken_for_an_empty_shelf():
    rows = shop(cans=0.15, milk=5, bread=3)
    rows.loc[rows["product"] == "cans", "units"] *= 6
    sales = sw.read_sales(rows)
    fits = sw.ShelfHMM().fit(sales.until(CUT), **FAST)
    assert fits.score(sales.after(CUT), progress=False).detections.query("product == 'cans'")["alert"].mean() < 0.02
    assert fits.forecast(28, seed=0).query("product == 'cans'")["mean"].mean() == pytest.approx(0.9, rel=0.25)
    assert not (fits["cans"].forecast_draws(7, seed=0)["sales"] % 6).any()


def test_counting_in_packs_or_in_units_gives_the_same_answers():
    packs = shop(cans=2)
    packs.loc[packs["date"].between("2023-12-20", "2023-12-27"), "units"] = 0
    by_pack, by_unit = (sw.ShelfHMM().fit(x, **FAST) for x in (packs, packs.assign(units=6 * packs["units"])))
    ours, theirs = by_unit.detect(), by_pack.detect()
    np.testing.assert_allclose(ours["p_oos"], theirs["p_oos"], atol=0.1)
    assert ours["expected_lost"].sum() == pytest.approx(6 * theirs["expected_lost"].sum(), rel=0.05)
    assert by_unit.demand()["lost"].sum() == pytest.approx(6 * by_pack.demand()["lost"].sum(), rel=0.05)
