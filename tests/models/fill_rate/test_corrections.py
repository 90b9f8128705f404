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
    # The paper has 708 and 303 cases. It puts the bias at its largest between 0.6 and 0.75, and at almost 7%.
    assert [len(study.figure(n)) for n in (5, 7, 9)] == pytest.approx([1011, 708, 303], rel=0.04)
    points = study.figure(5)
    bias = points["no_undershoot"] - points["achieved"]
    assert bias.min() > -0.001 and 0.6 <= bias.groupby(points["achieved"].round(1)).mean().idxmax() <= 0.75
    assert (bias**2).mean() ** 0.5 == pytest.approx(0.07, abs=0.005)
    factors, bars = study.figure(8), study.figure(10).set_index("method")
    printed = np.polynomial.Polynomial([-1.93, 9.9, -13.4, 6.4])(factors["no_undershoot"]) / factors["no_undershoot"]
    assert (factors["state_dependent"] - printed).abs().mean() < 0.03  # the printed weights sum to 0.97 at 1
    misfit = factors.sub(study.figure(6)["state_dependent"], axis=0).abs().mean()
    assert misfit["cubic"] < misfit["quadratic"] < 0.02
    assert bars.loc["cubic"].tolist() == pytest.approx(bars.loc["state_dependent"].tolist(), abs=0.002)


def test_the_case_study():
    sales = sw.Demand().simulate(stores=10, periods=173, cover=9, seed=0).data.to_frame()
    study = sw.studies.fill_rate_case_study(sales, cases=300, seed=0, progress=False)
    for case in study.test_cases[:20].itertuples():
        history = sales.query("store == @case.store and product == @case.product")["units"].to_numpy(int)
        s, full, stock, due, served = case.reorder_point, case.order_up_to, case.order_up_to, (-1, 0), 0
        for t, wanted in enumerate(history):
            served, stock = served + min(stock, wanted), max(stock - wanted, 0) + due[1] * (due[0] == t)
            due = (t + case.lead_time, full - stock) if stock <= s and due[0] <= t else due
        during = history if case.lead_time == 1 else np.add.outer(history, history)
        cycle = full - 2 * s + np.maximum(s - during, 0).mean() + during.mean()
        equation_1 = 1 - np.maximum(during - s, 0).mean() / cycle
        assert [case.achieved, case.no_undershoot] == pytest.approx([served / history.sum(), equation_1])
    # Section 5's findings: equation 1 is too high, more at 0.8 and 0.9 than near 1, and the corrections mend it.
    points, bars = study.figure(11), study.figure(13).set_index("method")
    bias = (points["no_undershoot"] - points["achieved"]).groupby(points["no_undershoot"].round(1)).mean()
    assert (bias > 0).all() and bias[[0.8, 0.9]].min() > bias[1.0]
    assert (bars.iloc[1:].abs() < bars.loc["no_undershoot"] / 2).all(axis=None)
    assert list(study.figure(12))[2:] == list(bars.index[1:]) == ["state_dependent", "quadratic"]
    with pytest.raises(sw.InputError, match="Count in packs"):
        sw.studies.fill_rate_case_study(sales[["date", "store", "product"]].assign(units=1000 * sales["units"]))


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
