"""The one reader: any source and shape to a long frame of typed columns under the library's names."""

import dataclasses
import re
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from shelfwise.data.calendar import Period
from shelfwise.data.files.sources import Source, open_raw
from shelfwise.data.options import ReadOptions, naming, option
from shelfwise.data.parsing.cells import Numbers, parse_identifiers, parse_labels, usual_decimal
from shelfwise.data.parsing.dates import parse_dates, parse_times
from shelfwise.data.parsing.header_rows import settle_header
from shelfwise.data.parsing.headers import (
    assign_roles,
    column_names,
    listing,
    missing,
    period_headings,
    position_of,
    squeezed,
)
from shelfwise.data.parsing.measures import PACKED, column_of_units, sizes_of_rows, without_unit
from shelfwise.data.parsing.orders import tidy_orders
from shelfwise.data.parsing.period_names import with_year
from shelfwise.data.parsing.roles import complete_roles, unusual_stock, without_blank_products
from shelfwise.data.parsing.synonyms import NAMED_COLUMNS, SYNONYMS
from shelfwise.data.parsing.wide import FLAGS, melt, product_columns
from shelfwise.data.raw import UNCALCULATED, Column, Log, Raw
from shelfwise.data.zones import NO_CHANGES, is_busy_at_night, to_shop_time, zone_of

ROW = "_row"  # each row's number in the source, for messages
_WHOLE = ("tickets", "store_tickets", "customers", "zeros")


@dataclass
class Parsed:
    frame: pd.DataFrame
    log: Log
    options: ReadOptions
    headings: list[str]
    is_wide: bool
    clock_changes: pd.DataFrame  # store, date and is_skipped, of each hour that was skipped or repeated

    def require(self, *roles: str) -> None:
        """Stop unless one of `roles` is there."""
        if not any(role in self.frame for role in roles):
            self.log.fail(missing(roles[0], self.headings))

    def refuse(self, bad: Any, column: str, problem: str) -> None:
        """Stop at the first `bad` row, if there is one. `problem` may use the row's `{cells}`."""
        if bad.any():
            rows = self.frame[np.asarray(bad)]
            cells = rows.iloc[rows[ROW].argmin()]
            self.log.fail(problem.format_map(cells), cells[ROW], self.log.columns.get(column, column))

    def keep(self, rows: np.ndarray) -> None:
        kept = self.frame[rows].reset_index(drop=True)
        self.frame = kept.assign(**{key: kept[key].cat.remove_unused_categories() for key in ("store", "product")})

    def require_numbers(self, name: str) -> None:
        """For a column without a fixed meaning, which was kept as text if any cell was not plainly a number."""
        if name not in self.frame:
            self.log.fail(f"there is no column {name!r}. {listing(self.headings)} Add it.")
        if self.frame[name].dtype.kind != "f":
            cells = self.frame[name].astype(object)
            odd = cells.notna() & ~np.isfinite(pd.to_numeric(cells, errors="coerce"))
            problem = f"'{{{name}}}' is not a number, or could mean two. Write it plainly, as in 1234.5."
            self.refuse(odd if odd.any() else cells.notna(), name, problem)

    def name_missing_keys(self) -> None:
        for key in ("store", "product"):
            if key not in self.frame:
                self.frame[key] = pd.Categorical.from_codes(np.zeros(len(self.frame), np.int8), pd.Index([key]))
                self.log.assume(f"No column names the {key}, so all rows are of one {key}, called {key!r}.")


def parse(source: Source, options: ReadOptions, *, of_sales: bool = False) -> Parsed:
    """With `of_sales`, a table that has no usual column of counts is searched for one."""
    return parse_raw(open_table(source, options), options, of_sales=of_sales)


def open_table(source: Source, options: ReadOptions) -> Raw:
    raw = open_raw(source, options)
    settle_header(raw, options)
    return raw


