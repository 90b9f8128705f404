"""Open any supported source as a `Raw` table. A file's kind is told by its content, not its name."""

import gzip
import io
import os
import re
import zipfile
import zlib
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa

from shelfwise.data.delimited import read_delimited
from shelfwise.data.errors import InputError
from shelfwise.data.headers import HEADER_SEARCH_ROWS, header_score
from shelfwise.data.options import ReadOptions, option
from shelfwise.data.output import PathLike
from shelfwise.data.raw import Column, Log, Raw

Source: TypeAlias = PathLike | pd.DataFrame
_TOTAL = r"(?i)\s*(grand |sub)?(totals?|sum|summe|gesamt)\s*:?\s*"


def open_raw(source: Source, options: ReadOptions) -> Raw:
    if isinstance(source, pd.DataFrame):
        raw = from_frame(source, Log("the DataFrame", ["DataFrame"], row_word="row at position"), first_row=0)
    elif isinstance(source, str | os.PathLike):
        raw = _from_path(Path(source), options, Log(str(source)))
    else:
        raise InputError(f"Give a path or a pandas DataFrame, not {type(source).__name__}.")
    if len(raw.row_numbers):
        _drop_padding(raw)
    if not len(raw.row_numbers):
        raw.log.fail("there are no rows of data. Give a table with a header and at least one row.")
    return raw


def _from_path(path: Path, options: ReadOptions, log: Log) -> Raw:
    if path.is_dir() and any(path.rglob("*.parquet")):
        return _from_parquet(path, log)
    try:
        content = path.expanduser().read_bytes()
    except OSError as error:
        log.fail(f"this cannot be opened ({error.strerror}). Check the path.")
    try:
        return _from_bytes(content, options, log)
    except (zipfile.BadZipFile, gzip.BadGzipFile, zlib.error, EOFError, RuntimeError):
        log.fail("the archive is damaged, cut short or locked. Export or copy it again.")


def _from_bytes(content: bytes, options: ReadOptions, log: Log) -> Raw:
    if content.startswith(b"\x1f\x8b"):
        log.form.append("gzip")
        return _from_bytes(gzip.decompress(content), options, log)
    if content.startswith(b"PAR1"):
        return _from_parquet(pa.BufferReader(content), log)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        log.fail("this is an old or locked Excel file. Save it as xlsx or CSV.")
    if not content.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return read_delimited(content, options, log)
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if "xl/workbook.xml" in archive.namelist():
            return _from_workbook(content, options, log)
        names = [name for name in archive.namelist() if not re.search(r"(^|/)(\.|__MACOSX|$)", name)]
        member = _choose(names, "files", options, log)
        log.form.append(f"{member} in a zip")
        return _from_bytes(archive.read(member), options, log)


def _choose(names: list[str], what: str, options: ReadOptions, log: Log) -> str:
    if options.sheet in names or (len(names) == 1 and (options.sheet is None or what == "files")):
        return str(options.sheet) if options.sheet in names else names[0]
    log.fail(
        f"the {what} in it are: {', '.join(map(repr, names)) or 'none'}. Choose one with {option('sheet', 'NAME')}."
    )


def _from_parquet(where: Any, log: Log) -> Raw:
    from pyarrow import dataset, parquet

    log.form.append("Parquet")
    try:
        partitioning = None
        if isinstance(where, Path):  # folder names such as product=007 are text
            keys = [
                part.split("=")[0] for part in next(where.rglob("*.parquet")).relative_to(where).parts if "=" in part
            ]
            partitioning = dataset.partitioning(pa.schema([(key, pa.string()) for key in keys]), flavor="hive")
        frame = parquet.read_table(where, partitioning=partitioning).to_pandas(date_as_object=False)
    except (pa.ArrowException, OSError):
        log.fail("the Parquet data is damaged or cut short. Export or copy it again.")
    return from_frame(frame, log, first_row=1)


def _from_workbook(content: bytes, options: ReadOptions, log: Log) -> Raw:
    import openpyxl

    try:
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        sheets = {}
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some writers record too few rows
            sheets[sheet.title] = [[_shown(cell) for cell in row] for row in sheet.iter_rows()]
    except (KeyError, ValueError, SyntaxError, OSError):
        log.fail("the workbook is damaged. Save it again, or as CSV.")
    scores = {
        name: [header_score(row, options.columns) for row in rows[:HEADER_SEARCH_ROWS]] for name, rows in sheets.items()
    }
    tables = [name for name in sheets if max(scores[name], default=0) >= 2 and options.sheet is None]
    name = _choose(tables or [name for name in sheets if sheets[name]], "sheets", options, log)
    header = int(np.argmax(scores[name]))
    log.form.append(f"sheet {name!r} of an Excel workbook")
    log.count("lines above the header skipped", header)
    cells = pd.DataFrame(sheets[name][header:], dtype=object)
    columns = [Column.of(_heading(cells[at].iloc[0]), cells[at].iloc[1:]) for at in cells]
    return Raw(columns, np.arange(len(cells) - 1) + header + 2, log)


def _shown(cell: Any) -> Any:
    """A number formatted as 000 shows, and means, 007."""
    is_padded = isinstance(cell.value, int) and re.fullmatch("00+", cell.number_format or "")
    return str(cell.value).zfill(len(cell.number_format)) if is_padded else cell.value


def _heading(label: Any) -> str:
    return "" if label is None or label != label or re.fullmatch(r"Unnamed: \d+", str(label)) else str(label).strip()


def from_frame(frame: pd.DataFrame, log: Log, first_row: int) -> Raw:
    columns = [Column.of(_heading(label), frame.iloc[:, at]) for at, label in enumerate(frame.columns)]
    for level, name in enumerate(frame.index.names):
        values = frame.index.get_level_values(level)
        if name is None and (values.dtype.kind == "M" or isinstance(values, pd.PeriodIndex)):
            name = "date"
        if name is not None and name not in frame.columns:
            columns.insert(level, Column.of(str(name), values))
    for at, column in enumerate(columns):
        if isinstance(column.values.dtype, pd.PeriodDtype):
            columns[at] = column._replace(values=column.values.dt.start_time)
    return Raw(columns, np.arange(len(frame)) + first_row, log)


def _drop_padding(raw: Raw) -> None:
    """Blank rows, repeats of the header, a closing total, and columns that have no name and no content."""
    blank, repeated = np.ones(len(raw.row_numbers), dtype=bool), np.ones(len(raw.row_numbers), dtype=bool)
    kept = []
    for column in raw.columns:
        empty = column.blank()
        if column.name or not empty.all():
            kept.append(column)
            blank &= empty
            if repeated.any() and column.name:
                is_name = np.zeros(len(column.values), dtype=bool)
                if column.values.dtype.kind in "OU":
                    is_name = (column.values.astype(str).str.strip(" \ufeff") == column.name).to_numpy(bool)
                repeated &= column.expand(is_name, False)
    raw.columns, repeated = kept, repeated & ~blank
    total = np.zeros_like(blank)
    if not blank.all():
        last = np.where(blank, -1, raw.row_numbers).argmax()
        first_cell = str(kept[0].values.iloc[kept[0].codes[last]]) if kept[0].codes[last] >= 0 else ""
        total[last] = bool(re.fullmatch(_TOTAL, first_cell)) and (kept[0].codes == kept[0].codes[last]).sum() == 1
    raw.log.count("blank rows skipped", blank.sum())
    raw.log.count("repeats of the header skipped", repeated.sum())
    raw.log.count("closing total rows skipped", total.sum())
    raw.keep(~(blank | repeated | total))
