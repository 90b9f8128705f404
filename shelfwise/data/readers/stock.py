"""Read today's stock, and what is on order."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from shelfwise.data.options import ReadOptions
from shelfwise.data.parsing.headers import listing, squeezed
from shelfwise.data.parsing.synonyms import ON_ORDER
from shelfwise.data.reader import Parsed, parse
from shelfwise.data.readers.amounts import PerSeries, is_table, of_each, per_series

# In a table of stock, "Available" and "Quantity" are neither a flag nor sales.
_NO_ROLES = dict.fromkeys(("date", "units", "in_stock", "out_of_stock", "price", "ticket"), "")
_ALSO_STOCK = "(qty|quantity|units)?(available|counted|count|balance)?(qty|quantity|units)?"


def read_stock(
    series: pd.DataFrame, stock: PerSeries, on_order: PerSeries | None, like: Mapping[str, Any]
) -> pd.DataFrame:
    """`stock` and `on_order` for each of the `series`, counted as the sales were. An unknown stock is NaN.

    Both are given in the unit of the sales' file, whose conventions `like` has. By default the second is in the first's
    table, or none.
    """
    size = like.get("unit_size")
    limits: dict[str, Any] = {"like": like, "whole": size is None}
    parsed = _parsed(stock, like) if is_table(stock) else None
    on_hand = per_series(series, "stock", stock, **limits) if parsed is None else _column(series, parsed, "stock")
    if on_order is not None and not is_table(on_order):
        coming = per_series(series, "on_order", on_order, default=0.0, **limits)
    else:
        orders = parsed if on_order is None else parse(on_order, ReadOptions.of({"columns": _NO_ROLES, "like": like}))
        name = None if orders is None else _on_order(orders, is_needed=on_order is not None)
        coming = np.nan_to_num(_column(series, orders, name)) if orders and name else np.zeros(len(series))
    if parsed is not None and np.isnan(on_hand).all():
        parsed.log.fail(
            "there is no stock for {product!r} in {store!r}, or any other series. Check the names.".format_map(
                series.iloc[0]
            )
        )
    return pd.DataFrame({"stock": on_hand, "on_order": coming}).div(size or 1).add(1e-9).floordiv(1)


def _parsed(source: Any, like: Mapping[str, Any]) -> Parsed:
    parsed = parse(source, ReadOptions.of({"columns": _NO_ROLES, "like": like}))
    if "stock" not in parsed.frame:
        headings = [x for x in parsed.headings if x and re.fullmatch(_ALSO_STOCK, squeezed(x))]
        if len(headings) != 1:
            parsed.log.fail(f"there is no column 'stock'. {listing(parsed.headings)} Give one that name.")
        return parse(source, ReadOptions.of({"columns": _NO_ROLES | {"stock": headings[0]}, "like": like}))
    return parsed


def _on_order(parsed: Parsed, is_needed: bool) -> str | None:
    """Its column. A number under another heading may be it, and to miss it would be to order twice."""
    numbers = {x: heading for x, heading in parsed.log.columns.items() if parsed.frame[x].dtype.kind == "f"}
    found = [x for x, heading in parsed.log.columns.items() if re.fullmatch(ON_ORDER, squeezed(heading))]
    found = ["on_order"] if "on_order" in found else [x for x in found if x in numbers or len(found) == 1]
    if len(found) > 1 or (is_needed and not found):
        parsed.log.fail(
            f"it is unclear what is on order. {listing(parsed.headings)} Give all of it in one, 'on_order'."
        )
    if not found and (others := [repr(heading) for name, heading in numbers.items() if name != "stock"]):
        parsed.log.assume(
            f"Nothing is taken to be on order. If {' or '.join(others)} is, name it 'on_order'.", warn=True
        )
    return found[0] if found else None


def _column(series: pd.DataFrame, parsed: Parsed, name: str) -> np.ndarray:
    values, cells, log = of_each(series, parsed, name), parsed.frame[name], parsed.log
    if "unit_size" not in parsed.options.like:
        parsed.refuse(cells % 1 > 0, name, f"{{{name}:g}} is not a whole number. Give it in the unit of the sales.")
    if (values < 0).any():
        first = "{product!r} in {store!r}".format_map(series.iloc[(values < 0).argmax()])
        problem = f"{(values < 0).sum():,} series have a negative {log.columns[name]!r}, such as {first}"
        log.assume(f"{problem}. Each is taken as 0: count the shelf, and correct the book.", warn=True)
    return np.asarray(values.clip(lower=0))
