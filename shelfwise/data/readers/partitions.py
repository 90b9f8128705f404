"""Sales handed out some products at a time, from one table or from Parquet partitioned by product."""

import dataclasses
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import pandas as pd

from shelfwise.data.activity import CELL, FIGURES
from shelfwise.data.calendar import Calendar
from shelfwise.data.errors import DataWarning, InputError
from shelfwise.data.files.lakes import lake_of
from shelfwise.data.files.parquet import NULL_PARTITION
from shelfwise.data.options import ReadOptions
from shelfwise.data.output import as_path
from shelfwise.data.parsing.cells import parse_identifiers
from shelfwise.data.parsing.headers import snake_case
from shelfwise.data.parsing.synonyms import FALLBACKS, SYNONYMS
from shelfwise.data.raw import Column, Log, Raw
from shelfwise.data.reader import ROW, Parsed, parse
from shelfwise.data.readers.sales import SalesSource, read_sales, sales_from
from shelfwise.data.tables import COUNTS, Reading, Sales, in_order, with_text_keys

_LASTING = ("unit_size", "absent", "schedule", "returns", "duplicates", "carry_price", "date_order", "decimal")
_LASTING_CLOCK = ("timezone", "day_ends", "sales_sign", "pack_sizes", "cancelled")
_OTHERS = "/ the other products /"


class ByProduct:
    """One table in memory."""

    def __init__(self, sales: Sales) -> None:
        self._sales, self.products = sales, sales.products
        self.calendar: Calendar = sales.calendar
        self.reading: Reading = sales.reading
        self.activity, self.series = sales.activity, sales.series
        self.columns = list(sales.rows.columns)
        self.cut_stores = [store for store, _ in sales.cut_short]
        self.first_date, self.last_date = sales.rows["date"].min(), sales.rows["date"].max()
        self.lasting_options: dict[str, Any] = {}  # those that later files of the same sales need too
        self.unreadable: dict[str, str] = {}

    def read(self, products: Sequence[str]) -> Sales:
        return dataclasses.replace(self._sales.for_products(products).within(self.activity), trading=None)


class Partitioned(ByProduct):
    """Folders named `product=NAME`. A first pass checks each, and learns when each store traded."""

    def __init__(self, folders: dict[str, Path], options: ReadOptions, source: str) -> None:
        self._folders, self._options = folders, options
        self._trading: pd.DataFrame | None = None
        unreadable = {}
        trading: list[pd.DataFrame] = []
        totals: list[pd.DataFrame] = []
        series = []
        for product in folders:
            try:
                with warnings.catch_warnings():
                    # Read alone, a product cannot tell closed days from zeros; `read` then can.
                    warnings.filterwarnings("ignore", ".*In stores with a single product", DataWarning)
                    parsed = self._parse(product)
                    columns = parsed.frame.columns.intersection(["date", "store", "store_tickets", "holiday", "open"])
                    known = parsed.frame[parsed.frame.columns.intersection(COUNTS)].notna().any(axis=1)
                    periods = with_text_keys(parsed.frame.loc[known, columns])
                    own = _activity_alone(sales_from(parsed))
            except InputError as error:
                unreadable[product] = str(error)
                continue
            series.append(own[["store"]].drop_duplicates().assign(product=product))
            trading = [pd.concat([*trading, periods]).drop_duplicates(["date", "store"])]
            totals = [pd.concat([*totals, own]).groupby(CELL, as_index=False).sum()]
        if not trading:
            raise InputError(next(iter(unreadable.values())))
        self._trading = trading[0]
        products = sorted(folders.keys() - unreadable.keys())
        super().__init__(self._with_others(products[0]))
        self.activity = _with_filled_rows(totals[0], self._sales.trading)
        self.products, self.unreadable, self.series = products, unreadable, pd.concat(series, ignore_index=True)
        self.reading = Reading(source, "Parquet, partitioned by product", conventions=self.reading.conventions)

    def _parse(self, product: str) -> Parsed:
        columns = {role: name for role, name in self._options.columns.items() if role != "product"}
        parsed = parse(self._folders[product], dataclasses.replace(self._options, columns=columns), of_sales=True)
        if "ticket" in parsed.frame:
            parsed.log.fail("receipt lines split by product no longer show a store's tickets. Give them as one table.")
        parsed.require("date")
        parsed.frame["product"] = pd.Categorical([product] * len(parsed.frame))
        parsed.options = dataclasses.replace(parsed.options, columns={**columns, "product": ""})
        parsed.name_missing_keys()
        return parsed

    def _with_others(self, product: str) -> Sales:
        """The product beside a stand-in that has a row whenever a store traded, as in the whole table."""
        assert self._trading is not None
        parsed = self._parse(product)
        zeros = dict.fromkeys(parsed.frame.columns.intersection(COUNTS), 0.0)
        rows = pd.concat([with_text_keys(parsed.frame), self._trading.assign(product=_OTHERS, **zeros, **{ROW: 0})])
        parsed.frame = rows.astype({"store": "category", "product": "category"}).reset_index(drop=True)
        return sales_from(parsed)

    def read(self, products: Sequence[str]) -> Sales:
        parts = [self._with_others(product).for_product(product) for product in products]
        rows = in_order(pd.concat([with_text_keys(part.rows) for part in parts]))
        return dataclasses.replace(parts[0], rows=rows, trading=None).within(self.activity)


