"""Random sales tables, written in random dialects. The fuzzer in `scripts/` starts from these too."""

import csv
import gzip
import io

import pandas as pd

HEADINGS = [
    ("date", "store", "product", "units"),
    ("Posting Date", "Warehouse", "Item Code", "Qty"),
    ("Datum", "Filiale", "Artikel", "Menge"),
    ("Fecha", "Tienda", "Producto", "Cantidad"),
    ("Data", "Negozio", "Articolo", "Quantità"),
]
PRODUCTS = ["Milk", "007", "NA", "Café, noir", 'Pie 9"', "a;b", "=SUM(A1)", "x|y"]
DATES = ["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%Y", "%d %b %Y", "%Y%m%d"]


def random_table(rng):
    """Every series sells on its first day, and some day of the month is above 12."""
    days = pd.date_range(f"2023-{rng.integers(1, 13)}-10", periods=rng.integers(5, 25))
    products = rng.choice(PRODUCTS, rng.integers(1, 4), replace=False).tolist()
    index = pd.MultiIndex.from_product([days, ["North", "12"], products], names=["date", "store", "product"])
    rows = index.to_frame(index=False)
    return rows.assign(units=rng.poisson(4, len(rows)) + (rows["date"] == days[0]))


def written(rows, rng):
    """The bytes of a file that holds `rows`."""
    rows = rows.sample(frac=1, random_state=rng).set_axis(HEADINGS[rng.integers(len(HEADINGS))], axis=1)
    date, rows, out = rows.columns[0], rows.iloc[:, rng.permutation(4)], io.BytesIO()
    kind = rng.choice(["text", "gzip", "parquet", "xlsx"], p=[0.6, 0.1, 0.15, 0.15])
    if kind == "parquet":
        return rows.to_parquet(index=False)
    if kind == "xlsx":
        rows.replace("=SUM(A1)", " =SUM(A1)").to_excel(out, index=False, engine="openpyxl")
        return out.getvalue()
    end = str(rng.choice(["\n", "\r\n"]))
    text = rows.assign(**{date: rows[date].dt.strftime(str(rng.choice(DATES)))}).to_csv(
        index=False,
        sep=str(rng.choice(list(",;\t|"))),
        lineterminator=end,
        quoting=int(rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])),
    )
    content = (f"Sales report{end}{end}" * rng.integers(2) + text).encode(rng.choice(["utf-8", "utf-8-sig", "utf-16"]))
    return gzip.compress(content) if kind == "gzip" else content


def cells(rows):
    return sorted(zip(rows["date"], rows["store"], rows["product"], rows["units"], strict=True))
