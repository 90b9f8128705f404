"""Exports that could be misread without a word. Each case in `tests/cases` stands for a kind, tried here in several."""

import io
import json
import struct
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import shelfwise as sw
from shelfwise.data.calendar import PERIODS, Calendar

CASES = Path(__file__).parents[1] / "cases"
UNITS = [2, 3, 4, 4, 7, 3]


def units(source, **options):
    return sw.read_sales(source, **options).to_frame()["units"].tolist()


def days(count=6, **columns):
    return pd.DataFrame({"date": pd.date_range("2025-03-03", periods=count), **columns})


def steady(dates, products=("tea",), mean=40):
    rows = pd.MultiIndex.from_product([pd.to_datetime(dates), products], names=["date", "product"]).to_frame(False)
    return rows.assign(units=np.random.default_rng(0).poisson(mean, len(rows)))


@pytest.mark.parametrize(
    ("name", "options", "expected"),
    [
        ("sales_is_money.csv", {}, UNITS),
        ("cancelled_lines.csv", {}, [2, 1, 3]),
        ("cancelled_lines.csv", {"cancelled": "keep"}, [32, 13, 3]),
        ("mixed_units.csv", {"pack_sizes": "Box=12"}, [5, 27, 4]),
        ("mixed_units.csv", {"pack_sizes": {"boxes": 6, "COLA:Box": 24}}, [5, 51, 4]),
        ("two_dates.csv", {}, [2, 1, 4, 3]),
        ("late_quote.csv", {}, [3] * 70),
        ("int96.parquet", {"timezone": "America/Los_Angeles"}, [3, 7, 2]),
    ],
)
def test_the_cases(name, options, expected):
    assert units(CASES / name, **options) == expected


def test_headings_that_only_a_sign_tells_apart_are_both_kept():
    found = sw.read_sales(CASES / "alike_headings.csv").to_frame()
    assert found.loc[0, ["waste", "percent_waste"]].tolist() == [2, 0.17]
    assert units(days(**{"% Units": 0.5, "Units": UNITS})) == UNITS


@pytest.mark.parametrize(
    "columns",
    [
        {"Sales": np.multiply(UNITS, 12), "Rate": 12, "Nb": UNITS},
        {"Sales": np.multiply(UNITS, 2.49), "Total Qty": UNITS},
        {"Sales ($)": np.multiply(UNITS, 5), "Pcs": UNITS},
        {"Quantity": 50, "Quantity Sold": UNITS},
        {"Units": "ea", "Quantity": UNITS},
        {"Sales": UNITS, "price": 2, "Revenue": np.multiply(UNITS, 2)},
    ],
)
def test_the_count_is_told_by_its_numbers_as_well_as_its_heading(columns):
    assert units(days(**columns)) == UNITS


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"Qty": UNITS, "Quantity": UNITS[::-1]}, "two columns could be.*--column units=Qty"),
        ({"Sales": UNITS, "Order Qty": 12}, "two columns could be"),
        ({"Sales": np.multiply(UNITS, 12), "price": 12}, "column 'Sales': this is money"),
        ({"Qty": UNITS, "Unit": ["ea"] * 5 + ["Case"]}, "position 5.*'Case'.*'ea'.*--pack-sizes Case=12"),
        ({"Qty": ["1 kg"] * 5 + ["500 g"]}, "'g' is another unit"),
        ({"Qty": UNITS, "product": ["tea"] * 5 + ["#REF!"]}, "position 5.*spreadsheet's error"),
    ],
)
def test_a_doubt_stops_the_reading(columns, message):
    with pytest.raises(sw.InputError, match=message):
        sw.read_sales(days(**columns))


def test_two_unknown_columns_of_dates_are_asked_about():
    spelled = days()["date"].dt.strftime("%A, %B %d, %Y")
    with pytest.raises(sw.InputError, match="several columns hold dates"):
        sw.read_sales(pd.DataFrame({"When": spelled, "Prcd": "3/17/2025", "Qty": UNITS}))


