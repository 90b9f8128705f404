"""A table of stock as it stands after the last period sold, in the units that were fitted."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from shelfwise.data.calendar import Calendar
from shelfwise.data.errors import InputError
from shelfwise.data.readers.amounts import PerSeries, is_table, per_series
from shelfwise.data.readers.stock import StockTable, read_stock
from shelfwise.data.readers.stock_rows import SUPPLIER_TERMS


class Position(NamedTuple):
    """Of each of the `series`. The mappings are by coming period, from 1."""

    source: str
    series: pd.DataFrame
    on_hand: np.ndarray  # NaN where blank
    reserved: np.ndarray  # of those
    expired: np.ndarray  # likewise
    due: dict[int, np.ndarray]
    overdue: np.ndarray  # of what is due in the first period
    undated: np.ndarray  # on order, besides what is due
    expiring: dict[int, np.ndarray]
    listed: np.ndarray  # 1, 0, or NaN where nothing is said
    dates: pd.Series | None  # at whose end the figures held

    @classmethod
    def of(cls, stock: StockTable, calendar: Calendar, last: int, unit_size: float | None) -> Self:
        """Place the table's dates after the period with number `last`."""
        shelves = stock.shelves

        def units(quantities: Any) -> np.ndarray:
            return np.asarray(np.floor(np.asarray(quantities, float) / (unit_size or 1) + 1e-9))

        def by_period(rows: pd.DataFrame) -> dict[int, np.ndarray]:
            """Period 0 has all that lies in the past."""
            from_date = calendar.day_number(rows["date"]) - last // calendar.periods_per_day
            periods = np.where(rows["date"].isna(), rows["period"], from_date).astype(int).clip(0)
            groups = rows.groupby(periods)
            return {at: units(np.bincount(own["shelf"], own["units"], len(shelves))) for at, own in groups}

        due, expiring = by_period(stock.due), by_period(stock.expiring)
        overdue = due.pop(0, np.zeros(len(shelves)))
        if overdue.any():
            due[1] = due.get(1, 0) + overdue
        return cls(
            source=stock.log.source,
            series=series_of(stock),
            on_hand=units(shelves["on_hand"]),
            reserved=units(shelves["reserved"]),
            expired=expiring.pop(0, np.zeros(len(shelves))),
            due=due,
            overdue=overdue,
            undated=units(shelves["undated"]),
            expiring=expiring,
            listed=shelves["listed"].to_numpy(float),
            dates=shelves.get("date"),
        )

    @property
    def not_for_sale(self) -> np.ndarray:
        return np.asarray(self.reserved + self.expired)

    @property
    def for_sale(self) -> np.ndarray:
        return np.asarray((self.on_hand - self.not_for_sale).clip(0))


def series_of(stock: StockTable) -> pd.DataFrame:
    """Give each shelf's `store` and `product`. As in the sales, a key that has no column is named after itself."""
    return pd.DataFrame({key: stock.shelves.get(key, key) for key in ("store", "product")}, stock.shelves.index)


def supplier_terms(stock: StockTable, unit_size: float | None) -> pd.DataFrame:
    """Give those of the SUPPLIER_TERMS that the table has, for each shelf. A blank is NaN."""
    terms = stock.shelves.filter(SUPPLIER_TERMS).copy()
    for name in terms.columns.intersection(["pack", "minimum"]) if unit_size else ():
        terms[name] = np.ceil(terms[name] / unit_size - 1e-9)
    for name in terms.columns.intersection(["pack", "shelf_life"]):
        terms[name] = terms[name].mask(terms[name] == 0)  # as many systems write a blank
    return terms


def stock_for_reordering(
    series: pd.DataFrame,
    stock: PerSeries,
    on_order: PerSeries | None,
    like: Mapping[str, Any],
    calendar: Calendar,
    last: int,
) -> pd.DataFrame:
    """Give `stock`, `on_order`, `listed` and any supplier's terms for each of the `series`. An unknown one is NaN.

    The first two are given in the unit of the sales' file, whose conventions `like` has, and are counted as the sales
    were. By default the second is in the first's table, or none.
    """
    size = like.get("unit_size")

    def numbers(name: str, given: PerSeries, **default: Any) -> np.ndarray:
        quantities = per_series(series, name, given, like=like, whole=size is None, **default)
        return np.asarray(np.floor(quantities / (size or 1) + 1e-9))

    if is_table(stock):
        table = read_stock(stock, {"like": like}, calendar)
        refuse_other_days(table.log.source, table.shelves.get("date"), calendar, last)
        rows = _for_each(series, table, calendar, last, size)
        if rows["stock"].isna().all():
            first = "{product!r} in {store!r}".format_map(series.iloc[0])
            table.log.fail(f"there is no stock for {first}, or any other series. Check the names.")
    else:
        rows = pd.DataFrame({"stock": numbers("stock", stock), "on_order": 0.0, "listed": np.nan})

    if is_table(on_order):
        table = read_stock(on_order, {"like": like}, calendar, on_hand=False)
        if not {"on_order", "due"} & table.headings.keys():
            table.log.fail("it is unclear what is on order. Give all of it in one column, 'on_order'.")
        rows["on_order"] = _for_each(series, table, calendar, last, size)["on_order"]
    elif on_order is not None:
        rows["on_order"] = numbers("on_order", on_order, default=0.0)
    return rows.fillna({"on_order": 0.0})


def _for_each(
    series: pd.DataFrame, table: StockTable, calendar: Calendar, last: int, unit_size: float | None
) -> pd.DataFrame:
    if not table.keys:
        table.log.fail("no column says which product or store each stock is for. Add one.")
    position = Position.of(table, calendar, last, unit_size)
    rows = table.shelves[table.keys].assign(
        stock=position.for_sale, on_order=position.undated + sum(position.due.values()), listed=position.listed
    )
    rows = rows.join(supplier_terms(table, unit_size))
    return series[table.keys].astype(str).merge(rows, how="left").drop(columns=table.keys)


def refuse_other_days(
    source: str, dates: pd.Series | None, calendar: Calendar, last: int, *, allow_earlier: bool = False
) -> None:
    """Stop unless a stock's `dates` are in the day or period numbered `last`, or on the morning after it."""
    if dates is None:
        return
    days_after = calendar.day_number(dates) - last // calendar.periods_per_day
    # Of the next period, only its first day is that morning.
    is_wrong = calendar.day_number(dates - pd.Timedelta(days=1)) > last // calendar.periods_per_day
    if not allow_earlier:
        is_wrong |= days_after < 0
    if is_wrong.any():
        reached = calendar.label(calendar.dates(np.array([last]))[0])
        mend = "Add the sales up to then first" if days_after[is_wrong][0] > 0 else "Give the stock as it stood then"
        raise InputError(
            f"{source}: the stock is dated {dates[is_wrong].iloc[0]:%Y-%m-%d}, and the sales end on {reached}. {mend}, "
            "or remove the column of dates if the figures do hold."
        )
