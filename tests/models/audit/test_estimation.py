import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import optimize, stats
from scipy.special import expit, logit

import shelfwise as sw
from shelfwise.distributions import ZeroRun, empty_log_odds
from shelfwise.inference.modes import stabilized
from shelfwise.models.audit.runs import latest_runs, zero_runs
from shelfwise.models.audit.study import run_shelves

MONEY = {"cost": 2, "margin": 1}


def postponed(rows):
    return rows.assign(date=rows["date"] + pd.Timedelta(days=1500))


def one_shelf(units):
    return pd.DataFrame(
        {"date": pd.date_range("2024-01-01", periods=len(units)), "store": "a", "product": "x", "units": units}
    )


def terms_of(names):
    """The model's terms and their gradient: audits after `given` zeros, and where that is 0 or -1, runs."""
    theta, value, given = pt.dmatrix(), pt.dvector(), pt.dvector()
    chain = {name: pt.sigmoid(theta[:, at]) for at, name in enumerate(names) if name != "prior_oos"}
    log_odds = empty_log_odds(pt.maximum(given, 1), **chain) + (theta[:, -1] if "prior_oos" in names else 0)
    audits = pm.logp(pm.Bernoulli.dist(logit_p=log_odds), pt.minimum(value, 1))
    terms = pt.where(given > 0, audits, pm.logp(ZeroRun.dist(**chain, ended=given >= 0), value))
    terms = stabilized(terms)
    return pytensor.function([theta, value, given], [terms, pt.grad(terms.sum(), theta)], mode="FAST_COMPILE")


@pytest.mark.parametrize("names", ["w p r", "w p r prior_oos", "w p", "w p prior_oos"])
def test_the_gradient_and_the_findings(names):
    rng, size = np.random.default_rng(0), len(names.split())
    terms = np.errstate(all="ignore")(terms_of(names.split()))
    theta = np.repeat(rng.normal(0, 2, (10, size)), 6, axis=0)
    given = rng.choice([-1, 0, 1, 4, 30, 900], 60).astype(float)
    value = np.where(given > 0, rng.integers(2, size=60), rng.integers(1, 9, 60)).astype(float)
    differences = [terms(theta + h, value, given)[0] - terms(theta - h, value, given)[0] for h in np.eye(size) * 1e-6]
    np.testing.assert_allclose(terms(theta, value, given)[1], np.transpose(differences) / 2e-6, atol=1e-6)
    chain = dict(zip(names.split(), expit(theta.T), strict=False))
    np.testing.assert_allclose(np.exp(terms(theta, np.ones(60), np.full(60, 5.0))[0]), sw.oos_given_zeros(5, **chain))


def proposition_4(zeros, w, p, r, prior_oos):
    """By the paper's matrix power, which the package does not use."""
    step = np.array([[r, w], [(1 - r) * p, (1 - w) * p]])
    empty, stocked = np.transpose([np.linalg.matrix_power(step, z - 1) @ [w, (1 - w) * p] for z in zeros])
    return prior_oos * empty / (prior_oos * empty + (1 - prior_oos) * stocked)


def test_runs_multiply_to_the_forward_pass():
    units, (w, p, r) = [2, 0, 0, 1, 3, 0, 0, 0, 1, 0, 0], (0.1, 0.3, 0.8)
    runs, belief = zero_runs(sw.read_sales(one_shelf(units))), np.array([1.0, 0.0])
    for sold in units[1:]:
        belief = belief @ [[1 - w, w], [1 - r, r]] * ([1 - p, 0] if sold else [p, 1])
    terms = terms_of("wpr")(
        np.tile(logit([w, p, r]), (4, 1)), runs["zeros"].to_numpy(float), runs["ended"].to_numpy() - 1.0
    )
    assert terms[0].sum() == pytest.approx(np.log(belief.sum()))


def test_runs_start_only_where_the_shelf_is_known_to_be_stocked():
    sales = sw.read_sales(one_shelf([0, 0, 1, 0, np.nan, 0, 2, 0, 0, 0, 0, 0]))
    audits = one_shelf([0] * 12).iloc[[9]]
    assert zero_runs(sales, audits)[["zeros", "ended"]].to_numpy().tolist() == [[1, False], [3, False], [2, False]]
    assert [latest_runs(sales, x)["zeros"].item() for x in (None, audits)] == [5, 2]


