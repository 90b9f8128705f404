"""Open any supported source as a `Raw` table. A file's kind is told by its content, not its name."""

import decimal
import io
import lzma
import os
import re
import zipfile
import zlib
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa

from shelfwise.data.errors import InputError
from shelfwise.data.files import archives, workbooks
from shelfwise.data.files.delimited import read_delimited
from shelfwise.data.files.parquet import read_parquet
from shelfwise.data.options import ReadOptions
from shelfwise.data.output import PathLike, as_path
from shelfwise.data.raw import Column, Log, Raw, heading_of

Source: TypeAlias = PathLike | pd.DataFrame
_TOTAL = r"(?i)\s*(grand |sub)?(totals?|sum|summe|gesamt)\s*:?\s*"
_DEEPEST = 3  # archives within archives


def is_frame(given: object) -> bool:
    """Say whether it is a table of pandas, or of any library that speaks Arrow, such as polars."""
    return isinstance(given, pd.DataFrame) or (hasattr(given, "__arrow_c_stream__") and hasattr(given, "schema"))


def open_raw(source: Source, options: ReadOptions) -> Raw:
    if is_frame(source) and not isinstance(source, pd.DataFrame):
        source = pa.table(source).to_pandas(date_as_object=False)
    if isinstance(source, pd.DataFrame):
        raw = from_frame(source, Log("the DataFrame", ["DataFrame"], row_word="row at position"), first_row=0)
    elif isinstance(source, str | os.PathLike):
        raw = _from_path(as_path(source), options, Log(str(source)))
    else:
        raise InputError(f"Give a path, or a table of pandas, polars or Arrow, not {type(source).__name__}.")
    if options.header is not None and raw.columns:
        if len(options.header) != len(raw.columns):
            raw.log.fail(
                f"header has {len(options.header)} names, but there are {len(raw.columns)} columns. Give one each."
            )
        raw.columns = [column._replace(name=name) for column, name in zip(raw.columns, options.header, strict=True)]
    if len(raw.row_numbers):
        _drop_padding(raw)
    if not len(raw.row_numbers):
        raw.log.fail("there are no rows of data. Give a table with a header and at least one row.")
    return raw


def _from_path(path: Path, options: ReadOptions, log: Log) -> Raw:
    if path.is_dir() and any(path.rglob("*.parquet")):
        return from_frame(read_parquet(path, log), log, first_row=1)
    try:
        content = path.read_bytes()
    except OSError as error:
        log.fail(f"this cannot be opened ({error.strerror}). Check the path.")
    try:
        return _from_bytes(content, options, log, len(content), 0)
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, lzma.LZMAError, OSError, EOFError, RuntimeError, ValueError):
        if not content.startswith((b"\x1f\x8b", b"PK")):
            raise
        log.fail("the archive is damaged, cut short or locked. Export or copy it again.")


def _from_bytes(content: bytes, options: ReadOptions, log: Log, packed: int, depth: int) -> Raw:
    if depth > _DEEPEST:
        log.fail(f"this is over the limit of {_DEEPEST} archives, one inside another. Unpack it yourself.")
    if content.startswith(b"\x1f\x8b"):
        log.form.append("gzip")
        return _from_bytes(archives.gunzipped(content, packed, log), options, log, packed, depth + 1)
    if content.startswith(b"PAR1"):
        return from_frame(read_parquet(content, log), log, first_row=1)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        return workbooks.from_book(workbooks.by_calamine(content, "an xls workbook", log), options, log)
    if not content.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return read_delimited(content, options, log)
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        names = archive.namelist()
        if "xl/workbook.xml" in names or {"content.xml", "mimetype"} <= set(names):
            archives.check_size(sum(x.file_size for x in archive.infolist()), packed, log)
            if "xl/workbook.xml" in names:
                return workbooks.from_book(workbooks.read_xlsx(archive, log), options, log)
            return workbooks.from_book(workbooks.read_ods(content, archive, log), options, log)
        name = log.choose([x for x in names if not re.search(r"(^|/)(\.|__MACOSX|$)", x)], "files", options.sheet)
        log.form.append(f"{name} in a zip")
        return _from_bytes(archives.member(archive, name, packed, log), options, log, packed, depth + 1)


def _plain(value: Any) -> Any:
    """Databases hand over codes as decimals, and text or UUIDs as bytes."""
    if isinstance(value, decimal.Decimal) and value.is_finite():
        return int(value) if value == value.to_integral_value() else value.normalize()
    if isinstance(value, bytes):
        text = value.decode(errors="replace").rstrip("\0") if len(value) > 8 else value.decode(errors="replace")
        return text if text.isprintable() and "\ufffd" not in text else value.hex()
    return value


def from_frame(frame: pd.DataFrame, log: Log, first_row: int) -> Raw:
    columns = [Column.of(heading_of(label), frame.iloc[:, at]) for at, label in enumerate(frame.columns)]
    for level, name in enumerate(frame.index.names):
        values = frame.index.get_level_values(level)
        if name is None and (values.dtype.kind == "M" or isinstance(values, pd.PeriodIndex)):
            name = "date"
        if name is not None and name not in frame.columns:
            columns.insert(level, Column.of(str(name), values))
    for at, column in enumerate(columns):
        if isinstance(column.values.dtype, pd.PeriodDtype):
            columns[at] = column._replace(values=column.values.dt.start_time)
        elif len(column.values) and isinstance(column.values.iloc[0], decimal.Decimal | bytes):
            columns[at] = column._replace(values=pd.Series([_plain(x) for x in column.values], dtype=object))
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
