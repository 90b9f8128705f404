"""What a buyer gets from the README's commands with no further option. The files are simulated."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import shelfwise as sw
from shelfwise.cli import run

CASES = Path(__file__).parents[1] / "cases"
FAST = "--method fast --quiet --cores 1"
SERIES = ["store", "product"]
pytestmark = pytest.mark.filterwarnings("default::shelfwise.DataWarning")  # so that the commands print them


@pytest.fixture(scope="module")
def detected_events(tmp_path_factory):
    out = tmp_path_factory.mktemp("events")
    assert run(f"detect {CASES / 'events.csv.gz'} --out {out} {FAST}".split()) == 0
    return out


@pytest.fixture
def events(shelfwise, detected_events):
    """Fifteen products in four stores, up to 2025-05-27, with their fits in out/fits."""
    shutil.copytree(detected_events, "out")
    return pd.read_csv(CASES / "events.csv.gz", parse_dates=["date"])


def order(shelfwise, stock, options, code=0):
    if isinstance(stock, pd.DataFrame):
        stock.to_csv("stock.csv", index=False)
        stock = "stock.csv"
    shelfwise(f"order out/fits --stock {stock} --target 0.95 {options} --out out --quiet", code)
    return pd.read_csv("out/orders.csv", converters={"note": str}).set_index(SERIES)


@pytest.mark.parametrize("alone", [False, True])
def test_a_shelf_that_runs_dry_before_each_delivery_has_alerts_and_an_order(shelfwise, alone):
    rows = pd.read_csv(CASES / "dry_before_delivery.csv")
    rows = rows.query("product == 'milk'") if alone else rows
    rows.to_csv("sales.csv", index=False)
    shelfwise(f"detect sales.csv --out out {FAST}")
    dry = pd.read_csv("out/probabilities.csv").merge(rows.query("units == 0 and stock == 0")[["date", *SERIES]])
    assert len(dry) > 10 and (dry["status"] == "on_sale").all() and dry["alert"].all()
    stock = rows[SERIES].drop_duplicates().assign(on_hand=0)
    found = order(shelfwise, stock, "--lead-time 0 --review 2")
    assert found.loc[("s0", "milk"), "order"] == pytest.approx(28, abs=4)


def test_silence_alone_does_not_stop_a_weekdays_order(shelfwise):
    shelfwise(f"detect {CASES / 'dry_before_delivery.csv'} --no-stock-book --out out {FAST}")
    assert "not_offered" in Path("out/probabilities.csv").read_text() and "cause" not in pd.read_csv("out/alerts.csv")
    stock = pd.DataFrame({"store": ["s0"], "product": "milk", "on_hand": 0})
    found = order(shelfwise, stock, "--lead-time 0 --review 2", code=1).iloc[0]  # the other shelves get no order
    assert found["order"] == pytest.approx(28, abs=5) and "some weekdays" in found["note"]
    assert len(pd.read_csv("out/not_in_stock.csv")) == 5


def test_shelves_on_todays_list_get_an_order_whatever_their_book_says(shelfwise):
    shelfwise(f"detect {CASES / 'supermarket.csv.gz'} --out out {FAST}")
    listed = pd.read_csv("out/today.csv").query("book > 0").set_index(SERIES).index
    doubted = order(shelfwise, CASES / "supermarket_stock.csv", "--lead-time 2")
    counted = order(shelfwise, CASES / "supermarket_stock.csv", "--lead-time 2 --counted")
    assert len(listed) >= 4 and (doubted.loc[listed, "order"] > 0).all() and (counted.loc[listed, "order"] == 0).all()
    assert doubted.loc[("s1", "p9"), "order"] < 50


def test_without_a_book_too_an_empty_shelf_gets_an_order(shelfwise, events):
    stock = events[SERIES].drop_duplicates().assign(on_hand=500)
    found = order(shelfwise, stock, "--lead-time 2")
    assert found.query("order > 0").index.tolist() == [("s0", "delisted_s0")]
    assert "Count it" in found.loc[("s0", "delisted_s0"), "note"]


def test_no_promotion_is_invented_and_a_running_one_goes_on(shelfwise, events):
    plan = pd.read_csv(CASES / "events_future.csv")
    shelfwise(f"forecast out/fits --future {CASES / 'events_future.csv'} --out planned --quiet")
    shelfwise(f"forecast out/fits --periods {plan['date'].nunique()} --out unplanned --quiet")
    planned, unplanned = (
        pd.read_csv(f"{name}/forecast.csv").query("date <= '2025-06-05'").groupby(["product", "date"])["mean"].sum()
        for name in ("planned", "unplanned")
    )
    np.testing.assert_allclose(unplanned, planned, rtol=0.1)
    running = unplanned["promo_running0"].to_numpy()
    assert running[:5].min() > 2 * running[5:].max()


def test_a_product_that_has_stopped_selling_waits_to_be_confirmed(shelfwise, events):
    stock, options = pd.read_csv(CASES / "events_stock.csv"), "--lead-time 2 --review 7"
    found = order(shelfwise, stock, options, code=1)
    withheld = found[found["order"].isna()]
    assert withheld.index.unique("product").tolist() == ["delisted_all"] and "'listed'" in withheld["note"].iloc[0]
    stock["listed"] = np.where(stock["store"] == "s0", "yes", "no")
    confirmed = order(shelfwise, stock, options).xs("delisted_all", level="product")["order"]
    assert confirmed["s0"] > 100 and (confirmed.drop("s0") == 0).all()


def test_reorder_points_rest_on_the_demand_that_orders_do(shelfwise, events):
    line = f"reorder {CASES / 'events.csv.gz'} --target 0.95 --lead-time 2 --out plan {FAST}"
    shelfwise(f"{line} --forecast out/fits --stock {CASES / 'events_stock.csv'}", code=1)
    policies = pd.read_csv("plan/policies.csv").set_index(SERIES)
    assert policies[policies["order_now"].isna()].index.unique("product").tolist() == ["delisted_all"]
    orders = order(shelfwise, CASES / "events_stock.csv", "--lead-time 0 --review 14", code=1)
    unpromoted = [x for x in policies.index if not x[1].startswith(("promo", "delisted_all"))]
    np.testing.assert_allclose(14 * policies.loc[unpromoted, "mean_demand"], orders.loc[unpromoted, "demand"], 0.03)

    shelfwise(line)
    summer = pd.read_csv("plan/policies.csv").query("product == 'summer'")
    assert summer["mean_demand"].mean() == pytest.approx(18, rel=0.15)
    history = np.random.default_rng(0).negative_binomial(20, 20 / (20 + 18), 20_000)
    rates = [
        sw.replay_policy(x.reorder_point, x.order_up_to, lead_time=2, history=history) for x in summer.itertuples()
    ]
    assert np.mean(rates) > 0.93


@pytest.mark.parametrize("name", ["promo_heading", "promo_text"])
def test_promotions_are_recognised_as_exports_give_them(shelfwise, name):
    shelfwise(f"detect {CASES / name}.csv --out out {FAST}")
    shelfwise(f"forecast out/fits --future {CASES / name}_future.csv --out week --quiet")
    assert pd.read_csv("week/forecast.csv")["mean"].tolist() == pytest.approx([10, 30], rel=0.15)

    night = pd.DataFrame({"date": ["2025-04-28"], "store": "north", "product": "tea", "units": 31, "Promo": "3 for 2"})
    night.to_csv("night.csv", index=False)
    assert "missing here" not in shelfwise("score out/fits night.csv --out night --quiet").err
    shelfwise("forecast out/fits --periods 1 --out week --quiet")
    assert pd.read_csv("week/forecast.csv")["mean"].item() == pytest.approx(30, rel=0.15)


def test_a_dated_stock_is_rolled_forward_or_refused(shelfwise):
    shelfwise(f"detect {CASES / 'order_sales.csv'} --out out {FAST}")
    sales, stock = pd.read_csv(CASES / "order_sales.csv"), pd.read_csv(CASES / "old_snapshot.csv")

    def ordered(stock):
        return order(shelfwise, stock, "--lead-time 2 --review 7")["order"].item()

    assert ordered(stock) == ordered(stock.drop(columns="date").assign(on_hand=0))
    assert 69 <= ordered(stock) <= 85  # a steady Poisson demand of this mean, known exactly, would need 69
    tonight = stock.drop(columns="date").assign(on_hand=100 - sales["units"].tail(3).sum())
    assert ordered(stock.assign(date=sales["date"].iloc[-4])) == ordered(tonight)
    assert ordered(tonight.assign(date="2025-05-23")) == ordered(tonight.assign(date="2025-05-24")) == ordered(tonight)

    line = "--stock stock.csv --target 0.95 --lead-time 2 --out out"
    stock.assign(date="2025-05-27").to_csv("stock.csv", index=False)
    assert "dated 2025-05-27, and the sales end on 2025-05-23" in shelfwise(f"order out/fits {line}", 2).err
    stock.assign(due_1=5).to_csv("stock.csv", index=False)
    assert "Give tonight's stock" in shelfwise(f"order out/fits {line}", 2).err
    assert "dated 2025-05-15" in shelfwise(f"reorder {CASES / 'order_sales.csv'} {line}", 2).err


def test_a_store_whose_file_is_cut_short_raises_no_false_alert(shelfwise, events):
    night = pd.read_csv(CASES / "events_night_cut.csv", parse_dates=["date"])
    store = night["store"].value_counts().idxmin()
    for _ in range(2):  # as after a retry
        printed = shelfwise(f"score out/fits {CASES / 'events_night_cut.csv'} --out night --quiet", code=1)
        assert f"rows stop short, and were not scored; --absent zero says none sold ('{store}'" in printed.err
        assert len(pd.read_csv("night/probabilities.csv")) == len(night)
        assert store not in pd.read_csv("night/today.csv")["store"].tolist()
    assert f"Only part of the sales arrived for 2025-05-28 from: {store}." in Path("night/today.html").read_text()
    notes = order(shelfwise, CASES / "events_stock.csv", "--lead-time 2", code=1)["note"]
    assert notes[notes.str.contains("sent no sales")].index.unique("store").tolist() == [store]

    pd.concat([events, night]).to_csv("sales.csv", index=False)
    shelfwise(f"detect sales.csv --out whole {FAST}")
    assert store not in pd.read_csv("whole/today.csv")["store"].tolist()
    assert f"from: {store}." in Path("whole/today.html").read_text()


def test_a_store_that_sent_nothing_is_named_and_keeps_its_alerts(shelfwise):
    shelfwise(f"detect {CASES / 'six_products.csv.gz'} --out out {FAST}")
    before = pd.read_csv("out/today.csv").query("store == 'store_2'")
    shelfwise(f"score out/fits {CASES / 'night_store_missing.csv'} --out night --quiet")
    after = pd.read_csv("night/today.csv").query("store == 'store_2'")
    assert len(before) == 1
    pd.testing.assert_frame_equal(after.reset_index(drop=True), before.reset_index(drop=True))
    page = Path("night/today.html").read_text()
    assert "No sales arrived for 2024-04-10 from: store_2." in page and "last known alerts" in page
    notes = order(shelfwise, CASES / "six_products_stock.csv", "--lead-time 1")["note"]
    assert notes.str.contains("'store_2' sent no sales").groupby("store").sum().tolist() == [0, 6, 0, 0]


def test_from_receipts_every_quantity_is_in_units(shelfwise):
    rng, lines = np.random.default_rng(0), []
    for day in pd.date_range("2024-01-01", periods=60):
        is_empty = day.day in (10, 11)
        products = np.where((rng.random(100) < 0.2) & (not is_empty), "rolls", "milk")
        units = np.where(products == "rolls", 1 + rng.poisson(2, 100), 1)
        lines.append(pd.DataFrame({"date": day, "ticket": range(100), "product": products, "units": units}))
    pd.concat(lines).to_csv("receipts.csv", index=False)
    assert "binomial on tickets" in shelfwise(f"detect receipts.csv --out out {FAST}").out
    demand = pd.read_csv("out/demand.csv").query("product == 'rolls'")
    assert demand["sold"].sum() == pd.concat(lines).query("product == 'rolls'")["units"].sum()
    assert demand["lost"].sum() == pytest.approx(4 * 60, rel=0.15)
    assert pd.read_csv("out/alerts.csv")["expected_lost"].tolist() == pytest.approx([60] * 4, rel=0.15)
    assert "Units lost" in Path("out/report.html").read_text()

    assert "Forecast units" in shelfwise("forecast out/fits --periods 7 --out week --quiet").out
    week = pd.read_csv("week/forecast.csv").query("product == 'rolls'")
    assert week["mean"].mean() == pytest.approx(60, rel=0.1) and (week["quantity"] == "units").all()
    assert sw.plots.forecast(week, "store", sales="receipts.csv").lines[0].get_label() == "units"
    shelfwise("season out/fits --periods 7 --price 2 --wholesale 1 --clearance 0 --out season --quiet")
    season = pd.read_csv("season/season.csv").set_index("product")
    assert season.loc["rolls", "quantity"] == pytest.approx(7 * 60, rel=0.1)
    fit = sw.load("out/fits")["rolls"]
    assert fit.demand_draws(seed=0)["lost"].sum(["store", "date"]).mean() == pytest.approx(4 * 60, rel=0.15)


@pytest.mark.parametrize("options", ["", "--no-stock-book"])
def test_audit_ranks_as_todays_list_does(shelfwise, options):
    records = sw.studies.Supermarket(stores=6, products=16, seed=0).run(150)[0]
    records.to_csv("sales.csv", index=False)
    records.groupby("product", as_index=False).agg(margin=("price", "first")).to_csv("margins.csv", index=False)
    shelfwise(f"detect sales.csv --margin margins.csv --out out {options} {FAST}")
    shelfwise(f"audit sales.csv --cost 0 --margin margins.csv --probabilities out/probabilities.csv --out out {FAST}")
    both = pd.read_csv("out/visits.csv").merge(pd.read_csv("out/today.csv"), on=SERIES)
    assert len(both) >= 3 and both["money_to_save"].is_monotonic_decreasing
