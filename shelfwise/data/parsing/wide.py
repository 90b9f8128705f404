"""From a column per period, or per product, to a row for each."""

import dataclasses
import re

import numpy as np
import pandas as pd

from shelfwise.data.options import ReadOptions, option, require_choice
from shelfwise.data.parsing.cells import Numbers
from shelfwise.data.parsing.headers import squeezed
from shelfwise.data.parsing.synonyms import HINTS, NO_COUNT
from shelfwise.data.raw import Column, Raw

FLAGS = ("out_of_stock", "in_stock")
_VALUES = ("units", "tickets", *FLAGS)
_MOST_CELLS = 200_000_000


def product_columns(raw: Raw, named: dict[str, Column], others: list[Column], options: ReadOptions) -> list[Column]:
    """The `others`, if each holds a product's sales. `values` says that they do; otherwise it must be plain."""
    if "date" not in named or named.keys() & {*_VALUES, "product", "ticket", "zeros"}:
        return []
    numbers = {column.name: column.expand(Numbers(column).readings["."], np.nan) for column in others if column.name}

    def holds_counts(column: Column) -> bool:
        """One bad cell must stop the reading later, and not turn a product into a covariate."""
        is_number, is_blank = np.isfinite(numbers[column.name]), column.blank()
        is_mostly = is_number.sum() > (~is_number & ~is_blank).sum()
        return bool((is_number | is_blank).any() and (Numbers(column).marks or options.values or is_mostly))

    columns = [x for x in others if x.name and holds_counts(x)]
    totals = [x for x in columns if re.fullmatch("(grand)?total|sum|summe", squeezed(x.name))]
    columns = [x for x in columns if not any(x is total for total in totals)]
    if options.values is None:
        # Whole words only, since a product may be called anything
        measure = re.compile(
            rf"(?i)\b({NO_COUNT}|{HINTS['units']}|sales|moved|temperature|promotion|quantity|visits)s?\b"
        )
        is_plain = all(
            not measure.search(x.name.replace("_", " ")) and (np.nan_to_num(numbers[x.name]) % 1 == 0).all()
            for x in columns
        )
        if len(columns) < 2 or not is_plain or "price" in named:
            return []
    raw.log.form.append(f"a column for each of {len(columns)} products")
    others[:] = [x for x in others if not any(x is taken for taken in columns + totals)]
    raw.log.count("columns of totals left out", len(totals))
    return columns


def melt(
    raw: Raw, named: dict[str, Column], others: list[Column], columns: list[Column], key: str, options: ReadOptions
) -> tuple[Raw, dict[str, Column], list[Column]]:
    """The headings of the `columns` become the values of `key`."""
    require_choice("values", options.values, (None, *_VALUES))
    rows = len(raw.row_numbers)
    if rows * len(columns) > _MOST_CELLS:
        raw.log.fail(f"this has over {_MOST_CELLS:,} cells. Split it by product or store.")
    starts = np.cumsum([0, *(len(column.values) for column in columns)])
    pool = Column.of("", pd.concat([column.values.astype(object) for column in columns], ignore_index=True))
    codes = [np.append(pool.codes[a:b], -1)[x.codes] for x, a, b in zip(columns, starts, starts[1:], strict=False)]
    values = Column(f"{columns[0].name} to {columns[-1].name}", np.concatenate(codes), pool.values)
    if options.values is None and (Numbers(values).is_word.any() or all(isinstance(x, bool) for x in pool.values)):
        raw.log.fail(
            f"the cells are flags. Say what a true one means: {' or '.join(option('values', x) for x in FLAGS)}."
        )

    def repeat(column: Column) -> Column:
        return column._replace(codes=np.tile(column.codes, len(columns)))

    headings = Column("the headings", np.repeat(np.arange(len(columns)), rows), pd.Series([x.name for x in columns]))
    named = {role: repeat(column) for role, column in named.items()}
    named |= {key: headings, options.values or "units": values}
    melted = dataclasses.replace(raw, columns=[], row_numbers=np.tile(raw.row_numbers, len(columns)))
    return melted, named, [repeat(column) for column in others]