def test_the_parameters_are_recovered(audit_fit, audited):
    found = audit_fit.summary(interval=0.99).set_index("parameter")
    assert all(found.loc[x, "lower"] < audited.parameters[x] < found.loc[x, "upper"] for x in "wpr")
    assert (found["upper"] - found["lower"] < [0.03, 0.05, 0.2]).all() and not audit_fit.learned()["at_prior"].any()
    check = sw.posterior_check(audit_fit, seed=0)
    assert "found empty at z = 4 to 5" in check.table.index and "reproduces" in check.verdict


def test_the_posterior_and_evidence_match_a_grid_for_both_samplers(audited):
    audits = audited.data.to_frame()[:150]
    model = sw.ZeroSalesAudit(
        priors={name: sw.Prior("Beta", alpha=6, beta=b) for name, b in zip("wpr", (60, 9, 2), strict=True)}
    )
    grid = np.meshgrid(*(prior.to_scipy().ppf((np.arange(40) + 0.5) / 40) for _, prior in model.priors))
    chain, weight = dict(zip("prw", grid, strict=True)), 1
    for (z, found), count in audits.groupby(["zeros", "out_of_stock"]).size().items():
        weight = weight * stats.bernoulli(sw.oos_given_zeros(z, **chain)).pmf(found) ** count
    for options in ({}, {"method": "metropolis", "thin": 4, "tune": 1000, "chains": 2, "draws": 1500}):
        with pytest.warns(sw.DataWarning, match="say little about"):
            fit = model.fit(audits, seed=0, progress=False, **options)
        for name, values in chain.items():
            draws = fit.posterior[name].values
            assert draws.mean() == pytest.approx(np.average(values, weights=weight), abs=0.15 * draws.std())
        assert sw.compare({"it": fit}, "lmd", seed=0)["lmd"].item() == pytest.approx(np.log(weight.mean()), abs=0.05)


def test_the_audits_choose_the_filter_and_random_fixes(audit_fit, audited):
    rival = sw.ZeroSalesAudit(random_fixes=False, pool=None).fit(
        audited.data, sales=audited.sales, method="fast", seed=0
    )
    assert sw.compare({"none": rival, "fixes": audit_fit}, "waic").loc["none", "difference"] > 10
    paper = sw.ZeroSalesAudit(formula="paper", pool=None).fit(audited.data, sales=audited.sales, method="fast", seed=0)
    assert paper.posterior["prior_oos"].mean() == pytest.approx(0.5, abs=0.12)  # where it equals the filter


@pytest.mark.parametrize("is_fixed", [False, True])
def test_the_papers_prior_is_recovered_with_w_and_r(is_fixed):
    truth, simulated = (
        {"w": 0.04, "p": 0.4, "r": 0.85, "prior_oos": 0.2},
        sw.ZeroSalesAudit().simulate(stores=60, seed=0),
    )
    audits = simulated.data.to_frame()
    audits["out_of_stock"] = np.random.default_rng(0).random(len(audits)) < proposition_4(audits["zeros"], **truth)
    model = sw.ZeroSalesAudit(formula="paper", prior_oos=0.2 if is_fixed else None, pool=None)
    fit = model.fit(audits, sales=simulated.sales, method="fast", seed=0)
    found = fit.summary(interval=0.99).set_index("parameter")
    assert list(found.index) == list(truth)[: 3 if is_fixed else 4]
    assert all(x.lower < truth[x.Index] < x.upper < x.lower + 0.12 for x in found.itertuples())
    assert fit.oos_given_zeros([2, 6])["mean"].tolist() == pytest.approx(proposition_4([2, 6], **truth), rel=0.2)


def test_pooling_recovers_each_series():
    model = sw.ZeroSalesAudit(pool="series")
    truth = model.simulate(stores=3, products=3, periods=600, seed=0)
    fit = model.fit(truth.data, sales=truth.sales, seed=0, progress=False)
    rows = fit.summary().merge(truth.parameters["series"].melt(["store", "product"], var_name="parameter"))
    assert len(rows) == 27 and rows["value"].between(rows["lower"], rows["upper"]).mean() > 0.85
    assert rows.query("parameter == 'p'")[["mean", "value"]].corr().iloc[0, 1] > 0.9


