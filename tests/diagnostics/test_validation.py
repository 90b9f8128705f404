import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn import metrics

import shelfwise as sw
from shelfwise.diagnostics.validation import Validation, incidence_groups

FAST = {"method": "fast", "seed": 0, "progress": False}


def record(empty, probability):
    return Validation(
        pd.DataFrame({"out_of_stock": empty, "p_oos": probability, "alert": np.greater(probability, 0.5)})
    )


def confusion(true, false, missed, quiet):
    counts = [true, false, missed, quiet]
    return record(np.repeat([True, False, True, False], counts), np.repeat([1.0, 1, 0, 0], counts))


def test_the_rates_and_the_money_reproduce_the_paper():
    model, retailer = confusion(73, 13, 42, 1514), confusion(65, 26, 50, 1501)  # the counts behind its Table 3
    assert (model.overall[["type_i_error", "false_alarms", "power"]] * 100).round(2).tolist() == [0.85, 15.12, 63.48]
    assert model.overall[["power_lower", "power_upper"]].tolist() == pytest.approx([0.5437, 0.7171], abs=1e-4)
    gain = model.gain_over(retailer, daily_revenue=47.41, visit=5) / 1e6
    assert gain.tolist() == pytest.approx([48.45, 5.58, 54.03], rel=0.01)  # it rounds 6.96 points of power to 7


@given(st.lists(st.tuples(st.booleans(), st.sampled_from([0.0, 0.1, 0.3, 0.6, 0.9, 1.0])), max_size=30))
def test_the_scores_match_scikit_learn(pairs):
    empty, probability = map(np.array, zip((True, 0.7), (False, 0.2), *pairs, strict=True))
    found = record(empty, probability).overall
    assert found["average_precision"] == pytest.approx(metrics.average_precision_score(empty, probability))
    assert found["brier"] == pytest.approx(metrics.brier_score_loss(empty, probability))
    assert found["f1"] == pytest.approx(metrics.f1_score(empty, probability > 0.5))


def test_thresholds_and_the_curve_on_calibrated_probabilities():
    rng = np.random.default_rng(0)
    probability = rng.random(40_000)
    found = record(rng.random(40_000) < probability, probability)
    assert found.threshold_for_budget(0.2) == pytest.approx(0.6, abs=0.02)  # above t, (1 - t) / 2 of alerts are false
    assert found.threshold_for_costs(visit=3, miss=10) == pytest.approx(0.3, abs=0.04)
    np.testing.assert_allclose(found.calibration()["found"], found.calibration()["predicted"], atol=0.03)
    with pytest.raises(sw.InputError, match="No threshold"):
        confusion(1, 9, 0, 0).threshold_for_budget(0.1)


def test_thresholds_count_only_the_periods_that_can_alert():
    truth = sw.ShelfHMM().simulate(stores=6, periods=200, mean_sales=3, seed=1)
    rows, seen = truth.sales.to_frame(), truth.inspections().to_frame()
    fit = sw.ShelfHMM().fit(rows[rows["date"] < "2024-03-01"], **FAST)
    later = rows[rows["date"] >= "2024-03-01"].copy()
    gone = later["store"].isin(["store_1", "store_2"])  # surely empty, but out of season
    later.loc[gone, "tickets"] = 0
    seen.loc[later.index[gone], "out_of_stock"] = True

    def overall(threshold):
        return sw.validate(fit, later, seen, threshold=threshold).overall

    found, tried = sw.validate(fit, later, seen), pd.DataFrame(map(overall, np.linspace(0.05, 0.95, 19)))
    for _, reached in tried.query("0 < false_alarms < 1").iterrows():
        kept = overall(found.threshold_for_budget(reached["false_alarms"]))
        assert kept["false_alarms"] <= reached["false_alarms"] and kept["power"] >= reached["power"]
    tried.loc["chosen"] = overall(found.threshold_for_costs(visit=3, miss=10))
    saved = 10 * tried["power"] * tried["empty"] - 3 * tried["alerts"]
    assert saved["chosen"] == saved.max()


def test_inspections_used_in_fitting_are_never_scored(simulated, cut):
    used = simulated.inspections(0.3, seed=0).until(cut)
    fit = sw.ShelfHMM().fit(simulated.sales.until(cut), inspections=used, **FAST)
    found = sw.validate(fit, simulated.sales, simulated.inspections())
    assert found.rows.merge(used.to_frame()).empty and len(found.rows) + found.used_in_fitting == 600
    assert found.by("store")["inspections"].sum() == len(found.rows)
    with pytest.raises(sw.InputError, match="all used in fitting"):
        sw.validate(fit, simulated.sales, used)


def test_the_predicted_number_of_empty_shelves(fast_fit, simulated):
    count = sw.validate(fast_fit, simulated.sales, simulated.inspections()).empty_shelves(draws=2000, seed=0)
    assert count.predicted.mean() == pytest.approx(
        fast_fit.oos_probability(simulated.sales, kind="smoothed")["p_oos"].sum(), abs=0.3
    )
    assert count.predicted.min() <= count.found <= count.predicted.max() and count.predicted.std() > 0


def test_incidence_groups_are_the_papers():
    rows = pd.DataFrame({"date": "2024-01-01", "product": list("abc"), "tickets": [7, 2, 4], "store_tickets": 1000})
    for version in (rows, rows.drop(columns="store_tickets")):
        assert incidence_groups(sw.read_sales(version)).tolist() == ["high", "low", "medium"]


def test_the_papers_tables(simulated, cut):
    arguments = (simulated.sales, simulated.inspections())
    detectors = sw.studies.compare_detectors(*arguments, train_until=cut, **FAST).xs("all", level="incidence")
    assert (
        len(detectors) == 9 and detectors.loc["hidden Markov model", "f1"] > detectors.loc["low probability, 5%", "f1"]
    )
    variants = sw.studies.compare_variants(*arguments, train_until=cut, **FAST)
    assert len(variants) == 13 and variants.loc[3, True, True]["heldout"] > variants.loc[1, False, False]["heldout"]
    assert variants.loc[3, True, True]["power"] == detectors.loc["hidden Markov model", "power"]
