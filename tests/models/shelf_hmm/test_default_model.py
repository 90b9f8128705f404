"""The default model: when it is chosen, that every method has the density of `model.py`, and what it recovers."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats
from scipy.special import logsumexp

import shelfwise as sw
from shelfwise.inference.compiled import Posterior
from shelfwise.models.shelf_hmm.joint import joint_data
from tests.shops import findings_of, grocer, sales_of, selling_out, supermarket

FAST = {"method": "fast", "seed": 0, "cores": 1, "progress": False}
MOVING = sw.ShelfHMM(emission="negative_binomial")


class Payday(sw.terms.Term):
    on = ("demand", "run_out")

    def columns(self, periods, state):
        return {"payday": periods.dates.day <= 3}


@pytest.mark.parametrize(
    ("settings", "states"),
    [
        ({}, 2),
        ({"states": 2, "emission": "poisson", "drift": False, "transition_covariates": []}, 2),
        (
            {
                "priors": {
                    "run_out": sw.Prior("Normal", mu=-4, sigma=0.5),
                    "effect_scale": sw.Prior("HalfNormal", sigma=1),
                }
            },
            2,
        ),
        ({"paper": True}, 3),
        ({"states": 3}, 3),
        ({"covariance": "full"}, 3),
        ({"transition_covariates": ["weekday"]}, 3),
        ({"priors": {"log_gap": sw.Prior("Normal", mu=0, sigma=1)}}, 3),
    ],
)
def test_only_a_setting_of_its_own_chooses_the_papers_model(settings, states):
    data = sw.ShelfHMM(**settings).read(sales_of(grocer(products=1, days=20)))
    assert len(data.layout.states) == states and data.is_moving == (states == 2)


def test_settings_that_need_both_models_are_refused():
    rows = sales_of(grocer(products=1, days=20))
    with pytest.raises(sw.InputError, match=r"states=3 needs the paper's model, and drift=True needs the default"):
        sw.ShelfHMM(3, drift=True).read(rows)
    with pytest.raises(sw.InputError, match="a prior for 'log_slow_sd' needs the default"):
        sw.ShelfHMM(paper=True, priors={"log_slow_sd": sw.Prior("Normal", mu=-2, sigma=1)}).read(rows)
    assert sw.ShelfHMM(drift=True).read(sw.ShelfHMM().simulate(stores=2, periods=20, seed=0).sales).is_moving


def assert_same_density(built, retailer):
    plain, rng = Posterior(built, compiled=False), np.random.default_rng(0)
    order = np.hstack([plain.positions[name].ravel() for name in retailer.hierarchy.dims])
    point = retailer.first_point() + rng.normal(0, 0.2, retailer.size)
    value, gradient = plain.log_density(point[np.argsort(order)])
    ours = retailer.log_density(point)
    assert ours[0] == pytest.approx(value, rel=1e-9)
    np.testing.assert_allclose(ours[1], gradient[order], rtol=1e-5, atol=1e-5)


ONE_PRODUCT = {
    "promotions": lambda: (sw.ShelfHMM(terms=[Payday()]), sales_of(supermarket(products=1, stores=3, days=70))),
    "hours": lambda: (sw.ShelfHMM(), sales_of(grocer(products=1, stores=2, days=8, hours=4))),
    "stock": lambda: (sw.ShelfHMM(), selling_out(products=1, stores=2, days=20)[0]),
    "sixes": lambda: (sw.ShelfHMM(), sales_of(grocer(products=1, stores=2, days=30)).eval("units = 6 * units")),
    "plain": lambda: (
        sw.ShelfHMM(emission="poisson", drift=False, covariates=[], priors={"level": sw.Prior("Laplace", mu=2, b=1)}),
        sales_of(grocer(products=1, stores=1, days=20)),
    ),
}


@pytest.mark.parametrize("name", ONE_PRODUCT)
def test_the_density_that_is_sampled_is_that_of_the_built_model(name):
    model, rows = ONE_PRODUCT[name]()
    assert_same_density(model.build(rows), model.read(rows).density)


def test_so_it_is_for_a_retailer_whose_products_differ_in_their_columns_and_dates():
    rows = supermarket(products=4, stores=2, days=30, categories=2)
    rows = rows[(rows["product"] != "product_01") | (rows["date"] > "2024-01-10")]
    rows["price"] = np.where(rows["product"] == "product_02", 2 - 0.3 * (rows["date"].dt.day % 5 == 0), np.nan)
    sales, visits = sw.read_sales(sales_of(rows)), findings_of(rows[rows["date"] > "2024-01-20"]).iloc[::7]
    model = sw.ShelfHMM()
    built = model.build(sales, inspections=visits)
    assert {"category_offset", "product_offset", "store_offset"} <= {x.name for x in built.free_RVs}
    products = [model.read(own, visits[visits["product"] == name]) for name, own in sales.by_product()]
    assert_same_density(built, joint_data(products).retailer)


def test_the_scan_gives_the_same_model():
    model, rows = sw.ShelfHMM(), sales_of(supermarket(products=1, stores=2, days=12))
    assert_same_density(model.build(rows, forward="scan"), model.read(rows).density)


def test_it_recovers_its_simulators_parameters():
    scores = []
    for seed in range(3):
        truth = MOVING.simulate(stores=20, periods=300, seed=seed)
        fit = MOVING.fit(truth.sales, **FAST)
        draws = pd.DataFrame(fit.data.layout.join(fit.posterior)[0], columns=fit.data.layout.labels)
        assert np.exp(draws.pop("log_jump_sd")).quantile(0.975) < 0.5  # there were none, and that is the prior's median
        errors = (draws - truth.population.loc["product_1", "mean"]).dropna(axis=1)
        assert errors.shape[1] > 25 and errors[["effect(price)", "log_noise_sd", "log_slow_sd"]].std().max() < 0.35
        scores.append(errors.mean() / errors.std())
    assert (sum(scores).abs() / np.sqrt(3)).max() < 3.5


def test_the_fast_methods_interval_of_a_price_effect_holds_the_truth():
    held = []
    for seed in range(30):
        truth = MOVING.simulate(stores=4, periods=120, seed=seed)
        _, _, lower, upper = MOVING.fit(truth.sales, **FAST).summary().query("parameter == 'effect[price]'").iloc[0]
        held.append(lower < truth.population.loc[("product_1", "effect(price)"), "mean"] < upper)
        assert upper - lower < 0.4
    assert np.mean(held) >= 0.9


@pytest.mark.parametrize(("hours", "mean"), [(1, 1.0), (1, 8.0), (12, 8.0)])
def test_next_to_nothing_is_lost_on_shelves_that_are_never_empty(hours, mean):
    rows = sales_of(grocer(hours=hours, mean=mean, days=90 if hours == 1 else 60, cover=100, outages=0))
    totals = sw.ShelfHMM().fit(rows, **FAST).demand(seed=0)[["lost", "sold"]].sum()
    assert totals["lost"] < 0.01 * totals["sold"]


@pytest.fixture(scope="module")
def sampled():
    sales = MOVING.simulate(stores=3, periods=70, seed=1).sales
    model = sw.ShelfHMM(covariates=["price"], depletion=False, supply=False)
    return model, sales, model.fit(sales, seed=0, progress=False)


def test_nuts_is_the_default_for_few_rows_and_the_fast_method_agrees_with_it(sampled):
    model, sales, exact = sampled
    fast = model.fit(sales, **FAST, draws=1000)
    assert (
        exact.run.method == "nuts" and exact.converged and f"Pareto k of {fast.convergence.pareto_k:.2f}" in str(fast)
    )
    ours, theirs = (x.data.hierarchy.join(x.draws()) for x in (fast, exact))
    np.testing.assert_array_less(np.abs(ours.mean(axis=0) - theirs.mean(axis=0)), 0.6 * theirs.std(axis=0))
    np.testing.assert_array_less(np.abs(np.log(ours.std(axis=0) / theirs.std(axis=0))), np.log(1.6))
    np.testing.assert_allclose(fast.detect()["p_oos"], exact.detect()["p_oos"], atol=0.1)


def test_the_fast_method_is_the_default_for_many_rows():
    sales = MOVING.simulate(stores=6, periods=180, products=2, seed=0).sales
    assert set(MOVING.fit(sales, seed=0, cores=1, progress=False).verdicts()["method"]) == {"fast"}


def test_the_marginal_likelihood_agrees_with_importance_sampling(sampled):
    fit, rng = sampled[2], np.random.default_rng(0)
    density, points = fit.data.density, fit.data.hierarchy.join(fit.draws())
    proposal = stats.multivariate_t(points.mean(axis=0), np.cov(points.T), df=8)
    proposed = proposal.rvs(8000, random_state=rng)
    weights = np.array([density.log_density(x)[0] for x in proposed]) - proposal.logpdf(proposed)
    table = sw.compare({"default": fit}, by="lmd", seed=0, progress=False)
    assert table["lmd"].item() == pytest.approx(logsumexp(weights) - np.log(len(weights)), abs=0.25)


def test_the_pointwise_terms_sum_to_the_likelihood(sampled):
    fit = sampled[2]
    posterior, point = fit.data.density.posterior, fit.data.hierarchy.join(fit.draws())[0]
    expected = posterior.likelihood.value(posterior.theta(point)).sum()
    assert fit.pointwise_log_likelihood("earlier")[0, 0].sum() == pytest.approx(expected)


def test_its_checks_pass_on_its_own_sales(sampled):
    model, sales, fit = sampled
    assert "reproduces every statistic" in sw.posterior_check(fit, seed=0).verdict
    assert "reproduces every statistic" in sw.prior_check(model, sales, seed=0).verdict


def test_a_stores_own_level_shows_in_its_tables(sampled):
    _, sales, fit = sampled
    sold = sales.after("2024-02-10").to_frame().query("units > 0").groupby("store")["units"].mean()
    np.testing.assert_allclose(fit.purchase_probabilities().query("state == 'in_stock'")["mean"], sold, rtol=0.25)
    chances = fit.oos_probability(interval=0.98)
    assert (chances["lower"] <= chances["p_oos"] + 1e-6).all() and (chances["p_oos"] <= chances["upper"] + 1e-6).all()


def test_the_built_model_takes_other_stores_and_dates(sampled):
    model, sales, fit = sampled
    later = MOVING.simulate(stores=4, periods=77, seed=1).sales.after("2024-03-10")
    with model.build(sales) as built:
        pm.set_data(**fit.data_for(later))
    assert pm.draw(built["sales"], random_seed=0, mode="FAST_COMPILE").shape == (4, 7)


def test_a_subclass_keeps_the_default_model_unless_it_changes_the_likelihood():
    class Sure(sw.ShelfHMM):
        def define(self, data):
            with super().define(data) as model:
                pm.Potential("sure", -50 * (model["level"] - 2) ** 2)
            return model

    class Skipping(sw.ShelfHMM):
        def define(self, data):
            with pm.Model(coords=data.coords) as model:
                selling = pm.Beta("selling", 8, 2)
                super().define(data, emission=lambda mean: pm.ZeroInflatedPoisson.dist(selling, mean))
            return model

    rows = sales_of(grocer(products=1, stores=2, days=15))
    sure, skipping = Sure().read(rows), Skipping().read(rows)
    assert (sure.is_moving, sure.changes) == (True, "priors")
    assert (skipping.is_moving, skipping.changes) == (False, "likelihood")
    with pm.Model(coords=sw.ShelfHMM().build(rows).coords) as mine:
        sw.ShelfHMM().build(rows, demand=pm.Normal("steps", 0, 0.05, dims="date").cumsum())
    assert mine.coords["state"] == ("out_of_stock", "low", "high")


def test_a_subclass_with_a_tight_potential_is_sampled_in_few_steps():
    class KnownPriceEffect(sw.ShelfHMM):
        def define(self, data):
            with super().define(data) as model:
                pm.Potential("experiment", pm.logp(pm.Normal.dist(-0.3, 0.001), model["effect"][0]))
            return model

    sales = sw.ShelfHMM(drift=True).simulate(stores=3, periods=50, seed=0).sales
    fit = KnownPriceEffect().fit(sales, seed=0, progress=False)
    effect = fit.draws()["effect"][:, 0]
    assert effect.mean() == pytest.approx(-0.3, abs=2e-4) and effect.std() == pytest.approx(0.001, rel=0.1)
    assert fit.converged and fit.sample_stats["n_steps"].mean() < 32