def parse_raw(raw: Raw, options: ReadOptions, *, of_sales: bool = False) -> Parsed:
    log, headings = raw.log, [column.name for column in raw.columns]
    options = _with_headings_like(options, headings)
    log.conventions |= options.conventions
    roles = complete_roles(raw, assign_roles(headings, options.columns, log), options, of_sales)
    tidy_orders(raw, roles, of_sales and options.cancelled == "skip")
    roles = without_blank_products(raw, roles, options)
    periods = [] if "date" in roles else [at for at in period_headings(headings) if at not in roles.values()]
    named = {role: raw.columns[position] for role, position in roles.items()}
    others = [column for at, column in enumerate(raw.columns) if at not in {*roles.values(), *periods}]
    products = product_columns(raw, named, others, options) if of_sales else []
    for heading, row in raw.uncalculated.items():
        if heading not in [column.name for column in others]:
            log.fail(UNCALCULATED, row, heading)
        log.assume(f"Column {heading!r} has formulas that were saved without their values, and is blank there.")
    if periods:
        if "product" not in named and "product" not in options.columns and len(others) == 1:
            named["product"] = others.pop()
        log.form.append(f"a column for each of {len(periods)} periods")
        raw, named, others = melt(raw, named, others, [raw.columns[at] for at in periods], "date", options)
    elif products:
        raw, named, others = melt(raw, named, others, products, "product", options)
    if "date" in named:
        named["date"] = with_year(named["date"], {squeezed(x.name): x for x in others}) or named["date"]
    if "stock" not in named and (stock := unusual_stock(others, options)):
        named["stock"] = stock
    log.columns.update({role: column.name for role, column in named.items()})
    log.conventions["columns"] = {x: log.columns[x] for x in ("store", "product", *options.columns) if x in named}
    log.count("columns without a name left out", sum(not column.name for column in others))
    names = dict(zip(headings, column_names(headings), strict=True))
    renamed = {role: named.pop(role) for role in NAMED_COLUMNS if role in named}
    extras = {_free_name(names[column.name], renamed): column for column in others if column.name} | renamed
    log.columns.update({name: column.name for name, column in extras.items()})
    keys: dict[str, Any] = {
        role: parse_identifiers(raw, named[role], role) for role in ("store", "product", "ticket") if role in named
    }
    changes = NO_CHANGES
    if "date" in named:
        dates, changes, period = _dates(raw, named, keys.get("store"), options)
        keys, options = {"date": dates, **keys}, dataclasses.replace(options, period=options.period or period)
    parsed = Parsed(
        _typed(raw, named, extras, keys, options), log, options, headings, bool(periods or products), changes
    )
    _note_idle_options(parsed)
    return parsed


def _note_idle_options(parsed: Parsed) -> None:
    frame, options, log = parsed.frame, parsed.options, parsed.log
    is_timed = "date" in frame and (options.timezone or options.day_ends) and (frame["date"].dt.hour > 0).any()
    lacking = {
        "stock_at": ("stock" not in frame, f"no column is recognised as stock. Name it with {naming('stock', 'NAME')}"),
        "unit_size": ("units" not in frame, "there is no column of units"),
        "pack_sizes": (PACKED not in log.counts, "no quantity is in a unit that it names"),
        "sales_sign": ("units" not in frame, "there is no column of units"),
        "values": (not parsed.is_wide, "the table has no column for each period or product"),
        "sheet": (not re.search("workbook|zip", " ".join(log.form)), "this is no workbook or zip"),
        "first_date": (not parsed.options.period or "date" not in frame, "the periods are not numbered"),
        "timezone": (not is_timed, "the dates have no time of day"),
        "day_ends": (not is_timed, "the dates have no time of day"),
    }
    for name, (is_idle, reason) in lacking.items():
        if is_idle and getattr(options, name) not in (None, options.like.get(name)):
            log.assume(f"{option(name, getattr(options, name))} does nothing: {reason}.", warn=name == "stock_at")


def _with_headings_like(options: ReadOptions, headings: list[str]) -> ReadOptions:
    """A heading means here what it did in the table that this one is `like`, unless the user says otherwise."""
    theirs = options.like.get("columns", {})
    shared = {role: x for role, x in theirs.items() if position_of(x, headings) is not None}
    unused = {role: x for role, x in shared.items() if x not in options.columns.values()}
    return dataclasses.replace(options, columns={**unused, **options.columns})


