"""The checked tables that models take."""

import dataclasses
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from shelfwise.data.activity import activity_of
from shelfwise.data.calendar import Calendar
from shelfwise.data.errors import InputError

KEYS = ["date", "store", "product"]
COUNTS = ("units", "tickets")


@dataclass(frozen=True)
class Reading:
    """How a file was understood."""

    source: str = "the table"
    form: str = ""
    columns: tuple[tuple[str, str], ...] = ()  # our name, the file's name
    counts: tuple[tuple[str, int], ...] = ()  # what was dropped, merged or filled in, and how often
    assumptions: tuple[str, ...] = ()
    stock_doubt: str = ""  # what to ask of the user, if a model needs the column of stock
    # What it showed or was told of its exporter's habits, by which a second file is read: see `ReadOptions.like`.
    conventions: Mapping[str, Any] = dataclasses.field(default_factory=dict, compare=False)
    omitted: tuple[tuple[Any, ...], ...] = ()  # the date, store and product of each outlier


@dataclass(frozen=True, eq=False, repr=False)
class Table:
    """Rows sorted by product, store and date. Made by the `read_` functions, and never changed.

    Attributes:
        reading: How the file was understood: its columns, and what was dropped, merged, filled in or assumed.

    >>> sales = sw.ShelfHMM().simulate(stores=2, products=2, periods=60, seed=1).sales
    >>> len(sales), sales.stores
    (240, ['store_1', 'store_2'])
    """

    rows: pd.DataFrame  # for the library's own reading; identifiers are categorical
    reading: Reading = dataclasses.field(default=Reading(), kw_only=True)

    def to_frame(self) -> pd.DataFrame:
        """Copy the cleaned table.

        Returns:
            A DataFrame that is yours to change, with `store` and `product` as text.

        >>> sales.to_frame()[["date", "store", "product"]].head(2)
                date    store    product
        0 2024-01-01  store_1  product_1
        1 2024-01-02  store_1  product_1
        """
        return with_text_keys(self.rows.copy().reset_index(drop=True))

    @property
    def stores(self) -> list[str]:
        """The stores' names, sorted."""
        return sorted(self.rows["store"].unique())

    @property
    def products(self) -> list[str]:
        """The products' names, sorted."""
        return sorted(self.rows["product"].unique())

    @property
    def series(self) -> pd.DataFrame:
        """Each `store` and `product` that has rows."""
        return series_in(self.rows)

    def __len__(self) -> int:
        return len(self.rows)

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}({len(self):,} rows, {len(self.products):,} products, "
            f"{len(self.stores):,} stores; columns: {', '.join(self.rows.columns)})"
        )

    def for_product(self, product: str) -> Self:
        """Keep one product.

        Args:
            product: Its name.

        Returns:
            A table of the same kind, with no rows if the product is not there.

        >>> sales.for_product("product_2").products
        ['product_2']
        """
        return self._keeping(self._product_rows.get(str(product), []))

    def for_products(self, products: Collection[str]) -> Self:
        """Keep some products.

        Args:
            products: Their names.

        Returns:
            A table of the same kind.

        >>> sales.for_products(["product_2", "product_3"]).products
        ['product_2']
        """
        if self._product_rows.keys() <= set(products):
            return self
        positions = [self._product_rows[name] for name in products if name in self._product_rows]
        return self._keeping(np.sort(np.concatenate(positions)) if positions else [])

    def by_product(self) -> Iterator[tuple[str, Self]]:
        """Go through the products one at a time.

        Returns:
            Pairs of a product's name and its table.

        >>> {name: len(part) for name, part in sales.by_product()}
        {'product_1': 120, 'product_2': 120}
        """
        return ((product, self.for_product(product)) for product in self.products)

    def until(self, date: object) -> Self:
        """Keep the earlier rows, as for fitting.

        Args:
            date: The last to keep, as YYYY-MM-DD or a timestamp. A date without a time means that whole day.

        Returns:
            A table of the same kind.

        >>> len(sales.until("2024-01-31"))
        124
        """
        return self._keeping(np.flatnonzero(self.rows["date"] <= end_of(date)))

    def after(self, date: object) -> Self:
        """Keep the rows that `until` leaves out, as for testing.

        Args:
            date: The last to leave out.

        Returns:
            A table of the same kind.

        >>> len(sales.after("2024-01-31"))
        116
        """
        return self._keeping(np.flatnonzero(self.rows["date"] > end_of(date)))

    @cached_property
    def _product_rows(self) -> dict[str, np.ndarray]:
        return dict(self.rows.groupby("product", observed=True).indices)

    def _keeping(self, positions: object) -> Self:
        rows = self.rows.iloc[positions].reset_index(drop=True)
        unused = {name: rows[name].cat.remove_unused_categories() for name in ("store", "product")}
        return dataclasses.replace(self, rows=rows.assign(**unused))


