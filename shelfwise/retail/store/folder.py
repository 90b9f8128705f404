"""The `fits` folder: its fits, and their `Filters` gathered into files of a convenient size."""

import io
import uuid
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Self, cast

import numpy as np
import pandas as pd
import xarray as xr

from shelfwise.core import fit_file, registry
from shelfwise.core.fit import Fit
from shelfwise.data.activity import NO_ACTIVITY
from shelfwise.data.calendar import Calendar
from shelfwise.data.errors import InputError
from shelfwise.data.output import write_bytes
from shelfwise.data.tables import COUNTS, KEYS
from shelfwise.models.shelf_hmm.chain_level import ChainLevel
from shelfwise.models.shelf_hmm.states.filters import SERIES, AlertRule, Filters, rewindable_periods
from shelfwise.retail.doubts import last_before_jump
from shelfwise.retail.store import migrations, saved_filters
from shelfwise.retail.store.files import FolderFiles, sole_use
from shelfwise.retail.store.parts import FitStore, Part, contents_of, products_of, restore_parts, summary_of
from shelfwise.retail.store.pooled import PooledFits

PLAN, PRODUCTS, STOCK = "plan", "products", "stock-"  # the names of the tables that a folder keeps
_FILE_BYTES = 2**26  # of a file's filters in memory. Smaller files spend more of the night in pandas.


class ShelfFolder(FolderFiles, FitStore):
    def __init__(self, path: Path, index: dict[str, Any]) -> None:
        super().__init__(path, index)
        self._waiting: dict[str, list[Filters]] = defaultdict(list)
        self._last_read: dict[Path, list[Part]] = {}  # since a block's products are mostly opened in turn
        self._chain: ChainLevel | None = None

    @property
    def summaries(self) -> Mapping[str, Mapping[str, Any]]:
        return cast(Mapping[str, Any], self.index["products"])

    def parts(self, products: Collection[str] | None = None) -> Iterator[Part]:
        wanted = dict.fromkeys(name for name in (self if products is None else products) if name in self)
        for path in dict.fromkeys(map(self.fit_path, wanted)):
            yield from (part for part in self._read_parts(path) if not wanted.keys().isdisjoint(products_of(part)))

    def _read_parts(self, path: Path) -> list[Part]:
        if path not in self._last_read:
            if not path.is_file():
                raise self.damaged(path)
            self._last_read = {path: restore_parts(*migrations.read_fit_file(path), path)}
        return self._last_read[path]

    def list_products(self, summaries: Mapping[str, Mapping[str, Any]], pooled_file: str | None = None) -> None:
        """Put them in the index. Their fits are in this file of a block, or else each in its own."""
        self.index["products"] |= summaries
        if pooled_file is not None:
            self.index.setdefault("files", {}).update(dict.fromkeys(summaries, pooled_file))

    def keep_part(self, part: Part) -> None:
        summaries = {name: summary_of(part, name) for name in products_of(part)}
        if isinstance(part, PooledFits):
            self.list_products(summaries, self._keep_pooled(*contents_of([part], {})))
        else:
            self.list_products(summaries)
            write_bytes(self.fit_path(part.product), fit_file.encode(*part.file_contents()), like=self.index_path)

    def _keep_pooled(self, header: Mapping[str, Any], groups: Mapping[str, xr.Dataset]) -> str:
        name = fit_file.digest(header, groups)
        write_bytes(self.pooled_path(name), fit_file.encode(header, groups), like=self.index_path)
        return name

    def add_filters(self, filters: Filters) -> None:
        """Keep them, to be written with others of their kind."""
        waiting = self._waiting[filters.kind]
        waiting.append(filters)
        if sum(other.nbytes for other in waiting) >= _FILE_BYTES:
            self._flush(filters.kind)

    def commit(self) -> None:
        for kind in list(self._waiting):
            self._flush(kind)
        self.write_index()

    def _flush(self, kind: str) -> None:
        filters, name = Filters.joined(self._waiting.pop(kind)), uuid.uuid4().hex
        self.write_arrays(name, "draws", saved_filters.fixed_arrays(filters))
        self.write_state(name, filters)
        self.index["blocks"].append(name)

    def write_state(self, name: str, filters: Filters) -> None:
        self.write_arrays(name, "state", saved_filters.state_arrays(filters))

    def start_filters(self, fits: FitStore) -> None:
        """Add the filters of fits that were made elsewhere, which have run through their fitted sales."""
        anchor = anchor_before(max(part.sales.rows["date"].max() for part in fits.parts()), self.calendar)
        for block in fits.blocks():
            sales = block.sales
            self.index["reading"] = {
                "schedule": sales.schedule,
                "absent": sales.absent,
                "like": sales.reading.conventions,
            }
            found = block.run_filters(sales.rows, sales.activity, AlertRule(schedule=sales.schedule), anchor)
            for filters in found.filters:
                self.add_filters(filters)

    def keep_calibration(self, calibration: Fit | None) -> None:
        self.index["calibrated"] = calibration is not None
        if calibration is not None:
            calibration.save(self.path / "calibration.nc")

    def calibration(self) -> Fit | None:
        path = self.path / "calibration.nc"
        return registry.restore(*migrations.read_fit_file(path), path) if self.index.get("calibrated") else None

    def keep_chain(self, chain: ChainLevel | None) -> None:
        self.index["pooled"] = chain is not None
        if chain is not None:
            self.index["chain"] = self._keep_pooled(*chain.file_contents())

    def chain(self) -> ChainLevel | None:
        if self._chain is None and self.index.get("pooled"):
            path = self.pooled_path(self.index["chain"]) if "chain" in self.index else self.path / "chain.json"
            try:
                self._chain = ChainLevel.restore(*migrations.read_chain(path))
            except (OSError, ValueError, KeyError, TypeError):
                raise self.damaged(path) from None
        return self._chain

    def read_activity(self, name: str) -> pd.DataFrame:
        saved = self.read_arrays(name, only="activity")
        return saved_filters.as_table(saved["activity"]) if saved else NO_ACTIVITY

    def read_recent(self, name: str) -> pd.DataFrame:
        """Read a file's recent rows, with their `store` and `product`, and nothing else of its filters."""
        series, recent = (saved_filters.as_table(self.read_arrays(name, only=x)[x]) for x in ("series", "recent"))
        return recent.join(series[["store", "product"]], on=SERIES).reindex(columns=[*KEYS, *COUNTS])

    def last_confirmed(self) -> pd.Timestamp:
        """The date that scoring has reached."""

        def of_block(name: str) -> int:
            recent = pd.read_parquet(io.BytesIO(self.read_arrays(name, only="recent")["recent"]), columns=["date"])
            return last_before_jump(int(self.read_arrays(name, only="anchor")["anchor"]), recent["date"], self.calendar)

        return pd.Timestamp(self.calendar.dates(np.array([max(map(of_block, self.index["blocks"]))]))[0])

    def read_filters(self, name: str) -> Filters:
        saved = migrations.upgraded_filters(self.read_arrays(name), lambda product: self[product].units_per_count)
        return saved_filters.filters_of(saved, lambda product: self[product].parameters.backend)