@pytest.mark.parametrize(
    "marks",
    [
        {"Payment Status": ["paid", "FAILED", "paid"]},
        {"Order status": ["wc-completed", "wc-cancelled", "not cancelled"]},
        {"Line Status": [None, "Voided", None]},
        {"is_void": [False, True, False]},
        {"Cancelled At": [None, "2025-03-04", None]},
        {"Delivery status": "failed", "Transaction Type": ["Sale", "Void", "Sale"]},
    ],
)
def test_a_line_that_is_no_sale_is_skipped_and_counted(marks):
    sales = sw.read_sales(pd.DataFrame({"date": "2025-03-03", "receipt": 1, "qty": [2, 30, 1], **marks}))
    assert sales.rows["units"].tolist() == [3] and ("lines of cancelled orders skipped", 1) in sales.reading.counts


@pytest.mark.parametrize("first", ["Completed", "Void"])
def test_a_void_that_is_a_negative_line_takes_its_one_sale_along(first):
    lines = {"date": "2025-03-03", "receipt": 1, "qty": [2, 2, -2, 1], "status": ["Completed", first, "Void", "ok"]}
    assert units(pd.DataFrame(lines)) == [3]


@pytest.mark.parametrize(
    ("dates", "period", "first"),
    [
        (pd.date_range("2024-01-03", periods=12, freq="14D"), "fortnight", "2024-01-03"),
        (pd.date_range("2024-01-03", periods=12, freq="28D").delete(4), "four_weeks", "2024-01-03"),
        (pd.date_range("2022-02-01", periods=12, freq="3MS"), "quarter", "2022-02-01"),
        (pd.date_range("2022-03-31", periods=12, freq="QE"), "quarter", "2022-01-01"),
        (pd.date_range("2024-01-01", periods=12, freq="BMS"), "month", "2024-01-01"),
        (pd.Timestamp("2024-01-01") + pd.to_timedelta(np.cumsum([0] + [28, 28, 35] * 4), "D"), "month", "2024-01-01"),
        (
            pd.Timestamp("2024-01-01") + pd.to_timedelta([0, 7, 15, 21, 28, 32, 42, 49, 56, 63], "D"),
            "week",
            "2024-01-01",
        ),
        (pd.Timestamp("2024-01-01") + pd.to_timedelta([0, 3, 20, 21, 30, 48, 53, 70], "D"), "day", "2024-01-01"),
    ],
)
def test_the_period_is_told_by_the_usual_gap(dates, period, first):
    rows = steady(dates)
    sales = sw.read_sales(rows, absent="missing")
    assert (sales.calendar.period, sales.rows["date"][0]) == (period, pd.Timestamp(first))
    assert sales.rows["units"].tolist() == rows["units"].tolist()


def test_quarters_may_be_named():
    sales = sw.read_sales(pd.DataFrame({"period": ["2024-Q4", "Q1 2025"], "units": [90, 95]}))
    assert sales.calendar.period == "quarter" and sales.rows["date"].dt.month.tolist() == [10, 1]


def test_dates_that_fit_no_period_stop_the_reading():
    with pytest.raises(sw.InputError, match="about 15 days apart"):
        sw.read_sales(steady(pd.date_range("2024-01-01", periods=12, freq="SMS")))
    mondays = pd.date_range("2024-11-04", periods=20, freq="7D")
    with pytest.raises(sw.InputError, match=r"position 20.*2025-01-01 shares one"):
        sw.read_sales(steady([*mondays, "2025-01-01"]))


@given(st.sampled_from(PERIODS[1:]), st.integers(0, 27), st.integers(0, 30_000))
def test_every_day_lies_in_the_period_of_its_number(period, start, day):
    calendar, date = Calendar(period, weekday=start % (3 if period == "quarter" else 28)), np.datetime64(day, "D")
    begins, ends = calendar.dates(calendar.number([date]) + np.arange(2))
    assert begins <= date < ends and abs((ends - begins) / np.timedelta64(1, "D") - calendar.days) < 3


