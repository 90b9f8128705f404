"""Inspections teach the whole chain, however the shelves to visit were chosen from the sales."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit, logit

import shelfwise as sw
from shelfwise.models.shelf_hmm.model import BY_THE_HOUR
from shelfwise.models.shelf_hmm.states.adjustment import Adjustment
from tests.shops import findings_of, grocer, sales_of

FAST = {"method": "fast", "draws": 20, "seed": 0, "cores": 1, "progress": False}
CUT = "2024-02-09"
# Held near the grocer's dynamics, which the default would give up here, so that inspections have an error to mend
GROCERS = sw.ShelfHMM(priors={name: sw.Prior("Normal", mu=mu, sigma=0.3) for name, mu in BY_THE_HOUR["means"].items()})


@pytest.fixture(scope="module")
def shop():
    """Deep stock: a busy day seldom empties a shelf here, though the grocer's dynamics expect it to."""
    rows = grocer(stores=6, products=6, hours=6, mean=4, cover=3, outages=0.1)
    sales = sw.read_sales(sales_of(rows))
    fits = GROCERS.fit(sales.until(CUT), **FAST)
    return rows, sales, fits, fits.detect(sales).merge(rows)


def brier(fits, rows, sales):
    found = fits.detect(sales.after(CUT)).merge(rows)
    return ((found["p_oos"] - found["out_of_stock"]) ** 2).mean(), found


@pytest.fixture(scope="module")
def taught(shop, tmp_path_factory):
    _, sales, _, found = shop
    earlier = found[found["date"] < "2024-02-10"]
    visits = earlier.sample(1500, weights=0.1 + earlier["alert"], random_state=0, replace=True).drop_duplicates()
    assert visits["alert"].mean() > 3 * earlier["alert"].mean()
    folder = tmp_path_factory.mktemp("taught")
    return GROCERS.fit_each(sales.until(CUT), inspections=findings_of(visits), folder=folder, **FAST), folder


def test_visits_that_follow_the_alerts_calibrate_all_shelves(shop, taught):
    (rows, sales, plain, _), fits = shop, taught[0]
    told_everything = GROCERS.fit(sales.until(CUT), inspections=findings_of(rows[rows["date"] < "2024-02-10"]), **FAST)
    before, best = (brier(x, rows, sales)[0] for x in (plain, told_everything))
    after, found = brier(fits, rows, sales)
    assert best < 0.9 * before and before - after > 0.9 * (before - best)
    assert found["p_oos"].mean() == pytest.approx(found["out_of_stock"].mean(), abs=0.02)


def test_they_teach_a_product_that_nobody_inspected(shop):
    rows, sales, plain, found = shop
    visits = found[(found["date"] < "2024-02-10") & (found["product"] != "product_0")].sample(1500, random_state=0)
    fits = GROCERS.fit(sales.until(CUT), inspections=findings_of(visits), **FAST)
    assert brier(fits["product_0"], rows, sales)[0] < 0.85 * brier(plain["product_0"], rows, sales)[0]


def test_without_calibrate_they_only_tell_their_own_periods():
    rows = grocer(products=1, days=40, mean=1.5, outages=0.2)
    model, visits = sw.ShelfHMM(calibrate=False), findings_of(rows[rows["units"] == 0])
    told, plain = (model.fit(sales_of(rows), inspections=x, **FAST) for x in (visits.query("not out_of_stock"), None))
    assert told.posterior.equals(plain.posterior)
    assert told.detect().query("inspected")["p_oos"].max() < 1e-9 < plain.detect().merge(visits)["p_oos"].median()


def test_the_lesson_is_saved_and_used_by_every_table_and_by_score(shop, taught, tmp_path):
    (_, sales, _, _), (fits, folder) = shop, taught
    later = sales.until("2024-02-12").after(CUT)
    fits.save(tmp_path / "all.nc")
    again, expected = sw.load(tmp_path / "all.nc"), fits.detect(later)
    for found in (
        again.detect(later),
        fits.oos_probability(later),
        sw.load(folder).score(later, progress=False).detections,
    ):
        np.testing.assert_allclose(found["p_oos"], expected["p_oos"], atol=1e-8)
    states = fits.state_probabilities(later)
    np.testing.assert_allclose(states["out_of_stock"], expected["p_oos"], atol=1e-8)
    np.testing.assert_allclose(states[["out_of_stock", "in_stock"]].sum(axis=1), 1, atol=1e-8)


@given(st.lists(st.floats(-5, 5), min_size=5, max_size=5))
def test_a_saved_calibration_curve_keeps_the_order_and_the_ends(curve):
    found = Adjustment(curve=curve).calibrated(np.linspace(0, 1, 101))
    assert found[0] == 0 and found[-1] == 1 and (np.diff(found) > -1e-12).all()


def test_a_threshold_comes_from_costs_or_a_budget(shop):
    _, sales, fits, _ = shop
    assert fits.alert_threshold(visit=2, miss=10) == 0.2
    threshold = fits.alert_threshold(sales, budget=3)
    alerts = fits.alerts(sales.after("2024-02-01"), threshold=threshold)
    assert len(alerts.groupby(["store", "product", alerts["date"].dt.date])) == 3 * 28
    assert fits.alert_threshold(sales, visit=1, miss=100, budget=3) == threshold
    for wrong in ({}, {"visit": 5, "miss": 1}, {"visit": 1}, {"budget": 0}):
        with pytest.raises(sw.InputError):
            fits.alert_threshold(**wrong)


def test_validation_weights_visits_that_followed_the_alerts(shop):
    rows, sales, fits, found = shop
    later, found = sales.after(CUT), found[found["date"] >= "2024-02-10"]
    truth = sw.validate(fits, later, findings_of(rows))
    visits = pd.concat([found[found["alert"]], found[~found["alert"]].sample(frac=0.15, random_state=0)])
    weighted, plain = sw.validate(fits, later, findings_of(visits)), visits.query("out_of_stock")["alert"].mean()
    assert "weight" not in truth.rows and "weighted" in repr(weighted) and plain > truth.overall["power"] + 0.1
    assert weighted.overall["power_lower"] < truth.overall["power"] < weighted.overall["power_upper"]
    assert weighted.overall["type_i_error"] == pytest.approx(truth.overall["type_i_error"], abs=0.01)
    only = sw.validate(fits, later, findings_of(found[found["alert"]])).overall
    assert np.isnan(only["power"]) and only["false_alarms"] == pytest.approx(truth.overall["false_alarms"])


def test_in_a_saved_adjustment_other_stores_raise_the_odds_by_how_much_emptier_than_usual_they_are(shop):
    sales, usual = shop[1].for_product("product_0"), np.linspace(0.1, 0.3, 6)
    fit, later = sw.ShelfHMM(3).fit(sales.until(CUT), **FAST), sales.until("2024-02-11").after(CUT)
    plain = fit.detect(later)
    lifted = fit.adjusted(Adjustment(curve=[0.0] * 5, other_stores=2.0, usual=usual)).detect(later)
    others = plain.groupby("date")["p_oos"].transform("sum") - plain["p_oos"]
    hour = plain["date"].dt.hour - plain["date"].dt.hour.min()
    expected = expit(logit(plain["p_oos"]) + 2.0 * (others - 5 * usual[hour]) / 6)
    np.testing.assert_allclose(lifted["p_oos"], expected, atol=1e-6)
