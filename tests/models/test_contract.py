"""What every model does alike."""

import dataclasses
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import shelfwise as sw
from shelfwise.inference.compat import az

FORMATS = Path(__file__).parents[1] / "released/formats"
PLAIN = {"compile_kwargs": {"mode": "FAST_COMPILE"}}
# A model, and the size of a small simulation from it
MODELS = {
    "shelf": (sw.ShelfHMM(2, covariates=["price"]), {"stores": 2, "periods": 40}),
    "audit": (sw.ZeroSalesAudit(), {"periods": 1500}),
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


def test_pymc_takes_the_built_model(case):
    import pymc as pm

    with case[0].build(case[1]) as built:
        prior = pm.sample_prior_predictive(3, random_seed=0, **PLAIN)
        step = pm.NUTS(max_treedepth=2, early_max_treedepth=2, step_scale=0.01, **PLAIN)
        trace = pm.sample(
            4, tune=0, chains=1, step=step, random_seed=0, progressbar=False, compute_convergence_checks=False, **PLAIN
        )
        later = pm.sample_posterior_predictive(trace, random_seed=0, progressbar=False, **PLAIN)
    assert np.isfinite(trace["sample_stats"]["lp"]).all()
    for name in (variable.name for variable in built.observed_RVs):
        shape = trace["observed_data"][name].shape
        assert (prior["prior_predictive"][name].shape, later["posterior_predictive"][name].shape) == (
            (1, 3, *shape),
            (1, 4, *shape),
        )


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
    assert len(az.summary(fit.idata)) == len(sw.diagnose(fit).table)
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
