"""A fit as one netCDF file: JSON settings in the root's attributes and a group per array collection."""

import hashlib
import io
import json
from collections.abc import Mapping, Sequence
from typing import Any

import h5py
import numpy as np
import pandas as pd
import xarray as xr

from shelfwise.data.errors import InputError
from shelfwise.data.output import PathLike, as_path, write_bytes
from shelfwise.version import __version__

FORMAT_VERSION = 5
_CHECKSUM = "shelfwise_checksum"
_ONLY_A_DIMENSION = "This is a netCDF dimension but not a netCDF variable."  # the words of the standard
_MOST_EXPANSION = 100  # of a file into arrays. Compressed draws grow about sixfold.
_SLASH = "%slash%"  # in a name, which HDF5 would take for a path


def write(path: PathLike, header: Mapping[str, Any], groups: Mapping[str, xr.Dataset]) -> None:
    write_bytes(path, encode(header, groups))


def encode(header: Mapping[str, Any], groups: Mapping[str, xr.Dataset]) -> bytes:
    text, groups = json.dumps(header), {name: _renamed(x, "/", _SLASH) for name, x in groups.items()}
    root = {
        "shelfwise_format": FORMAT_VERSION,
        "shelfwise_version": __version__,
        "shelfwise_header": text,
        _CHECKSUM: _checksum(text, groups),
    }
    # Built in memory: HDF5 does not survive a failed write to disk.
    content = io.BytesIO()
    # Not through xarray, which in a process with a Dask client asks the cluster for a lock, and fails. Nor through
    # h5netcdf, which takes longer over these many small arrays than the fast method does over a fit.
    with h5py.File(content, "w", track_order=True) as file:
        file.attrs.update(root)
        for name, dataset in groups.items():
            _write_group(file.create_group(name, track_order=True), dataset)
    return content.getvalue()


def digest(header: Mapping[str, Any], groups: Mapping[str, xr.Dataset]) -> str:
    """Give a name that only these contents have."""
    return _checksum(json.dumps(header), groups)[:32]


def _renamed(dataset: xr.Dataset, old: str, new: str) -> xr.Dataset:
    names = {x: x.replace(old, new) for x in map(str, (*dataset.variables, *dataset.dims)) if old in x}
    return dataset.rename(names) if names else dataset


def _write_group(group: h5py.Group, dataset: xr.Dataset) -> None:
    """netCDF-4 is HDF5 in which every axis is attached to a dimension scale."""
    stored = {}
    for name, variable in dataset.variables.items():
        kind, values = variable.dtype.kind, variable.values
        values = values.astype(object if kind in "OU" else np.int8 if kind == "b" else values.dtype)
        options = {"dtype": h5py.string_dtype()} if kind in "OU" else _compression(variable)
        stored[name] = group.create_dataset(name, data=values, **options)
        if kind == "b":
            stored[name].attrs["dtype"] = "bool"  # xarray's convention, since netCDF has no booleans
    for dim, size in dataset.sizes.items():
        if dim in stored:
            stored[dim].make_scale(dim)
        else:
            stored[dim] = group.create_dataset(dim, (size,), ">f4")
            stored[dim].make_scale(f"{_ONLY_A_DIMENSION}{size:10}")
    for name in dataset.variables.keys() - dataset.sizes.keys():
        for axis, dim in enumerate(dataset.variables[name].dims):
            h5py.h5ds.attach_scale(stored[name].id, stored[dim].id, axis)


def _compression(variable: xr.Variable) -> dict[str, Any]:
    """Long chains of rounded draws shrink to a sixth, if each parameter's are packed together. Nothing is lost."""
    if variable.dims[:2] != ("chain", "draw") or not variable.size or variable.shape[1] < 200:
        return {}
    if variable.dtype == float and (np.ascontiguousarray(variable.values).view(np.uint64) & 0xFF).any():
        return {}
    return {"chunks": variable.shape[:2] + (1,) * (variable.ndim - 2), "shuffle": True, "compression": "gzip"}


def read(path: PathLike) -> tuple[dict[str, Any], dict[str, xr.Dataset]]:
    if not as_path(path).is_file():
        raise InputError(f"{path}: there is no such file. Check the path.")
    return decode(as_path(path).read_bytes(), str(path))