@dataclass(frozen=True, eq=False, repr=False)
class Inspections(Table):
    """What someone saw at the shelf: `date`, `store`, `product`, `out_of_stock`."""


@dataclass(frozen=True, eq=False, repr=False)
class Audits(Table):
    """Visits after a run of zero sales: `store`, `product`, `zeros`, `out_of_stock`, and `date` if given."""


@dataclass(frozen=True, eq=False, repr=False)
class Sales(Table):
    """A row per store, product and period in which the store traded. An unknown count is NaN.

    `trading` lists the periods in which each store was open, if rows left out of the file stand for zero
    sales; it lets later sales be joined to earlier ones without hiding a product that has stopped selling.
    """

    calendar: Calendar = dataclasses.field(default_factory=Calendar)
    trading: pd.DataFrame | None = None
    from_first_sale: bool = True  # zeros before a series' first sale mean "not listed yet"
    absent: str = "auto"  # the reading option
    schedule: str = "infer"  # the reading option
    whole_activity: pd.DataFrame | None = None  # if this is one product's part of a table, `activity` of that table
    is_confirmed: bool = False  # read with outliers="keep"
    is_matched: bool = False  # found to hold some of several fits' products, so that the others sold nothing
    ignores_stock: bool = False  # by the model's setting, so that no stock column explains a zero
    cut_short: tuple[tuple[str, int], ...] = ()  # each store whose rows stop short, and the number of that day

    @cached_property
    def activity(self) -> pd.DataFrame:
        """What each store did in each period, over all its products."""
        activity = activity_of(self.rows, sold_in(self.rows)) if self.whole_activity is None else self.whole_activity
        if not self.cut_short:
            return activity
        cells = pd.MultiIndex.from_arrays([activity["store"], self.calendar.day_number(activity["date"])])
        return activity.assign(units=activity["units"].mask(cells.isin(self.cut_short), 0.0))  # no sign of its traffic

    def for_product(self, product: str) -> Self:
        """The rows of one product; none if it is not in the table."""
        return super().for_product(product).within(self.activity)

    def for_products(self, products: Collection[str]) -> Self:
        own = super().for_products(products)
        return self if own is self else own.within(self.activity)

    def within(self, activity: pd.DataFrame) -> Self:
        own = activity[activity["store"].isin(self.stores)].reset_index(drop=True)
        return dataclasses.replace(self, whole_activity=own)

    def until(self, date: object) -> Self:
        return super().until(date)._stores_where(date, later=False)

    def after(self, date: object) -> Self:
        return super().after(date)._stores_where(date, later=True)

    def _stores_where(self, date: object, later: bool) -> Self:
        trading, activity = (
            None if rows is None else rows[(rows["date"] > end_of(date)) == later].reset_index(drop=True)
            for rows in (self.trading, self.whole_activity)
        )
        return dataclasses.replace(self, trading=trading, whole_activity=activity)


def series_in(rows: pd.DataFrame) -> pd.DataFrame:
    return with_text_keys(rows[["store", "product"]].drop_duplicates(ignore_index=True))


def has_values(sales: Sales, column: str) -> bool:
    return column in sales.rows and bool(sales.rows[column].notna().any())


def sold_in(rows: pd.DataFrame) -> np.ndarray:
    """The larger of each row's counts, or NaN if it has none."""
    return np.asarray(np.fmax.reduce([rows[name].to_numpy(float) for name in COUNTS if name in rows]))


def with_text_keys(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.assign(
        **{x: frame[x].astype(str) for x in ("store", "product") if x in frame and frame[x].dtype != "str"}
    )


def in_order(frame: pd.DataFrame) -> pd.DataFrame:
    """A frame with text identifiers, in the form that `Table.rows` has."""
    typed = with_text_keys(frame).astype({"date": "datetime64[ns]", "store": "category", "product": "category"})
    return typed.sort_values(["product", "store", "date"], ignore_index=True)


def end_of(date: object) -> pd.Timestamp:
    try:
        moment = pd.to_datetime(date, format="ISO8601") if isinstance(date, str) else pd.Timestamp(date)
    except (ValueError, TypeError):
        moment = pd.NaT
    if pd.isna(moment):
        raise InputError(f"{date!r} is not a date. Write it as YYYY-MM-DD.")
    moment = moment.tz_localize(None)
    return moment + pd.Timedelta(seconds=86_399) if moment == moment.normalize() else moment