def test_a_last_week_that_is_only_partly_there_is_left_out():
    weeks = steady(pd.date_range("2025-01-06", periods=12, freq="7D"), ["tea", "rye"], mean=70)
    weeks.loc[22:, "units"] = 20
    with pytest.warns(sw.DataWarning, match="week from 2025-03-24 sold 2.% of the usual"):
        assert len(sw.read_sales(weeks)) == 22
    assert len(sw.read_sales(weeks, outliers="keep")) == 24
    lines = days(31, receipt=1, qty=2)
    with pytest.warns(sw.DataWarning, match="week from 2025-03-31 has lines for only some"):
        assert units(lines, period="week") == [14] * 4


def test_a_wild_value_is_named_and_unknown_unless_confirmed():
    with pytest.warns(sw.DataWarning, match="1,000,000 in row 22.*--outliers keep"):
        assert np.nanmax(units(CASES / "keyed_code.csv")) < 30
    assert max(units(CASES / "keyed_code.csv", outliers="keep")) == 1e6
    rows = days(20, qty=[*[5] * 18, 4006381333931, 9999], price=[2.49] * 10 + [249] + [2.49] * 9)
    with pytest.warns(sw.DataWarning, match="position 1[08]"):
        found = sw.read_sales(rows).rows
    assert found["units"].count() == 18 and found["price"].max() == 2.49


def test_a_promotion_in_several_stores_is_no_wild_value():
    rows = pd.concat(days(20, store=store, qty=[*[5] * 19, peak]) for store, peak in (("a", 400), ("b", 300)))
    assert sum(units(rows)) == 890


def test_a_stray_date_is_named_and_left_out_but_a_reopening_is_not():
    rows = steady(pd.date_range("2025-03-03", periods=30), list("abcd"))
    stray = pd.concat([rows, rows.tail(1).assign(date=pd.Timestamp("2025-06-01"))])
    with pytest.warns(sw.DataWarning, match="2025-06-01, in row at position 120"):
        assert len(sw.read_sales(stray)) == 120
    assert len(sw.read_sales(pd.concat([rows, steady(["2025-09-01"], list("abcd"))]))) == 124


def test_a_second_file_is_read_like_the_sales():
    first = pd.DataFrame({"date": ["13/03/2025", "14/03/2025"], "Ref": "tea", "sku": "007", "units": 1})
    sales = sw.read_sales(first, columns={"product": "Ref"})
    seen = pd.DataFrame({"date": ["03/04/2025"], "Ref": "tea", "sku": "007", "out_of_stock": 1})
    found = sw.read_inspections(seen, like=sales).to_frame()
    assert found.loc[0, ["date", "product"]].tolist() == [pd.Timestamp("2025-04-03"), "tea"]
    assert sw.read_inspections(seen.assign(date="03/24/2025"), like=sales).rows["date"][0].day == 24


@pytest.mark.parametrize("heading", ["Closing Stock", "SOH", "Qty on hand", "ending_inventory", "Lagerbestand"])
def test_stock_is_known_by_other_headings(heading):
    assert sw.read_sales(days(units=UNITS, **{heading: 9}), stock_at="closing").rows["stock"][0] == 11


def test_an_option_with_nothing_to_act_on_says_so():
    with pytest.warns(sw.DataWarning, match="stock-at closing. does nothing"):
        sw.read_sales(days(units=UNITS), stock_at="closing")
    assert "does nothing" in sw.read_sales(days(units=UNITS), pack_sizes="Box=6").reading.assumptions[0]


