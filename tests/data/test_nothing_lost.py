import datetime as dt
import decimal
import gzip
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import shelfwise as sw
from tests.data.dialects import cells, random_table, written

DAYS = pd.date_range("2024-03-01", periods=3)


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.integers(0, 2**32))
def test_a_table_comes_back_from_any_dialect(tmp_path_factory, seed):
    rng, path = np.random.default_rng(seed), tmp_path_factory.mktemp("dialect") / "sales"
    path.write_bytes(written(rows := random_table(rng), rng))
    assert cells(sw.read_sales(path).to_frame()) == cells(rows)


@pytest.mark.parametrize("column", range(4))
@pytest.mark.parametrize("row", [1, 4000, 14598])
def test_an_unclosed_quote_names_its_line(tmp_path, row, column):
    lines = [[f"{day:%F}", f"P{at}", "2", "ok"] for day in pd.date_range("2023-01-01", periods=365) for at in range(40)]
    lines[row][column] = '"' + lines[row][column]
    (path := tmp_path / "sales.csv").write_text(
        "date,product,units,note\n" + "".join(",".join(x) + "\n" for x in lines)
    )
    with pytest.raises(sw.InputError, match=rf"row {row + 2}\b.*quotation mark"):
        sw.read_sales(path)


def partition(folder, name, **columns):
    (folder / name).mkdir()
    pd.DataFrame({"date": DAYS, **columns}).to_parquet(folder / name / "part.parquet")


def test_parquet_files_may_differ_in_their_columns_and_types(tmp_path):
    partition(tmp_path, "product=a", units=np.int32([1, 2, 3]))
    partition(tmp_path, "product=b", units=[4.0, 5.0, 6.0], price=[1.5] * 3)
    rows = sw.read_sales(tmp_path).to_frame()
    assert rows["units"].tolist() == [1, 2, 3, 4, 5, 6] and rows["price"].tolist()[3:] == [1.5] * 3


def test_partition_names_are_cleaned_like_a_column(tmp_path):
    for name in ("product=%2012.0", "product=7.0"):
        partition(tmp_path, name, units=[1, 2, 3])
    assert sorted(sw.read_sales(tmp_path).products) == ["12", "7"]
    partition(tmp_path, "product=__HIVE_DEFAULT_PARTITION__", units=[1, 2, 3])
    with pytest.raises(sw.InputError, match="product"):
        sw.read_sales(tmp_path)


@pytest.mark.parametrize("name", [decimal.Decimal("4710000000011.00"), b"4710000000011"])
def test_decimal_and_binary_identifiers(tmp_path, name):
    partition(tmp_path, "all", units=[1, 2, 3], product=[name] * 3)
    assert list(sw.read_sales(tmp_path).products) == ["4710000000011"]


def workbook(rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    return book


def test_a_formula_without_its_value_is_no_blank(tmp_path):
    workbook([["date", "units"], *zip(DAYS, [1, "=1+1", 3], strict=True)]).save(path := tmp_path / "sales.xlsx")
    with pytest.raises(sw.InputError, match=r"row 3.*formula"):
        sw.read_sales(path)


def test_styled_empty_cells_are_nothing(tmp_path):
    book = workbook([["date", "units"], *zip(DAYS, [1, 2, 3], strict=True)])
    book.active.cell(900, 40).number_format = "0.00"
    book.save(path := tmp_path / "sales.xlsx")
    assert sw.read_sales(path).to_frame()["units"].tolist() == [1, 2, 3]


def test_a_fraction_of_a_day_keeps_its_hour(tmp_path):
    hours = [dt.datetime(2024, 3, 1, hour) - dt.timedelta(milliseconds=2) for hour in (9, 10, 11)]
    workbook([["date", "units"], *zip(hours, [1, 2, 3], strict=True)]).save(path := tmp_path / "sales.xlsx")
    assert sw.read_sales(path).to_frame()["date"].dt.hour.tolist() == [9, 10, 11]


def ods(path, rows, repeats=1):
    spaces = " ".join(f'xmlns:{x}="urn:oasis:names:tc:opendocument:xmlns:{x}:1.0"' for x in ("office", "table", "text"))
    cell = '<table:table-cell office:value-type="string"><text:p>{}</text:p></table:table-cell>'
    row = f'<table:table-row table:number-rows-repeated="{repeats}">{{}}</table:table-row>'
    table = "".join(row.format("".join(map(cell.format, values))) for values in rows)
    body = f'<office:spreadsheet><table:table table:name="S">{table}</table:table></office:spreadsheet>'
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr(
            "content.xml",
            f"<office:document-content {spaces}><office:body>{body}</office:body></office:document-content>",
        )
    return path


def test_ods_is_read_unless_it_repeats_without_end(tmp_path):
    rows = [["date", "units"], *zip(DAYS.strftime("%F"), "305", strict=True)]
    assert sw.read_sales(ods(tmp_path / "sales.ods", rows)).to_frame()["units"].tolist() == [3, 0, 5]
    with pytest.raises(sw.InputError, match="over the limit"):
        sw.read_sales(ods(tmp_path / "endless.ods", rows, repeats=10**9))


def test_a_small_archive_of_a_vast_file_is_refused(tmp_path):
    (path := tmp_path / "sales.csv.gz").write_bytes(gzip.compress(b"0" * 2**24) * 1000)
    with pytest.raises(sw.InputError, match="over the limit"):
        sw.read_sales(path)
    with zipfile.ZipFile(path := tmp_path / "sales.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("sales.csv", b"0" * 2**27)
    with pytest.raises(sw.InputError, match="over the limit"):
        sw.read_sales(path)
