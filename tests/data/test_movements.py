"""Ledgers of stock movements, columns named by the user, and tables of other libraries."""

from pathlib import Path

import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import shelfwise as sw

CASES = Path(__file__).parents[1] / "cases"


@pytest.mark.parametrize("options", [{}, {"sales_sign": "negative"}])
def test_transfers_and_write_offs_are_no_sales(options):
    rows = sw.read_sales(CASES / "movements.csv", **options).to_frame()
    assert rows["units"].tolist() == [4, 5, 3, 6, 2] and rows["received"].tolist() == [100, 0, 0, 0, 0]


def test_receipts_are_deliveries_also_without_signs():
    sales = sw.read_sales(CASES / "unsigned_movements.csv")
    assert sales.rows["units"].tolist() == [4, 5, 0, 6, 0, 3] and sales.rows["received"].tolist() == [0, 0, 48, 0, 0, 0]
    assert "neither sales nor deliveries: Transfer Out" in " ".join(sales.reading.assumptions)


def test_a_night_of_a_ledger_is_read_as_the_ledger_was():
    rows = pd.read_csv(CASES / "movements.csv")
    night = sw.read_sales(rows[-1:], like=sw.read_sales(rows[:-1])).to_frame()
    assert night[["units", "received"]].to_numpy().tolist() == [[2, 0]]


def test_an_unknown_kind_of_movement_is_named():
    rows = pd.read_csv(CASES / "unsigned_movements.csv").replace("Transfer Out", "ZX9")
    with pytest.raises(sw.InputError, match=r"position 4, column 'Transaction Type'.*whether 'ZX9' is a sale"):
        sw.read_sales(rows)


def test_a_tills_kinds_of_line_make_no_ledger():
    lines = pd.DataFrame({"date": "2024-03-01", "receipt": [1, 2, 3], "sku": "tea", "qty": [1, 2, 3]})
    rows = sw.read_sales(lines.assign(type=["Sale", "Delivery", "Discount sale"])).to_frame()
    assert rows[["units", "tickets"]].to_numpy().tolist() == [[6, 3]]


def test_deliveries_promotions_and_categories_can_be_named():
    rows = pd.DataFrame({"date": ["2024-03-01", "2024-03-02"], "units": 2, "In": [6, 0], "Deal": [0, 1], "Dept": "tea"})
    sales = sw.read_sales(rows, columns={"received": "In", "promotion": "Deal", "category": "Dept"})
    later = sw.read_sales(rows[1:], like=sales).to_frame()
    assert later[["received", "promotion", "category"]].to_numpy().tolist() == [[0, 1, "tea"]]


@pytest.mark.parametrize("convert", [pl.from_pandas, pa.Table.from_pandas])
def test_a_table_of_polars_or_arrow_is_read_as_one_of_pandas(convert):
    days = pd.date_range("2024-03-01", periods=3)
    rows = pd.DataFrame(
        {"date": days.date, "store": "007", "product": pd.Categorical(["tea"] * 3), "units": [1, None, 3]}
    )
    pd.testing.assert_frame_equal(sw.read_sales(convert(rows)).to_frame(), sw.read_sales(rows).to_frame())
