"""A table as it stands in its source, before any cell is interpreted."""

import re
import warnings
from collections import Counter
from dataclasses import dataclass, field
from typing import Any, NamedTuple, NoReturn, Self

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from shelfwise.data.errors import DataWarning, InputError
from shelfwise.data.options import option
from shelfwise.data.tables import Reading

UNCALCULATED = "this is a formula that was saved without its value. Open the workbook in a spreadsheet, and save it."


class Column(NamedTuple):
    """Cells as codes into their distinct values, so that each spelling is parsed once. -1 is a blank."""

    name: str
    codes: np.ndarray
    values: pd.Series

    @classmethod
    def of(cls, name: str, cells: Any) -> Self:
        cells = pd.Series(cells)
        try:
            codes, distinct = pd.factorize(cells)
        except (TypeError, NotImplementedError):  # cells that hold lists
            codes, distinct = pd.factorize(cells.map(str))
        values = pd.Series(distinct)
        if isinstance(values.dtype, pd.CategoricalDtype):
            values = values.astype(values.cat.categories.dtype)
        return cls(name, codes.astype(np.int32), values)

    def split(self) -> tuple[np.ndarray, pa.Array, pd.Series]:
        """Which distinct values are text, those values trimmed, and the others."""
        if self.values.dtype == object:
            is_text = np.array([isinstance(value, str) for value in self.values], dtype=bool)
        else:
            is_text = np.full(len(self.values), pd.api.types.is_string_dtype(self.values.dtype))
        text = self.values[is_text].astype("string[pyarrow]").str.strip(" \t\r\n\u00a0\u200b\ufeff\x1a")
        return is_text, _arrow_text(text), self.values[~is_text]

    def expand(self, per_value: np.ndarray, blank: Any) -> np.ndarray:
        """From a result per distinct value to one per cell."""
        return np.append(per_value, np.array([blank], dtype=per_value.dtype))[self.codes]

    def value(self, code: int) -> str:
        """As text, without the .0 of a whole number."""
        return "" if code < 0 else re.sub(r"^(\d+)\.0$", r"\1", str(self.values.iloc[code]).strip())

    def cell(self, position: int) -> str:
        return self.value(self.codes[position])

    def blank(self) -> np.ndarray:
        is_text, text, _ = self.split()
        empty = np.zeros(len(self.values), dtype=bool)
        empty[is_text] = pc.equal(text, "").to_numpy(zero_copy_only=False)
        return self.expand(empty, True)

    def take(self, positions: np.ndarray) -> "Column":
        """Some of the cells, without the values that they do not use."""
        codes = self.codes[positions]
        used = np.zeros(len(self.values) + 1, dtype=bool)
        used[codes] = True
        renumbered = np.append(np.cumsum(used[:-1], dtype=np.int32) - 1, np.int32(-1))
        return Column(self.name, renumbered[codes], self.values[used[:-1]].reset_index(drop=True))


@dataclass
class Log:
    """What reading found and did, gathered for `Reading`."""

    source: str
    form: list[str] = field(default_factory=list)
    columns: dict[str, str] = field(default_factory=dict)
    counts: Counter[str] = field(default_factory=Counter)
    assumptions: list[str] = field(default_factory=list)
    row_word: str = "row"
    stock_doubt: str = ""
    conventions: dict[str, Any] = field(default_factory=dict)
    omitted: list[tuple[Any, ...]] = field(default_factory=list)

    def count(self, what: str, number: Any) -> None:
        if number:
            self.counts[what] += int(number)

    def assume(self, sentence: str, *, warn: bool = False) -> None:
        self.assumptions.append(sentence)
        if warn:
            warnings.warn(f"{self.source}: {sentence}", DataWarning, stacklevel=2)

    def fail(self, problem: str, row: int | None = None, column: str | None = None) -> NoReturn:
        place = [self.source, *([] if row is None else [f"{self.row_word} {row}"])]
        raise InputError(", ".join(place + ([] if column is None else [f"column {column!r}"])) + f": {problem}")

    def choose(self, names: list[str], what: str, chosen: str | None) -> str:
        """One of a workbook's "sheets", or of an archive's "files"."""
        if chosen in names or (len(names) == 1 and (chosen is None or what == "files")):
            return str(chosen) if chosen in names else names[0]
        self.fail(
            f"the {what} in it are: {', '.join(map(repr, names)) or 'none'}. Choose one with {option('sheet', 'NAME')}."
        )

    def reading(self) -> Reading:
        columns, counts = tuple(self.columns.items()), tuple(self.counts.items())
        form, assumptions, omitted = "; ".join(self.form), tuple(self.assumptions), tuple(self.omitted)
        return Reading(self.source, form, columns, counts, assumptions, self.stock_doubt, self.conventions, omitted)


@dataclass
class Raw:
    columns: list[Column]
    row_numbers: np.ndarray  # as the user's editor counts them
    log: Log
    delimiter: str | None = None
    above: list[str] = field(default_factory=list)  # the row before the header
    uncalculated: dict[str, int] = field(default_factory=dict)  # by column, the first row of a formula with no value
    day_zero: str = "1899-12-30"  # of a spreadsheet's numbered days

    def keep(self, rows: np.ndarray) -> None:
        if not rows.all():
            self.columns = [column.take(rows) for column in self.columns]
            self.row_numbers = self.row_numbers[rows]

    def refuse(self, column: Column, bad: np.ndarray, problem: str) -> None:
        """Stop at the first cell whose distinct value is `bad`, if there is one."""
        if bad.any():
            cells = np.flatnonzero(column.expand(bad, False))
            first = cells[self.row_numbers[cells].argmin()]
            row, cell = int(self.row_numbers[first]), str(column.values.iloc[column.codes[first]])
            self.log.fail(f"{cell[:60]!r} {problem}", row, column.name)

    def refuse_blanks(self, column: Column, blank: np.ndarray, what: str) -> None:
        if blank.any():
            self.log.fail(
                f"the {what} is blank. Fill it in, or remove the row.", self.row_numbers[blank].min(), column.name
            )


def heading_of(label: Any) -> str:
    if label is None or label != label or re.fullmatch(r"Unnamed: \d+", str(label)):
        return ""
    return str(int(label)) if isinstance(label, float) and label.is_integer() else str(label).strip()


def _arrow_text(text: pd.Series) -> pa.Array:
    array = pa.array(text).cast(pa.large_string())
    return array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array
