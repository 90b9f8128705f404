import dataclasses

import numpy as np
import pytest
from scipy.special import logsumexp

import shelfwise as sw
from shelfwise.diagnostics.comparison import waic
from shelfwise.inference.compat import USES_DATATREE, az
from shelfwise.kernels.shelf import kernel
from tests.diagnostics.normal_mean import NormalFit

VALUES = np.random.default_rng(0).normal(1, 1, 25)
QUIET = {"seed": 0, "progress": False}
WAIC_OF_ARVIZ = (-3.0210739648852742, 0.08778493880450763, 0.5096033414249901)


def test_lmd_matches_a_conjugate_models_closed_form():
    fits = {"narrow": NormalFit(VALUES, 0.1), "wide": NormalFit(VALUES, 2.0)}
    table = sw.compare(fits, "lmd", **QUIET)
    assert list(table.index) == ["wide", "narrow"] and table["rank"].tolist() == [1, 2]
    for name, fit in fits.items():
        assert abs(table.loc[name, "lmd"] - fit.evidence) < min(0.1, 4 * table.loc[name, "se"])


def test_lmd_warns_when_its_error_is_too_large_to_rank():
    with pytest.warns(sw.ConvergenceWarning, match="too large to rank"):
        sw.compare({"a": NormalFit(VALUES, seed=1), "b": NormalFit(VALUES, seed=2)}, "lmd", **QUIET)


def test_lmd_of_a_small_hmm_agrees_with_averaging_over_the_prior():
    model = sw.ShelfHMM(2, emission="poisson", covariates=[], transition_covariates=[], paper=True)
    fit = model.fit(model.simulate(stores=2, periods=15, mean_sales=3, seed=0).sales, **QUIET)
    data, rng = fit.data, np.random.default_rng(0)
    priors = [[data.priors[name + suffix].to_scipy() for name in data.layout.blocks] for suffix in ("", "_scale")]
    mean, scale = (np.stack([x.rvs((200_000, 1), random_state=rng) for x in part], axis=-1) for part in priors)
    thetas = rng.normal(mean, scale, (200_000, 2, data.layout.size))
    terms = [data.log_likelihood(theta)[0].sum() for theta in thetas]
    assert sw.compare({"hmm": fit}, "lmd", **QUIET)["lmd"].item() == pytest.approx(
        logsumexp(terms) - np.log(len(terms)), abs=0.1
    )


def test_waic_equals_arviz_0_23():
    terms = -np.random.default_rng(0).gamma(2, 0.2, (2, 50, 7))
    ours = waic(terms)
    assert (ours.value, ours.se, ours.parameters) == pytest.approx(WAIC_OF_ARVIZ, abs=1e-10)
    if not USES_DATATREE:
        theirs = az.waic(az.from_dict(log_likelihood={"y": terms}))
        assert (theirs.elpd_waic, theirs.se, theirs.p_waic) == pytest.approx(WAIC_OF_ARVIZ, abs=1e-10)


def test_loo_matches_refitting_without_each_observation():
    exact = sum(NormalFit(VALUES).evidence - NormalFit(np.delete(VALUES, at)).evidence for at in range(len(VALUES)))
    assert sw.compare({"fit": NormalFit(VALUES)}, "loo", **QUIET)["loo"].item() == pytest.approx(exact, abs=0.1)


def test_the_hmms_pointwise_terms(nuts_fit):
    earlier, others = (nuts_fit.pointwise_log_likelihood(given)[1, 7] for given in ("earlier", "others"))
    theta, data = nuts_fit.posterior["store_parameters"].values[1, 7], nuts_fit.data
    panel = data.design.panel

    def total(observed):
        return kernel.log_likelihood(
            theta.copy(), data.layout.structure, data.layout.positions, panel._replace(observed=observed)
        )[0].sum()

    without = panel.observed.copy()
    without[tuple(np.argwhere(without)[200])] = 0
    assert earlier.sum() == pytest.approx(total(panel.observed))
    assert others[200] == pytest.approx(total(panel.observed) - total(without))


@pytest.fixture(scope="module")
def rival_fits():
    base = sw.ShelfHMM(covariates=["price"], transition_covariates=[])
    sales = base.simulate(stores=3, periods=260, mean_sales=30, seed=0).sales
    models = {"three": base, "two": dataclasses.replace(base, states=2), "one": dataclasses.replace(base, states=1)}
    models["no empty state"] = dataclasses.replace(base, oos_state=False)
    return {name: model.fit(sales.until("2024-06-30"), **QUIET) for name, model in models.items()}, sales.after(
        "2024-06-30"
    )


@pytest.mark.parametrize("by", ["lmd", "waic", "loo", "heldout"])
def test_every_criterion_prefers_the_model_that_made_the_data(rival_fits, by):
    fits, later = rival_fits
    table = sw.compare(fits, by, data=later if by == "heldout" else None, **QUIET)
    assert list(table.index.drop("no empty state")) == ["three", "two", "one"]
    assert table.loc["two", "difference"] > 2 * table.loc["two", "difference_se"] > 0
    if by == "lmd":
        assert table.index[0] == "three" and table.loc["no empty state", "difference"] > 10


@pytest.mark.parametrize("by", ["waic", "loo"])
def test_predictive_criteria_prefer_the_fixed_empty_state_on_average(by):
    """Three free states can learn an empty one, and then predict almost as well: one data set cannot tell."""
    model, lead = sw.ShelfHMM(covariates=["price"], transition_covariates=[]), []
    for seed in range(8):
        sales = model.simulate(stores=3, periods=180, seed=seed).sales
        variants = {oos: dataclasses.replace(model, oos_state=oos) for oos in (True, False)}
        fits = {str(oos): variant.fit(sales, method="fast", draws=400, seed=0) for oos, variant in variants.items()}
        table = sw.compare(fits, by, **QUIET)
        lead.append(table.loc["True", by] - table.loc["False", by])
    assert np.mean(lead) > 2 * np.std(lead) / np.sqrt(len(lead))


def test_it_refuses_what_cannot_be_compared(simulated, fast_fit, cut):
    frame, fast = simulated.sales.until(cut).to_frame(), {"method": "fast", "seed": 0}
    shorter = sw.ShelfHMM().fit(frame[frame["date"] < cut], **fast)
    on_units = sw.ShelfHMM().fit(frame.rename(columns={"tickets": "units"}), **fast)
    for fits, options, message in [
        ({"a": fast_fit, "b": shorter}, {"by": "waic"}, "different data"),
        ({"a": fast_fit, "b": on_units}, {"by": "waic"}, "explains tickets and 'b' explains units"),
        ({"a": fast_fit}, {"by": "lmd"}, "approximate"),
        ({"a": fast_fit}, {"by": "heldout", "data": simulated.sales}, "used to fit"),
        ({"a": fast_fit}, {"by": "heldout"}, "go together"),
        ([fast_fit], {}, "by name"),
    ]:
        with pytest.raises(sw.InputError, match=message):
            sw.compare(fits, **options, **QUIET)
