"""One table in the forms that people and programs save it in."""

import gzip
import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import shelfwise as sw

HEADER = ["date", "store", "product", "units", "price", "holiday"]
CLEAN = pd.DataFrame(
    [
        ("2024-03-12", "007", "Café crème", 1200.0, 1.25, 0.0),
        ("2024-03-13", "007", "Café crème", 0.0, 1099.5, 1.0),
        ("2024-03-12", "NA", "milk, 1l", 5.0, 0.99, 0.0),
        ("2024-03-13", "NA", "milk, 1l", 7.0, 0.89, 1.0),
    ],
    columns=HEADER,
).astype({"date": "datetime64[ns]"})
TEXT = CLEAN.to_csv(index=False, float_format="%g")


def spelled(separator=",", **columns):
    return CLEAN.assign(**{name: CLEAN[name].map(how) for name, how in columns.items()}).to_csv(
        index=False, sep=separator
    )


def german(number):
    return f"{number:,.2f}".translate(str.maketrans(",.", ".,"))


def zipped(**members):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        for name, text in members.items():
            archive.writestr(name, text)
    return content.getvalue()


def workbook():
    book, content = openpyxl.Workbook(), io.BytesIO()
    book.active.append(["Notes for the reader"])
    sheet = book.create_sheet("Export")
    for row in (["Daily sales"], [], HEADER, *CLEAN.to_numpy().tolist()):
        sheet.append(row)
    sheet["B4"], sheet["B4"].number_format = 7, "000"
    book.save(content)
    return content.getvalue()


