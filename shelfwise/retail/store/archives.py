"""Named arrays as one `.npz` file, in which each large array is compressed by Zstandard."""

import json
import math
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np
import pyarrow as pa

_PACKED = "packed"  # the member that lists the compressed arrays, with their types and shapes
_LEAST_PACKED_BYTES = 4096
_MOST_BYTES = 2**29  # that a file may expand to, beyond its own size. It is written at about 2**26.


def write_archive(file: IO[bytes], arrays: Mapping[str, Any]) -> None:
    members, packed = dict(arrays), {}
    for name, values in arrays.items():
        # Bytes are those of a Parquet table, which is compressed already.
        if isinstance(values, np.ndarray) and values.nbytes > _LEAST_PACKED_BYTES and values.dtype != np.uint8:
            members[name] = np.frombuffer(pa.compress(values.tobytes(), "zstd"), np.uint8)
            packed[name] = values.dtype.str, values.shape
    members[_PACKED] = json.dumps(packed)
    np.savez(file, **members)


def read_archive(path: Path, only: str | None = None) -> dict[str, Any] | None:
    """Give its arrays, or `only` one that is not compressed. None means that it is missing or damaged."""
    try:
        arrays = _members(path, only)
        packed = json.loads(str(arrays.pop(_PACKED, "{}")))
        sizes = {name: math.prod(shape) * np.dtype(dtype).itemsize for name, (dtype, shape) in packed.items()}
        if sum(sizes.values()) > _MOST_BYTES + path.stat().st_size:
            return None
        for name, (dtype, shape) in packed.items():
            content = pa.decompress(arrays[name], sizes[name], "zstd")
            arrays[name] = np.frombuffer(content, dtype).reshape(shape)
        return arrays
    except PermissionError:
        raise
    except Exception:  # these libraries raise nearly anything on foreign bytes
        return None


def _members(path: Path, only: str | None) -> dict[str, Any]:
    arrays = {}
    with zipfile.ZipFile(path) as archive:
        for member in archive.namelist():
            name = member.removesuffix(".npy")
            if only not in (None, name):
                continue
            with archive.open(member) as content:
                np.lib.format.read_magic(content)
                shape, _, dtype = np.lib.format.read_array_header_1_0(content)
                if math.prod(shape) * dtype.itemsize > path.stat().st_size:
                    raise ValueError(f"{member} claims more bytes than the file has.")
                content.seek(0)
                arrays[name] = np.lib.format.read_array(content, allow_pickle=False)
    return arrays
