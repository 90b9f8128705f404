"""Spreadsheets. openpyxl reads xlsx, since it alone shows that a 7 is formatted as 007; calamine reads the rest."""

import datetime as dt
import io
import os
import pickle
import re
import subprocess
import sys
import warnings
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np
import pandas as pd

from shelfwise.data.errors import InputError
from shelfwise.data.options import ReadOptions
from shelfwise.data.parsing.dates import snapped
from shelfwise.data.parsing.headers import HEADER_SEARCH_ROWS, header_score
from shelfwise.data.raw import UNCALCULATED, Column, Log, Raw, heading_of

_MOST_EMPTY, _MOST_CELLS, _SECONDS = 1_000_000, 50_000_000, 120
_DAMAGED = "the workbook is damaged or locked. Save it again, or as CSV."
_FORMULA = re.compile(rb'<c r="([A-Z]+)(\d+)"([^>]*)><f(?:[^>]*/>|[^>]*>[^<]*</f>)(?:<v>([^<]+)</v>)?')
_ODS = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"


_STRICT = {
    b"http://purl.oclc.org/ooxml/spreadsheetml/main": b"http://schemas.openxmlformats.org/spreadsheetml/2006/main",
    b"http://purl.oclc.org/ooxml/officeDocument/": b"http://schemas.openxmlformats.org/officeDocument/2006/",
    b' conformance="strict"': b"",
}
_FILL = re.compile(rb"<(\w+:|)fill\s*(?:/>|>.*?</\1fill>)", re.DOTALL)


class Book(NamedTuple):
    sheets: dict[str, list[list[Any]]]
    day_zero: str | None  # of its numbered days, if not the usual one


class _Uncalculated:
    """In place of a formula that was saved without its value."""


def _check_cells(filled: int, spanned: int, log: Log) -> None:
    if spanned > _MOST_CELLS or spanned - filled > max(_MOST_EMPTY, 10 * filled):
        log.fail(
            f"a sheet is over the limit of {_MOST_CELLS:,} cells, or of {_MOST_EMPTY:,} empty ones where few are "
            "filled. Delete the unused rows and columns, or save it as CSV."
        )


def _for_openpyxl(archive: zipfile.ZipFile) -> io.BytesIO:
    """It knows only the transitional namespaces, and refuses some fill styles, which say nothing of a value."""
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as copy:
        for name in dict.fromkeys(archive.namelist()):
            part = archive.read(name)
            for strict, usual in _STRICT.items():
                part = part.replace(strict, usual)
            copy.writestr(
                name, _FILL.sub(rb"<\1fill><\1patternFill/></\1fill>", part) if name.endswith("styles.xml") else part
            )
    return content


def read_xlsx(archive: zipfile.ZipFile, log: Log) -> Book:
    import openpyxl
    from openpyxl.utils import column_index_from_string

    formulas = {}
    for name in (x for x in archive.namelist() if re.fullmatch(r"xl/worksheets/[^/]+", x)):
        xml = archive.read(name)
        filled = xml.count(b"v>") // 2 + xml.count(b"is>") // 2
        spanned = xml.count(b"<c ") + xml.count(b"<c/") + xml.count(b"<row")
        _check_cells(filled, spanned, log)
        if re.search(rb'<row r="\d{8}', xml):
            log.fail(_DAMAGED)
        formulas[name] = _FORMULA.findall(xml)
    # Some writers give every formula the value 0, and leave it to the spreadsheet to work them out.
    is_stale = b'fullCalcOnLoad="1"' in archive.read("xl/workbook.xml")
    sheets: dict[str, list[list[Any]]] = {}
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # of styles and extensions that it skips
            book = openpyxl.load_workbook(_for_openpyxl(archive), read_only=True, data_only=True)
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # some writers record too few rows
                sheets[sheet.title], cells = [], 0
                for row in sheet.iter_rows():
                    sheets[sheet.title].append([_shown(cell) for cell in row])
                    if (cells := cells + len(row)) > _MOST_CELLS // 5 and cells > 1000 * len(sheets[sheet.title]):
                        _check_cells(0, cells, log)
                own = formulas.get(sheet._worksheet_path, [])
                are_zeros = is_stale and all(value == b"0" for *_, value in own)
                for column, row, kind, value in own:
                    if are_zeros or (not value and b't="str"' not in kind):
                        sheets[sheet.title][int(row) - 1][column_index_from_string(column.decode()) - 1] = _Uncalculated
    except InputError:
        raise
    except Exception:  # openpyxl raises nearly anything on foreign XML
        log.fail(_DAMAGED)
    log.form.append("an Excel workbook")
    return Book(sheets, book.epoch.date().isoformat())


def _shown(cell: Any) -> Any:
    """A number formatted as 000 shows, and means, 007."""
    is_padded = isinstance(cell.value, int) and re.fullmatch("00+", cell.number_format or "")
    return str(cell.value).zfill(len(cell.number_format)) if is_padded else cell.value


