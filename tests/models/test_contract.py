"""What every model does alike."""

import dataclasses
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib import pyplot

import shelfwise as sw
from shelfwise.inference.compat import USES_DATATREE, az, groups_of, inference_data
from shelfwise.inference.compiled import Posterior
from shelfwise.inference.draws import joined
from shelfwise.inference.evaluate import log_likelihood, simulate

FORMATS = Path(__file__).parents[1] / "released/formats"
PLAIN = {"compile_kwargs": {"mode": "FAST_COMPILE"}}
QUIETLY = {"cores": 1, "random_seed": 0, "progressbar": False, "compute_convergence_checks": False, **PLAIN}
# A model, and the size of a small simulation from it
MODELS = {
    "shelf": (sw.ShelfHMM(2, covariates=["price"]), {"stores": 2, "periods": 40}),
    "audit": (sw.ZeroSalesAudit(pool=None), {"periods": 1500}),
    "substitution": (
        sw.SubstitutionLogit(fixed=["price"], random=["purchase"]),
        {"products": 3, "stores": 2, "periods": 5, "stock": 5},
    ),
    "demand": (sw.Demand(), {"stores": 2, "periods": 30}),
    "correction": (sw.FillRateCorrection("quadratic"), {"cases": 40}),
    "response": (sw.StockoutResponse(), {"stores": 3, "customers": 30}),
    "season": (sw.SeasonSales(), {"stores": 1, "periods": 10}),
}
# The fits are short on purpose. Each model's own tests check that a default one converges.
pytestmark = pytest.mark.filterwarnings("always::shelfwise.ConvergenceWarning", "always::shelfwise.DataWarning")


@pytest.fixture(scope="module", params=MODELS)
def case(request):
    model, size = MODELS[request.param]
    return model, model.simulate(**size, seed=0).data, size


def quick(model, data, seed=0, draws=120):
    return model.fit(data, draws=draws, tune=60, chains=2, seed=seed, progress=False)


@pytest.fixture(scope="module")
def fit(case):
    with pytest.warns(sw.ConvergenceWarning, match="Not converged"):
        return quick(*case[:2])


def test_every_exported_model_is_here():
    exported = {getattr(sw, name) for name in sw.__all__ if hasattr(getattr(sw, name), "simulate")}
    assert exported == {type(model) for model, _ in MODELS.values()}


def test_settings_are_frozen_printable_and_checked(case):
    model = case[0]
    assert eval(f"sw.{model!r}") == pickle.loads(pickle.dumps(model)) == model and hash(model) is not None
    with pytest.raises(dataclasses.FrozenInstanceError):
        model.priors = ()
    with pytest.raises(sw.InputError, match="There is no prior called 'nonsense'"):
        dataclasses.replace(model, priors={"nonsense": sw.Prior("Normal", mu=0, sigma=1)})
    with pytest.raises(sw.InputError, match="no sampling option 'samples'"):
        model.fit(case[1], samples=5)


@pytest.fixture(scope="module")
def sampled(case):
    """The built model with a variable and a potential of the user's own, and a few of PyMC's draws from it."""
    import pymc as pm

    with case[0].build(case[1]) as built:
        pm.Potential("belief", -((pm.Normal("mine") - built.free_RVs[0].mean()) ** 2))
        step = pm.NUTS(max_treedepth=2, early_max_treedepth=2, step_scale=1e-4, **PLAIN)
        return built, pm.sample(5, tune=0, chains=2, step=step, **QUIETLY)


def test_pymc_takes_the_built_model(case, sampled):
    import pymc as pm

    trace = sampled[1]
    with case[0].build(case[1]) as built:
        prior = pm.sample_prior_predictive(3, random_seed=0, **PLAIN)
        later = pm.sample_posterior_predictive(trace, random_seed=0, progressbar=False, **PLAIN)
        terms = pm.compute_log_likelihood(
            trace, extend_inferencedata=False, progressbar=False, compile_kwargs={"mode": "FAST_COMPILE"}
        )
    assert np.isfinite(trace["sample_stats"]["lp"]).all()
    for name in (variable.name for variable in built.observed_RVs):
        shape = trace["observed_data"][name].shape
        assert prior["prior_predictive"][name].shape == (1, 3, *shape)
        assert later["posterior_predictive"][name].shape == (2, 5, *shape)
        assert np.isfinite(terms[name]).all()


