"""Small files in the shapes of real exports. Where reading stops, the test takes the advice from the message."""

import re
import shlex
from pathlib import Path

import pandas as pd
import pytest

import shelfwise as sw
from shelfwise.cli import run

CASES = Path(__file__).parents[1] / "cases"

RIGHT = {
    "week_202405": {"Milk": list(range(3, 11))},
    "week_2024-05": {"Milk": list(range(3, 11))},
    "week_202405_long": {"Milk": list(range(3, 9))},
    "move_and_qty": {"1110001": [12, 0, 31, 9]},
    "product_not_recognised": {"Milk": [2, 0, 3], "Bread": [1, 4, 0]},
    "erpnext": {"M1": [2, 0, 1], "C1": [3, 0]},
    "week_number_beside_timestamp": {"77": [1, 2, 0], "78": [1]},
    "square_blank_sku": {"Scone": [2, 0, 3], "Jam": [1, 0, 0]},
    "dst_autumn": {"Milk": [1, 2, 7, 5]},
    "two_row_header": {"1": [0, 5, 2], "2": [3, 0, 0]},
    "product_per_column": {"Milk": [3, 4, 1], "Bread": [5, 0, 6], "Eggs": [0, 2, 3]},
    "shopify_orders": {"Mug": [2, 0, 1], "Cap": [1, 3, 0]},
    "lightspeed": {"M1": [2, 1], "C1": [1, 0]},
    "tally": {"Soap": [12, 5, 7]},
    "time_with_dot": {"Milk": [2, 1, 4]},
    "old": {"A": [3, 0, 5]},
    "sap_goods_issue": {"000000000000100200": [12, 7, 0, 9, 5]},
    "nixtla_y": {"A": [3, 0, 5]},
    "tafeng": {"4710000000011": [3, 0, 1], "4710000000028": [3, 0]},
}
# What only the user knows, in place of the message's example
ANSWERS = {"YYYY-MM-DD": "2024-01-01", "Europe/Paris": "UTC-8"}
AFTER_ADVICE = {
    "utc": [[3, 7]],
    "ledger_without_kinds": [[12, 7, 0, 9, 5]],
    "id_column_not_recognised": [[3, 0, 1], [0, 2, 5]],
    "months_JAN96": [[3, 0, 0, 1], [0, 2, 0, 5]],
    "no_header": [[2, 0, 1], [1, 1, 0]],
    "numbered_days": [[1, 0, 2, 3], [0, 4, 0, 1]],
    "numbered_weeks": [[12, 0, 31, 9]],
}


def case(name):
    return next(CASES.glob(f"{name}.*"))


def units(rows):
    return {str(name): x.tolist() for name, x in rows.groupby("product", observed=True)["units"]}


@pytest.mark.parametrize("name", RIGHT)
def test_an_ordinary_export_needs_no_flag(name):
    assert units(sw.read_sales(case(name)).to_frame()) == RIGHT[name]


@pytest.mark.parametrize("name", AFTER_ADVICE)
def test_following_the_advice_gives_the_right_table(name, capsys, tmp_path):
    command = ["check", str(case(name)), "--print", *["--period", "day"] * (name == "utc")]
    assert run(command) != 0
    advice = shlex.split(re.search(r"\((--[^)]+)\)", capsys.readouterr().err)[1])
    assert run(command + [ANSWERS.get(word, word) for word in advice]) == 0
    (printed := tmp_path / "printed.csv").write_text(capsys.readouterr().out)
    assert list(units(pd.read_csv(printed)).values()) == AFTER_ADVICE[name]


@pytest.mark.parametrize(
    ("name", "period", "first", "last"),
    [
        ("week_202405", "week", "2024-01-01", "2024-02-19"),
        ("week_2024-05", "week", "2024-01-01", "2024-02-19"),
        ("week_202405_long", "week", "2024-03-04", "2024-04-08"),
    ],
)
def test_weeks_are_dated(name, period, first, last):
    sales = sw.read_sales(case(name))
    assert sales.calendar.period == period
    assert sales.rows["date"].agg(["min", "max"]).tolist() == [pd.Timestamp(first), pd.Timestamp(last)]


def test_an_hour_that_the_clock_skipped_is_no_zero():
    dates = sw.read_sales(case("dst_spring")).rows["date"]
    assert len(dates) == 28 and pd.Timestamp("2024-03-31 02:00") not in set(dates)


def test_each_store_has_its_own_zone_also_in_parquet(tmp_path):
    stamps = pd.to_datetime(["2024-03-01 23:00", "2024-03-02 12:00"] * 2, utc=True)
    rows = pd.DataFrame({"timestamp": stamps, "store": list("aabb"), "units": [1, 2, 4, 8]})
    rows.to_parquet(path := tmp_path / "zoned.parquet")
    with pytest.raises(sw.InputError, match="--timezone"):
        sw.read_sales(path)
    zones = {"a": "Europe/Paris", "b": "America/New_York"}
    found = sw.read_sales(path, timezone=zones, period="day", absent="missing").to_frame()
    assert [(x.store, x.date.day, x.units) for x in found.itertuples()] == [("a", 2, 3), ("b", 1, 4), ("b", 2, 8)]


@pytest.mark.parametrize("hours", [range(8, 20), range(24)])
def test_a_shop_that_may_keep_utc_is_read_with_a_note(hours):
    stamps = [f"2024-01-0{day}T{hour:02}:00:00Z" for day in (1, 2) for hour in hours]
    sales = sw.read_sales(pd.DataFrame({"timestamp": stamps, "units": 1}), period="day")
    assert list(sales.rows["units"]) == [len(hours)] * 2 and "--timezone" in str(sales.reading.assumptions)


def test_a_trading_day_may_end_after_midnight():
    stamps = ["2024-03-01 22:10", "2024-03-02 01:30", "2024-03-02 21:00", "2024-03-03 03:59", "2024-03-03 20:00"]
    lines = pd.DataFrame({"timestamp": stamps, "receipt": range(5), "product": "Beer", "qty": [1, 2, 4, 8, 16]})
    assert units(sw.read_sales(lines, day_ends="04:00").to_frame()) == {"Beer": [3, 12, 16]}


@pytest.mark.parametrize(
    ("name", "sound", "bad"), [("product_per_column", ",3,", ",#DIV/0!,"), ("two_row_header", "week 1", "wek one")]
)
def test_one_bad_cell_does_not_turn_a_column_of_sales_into_a_covariate(tmp_path, name, sound, bad):
    (path := tmp_path / "sales.csv").write_text(case(name).read_text().replace(sound, bad, 1))
    with pytest.raises(sw.InputError, match=f"row 2.*{bad.strip(',')}"):
        sw.read_sales(path)