def decode(content: bytes, path: str) -> tuple[dict[str, Any], dict[str, xr.Dataset]]:
    damaged = f"{path}: this is not a shelfwise fit, or it is damaged. Restore it from a copy, or fit again."
    try:
        with h5py.File(io.BytesIO(content)) as file:
            root = {name: _attribute(x) for name, x in file.attrs.items()}
            if sum(map(_declared_bytes, file.values())) > _MOST_EXPANSION * len(content):
                raise InputError(damaged)
            groups = {name: _read_group(group) for name, group in file.items()}
        text = str(root.get("shelfwise_header"))
        checksum = _checksum(text, groups)
    except Exception as error:  # the HDF5 libraries raise nearly anything on foreign bytes
        raise InputError(damaged) from error
    version = root.get("shelfwise_format")
    if not isinstance(version, int | np.integer):
        raise InputError(damaged)
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path}: a newer shelfwise ({root.get('shelfwise_version')}) saved this in format {version}; "
            f"this one reads up to format {FORMAT_VERSION}. Upgrade shelfwise."
        )
    if str(root.get(_CHECKSUM)) != checksum:
        raise InputError(damaged)
    return json.loads(text) | {"format": int(version)}, {name: _renamed(x, _SLASH, "/") for name, x in groups.items()}


def _attribute(value: Any) -> Any:
    """netCDF's own writers keep a number as a list of one."""
    value = value.item() if isinstance(value, np.ndarray) and value.size == 1 else value
    return value.decode() if isinstance(value, bytes) else value


def _declared_bytes(group: h5py.Group) -> int:
    return sum(array.nbytes for array in group.values() if not _is_only_a_dimension(array))


def _is_only_a_dimension(array: h5py.Dataset) -> bool:
    return bool(array.is_scale and _attribute(array.attrs.get("NAME", "")).startswith(_ONLY_A_DIMENSION))


def _read_group(group: h5py.Group) -> xr.Dataset:
    """The inverse of `_write_group`. h5netcdf gives the same, and takes five times as long."""
    stored, variables = dict(group.items()), {}
    names = {array.id: name for name, array in stored.items()}  # HDF5 would search the file for each
    for name, array in stored.items():
        if not array.is_scale:
            dims = [names[group[x[0]].id] for x in array.attrs["DIMENSION_LIST"]] if array.ndim else []
        elif _is_only_a_dimension(array):
            continue
        else:
            dims = [name]
        values = np.asarray(array.asstr()[()], str) if array.dtype == object else array[()]
        variables[name] = dims, values.astype(bool) if "dtype" in array.attrs else values
    return xr.Dataset(variables)


def _checksum(header: str, groups: Mapping[str, xr.Dataset]) -> str:
    """HDF5 does not notice a changed byte inside an array."""
    digest = hashlib.sha256(header.encode())
    for group in sorted(groups):
        for name in sorted(map(str, groups[group].variables)):
            values = groups[group][name].values
            is_text = values.dtype.kind in "OU"
            content = json.dumps(values.tolist()).encode() if is_text else values.astype("<f8").tobytes()
            digest.update(f"{group}/{name}".encode() + content)
    return digest.hexdigest()


def table_to_group(rows: pd.DataFrame) -> xr.Dataset:
    """Columns are stored by position, since netCDF cannot hold every name that a user may choose."""
    variables: dict[str, Any] = {"names": ("column", np.array(json.dumps(list(rows.columns)), ndmin=1))}
    for position, name in enumerate(rows):
        values = rows[name]
        if name == "date":
            values = values.to_numpy("datetime64[s]").astype(np.int64)
        elif not pd.api.types.is_numeric_dtype(values):
            values, labels = pd.factorize(values, sort=True)
            variables[f"labels_{position}"] = ("column", np.array(json.dumps(list(map(str, labels))), ndmin=1))
        variables[f"values_{position}"] = ("row", np.asarray(values))
    return xr.Dataset(variables)


def group_to_table(group: xr.Dataset) -> pd.DataFrame:
    columns = {}
    for position, name in enumerate(json.loads(group["names"].item())):
        values = group[f"values_{position}"].values
        if name == "date":
            values = values.astype("datetime64[s]").astype("datetime64[ns]")
        elif f"labels_{position}" in group:
            values = pd.Categorical.from_codes(values, json.loads(group[f"labels_{position}"].item()))
        columns[name] = values
    return pd.DataFrame(columns)


def numbered(contents: Sequence[tuple[Any, Mapping[str, xr.Dataset]]]) -> tuple[list[Any], dict[str, xr.Dataset]]:
    """The headers and the groups of several fits, for one file."""
    groups = {f"{at}_{name}": group for at, (_, parts) in enumerate(contents) for name, group in parts.items()}
    return [header for header, _ in contents], groups


def parts_of(groups: Mapping[str, xr.Dataset]) -> dict[str, dict[str, xr.Dataset]]:
    """Each such fit's groups, by its number."""
    parts: dict[str, dict[str, xr.Dataset]] = {}
    for name, group in groups.items():
        position, part = name.split("_", 1)
        parts.setdefault(position, {})[part] = group
    return parts
