"""Writing files: whole or not at all, with users' names kept as harmless text."""

import hashlib
import os
import re
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import pandas as pd

PathLike = str | os.PathLike[str]

# A spreadsheet runs a cell that starts with one of these. Apostrophes before it are matched too, so that
# the reader can take exactly one off again.
FORMULA_START = r"'*[=+\-@\t\r]"


@contextmanager
def replacing(path: PathLike) -> Iterator[IO[bytes]]:
    """A binary file that takes the place of `path` only once it is complete and on disk."""
    target = Path(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    except OSError as error:
        if error.filename not in (None, str(partial)):
            raise  # from the caller's own work, on another file
        raise OSError(error.errno, f"could not be written ({error.strerror or error})", str(target)) from error
    finally:
        partial.unlink(missing_ok=True)


def write_bytes(path: PathLike, content: bytes) -> None:
    with replacing(path) as file:
        file.write(content)


def write_csv(path: PathLike, frame: pd.DataFrame, date_format: str | None = None) -> None:
    with replacing(path) as file:
        print_csv(file, frame, date_format)


def print_csv(
    file: IO[bytes] | IO[str],
    frame: pd.DataFrame,
    date_format: str | None = None,
    *,
    header: bool = True,
    digits: int = 12,
) -> None:
    """Write UTF-8 CSV in which no text can be taken for a formula."""
    text = [name for name in frame if frame[name].dtype.kind not in "biufM"]
    safe = frame.assign(**{name: frame[name].astype("category").cat.rename_categories(_as_text) for name in text})
    safe.rename(columns=_as_text).to_csv(
        file, index=False, date_format=date_format, header=header, float_format=f"%.{digits}g", lineterminator="\n"
    )


def _as_text(value: object) -> str:
    return f"'{value}" if re.match(FORMULA_START, str(value)) else str(value)


def file_stem(name: str) -> str:
    """A file name that is safe on every system and differs for any two names, even if only in case."""
    readable = re.sub(r"[^a-z0-9]+", "_", name.lower()).strip("_")[:40] or "product"
    return f"{readable}-{hashlib.sha256(name.encode()).hexdigest()[:16]}"
