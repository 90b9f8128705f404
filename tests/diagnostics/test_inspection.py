import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import shelfwise as sw

FAST = {"method": "fast", "seed": 0, "progress": False}
PLAIN = {"emission": "poisson", "covariates": [], "transition_covariates": [], "paper": True}


def shop(dates, run_out, stay_out, mean, stores=6):
    """Sales and true states of a two-state chain, whose chances may differ by period."""
    rng, empty = np.random.default_rng(0), np.zeros((stores, len(dates)), bool)
    run_out, stay_out = np.broadcast_to(run_out, len(dates)), np.broadcast_to(stay_out, len(dates))
    for t in range(1, len(dates)):
        empty[:, t] = rng.random(stores) < np.where(empty[:, t - 1], stay_out[t], run_out[t])
    rows = pd.MultiIndex.from_product([range(stores), dates], names=["store", "date"]).to_frame(index=False)
    return rows.assign(units=rng.poisson(mean * ~empty.ravel())), rows.assign(out_of_stock=empty.ravel())


def missed(check):
    return set(check.table.query("missed")["by"])


def test_true_models_pass():
    passed = []
    for seed in range(20):
        truth = sw.ShelfHMM().simulate(stores=4, periods=150, mean_sales=3, seed=seed)
        fit = sw.ShelfHMM().fit(truth.sales, **FAST)
        passed.append(sw.inspection_check(fit, truth.inspections(0.5, seed=seed), seed=seed).passed)
    assert sum(passed) >= 18


def test_a_model_without_the_empty_state_fails(simulated):
    check = sw.inspection_check(sw.ShelfHMM(1).fit(simulated.sales, **FAST), simulated.inspections(), seed=0)
    assert (
        "overall" in missed(check) and "Shelves are empty more often" in check.verdict and "states=2" in check.verdict
    )


def test_wrong_spell_lengths_fail():
    sales, truth = shop(pd.date_range("2024-01-01", periods=300), run_out=0.03, stay_out=0.85, mean=1.2)
    fixed = {"stay_out": sw.Prior("Normal", mu=-1, sigma=0.01), "stay_out_scale": sw.Prior("HalfNormal", sigma=0.01)}
    read = sw.read_sales(sales, schedule="ignore")
    free, short = (sw.ShelfHMM(2, priors=x, **PLAIN).fit(read, **FAST) for x in ({}, fixed))
    assert sw.inspection_check(free, truth, seed=0).passed
    verdict = sw.inspection_check(short, truth, seed=0).verdict
    assert "Empty spells are longer" in verdict and "stay_out" in verdict
    ranks = sw.compare({"short": short, "free": free}, "inspections", inspections=truth, progress=False)
    assert ranks.index[0] == "free" and ranks.loc["short", "difference"] > 2 * ranks.loc["short", "difference_se"]
    chance = free.detect()["p_oos"].clip(0.001, 0.999)
    expected = np.log(np.where(truth["out_of_stock"], chance, 1 - chance)).sum()
    assert ranks.loc["free", "inspections"] == pytest.approx(expected)


def test_a_missing_clock_fails():
    hours = pd.date_range("2024-01-01", periods=24 * 50, freq="h")
    hours = hours[(hours.hour >= 8) & (hours.hour < 21)]
    sales, truth = shop(hours, 0.3 * (hours.hour >= 18), 1.0 * (hours.hour > 8), mean=0.8)
    zero, tiny = sw.Prior("Normal", mu=0, sigma=0.01), sw.Prior("HalfNormal", sigma=0.01)
    clock = ("night_stay_out", "night_run_out", "stay_out_by_hour", "run_out_by_hour")
    priors = dict.fromkeys(clock, zero) | {f"{name}_scale": tiny for name in clock}
    check = sw.inspection_check(sw.ShelfHMM(2, priors=priors, **PLAIN).fit(sales, **FAST), truth, seed=0)
    assert "Evening shelves are empty more often than the model thinks" in check.verdict
    assert "Covariate('hour', on='run_out')" in check.verdict


