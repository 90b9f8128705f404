"""Read today's stock, and what is on order."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from shelfwise.data.calendar import Calendar
from shelfwise.data.errors import InputError
from shelfwise.data.files.sources import Source
from shelfwise.data.options import ReadOptions
from shelfwise.data.parsing.headers import listing, squeezed
from shelfwise.data.parsing.synonyms import ON_ORDER
from shelfwise.data.reader import Parsed, parse
from shelfwise.data.readers.amounts import PerSeries, is_table, of_each, per_series
from shelfwise.data.tables import with_text_keys

# In a table of stock, "Available" and "Quantity" are neither a flag nor sales.
_NO_ROLES = dict.fromkeys(("date", "units", "in_stock", "out_of_stock", "price", "ticket"), "")
_ALSO_STOCK = "(qty|quantity|units)?(available|counted|count|balance)?(qty|quantity|units)?"
# Not `last_count_date` and the like, which a running book has beside a figure that is today's
_DATE = "(stock|inventory|snapshot|count|business|report|balance)?(date|datum|fecha|datetime|timestamp)|asof(date)?|day"
_SETTINGS = ("lead_time", "review", "pack", "shelf_life", "holding", "shortage", "waste", "target")  # may be beside it


def read_stock(
    series: pd.DataFrame,
    stock: PerSeries,
    on_order: PerSeries | None,
    like: Mapping[str, Any],
    calendar: Calendar,
    last: int,
) -> pd.DataFrame:
    """`stock`, `on_order` and `listed` for each of the `series`, after period number `last`. An unknown one is NaN.

    The first two are given in the unit of the sales' file, whose conventions `like` has, and are counted as the sales
    were. By default the second is in the first's table, or none.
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
    found = pd.DataFrame({"stock": on_hand, "on_order": coming}).div(size or 1).add(1e-9).floordiv(1)
    if parsed is None:
        return found.assign(listed=np.nan)
    refuse_other_days(parsed.log.source, parsed.frame.get("date"), calendar, last)
    return found.assign(listed=_listed(series, parsed))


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


class Position(NamedTuple):
    """Of each of the `series`, in the units that were fitted. The mappings are by coming period, from 1."""

    source: str
    series: pd.DataFrame
    on_hand: np.ndarray  # NaN where blank
    due: dict[int, np.ndarray]
    expiring: dict[int, np.ndarray]
    listed: np.ndarray  # 1, 0, or NaN where nothing is said
    dates: pd.Series | None  # at whose end the figures held
    is_counted: bool  # whether `on_hand` is certain


def read_position(source: Source, like: Mapping[str, Any], is_counted: bool = False) -> Position:
    """A table with `store`, `product`, `on_hand`, and any `due_1`, `due_2`, ... and `expiring_1`, ..."""
    parsed, by_period = _parsed(source, like), dict[str, dict[int, np.ndarray]](due={}, expiring={})
    parsed.name_missing_keys()
    series, log, size = with_text_keys(parsed.frame[["store", "product"]]), parsed.log, like.get("unit_size") or 1

    def units(name: str) -> np.ndarray:
        return np.floor(_column(series, parsed, name) / size + 1e-9)

    on_hand, others = units("stock"), []
    for name, heading in log.columns.items():
        if found := re.fullmatch(r"(due|expiring)(\d+)", squeezed(heading)):
            if not int(found[2]) or int(found[2]) in by_period[found[1]]:
                log.fail(f"{heading!r} must be of a period of its own. Count them from 1, which is the next.")
            by_period[found[1]][int(found[2])] = np.nan_to_num(units(name))
        elif re.fullmatch(ON_ORDER, squeezed(heading)):
            others.append((heading, name, True))
        elif name not in ("stock", "listed", *_SETTINGS) and parsed.frame[name].dtype.kind == "f":
            others.append((heading, name, False))
    for heading, name, is_on_order in others if not by_period["due"] else ():
        mend = "name it by when it arrives: due_1 for the start of the next period, due_2 for the one after, and so on."
        if is_on_order and np.nansum(units(name)):
            log.fail(f"{heading!r} does not say when its units come. To count it, {mend}")
        if not is_on_order:
            log.assume(f"Nothing is taken to be on its way. If {heading!r} is, {mend}", warn=True)
    is_too_many = pd.Series(sum(by_period["expiring"].values()) > on_hand, parsed.frame.index)
    parsed.refuse(is_too_many, "stock", "more is expiring than the {stock:g} on hand. Mend one or the other.")
    return Position(
        source=log.source,
        series=series.reset_index(drop=True),
        on_hand=on_hand,
        due=by_period["due"],
        expiring=by_period["expiring"],
        listed=_listed(series, parsed),
        dates=parsed.frame["date"].reset_index(drop=True) if "date" in parsed.frame else None,
        is_counted=is_counted,
    )


def _parsed(source: Any, like: Mapping[str, Any]) -> Parsed:
    parsed = parse(source, ReadOptions.of({"columns": _NO_ROLES, "like": like}))
    roles = {}
    if "stock" not in parsed.frame:
        headings = [x for x in parsed.headings if x and re.fullmatch(_ALSO_STOCK, squeezed(x))]
        if len(headings) != 1:
            parsed.log.fail(f"there is no column 'stock'. {listing(parsed.headings)} Give one that name.")
        roles["stock"] = headings[0]
    if dated := [x for x in parsed.headings if x and re.fullmatch(_DATE, squeezed(x))]:
        roles["date"] = dated[0]
    if not roles:
        return parsed
    return parse(source, ReadOptions.of({"columns": _NO_ROLES | roles, "like": like}))


def _listed(series: pd.DataFrame, parsed: Parsed) -> np.ndarray:
    if "listed" not in parsed.frame:
        return np.full(len(series), np.nan)
    cells = parsed.frame["listed"]
    parsed.refuse(cells.notna() & ~cells.isin([0, 1]), "listed", "'{listed}' is not yes or no. Give 1, 0 or a blank.")
    return np.asarray(of_each(series, parsed, "listed"))


def _on_order(parsed: Parsed, is_needed: bool) -> str | None:
    """Its column. A number under another heading may be it, and to miss it would be to order twice."""
    numbers = {x: heading for x, heading in parsed.log.columns.items() if parsed.frame[x].dtype.kind == "f"}
    found = [x for x, heading in parsed.log.columns.items() if re.fullmatch(ON_ORDER, squeezed(heading))]
    found = ["on_order"] if "on_order" in found else [x for x in found if x in numbers or len(found) == 1]
    if len(found) > 1 or (is_needed and not found):
        parsed.log.fail(
            f"it is unclear what is on order. {listing(parsed.headings)} Give all of it in one, 'on_order'."
        )
    others = [repr(heading) for name, heading in numbers.items() if name not in ("stock", "listed")]
    if not found and others:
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