LINES = TEXT.splitlines(keepends=True)
DATES = [
    "%d/%m/%Y",
    "%m/%d/%y",
    "%d.%m.%Y",
    "%Y%m%d",
    "%Y/%m/%d 00:00:00",
    "%d-%b-%y",
    "%B %d, %Y",
    "%a %d %b %Y",
    "%Y-%m-%dT00:00:00Z",
    "%d-%m-%y",
    "%m/%d/%Y 12:00 AM",
]
FORMS = {
    **{name: TEXT.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    **{f"dates {form}": spelled(date=lambda day, form=form: day.strftime(form)) for form in DATES},
    "spreadsheet day numbers": spelled(date=lambda day: (day - pd.Timestamp("1899-12-30")).days),
    "gzip": gzip.compress(TEXT.encode()),
    "zip": zipped(**{"a/sales.csv": TEXT, "__MACOSX/._sales.csv": "x"}),
    "parquet": CLEAN.to_parquet(),
    "xlsx": workbook(),
    "tabs": spelled("\t"),
    "bars": spelled("|"),
    "crlf": TEXT.replace("\n", "\r\n"),
    "cr": TEXT.replace("\n", "\r"),
    "decimal commas": spelled(";", price=lambda x: german(x) + " €", units=lambda x: german(x)[:-3], holiday=int),
    "thousands": spelled(price="${:,.2f}".format, units="{:,.0f}".format),
    "spaced thousands": spelled(units=lambda x: f"{x:,.0f}".replace(",", "\u202f")),
    "full-width digits": spelled(units=lambda x: "".join(chr(ord(digit) + 0xFEE0) for digit in f"{x:.0f}")),
    "no-break spaces": TEXT.replace("Café crème", "Café\u00a0crème", 1),
    "yes and no": spelled(holiday={0: "No", 1: "YES"}),
    "true and false": spelled(holiday=bool),
    "synonyms": " Sales Date ,SHOP,Item No.,Qty,Unit Price (EUR),Is_Holiday\n" + "".join(LINES[1:]),
    "titles": "Daily sales\nStore:,all,From:,2024-03-12\n\nsep=,\n" + TEXT,
    "blank rows": "".join([*LINES[:2], "\n,,,,,\n  \n", *LINES[2:], "\n\x1a"]),
    "reversed": "".join(LINES[:1] + LINES[:0:-1]),
    "two files joined": "".join(LINES[:3] + LINES[:1] + LINES[3:]),
    "a total": TEXT + "Total,,,1212,,\n",
    "trailing commas": "".join([LINES[0], *(line.replace("\n", ",\n") for line in LINES[1:])]),
    "padded": TEXT.replace(",", ", ").replace("milk,  ", "milk, "),
    "an index": CLEAN.to_csv(),
}


def read(tmp_path, content, reader=sw.read_sales, **options):
    path = tmp_path / "export.dat"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return reader(path, **options).to_frame()


@pytest.mark.parametrize("form", FORMS)
def test_a_file_gives_the_clean_table(tmp_path, form):
    pd.testing.assert_frame_equal(read(tmp_path, FORMS[form]), CLEAN)


@pytest.mark.parametrize(
    "frame",
    [
        CLEAN.astype("category"),
        CLEAN.convert_dtypes(),
        CLEAN.convert_dtypes(dtype_backend="pyarrow"),
        CLEAN.astype(str).astype(object),
        CLEAN.set_index("date").rename_axis(None),
        CLEAN.set_index(["store", "date"]),
        CLEAN.assign(date=CLEAN["date"].dt.date, holiday=CLEAN["holiday"] > 0),
        CLEAN.assign(date=CLEAN["date"].dt.tz_localize("Asia/Tokyo")),
        CLEAN.assign(date=CLEAN["date"].dt.to_period("D")),
    ],
)
def test_a_dataframe_gives_the_clean_table_and_is_never_shared(frame):
    before, sales = frame.copy(), sw.read_sales(frame)
    given_out = sales.to_frame()
    given_out.loc[0, "units"] = -1
    pd.testing.assert_frame_equal(sales.to_frame(), CLEAN)
    pd.testing.assert_frame_equal(frame, before)


def test_code_pages(tmp_path):
    with pytest.warns(sw.DataWarning, match="cp1252.*Café.*--encoding"):
        pd.testing.assert_frame_equal(read(tmp_path, TEXT.encode("cp1252")), CLEAN)
    russian = TEXT.replace("Café crème", "Молоко").encode("cp1251")
    with pytest.raises(sw.InputError, match=r"row 2.*--encoding"):
        read(tmp_path, russian)
    assert "Молоко" in read(tmp_path, russian, encoding="cp1251")["product"].tolist()


@pytest.mark.parametrize(
    ("content", "message", "options", "column", "first"),
    [
        (
            "date,units\n03/04/2024,1\n04/04/2024,2\n",
            "row 2, column 'date'.*ambiguous.*--date-order dmy",
            {"date_order": "dmy"},
            "date",
            pd.Timestamp("2024-04-03"),
        ),
        (
            'date,units\n2024-01-01,"1,234"\n',
            "row 2, column 'units'.*ambiguous.*--decimal",
            {"decimal": "."},
            "units",
            1234,
        ),
        ("date;units\n2024-01-01;1.234\n", "ambiguous.*--decimal", {"decimal": ","}, "units", 1234),
        (
            "date,moved\n2024-01-01,3\n",
            "no column is recognised as 'units'.*'moved'.*--column",
            {"columns": {"units": "Moved"}},
            "units",
            3,
        ),
        (
            zipped(a="date,units\n2024-01-01,1", b="date,units\n2024-01-01,2"),
            "'a', 'b'.*--sheet",
            {"sheet": "b"},
            "units",
            2,
        ),
        (
            "date,units\n2020-01-01,1\n2024-01-01,1\n2024-01-02,0\n",
            "row 2.*--max-gap 1461",
            {"max_gap": 1461},
            "units",
            1,
        ),
    ],
)
def test_a_doubt_names_its_cause_and_the_option_that_settles_it(tmp_path, content, message, options, column, first):
    with pytest.raises(sw.InputError, match=message):
        read(tmp_path, content)
    assert read(tmp_path, content, **options)[column].iloc[0] == first


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no rows"),
        (LINES[0], "no rows"),
        ("Title\n\n" + TEXT.replace("\n2024-03-13,NA", "\n\n2204-03-13,NA"), "row 8, column 'date': 2204-03-13 lies"),
        (TEXT.replace("2024-03-13,NA", "2024-02-30,NA"), "row 5, column 'date'.*not a date"),
        (TEXT.replace("2024-03-13,NA", "13/03/2024,NA").replace("2024-03-13", "03/13/2024"), "not a date in the order"),
        (TEXT.replace(",5,", ",five,"), "row 4, column 'units': 'five' is not a number"),
        (TEXT.replace(",5,", ",$5,"), "is money"),
        (TEXT.replace("0.99", '"0,99"'), "one decimal mark"),
        (TEXT.replace(",NA,", ",,"), "row 4, column 'store': the store is blank"),
        (TEXT.replace("007", "4.00638E+12"), "spreadsheet has rounded"),
        (TEXT.replace('"', ""), "row 4.*7 cells, but the header has 6"),
        (TEXT[:-9], "row 5.*4 cells"),
        (TEXT.replace("1.25,0", '1.25,"0'), "row 2"),
        (TEXT.replace("holiday", "Units"), "two columns have this name"),
        (TEXT.replace("milk", "mi\0lk"), "row 4.*zero byte"),
        (gzip.compress(TEXT.encode())[:-9], "damaged"),
        (CLEAN.to_parquet()[:-9], "damaged"),
        (workbook()[:-40], "damaged"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_fault_is_placed(tmp_path, content, message):
    with pytest.raises(sw.InputError, match=f"export.dat.*{message}"):
        read(tmp_path, content)


@pytest.mark.parametrize(
    "headings",
    [
        "2024-03-11,2024-03-18,2024-03-25",
        "11/03/2024,18/03/2024,25/03/2024",
        "2024-W11,2024-W12,2024-W13",
        "45362,45369,45376",
    ],
)
def test_a_column_per_period(tmp_path, headings):
    text = f"Store,Product,{headings}\n007,a,3,,5\n007,b,1,2,0\n"
    found = read(tmp_path, text)
    assert found["date"].tolist() == list(pd.date_range("2024-03-11", periods=3, freq="7D")) * 2
    np.testing.assert_array_equal(found["units"], [3, np.nan, 5, 1, 2, 0])
    assert read(tmp_path, text, absent="zero")["units"].tolist() == [3, 0, 5, 1, 2, 0]


def test_inspections_and_audits_use_the_same_reader(tmp_path):
    found = read(
        tmp_path, "Datum;Filiale;SKU;In stock\n13.03.2024;007;a;no\n14.03.2024;007;a;Yes\n", sw.read_inspections
    )
    assert found["out_of_stock"].tolist() == [True, False] and found["store"].tolist() == ["007"] * 2
    flags = "product,2024-01,2024-02\na,True,False\n"
    with pytest.raises(sw.InputError, match="--values in_stock"):
        read(tmp_path, flags, sw.read_inspections)
    assert read(tmp_path, flags, sw.read_inspections, values="in_stock")["out_of_stock"].tolist() == [False, True]
    assert read(tmp_path, "z,Found empty\n3,y\n3,y\n1,n\n", sw.read_audits)["zeros"].tolist() == [1, 3, 3]
    with pytest.raises(sw.InputError, match="row 3, column 'z': 0 is not a run"):
        read(tmp_path, "z,oos\n3,1\n0,1\n", sw.read_audits)


@given(st.lists(st.integers(0, 10**8), min_size=1, max_size=8), st.booleans())
def test_any_prices_come_back_under_either_decimal_mark(cents, is_german):
    prices = [cent / 100 for cent in cents]
    frame = pd.DataFrame({"date": pd.date_range("2024-01-01", periods=len(cents)), "units": 1})
    written = [german(price) if is_german else f"{price:,.2f}" for price in prices]
    assert sw.read_sales(frame.assign(price=written)).rows["price"].tolist() == prices