def _activity_alone(sales: Sales) -> pd.DataFrame:
    """One product's activity, with the `rows` that it has and a mark where each of its series `begins`."""
    return sales.activity.assign(rows=1, begins=~sales.activity["store"].duplicated() * 1.0)


def _with_filled_rows(totals: pd.DataFrame, trading: pd.DataFrame | None) -> pd.DataFrame:
    """The sum of `_activity_alone`, counting the zeros that are filled in where a store traded."""
    if trading is not None:
        totals = totals.merge(with_text_keys(trading[CELL]), how="outer", indicator=True)
        traded, totals = totals.pop("_merge") != "left_only", totals.fillna(0.0)
        totals["products"] += traded * (totals["begins"].groupby(totals["store"]).cumsum() - totals["rows"])
    return totals[CELL + FIGURES]


def by_product(source: SalesSource, **options: Any) -> ByProduct:
    sales = _open(source, options)
    settled = ReadOptions.of(options)
    sales.lasting_options = {name: getattr(settled, name) for name in _LASTING + _LASTING_CLOCK if name in options}
    sales.lasting_options["like"] = sales.reading.conventions
    return sales


def _open(source: SalesSource, options: dict[str, Any]) -> ByProduct:
    if isinstance(source, str | Path) and as_path(source).is_dir() and lake_of(as_path(source)) is None:
        settled = ReadOptions.of(options)
        named = snake_case(settled.columns.get("product", "product")).replace("_", "")
        names = [*SYNONYMS["product"], *FALLBACKS["product"], named]
        parts = [(path.name.partition("="), path) for path in sorted(as_path(source).glob("*=*")) if path.is_dir()]
        folders = {unquote(value): path for (key, _, value), path in parts if snake_case(key).replace("_", "") in names}
        if NULL_PARTITION in folders:
            raise InputError(
                f"{folders[NULL_PARTITION]}: these rows have no product. Fill it in, or remove the folder."
            )
        if folders:  # named as a column's cells would be
            raw = Raw([], np.arange(len(folders)) + 1, Log(str(source), row_word="folder"))
            products = parse_identifiers(raw, Column.of("product", list(folders)), "product")
            cleaned = dict(zip(products, folders.values(), strict=True))
            if len(cleaned) == len(folders):
                return Partitioned(cleaned, settled, str(source))
    return ByProduct(read_sales(source, **options))
