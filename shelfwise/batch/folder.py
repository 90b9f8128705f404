"""The `fits` folder: a netCDF file per product, the arrays that nightly scoring keeps, and an index of both.

Every file is replaced whole, and the index last, so an interrupted run leaves the earlier one usable. Arrays are never
changed under a name that the index lists: a night's scoring takes effect for all products at once, or for none.
"""

import itertools
import json
import shutil
import uuid
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Self, cast

import numpy as np
from filelock import FileLock, Timeout

from shelfwise.core import fit_file, registry
from shelfwise.core.model import Result
from shelfwise.data.calendar import Calendar
from shelfwise.data.errors import InputError
from shelfwise.data.output import file_stem, replacing, write_bytes

FORMAT_VERSION = 5
NIGHTS_KEPT = 3  # that can be taken back
_CURRENT, _EARLIER, _PARTS = "scoring", "earlier", ("draws", "state")


class FitsFolder(Mapping[str, Result]):
    """Maps each product in the index to its fit, which is read when asked for."""

    def __init__(self, path: Path, index: dict[str, Any]) -> None:
        self.path, self.index, self.calendar = path, index, Calendar(**index["calendar"])

    @classmethod
    def new(cls, path: Path, calendar: Calendar, reading: Mapping[str, Any] | None = None) -> Self:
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
    def open(cls, path: Path) -> Self:
        try:
            index = json.loads((path / "index.json").read_bytes())
            if index["format"] > FORMAT_VERSION:
                raise InputError(
                    f"{path}: a newer shelfwise wrote this, in format {index['format']}. Upgrade shelfwise."
                )
            return cls(path, index | {key: index[key] for key in ("reading", "products", "failures", "blocks")})
        except (OSError, json.JSONDecodeError, UnicodeError, KeyError, TypeError):
            raise InputError(
                f"{path}: it has no readable index.json. Give the 'fits' folder of a finished `shelfwise detect`."
            ) from None

    @property
    def reading_options(self) -> dict[str, Any]:
        """Those of the fitted sales that hold for later files too."""
        return {"period": self.calendar.period, **self.index["reading"]}

    @property
    def index_path(self) -> Path:
        return self.path / "index.json"

    def fit_path(self, product: str) -> Path:
        return self.path / f"{file_stem(product)}.nc"

    def __getitem__(self, product: str) -> Result:
        if product not in self:
            raise KeyError(product)
        return cast(Result, registry.restore(*fit_file.read(self.fit_path(product)), self.fit_path(product)))

    def __contains__(self, product: object) -> bool:
        return product in self.index["products"]

    def __iter__(self) -> Iterator[str]:
        return iter(self.index["products"])

    def __len__(self) -> int:
        return len(self.index["products"])

    def write_arrays(self, name: str, part: str, arrays: Mapping[str, Any]) -> None:
        """The `part` is "draws", which is written once, or "state", which moves on each night."""
        with replacing(self._arrays_path(name, part), like=self.index_path) as file:
            np.savez(file, **arrays)

    def successor(self, name: str) -> str:
        """A new name for the same draws, under which to write their next state."""
        later = uuid.uuid4().hex
        _link(self._arrays_path(name, "draws"), self._arrays_path(later, "draws"))
        return later

    def read_arrays(self, name: str, only: str | None = None) -> dict[str, Any]:
        saved: dict[str, Any] = {}
        for part in _PARTS:
            path = self._arrays_path(name, part)
            try:
                with path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
                    saved.update({key: arrays[key] for key in arrays if only in (None, key)})
            except (OSError, ValueError, EOFError, zipfile.BadZipFile):
                raise InputError(
                    f"{path}: this is missing or damaged. Run `shelfwise detect` again to rebuild it."
                ) from None
        return saved

    def remember(self, night: str, blocks: list[str], added: list[str]) -> None:
        """The `blocks` that stood before a night, to go back to, and the products that it `added`."""
        entry = {"night": night, "blocks": blocks, "added": added}
        self.index["earlier"] = [*self.index.get("earlier", ()), entry][-NIGHTS_KEPT:]
        self._copy(blocks, _CURRENT, _EARLIER)

    def go_back(self) -> str:
        """To before the last night that is remembered, whose name it gives."""
        last = self.index["earlier"].pop()
        self._copy(last["blocks"], _EARLIER, _CURRENT)
        self.index["blocks"] = last["blocks"]
        for product in last.get("added", ()):
            del self.index["products"][product]
        self.write_index()
        return str(last["night"])

    @property
    def earlier_blocks(self) -> list[str]:
        return [name for night in self.index.get("earlier", ()) for name in night["blocks"]]

    def _copy(self, blocks: list[str], source: str, target: str) -> None:
        for name, part in itertools.product(blocks, _PARTS):
            _link(self._arrays_path(name, part, source), self._arrays_path(name, part, target))

    def write_index(self) -> None:
        """Write the index, then clear away arrays that it no longer lists, and what killed runs left."""
        self.index["format"] = FORMAT_VERSION
        write_bytes(self.index_path, json.dumps(self.index, indent=1).encode())
        for place, blocks in ((_CURRENT, self.index["blocks"]), (_EARLIER, self.earlier_blocks)):
            listed = {self._arrays_path(name, part, place) for name, part in itertools.product(blocks, _PARTS)}
            found = {path for part in _PARTS for path in self.path.glob(f"{place}/*.{part}.npz")}
            for path in (found - listed) | {*self.path.glob(f"{place}/.*.partial"), *self.path.glob(".*.partial")}:
                path.unlink()

    def _arrays_path(self, name: str, part: str, place: str = _CURRENT) -> Path:
        return self.path / place / f"{Path(name).name}.{part}.npz"


def _link(source: Path, target: Path) -> None:
    target.parent.mkdir(exist_ok=True)
    try:
        target.hardlink_to(source)
    except FileExistsError:  # what a name holds never changes
        pass
    except OSError:  # not every file system has links
        with source.open("rb") as content, replacing(target, like=source) as file:
            shutil.copyfileobj(content, file)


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
