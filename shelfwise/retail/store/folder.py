"""The `fits` folder: its fits, and their `Filters` gathered into files of a convenient size."""

import io
import json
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
from shelfwise.data.availability.schedule import Schedule
from shelfwise.data.calendar import Calendar
from shelfwise.data.output import write_bytes
from shelfwise.data.tables import COUNTS, KEYS
from shelfwise.kernels.chains import FilterState
from shelfwise.kernels.shelf.arrays import Structure
from shelfwise.models.shelf_hmm.backends.moving import backend_of
from shelfwise.models.shelf_hmm.chain_level import ChainLevel
from shelfwise.models.shelf_hmm.design.encoding import USUAL, Encoding
from shelfwise.models.shelf_hmm.design.migration import read_encoding, read_states
from shelfwise.models.shelf_hmm.design.moving_layout import layout_of
from shelfwise.models.shelf_hmm.states.adjustment import Adjustment
from shelfwise.models.shelf_hmm.states.filters import SERIES, AlertRule, Filters, rewindable_periods
from shelfwise.retail.doubts import last_before_jump
from shelfwise.retail.store.files import FolderFiles
from shelfwise.retail.store.parts import FitStore, Part, contents_of, products_of, restore_parts, summary_of
from shelfwise.retail.store.pooled import PooledFits

_FILE_BYTES = 2**24
_OF_A_SERIES = ["product", "store", "converged", "units_per_count", "price", "last_sale", "lost_so_far", "promoted_for"]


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
            self._last_read = {path: restore_parts(*fit_file.read(path), path)}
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
        if sum(other.draws.nbytes + other.gaussians.nbytes for other in waiting) >= _FILE_BYTES:
            self._flush(filters.kind)

    def commit(self) -> None:
        for kind in list(self._waiting):
            self._flush(kind)
        self.write_index()

    def _flush(self, kind: str) -> None:
        filters, name = Filters.joined(self._waiting.pop(kind)), uuid.uuid4().hex
        self.write_arrays(name, "draws", {"coding": json.dumps(filters.coding), "draws": filters.draws})
        self.write_state(name, filters)
        self.index["blocks"].append(name)

    def write_state(self, name: str, filters: Filters) -> None:
        frames = {
            key: np.frombuffer(getattr(filters, key).to_parquet(), np.uint8) for key in ("series", "recent", "activity")
        }
        schedule = {"schedule": filters.schedule.mode, **filters.schedule.arrays}
        terms = {(term, key): x for term, own in filters.term_states.items() for key, x in own.items()}
        state = {
            "anchor": filters.anchor,
            **filters.state._asdict(),
            "gaussians": filters.gaussians,
            "terms": json.dumps(list(terms)),
        }
        state |= {f"term_{at}": x for at, x in enumerate(terms.values())}  # a user's names stay out of the archive's
        self.write_arrays(name, "state", {**state, **frames, **schedule})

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
        return registry.restore(*fit_file.read(path), path) if self.index.get("calibrated") else None

    def keep_chain(self, chain: ChainLevel | None) -> None:
        self.index["pooled"] = chain is not None
        if chain is not None:
            self.index["chain"] = self._keep_pooled(*chain.file_contents())

    def chain(self) -> ChainLevel | None:
        if self._chain is None and self.index.get("pooled"):
            # Format 4 has a summary alone, as JSON.
            path = self.pooled_path(self.index["chain"]) if "chain" in self.index else self.path / "chain.json"
            try:
                contents = fit_file.read(path) if path.suffix == ".nc" else (json.loads(path.read_bytes()), {})
                self._chain = ChainLevel.restore(*contents)
            except (OSError, ValueError, KeyError, TypeError):
                raise self.damaged(path) from None
        return self._chain

    def read_activity(self, name: str) -> pd.DataFrame:
        saved = self.read_arrays(name, only="activity")
        return pd.read_parquet(io.BytesIO(saved["activity"])) if saved else NO_ACTIVITY

    def read_recent(self, name: str) -> pd.DataFrame:
        """Read a file's recent rows, with their `store` and `product`, and nothing else of its filters."""
        series, recent = (pd.read_parquet(io.BytesIO(self.read_arrays(name, only=x)[x])) for x in ("series", "recent"))
        return recent.join(series[["store", "product"]], on=SERIES).reindex(columns=[*KEYS, *COUNTS])

    def last_confirmed(self) -> pd.Timestamp:
        """The date that scoring has reached."""

        def of_block(name: str) -> int:
            recent = pd.read_parquet(io.BytesIO(self.read_arrays(name, only="recent")["recent"]), columns=["date"])
            return last_before_jump(int(self.read_arrays(name, only="anchor")["anchor"]), recent["date"], self.calendar)

        return pd.Timestamp(self.calendar.dates(np.array([max(map(of_block, self.index["blocks"]))]))[0])

    def read_filters(self, name: str) -> Filters:
        saved = self.read_arrays(name)
        coding = json.loads(str(saved["coding"]))
        encoding = read_encoding(coding["encoding"])
        series, recent = (pd.read_parquet(io.BytesIO(saved[key])) for key in ("series", "recent"))
        if "schedule" in saved:
            schedule = Schedule.unknown(0, encoding.calendar, str(saved["schedule"]), encoding.from_first_sale)
            schedule, activity = schedule.with_arrays(saved), pd.read_parquet(io.BytesIO(saved["activity"]))
        else:
            schedule, activity = _schedule_in_format_1(series, encoding), NO_ACTIVITY
        if "terms" in saved:
            terms: Any = {term: {} for term in (USUAL, *encoding.names)}
            for at, (term, key) in enumerate(json.loads(str(saved["terms"]))):
                terms[term][key] = saved[f"term_{at}"]
        else:
            terms = read_states(encoding, series["store"], saved)
        if "units_per_count" not in series:
            series["units_per_count"] = self._units_per_count(series["product"], encoding)
        product, layout = (
            coding.get("graph_of"),
            layout_of(Structure(**coding["structure"]), encoding, coding.get("drift")),
        )
        return Filters(
            self[product].parameters.backend if product else backend_of(layout),
            saved["draws"],
            int(saved["anchor"]),
            FilterState(*(saved[key] for key in FilterState._fields)),
            saved.get("gaussians", np.zeros((len(series), 2, 1, 0))),
            series.filter(_OF_A_SERIES),
            recent,
            schedule,
            activity,
            terms,
            Adjustment(**{name: coding[name] for name in Adjustment._fields if name in coding}),
        )

    def _units_per_count(self, products: pd.Series, encoding: Encoding) -> pd.Series | float:
        """Find it in the fits, for filters that were saved without it."""
        if encoding.count_column == "units":
            return 1.0
        return products.map({name: self[name].units_per_count for name in products.unique()})


