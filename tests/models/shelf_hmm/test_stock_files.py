"""Retailers' stock files and calendars. Each order must be that of the same facts in our own terms."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import shelfwise as sw
from shelfwise.cli import run
from shelfwise.data.parsing.weekdays import weekday_set
from shelfwise.retail.orders.policy import Policy
from shelfwise.retail.orders.schedule import scheduled

CASES = Path(__file__).parents[2] / "cases"
FAST = {"method": "fast", "seed": 0, "progress": False}
WEEKLY = {"lead_time": 2, "review": 7, "target": 0.95, "seed": 0}


@pytest.fixture(scope="module")
def fit():
    """Its sales end on Friday, 23 May 2025."""
    return sw.ShelfHMM().fit(CASES / "order_sales.csv", **FAST)


def tea(**columns):
    return pd.DataFrame({"store": ["north"], "product": "tea", **columns})


def written(headings, *rows):
    text = "\n".join([f"Store,SKU,{headings}", *(f"north,tea,{row}" for row in rows)])
    return pd.read_csv(io.StringIO(text), dtype=str)


SAME = {
    "dated_due": (CASES / "dated_due.csv", {"on_hand": 20, "due_3": 60}, {}),
    "pack": (CASES / "settings_in_stock.csv", {"on_hand": 20}, {"pack": 24}),
    "minimum": (CASES / "minimum.csv", {"on_hand": 80}, {"minimum": 48}),
    "reserved": (CASES / "reserved.csv", {"on_hand": 20}, {}),
    "expired": (CASES / "expiry_date.csv", {"on_hand": 0}, {}),
    "bare dates": (written("SOH,2025-05-25,2025-05-27", "20,10,30"), {"on_hand": 20, "due_2": 10, "due_4": 30}, {}),
    "named month": (written("SOH,ETA 26 May 2025", "20,60"), {"on_hand": 20, "due_3": 60}, {}),
    "a total beside": (written("SOH,due_3,On Order", "20,60,60"), {"on_hand": 20, "due_3": 60}, {}),
    "rows of deliveries": (
        written("On Hand,Qty,Expected Date", "20,10,25/05/2025", "20,30,27/05/2025", ",5,28/05/2025"),
        {"on_hand": 20, "due_2": 10, "due_4": 30, "due_5": 5},
        {},
    ),
    "nothing on order": (written("On Hand,On Order,ETA", "20,0,"), {"on_hand": 20}, {}),
    "overdue": (written("On Hand,On Order,ETA", "20,40,2025-05-21"), {"on_hand": 20, "due_1": 40}, {}),
    "lots": (
        written("Batch,Qty,Best Before", "a,10,2025-05-23", "b,50,2025-05-25", "c,30,"),
        {"on_hand": 80, "expiring_2": 50},
        {},
    ),
    "available": (written("On Hand,Available", "100,20"), {"on_hand": 20}, {}),
    "net already": (written("Available,Allocated", "20,80"), {"on_hand": 20}, {}),
    "terms": (
        written("Stock,Case Size,MOQ,Lead Time (weeks)", "20,12,0,1"),
        {"on_hand": 20},
        {"pack": 12, "lead_time": 7},
    ),
    "blank terms": (written("Stock,Case Size,Lead Time", "20,,"), {"on_hand": 20}, {}),
    "both ends of the day": (written("Opening Stock,Closing Stock,due_1", "33,20,0"), {"on_hand": 20}, {}),
}


@pytest.mark.parametrize("case", SAME)
def test_no_column_that_bears_on_an_order_is_ignored(fit, case):
    stock, plain, settings = SAME[case]
    expected = fit.orders(tea(**plain), **WEEKLY | settings)
    figures = ["order", "arrives", "lost", "on_hand"]
    pd.testing.assert_frame_equal(fit.orders(stock, **WEEKLY)[figures], expected[figures])


def test_a_minimum_is_met_by_whole_packs_and_only_if_anything_is_needed(fit):
    assert 0 < fit.orders(tea(on_hand=80), **WEEKLY)["order"].item() < 48
    assert fit.orders(tea(on_hand=80), minimum=48, pack=10, **WEEKLY)["order"].item() == 50
    assert fit.orders(tea(on_hand=500), minimum=48, **WEEKLY)["order"].item() == 0
    costs = {"lead_time": 0, "holding": 0.2, "shortage": 1, "seed": 0}
    assert [fit.orders(tea(on_hand=0), minimum=x, **costs)["order"].item() for x in (18, 200)] == [18, 0]


@pytest.mark.parametrize(
    "stock", [CASES / "discontinued.csv", written("Stock,Active", "20,No"), tea(stock=20, delisted=1)]
)
def test_a_product_that_is_no_longer_listed_gets_none(fit, stock):
    order = fit.orders(stock, **WEEKLY).iloc[0]
    assert order["order"] == 0 and "no longer listed" in order["note"]


@pytest.mark.parametrize(
    ("stock", "message"),
    [
        (CASES / "undated_beside_due.csv", "'on_order' does not say when"),
        (written("Stock,On Order,ETA", "20,5,"), "'On Order' does not say when"),
        (written("Stock,ETA", "20,2025-05-26"), "column 'ETA': no column says how many"),
        (written("Stock,Qty,ETA", "20,5,2025-05-26", "21,5,2025-05-27"), "position 1, column 'Stock': this differs"),
        (written("Stock,Pack,Case Size", "20,6,12"), "'Pack' and 'Case Size' are both the pack"),
        (written("Stock,Pack", "20,1.5"), "'Pack' must be a whole number"),
        (written("Stock,Expires", "20,soon"), "column 'Expires'"),
        (written("Stock,Delivery Days", "20,often"), "'often' names no weekdays"),
    ],
)
def test_what_is_unclear_is_named(fit, stock, message):
    with pytest.raises(sw.InputError, match=message):
        fit.orders(stock, **WEEKLY)


def test_an_unknown_column_that_may_matter_gives_a_warning(fit):
    with pytest.warns(sw.DataWarning, match="'Back Orders' is not used"):
        fit.orders(written("Stock,due_1,Back Orders", "20,0,5"), **WEEKLY)


def test_the_commands_say_how_each_column_was_understood(capsys):
    assert run(["check", str(CASES / "dated_due.csv"), "--kind", "stock"]) == 0
    assert "due 2025-05-26: arrives on 2025-05-26" in capsys.readouterr().out


def test_the_schedule_agrees_with_a_walk_through_the_calendar():
    rng = np.random.default_rng(0)
    for _ in range(300):
        lead_time, tonight, is_closed = rng.integers(5), rng.integers(7), rng.random(60) < 0.15
        orders, deliveries = rng.integers(1, 128, 2)
        policy = Policy(lead_time, 1, 1, np.inf, 0, 0, 0, 0.9, order_days=orders, delivery_days=deliveries)
        can_arrive = [
            x for x in range(200) if deliveries & 2 ** ((tonight + 1 + x) % 7) and not is_closed[x : x + 1].any()
        ]
        nights = [0, *(x for x in range(1, 100) if orders & 2 ** ((tonight + x) % 7))]
        first, following, *_ = sorted({min(x for x in can_arrive if x >= night + lead_time) for night in nights})
        assert scheduled(policy, tonight, is_closed).covered == slice(first, following)


@pytest.mark.parametrize(("days", "lead_time", "review"), [("Mon,Thu", 2, 3), (["Thursday", "Sunday"], 1, 4)])
def test_an_order_covers_the_days_until_the_next_delivery(fit, days, lead_time, review):
    expected = fit.orders(tea(on_hand=20), lead_time=lead_time, review=review, target=0.95, seed=0)
    table = pd.DataFrame({"store": ["north"], "delivery_days": [days if isinstance(days, str) else " ".join(days)]})
    for given in (days, {"tea": days}, table):
        pd.testing.assert_frame_equal(
            fit.orders(tea(on_hand=20), lead_time=1, delivery_days=given, target=0.95, seed=0), expected
        )


def test_nothing_is_ordered_on_another_night(fit):
    order = fit.orders(tea(on_hand=0, order_days="Sun, Wed"), lead_time=1, target=0.95, seed=0).iloc[0]
    assert order["order"] == 0 and order["note"] == "Its next order is on Sunday."
    assert weekday_set("Fri to Mon") == weekday_set("monday, friday-sunday") and weekday_set("soon") is None


def test_no_order_arrives_on_a_closed_day(fit):
    closed = pd.DataFrame({"date": ["2025-05-25", "2025-05-26"], "open": 0})
    order = fit.orders(tea(on_hand=0), lead_time=1, target=0.95, future=closed, seed=0).iloc[0]
    assert order["arrives"] == pd.Timestamp("2025-05-27") and order["order"] > 8


def test_a_replay_orders_and_delivers_on_the_days_given(fit):
    later = pd.DataFrame({"date": pd.date_range("2025-05-24", periods=12), "units": 12}).merge(tea(), "cross")
    days = {"order_days": "Fri,Tue", "delivery_days": "Mon,Thu"}
    periods = fit.replay_orders(
        later, tea(on_hand=30), lead_time=1, target=0.95, seed=0, progress=False, **days
    ).periods
    assert periods.query("received > 0")["date"].dt.day_name().tolist() == ["Monday", "Thursday", "Monday"]
    assert periods["lost"].sum() < 0.1 * periods["demand"].sum()
