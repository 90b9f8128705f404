"""FreshRetailNet-50K (Dingdong-Inc), in the layout that its publisher gives it."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import pandas as pd

from shelfwise.data.errors import InputError
from shelfwise.data.options import require_choice
from shelfwise.data.output import PathLike, as_path
from shelfwise.data.readers.inspections import read_inspections
from shelfwise.data.readers.sales import read_sales
from shelfwise.data.tables import Inspections, Sales

_OPEN_HOURS = np.arange(6, 22)
_RENAMED = {"dt": "date", "store_id": "store", "product_id": "product", "discount": "price", "holiday_flag": "holiday"}
_HOURLY = ["hours_sale", "hours_stock_status"]


def load_freshretail(
    path: PathLike, *, period: str = "day", products: Sequence[int | str] | None = None, unit_size: float = 0.1
) -> tuple[Sales, Inspections]:
    """Read sales and the publisher's shelf labels from FreshRetailNet-50K.

    Hours are 06:00 to 21:00. A day's sales are those of all 24, and it is out of stock if the shelf was empty in all 16
    open hours. `price` is relative to the list price.

    Args:
        path: The data set's `train.parquet` or `eval.parquet`.
        period: "day" or "hour".
        products: The product numbers to keep. By default all.
        unit_size: The published amounts are scaled, and are counted in steps of this size.

    Returns:
        The sales, and the labels as inspections.

    >>> sales, labels = sw.load_freshretail("train.parquet", products=[16, 105])  # doctest: +SKIP
    """
    import pyarrow as pa

    require_choice("period", period, ("day", "hour"))
    if not as_path(path).exists():
        raise InputError(f"{path}: there is no such file. Download FreshRetailNet-50K as docs/input.md says.")
    columns = [*_RENAMED, "sale_amount", *_HOURLY]
    try:
        chosen = None if products is None else [("product_id", "in", [int(product) for product in products])]
        published = pd.read_parquet(as_path(path), columns=columns, filters=chosen)
    except (pa.ArrowException, ValueError, OSError) as error:
        raise InputError(
            f"{path}: give FreshRetailNet's Parquet file, with {', '.join(columns)}, and product numbers."
        ) from error
    if published.empty:
        raise InputError(f"{path}: none of the products {products} is in it. Choose others.")
    sold, empty = (np.stack(published[name].to_list())[:, _OPEN_HOURS] for name in _HOURLY)
    rows = published[list(_RENAMED)].rename(columns=_RENAMED).assign(date=pd.to_datetime(published["dt"]))
    if period == "day":
        rows = rows.assign(units=published["sale_amount"], out_of_stock=empty.all(axis=1))
    else:
        rows = rows.loc[rows.index.repeat(len(_OPEN_HOURS))].assign(units=sold.ravel(), out_of_stock=empty.ravel())
        rows["date"] += np.tile(_OPEN_HOURS, len(published)).astype("timedelta64[h]")
    sales = read_sales(rows.drop(columns="out_of_stock"), unit_size=unit_size, absent="missing")
    labels = read_inspections(rows[["date", "store", "product", "out_of_stock"]])
    return (
        dataclasses.replace(sales, reading=dataclasses.replace(sales.reading, source=str(path))),
        dataclasses.replace(labels, reading=dataclasses.replace(labels.reading, source=str(path))),
    )