def workbook(path, changes=(), epoch=None):
    book, content = openpyxl.Workbook(), io.BytesIO()
    book.epoch = epoch or book.epoch
    for row in [("date", "units"), (44257, 2), (44258, 3)]:
        book.active.append(row)
    book.save(content)
    with zipfile.ZipFile(content) as usual, zipfile.ZipFile(path, "w") as changed:
        for name in usual.namelist():
            part = usual.read(name)
            for old, new in changes:
                part = part.replace(old, new)
            changed.writestr(name, part)
        assert all(any(old in usual.read(name) for name in usual.namelist()) for old, _ in changes)
    return path


def test_workbooks_of_other_kinds(tmp_path):
    old = workbook(tmp_path / "mac.xlsx", epoch=openpyxl.utils.datetime.CALENDAR_MAC_1904)
    assert sw.read_sales(old).rows["date"][0] == pd.Timestamp("2025-03-03")
    usual, strict = b"schemas.openxmlformats.org/%b/2006/%b", b"purl.oclc.org/ooxml/%b/%b"
    parts = [(b"spreadsheetml", b"main"), (b"officeDocument", b"relationships")]
    assert units(workbook(tmp_path / "strict.xlsx", [(usual % x, strict % x) for x in parts])) == [2, 3]
    assert units(workbook(tmp_path / "fill.xlsx", [(b"</fills>", b"<fill/></fills>")])) == [2, 3]


@pytest.mark.parametrize("name", ["broken_formula.xls", "broken_formula.ods"])
def test_a_formulas_error_is_no_blank(name):
    with pytest.raises(sw.InputError, match="row 3, column 'units': '#REF!'"):
        sw.read_sales(CASES / name)


def test_an_xls_may_count_its_days_from_1904(tmp_path):
    content, record = (CASES / "serial_days.xls").read_bytes(), struct.Struct("<HHH").pack
    (tmp_path / "mac.xls").write_bytes(content.replace(record(0x22, 2, 0), record(0x22, 2, 1)))
    usual, mac = (sw.read_sales(x).rows["date"][0] for x in (CASES / "serial_days.xls", tmp_path / "mac.xls"))
    assert (mac - usual).days == 1462


def test_a_delta_table_is_read_without_its_superseded_files(tmp_path):
    (tmp_path / "_delta_log").mkdir()
    (tmp_path / "product=tea").mkdir()
    old, new = ({"path": f"product=tea/{x}.parquet"} for x in ("old", "new"))
    days(units=9).to_parquet(tmp_path / old["path"])
    days(units=UNITS).to_parquet(tmp_path / new["path"])

    def commit(number, *actions):
        (tmp_path / f"_delta_log/{number:020d}.json").write_text("\n".join(map(json.dumps, actions)))

    commit(0, {"add": old})
    commit(1, {"add": new}, {"remove": old})
    assert units(tmp_path) == units(tmp_path / "product=tea") == UNITS
    commit(2, {"add": new | {"deletionVector": {"cardinality": 1}}})
    with pytest.raises(sw.InputError, match="rows marked as deleted"):
        sw.read_sales(tmp_path)


def test_a_cleaned_table_is_not_converted_a_second_time():
    rows = days(qty=[1.5, 1, 2, 0.5, 1, 2], uom=["kg"] * 5 + ["crate"])
    sales = sw.read_sales(rows, unit_size=0.5, pack_sizes="crate=3")
    assert units(sales.to_frame(), like=sales) == units(rows, like=sales) == [3, 2, 4, 1, 2, 12]


def test_one_product_that_ran_out_does_not_make_a_partial_week():
    weeks = steady(pd.date_range("2025-01-06", periods=12, freq="7D"), ["tea", "rye"], mean=70)
    weeks.loc[22, "units"] = 0
    with pytest.warns(sw.DataWarning, match="If so, remove its rows"):
        assert len(sw.read_sales(weeks)) == 24


def test_a_category_whose_book_closes_below_zero_has_sold_out():
    rows = days(2, product="tea", units=[4, 3], closing_stock=[5, -2])
    assert sw.read_category(rows).rows["stock"].tolist() == [9, 3]
