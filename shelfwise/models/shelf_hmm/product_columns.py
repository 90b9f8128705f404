"""Each product's rows of a table as plain arrays, from which its model is chosen."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from shelfwise.data.tables import COUNTS, Sales
from shelfwise.models.shelf_hmm.design.grid import labels_of


@dataclass(frozen=True, eq=False)
class ProductColumns:
    name: str
    table: Sales  # which may have other products too
    positions: np.ndarray  # of its rows there
    columns: Mapping[str, np.ndarray]  # numbers as floats, and text as objects
    stores: list[str]
    store_of_row: np.ndarray
    days_of_history: int  # of its stores, over all their products
    units_of_stores: float  # likewise

    @classmethod
    def each(cls, sales: Sales) -> Iterator[Self]:
        rows = sales.rows
        columns = {name: _as_array(rows[name]) for name in rows if name not in ("store", "product")}
        store_of_row, stores = pd.factorize(rows["store"].astype(str), sort=True)
        by_store = sales.activity.groupby("store")
        first = by_store["date"].min().reindex(stores).to_numpy()
        last = by_store["date"].max().reindex(stores).to_numpy()
        units = by_store["units"].sum().reindex(stores, fill_value=0).to_numpy()
        names = stores.to_numpy(object)

        for name, positions in sorted(rows.groupby("product", observed=True).indices.items()):
            own, own_of_row = np.unique(store_of_row[positions], return_inverse=True)
            history = pd.Timedelta(np.fmax.reduce(last[own]) - np.fmin.reduce(first[own]))
            yield cls(
                name=str(name),
                table=sales,
                positions=positions,
                columns={key: values[positions] for key, values in columns.items()},
                stores=names[own].tolist(),
                store_of_row=own_of_row,
                days_of_history=0 if pd.isna(history) else history.days,
                units_of_stores=float(units[own].sum()),
            )

    @classmethod
    def of(cls, sales: Sales) -> Self:
        """Give those of a table's only product."""
        return next(cls.each(sales))

    @property
    def source(self) -> str:
        return self.table.reading.source

    @property
    def period(self) -> str:
        return self.table.calendar.period

    @cached_property
    def rows(self) -> pd.DataFrame:
        return self.table.rows.iloc[self.positions]

    @property
    def sold(self) -> np.ndarray:
        """The larger of each row's counts, or NaN if it has none."""
        return np.asarray(np.fmax.reduce([self.columns[name] for name in COUNTS if name in self.columns]))

    @property
    def category(self) -> str:
        """The latest that its rows name."""
        if not self.has_values("category"):
            return "(none)"
        named = np.flatnonzero(self.is_given("category"))
        latest = named[self.columns["date"][named].argsort(kind="stable")[-1:]]
        return str(labels_of(self.columns["category"][latest])[0]).removesuffix(".0")

    def is_given(self, column: str) -> np.ndarray:
        return np.asarray(pd.notna(self.columns[column]))

    def is_numeric(self, column: str) -> bool:
        return bool(self.columns[column].dtype == float)

    def has_values(self, column: str) -> bool:
        return column in self.columns and bool(self.is_given(column).any())

    def in_every_store(self, column: str) -> bool:
        return column in self.columns and bool(self.total_by_store(self.is_given(column)).all())

    def total_by_store(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.store_of_row, values, len(self.stores))


def _as_array(values: pd.Series) -> np.ndarray:
    if pd.api.types.is_numeric_dtype(values):
        return np.asarray(values.to_numpy(float, na_value=np.nan))
    return np.asarray(values.to_numpy())
