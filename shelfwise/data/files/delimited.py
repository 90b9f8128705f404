"""CSV and its relatives: the encoding, the delimiter, the header row and the cells."""

import codecs
import csv
import io
import re
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv as arrow_csv

from shelfwise.data.options import ReadOptions, option
from shelfwise.data.parsing.headers import HEADER_SEARCH_ROWS, header_score, period_headings
from shelfwise.data.raw import Column, Log, Raw

_DELIMITERS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars"}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CODE_PAGES = ["cp1251", "cp1250", "cp1253", "cp1254", "cp1255", "cp1256", "cp932", "gb18030", "cp949", "big5", "cp874"]
_HEAD_BYTES = 2**20
_BLOCK_BYTES = 2**24
_RUNS_ON = "opens a quotation mark that runs over later rows. Close or remove it."


def _as_utf8(content: bytes, options: ReadOptions, log: Log) -> bytes:
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), options.encoding)
    if encoding is None and content[:200].count(0) > len(content[:200]) / 5:
        encoding = "utf-16-be" if content[:200:2].count(0) > content[1:200:2].count(0) else "utf-16-le"
    guesses = [encoding] if encoding else ["utf-8", options.like.get("encoding", "cp1252")]
    for guess in guesses:
        try:
            text = "" if guess == "utf-8" and content.isascii() else content.decode(guess)
        except UnicodeError as error:
            row = content[: getattr(error, "start", 0)].count(b"\n") + 1
            continue
        log.form.append(guess)
        if guess != guesses[0] and "encoding" not in options.like:
            sample = re.search(r"[\w ]{0,12}[^\x00-\x7f][\w ]{0,12}", text)
            if re.search(rb"[\xc2-\xc5][\x80-\xbf]", content):
                log.fail("this mixes UTF-8 with another encoding. Save it all as UTF-8.", row)
            if re.search(rb"[\x80-\xff]{3}|[\x81-\x9f][\x40-\x7e][\x81-\x9f]", content):  # no Western word has these
                break
            log.assume(
                f"The file is not UTF-8, so it was read as Western European (cp1252), giving {sample and sample[0]!r}. "
                f"If that is wrong, name the code page, as in {option('encoding', 'cp1251')}.",
                warn=True,
            )
        return (content if guess == "utf-8" else text.encode()).removeprefix(codecs.BOM_UTF8)
    mend = f"Name its code page, which may be {option('encoding', _likely_code_page(content))}, or save it as UTF-8."
    log.fail(f"this is not {' or '.join(guesses)} text. {mend}", row)


