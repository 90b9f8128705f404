"""The one reader: any source and shape to a long frame of typed columns under the library's names."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from shelfwise.data.cells import Numbers, parse_identifiers, parse_labels, usual_decimal
from shelfwise.data.dates import parse_dates, parse_times
from shelfwise.data.headers import SYNONYMS, assign_roles, date_headings, listing, missing, serial_headings, snake_case
from shelfwise.data.options import ReadOptions, option, require_choice
from shelfwise.data.raw import Column, Log, Raw
from shelfwise.data.sources import Source, open_raw

ROW = "_row"  # each row's number in the source, for messages
_FLAGS = ("out_of_stock", "in_stock")
_WHOLE = ("tickets", "store_tickets", "customers", "zeros")
_WIDE_VALUES = ("units", "tickets", *_FLAGS)


@dataclass
class Parsed:
    frame: pd.DataFrame
    log: Log
    options: ReadOptions
    headings: list[str]
    is_wide: bool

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


def parse(source: Source, options: ReadOptions) -> Parsed:
    raw = open_raw(source, options)
    log, headings = raw.log, [column.name for column in raw.columns]
    roles = assign_roles(headings, options.columns, log)
    periods = [] if "date" in roles else date_headings(headings) or serial_headings(headings)
    named = {role: raw.columns[position] for role, position in roles.items()}
    others = [column for at, column in enumerate(raw.columns) if at not in {*roles.values(), *periods}]
    if periods:
        if "product" not in named and len(others) == 1:
            named["product"] = others.pop()
        raw, named, others = _melt(raw, named, others, periods, options)
    log.columns.update({role: column.name for role, column in named.items()})
    log.count("columns without a name left out", sum(not column.name for column in others))
    extras = {_free_name(column.name): column for column in others if column.name}
    log.columns.update({name: column.name for name, column in extras.items()})
    return Parsed(_typed(raw, named, extras, options), log, options, headings, bool(periods))


def _free_name(heading: str) -> str:
    """A column that lost a role to another must not come back under that role's name."""
    name = snake_case(heading)
    return f"{name}_in_file" if name in SYNONYMS or name.startswith("_") else name


def _typed(raw: Raw, named: dict[str, Column], extras: dict[str, Column], options: ReadOptions) -> pd.DataFrame:
    cells: dict[str, Any] = {}
    if "date" in named:
        cells["date"] = parse_dates(raw, named["date"], options)
        if "time" in named:
            cells["date"] = cells["date"].astype("datetime64[D]") + parse_times(raw, named["time"])
        _refuse_stray_date(raw, named["date"], cells["date"], options)
    for role in ("store", "product", "ticket"):
        if role in named:
            cells[role] = parse_identifiers(raw, named[role], role)
    measures = {role: named[role] for role in SYNONYMS if role in named and role not in (*cells, "time")}
    numbers = {name: Numbers(column) for name, column in {**measures, **extras}.items()}
    usual = usual_decimal(list(numbers.values()), raw.delimiter)
    for name, found in numbers.items():
        if name in _FLAGS:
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


def _melt(
    raw: Raw, named: dict[str, Column], others: list[Column], periods: list[int], options: ReadOptions
) -> tuple[Raw, dict[str, Column], list[Column]]:
    """From a column per period to a row per period."""
    require_choice("values", options.values, (None, *_WIDE_VALUES))
    columns, rows = [raw.columns[at] for at in periods], len(raw.row_numbers)
    raw.log.form.append(f"a column for each of {len(columns)} periods")
    starts = np.cumsum([0, *(len(column.values) for column in columns)])
    pool = Column.of("", pd.concat([column.values.astype(object) for column in columns], ignore_index=True))
    codes = [np.append(pool.codes[a:b], -1)[x.codes] for x, a, b in zip(columns, starts, starts[1:], strict=False)]
    span = f"{columns[0].name} to {columns[-1].name}"
    values = Column(span, np.concatenate(codes), pool.values)
    if options.values is None and (Numbers(values).is_word.any() or all(isinstance(x, bool) for x in pool.values)):
        raw.log.fail(
            f"the cells are flags. Say what a true one means: {' or '.join(option('values', x) for x in _FLAGS)}."
        )

    def repeat(column: Column) -> Column:
        return column._replace(codes=np.tile(column.codes, len(columns)))

    dates = Column("the headings", np.repeat(np.arange(len(columns)), rows), pd.Series([x.name for x in columns]))
    named = {
        **{role: repeat(column) for role, column in named.items()},
        "date": dates,
        options.values or "units": values,
    }
    melted = Raw([], np.tile(raw.row_numbers, len(columns)), raw.log, raw.delimiter)
    return melted, named, [repeat(column) for column in others]