def test_the_draws_are_the_smoothed_states_and_reach_arviz(fast_fit, simulated, cut):
    import arviz as az

    check = sw.inspection_check(fast_fit, simulated.inspections(), sales=simulated.sales.after(cut), draws=1000, seed=0)
    idata, smoothed = check.to_idata(), fast_fit.oos_probability(simulated.sales, kind="smoothed")["p_oos"]
    np.testing.assert_allclose(
        idata["posterior_predictive"]["out_of_stock"].mean(["chain", "draw"]), smoothed, atol=0.06
    )
    assert check.table.loc["overall", "observed"] == simulated.truth["out_of_stock"].mean()
    assert "had seen none of the 600" in check.verdict
    assert sw.plots.inspections(check).get_yticklabels()[1].get_text() == "store store_1"
    (az.plot_ppc if hasattr(az, "plot_ppc") else az.plot_ppc_pava)(idata)
    pyplot.close("all")
    with pytest.warns(sw.DataWarning, match="120 of 600 inspections match no sales"):
        sw.inspection_check(fast_fit, simulated.inspections(), seed=0)


def test_inspections_that_were_fitted_are_marked_and_do_not_foretell_themselves():
    truth = sw.ShelfHMM().simulate(stores=3, products=2, periods=100, mean_sales=1, seed=0)
    told = truth.inspections().until("2024-01-31")
    fits = sw.ShelfHMM().fit(truth.sales, inspections=told, cores=1, **FAST)
    check = sw.inspection_check(fits, truth.inspections(), seed=0)
    assert check.rows["seen"].sum() == len(told) and f"had seen {len(told)} of these 600" in check.verdict
    drawn = check.to_idata()["posterior_predictive"]["out_of_stock"].values[0][:, check.rows["seen"]]
    assert (drawn.std(axis=0) > 0).mean() > 0.1 and "product product_2" in check.table.index
    assert "foretold" in sw.report(fits, inspections=told).html


def test_fits_of_many_products_are_compared_by_their_sums():
    sales = sw.ShelfHMM().simulate(stores=3, products=2, periods=100, seed=0).sales
    fits = {states: sw.ShelfHMM(states).fit(sales.until("2024-03-15"), cores=1, **FAST) for states in (1, 3)}
    for by, data in (("waic", None), ("heldout", sales.after("2024-03-15"))):
        table = sw.compare(fits, by, data=data, progress=False)
        alone = sum(sw.compare({3: fit}, by, data=data, progress=False)[by].item() for fit in fits[3].values())
        assert table.index[0] == 3 and table.loc[3, by] == pytest.approx(alone)


def test_audits_check_the_audit_model(audit_fit, audited):
    check = sw.inspection_check(audit_fit, audited.data, seed=0)
    assert check.passed and check.rows["seen"].all() and "zeros 3 to 4" in check.table.index
    wrong = sw.inspection_check(audit_fit, audited.data.to_frame().assign(out_of_stock=True), seed=0)
    assert "zeros" in missed(wrong) and not wrong.rows["seen"].all()


def test_the_model_meets_each_rival_at_its_error_rates():
    truth = sw.ShelfHMM().simulate(stores=6, periods=200, mean_sales=3, seed=0)
    options = {"train_until": "2024-04-15", "matched": True, "cores": 1, **FAST}
    table = sw.studies.compare_detectors(truth.sales, truth.inspections(), **options)
    for rate in ("type_i_error", "false_alarms"):
        own = table.xs(rate, level="matched").dropna()
        assert len(own) > 4 and (own[f"model_{rate}"] <= own[rate] + 1e-9).all()
        assert own["model_power"].mean() > own["power"].mean()


def test_the_papers_priors_allow_its_estimates(simulated):
    """From its Tables 5 and 6, for a price that is 5% lower: half a step."""
    fit = sw.ShelfHMM(paper=True).fit(simulated.sales, **FAST)
    assert fit.describe()["covariates"] == "price, weekday, month"

    def slope(usual, cheap):
        return 2 * (np.log(usual / (1 - usual)) - np.log(cheap / (1 - cheap)))

    low, high = slope(0.00913, 0.29215), slope(0.01428, 0.0185)
    for name, value in {
        "effect": (low + high) / 2,
        "effect_contrast": high - low,
        "transition_effect": slope(0.43, 0.79),
    }.items():
        centre, spread = (np.ravel(x)[0] for x in fit.data.priors[name].centre_and_spread())
        assert abs(value - centre) < 2 * spread
