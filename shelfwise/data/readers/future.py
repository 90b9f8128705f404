"""Read the periods to forecast, with whatever is known of their prices and other covariates."""

import warnings
from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from shelfwise.data.availability.schedule import flag_columns
from shelfwise.data.calendar import MONTHS, Calendar
from shelfwise.data.cleaning.holidays import HOLIDAY
from shelfwise.data.cleaning.promotions import PROMOTION, is_promotion_heading, name_promotions
from shelfwise.data.cleaning.repeats import resolve_repeats
from shelfwise.data.errors import DataWarning, InputError
from shelfwise.data.files.sources import Source
from shelfwise.data.options import ReadOptions
from shelfwise.data.reader import ROW, parse
from shelfwise.data.tables import COUNTS, KEYS, Table, with_text_keys

FutureSource: TypeAlias = int | Table | Source
Columns: TypeAlias = Mapping[str, Sequence[str]]  # with the labels of any that is text


def every_label(*parts: Columns) -> dict[str, Sequence[str]]:
    """The columns of several fits."""
    names = {name for part in parts for name in part}
    return {name: sorted({x for part in parts for x in part.get(name, ())}) for name in names}


def read_future(
    source: FutureSource, calendar: Calendar, last: int, series: pd.DataFrame, used: Columns, **options: object
) -> pd.DataFrame:
    """A row for each of the periods after number `last`, for each of the `series` (store, product) that it concerns.

    `source` is a number of periods, or a table with `date` and any of the `used` columns. A table without `store` or
    `product` is for all of them, and one by day is for each day's hours.
    """
    most, reading = ReadOptions.max_gap * calendar.periods_per_day, ReadOptions.of(options)
    if isinstance(source, int | float | np.number):
        if isinstance(source, bool) or not isinstance(source, int | np.integer) or not 1 <= source <= most:
            raise InputError(f"periods must be a whole number from 1 to {most:,}, or a table, not {source!r}.")
        return series.merge(pd.DataFrame({"date": calendar.dates(last + 1 + np.arange(source))}), "cross")
    rows, name = (
        (source.to_frame(), source.reading.source)
        if isinstance(source, Table)
        else read_coming_rows(source, used, reading)
    )
    is_daily = (rows["date"].dt.normalize() == rows["date"]).all() and "store_tickets" not in rows
    if calendar.period == "hour" and calendar.first_hour and is_daily:
        hours = pd.DataFrame({"_hour": pd.to_timedelta(range(calendar.first_hour, calendar.last_hour + 1), "h")})
        rows = rows.merge(hours, "cross")
        rows["date"] += rows.pop("_hour")
    rows["date"] = calendar.from_ends(rows["date"])
    numbers = calendar.number(rows["date"])
    if calendar.period in MONTHS and not rows.assign(date=numbers).duplicated(KEYS).any():
        rows["date"] = calendar.dates(numbers)
    if (wrong := ~calendar.holds(rows["date"]) | (numbers <= last) | (numbers > last + most)).any():
        first, final = map(calendar.label, calendar.dates(last + np.array([1, most])))
        raise InputError(
            f"{name}: {rows['date'][wrong].iloc[0]:%Y-%m-%d %H:%M} is not the start of a coming {calendar.noun}. "
            f"Give {calendar.noun}s from {first}, which follows the last sales, to {final}."
        )
    keys = [key for key in ("product", "store") if (rows[key] != key).any()]  # the reader's name for no column
    if "product" in keys and not rows["product"].isin(series["product"]).any():
        raise InputError(
            f"{name}: there is no row of product {series['product'].iloc[0]!r}, which was fitted; these are for "
            f"{rows['product'].iloc[0]!r}. Give rows of what was fitted."
        )
    if "store" in keys and len(strange := set(rows["store"]) - set(series["store"])) == rows["store"].nunique():
        raise InputError(f"{name}: no sales were seen in store {min(strange)!r}. Try {series['store'].iloc[0]!r}.")
    rows = rows.drop(columns=list({"product", "store"} - set(keys)))
    if not keys:
        return series.merge(rows, "cross")
    marked = rows.merge(series[keys].drop_duplicates(), how="left", indicator=True)
    if len(left := marked[marked["_merge"] == "left_only"]):
        example = " in ".join(map(repr, left[keys].iloc[0]))
        message = f"{len(left):,} rows are of series that have no fit or no sales, such as {example}, and are left out."
        warnings.warn(f"{name}: {message}", DataWarning, stacklevel=4)
    if not len(found := series.merge(rows, on=keys)):
        raise InputError(f"{name}: no row is of a product in a store that has sold it. Check the names.")
    return found


def read_coming_rows(source: Source, used: Columns, options: ReadOptions) -> tuple[pd.DataFrame, str]:
    """Give the rows of a table of dates and covariates, and its name."""
    parsed = parse(source, options)
    parsed.require("date")
    parsed.name_missing_keys()
    resolve_repeats(parsed)
    name_promotions(parsed)
    for column in parsed.frame.columns.intersection(["price", "store_tickets"]):
        parsed.refuse(parsed.frame[column] < 0, column, f"{{{column}:g}} is negative. Mend it, or leave it blank.")
    rows, name = with_text_keys(parsed.frame.drop(columns=ROW)), parsed.log.reading().source
    known = [*KEYS, *COUNTS, *used, *flag_columns(rows).values()]
    if any(map(is_promotion_heading, used)):
        known += filter(is_promotion_heading, rows.columns)
    elif PROMOTION not in parsed.log.columns:  # it is a copy, so the original gets the warning
        known.append(PROMOTION)
    for column in rows.columns.difference(known):
        message = f"column {column!r} is no covariate of the fit, so it changes nothing. Fit with it in covariates."
        warnings.warn(f"{name}: {message}", DataWarning, stacklevel=5)
    for column in (x for x in rows if used.get(x) and rows[x].dtype.kind != "f" and x != HOLIDAY):
        if unseen := set(rows[column].dropna()) - set(used[column]):
            problem = f"the fit saw no such label. Choose from: {', '.join(used[column])}."
            parsed.refuse(rows[column].isin(unseen), column, problem.replace("{", "{{").replace("}", "}}"))
    return rows.astype({"date": "datetime64[ns]"}), name