class FolderInMemory(ShelfFolder):
    """For fits that have no folder. What they score lasts as long as they do."""

    fits: FitStore
    added: dict[str, Part]  # the products that were new on some night
    arrays: dict[str, dict[str, Any]]

    @classmethod
    def of(cls, fits: FitStore) -> Self:
        folder = cls.new(Path(), fits.like.calendar)
        folder.fits, folder.added, folder.arrays = fits, {}, {}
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

    def successor(self, name: str) -> str:
        self.arrays[later := uuid.uuid4().hex] = dict(self.arrays[name])
        return later

    def _copy(self, blocks: list[str], source: str, target: str) -> None:
        """All the arrays are in one place."""

    def _require_sound(self, blocks: list[str]) -> None:
        """Nothing in memory is damaged."""

    def write_index(self) -> None:
        self.arrays = {name: self.arrays[name] for name in (*self.index["blocks"], *self.earlier_blocks)}


def anchor_before(last_date: pd.Timestamp, calendar: Calendar) -> int:
    return int(calendar.number([last_date])[0]) - rewindable_periods(calendar)


def _schedule_in_format_1(series: pd.DataFrame, encoding: Encoding) -> Schedule:
    """That format took every product to be on sale throughout, and kept only its final run of zeros."""
    schedule = Schedule.unknown(len(series), encoding.calendar, "ignore", encoding.from_first_sale)
    history, has_sold = schedule.history, series["last_sale"].notna().to_numpy()
    history.last_sale[has_sold] = history.run_after[has_sold] = series["last_sale"][has_sold]
    history.zeros[has_sold] = series["zeros"][has_sold]
    return schedule
