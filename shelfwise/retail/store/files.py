"""The files of a `fits` folder: the fits, the arrays that nightly scoring keeps, and an index of both.

Every file is replaced whole, and the index last, so an interrupted run leaves the earlier one usable. Arrays are never
changed under a name that the index lists: a night's scoring takes effect for all products at once, or for none.
"""

import itertools
import json
import shutil
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Self

import pandas as pd
from filelock import FileLock, Timeout

from shelfwise.data.calendar import Calendar
from shelfwise.data.errors import InputError
from shelfwise.data.output import file_stem, replacing, write_bytes
from shelfwise.retail.store.archives import read_archive, write_archive

FORMAT_VERSION = 5
NIGHTS_KEPT = 3  # that can be taken back
POOLED = "pooled"  # the place of the blocks' fits and of the upper levels, each named after what it holds
_CURRENT, _EARLIER, _PARTS = "scoring", "earlier", ("draws", "state")
_GIVEN = "given"  # the place of the plan, the table of products, and each night's stock
_ENTRIES = {"reading": dict, "products": dict, "failures": dict, "blocks": list}


class FolderFiles:
    def __init__(self, path: Path, index: dict[str, Any]) -> None:
        self.path = path
        self.index = index
        self.calendar = Calendar(**index["calendar"])

    @classmethod
    def new(cls, path: Path, calendar: Calendar, reading: Mapping[str, Any] | None = None) -> Self:
        index = {"format": FORMAT_VERSION, "calendar": vars(calendar)}
        index |= {name: kind() for name, kind in _ENTRIES.items()}
        return cls(path, index | {"reading": dict(reading or {})})

    @classmethod
    def open(cls, path: Path) -> Self:
        unreadable = f"{path}: it has no readable index.json. Give the 'fits' folder of a finished `shelfwise detect`."
        try:
            index = json.loads((path / "index.json").read_bytes())
            if index["format"] > FORMAT_VERSION:
                raise InputError(
                    f"{path}: a newer shelfwise wrote this, in format {index['format']}. Upgrade shelfwise."
                )
            has_entries = all(isinstance(index[name], kind) for name, kind in _ENTRIES.items())
            if not (has_entries and index["products"] and index["blocks"]):
                raise InputError(f"{path / 'index.json'}: this is damaged. Run `shelfwise detect` again to rebuild it.")
            return cls(path, index)
        except (OSError, json.JSONDecodeError, UnicodeError, KeyError, TypeError):
            raise InputError(unreadable) from None

    def current(self) -> Self:
        return self.open(self.path)

    @contextmanager
    def locked(self) -> Iterator[Self]:
        """Give the folder as it stands now, for one run alone."""
        with sole_use(self.path):
            yield self.current()

    @property
    def reading_options(self) -> dict[str, Any]:
        """Those of the fitted sales that hold for later files too."""
        return {"period": self.calendar.period, **self.index["reading"]}

    @property
    def index_path(self) -> Path:
        return self.path / "index.json"

    def fit_path(self, product: str) -> Path:
        if name := self.index.get("files", {}).get(product):
            return self.pooled_path(name)
        return self.path / f"{file_stem(product)}.nc"

    def pooled_path(self, name: str) -> Path:
        return self.path / POOLED / f"{Path(name).name}.nc"

    def write_arrays(self, name: str, part: str, arrays: Mapping[str, Any]) -> None:
        """The `part` is "draws", which is written once, or "state", which moves on each night."""
        with replacing(self._arrays_path(name, part), like=self.index_path) as file:
            write_archive(file, arrays)

    def write_table(self, name: str, rows: pd.DataFrame) -> None:
        """Keep what the user gave, such as a plan. The index does not list it, so it outlasts a refit."""
        write_bytes(self.path / _GIVEN / f"{name}.parquet", rows.to_parquet(index=False), like=self.index_path)

    def count_tables(self, prefix: str) -> int:
        return len(list(self.path.glob(f"{_GIVEN}/{prefix}*.parquet")))

    def read_tables(self, prefix: str, products: list[str] | None = None, latest: int = 0) -> list[pd.DataFrame]:
        """Give those whose names begin so, in order of name; or only some `products`, or the `latest` so many."""
        tables, wanted = [], None if products is None else [("product", "in", products)]
        for path in sorted(self.path.glob(f"{_GIVEN}/{prefix}*.parquet"))[-latest:]:
            try:
                tables.append(pd.read_parquet(path, filters=wanted))
            except (ValueError, OSError):
                raise InputError(f"{path}: this is damaged. Restore it from a copy, or remove it.") from None
        return tables

    def read_table(self, name: str) -> pd.DataFrame | None:
        return next(iter(self.read_tables(name)), None)

    def successor(self, name: str) -> str:
        """Give a new name for the same draws, under which to write their next state."""
        later = uuid.uuid4().hex
        _link(self._arrays_path(name, "draws"), self._arrays_path(later, "draws"))
        return later

    def read_arrays(self, name: str, only: str | None = None) -> dict[str, Any]:
        saved: dict[str, Any] = {}
        for part in _PARTS:
            # A night that has taken effect since this index was read has moved these arrays among the earlier ones.
            paths = self._arrays_path(name, part), self._arrays_path(name, part, _EARLIER)
            for path in paths:
                if (arrays := read_archive(path, only)) is not None:
                    break
            else:
                raise self.damaged(paths[0])
            saved |= arrays
        return saved

    def damaged(self, path: Path) -> InputError:
        if self.current().index["blocks"] != self.index["blocks"] and not path.exists():
            return InputError(f"{self.path}: another run changed these fits while they were being read. Try again.")
        return InputError(f"{path}: this is missing or damaged. Run `shelfwise detect` again to rebuild it.")

    def remember(self, night: str, digest: str, blocks: list[str], added: list[str]) -> None:
        """Keep the `blocks` that stood before a night, to go back to, and the products that it `added`.

        The same rows again have the same `digest`, and are part of that night rather than another.
        """
        earlier = self.index.setdefault("earlier", [])
        self.index.pop("undone", None)
        if earlier and earlier[-1].get("digest") == digest:
            earlier[-1]["added"] += added
            return
        earlier.append({"night": night, "digest": digest, "blocks": blocks, "added": added})
        del earlier[:-NIGHTS_KEPT]
        self._copy(blocks, _CURRENT, _EARLIER)

    @contextmanager
    def undoing(self) -> Iterator[str]:
        """Go back to before the last night that changed anything, and give its name.

        Until the block ends the index says so. A run that was killed before then is finished, rather than repeated.
        """
        with self.locked() as folder:
            if "undone" not in folder.index:
                folder._go_back()
            yield str(folder.index.pop("undone"))
            folder.write_index()

    def _go_back(self) -> None:
        if not self.index.get("earlier"):
            raise InputError(
                f"{self.path}: there is no night to take back. The last {NIGHTS_KEPT} since the fit are kept; "
                "to go further, run detect again."
            )
        last = self.index["earlier"][-1]
        self._require_sound(last["blocks"])
        self._copy(last["blocks"], _EARLIER, _CURRENT)
        self.index["earlier"].pop()
        self.index |= {"blocks": last["blocks"], "undone": last["night"]}
        for product in last.get("added", ()):
            del self.index["products"][product]
            self.index.get("files", {}).pop(product, None)
        self.write_index()

    def _require_sound(self, blocks: list[str]) -> None:
        for name, part in itertools.product(blocks, _PARTS):
            if read_archive(path := self._arrays_path(name, part, _EARLIER)) is None:
                raise InputError(
                    f"{path}: this is missing or damaged, so the night cannot be taken back, and nothing was changed. "
                    "Score its corrected rows, or run `shelfwise detect` again."
                )

    @property
    def earlier_blocks(self) -> list[str]:
        return [name for night in self.index.get("earlier", ()) for name in night["blocks"]]

    def _copy(self, blocks: list[str], source: str, target: str) -> None:
        for name, part in itertools.product(blocks, _PARTS):
            _link(self._arrays_path(name, part, source), self._arrays_path(name, part, target))

    def write_index(self) -> None:
        """Write the index, then clear away the files that it no longer lists, and what killed runs left."""
        self.index["format"] = FORMAT_VERSION
        write_bytes(self.index_path, json.dumps(self.index).encode())
        listed = {
            self.pooled_path(name) for name in {*self.index.get("files", {}).values(), self.index.get("chain", "")}
        }
        found = {*self.path.glob(f"{POOLED}/*.nc"), *self.path.glob(".*.partial"), *self.path.glob("*/.*.partial")}
        for place, blocks in ((_CURRENT, self.index["blocks"]), (_EARLIER, self.earlier_blocks)):
            listed |= {self._arrays_path(name, part, place) for name, part in itertools.product(blocks, _PARTS)}
            found |= {path for part in _PARTS for path in self.path.glob(f"{place}/*.{part}.npz")}
        for path in found - listed:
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
