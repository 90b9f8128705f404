"""The shelf model's nightly state in the fits folder: `Filters`, gathered into files of a convenient size."""

import dataclasses
import io
import json
import uuid
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from shelfwise.batch.folder import FitsFolder
from shelfwise.data.activity import NO_ACTIVITY
from shelfwise.data.availability.schedule import Schedule
from shelfwise.kernels.shelf import kernel
from shelfwise.kernels.shelf.arrays import Structure
from shelfwise.kernels.shelf.memory import Memory
from shelfwise.models.shelf_hmm.adjustment import Adjustment
from shelfwise.models.shelf_hmm.encoding import Encoding, Scaling
from shelfwise.models.shelf_hmm.filters import Filters
from shelfwise.models.shelf_hmm.results import ShelfFit

_FILE_BYTES = 2**24


class ShelfFolder(FitsFolder[ShelfFit]):
    def __init__(self, path: Path, index: dict[str, Any]) -> None:
        super().__init__(path, index)
        self._waiting: dict[str, list[Filters]] = defaultdict(list)

    def add_filters(self, filters: Filters) -> None:
        """Keep them, to be written with others of their kind."""
        waiting = self._waiting[filters.kind]
        waiting.append(filters)
        if sum(other.draws.nbytes for other in waiting) >= _FILE_BYTES:
            self._flush(filters.kind)

    def commit(self) -> None:
        for kind in list(self._waiting):
            self._flush(kind)
        super().commit()

    def _flush(self, kind: str) -> None:
        filters, name = Filters.joined(self._waiting.pop(kind)), uuid.uuid4().hex
        coding = json.dumps(
            {
                "encoding": dataclasses.asdict(filters.encoding),
                "structure": filters.structure._asdict(),
                "curve": filters.adjustment.curve,
            }
        )
        self.write_arrays(name, "draws", {"coding": coding, "draws": filters.draws, **filters.scaling._asdict()})
        self.write_state(name, filters)
        self.index["blocks"].append(name)

    def write_state(self, name: str, filters: Filters) -> None:
        frames = {
            key: np.frombuffer(getattr(filters, key).to_parquet(), np.uint8) for key in ("series", "recent", "activity")
        }
        schedule = {"schedule": filters.schedule.mode, **filters.schedule.arrays}
        memory = {f"memory_{key}": x for key, x in filters.memory._asdict().items() if filters.encoding.signals.used}
        state = {"anchor": filters.anchor, **filters.state._asdict()}
        self.write_arrays(name, "state", {**state, **frames, **schedule, **memory})

    @property
    def calibration_path(self) -> Path:
        return self.path / "calibration.nc"

    def read_activity(self, name: str) -> pd.DataFrame:
        saved = self.read_arrays(name, only="activity")
        return pd.read_parquet(io.BytesIO(saved["activity"])) if saved else NO_ACTIVITY

    def read_filters(self, name: str) -> Filters:
        saved = self.read_arrays(name)
        coding = json.loads(str(saved["coding"]))
        encoding = Encoding.from_json(coding["encoding"])
        series, recent = (pd.read_parquet(io.BytesIO(saved[key])) for key in ("series", "recent"))
        if "schedule" in saved:
            schedule = Schedule.unknown(0, encoding.calendar, str(saved["schedule"]), encoding.from_first_sale)
            schedule, activity = schedule.with_arrays(saved), pd.read_parquet(io.BytesIO(saved["activity"]))
        else:
            schedule, activity = _schedule_in_format_1(series, encoding), NO_ACTIVITY
        if encoding.signals.used:
            memory = Memory(*(saved[f"memory_{key}"] for key in Memory._fields))
        else:
            memory = encoding.signals.starting(series["store"], encoding.calendar)
        return Filters(
            encoding,
            Structure(**coding["structure"]),
            saved["draws"],
            Scaling(*(saved[key] for key in Scaling._fields)),
            int(saved["anchor"]),
            kernel.FilterState(*(saved[key] for key in kernel.FilterState._fields)),
            series[["product", "store", "converged", "price"]],
            recent,
            schedule,
            activity,
            memory,
            Adjustment(curve=coding.get("curve", ())),
        )


def _schedule_in_format_1(series: pd.DataFrame, encoding: Encoding) -> Schedule:
    """That format took every product to be on sale throughout, and kept only its final run of zeros."""
    schedule = Schedule.unknown(len(series), encoding.calendar, "ignore", encoding.from_first_sale)
    history, has_sold = schedule.history, series["last_sale"].notna().to_numpy()
    history.last_sale[has_sold] = history.run_after[has_sold] = series["last_sale"][has_sold]
    history.zeros[has_sold] = series["zeros"][has_sold]
    return schedule
