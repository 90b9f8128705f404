import pickle

import numpy as np
import pandas as pd
import pytest

import shelfwise as sw
from shelfwise.inference import compiled
from shelfwise.inference.compat import az
from shelfwise.inference.processes import process_pool
from shelfwise.kernels.shelf import kernel
from shelfwise.models.shelf_hmm.data import ShelfData
from tests import oracles

PLAIN = {"mode": "FAST_COMPILE"}
REPLACED = {"level": sw.Prior("StudentT", nu=4, mu=-5, sigma=1), "effect_scale": sw.Prior("Gamma", alpha=2, beta=9)}


@pytest.fixture(scope="module")
def sales():
    return sw.ShelfHMM().simulate(stores=3, periods=30, seed=2).sales


@pytest.mark.parametrize(
    "model", [sw.ShelfHMM(), sw.ShelfHMM(2, covariance="full", covariates=["price"], priors=REPLACED)], ids=repr
)
def test_the_sampled_density_is_that_of_the_built_model(model, sales):
    density, built = ShelfData.read(model, sales).density, model.build(sales)
    flat = density.start(np.random.default_rng(0))
    draws = density.constrain(flat[None])
    np.testing.assert_allclose(density.unconstrain(draws)[0], flat, atol=1e-9)
    value = density.posterior.log_density(density.posterior.unconstrain(draws)[0])[0]
    for variant in (built, model.build(sales, forward="scan")):
        variant.rvs_to_transforms[variant["store_parameters"]] = None
        plain = compiled.Posterior(variant, compiled=False)
        assert value == pytest.approx(plain.log_density(plain.unconstrain(draws)[0])[0], abs=1e-8)
    gradient = density.log_density(flat)[1]
    expected = oracles.central_differences(lambda x: density.log_density(x)[0], flat)
    np.testing.assert_allclose(gradient, expected, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("covariance", ["diagonal", "full"])
def test_the_density_is_the_priors_times_the_likelihood(covariance, sales):
    from scipy import stats

    from shelfwise.inference.correlation import correlation_factor

    model = sw.ShelfHMM(2, covariates=["price"], covariance=covariance)
    data, built = ShelfData.read(model, sales), model.build(sales)
    layout, rng = data.layout, np.random.default_rng(0)
    point = {name: value + rng.normal(0, 0.3, value.shape) for name, value in built.initial_point().items()}
    outputs = built.replace_rvs_by_values(built.free_RVs)
    found = built.compile_fn(outputs, inputs=built.value_vars, **PLAIN)(point)
    values = {variable.name: value for variable, value in zip(built.free_RVs, found, strict=True)}
    mean, scale = (np.hstack([values[block + suffix] for block in layout.blocks]) for suffix in ("", "_scale"))
    factor = (
        correlation_factor(values["partial_correlation"], layout.size, np) if data.correlated else np.eye(layout.size)
    )
    expected = (
        stats.multivariate_normal(mean, np.outer(scale, scale) * (factor @ factor.T))
        .logpdf(values["store_parameters"])
        .sum()
    )
    expected += sum(prior.to_scipy().logpdf(values[name]).sum() for name, prior in data.priors.items())
    expected += data.log_likelihood(values["store_parameters"])[0].sum()
    terms = [variable for variable in built.basic_RVs if variable.name != "partial_correlation"]
    assert built.compile_logp(terms, jacobian=False, **PLAIN)(point) == pytest.approx(expected, abs=1e-8)


def test_other_products_and_variants_share_one_compilation(nuts_fit):
    before = len(compiled._graphs)
    for model, stores in (
        (sw.ShelfHMM(2, emission="poisson", paper=True), 1),
        (sw.ShelfHMM(4, covariates=["month"]), 7),
    ):
        density = ShelfData.read(model, model.simulate(stores=stores, periods=40, seed=0).sales).density
        assert np.isfinite(density.log_density(np.zeros(density.size))[0])
        assert len(density.posterior._graph.compiled.signatures) == 1
    assert len(compiled._graphs) == before


def test_the_model_has_the_users_columns_and_the_papers_parameters_and_nothing_is_fitted(sales, monkeypatch):
    monkeypatch.setattr(kernel, "log_likelihood", None)
    rows = sales.rows.assign(level=np.arange(len(sales)) % 5 * 1.5)
    built = sw.ShelfHMM(covariates=["price", "weekday", "level"]).build(rows)
    for column, name in {
        "price": "price",
        "tickets": "tickets",
        "store_tickets": "store_tickets",
        "level": "level_column",
    }.items():
        np.testing.assert_allclose(built[name].get_value(), rows.pivot(index="store", columns="date", values=column))
    assert built.named_vars_to_dims["tau"] == ("store", "state", "threshold")
    assert {"alpha", "beta", "tau", "rho"} <= {x.name for x in built.deterministics}


def test_the_hidden_states_of_the_built_model_are_those_of_the_fit(fast_fit):
    found = sw.distributions.hidden_states(fast_fit.model.build(fast_fit.sales), fast_fit.posterior)
    for kind in ("filtered", "smoothed"):
        ours = found[kind].sel(state="out_of_stock").mean(["chain", "draw"]).values.ravel()
        np.testing.assert_allclose(ours, fast_fit.oos_probability(kind=kind)["p_oos"], atol=1e-5)


def test_pymc_samples_the_built_model_in_spawned_processes_and_both_predictives_work(sales):
    import pymc as pm

    model = sw.ShelfHMM(2, paper=True, emission="negative_binomial", covariates=[], transition_covariates=[])
    numba = {"compile_kwargs": {"mode": "NUMBA"}}
    with model.build(sales) as built:
        prior = pm.sample_prior_predictive(20, random_seed=0, compile_kwargs=PLAIN)
        trace = pm.sample(
            150,
            tune=200,
            chains=2,
            cores=2,
            mp_ctx="spawn",
            nuts_sampler="pymc",
            random_seed=0,
            progressbar=False,
            compute_convergence_checks=False,
            **numba,
        )
        later = pm.sample_posterior_predictive(trace, random_seed=0, progressbar=False, **numba)
    assert list(built.coords["store"]) == sales.stores
    assert prior["prior_predictive"]["sales"].dims == ("chain", "draw", "store", "date")
    assert float(later["posterior_predictive"]["sales"].mean()) == pytest.approx(sales.rows["tickets"].mean(), rel=0.15)
    ours = model.fit(sales, seed=0, progress=False).posterior["level"]
    assert float(trace["posterior"]["level"].mean()) == pytest.approx(float(ours.mean()), abs=0.5 * float(ours.std()))


def density_by_jax(sales, point):
    import jax
    from pymc.sampling.jax import get_jaxified_logp

    built = sw.ShelfHMM(2, covariates=["price"]).build(sales, forward="scan")
    value, gradient = jax.value_and_grad(get_jaxified_logp(built))([point[x.name] for x in built.value_vars])
    return float(value), np.concatenate([np.ravel(x) for x in gradient])


def test_jax_gives_the_scan_models_density_and_gradient(sales):
    built, rng = sw.ShelfHMM(2, covariates=["price"]).build(sales), np.random.default_rng(0)
    point = {name: x + rng.normal(0, 0.1, x.shape) for name, x in built.initial_point().items()}
    with process_pool(1) as pool:  # a process that has started JAX cannot safely fork, as later tests do
        value, gradient = pool.submit(density_by_jax, sales, point).result()
    assert value == pytest.approx(built.compile_logp(**PLAIN)(point), abs=1e-8)
    np.testing.assert_allclose(gradient, built.compile_dlogp(**PLAIN)(point), rtol=1e-6, atol=1e-8)


def test_arviz_takes_a_fit_directly(nuts_fit):
    summary = az.summary(nuts_fit.idata, var_names=["store_parameters"])
    assert "store_parameters[store_1, level]" in summary.index
    assert nuts_fit.idata["log_likelihood"]["observed"].shape == (4, 1000, len(nuts_fit.observations))


def test_fits_survive_pickling(fast_fit):
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(fast_fit)).detect(), fast_fit.detect())


@pytest.mark.filterwarnings("default:DataTree.ds is deprecated")  # inside ArviZ's psense
def test_the_log_prior_is_that_of_the_top_level_and_serves_prior_sensitivity(nuts_fit):
    found, priors = nuts_fit.idata["log_prior"], nuts_fit.data.priors
    assert set(found.data_vars) == set(priors)
    for name, prior in priors.items():
        np.testing.assert_allclose(found[name], prior.to_scipy().logpdf(nuts_fit.posterior[name].values))
    if hasattr(az, "psense"):  # ArviZ 0.23 has none
        sensitivity = az.psense(nuts_fit.idata, var_names=["effect_contrast_scale"], group="prior")
        assert (sensitivity["effect_contrast_scale"] > 0.05).any()
