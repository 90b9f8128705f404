"""Line tables up: later sales after a fit's history, and inspections beside sales."""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from shelfwise.data.calendar import Calendar
from shelfwise.data.cleaning.cut_short import by_day, stores_cut_short
from shelfwise.data.cleaning.outliers import CONFIRM, LEAST_COUNT, TIMES_LARGEST, is_shared
from shelfwise.data.cleaning.promotions import PROMOTION, as_flags
from shelfwise.data.errors import DataWarning, InputError
from shelfwise.data.options import option
from shelfwise.data.parsing.cells import Numbers
from shelfwise.data.raw import Column
from shelfwise.data.readers.sales import SalesSource, read_sales
from shelfwise.data.tables import COUNTS, KEYS, Inspections, Sales, in_order, with_text_keys


def read_later(source: SalesSource, calendar: Calendar, **options: Any) -> Sales:
    """Sales that follow some on `calendar`. One week, month or hour alone would look like a day."""
    if isinstance(source, Sales):
        return read_sales(source)
    later = read_sales(source, **(options if calendar.period == "day" else {"period": calendar.period, **options}))
    if calendar.days <= 1 or (starts := calendar.from_ends(later.rows["date"])).equals(later.rows["date"]):
        return later
    trading = None if later.trading is None else later.trading.assign(date=calendar.from_ends(later.trading["date"]))
    return dataclasses.replace(later, rows=later.rows.assign(date=starts), trading=trading, calendar=calendar)


def of_products(later: Sales, fitted: Sequence[str]) -> Sales:
    """Sales for the fits of some products. A table that names no product is of the only one.

    Where zeros are left out, another product's sales would otherwise read as these products' stockouts.
    """
    source, names = later.reading.source, later.products
    if set(names) & set(fitted):
        return later
    if names == ["product"] and len(fitted) == 1:
        renamed = later.rows["product"].map({"product": fitted[0]})
        return dataclasses.replace(later, rows=later.rows.assign(product=renamed))
    theirs, ours = (f"{x[0]!r}" + f" and {len(x) - 1:,} more" * (len(x) > 1) for x in (names, fitted))
    problem = f"{source}: there is no row of product {ours}, which was fitted; these are sales of {theirs}."
    if len(names) == 1 or len(fitted) > 1 or later.trading is None:
        raise InputError(f"{problem} Give sales of what was fitted, with zeros if none sold.")
    # A whole store's export leaves out a product that is out everywhere, and that must alert.
    warnings.warn(f"{problem} It is taken to have sold nothing.", DataWarning, stacklevel=4)
    return later


def refuse_other_product(later: Sales, fitted: Sequence[str]) -> None:
    """For models whose parameters may be meant for a whole range. One product in place of another is a mix-up."""
    if len(fitted) == len(later.products) == 1 and "product" not in (*fitted, *later.products):
        of_products(dataclasses.replace(later, trading=None), fitted)


def with_labels(frame: pd.DataFrame, categories: Mapping[str, Sequence[str]]) -> pd.DataFrame:
    """Code each column as a fit did, which has these `categories`.

    A text column that was read as numbers, because it held only "0", "no" or "none", gets its labels back. Promotions
    that were fitted as a flag become one.
    """
    if PROMOTION in frame and PROMOTION not in categories:
        frame = frame.assign(**{PROMOTION: as_flags(frame[PROMOTION])})
    for name, labels in categories.items():
        if name in frame and frame[name].dtype.kind == "f":
            read = Numbers(Column.of(name, list(labels)))
            known = {number: x for number, x in zip(read.readings["."], labels, strict=True) if not np.isnan(number)}
            values = frame[name].map(lambda x, known=known: known.get(x, f"{x:g}"), "ignore").astype(object)
            if read.missing.sum() == 1 and "(blank)" not in labels:
                values = values.where(values.notna(), labels[int(read.missing.argmax())])
            frame = frame.assign(**{name: values})
    return frame