def test_a_users_own_draws_make_a_whole_fit(case, fit, sampled, tmp_path):
    (model, data, _), (built, trace) = case, sampled
    with pytest.warns(sw.ConvergenceWarning, match="Not converged"):
        own = model.from_idata(data, trace, model=built)
    assert type(own) is type(fit) and set(own.posterior) == {*fit.posterior, "mine"} and "changed model" in repr(own)
    assert "mine" in sw.diagnose(own).table.index and set(fit.summary()["parameter"]) <= set(own.summary()["parameter"])
    name = built.free_RVs[0].name
    np.testing.assert_array_equal(own.posterior[name], trace["posterior"][name])
    assert own.idata["log_likelihood"]["observed"].shape == (2, 5, len(fit.observations))
    assert len(sw.posterior_check(own, draws=5, seed=0).table)
    with pytest.warns(sw.DataWarning, match="prior groups .* left out: its model has a Potential"):
        assert "prior" not in groups_of(own.to_idata(predictive=True, seed=0))
    own.save(tmp_path / "own.nc")
    for later in (sw.load(tmp_path / "own.nc"), pickle.loads(pickle.dumps(own)), model.from_idata(data, trace)):
        xr.testing.assert_equal(later.posterior, own.posterior)
        with pytest.raises(sw.InputError, match="no lmd: its draws may be of a changed model"):
            later.log_marginal_likelihood(np.random.default_rng(0))


def test_draws_of_the_built_model_as_it_is_are_known_for_such(case, fit):
    import pymc as pm

    with case[0].build(case[1]):
        step = pm.NUTS(max_treedepth=1, early_max_treedepth=1, step_scale=0.01, **PLAIN)
        trace = pm.sample(4, tune=0, chains=1, step=step, **QUIETLY)
        assert "changed" not in repr(case[0].from_idata(case[1], trace))  # as a user may, inside the model
    again = case[0].from_idata(case[1], fit.idata)
    xr.testing.assert_equal(again.posterior, fit.posterior)
    assert "changed" not in repr(again) and again.convergence.max_rhat == fit.convergence.max_rhat


def test_the_marginal_likelihood_of_a_changed_model_is_that_models(case, fit):
    import pymc as pm

    with case[0].build(case[1]) as built:
        pm.Potential("constant", 0 * built.free_RVs[0].sum() - 20)
    if "sold_out_at" in fit.posterior:  # a fit keeps the times, and not the clocks that were sampled
        with pytest.raises(sw.InputError, match=r"posterior has no sell_out_clock\. Give the model that was sampled"):
            case[0].from_idata(case[1], fit.idata, model=built)
        return
    changed, rng = case[0].from_idata(case[1], fit.idata, model=built), np.random.default_rng(0)
    assert changed.log_marginal_likelihood(rng).value == pytest.approx(
        fit.log_marginal_likelihood(rng).value - 20, abs=2
    )


def test_draws_that_do_not_belong_are_refused(case, sampled):
    (model, data, size), (built, trace) = case, sampled
    groups, first = groups_of(trace), built.free_RVs[0].name
    with pytest.raises(sw.InputError, match=f"posterior has no {first}"):
        model.from_idata(data, groups["posterior"].drop_vars(first))
    with pytest.raises(sw.InputError, match=r"other values of|coord .* differs"):
        model.from_idata(model.simulate(**size, seed=1).data, trace)
    with pytest.raises(sw.InputError, match="has no posterior group"):
        model.from_idata(data, inference_data({"prior": groups["posterior"]}))
    for dim in built.named_vars_to_dims.get(built.free_RVs[-2].name, ())[:1]:
        labels = groups["posterior"][dim].values.tolist()
        with pytest.raises(sw.InputError, match=f"coord '{dim}' .* only the draws have 'odd'.* have '{labels[0]}'"):
            model.from_idata(data, groups["posterior"].assign_coords({dim: ["odd", *labels[1:]]}))
        backwards = model.from_idata(data, groups["posterior"].sel({dim: labels[::-1]}))
        xr.testing.assert_equal(backwards.posterior, model.from_idata(data, trace).posterior)


def larger(case):
    model, _, size = case
    changes = {"periods": 7, "stores": 1, "cases": 7}
    return model.simulate(**{name: x + changes.get(name, 0) for name, x in size.items()}, seed=1).data


