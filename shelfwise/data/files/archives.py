"""Unpack gzip and zip, within limits that a small hostile or broken file cannot make costly."""

import gzip
import io
import zipfile

from shelfwise.data.raw import Log

_MOST_BYTES, _ANY_RATIO_UP_TO, _MOST_RATIO = 2**32, 2**26, 300


def check_size(unpacked: int, packed: int, log: Log) -> None:
    if unpacked > _MOST_BYTES or unpacked > max(_ANY_RATIO_UP_TO, _MOST_RATIO * packed):
        log.fail(
            f"this unpacks to over the limit of {_MOST_RATIO} times its size, or of {_MOST_BYTES // 2**30} GB. "
            "If it is sound, unpack it yourself, or save it as Parquet."
        )


def gunzipped(content: bytes, packed: int, log: Log) -> bytes:
    """`packed` is the size of the outermost file."""
    source, parts, size = io.BytesIO(content), [], 0
    with gzip.GzipFile(fileobj=source) as file:
        while part := file.read(2**24):
            parts.append(part)
            size += len(part)
            check_size(size, min(source.tell(), packed), log)
    return b"".join(parts)


def member(archive: zipfile.ZipFile, name: str, packed: int, log: Log) -> bytes:
    """No more is read than the archive declares."""
    size = archive.getinfo(name).file_size
    check_size(size, packed, log)
    with archive.open(name) as file:
        return b"".join(iter(lambda: file.read(2**24), b""))
