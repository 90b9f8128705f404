"""Demand where shelves sell out during the day, in a simulated shop that keeps real stock."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import shelfwise as sw
from shelfwise.data.availability.sell_outs import ceilings
from shelfwise.kernels.counts import beyond
from tests.shops import grocer, sales_of, selling_out

FAST = {"method": "fast", "seed": 0, "cores": 1, "progress": False}
SHOP, CUT = {"stores": 3, "products": 2, "days": 125}, "2024-04-09 23:00"


@pytest.mark.parametrize("shape", [np.inf, 1.5])
@pytest.mark.parametrize(("count", "mean"), [(1, 0.2), (8, 10.0), (40, 9.0)])
def test_demand_beyond_the_stock_matches_scipy(count, mean, shape):
    demand = stats.poisson(mean) if shape == np.inf else stats.nbinom(shape, shape / (shape + mean))
    values, uniforms = np.arange(count, 2000), np.linspace(0.01, 0.99, 15)
    chances = demand.pmf(values) / demand.pmf(values).sum()
    means, draws = beyond(*(np.full(15, x, float) for x in (count, mean, shape)), uniforms)
    assert means == pytest.approx(chances @ values, rel=1e-8)
    np.testing.assert_array_equal(draws, values[np.searchsorted(chances.cumsum(), uniforms)])


@pytest.mark.parametrize("by", ["stock", "hour"])
def test_demand_is_restored_and_the_orders_keep_their_promise(by):
    rows, demand = selling_out(by=by, **SHOP)
    fits = sw.ShelfHMM(stock=by == "stock").fit(rows[rows["date"] <= CUT], **FAST)
    found, wanted = fits.demand(daily=True, seed=0), demand[demand["date"] <= CUT]
    wanted = wanted.groupby(["product", "store", wanted["date"].dt.normalize()])["units"].sum().to_numpy()
    assert found["sold"].sum() < 0.85 * wanted.sum() and not found["lower_bound"].any()
    assert found["demand"].sum() == pytest.approx(wanted.sum(), rel=0.04 if by == "stock" else 0.08)
    assert ((found["lower"] <= wanted) & (wanted <= found["upper"])).mean() > (0.93 if by == "stock" else 0.85)
    stock, settings = sw.read_sales(rows).series.assign(on_hand=0), {"lead_time": 0, "shelf_life": 1, "target": 0.95}
    replay = fits.replay_orders(demand[demand["date"] > CUT], stock, **settings, seed=0, progress=False)
    assert replay.totals["fill_rate"] == pytest.approx(0.95, abs=0.025)


def test_daily_totals_alone_are_called_a_lower_bound_and_their_ceiling_is_named():
    rows = selling_out(by="day", **SHOP)[0]
    fits = sw.ShelfHMM().fit(rows, **FAST)
    with pytest.warns(sw.DataWarning, match="pile up at a ceiling"):
        assert fits.demand(seed=0)["lower_bound"].all()
    with pytest.warns(sw.DataWarning, match="6 series pile up at a ceiling: 'product_0' in 'store_0' sold exactly"):
        orders = fits.orders(sw.read_sales(rows).series.assign(on_hand=0), lead_time=0, target=0.9, seed=0)
    assert orders["lower_bound"].all()
    with pytest.warns(sw.DataWarning, match="pile up at a ceiling"):
        sw.Demand().read(rows)
    page = sw.report(fits).html
    assert "Every loss here is a lower bound" in page and "On 6 shelves" in page


def test_smooth_counts_have_no_ceiling():
    rng, days = np.random.default_rng(0), 300
    units = rng.poisson(rng.lognormal(0, 1.5, (2000, 1)), (2000, days)) * rng.choice([1, 1, 6], (2000, 1))
    rows = pd.DataFrame({"store": np.repeat(range(2000), days), "product": "p", "units": units.ravel()})
    assert ceilings(rows, "units").empty
    assert len(ceilings(rows.assign(units=rows["units"].clip(upper=8)), "units")) > 200


def test_the_model_recovers_its_simulator_through_the_stock():
    model = sw.ShelfHMM(2, stock=True, drift=False, depletion=False, supply=False)
    truth = model.simulate(stores=8, periods=250, seed=0)
    rows, fit = truth.sales.to_frame(), model.fit(truth.sales, **FAST)
    draws = pd.DataFrame(fit.posterior["store_parameters"].values[0].mean(axis=1), columns=fit.data.layout.labels)
    errors = (draws - truth.parameters.mean())[["level", "effect(price)", "log_noise_sd"]]
    assert (rows["units"] == rows["stock"]).mean() > 0.15 and (errors.mean() / errors.std()).abs().max() < 3
    replicates = model.predictive(fit.data, fit.draws(20), np.random.default_rng(0)).values
    assert (replicates == fit.observations.merge(rows)["stock"].to_numpy()).mean() == pytest.approx(
        (rows["units"] == rows["stock"]).mean(), abs=0.03
    )


def test_the_built_model_draws_no_more_than_the_stock():
    model = sw.ShelfHMM(2, stock=True, drift=False, depletion=False, supply=False)
    sales = model.simulate(stores=2, periods=30, seed=0).sales
    drawn, stock = (
        pm.draw(model.build(sales)["sales"], 20, random_seed=0, mode="FAST_COMPILE"),
        sales.rows["stock"].to_numpy().reshape(2, 30),
    )
    assert not (drawn > stock).any() and (drawn == stock).any()


def test_a_book_that_is_stuck_at_zero_is_not_believed():
    rows = sales_of(grocer(stores=2, products=1, cover=9, outages=0))
    rows = sw.read_sales(rows.assign(stock=0), stock_at="closing").to_frame()
    with pytest.warns(sw.DataWarning, match="sold out in nearly every period in 2 stores"):
        fit = sw.ShelfHMM(stock=True).fit(rows, **FAST)
    assert fit.demand(seed=0)["lost"].sum() < 0.02 * rows["units"].sum() and fit.demand_is_lower_bound


def test_flags_are_known_states_and_a_saved_fit_scores_with_its_stock(tmp_path):
    rows = selling_out(**SHOP | {"products": 1})[0]
    flagged = rows.assign(in_stock=rows["closing_stock"] > 0).drop(columns="closing_stock")
    found = sw.ShelfHMM(stock=True).fit(flagged, **FAST).detect().merge(flagged)
    np.testing.assert_allclose(found["p_oos"], found["units"] == 0, atol=0.02)
    fit, later = sw.ShelfHMM(stock=True).fit(rows[rows["date"] <= CUT], **FAST), rows[rows["date"] > CUT]
    fit.to_folder(tmp_path)
    nightly = [sw.load(tmp_path).score(x, cores=1, progress=False).detections for _, x in later.groupby("date")]
    both = pd.concat(nightly).merge(fit.detect(later), on=["date", "store"])
    np.testing.assert_allclose(both["p_oos_x"], both["p_oos_y"], atol=1e-8)
    means = (x["mean"] for x in (sw.load(tmp_path).forecast(3, seed=0), fit.forecast(3, sales=later, seed=0)))
    np.testing.assert_allclose(*means, rtol=0.02)
    with pytest.raises(sw.InputError, match="needs 'units', and a column 'stock'"):
        sw.ShelfHMM(stock=True).fit(rows.drop(columns="closing_stock"), **FAST)


def test_one_night_s_stock_is_read_as_the_history_s_was():
    history = sw.read_sales(selling_out(**SHOP)[0].rename(columns={"closing_stock": "stock"}))
    night = pd.DataFrame({"date": ["2024-06-01"], "store": "store_0", "product": "product_0", "units": 7, "stock": 9})
    assert sw.read_sales(night, like=history).rows["stock"].item() == 16


def test_a_day_that_was_busy_in_the_other_stores_lost_more():
    rng, days = np.random.default_rng(0), pd.date_range("2024-01-01", periods=80)
    busy = np.r_[rng.lognormal(0, 0.4, 60), np.tile([2.0, 1, 1, 0.5, 1], 4)]
    units = rng.poisson(30 * busy, (6, 80))
    units[0, 60::5] = units[0, 63::5] = 0
    rows = pd.DataFrame({"date": np.tile(days, 6), "store": np.repeat(list("abcdef"), 80), "units": units.ravel()})
    lost = sw.ShelfHMM(2).fit(rows, **FAST).demand(seed=0)["lost"].to_numpy()
    assert lost[60:80:5].mean() == pytest.approx(60, rel=0.2) and lost[63:80:5].mean() == pytest.approx(15, rel=0.25)