def check_continues(calendar: Calendar, columns: list[str], later: Sales) -> None:
    """A short table cannot show its own period, so its dates need only lie on the fit's calendar."""
    source, dates = later.reading.source, later.rows["date"]
    for column in columns:
        if column not in later.rows:
            raise InputError(f"{source}: the fit used column {column!r}, which is missing here. Add it.")
    off = ~calendar.holds(dates)
    is_coarser = later.calendar.period not in (calendar.period, "day")
    if off.any() or is_coarser:
        hours = f" from {calendar.first_hour}:00 to {calendar.last_hour}:00" if calendar.period == "hour" else ""
        found = f"these are by {later.calendar.period}"
        if off.any():
            found = f"{later.calendar.label(dates[off].iloc[0])} does not start one"
        raise InputError(
            f"{source}: the fit is of sales by {calendar.period}{hours}, and {found}. Give sales by the same periods, "
            f"read with {option('period', calendar.period)}, or fit again."
        )


def _trading(later: Sales, calendar: Calendar, known: pd.DataFrame) -> pd.DataFrame:
    """When the stores in `known` (store, date: rows seen before) traded, which a short file may not show."""
    assert later.trading is not None
    trading, dates = with_text_keys(later.trading), later.rows["date"]
    if later.absent == "zero":
        first, last = calendar.number([dates.min(), dates.max()])
        periods = pd.DataFrame({"date": calendar.dates(np.arange(first, last + 1))})
        extra = known.loc[~known["store"].isin(trading["store"]), ["store"]].drop_duplicates().merge(periods, "cross")
    elif calendar.period == "hour" and "store_tickets" not in later.rows and later.rows["product"].nunique() > 1:
        days = trading[["store"]].assign(date=trading["date"].dt.normalize()).drop_duplicates()
        hours = known[["store"]].assign(hour=known["date"] - known["date"].dt.normalize()).drop_duplicates()
        extra = days.merge(hours).assign(date=lambda rows: rows["date"] + rows.pop("hour"))
        extra = extra[extra["date"] <= dates.max()]
    else:
        return trading
    return pd.concat([trading, extra]).drop_duplicates(["store", "date"]) if len(extra) else trading


def silent_zeros(later: Sales, calendar: Calendar, series: pd.DataFrame, *seen: pd.DataFrame) -> pd.DataFrame:
    """Zero rows for known `series` (product, store) where their store traded and no `seen` row is.

    If `later` leaves out zero sales, those include the stockouts that were still going on when it began.
    """
    if later.trading is None:
        return seen[0].iloc[:0]
    known = pd.concat([rows[KEYS] for rows in seen if len(rows)] or [seen[0][KEYS]])
    cells = series.merge(_trading(later, calendar, known), on="store")
    silent = cells[~pd.MultiIndex.from_frame(cells[KEYS]).isin(pd.MultiIndex.from_frame(known))]
    return silent.assign(**{name: 0.0 for name in COUNTS if name in later.rows})


def with_cut_stores(later: Sales, usual: pd.DataFrame, calendar: Calendar) -> Sales:
    """Mark the stores whose rows stop short, so that no series without a row is taken to have sold nothing there.

    `usual` is from `last_day_beside_usual`, for earlier rows and the first day of `later`.
    """
    if later.trading is None or later.absent != "auto" or later.whole_activity is not None:
        return later
    days = calendar.day_number(later.rows["date"])
    day = int(days.max())
    tonight = by_day(later.rows, calendar, day)
    sold = usual[["store", "product"]].merge(tonight, how="left")["sold"]
    # In a file of several days, the reader has filled in zeros of its own.
    is_one_day = bool(days.min() == day)
    stores = stores_cut_short(usual.assign(sold=sold.fillna(usual["sold"])), zeros_are_given=is_one_day)
    cut_short = {*later.cut_short, *((store, day) for store in stores)}
    trading = later.trading[~later.trading["store"].isin([store for store, _ in cut_short])]
    return dataclasses.replace(later, trading=trading, cut_short=tuple(sorted(cut_short)))