class FolderInMemory(ShelfFolder):
    """For fits that have no folder. What they score lasts as long as they do."""

    fits: FitStore
    added: dict[str, Part]  # the products that were new on some night
    arrays: dict[str, dict[str, Any]]
    tables: dict[str, pd.DataFrame]

    @classmethod
    def of(cls, fits: FitStore) -> Self:
        folder = cls.new(Path(), fits.like.calendar)
        folder.fits, folder.added, folder.arrays, folder.tables = fits, {}, {}, {}
        folder.list_products(fits.summaries)
        folder.start_filters(fits)
        folder.commit()
        return folder

    def parts(self, products: Collection[str] | None = None) -> Iterator[Part]:
        wanted = [name for name in (self if products is None else products) if name in self]
        yield from self.fits.parts(wanted)
        yield from dict.fromkeys(self.added[name] for name in wanted if name in self.added)

    def keep_part(self, part: Part) -> None:
        self.list_products({name: summary_of(part, name) for name in products_of(part)})
        self.added |= dict.fromkeys(products_of(part), part)

    def chain(self) -> ChainLevel | None:
        return self.fits.chain()

    @contextmanager
    def locked(self) -> Iterator[Self]:
        yield self

    def current(self) -> Self:
        return self

    def write_arrays(self, name: str, part: str, arrays: Mapping[str, Any]) -> None:
        self.arrays.setdefault(name, {}).update(arrays)

    def read_arrays(self, name: str, only: str | None = None) -> dict[str, Any]:
        return self.arrays[name]

    def write_table(self, name: str, rows: pd.DataFrame) -> None:
        self.tables[name] = rows

    def read_tables(self, prefix: str, products: list[str] | None = None, latest: int = 0) -> list[pd.DataFrame]:
        return [rows for name, rows in sorted(self.tables.items()) if name.startswith(prefix)]

    def successor(self, name: str) -> str:
        self.arrays[later := uuid.uuid4().hex] = dict(self.arrays[name])
        return later

    def _copy(self, blocks: list[str], source: str, target: str) -> None:
        """All the arrays are in one place."""

    def _require_sound(self, blocks: list[str]) -> None:
        """Nothing in memory is damaged."""

    def write_index(self) -> None:
        self.arrays = {name: self.arrays[name] for name in (*self.index["blocks"], *self.earlier_blocks)}


def write_folder(fits: FitStore, path: Path, plan: pd.DataFrame | None) -> None:
    """Write fits that were made in memory, with their filters at the end of their fitted sales."""
    for part in fits.parts():
        if not isinstance(part, PooledFits) and part.data.changes == "given likelihood":
            raise InputError(
                f"A folder cannot hold the pm.Model of {part.name}. Unless it has a variable by date, call score "
                "on this fit itself, or make the change in the define of a subclass."
            )
    folder = ShelfFolder.new(path, fits.like.calendar)
    folder.path.mkdir(parents=True, exist_ok=True)
    with sole_use(folder.path):
        folder.start_filters(fits)
        for part in fits.parts():
            folder.keep_part(part)
        folder.index["products"] = dict(sorted(folder.summaries.items()))
        folder.keep_calibration(fits.calibration())
        folder.keep_chain(fits.chain())
        folder.commit()
        if plan is not None:
            folder.write_table(PLAN, plan)


def anchor_before(last_date: pd.Timestamp, calendar: Calendar) -> int:
    return int(calendar.number([last_date])[0]) - rewindable_periods(calendar)