def test_other_dates_and_stores_can_be_set(case, fit):
    import pymc as pm

    other, rng = larger(case), np.random.default_rng(0)
    with case[0].build(case[1]) as built:
        pm.set_data(**fit.data_for(other))
        prior = pm.sample_prior_predictive(3, random_seed=0, **PLAIN)
    draws, expected = (
        joined(prior["prior"].to_dataset() if USES_DATATREE else prior["prior"]),
        case[0].define(fit.data.for_same_model(other)),
    )
    np.testing.assert_allclose(log_likelihood(built, draws), log_likelihood(expected, draws))
    assert simulate(built, draws, rng).shape[1] != simulate(case[0].build(case[1]), fit.draws(2), rng).shape[1]


def test_setting_only_some_data_is_an_error_and_never_a_crash(case, fit):
    """On compiled code, which checks least. The shelf model's own tests do this for its built form."""
    if isinstance(case[0], sw.ShelfHMM):
        built, compiled = case[0].build(case[1]), False
    else:
        built, compiled = (
            fit.data.density.posterior.model if hasattr(fit.data.density, "posterior") else fit.data.density.model,
            True,
        )
    posterior, refused = Posterior(built, compiled=compiled), 0
    for variable in (x for x in built.data_vars if x.ndim and x in posterior._data):
        before = variable.get_value()
        for values in (np.concatenate([before] * 3), before[:-2]):
            posterior.set_data({variable.name: values})
            try:
                posterior.log_density(posterior.centre)
            except (ValueError, IndexError, AssertionError):
                refused += 1
            else:
                assert variable.name not in {built.rvs_to_values[x].name for x in built.observed_RVs}
        posterior.set_data({variable.name: before})
    assert refused >= 4


def test_do_and_observe_take_effect(case, fit):
    import pymc as pm

    built, rng = case[0].build(case[1]), np.random.default_rng(0)
    draws = joined(fit.posterior, 20)
    name, observed = (
        next(x for x in ("store_parameters", "group_parameters", "theta", "mean", "weights", "p") if x in draws),
        built.observed_RVs[-1],
    )
    value = draws.pop(name).mean(axis=0)
    found = [simulate(pm.do(built, {name: value * x}), draws, np.random.default_rng(0)) for x in (1, 0.3)]
    expected = simulate(built, {**draws, name: np.array([value * 0.3] * len(found[0]))}, rng)
    np.testing.assert_allclose(found[1], expected)
    assert not np.allclose(found[0], expected, equal_nan=True)

    before = built.rvs_to_values[observed].eval(mode="FAST_COMPILE")
    other = before.copy()
    at = np.flatnonzero(
        (before > 0)
        & (
            before < built["opening_stock"].get_value()
            if "opening_stock" in built.named_vars
            else before < built["stock"].get_value()
            if "stock" in built.named_vars
            else True
        )
    )[0]
    other.flat[at] -= 1
    point = {**fit.draws(2), "sell_out_clock": np.zeros((2, len(built.coords.get("sell_out", ()))))}
    changed = log_likelihood(pm.observe(built, {observed.name: other}), point)
    assert not np.allclose(changed, log_likelihood(built, point))


@pytest.fixture(scope="module")
def whole(fit):
    return fit.to_idata(predictive=True, seed=0)


def test_every_group_is_there_under_one_name(case, fit, whole):
    groups, built = groups_of(whole), case[0].build(case[1])
    for name in ("prior_predictive", "posterior_predictive", "log_likelihood", "observed_data"):
        assert list(groups[name]) == ["observed"] and groups[name].sizes["observation"] == len(fit.observations)
    assert groups["posterior_predictive"].sizes == groups["log_likelihood"].sizes
    assert set(groups["constant_data"]) == {x.name for x in built.data_vars}
    derived = {x.name for x in built.deterministics if not x.name.startswith("population_")}
    assert set(groups["posterior"]) == {*fit.posterior, *derived}
    assert set(groups["prior"]) == set(groups["posterior"]) - {"sold_out_at", "excess_score"}
    seen, simulated = groups["observed_data"]["observed"], groups["posterior_predictive"]["observed"]
    assert float(simulated.mean()) == pytest.approx(float(seen.mean()), rel=0.25)
    xr.testing.assert_equal(
        groups_of(fit.to_idata(predictive=True, seed=0))["prior_predictive"], groups["prior_predictive"]
    )