def _likely_code_page(content: bytes) -> str:
    from charset_normalizer import from_bytes

    foreign = b" ".join(re.findall(rb"[^,;\t|\r\n]*[\x80-\xff][^,;\t|\r\n]*", content[:_HEAD_BYTES])[:2000])
    best = from_bytes(foreign, cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else _CODE_PAGES[0]


def _records(lines: list[str], delimiter: str) -> Iterator[tuple[list[str], int]]:
    """Each record, and the number of lines read so far, until one is beyond the csv module's limit."""
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            yield cells, reader.line_num
    except csv.Error:
        return


def _find_header(lines: list[str], options: ReadOptions) -> tuple[str, list[str], int]:
    """The delimiter, the headings, and how many lines lie up to their end."""
    if options.header is not None:
        first = next((line for line in lines if line.strip()), "")
        rows = {x: next(_records([first], x), ([], 0))[0] for x in _DELIMITERS}
        delimiter = max(rows, key=lambda x: (len(rows[x]) == len(options.header or ()), len(rows[x])))
        return delimiter, [f"column {at + 1}" for at in range(len(rows[delimiter]))], 0
    candidates = [
        ((header_score(cells, options.columns), len(cells) > 1, -end, len(cells)), delimiter, cells, end)
        for delimiter in _DELIMITERS
        for cells, end in _records(lines, delimiter)
    ]
    return max(candidates, default=(None, ",", [], 0))[1:]


def read_delimited(content: bytes, options: ReadOptions, log: Log) -> Raw:
    content = _as_utf8(content, options, log)
    if b"\0" in content:
        row = content[: content.index(0)].count(b"\n") + 1
        log.fail("this holds a zero byte, so it is not sound text. Give CSV, Parquet or xlsx, or remove the byte.", row)
    head = io.StringIO(content[:_HEAD_BYTES].decode(errors="ignore"), newline="")
    lines = list(islice(head, HEADER_SEARCH_ROWS))
    delimiter, headings, skipped = _find_header(lines, options)
    log.form.append(f"text parted by {_DELIMITERS[delimiter]}")
    log.count("lines above the header skipped", max(skipped - 1, 0))
    body = pa.py_buffer(content)[len("".join(lines[:skipped]).encode()) :]
    if not headings or not body.size:
        return Raw([], np.arange(0), log)
    if b' "' in content and re.search(rb'%b +"' % re.escape(delimiter).encode(), content):  # Arrow takes those as text
        body = pa.py_buffer(_respaced(body.to_pybytes().decode(), delimiter, skipped, log))
    table, odd = _parse(body, len(headings), delimiter, log)
    numbers = np.delete(np.arange(table.num_rows + len(odd)), [number - 1 for number in odd]) + skipped + 1
    mended = [_mend(text, number + skipped, headings, delimiter, log) for number, text in odd.items()]
    if mended:
        extra = [pa.array(cells).dictionary_encode() for cells in zip(*mended, strict=True)]
        table = pa.concat_tables([table, pa.table(extra, names=table.column_names)])
        numbers = np.append(numbers, np.array(list(odd)) + skipped)
    columns = []
    for heading, chunks in zip(headings, table.columns, strict=True):
        cells = chunks.unify_dictionaries().combine_chunks()
        values = pd.Series(cells.dictionary, dtype="string[pyarrow]")
        columns.append(Column(heading.strip(), cells.indices.to_numpy(), values))
    above = next(_records(lines[skipped - 2 : skipped - 1], delimiter), ([], 0))[0] if skipped > 1 else []
    raw = Raw(columns, numbers, log, delimiter, [cell.strip() for cell in above])
    broken = [column for column in columns if column.values.str.contains(r"[\r\n]").any()]
    if broken:  # rows are numbered as an editor numbers lines
        breaks = sum(x.expand(x.values.str.count(r"\r\n|\r|\n").to_numpy(int), 0) for x in broken)
        order = np.argsort(numbers)
        raw.row_numbers[order] += np.cumsum(np.asarray(breaks)[order]) - np.asarray(breaks)[order]
    for column in broken:
        swallowed = column.values.str.contains(
            rf"[\r\n](?:[^\r\n]*{re.escape(delimiter)}){{{min(len(columns) - 1, 9)}}}"
        )
        # Two stray marks, a row apart, enclose the end of one row and the start of the next.
        has_a_row = column.values.str.count(re.escape(delimiter)) >= len(columns) - 1
        swallowed |= has_a_row & column.values.str.contains(
            r"(?s)[\r\n].*\d[-/.]\d\d?[-/.]\d|\d[-/.]\d\d?[-/.]\d.*[\r\n]"
        )
        raw.refuse(column, swallowed.to_numpy(bool), _RUNS_ON)
    return raw


def _respaced(text: str, delimiter: str, skipped: int, log: Log) -> bytes:
    out, lines, read = io.StringIO(), list(io.StringIO(text, newline="")), 0
    writer = csv.writer(out, delimiter=delimiter)
    for cells, end in _records(lines, delimiter):
        writer.writerow(cells)
        read = end
    if read < len(lines):
        log.fail(f"this {_RUNS_ON}", skipped + read + 1)
    return out.getvalue().encode()


def _parse(body: pa.Buffer, width: int, delimiter: str, log: Log) -> tuple[pa.Table, dict[int, str]]:
    """The rows that have `width` cells, and the text of the others by their number."""
    names, odd = [str(position) for position in range(width)], {}

    def set_aside(row: Any) -> str:
        odd[row.number] = row.text
        return "skip"

    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(body),
            # Arrow numbers the odd rows only when it reads with one thread.
            arrow_csv.ReadOptions(column_names=names, use_threads=False, block_size=_BLOCK_BYTES),
            arrow_csv.ParseOptions(
                delimiter=delimiter, newlines_in_values=True, ignore_empty_lines=False, invalid_row_handler=set_aside
            ),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.dictionary(pa.int32(), pa.string()))),
        )
    except pa.ArrowInvalid:
        log.fail("the rows cannot be told apart. Look for a quotation mark that is never closed.")
    return table, odd


def _mend(text: str, row: int, headings: list[str], delimiter: str, log: Log) -> list[str]:
    """A row of the wrong length, if padding or trimming it cannot move a value to another column."""
    cells = next(_records([text], delimiter), ([text], 0))[0]
    if re.search(r"[\r\n].", text) and len(cells) != len(headings) and text.count(delimiter) >= len(headings):
        log.fail(f"{text[:40]!r} {_RUNS_ON}", row)
    width, named = len(headings), len(headings) - (not headings[-1].strip())
    is_blank = not "".join(cells).strip(" \t\x1a")
    too_short = len(cells) < named and not is_blank and len(period_headings(headings[-2:])) < 2
    problem = f"{text[:60]!r} has {len(cells)} cells, but the header has {width}."
    if too_short:
        log.fail(f"{problem} Add the missing cells, or remove the row.", row)
    if "".join(cells[width:]).strip():
        log.fail(f"{problem} Put quotes around cells that hold the delimiter.", row)
    return (cells + [""] * width)[:width]