def test_products_that_are_never_empty_are_not_taken_for_empty():
    rng, means = np.random.default_rng(0), [0.1, 0.2, 0.4, 0.8, 1.5, 3, 6, 12]
    sales = pd.concat([one_shelf(rng.poisson(mean, 365)).assign(product=f"sells {mean}") for mean in means])
    three_zeros = sales[sales.groupby("product")["units"].transform(lambda x: x.rolling(3).sum()) == 0]
    with pytest.warns(sw.DataWarning, match="say little about"):  # since no shelf was ever empty
        fit = sw.ZeroSalesAudit().fit(sales=sales, method="fast", seed=0)
    assert three_zeros.merge(fit.oos_given_zeros(3), on="product")["mean"].mean() < 0.1
    shared = sw.ZeroSalesAudit(pool=None).fit(sales=sales, method="fast", seed=0)
    assert "spread between shelves" in sw.posterior_check(shared, draws=100, seed=0).verdict
    assert "reproduces" in sw.posterior_check(fit, draws=100, seed=0).verdict


def test_maximum_likelihood_and_its_test():
    fixed = sw.ZeroSalesAudit().simulate(stores=60, periods=1000, seed=0)
    found = sw.ZeroSalesAudit().maximum_likelihood(fixed.data, p=0.4)
    assert found.table.loc["random fixes", ["w", "r"]].tolist() == pytest.approx([0.04, 0.85], rel=0.12)
    assert found.p_value == found.p_value_boundary == found.p_value_chi_square / 2 < 1e-6
    model = sw.ZeroSalesAudit(random_fixes=False)
    null = [model.maximum_likelihood(model.simulate(stores=30, periods=150, seed=x).data, p=0.4) for x in range(40)]
    assert 10 <= sum(x.p_value == 1 for x in null) <= 30 and sum(x.p_value < 0.05 for x in null) <= 6
    paper = sw.ZeroSalesAudit(formula="paper").maximum_likelihood(fixed.data, sales=fixed.sales).table.iloc[0]
    hits, zeros = fixed.data.rows["out_of_stock"].mean(), (fixed.sales.rows["units"] == 0).mean()
    assert paper[["prior_oos", "p"]].tolist() == pytest.approx([hits, zeros * (1 - hits)], rel=0.01)


@pytest.mark.parametrize("settings", [{}, {"formula": "paper"}, {"formula": "paper", "prior_oos": 0.1}])
def test_the_papers_test_is_section_6s_whatever_the_formula(audited, settings):
    audits = audited.data.to_frame()[:300]
    counts = pd.crosstab(audits["zeros"], audits["out_of_stock"])

    def loss(w, r=1):
        chance = proposition_4(counts.index, w, 0.4, r, audits["out_of_stock"].mean())
        return -stats.binom.logpmf(counts[True], counts.sum(axis=1), chance).sum()

    null = optimize.minimize_scalar(loss, bounds=(0, 1), options={"xatol": 1e-9})
    free = optimize.minimize(lambda x: loss(*x), [0.1, 0.8], method="Nelder-Mead", bounds=[(1e-6, 1)] * 2, tol=1e-9)
    found = sw.ZeroSalesAudit(**settings).maximum_likelihood(audits, p=0.4)
    assert found.p_value_paper == pytest.approx(stats.chi2(1).sf(2 * (null.fun - free.fun)), rel=1e-3)
    assert (found.p_value_paper == found.p_value_chi_square) == (settings == {"formula": "paper"})


def test_old_evidence_fades(audit_fit, audited):
    drifted = sw.ZeroSalesAudit().simulate(periods=1500, w=0.12, seed=2)
    later = [postponed(x.to_frame()) for x in (drifted.data, drifted.sales)]
    w = [
        audit_fit.update(later[0], sales=later[1], keep=x, method="fast", seed=0).posterior["w"].mean()
        for x in (1, 0.3, 0)
    ]
    assert w[0] < w[1] < w[2] and [w[0], w[2]] == pytest.approx([0.08, 0.12], abs=0.015)
    with pytest.raises(sw.InputError, match="in the fit already"):
        audit_fit.update(audited.data)