@pytest.mark.filterwarnings("always:Estimated shape parameter of Pareto", "always:.*look binary")
@pytest.mark.filterwarnings("always:Data.* is deprecated, use:FutureWarning")  # ArviZ's own use of xarray
@pytest.mark.filterwarnings("always::DeprecationWarning:arviz")  # and 0.23's of Matplotlib and pandas
def test_arviz_plots_and_compares_it_unaided(fit, whole):
    names = [str(name) for name, x in fit.posterior.items() if x.ndim == 2][:2]
    pyplot.close("all")
    if USES_DATATREE:
        is_count = isinstance(fit.model, sw.ShelfHMM | sw.Demand)
        figures = [az.plot_ppc_dist(whole, kind="ecdf"), az.plot_loo_pit(whole)]
        figures += [az.plot_ppc_rootogram(whole)] if is_count else []
        figures += [az.plot_prior_posterior(whole, var_names=names), az.plot_forest(whole)]
        pit = az.loo_pit(whole)["observed"].values
    else:
        figures = [az.plot_ppc(whole, num_pp_samples=20), az.plot_loo_pit(whole, y="observed")]
        figures += [az.plot_dist_comparison(whole, var_names=names), az.plot_forest(whole, combined=True)]
        pit = az.loo_pit(whole, y="observed")
    assert len(pyplot.get_fignums()) == len(figures)
    pyplot.close("all")
    assert pit.shape == (len(fit.observations),) and 0.2 < pit.mean() < 0.8
    table = az.compare({"one": whole, "same": fit.idata}, **({"round_to": 6} if USES_DATATREE else {}))
    ours = sw.compare({"it": fit}, "loo", progress=False)["loo"].item()
    assert table["elpd" if USES_DATATREE else "elpd_loo"].to_numpy(float) == pytest.approx(ours, rel=0.02)


def test_both_predictive_checks(case, fit):
    checks = sw.prior_check(case[0], case[1], draws=50, seed=0), sw.posterior_check(fit, draws=50, seed=0)
    widths = [check.table["upper"] - check.table["lower"] for check in checks]
    assert checks[0].observed.equals(checks[1].observed) and widths[1].sum() < widths[0].sum()
    assert checks[1].table["p_value"].between(0.01, 0.99).mean() >= 0.75


def test_the_same_seed_gives_the_same_result(case):
    model, data, size = case
    again = model.simulate(**size, seed=0).data
    pd.testing.assert_frame_equal(*(getattr(x, "rows", x) for x in (data, again)))
    first, second, other = (quick(model, data, seed, draws=10).posterior for seed in (1, 1, 2))
    assert first.equals(second) and not first.equals(other)


def test_comparison_and_arviz(case, fit):
    scores = {by: sw.compare({"it": fit}, by, seed=0, progress=False)[by].item() for by in ("lmd", "waic", "loo")}
    assert scores["lmd"] < scores["waic"] == pytest.approx(scores["loo"], rel=0.03)
    assert len(az.summary(fit.idata, var_names=list(fit.posterior))) == len(sw.diagnose(fit).table)
    assert {"parameter", "mean", "lower", "upper"} <= set(fit.summary())
    other = case[0].simulate(**case[2], seed=1).data
    if hasattr(other, "rows"):
        with pytest.raises(sw.InputError, match="were used to fit"):
            sw.compare({"it": fit}, "heldout", data=case[1])
        other = other.to_frame().assign(date=lambda rows: rows["date"] + pd.DateOffset(years=5))
    assert np.isfinite(sw.compare({"it": fit}, "heldout", data=other)["heldout"].item())


def test_save_and_load(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = sw.load(tmp_path / "fit.nc")
    assert type(loaded) is type(fit) and loaded.model == fit.model and repr(loaded) == repr(fit)
    xr.testing.assert_equal(loaded.posterior, fit.posterior)
    pd.testing.assert_frame_equal(loaded.observations, fit.observations)
    np.testing.assert_allclose(loaded.pointwise_log_likelihood("others"), fit.pointwise_log_likelihood("others"))
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(fit)).summary(), fit.summary())


@pytest.mark.parametrize("name", list(MODELS)[1:])  # the shelf model's own tests have its formats
def test_format_1_opens(name):
    """These files are never written again: they stand for what users have saved."""
    fit, expected = sw.load(FORMATS / "1" / f"{name}.nc"), pd.read_csv(FORMATS / "1" / "expected.csv", index_col="name")
    assert fit.summary()["mean"].sum() == pytest.approx(expected.loc[name, "parameters"], rel=1e-9)
    # Five Monte Carlo errors where missing data is integrated out by sampling, which differs between platforms
    noise = 0.15 if name in ("substitution", "season") else 1e-6
    found = fit.pointwise_log_likelihood("others").mean()
    assert found == pytest.approx(expected.loc[name, "log_likelihood"], abs=noise)