def read_ods(content: bytes, archive: zipfile.ZipFile, log: Log) -> Book:
    """A first pass finds the errors that calamine would blank, and the size: a few bytes can repeat a cell for ever."""
    filled = rows = height = width = 0
    errors, in_sheet, day_zero = [], [], None
    try:
        for _, element in ElementTree.iterparse(archive.open("content.xml")):
            if element.tag == f"{_ODS}table-row":
                repeats, column = int(element.get(f"{_ODS}number-rows-repeated", 1)), 0
                rows += repeats
                for cell in element:
                    column += int(cell.get(f"{_ODS}number-columns-repeated", 1))
                    if len(cell) or any(key.endswith("value-type") for key in cell.attrib):
                        filled, height, width = filled + 1, rows, max(width, column)
                        if "error" in cell.attrib.values():
                            in_sheet.append((rows - 1, column - 1, "".join(cell.itertext()).strip() or "#VALUE!"))
                element.clear()
            elif element.tag == f"{_ODS}table":
                _check_cells(filled, height * width, log)
                errors += [(element.get(f"{_ODS}name"), *error) for error in in_sheet]
                filled, rows, height, width, in_sheet = 0, 0, 0, 0, []
            elif element.tag == f"{_ODS}null-date":
                day_zero = dt.date.fromisoformat(element.get(f"{_ODS}date-value", Raw.day_zero)[:10]).isoformat()
    except (ElementTree.ParseError, LookupError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        log.fail(_DAMAGED)
    return by_calamine(content, "an ods workbook", log, errors)._replace(day_zero=day_zero)


def by_calamine(content: bytes, kind: str, log: Log, errors: Sequence[tuple[Any, ...]] = ()) -> Book:
    """`errors` have a sheet's name, a row, a column and their text."""
    command = [sys.executable, "-P", str(Path(__file__).with_name("calamine_child.py"))]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
    try:
        done = subprocess.run(
            command, input=content, capture_output=True, env=environment, timeout=_SECONDS, check=True
        )
    except subprocess.SubprocessError:
        log.fail(_DAMAGED)
    log.form.append(kind)
    found, more_errors, day_zero = pickle.loads(done.stdout)
    sheets = {name: [[None if x == "" else x for x in row] for row in rows] for name, rows in found.items()}
    for name, row, column, text in (*errors, *more_errors):
        rows = sheets[name]
        rows += [[] for _ in range(len(rows), row + 1)]
        rows[row] += [None] * (column + 1 - len(rows[row]))
        rows[row][column] = text
    return Book(sheets, day_zero)


def from_book(book: Book, options: ReadOptions, log: Log) -> Raw:
    sheets = book.sheets
    for rows in sheets.values():  # cells that have a style and no value
        for row in rows:
            while row and row[-1] is None:
                row.pop()
        while rows and not rows[-1]:
            rows.pop()
    scores = {
        name: [header_score(row, options.columns) for row in rows[:HEADER_SEARCH_ROWS]] for name, rows in sheets.items()
    }
    tables = [name for name in sheets if max(scores[name], default=0) >= 2 and options.sheet is None]
    name = log.choose(tables or [name for name in sheets if sheets[name]], "sheets", options.sheet)
    rows, log.form[-1] = sheets[name], f"sheet {name!r} of {log.form[-1]}"
    _check_cells(sum(len(row) - row.count(None) for row in rows), len(rows) * max(map(len, rows)), log)
    first = next(at for at, row in enumerate(rows) if row)
    header = -1 if options.header is not None else max(int(np.argmax(scores[name])), first)
    log.count("lines above the header skipped", max(header, 0))
    cells = pd.DataFrame([rows[header] if header >= 0 else [], *rows[header + 1 :]], dtype=object)
    above = [heading_of(x) for x in rows[header - 1]] if header > 0 else []
    raw = Raw([], np.arange(len(cells) - 1) + header + 2, log, above=above, day_zero=book.day_zero or Raw.day_zero)
    for at in cells:
        is_formula = np.array([x is _Uncalculated for x in cells[at]])
        heading, values = heading_of(cells[at].iloc[0]), cells[at].mask(is_formula, None).iloc[1:]
        if is_formula[0]:
            log.fail(UNCALCULATED, header + 1)
        if is_formula.any():
            raw.uncalculated[heading] = header + 1 + int(is_formula.argmax())
        raw.columns.append(_to_the_second(Column.of(heading, values)))
    return raw


def _to_the_second(column: Column) -> Column:
    """A spreadsheet holds a time as a fraction of a day, so that 09:00 may come back as 08:59:59.999."""
    values = column.values.tolist()
    if values and all(isinstance(x, dt.time | dt.timedelta) for x in values):
        seconds = pd.to_timedelta([x.isoformat() if isinstance(x, dt.time) else x for x in values]).total_seconds()
        clocks = [str(dt.timedelta(seconds=x)) for x in snapped(seconds.to_numpy())]
        return column._replace(values=pd.Series(clocks, dtype=object))
    if any(isinstance(x, dt.datetime) for x in values) and all(isinstance(x, dt.date) for x in values):
        moments = np.array(values, "datetime64[ms]").astype(np.int64) / 1000
        return column._replace(values=pd.Series(snapped(moments).astype(np.int64).astype("datetime64[s]")))
    return column
