"""Tables whose header is missing, or takes two rows."""

import re

import numpy as np

from shelfwise.data.options import ReadOptions, option
from shelfwise.data.parsing.cells import Numbers
from shelfwise.data.parsing.dates import holds_dates, is_date_heading
from shelfwise.data.parsing.headers import header_score, squeezed
from shelfwise.data.parsing.synonyms import SYNONYMS
from shelfwise.data.raw import Column, Raw

_YEAR, _CLOCK = r"(19|20)\d\d(\.0)?", r"\d{1,2}:\d\d(:\d\d)?"


def settle_header(raw: Raw, options: ReadOptions) -> None:
    tops, first = [column.name for column in raw.columns], int(raw.row_numbers.argmin())
    if options.header is not None:
        return
    if not header_score(tops, options.columns) and any(is_date_heading(x.name) and holds_dates(x) for x in raw.columns):
        guess = option("header", ",".join(_guessed_names(raw.columns)))
        raw.log.fail(f"there is no header: the first row holds data. Name the columns in order, as in {guess}.")
    below = [column.cell(first) for column in raw.columns]
    if names := _under_years(raw.above + [""] * (len(tops) - len(raw.above)), tops):
        raw.columns = [column._replace(name=name) for column, name in zip(raw.columns, names, strict=False)]
    elif len(raw.row_numbers) > 1 and (names := _under_years(tops, below) or _second_row(raw, tops, below)):
        raw.log.count("second header rows", 1)
        for name, bottom in zip(names, below, strict=True):
            if re.fullmatch(_YEAR, name) and "total" not in bottom.lower():
                problem = f"{bottom!r} stands below a year, but is no week or month. Mend it, or remove the column."
                raw.log.fail(problem, int(raw.row_numbers[first]), name)
        raw.columns = [column._replace(name=name) for column, name in zip(raw.columns, names, strict=True)]
        raw.keep(np.arange(len(raw.row_numbers)) != first)


def _spread(cells: list[str]) -> list[str]:
    """A merged cell's value stands in its first column only."""
    spread = [""]
    for cell in cells:
        spread.append(cell or spread[-1])
    return spread[1:]


def _under_years(tops: list[str], bottoms: list[str]) -> list[str] | None:
    """Weeks or months below their years."""
    names, periods = [], 0
    for top, year, bottom in zip(tops, _spread(tops), bottoms, strict=False):
        joined = f"{year[:4]} {bottom}"
        is_period = re.fullmatch(_YEAR, year) and re.search("[^\\W\\d]", bottom) and is_date_heading(joined)
        periods += bool(is_period)
        names.append(
            joined if is_period else bottom if header_score([bottom], {}) > header_score([top], {}) else top or bottom
        )
    return names if periods > 1 else None


def _second_row(raw: Raw, tops: list[str], bottoms: list[str]) -> list[str] | None:
    """A row with no date where all later rows have one: units of measure, or the lower level of a pivot table."""
    later = np.argsort(raw.row_numbers)[1:20] if not any(map(_is_figure, bottoms)) else np.arange(0)
    if not len(later) or not any(holds_dates(column.take(later)) for column in raw.columns):
        return None
    spread = _spread(tops)
    if len(set(spread)) == len(spread):
        return [top or bottom for top, bottom in zip(tops, bottoms, strict=True)]
    is_units = [squeezed(bottom) in SYNONYMS["units"] for bottom in bottoms]
    if sum(is_units) > 1:  # each product over its measures, of which the others lose their names
        return [
            top if kept else "" if at else top or bottom
            for at, (top, bottom, kept) in enumerate(zip(spread, bottoms, is_units, strict=True))
        ]
    return [bottom or top for top, bottom in zip(tops, bottoms, strict=True)]


def _is_figure(cell: str) -> bool:
    return bool(re.fullmatch(r"[^a-zA-Z]*\d[^a-zA-Z]*", cell)) or is_date_heading(cell)


def _guessed_names(columns: list[Column]) -> list[str]:
    names: list[str] = []
    for at, column in enumerate(columns):
        values = column.expand(Numbers(column).readings["."], np.nan)
        if holds_dates(column):
            choices = ["date"]
        elif re.fullmatch(_CLOCK, column.name):
            choices = ["time"]
        elif np.isnan(values).any():
            choices = ["product", "store"]
        elif (values % 1).any():
            choices = ["price"]
        else:
            is_counter = len(values) > 2 and (np.diff(values) >= 0).all() and len(column.values) > len(values) / 10
            choices = ["ticket"] if is_counter and "time" in names else ["units"]
        names.append(next((name for name in choices if name not in names), f"column_{at + 1}"))
    if {"product", "store"} <= set(names):  # a chain has more products than stores
        one, other = names.index("product"), names.index("store")
        if len(columns[one].values) <= len(columns[other].values):
            names[one], names[other] = "store", "product"
    return names
