import numpy as np
import pytest
from scipy import stats

import shelfwise as sw
from shelfwise.models.fill_rate.cases import papers_correction
from shelfwise.models.fill_rate.curves import CorrectionData


def test_the_walk_integrates_out_as_a_kalman_filter_says(curve):
    data = CorrectionData.read(sw.FillRateCorrection("state_dependent"), curve.data[:60])
    weights, noise, ratio = data.best["weights"], 0.03, 1e-3
    state, spread, move, total = (
        np.linalg.solve(data.basis[1], weights),
        np.zeros((2, 2)),
        np.array([[1, 1], [0, 1]]),
        0,
    )
    for given, value in zip(data.given, data.value, strict=True):
        variance = given**2 * spread[0, 0] + noise**2
        total += stats.norm(given * state[0], variance**0.5).logpdf(value)
        gain = given * spread[0] / variance
        state = move @ (state + gain * (value - given * state[0]))
        spread = move @ (spread - np.outer(gain, gain) * variance) @ move.T + np.diag([0, ratio * noise**2])
    basis, value, walk = data.independent
    assert stats.norm(basis @ weights, noise * np.sqrt(1 + ratio * walk)).logpdf(value).sum() == pytest.approx(total)


def test_the_simulated_curve_is_recovered(correction_fit, curve):
    quadratic = sw.FillRateCorrection("quadratic").fit(curve.data, seed=0, progress=False)
    for fit in (correction_fit, quadratic):
        found = fit.predict(curve.truth["given"])
        assert curve.truth["curve"].between(found["lower"], found["upper"]).mean() > 0.8
        assert curve.data["achieved"].between(found["case_lower"], found["case_upper"]).mean() == pytest.approx(
            0.95, abs=0.03
        )
    table, truth = quadratic.summary(interval=0.99), [*curve.parameters["theta"], curve.parameters["noise_sd"]]
    assert ((table["lower"] < truth) & (truth < table["upper"])).all()


def test_the_papers_experiment():
    study = sw.studies.fill_rate_corrections(seed=0, progress=False)
    errors = study.errors
    assert errors.loc["no_undershoot", "me"] > 0.04 and errors.loc["exact", "rmse"] < 0.002
    assert errors["me"].drop("no_undershoot").abs().max() < 0.006
    # The paper's random split is not ours, so its Table 3 is checked closely on all the cases.
    cases = sw.studies.fill_rate_cases().query("exact > 0.5")
    squares = ((papers_correction("cubic")(cases["no_undershoot"].to_numpy()) - cases["exact"]) ** 2).mean()
    assert [1 - squares / cases["exact"].var(), squares**0.5] == pytest.approx([0.967, 0.0299], abs=0.0015)
    assert errors.loc["cubic", "training_rmse"] == pytest.approx(0.0299, rel=0.1)
    theta = study.fits["quadratic"].summary()[:4]
    assert ((theta["lower"] < [-1.93, 9.9, -13.4, 6.4]) & (theta["upper"] > [-1.93, 9.9, -13.4, 6.4])).all()
    assert sw.compare(study.fits, "waic", progress=False)["difference"].max() < 30


def test_an_inverse_correction_sets_a_policy_nearer_the_target():
    inverse = sw.FillRateCorrection(inverse=True).fit(
        sw.studies.fill_rate_cases().query("achieved > 0.5"), seed=0, progress=False
    )
    settings = {"lead_time": 1, "demand": stats.nbinom(3, 0.4)}
    naive, corrected, exact = (
        sw.reorder_point(20, target=0.85, method=x, **settings) for x in ("no_undershoot", inverse, "exact")
    )
    assert abs(corrected - exact) <= 1 < exact - naive
    with pytest.raises(sw.InputError, match="inverse correction sets policies"):
        sw.fill_rate(3, 20, method=inverse, **settings)
    with pytest.raises(sw.InputError, match="Ask within that range"):
        inverse.predict(0.2)
