"""Zeros that are no stockout, through the commands and the calls."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import shelfwise as sw
from tests.data.test_schedule import CASES, DAYS, HOURS, shop, without

FAST = "--method fast --cores 1 --quiet"


@pytest.fixture
def detect(shelfwise):
    def command(rows, options=""):
        (pd.read_csv(CASES / f"{rows}.csv") if isinstance(rows, str) else rows).to_csv("sales.csv", index=False)
        shelfwise(f"detect sales.csv --out out {FAST} {options}")
        return pd.read_csv("out/probabilities.csv", parse_dates=["date"])

    return command


def reorder(shelfwise, options=""):
    shelfwise(f"reorder sales.csv --out plan --target 0.95 --lead-time 2 {FAST} {options}")
    return pd.read_csv("plan/policies.csv").set_index("product")


@pytest.mark.filterwarnings("always::shelfwise.DataWarning")  # audit says that no stockout was seen to learn from
def test_weekend_bread(detect, shelfwise):
    found = detect("weekend_only")
    assert not found["alert"].any() and (found["status"] == "not_offered").sum() == 48
    assert (
        "48 not_offered" in shelfwise("check sales.csv").out and "48 not offered" in Path("out/report.html").read_text()
    )
    policies = reorder(shelfwise, "--probabilities out/probabilities.csv")
    assert policies.loc["Rye", "mean_demand"] == pytest.approx(4.4, abs=0.4)
    shelfwise("audit sales.csv --out round --cost 0 --margin 1 --method fast")
    assert pd.read_csv("round/visits.csv").empty
    axes = sw.plots.timeline(sw.load("out/fits")["Rye"], "store")
    assert "not offered" in axes.get_legend_handles_labels()[1]
    assert detect("weekend_only", "--schedule ignore")["alert"].sum() == 48


@pytest.mark.parametrize("dropped", [[], ["open"]])
def test_closed_days_written_as_zeros(detect, dropped):
    found = detect(pd.read_csv(CASES / "closed_day_zeros.csv").drop(columns=dropped))
    assert not found["alert"].any() and found.query("status == 'closed'")["date"].nunique() == 11


def test_a_season(detect, shelfwise):
    found, fit = detect("seasonal"), sw.load("out/fits")["product"]
    assert not found["alert"].any() and (found["status"] == "out_of_season").sum() == 140
    assert pd.read_csv("out/out_of_season.csv").iloc[0, 2:].tolist() == ["2024-02-09", "2024-06-29", 140]
    demand = fit.demand(seed=0).query("sold == 0")
    assert not demand[["lost", "upper"]].any(axis=None) and not fit.detect()["expected_lost"][demand.index].any()
    assert reorder(shelfwise, "--steady")["mean_demand"].item() == pytest.approx(7.7, abs=0.4)
    assert reorder(shelfwise)["mean_demand"].item() == pytest.approx(fit.forecast(14, seed=0)["mean"].mean(), rel=0.02)
    assert fit.alerts(fit.sales.until("2024-03-07"))["date"].nunique() == 27  # as the nights would have had it


def test_a_short_sunday(detect):
    found = detect("hours_short_sunday")
    shut = (found["date"].dt.day_of_week == 6) & (found["date"].dt.hour >= 11)
    assert not found["alert"][found["date"].dt.day_of_week == 6].any() and (found["status"] == "closed").equals(shut)


def test_a_void(shelfwise):
    Path("sales.csv").write_bytes((CASES / "void.csv").read_bytes())
    shelfwise("reorder sales.csv --out plan --target 0.95 --lead-time 2 --steady --open-orders 1 --quiet")
    assert pd.read_csv("plan/policies.csv")[["reorder_point", "order_up_to"]].iloc[0].tolist() == [12, 25]


def test_a_delisted_product_is_marked_and_its_demand_not_inflated(detect, shelfwise):
    rows = shop([9, 9])
    detect(without(rows, (rows["product"] == 0) & (rows["date"] >= DAYS[56])))
    policies = reorder(shelfwise, "--probabilities out/probabilities.csv --steady")
    assert policies["possibly_delisted"].tolist() == [True, False] and policies["mean_demand"].iloc[0] < 6


def test_real_stockouts_still_alert(detect):
    rows = shop([12, 12, 15], stores=("A", "B", "C"))
    weekend = (rows["product"] == 0) & (rows["date"].dt.day_of_week >= 5)
    missing = (rows["product"] == 0) & (rows["date"] == "2024-03-13") & (rows["store"] == "A")
    everywhere = (rows["product"] == 1) & rows["date"].between("2024-03-04", "2024-03-15")
    assert detect(without(rows, weekend | missing | everywhere))["alert"].equals(missing | everywhere)
    alone = rows[rows["product"] == 1]
    assert detect(without(alone, everywhere))["alert"].sum() == everywhere.sum()


@pytest.mark.parametrize(("dates", "cut"), [(DAYS, DAYS[62]), (HOURS, DAYS[39])])
def test_nights_equal_the_whole_history(detect, shelfwise, dates, cut):
    rows = shop([9, 9, 14, 20], dates, ("A", "B"))
    day = rows["date"].dt.normalize()
    gone = (rows["product"] == 0) & (day.dt.day_of_week < 3) & (day >= DAYS[50 if dates is DAYS else 0])
    gone |= (rows["product"] == 1) & day.between(DAYS[60], DAYS[95])
    gone |= (rows["store"] == "A") & ((day.dt.day_of_week == 6) | day.isin([DAYS[40], DAYS[80]]))
    rows = without(rows, gone)
    detect(rows[day <= cut])
    fits, seen = sw.load("out/fits"), set()
    for _, night in rows[day > cut].groupby(pd.factorize(rows["date"][day > cut])[0] // 6):
        night.to_csv("night.csv", index=False)
        shelfwise("score out/fits night.csv --out night --quiet")
        found = pd.read_csv("night/probabilities.csv", parse_dates=["date"], dtype={"product": str})
        whole = fits.detect(rows[rows["date"] <= night["date"].max()])
        whole["to_save"] = whole["expected_lost"] * 7 / fits.folder.calendar.trading_days
        expected = whole.loc[whole["date"] >= night["date"].min(), list(found)].reset_index(drop=True)
        pd.testing.assert_frame_equal(found, expected, atol=1e-8, check_dtype=False)
        seen |= set(found["status"])
    assert seen >= {"closed", "on_sale", *(("not_offered", "out_of_season") if dates is DAYS else ())}


def test_a_correction_does_not_shut_the_store_and_can_open_it(detect, shelfwise):
    rows = shop([20] * 6)
    detect(without(rows, rows["date"] == DAYS[-2]))
    for day, units, status in (
        (DAYS[-1], [0, 0], "on_sale"),
        (DAYS[-2], [0, 0], "closed"),
        (DAYS[-2], [0, 7], "on_sale"),
    ):
        pd.DataFrame({"date": day, "store": "A", "product": [0, 1], "units": units}).to_csv("night.csv", index=False)
        shelfwise("score out/fits night.csv --out night --quiet --absent missing")
        assert pd.read_csv("night/probabilities.csv")["status"].iloc[0] == status


def test_a_product_alone_and_partitioned_parquet_know_the_closed_days(detect, shelfwise):
    rows = shop([9] * 4, stores=("A", "B"))
    rows = without(rows, rows["date"] == DAYS[60])
    detect(rows)
    rows.to_parquet("parts", partition_cols=["product"])
    shelfwise(f"detect parts --out many {FAST}")
    assert Path("many/probabilities.csv").read_text() == Path("out/probabilities.csv").read_text()
    shelfwise(f"detect parts --out unpooled --no-pool {FAST}")
    expected = pd.read_csv("unpooled/probabilities.csv")
    alone = sw.ShelfHMM().fit(sw.read_sales(rows).for_product("0"), method="fast", seed=0).detect()
    np.testing.assert_allclose(alone["p_oos"], expected["p_oos"][: len(alone)], atol=1e-8)
    assert (alone["status"] == "closed").sum() == 2


@pytest.mark.filterwarnings("always::shelfwise.DataWarning")  # so that the command prints it
def test_a_store_whose_data_stops_is_stale(detect, shelfwise):
    rows = shop([9, 9], stores=("A", "B"))
    rows = without(rows, (rows["product"] == 0) & (rows["date"] > DAYS[-7]))
    detect(rows[(rows["store"] == "A") | (rows["date"] <= DAYS[-3])])
    page = Path("out/report.html").read_text()
    assert "B (stale since 2024-04-19)" in page and "<td>A</td><td>0" in page and "<td>B</td><td>0" not in page
    assert "1 stores are stale" in shelfwise("audit sales.csv --out round --cost 0 --margin 1 --method fast").err
    assert set(pd.read_csv("round/visits.csv")["store"]) == {"A"}
    assert Path("round/stale.csv").read_text() == Path("out/stale.csv").read_text() == "store,last_date\nB,2024-04-19\n"


def test_another_products_sales_are_refused_by_name(detect, shelfwise):
    rows = shop([9]).assign(product="milk")
    early, later = rows[:90], rows[90:]
    detect(early)
    fits, tea, named = sw.load("out/fits"), later.assign(product="tea"), "'milk'.*'tea'"
    fit, found = fits["milk"], tea.assign(out_of_stock=False).drop(columns="units")
    methods = ("oos_probability", "state_probabilities", "detect", "alerts", "most_likely_path", "demand")
    for call in (
        *(getattr(owner, name) for owner in (fit, fits) for name in methods),
        fit.heldout_log_likelihood,
        sw.rivals.ZeroSales().fit(early).alerts,
        lambda x: sw.validate(fit, x, found),
        lambda x: sw.plots.timeline(fit, "A", x),
        sw.Demand().fit(early, method="fast", seed=0).heldout_log_likelihood,
    ):
        with pytest.raises(sw.InputError, match=named):
            call(tea)
    audited = sw.ZeroSalesAudit().simulate(periods=1500, seed=1).sales.to_frame()
    with pytest.raises(sw.InputError, match=named):
        sw.ZeroSalesAudit().fit(sales=audited.assign(product="milk"), method="fast", seed=0).visits(
            tea, cost=1, margin=1
        )
    tea.to_csv("night.csv", index=False)
    assert "'tea'" in shelfwise("score out/fits night.csv --out night", code=2).err
    pd.testing.assert_frame_equal(fit.detect(later.drop(columns="product")), fit.detect(later))


def test_one_products_part_of_a_table_says_nothing_of_the_others():
    sales = sw.read_sales(shop([9, 9]))
    fits = sw.ShelfHMM().fit(sales.until(DAYS[90]), method="fast", seed=0, cores=1, progress=False)
    assert set(fits.detect(sales.after(DAYS[90]).for_product("0"))["product"]) == {"0"}