def test_thresholds(audit_fit, audited):
    row, truth = audit_fit.thresholds(**MONEY).iloc[0], {"mean_nonzero": 3, **{x: audited.parameters[x] for x in "wpr"}}
    assert row["break_even_lower"] <= sw.audit_threshold(**MONEY, **truth) <= row["break_even_upper"]
    assert row["threshold"] == sw.audit_threshold(**MONEY, **truth, rule="long_run")
    assert audit_fit.threshold_distribution(**MONEY)["probability"].sum() == pytest.approx(1)
    assert audit_fit.thresholds(cost=500, margin=1)["threshold"].item() == np.inf
    assert audit_fit.hit_rate()["hit_rate"].item() == audited.data.rows["out_of_stock"].mean()


def test_visits_are_ranked_by_what_they_save(audit_fit):
    frames = [one_shelf([3] * (9 - z) + [0] * z).assign(product=f"z{z}") for z in (0, 1, 4, 7)]
    sales = postponed(pd.concat(frames))
    assert audit_fit.visits(sales, **MONEY)["product"].tolist() == ["z7", "z4"]
    assert audit_fit.visits(sales, cost=2, margin={"z0": 9, "z1": 1, "z4": 5, "z7": 1}, budget=1)[
        "product"
    ].tolist() == ["z4"]
    last = sales.drop_duplicates("product", keep="last")
    assert audit_fit.visits(sales, **MONEY, audits=last[-1:].assign(zeros=7, out_of_stock=1))["product"].tolist() == [
        "z4"
    ]
    sure = audit_fit.visits(sales, cost=0, margin=1, horizon=50, probabilities=last.assign(p_oos=[0, 1, 0, 0]))
    assert sure["product"].item() == "z1" and sure["expected_saving"].item() == pytest.approx(
        1.8 * 0.81 / 0.19, rel=0.3
    )
    with pytest.raises(sw.InputError, match="no margin for product 'z1'"):
        audit_fit.visits(sales, cost=2, margin={"z0": 1})


def test_the_study_follows_the_papers_steps():
    # 3 sold and 1 stolen; 2 left for a demand of 3 and a theft of 1, so round(1.5) sold; then two zeros bring an audit
    demand, shrinkage = np.array([[3, 3, 2, 1, 4]]), np.array([[1, 1, 0, 0, 0]])
    assert run_shelves(demand, shrinkage, 2, 6, 2.0).ravel().tolist() == [2, 1 + 2 + 1]
    assert run_shelves(demand, shrinkage, 2, 6, np.inf).ravel().tolist() == [1, 1 + 2 + 1 + 4]


def test_the_study():
    table = sw.studies.audit_policies(runs=100, seed=0).set_index(["demand", "cost", "policy"])
    np.testing.assert_allclose(table.xs("P1", level="policy")["audits"], 1 / 15)
    assert table.loc[(7, 1.0, "P4"), "saving"] > 10 * table.loc[(7, 1.0, "P4"), "saving_se"] > 0
    assert table.loc[(1, 2.0, "P4"), "saving"] < 0


@pytest.mark.parametrize("has_dates", [True, False])
def test_the_test_of_r_holds_its_size_and_has_power(has_dates):
    def rejections(fixes, sets):
        model, found = sw.ZeroSalesAudit(random_fixes=fixes), []
        for seed in range(sets):
            truth = model.simulate(stores=10, periods=2000, r=0.7, seed=seed)
            audits = truth.data if has_dates else truth.data.to_frame().drop(columns="date")
            test = model.maximum_likelihood(audits, sales=truth.sales)
            found.append([test.p_value < 0.05, test.p_value_paper < 0.05])
        return np.sum(found, axis=0)

    ours, papers = rejections(False, 20)
    assert ours <= 3 and papers >= 15  # four or more has a chance of 1.6%
    assert rejections(True, 3)[0] == 3
