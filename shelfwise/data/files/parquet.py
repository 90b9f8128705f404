"""Parquet: one file, or a folder of them whose columns need not agree."""

from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pandas as pd
import pyarrow as pa

from shelfwise.data.errors import InputError
from shelfwise.data.files.lakes import current_files
from shelfwise.data.parsing.headers import find_roles, snake_case
from shelfwise.data.raw import Log

NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"
_MOST_ROWS = 200_000_000


def read_parquet(where: Path | bytes, log: Log) -> pd.DataFrame:
    log.form.append("Parquet")
    try:
        table = _folder(where, log) if isinstance(where, Path) else _file(pa.BufferReader(where), "", log)
        return table.to_pandas(date_as_object=False)
    except InputError:
        raise
    except (pa.ArrowException, OSError, ValueError, KeyError, TypeError, SyntaxError):
        # The last are from pandas' notes in it.
        log.fail("the Parquet data is damaged or cut short. Export or copy it again.")


def _file(source: Any, name: str, log: Log) -> pa.Table:
    from pyarrow import parquet

    try:
        with parquet.ParquetFile(source) as file:
            if file.metadata.num_rows > _MOST_ROWS:
                log.fail(f"this is over the limit of {_MOST_ROWS:,} rows. Partition it by product.")
            table = file.read()
            table.validate(full=True)
            stamps = [x.name for x in file.schema if x.physical_type == "INT96" and x.name in table.column_names]
            for stamp in (x for x in stamps if not table[x].type.tz):  # Spark and Hive write these in UTC
                in_utc = table[stamp].cast(pa.timestamp(table[stamp].type.unit, "UTC"))
                table = table.set_column(table.column_names.index(stamp), stamp, in_utc)
            return table
    except (pa.ArrowException, OSError):
        log.fail(f"the Parquet data{name and f' in {name}'} is damaged or cut short. Export or copy it again.")


def _folder(folder: Path, log: Log) -> pa.Table:
    paths = [x.relative_to(folder) for x in current_files(folder, log)]
    tables: dict[Path, pa.Table] = {}
    names: dict[str, str] = {}  # the first spelling of each column, by its role or its plain name
    for path in (x for x in paths if not any(part.startswith(("_", ".")) for part in x.parts)):
        table = _file(folder / path, str(path), log)
        for key, _, value in (part.partition("=") for part in path.parts[:-1] if "=" in part):
            if key not in table.column_names:  # folder names such as product=007 are text
                cell = pa.scalar(None if value == NULL_PARTITION else unquote(value), pa.string())
                table = table.append_column(key, pa.repeat(cell, len(table)))
        roles = {at: role for role, at in find_roles(table.column_names, {}).items()}
        keys = [roles.get(at, f" {snake_case(x)}") for at, x in enumerate(table.column_names)]
        renamed = [names.setdefault(key, x) for key, x in zip(keys, table.column_names, strict=True)]
        can_rename = renamed != table.column_names and len(set(renamed)) == len(renamed)
        tables[path] = table.rename_columns(renamed) if can_rename else table
    tables = {path: table for path, table in tables.items() if len(table)} or tables
    if not tables:
        log.fail("there is no Parquet file in this folder but hidden ones. Give the files themselves.")
    for name in dict.fromkeys(x for table in tables.values() for x in table.column_names):
        if lacking := [path for path, table in tables.items() if name not in table.column_names]:
            if name in (names.get("units"), names.get("tickets")) and not {"units", "tickets"} <= names.keys():
                log.fail(f"{lacking[0]} lacks this column, which the other files have. Add or rename it.", column=name)
            log.assume(f"Column {name!r} is blank for {len(lacking):,} files that lack it, such as {lacking[0]}.")
        kinds = {table.schema.field(name).type for table in tables.values() if name in table.column_names} - {pa.null()}
        if len(kinds) > 1:  # text loses nothing, and is then read as a CSV's would be
            tables = {path: _as_text(table, name) for path, table in tables.items()}
    return pa.concat_tables(tables.values(), promote_options="default")


def _as_text(table: pa.Table, name: str) -> pa.Table:
    if name not in table.column_names:
        return table
    return table.set_column(table.column_names.index(name), name, table[name].cast(pa.string()))