def _dates(
    raw: Raw, named: dict[str, Column], stores: pd.Categorical | None, options: ReadOptions
) -> tuple[np.ndarray, pd.DataFrame, Period | None]:
    """By the shop's clock; that clock's changes; and the period, if the spelling shows it."""
    column, changes, given = named["date"], NO_CHANGES, options.timezone
    stamps = parse_dates(raw, column, options)
    dates, is_timed = column.expand(stamps.written, "NaT"), bool((stamps.written.astype(np.int64) % 86_400).any())
    offsets = stamps.offsets if is_timed else None  # midnight in every row is a date, whatever its zone
    if "time" in named:
        dates, is_timed = dates.astype("datetime64[D]") + parse_times(raw, named["time"]), True
    _refuse_stray_date(raw, column, dates, options)
    if given is None and offsets is not None and not np.nan_to_num(offsets).any() and is_busy_at_night(dates):
        mend = f"Give the shop's zone, as in {option('timezone', 'Europe/Paris')}, or {option('timezone', 'UTC')}."
        raw.refuse(column, offsets == 0, f"is in UTC, by which the shop would trade at night. {mend}")
    if is_timed and (given is not None or offsets is not None):
        stores = pd.Categorical.from_codes(np.zeros(len(dates), np.int8), ["store"]) if stores is None else stores
        names = dict.fromkeys(stores.categories, given) if given is None or isinstance(given, str) else given
        for store in stores.categories.difference(list(names))[:1]:
            raw.log.fail(f"timezone has none for store {store!r}. Add it.")
        own = getattr(column.values.dtype, "tz", None)
        zones = {store: zone_of(names[store]) if names[store] else own for store in stores.categories}
        row_offsets = np.full(len(dates), np.nan) if offsets is None else column.expand(offsets, np.nan)
        dates, changes = to_shop_time(dates, row_offsets, stores, zones)
        if given is None:
            raw.log.assume(
                f"Times are by their own zone's clock. If that is not the shop's, use {option('timezone', 'NAME')}."
            )
    return dates, changes, stamps.period


def _free_name(name: str, taken: Collection[str]) -> str:
    """A column that lost a role to another must not come back under that role's name."""
    return f"{name}_in_file" if name in SYNONYMS or name in taken or name.startswith("_") else name


def _typed(
    raw: Raw, named: dict[str, Column], extras: dict[str, Column], keys: dict[str, Any], options: ReadOptions
) -> pd.DataFrame:
    cells, sizes, units = dict(keys), None, None
    if counted := next((role for role in ("units", "stock") if role in named), None):
        bare, units = without_unit(named[counted])
        named = {**named, counted: bare}
        if units := units or column_of_units(bare, list(extras.values())):
            of_sales = options.like.get("measures", ()) if counted == "stock" else None
            sizes = sizes_of_rows(raw, units, keys.get("product"), options.pack_sizes or {}, of_sales)
    measures = {role: named[role] for role in SYNONYMS if role in named and role not in (*cells, "time")}
    numbers = {name: Numbers(column) for name, column in {**measures, **extras}.items()}
    usual = usual_decimal(list(numbers.values()), raw, options.like.get("decimal"))
    for name, found in numbers.items():
        if name in FLAGS:
            cells[name] = found.flags(raw)
        elif name in measures and name not in ("holiday", "open", "listed"):
            raw.refuse(found.column, found.is_word, "is a flag, not a number. Mend it, or rename the column.")
            if name != "price":
                raw.refuse(found.column, found.is_money, f"is money, not a count of {name}. Name the right column.")
            cells[name] = found.parse(raw, options.decimal, usual, whole=name in _WHOLE)
        elif found.decimal_mark(options.decimal, usual) and not _holds_codes(found.column):
            cells[name] = found.parse(raw, options.decimal, usual)
        else:
            cells[name] = parse_labels(found.column)
    if counted and units and sizes is not None and (sizes != 1).any():
        in_packs = [counted, *(x for x in extras if counted == "stock" and cells[x].dtype.kind == "f")]
        cells |= {name: cells[name] * sizes for name in in_packs}
        cells |= {"price": cells["price"] / sizes} if "price" in cells else {}
        for name in (name for name, column in extras.items() if column is units):  # it no longer holds
            del cells[name], raw.log.columns[name]
    return pd.DataFrame({**cells, ROW: raw.row_numbers}, copy=False)


def _holds_codes(column: Column) -> bool:
    return column.values.dtype.kind in "OU" and bool(column.values.astype(str).str.fullmatch(r"0\d+|\d{13,}").any())


def _refuse_stray_date(raw: Raw, column: Column, dates: np.ndarray, options: ReadOptions) -> None:
    """A mistyped year would stretch every series over the years between."""
    days = dates.astype("datetime64[D]").astype(np.int64)
    distinct = np.sort(pd.unique(days))
    gaps = np.diff(distinct)
    if gaps.size and gaps.max() > options.max_gap:
        later = days > distinct[gaps.argmax()]
        stray = np.flatnonzero(later if later.mean() <= 0.5 else ~later)[0]
        raw.log.fail(
            f"{dates[stray].astype('datetime64[D]')} lies {gaps.max():,} days from most other dates. Mend the year, "
            f"or if it is right, allow the gap with {option('max_gap', int(gaps.max()))}.",
            raw.row_numbers[stray],
            column.name,
        )
