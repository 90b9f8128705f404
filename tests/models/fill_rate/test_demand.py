import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import logsumexp

import shelfwise as sw
from shelfwise.kernels.counts import count_terms


def relative_means(fit, truth):
    rows = fit.summary().query("parameter == 'mean'").merge(truth.parameters["series"], on=["store", "product"])
    return rows["mean_x"] / rows["mean_y"]


@given(
    st.floats(-4, 6), st.one_of(st.none(), st.floats(-3, 6)), st.integers(1, 400), st.sampled_from([0, 0.3, 1, 2, 3])
)
def test_the_terms_against_scipy(log_mean, log_shape, count, code):
    def expected(theta):
        mean, shape = np.exp(theta[0]), np.exp(theta[-1])
        distribution = stats.poisson(mean) if len(theta) == 1 else stats.nbinom(shape, shape / (shape + mean))
        at_least = logsumexp(distribution.logpmf(np.arange(count, count + 300_000 * (len(theta) - 1) + 2000)))
        return (1 - code % 2) * distribution.logpmf(count) + code % 2 * at_least - (code >= 2) * distribution.logsf(0)

    theta = np.array([log_mean] if log_shape is None else [log_mean, log_shape])
    terms, gradient = count_terms(theta[None], np.array([count * 1.0]), np.array([code % 2.0]), np.array([code // 2.0]))
    assert terms[0] == pytest.approx(expected(theta), rel=1e-7, abs=1e-7)
    step = np.array([1e-4, -2e-4])[: len(theta)]
    assert gradient[0] @ step == pytest.approx(
        (expected(theta + step) - expected(theta - step)) / 2, rel=1e-4, abs=1e-7
    )


def test_each_series_is_recovered_where_raw_sales_fall_short(demand_fit, stocked):
    rows = demand_fit.summary().merge(stocked.parameters["series"].melt(["store", "product"], var_name="parameter"))
    assert rows["value"].between(rows["lower"], rows["upper"]).mean() > 0.8
    assert relative_means(demand_fit, stocked).mean() == pytest.approx(1, abs=0.07)
    assert relative_means(sw.Demand(stockouts="ignore").fit(stocked.data, method="fast", seed=0), stocked).max() < 0.95
    assert (
        sw.posterior_check(demand_fit, seed=0)
        .table["p_value"][["mean", "share of zeros", "dispersion"]]
        .between(0.02, 0.98)
        .all()
    )
    poisson = sw.Demand("poisson").fit(stocked.data, method="fast", seed=0)
    assert sw.compare({"poisson": poisson, "lumpy": demand_fit}, "waic").loc["poisson", "difference"] > 20


def test_every_kind_of_evidence_gives_the_same_fit(stocked):
    rows = stocked.data.to_frame()
    out, bare = rows["units"] == rows["stock"], rows.drop(columns="stock")
    kinds = [
        (rows, {}),
        (bare.assign(in_stock=~out), {}),
        (bare, {"inspections": bare.assign(out_of_stock=out).drop(columns="units")}),
        (bare, {"probabilities": bare.assign(p_oos=out * 1.0)}),
    ]
    first, *others = (sw.Demand().fit(sales, **known, method="fast", seed=0) for sales, known in kinds)
    assert all(fit.posterior.equals(first.posterior) for fit in others)
    with pytest.raises(sw.InputError, match="probabilities match no store"):
        sw.Demand().fit(bare, probabilities=bare.assign(p_oos=0.5, store="elsewhere")[:5])


def test_the_shelf_models_probabilities_remove_the_bias(fast_fit, simulated, cut):
    sales = sw.read_sales(simulated.sales.until(cut).to_frame().rename(columns={"tickets": "units"}))
    truth = sales.to_frame().merge(simulated.truth).query("not out_of_stock").groupby("store")["units"].mean()
    for stockouts in ("censored", "missing"):
        fit = sw.Demand(stockouts=stockouts).fit(sales, probabilities=fast_fit.oos_probability(), method="fast", seed=0)
        np.testing.assert_allclose(fit.summary().query("parameter == 'mean'")["mean"], truth, rtol=0.03)
    assert sales.rows["units"].mean() < 0.96 * truth.mean()


def test_starting_at_the_first_sale_does_not_inflate_slow_movers():
    truth = sw.Demand("poisson").simulate(stores=40, products=20, periods=24, mean=0.15, cover=100, seed=0)
    fit = sw.Demand("poisson").fit(truth.data, method="fast", seed=0)
    assert relative_means(fit, truth).median() == pytest.approx(1, abs=0.1)


def test_policies_under_a_fit(demand_fit, stocked):
    demand, settings = demand_fit.distribution("store_1", "product_1"), {"lead_time": 2, "target": 0.9}
    usual, sure = (sw.reorder_point(60, demand=demand, probability=x, **settings) for x in (None, 0.95))
    chances = [(sw.fill_rate(s, 60, lead_time=2, demand=demand).draws >= 0.9).mean() for s in (sure - 1, sure)]
    assert usual < sure and chances[0] < 0.95 <= chances[1]
    rows = demand_fit.reorder(**settings, steady=True, progress=False).merge(stocked.parameters["series"])
    distributions = [stats.nbinom(x.shape, x.shape / (x.shape + x.mean)) for x in rows.itertuples()]
    true = pd.Series(
        [
            sw.fill_rate(x.reorder_point, x.order_up_to, lead_time=2, demand=distribution)
            for x, distribution in zip(rows.itertuples(), distributions, strict=True)
        ]
    )
    assert true.between(rows["fill_rate_lower"], rows["fill_rate_upper"]).sum() >= 6 and true.mean() == pytest.approx(
        0.9, abs=0.02
    )
    with pytest.raises(sw.InputError, match="8 of this fit's series match"):
        sw.fill_rate(3, 12, lead_time=1, demand=demand_fit)


def test_by_default_policies_follow_a_product_that_has_risen(tmp_path):
    rng, means = np.random.default_rng(0), np.r_[np.full(150, 5.0), np.linspace(5, 18, 20), np.full(30, 18.0)]
    rows = pd.DataFrame({"date": pd.date_range("2024-01-01", periods=200), "units": rng.poisson(means)})
    fit = sw.Demand().fit(rows, method="fast", seed=0)
    fit.save(tmp_path / "demand.nc")
    settings = {"target": 0.95, "lead_time": 3, "progress": False}
    found = fit.reorder(**settings)
    pd.testing.assert_frame_equal(sw.load(tmp_path / "demand.nc").reorder(**settings), found)
    history = rng.poisson(18, 20_000)
    current, steady = (
        sw.replay_policy(x["reorder_point"].item(), x["order_up_to"].item(), lead_time=3, history=history)
        for x in (found, fit.reorder(**settings, steady=True))
    )
    assert steady < 0.7 and current > 0.92 and found["mean_demand"].item() == pytest.approx(18, rel=0.15)


@pytest.mark.parametrize("products", [1, 3])
def test_a_new_store_is_like_the_products_other_stores(products):
    rng, rows = np.random.default_rng(0), sw.Demand().simulate(stores=15, products=products, seed=0).data.to_frame()
    series = rows.groupby(["product", "store"]).ngroup()
    means = 10.0 ** (np.arange(15 * products) // 15) * rng.lognormal(1, 0.3, 15 * products)
    fit = sw.Demand("poisson").fit(
        rows.drop(columns="stock").assign(units=rng.poisson(means[series])), method="fast", draws=400, seed=0
    )
    new = fit.distribution("opening soon", "product_1")
    assert "of a new store" in repr(new)
    assert (np.log(new.mean).mean(), np.log(new.mean).std()) == pytest.approx((1, 0.33), abs=0.15)
    with pytest.raises(sw.InputError, match="0 of this fit's series match"):
        fit.distribution("store_01", "milk")


def test_tickets_stand_in_for_units_with_a_warning(simulated):
    with pytest.warns(sw.DataWarning, match="each ticket counts as one"):
        fit = sw.Demand().fit(simulated.sales, method="fast", seed=0)
    assert fit.summary().query("parameter == 'mean'")["mean"].mean() == pytest.approx(
        simulated.sales.rows["tickets"].mean(), rel=0.05
    )
