"""The `fits` folder: a netCDF file per product, the scoring blocks, and an index of both.

Every file is replaced whole, and the index last, so an interrupted run leaves the earlier one usable.
"""

import dataclasses
import io
import json
import uuid
import zipfile
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from filelock import FileLock, Timeout

from shelfwise.data.activity import NO_ACTIVITY
from shelfwise.data.calendar import Calendar
from shelfwise.data.errors import InputError
from shelfwise.data.output import file_stem, replacing, write_bytes
from shelfwise.data.schedule import Schedule
from shelfwise.inference import fit_file
from shelfwise.models.shelf_hmm import kernel
from shelfwise.models.shelf_hmm.arrays import Structure
from shelfwise.models.shelf_hmm.chain.block import Block
from shelfwise.models.shelf_hmm.collection import ShelfFits
from shelfwise.models.shelf_hmm.encoding import Encoding, Scaling
from shelfwise.models.shelf_hmm.fit import ShelfFit

FORMAT_VERSION = 2
_BLOCK_BYTES = 2**24


class FitsFolder(Mapping[str, ShelfFit]):
    """Maps each product in the index to its fit, which is read when asked for."""

    def __init__(self, path: Path, index: dict[str, Any]) -> None:
        self.path, self.index, self.calendar = path, index, Calendar(**index["calendar"])
        self._waiting: dict[str, list[Block]] = defaultdict(list)

    @classmethod
    def new(cls, path: Path, calendar: Calendar, reading: Mapping[str, Any] | None = None) -> "FitsFolder":
        return cls(
            path,
            {
                "format": FORMAT_VERSION,
                "calendar": vars(calendar),
                "reading": dict(reading or {}),
                "products": {},
                "failures": {},
                "blocks": [],
            },
        )

    @classmethod
    def open(cls, path: Path) -> "FitsFolder":
        try:
            index = json.loads((path / "index.json").read_bytes())
            if index["format"] > FORMAT_VERSION:
                raise InputError(
                    f"{path}: a newer shelfwise wrote this, in format {index['format']}. Upgrade shelfwise."
                )
            return cls(
                path, {key: index[key] for key in ("format", "calendar", "reading", "products", "failures", "blocks")}
            )
        except (OSError, json.JSONDecodeError, UnicodeError, KeyError, TypeError):
            raise InputError(
                f"{path}: it has no readable index.json. Give the 'fits' folder of a finished `shelfwise detect`."
            ) from None

    def fit_path(self, product: str) -> Path:
        return self.path / f"{file_stem(product)}.nc"

    def __getitem__(self, product: str) -> ShelfFit:
        if product not in self:
            raise KeyError(product)
        return ShelfFit.from_saved(*fit_file.read(self.fit_path(product)))

    def __contains__(self, product: object) -> bool:
        return product in self.index["products"]

    def __iter__(self) -> Iterator[str]:
        return iter(self.index["products"])

    def __len__(self) -> int:
        return len(self.index["products"])

    def as_fits(self) -> ShelfFits:
        return ShelfFits(self, self.index["failures"], list(self.index["products"].values()))

    def add_block(self, block: Block) -> None:
        """Keep a block, to be written with others of its kind."""
        waiting = self._waiting[block.kind]
        waiting.append(block)
        if sum(other.draws.nbytes for other in waiting) >= _BLOCK_BYTES:
            self._flush(block.kind)

    def _flush(self, kind: str) -> None:
        block, name = Block.joined(self._waiting.pop(kind)), uuid.uuid4().hex
        coding = json.dumps({"encoding": dataclasses.asdict(block.encoding), "structure": block.structure._asdict()})
        with replacing(self._block_path(name, "draws")) as file:
            np.savez(file, coding=coding, draws=block.draws, **block.scaling._asdict())
        self.write_state(name, block)
        self.index["blocks"].append(name)

    def write_state(self, name: str, block: Block) -> None:
        frames: dict[str, Any] = {
            key: np.frombuffer(getattr(block, key).to_parquet(), np.uint8) for key in ("series", "recent", "activity")
        }
        frames |= block.schedule.arrays
        with replacing(self._block_path(name, "state")) as file:
            np.savez(file, anchor=block.anchor, schedule=block.schedule.mode, **block.carried._asdict(), **frames)

    def read_block(self, name: str) -> Block:
        saved: dict[str, Any] = {}
        for part in ("draws", "state"):
            path = self._block_path(name, part)
            try:
                with path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
                    saved.update(arrays)
            except (OSError, ValueError, EOFError, zipfile.BadZipFile):
                raise InputError(
                    f"{path}: this is missing or damaged. Run `shelfwise detect` again to rebuild it."
                ) from None
        coding = json.loads(str(saved["coding"]))
        encoding = Encoding.from_json(coding["encoding"])
        series, recent = (pd.read_parquet(io.BytesIO(saved[key])) for key in ("series", "recent"))
        if "schedule" in saved:
            schedule = Schedule.unknown(0, encoding.calendar, str(saved["schedule"]), encoding.from_first_sale)
            schedule, activity = schedule.with_arrays(saved), pd.read_parquet(io.BytesIO(saved["activity"]))
        else:
            schedule, activity = _schedule_in_format_1(series, encoding), NO_ACTIVITY
        return Block(
            encoding,
            Structure(**coding["structure"]),
            saved["draws"],
            Scaling(*(saved[key] for key in Scaling._fields)),
            int(saved["anchor"]),
            kernel.Carried(*(saved[key] for key in kernel.Carried._fields)),
            series[["product", "store", "converged", "price"]],
            recent,
            schedule,
            activity,
        )

    def commit(self) -> None:
        """Write the waiting blocks and the index, then clear away blocks that it no longer lists."""
        for kind in list(self._waiting):
            self._flush(kind)
        self.index["format"] = FORMAT_VERSION
        write_bytes(self.path / "index.json", json.dumps(self.index, indent=1).encode())
        listed = {self._block_path(name, part) for name in self.index["blocks"] for part in ("draws", "state")}
        for part in ("draws", "state"):
            for path in set(self.path.glob(f"scoring/*.{part}.npz")) - listed:
                path.unlink()

    def _block_path(self, name: str, part: str) -> Path:
        return self.path / "scoring" / f"{Path(name).name}.{part}.npz"


def _schedule_in_format_1(series: pd.DataFrame, encoding: Encoding) -> Schedule:
    """That format took every product to be on sale throughout, and kept only its final run of zeros."""
    schedule = Schedule.unknown(len(series), encoding.calendar, "ignore", encoding.from_first_sale)
    history, has_sold = schedule.history, series["last_sale"].notna().to_numpy()
    history.last_sale[has_sold] = history.run_after[has_sold] = series["last_sale"][has_sold]
    history.zeros[has_sold] = series["zeros"][has_sold]
    return schedule


@contextmanager
def sole_use(path: Path) -> Iterator[None]:
    lock = FileLock(path / ".lock")
    try:
        lock.acquire(timeout=0)
    except Timeout:
        raise InputError(f"{path}: another shelfwise run is using this folder. Wait for it to end.") from None
    try:
        yield
    finally:
        lock.release()
