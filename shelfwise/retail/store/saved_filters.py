"""`Filters` as the named arrays that a folder keeps, and back."""

import io
import json
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from shelfwise.data.availability.schedule import Schedule
from shelfwise.kernels.chains import FilterState
from shelfwise.kernels.shelf.arrays import Structure
from shelfwise.models.shelf_hmm.backends.base import Backend
from shelfwise.models.shelf_hmm.backends.moving import backend_of
from shelfwise.models.shelf_hmm.design.encoding import USUAL, Encoding, States
from shelfwise.models.shelf_hmm.design.moving_layout import layout_of
from shelfwise.models.shelf_hmm.states.adjustment import Adjustment
from shelfwise.models.shelf_hmm.states.filters import Filters

_OF_A_SERIES = ["product", "store", "converged", "units_per_count", "price", "last_sale", "lost_so_far", "promoted_for"]


def fixed_arrays(filters: Filters) -> dict[str, Any]:
    """Give what no night changes."""
    return {"coding": json.dumps(filters.coding), "draws": filters.draws}


def state_arrays(filters: Filters) -> dict[str, Any]:
    """Give what moves on each night. Nothing is rounded, so a night that is run again gives the same digits."""
    return {
        "anchor": filters.anchor,
        "series": as_bytes(filters.series),
        "recent": as_bytes(filters.recent),
        "activity": as_bytes(filters.activity),
        "gaussians": filters.gaussians,
        **filters.state._asdict(),
        **term_arrays(filters.term_states),
        **schedule_arrays(filters.schedule),
    }


def term_arrays(states: States) -> dict[str, Any]:
    """Number the entries, so that a user's names stay out of the archive's."""
    entries = {(term, key): x for term, own in states.items() for key, x in own.items()}
    return {"terms": json.dumps(list(entries))} | {f"term_{at}": x for at, x in enumerate(entries.values())}


def schedule_arrays(schedule: Schedule) -> dict[str, Any]:
    return {"schedule": schedule.mode, **schedule.arrays}


def as_bytes(table: pd.DataFrame) -> np.ndarray:
    return np.frombuffer(table.to_parquet(), np.uint8)


def as_table(content: np.ndarray) -> pd.DataFrame:
    return pd.read_parquet(io.BytesIO(content.tobytes()))


def filters_of(saved: Mapping[str, Any], graph_backend: Callable[[str], Backend]) -> Filters:
    """Make them from both kinds of arrays. `graph_backend` gives that of a product whose PyMC model was changed."""
    coding = json.loads(str(saved["coding"]))
    encoding = Encoding.from_json(coding["encoding"])
    if coding["graph_of"]:
        backend = graph_backend(coding["graph_of"])
    else:
        backend = backend_of(layout_of(Structure(**coding["structure"]), encoding, coding["drift"]))

    term_states: dict[str, Any] = {term: {} for term in (USUAL, *encoding.names)}
    for at, (term, key) in enumerate(json.loads(str(saved["terms"]))):
        term_states[term][key] = saved[f"term_{at}"]
    schedule = Schedule.unknown(0, encoding.calendar, str(saved["schedule"]), encoding.from_first_sale)
    return Filters(
        backend=backend,
        draws=saved["draws"],
        anchor=int(saved["anchor"]),
        state=FilterState(*(saved[key] for key in FilterState._fields)),
        gaussians=saved["gaussians"].astype(float),
        series=as_table(saved["series"]).filter(_OF_A_SERIES),
        recent=as_table(saved["recent"]),
        schedule=schedule.with_arrays(dict(saved)),
        activity=as_table(saved["activity"]),
        term_states=term_states,
        adjustment=Adjustment(**{name: coding[name] for name in Adjustment._fields if name in coding}),
    )
