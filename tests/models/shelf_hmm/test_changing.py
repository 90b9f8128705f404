"""The built shelf model in an analyst's hands, beyond what the contract asks of every model."""

import dataclasses

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import shelfwise as sw
from shelfwise.inference.compat import groups_of, inference_data
from shelfwise.inference.draws import joined
from shelfwise.inference.evaluate import log_likelihood, simulate
from shelfwise.inference.modes import NUMBA

PLAIN = {"compile_kwargs": {"mode": "FAST_COMPILE"}}
MODEL = sw.ShelfHMM(
    2, paper=True, emission="poisson", covariates=["price", "weekday", "display"], transition_covariates=[]
)


@pytest.fixture(scope="module")
def rows():
    """With a column of text, a day that one store lacks, and a store that begins late."""
    rows = sw.ShelfHMM(2, emission="poisson").simulate(stores=3, periods=60, seed=0).sales.to_frame()
    rows["display"] = np.random.default_rng(0).choice(["end", "front", "shelf"], len(rows))
    return rows.drop(index=[10, *range(60, 65)])


@pytest.fixture(scope="module")
def fit(rows):
    return MODEL.fit(sw.read_sales(rows, absent="missing", start="first_row"), method="fast", seed=0)


def test_unobserved_periods_are_missing_in_every_group(fit):
    with MODEL.build(fit.sales):
        prior = pm.sample_prior_predictive(3, random_seed=0, **PLAIN)
        later = pm.sample_posterior_predictive(fit.idata, random_seed=0, progressbar=False, **PLAIN)
    is_missing = np.zeros((3, 60), bool)
    is_missing[0, 10] = is_missing[1, :5] = True
    for values in (prior["observed_data"], prior["prior_predictive"], later["posterior_predictive"]):
        assert (np.isnan(values["sales"].values) == is_missing).all()
    assert len(fit.idata["observed_data"]["observed"]) == (~is_missing).sum()


def test_a_price_in_money_takes_effect_by_either_call(fit):
    built, draws, rng = MODEL.build(fit.sales), fit.draws(), np.random.default_rng(0)
    price = built["price"].get_value()
    before = np.nansum(simulate(built, draws, rng).reshape(-1, *price.shape), axis=-1)  # by draw and store
    cheaper = pm.do(built, {"price": 0.8 * price})
    pm.set_data({"price": 0.8 * price}, model=built)
    effect = draws["store_parameters"][..., built.coords["parameter"].index("effect(price)")]
    expected = np.average(np.exp(-2 * effect), weights=before)  # two steps of 10%, by each store's own effect
    assert expected > 1.2
    for model in (built, cheaper):
        assert np.nansum(simulate(model, draws, rng)) / before.sum() == pytest.approx(expected, rel=0.05)


def test_later_dates_set_in_the_model_have_the_likelihood_of_the_kernel(rows):
    sales = sw.read_sales(rows, absent="missing")
    earlier, later = sales.until("2024-02-10"), sales.after("2024-02-10")
    fit, built = MODEL.fit(earlier, method="fast", seed=0), MODEL.build(earlier)
    pm.set_data(**fit.data_for(later), model=built)
    draws = fit.draws(3)
    expected = [fit.data.for_same_model(later).log_likelihood(theta)[0] for theta in draws["store_parameters"]]
    np.testing.assert_allclose(log_likelihood(built, draws), expected)
    assert built.coords["date"][0] == np.datetime64("2024-02-11")

    counts = built["units"].get_value()
    counts[0, 3] = np.nan
    pm.set_data({"units": counts}, model=built)
    assert (log_likelihood(built, draws)[:, 0] > np.array(expected)[:, 0]).all()


def test_some_stores_and_periods_without_counts_can_be_predicted(fit):
    future = pd.DataFrame(
        {"date": pd.date_range("2024-03-01", periods=4), "store": "store_3", "units": [0, 9, None, None]}
    )
    with MODEL.build(fit.sales) as built:
        pm.set_data(**fit.data_for(future.assign(price=2.2, display="end")))
        found = pm.sample_posterior_predictive(fit.idata, random_seed=0, progressbar=False, **PLAIN)
    np.testing.assert_array_equal(built["units"].get_value()[2], [0, 9, np.nan, np.nan])
    is_missing = np.isnan(found["posterior_predictive"]["sales"]).any(["chain", "draw"])
    assert is_missing.sum("date").to_series().to_dict() == {"store_1": 4, "store_2": 4, "store_3": 0}


