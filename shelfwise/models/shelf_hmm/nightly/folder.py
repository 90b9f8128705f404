"""The shelf model's nightly state in the fits folder: `Filters`, gathered into files of a convenient size."""

import io
import json
import uuid
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from shelfwise.batch.folder import NIGHTS_KEPT, FitsFolder, sole_use
from shelfwise.core import fit_file
from shelfwise.data.activity import NO_ACTIVITY
from shelfwise.data.availability.schedule import Schedule
from shelfwise.data.calendar import Calendar
from shelfwise.data.errors import InputError
from shelfwise.data.output import write_bytes
from shelfwise.data.tables import COUNTS, KEYS
from shelfwise.kernels.chains import FilterState
from shelfwise.kernels.shelf.arrays import Structure
from shelfwise.models.shelf_hmm.backends.moving import backend_of
from shelfwise.models.shelf_hmm.chain_level import ChainLevel
from shelfwise.models.shelf_hmm.design.encoding import USUAL, Encoding
from shelfwise.models.shelf_hmm.design.migration import read_encoding, read_states
from shelfwise.models.shelf_hmm.design.moving_layout import layout_of
from shelfwise.models.shelf_hmm.nightly.doubts import last_before_jump
from shelfwise.models.shelf_hmm.states.adjustment import Adjustment
from shelfwise.models.shelf_hmm.states.filters import SERIES, AlertRule, Filters, rewindable_periods
from shelfwise.models.shelf_hmm.states.posterior import ShelfPosterior

_FILE_BYTES = 2**24
_OF_A_SERIES = ["product", "store", "converged", "units_per_count", "price", "last_sale", "lost_so_far", "promoted_for"]


class ShelfFolder(FitsFolder[ShelfPosterior]):
    def __init__(self, path: Path, index: dict[str, Any]) -> None:
        super().__init__(path, index)
        self._waiting: dict[str, list[Filters]] = defaultdict(list)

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

    @contextmanager
    def locked(self) -> Iterator[Self]:
        """As it stands now, for one run alone."""
        with sole_use(self.path):
            yield self.current()

    def current(self) -> Self:
        return self.open(self.path)

    def undo(self) -> str:
        """Go back to before the last night that changed anything, and say which that was."""
        with self.locked() as folder:
            if not folder.index.get("earlier"):
                raise InputError(
                    f"{self.path}: there is no night to take back. The last {NIGHTS_KEPT} since the fit are kept; "
                    "to go further, run detect again."
                )
            return folder.go_back()

    def take_in(self, fits: Mapping[str, ShelfPosterior]) -> Self:
        """Add fits that were made elsewhere, with filters that have run through their fitted sales."""
        anchor = anchor_before(max(fit.sales.rows["date"].max() for fit in fits.values()), self.calendar)
        for product, fit in fits.items():
            sales, self.index["products"][product] = fit.sales, fit.summary_row()
            self.index["reading"] = {
                "schedule": sales.schedule,
                "absent": sales.absent,
                "like": sales.reading.conventions,
            }
            for filters in fit.run_filters(
                sales.rows, sales.activity, AlertRule(schedule=sales.schedule), anchor
            ).filters:
                self.add_filters(filters)
        return self

    @property
    def calibration_path(self) -> Path:
        return self.path / "calibration.nc"

    def keep_chain(self, chain: ChainLevel | None) -> None:
        self.index["pooled"] = chain is not None
        if chain is not None:
            write_bytes(self.path / "chain.nc", fit_file.encode(*chain.file_contents()), like=self.index_path)
            self.index["chain"] = "chain.nc"

    def read_chain(self) -> ChainLevel | None:
        if not self.index.get("pooled"):
            return None
        path = self.path / ("chain.nc" if "chain" in self.index else "chain.json")  # format 4 has the latter
        try:
            contents = fit_file.read(path) if path.suffix == ".nc" else (json.loads(path.read_bytes()), {})
            return ChainLevel.restore(*contents)
        except (OSError, ValueError, KeyError, TypeError):
            raise InputError(
                f"{path}: this is missing or damaged. Run `shelfwise detect` again to rebuild it."
            ) from None

    def keep_fit(self, fit: ShelfPosterior) -> None:
        fit.save(self.fit_path(fit.product))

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

    fits: dict[str, ShelfPosterior]
    chain: ChainLevel | None
    arrays: dict[str, dict[str, Any]]

    @classmethod
    def of(cls, fits: Mapping[str, ShelfPosterior], chain: ChainLevel | None) -> Self:
        folder = cls.new(Path(), next(iter(fits.values())).sales.calendar)
        folder.fits, folder.chain, folder.arrays = dict(fits), chain, {}
        folder.take_in(fits).commit()
        return folder

    def read_chain(self) -> ChainLevel | None:
        return self.chain

    def keep_fit(self, fit: ShelfPosterior) -> None:
        self.fits[fit.product] = fit

    def __getitem__(self, product: str) -> ShelfPosterior:
        return self.fits[product]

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
