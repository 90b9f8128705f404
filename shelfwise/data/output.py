"""Writing files: whole or not at all, with users' names kept as harmless text."""

import hashlib
import os
import re
import stat
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv

PathLike = str | os.PathLike[str]

# A spreadsheet runs a cell that starts with one of these. Apostrophes before it are matched too, so that
# the reader can take exactly one off again.
FORMULA_START = r"'*[=+\-@\t\r]"


def as_path(path: PathLike) -> Path:
    """With any ~ as the home folder, which only a shell does by itself."""
    return Path(os.path.expanduser(path))  # noqa: PTH111, since Path.expanduser raises for a name such as ~$book.xlsx


@contextmanager
def replacing(path: PathLike, like: Path | None = None) -> Iterator[IO[bytes]]:
    """A binary file that takes the place of `path` only once it is complete and on disk.

    It keeps the permissions of the file that it replaces. A new one has those of `like`, if that exists.
    """
    target = as_path(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        earlier = next((x.stat() for x in (target, like) if x is not None and x.is_file()), None)
        # Private from the start, if it is to be: whoever has opened a file can go on reading it.
        with open(partial, "xb", opener=lambda name, flags: os.open(name, flags, 0o600 if earlier else 0o666)) as file:
            if earlier is not None:
                _give_permissions(partial, earlier)
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    except OSError as error:
        if error.errno is None or isinstance(error, ConnectionError) or error.filename not in (None, str(partial)):
            raise  # from the caller's own work
        raise OSError(error.errno, f"could not be written ({error.strerror or error})", str(target)) from error
    finally:
        partial.unlink(missing_ok=True)


def _give_permissions(path: Path, of: os.stat_result) -> None:
    if hasattr(os, "chown"):
        for owner in (-1, of.st_uid):  # anyone may keep a group that they are in, but only root another's ownership
            with suppress(OSError):
                os.chown(path, owner, of.st_gid)
    with suppress(OSError):  # some file systems have no modes
        path.chmod(stat.S_IMODE(of.st_mode))


def write_bytes(path: PathLike, content: bytes, like: Path | None = None) -> None:
    with replacing(path, like) as file:
        file.write(content)


def write_csv(path: PathLike, frame: pd.DataFrame, date_format: str | None = None) -> None:
    with replacing(path) as file:
        print_csv(file, frame, date_format)


def rounded(frame: pd.DataFrame) -> pd.DataFrame:
    """For people: to the cent, but chances and other small numbers to three places."""
    numbers = frame.select_dtypes("float")
    return frame.assign(**{name: x.round(2).mask(x.abs() < 2, x.round(3)) for name, x in numbers.items()})


def print_csv(
    file: IO[bytes], frame: pd.DataFrame, date_format: str | None = None, *, header: bool = True, digits: int = 12
) -> None:
    """Write UTF-8 CSV in which no text can be taken for a formula. Numbers have so many significant `digits`."""
    if header:
        frame.head(0).rename(columns=_as_text).to_csv(file, index=False, lineterminator="\n")
    columns, has_separators = [], False
    for _, values in frame.items():
        if values.dtype.kind in "iuf":
            columns.append(
                pa.array(_significant(values, digits) if values.dtype.kind == "f" else values, from_pandas=True)
            )
            continue
        codes, distinct = pd.factorize(values)
        if values.dtype.kind == "M":
            distinct = distinct.astype(str) if date_format is None else distinct.strftime(date_format)
        labels = [_as_text(value) for value in distinct]
        has_separators |= any(re.search(r'[,"\r\n]', label) for label in labels)
        columns.append(pa.array(labels, pa.string()).take(pa.array(codes, mask=codes < 0)))
    # Arrow quotes all the text or none of it.
    options = csv.WriteOptions(include_header=False, quoting_style="needed" if has_separators else "none")
    content = pa.BufferOutputStream()
    csv.write_csv(pa.table(columns, names=list(map(str, frame))), content, options)
    file.write(content.getvalue())


def _significant(values: pd.Series, digits: int) -> np.ndarray:
    numbers = values.to_numpy(float, na_value=np.nan)
    size = np.log10(np.abs(numbers), out=np.zeros(len(numbers)), where=np.isfinite(numbers) & (numbers != 0))
    scale = 10 ** (digits - 1 - np.floor(size)).clip(0, 300)
    return np.asarray(np.round(numbers * scale) / scale)


def _as_text(value: object) -> str:
    return f"'{value}" if re.match(FORMULA_START, str(value)) else str(value)


def file_stem(name: str) -> str:
    """A file name that is safe on every system and differs for any two names, even if only in case."""
    readable = re.sub(r"[^a-z0-9]+", "_", name.lower()).strip("_")[:40] or "product"
    return f"{readable}-{hashlib.sha256(name.encode()).hexdigest()[:16]}"