def wild_counts(rows: pd.DataFrame, name: str, largest: Any, source: str) -> np.ndarray:
    """Those far above the `largest` known before, which a file of one night is too short to show. It warns of them."""
    counts = rows[name].to_numpy(float)
    is_wild = counts >= np.maximum(TIMES_LARGEST * largest, LEAST_COUNT)
    if (is_wild := is_wild & ~is_shared(rows, counts, is_wild)).any():
        first = f"{{{name}:,.0f}} of {{product!r}} in {{store!r}} on {{date:%Y-%m-%d}}".format_map(
            rows[is_wild].iloc[0]
        )
        message = f"the row with {first} is over {TIMES_LARGEST} times the earlier sales, and is treated as unknown"
        warnings.warn(f"{source}: {message} ({is_wild.sum():,} in all). {CONFIRM}", DataWarning, stacklevel=5)
    return np.asarray(is_wild)


def concerned(later: Sales, history: Sales) -> list[str]:
    """Give the products in `history` of which `later` says anything, if only by leaving them out."""
    named = set(later.products)
    if later.trading is not None and later.whole_activity is None:  # some products' part says nothing of the others
        series = history.series
        traded = series["store"].isin(later.trading["store"].unique()) | (later.absent == "zero")
        named |= set(series.loc[traded, "product"])
    return [name for name in history.products if name in named]


def last_in_period(inspections: pd.DataFrame, calendar: Calendar) -> pd.DataFrame:
    """The last inspection of each shelf in each period, dated by the start of that period."""
    rows = with_text_keys(inspections)
    if calendar.period == "hour":
        rows = rows[rows["date"].dt.hour.between(calendar.first_hour, calendar.last_hour)]
    return rows.assign(date=calendar.dates(calendar.number(rows["date"]))).drop_duplicates(KEYS, keep="last")


def matched(inspections: Inspections, sales: Sales) -> Inspections:
    """Those of `last_in_period` that `sales` has a row for."""
    rows = last_in_period(inspections.rows, sales.calendar).merge(with_text_keys(sales.rows[KEYS]))
    return Inspections(in_order(rows), reading=inspections.reading)


def continued(history: Sales, later: Sales, categories: Mapping[str, Sequence[str]]) -> tuple[pd.DataFrame, np.ndarray]:
    """Give each series' rows from `later` where that has begun and from `history` before, and which are later."""
    products = concerned(later, history) if later.is_matched else history.products
    rows, earlier = with_text_keys(later.for_products(products).rows), with_text_keys(history.rows)
    by_series = earlier.groupby(["product", "store"])["date"]
    series = history.series.query("product in @products")[["product", "store"]]
    silent = silent_zeros(later, history.calendar, series, rows, earlier)
    if len(silent):
        silent = silent[silent["date"] > silent.join(by_series.max().rename("last"), on=["product", "store"])["last"]]
        parts = [part for part in (silent, rows) if len(part)] or [rows]
        rows = pd.concat(parts, ignore_index=True).reindex(columns=rows.columns)

    rows = with_labels(rows, categories)
    for name in () if later.is_confirmed else rows.columns.intersection(COUNTS).intersection(earlier.columns):
        largest = rows["product"].map(earlier.groupby("product")[name].max()).to_numpy(float)
        rows[name] = rows[name].mask(wild_counts(rows, name, largest, later.reading.source))

    begins = rows.groupby(["product", "store"])["date"].min().rename("begins")
    is_replaced = earlier["date"] >= earlier.join(begins, on=["product", "store"])["begins"]
    parts = [earlier[~is_replaced].assign(_later=False), rows.assign(_later=True)]
    joined = in_order(pd.concat([part for part in parts if len(part)] or parts[1:], ignore_index=True))
    return joined.drop(columns="_later"), joined["_later"].to_numpy(dtype=bool)