def test_compiled_code_names_the_data_that_do_not_go_together(fit):
    built = MODEL.build(fit.sales)
    function, point = built.compile_logp(mode=NUMBA), built.initial_point()
    assert np.isfinite(function(point))
    for name in ("units", "price", "usual_price", "weekday", "display", "missing", "inspected", "start"):
        before = built[name].get_value()
        for values in (np.concatenate([before] * 50, axis=-1), before[..., :1], before[..., :0]):
            built[name].set_value(values)
            with pytest.raises(ValueError, match=rf"^(\w+ and {name}|{name} and units) differ in their .*data_for"):
                function(point)
        built[name].set_value(before)


def test_the_posterior_has_the_papers_parameters(fit):
    fit = dataclasses.replace(MODEL, paper=True).fit(fit.sales, method="fast", seed=0)
    posterior = groups_of(fit.idata)["posterior"].mean(["chain", "draw"])
    assert posterior["beta"].dims == ("store", "demand_state", "demand_covariate")
    assert posterior["tau"]["state"].values.tolist() == ["out_of_stock", "in_stock"]
    np.testing.assert_allclose(
        posterior["transition"].values.ravel(), fit.transition_probabilities()["mean"], atol=1e-6
    )
    np.testing.assert_allclose(posterior["alpha"][:, 0], posterior["store_parameters"].sel(parameter="level"))


def test_other_data_and_a_changed_likelihood_without_its_model_are_refused(fit):
    built, groups = MODEL.build(fit.sales), groups_of(fit.idata)
    shifted = groups["posterior"].assign(alpha=groups["posterior"]["alpha"] + 0.1)
    with pytest.raises(sw.InputError, match="alpha is not what the built model makes"):
        MODEL.from_idata(fit.sales, shifted)
    with pytest.raises(sw.InputError, match=r"These are draws of ShelfHMM\(states=2, emission"):
        dataclasses.replace(MODEL, epsilon=0.3).from_idata(fit.sales, fit.idata["posterior"])
    other = pm.do(built, {"beta": np.zeros((3, 1, 9))})
    assert "changed in PyMC: likelihood" in repr(MODEL.from_idata(fit.sales, groups["posterior"], model=other))
    with pytest.raises(sw.InputError, match="other values of 'price'"):
        MODEL.from_idata(fit.sales, fit.posterior, model=pm.do(built, {"price": built["price"].get_value() / 2}))
    cheaper = groups["constant_data"].assign(price=groups["constant_data"]["price"] / 2)
    with pytest.raises(sw.InputError, match="other values of 'price'"):
        MODEL.from_idata(fit.sales, inference_data({**groups, "constant_data": cheaper}))


def test_a_variable_held_fixed_and_a_prior_of_the_users_own(fit):
    changed = pm.do(MODEL.build(fit.sales), {"level_scale": 0.25})
    groups = groups_of(fit.idata)
    groups["posterior"] = groups["posterior"].drop_vars("level_scale")
    groups["constant_data"] = groups["constant_data"].assign(level_scale=0.25)
    own = MODEL.from_idata(fit.sales, inference_data(groups), model=changed)
    pd.testing.assert_frame_equal(own.alerts(), fit.alerts())
    assert own.convergence.approximate and "level_scale" not in own.sampled
    assert (joined(groups_of(own.to_idata(predictive=True, seed=0))["prior"])["level_scale"] == 0.25).all()


def test_one_effect_can_have_a_prior_of_its_own(fit):
    def priors(**replaced):
        return sw.ShelfHMM(2, covariates=["weekday", "price"], priors=replaced).read(fit.sales).priors

    found = priors(**{"effect[price]": sw.Prior("Normal", mu=-0.3, sigma=0.1)})["effect"]
    assert found == sw.Prior("Normal", mu=[0] * 6 + [-0.3], sigma=[0.5] * 6 + [0.1])
    with pytest.raises(sw.InputError, match=r"no effect\[rain\].*weekday=Sun, price"):
        priors(**{"effect[rain]": sw.Prior("Normal", mu=0, sigma=1)})
    with pytest.raises(sw.InputError, match="must be one Normal"):
        priors(**{"effect[price]": sw.Prior("Laplace", mu=0, b=1)})


def test_a_posterior_predictive_check_does_not_make_the_data_count_twice(fit):
    def checked():
        with MODEL.build(fit.sales) as built:
            pm.sample_posterior_predictive(fit.idata.sel(draw=[0]), random_seed=0, progressbar=False, **PLAIN)
        return built

    assert "changed" not in repr(MODEL.from_idata(fit.sales, fit.idata, model=checked()))
    assert sw.distributions.hidden_states(checked(), fit.posterior.sel(draw=[0]))["filtered"].sizes["store"] == 3
