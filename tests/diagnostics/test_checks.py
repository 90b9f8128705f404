import numpy as np
import pytest
import xarray as xr
from scipy import stats

import shelfwise as sw
from shelfwise.diagnostics.calibration import calibration_ranks, uniformity
from shelfwise.diagnostics.predictive import STATISTICS
from shelfwise.inference.convergence import assess
from shelfwise.inference.draws import labelled
from tests.diagnostics.normal_mean import NormalFit


def verdict(x=0.0, lp=0.0, diverging=0.0, energy=None):
    rng, dims = np.random.default_rng(0), ("chain", "draw")
    noise = rng.normal(size=(3, 4, 1000))
    energy = noise[2] if energy is None else energy(noise[2])
    found = {"lp": 12 * noise[1] + lp, "diverging": rng.random((4, 1000)) < diverging, "energy": energy}
    return assess(
        labelled({"x": (noise[0] + x).ravel()}, 4, {}, {}),
        xr.Dataset({name: (dims, value) for name, value in found.items()}),
    )


def test_each_fault_is_named_with_advice():
    one_chain = np.array([[0], [0], [1], [0]])
    assert verdict().converged
    assert "disagree on x" in str(verdict(x=one_chain))
    assert verdict(lp=-20 * one_chain).stray_chains == (2,) and "another, worse mode" in str(
        verdict(lp=-20 * one_chain)
    )
    assert "target_accept" in str(verdict(diverging=0.01))
    assert "BFMI" in str(verdict(energy=lambda noise: noise.cumsum(axis=1)))
    assert "effective draws" in str(verdict(x=3 * np.sin(np.arange(1000) / 40)))


def test_diagnose_gives_a_table_and_no_chain_statistics_for_an_approximation(nuts_fit, fast_fit):
    found = sw.diagnose(nuts_fit)
    assert found.converged and found.table.loc["store_parameters[store_2, level]", "ess_bulk"] >= 400
    assert list(sw.diagnose(fast_fit).table) == ["mean", "sd"] and "Approximate" in sw.diagnose(fast_fit)._repr_html_()


def test_the_statistics_keep_series_apart():
    values, series = np.array([2.0, 0, 0, 0, 4, 0, 0, 0]), np.array([0, 0, 0, 1, 1, 1, 1, 1])
    found = {name: statistic(values, series) for name, statistic in STATISTICS.items()}
    assert (found["share of zeros"], found["mean zero run"], found["longest zero run"]) == (0.75, 2, 3)
    assert found["dispersion"] == pytest.approx((3 * values[:3].var() + 5 * values[3:].var()) / 6)


def test_the_right_model_passes_and_one_without_stockouts_fails(nuts_fit):
    assert sw.posterior_check(nuts_fit, seed=0).verdict == "The posterior reproduces every statistic."
    wrong = sw.posterior_check(sw.ShelfHMM(1).fit(nuts_fit.sales, method="fast", seed=0), seed=0)
    assert "share of zeros (higher in the data than in the model)" in wrong.verdict
    assert "longest zero run (higher in the data than in the model)" in wrong._repr_html_()


def test_the_prior_check_covers_the_data_unless_the_prior_is_absurd(simulated):
    assert sw.prior_check(sw.ShelfHMM(), simulated.sales, seed=0).table.eval("lower <= observed <= upper").all()
    absurd = sw.ShelfHMM(priors={"level": sw.Prior("Normal", mu=0, sigma=0.1)})
    assert "mean (lower in the data than in the model)" in sw.prior_check(absurd, simulated.sales, seed=0).verdict


def test_the_checks_serve_any_model():
    fit = NormalFit(np.random.default_rng(0).exponential(size=300))
    check = sw.posterior_check(fit, statistics={"skew": lambda values, _: stats.skew(values)}, seed=0)
    assert check.verdict == "The posterior misses: skew (higher in the data than in the model)."


@pytest.mark.parametrize("widen", [1.0, 0.4])
def test_calibration_tells_a_true_posterior_from_a_narrow_one(widen):
    def trial(seed):
        rng = np.random.default_rng(seed)
        variance = stats.invgamma(3, scale=2).rvs((1, 1), rng)
        mean = rng.normal(0, variance**0.5)
        fit = NormalFit(rng.normal(mean[0], variance[0] ** 0.5, 5), seed=seed + 1, widen=widen)
        return labelled({"mean": mean[0], "variance": variance[0]}, 1, {}, {}), fit

    found = uniformity(calibration_ranks(trial, 150, seed=0, progress=False))
    assert (found["p_value"] > 0.001).to_dict() == {"mean": widen == 1, "variance": True}
