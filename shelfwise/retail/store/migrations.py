"""What earlier releases saved, brought to today's form as it is loaded."""

import dataclasses
import json
from collections.abc import Callable, Mapping, Sequence
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from shelfwise.core import fit_file
from shelfwise.data.activity import NO_ACTIVITY
from shelfwise.data.availability.schedule import Schedule
from shelfwise.data.calendar import Calendar
from shelfwise.data.output import PathLike
from shelfwise.models.shelf_hmm.chain_level import SDS, level_cells
from shelfwise.models.shelf_hmm.design.encoding import USUAL, Encoding, Learned, States, by_store
from shelfwise.models.shelf_hmm.terms import Covariate, Term
from shelfwise.models.shelf_hmm.terms.clock import Clock
from shelfwise.models.shelf_hmm.terms.covariate import PRICE_STEP
from shelfwise.models.shelf_hmm.terms.own_sales import OwnSales, UsualDay
from shelfwise.models.shelf_hmm.terms.periods import CALENDAR_COLUMNS
from shelfwise.models.shelf_hmm.terms.retired import Drift
from shelfwise.models.shelf_hmm.terms.signals import SIGNALS
from shelfwise.retail.store import saved_filters

_KINDS_IN_FORMAT_1 = {
    None: "shelf_hmm",
    "AuditFit": "audit",
    "SubstitutionFit": "substitution",
    "DemandFit": "demand",
    "CorrectionFit": "fill_rate_correction",
    "ResponseFit": "stockout_response",
    "SeasonFit": "season_sales",
}
_PRIORS_OF_OLD_DRIFT = ("drift_effect", "recent_effect")


def read_fit_file(path: PathLike) -> tuple[dict[str, Any], dict[str, xr.Dataset]]:
    """Give the header and the groups of a fit file of any format."""
    header, groups = fit_file.read(path)
    if header.pop("format") < fit_file.FORMAT_VERSION:
        _upgrade_header(header)
    return header, groups


def _upgrade_header(header: dict[str, Any]) -> None:
    for name in ("products", "imputations"):
        for part in header.get(name, ()):
            _upgrade_header(part)
    if "chain" in header:
        header["chain"] = _upgraded_chain(header["chain"])
    if "family" in header:
        header["kind"] = _KINDS_IN_FORMAT_1[header.get("kind")]
    if "problem" in header:
        _upgrade_shelf_fit(header)


def _upgrade_shelf_fit(header: dict[str, Any]) -> None:
    header.setdefault("absent", "auto")
    header.setdefault("schedule", "ignore")
    header.setdefault("conventions", {})

    settings = header["model"]
    settings.setdefault("terms", [])
    settings.setdefault("stock", False)
    if settings["states"] == 3:  # which was the default, and now asks for the paper's model
        settings["states"] = None
    priors = settings["priors"].items()
    settings["priors"] = {name: x for name, x in priors if not name.startswith(_PRIORS_OF_OLD_DRIFT)}

    unsaid = {"drift": None, "changes": "nothing", "borrowed": False, "store_offsets": True}
    choices = header["problem"] = unsaid | header["problem"]
    if "terms" not in choices["encoding"]:
        choices["encoding"] = _encoding_with_terms(choices["encoding"]).to_json()


def read_chain(path: Path) -> tuple[dict[str, Any], dict[str, xr.Dataset]]:
    """Give the header and the groups of a folder's upper levels. Format 4 has a summary alone, as JSON."""
    if path.suffix == ".json":
        return _upgraded_chain(json.loads(path.read_bytes())), {}
    return read_fit_file(path)


def _upgraded_chain(saved: Mapping[str, Any]) -> dict[str, Any]:
    """Give the header of the upper levels, from format 4's estimates by level."""
    tables = []
    for level in ("chain", "category", "store"):
        names = saved["names"][level]
        mean, sd, _ = saved["estimates"][level]
        if level == "chain" or len(names) > 1:
            tables.append(level_cells(level, names, saved["labels"]).assign(mean=np.ravel(mean), sd=np.ravel(sd)))
    tables[0][SDS] = np.transpose(saved["sds"])
    rows = pd.concat(tables, ignore_index=True)
    return {"converged": saved["converged"], "products": saved["products"], "rows": rows.to_dict("list")}


def upgraded_filters(arrays: Mapping[str, Any], units_per_count: Callable[[str], float]) -> Mapping[str, Any]:
    """Give the arrays of a folder's filters in today's form. `units_per_count` finds a product's in its fit."""
    if "gaussians" in arrays and "drift" in json.loads(str(arrays["coding"])):
        return arrays
    saved = dict(arrays)
    coding = {"drift": None, "graph_of": None} | json.loads(str(arrays["coding"]))
    series = saved_filters.as_table(saved["series"])
    saved.setdefault("gaussians", np.zeros((len(series), 2, 1, 0)))
    if "terms" not in coding["encoding"]:
        coding["encoding"] = _encoding_with_terms(coding["encoding"]).to_json()
    encoding = Encoding.from_json(coding["encoding"])
    if "terms" not in saved:
        saved |= saved_filters.term_arrays(_term_states(encoding, series["store"], saved))
    if "schedule" not in saved:
        saved |= saved_filters.schedule_arrays(_schedule_in_format_1(series, encoding))
        saved["activity"] = saved_filters.as_bytes(NO_ACTIVITY)
    if "units_per_count" not in series and encoding.count_column == "units":
        series["units_per_count"] = 1.0
    elif "units_per_count" not in series:
        series["units_per_count"] = series["product"].map({x: units_per_count(x) for x in series["product"].unique()})
    return saved | {"coding": json.dumps(coding), "series": saved_filters.as_bytes(series)}


def _schedule_in_format_1(series: pd.DataFrame, encoding: Encoding) -> Schedule:
    """That format took every product to be on sale throughout, and kept only its final run of zeros."""
    schedule = Schedule.unknown(len(series), encoding.calendar, "ignore", encoding.from_first_sale)
    history, has_sold = schedule.history, series["last_sale"].notna().to_numpy()
    history.last_sale[has_sold] = history.run_after[has_sold] = series["last_sale"][has_sold]
    history.zeros[has_sold] = series["zeros"][has_sold]
    return schedule


def _encoding_with_terms(saved: Mapping[str, Any]) -> Encoding:
    """Read that of formats 1 to 3, which kept columns and signals in place of terms."""
    calendar, signals = Calendar(**saved["calendar"]), saved.get("signals", {"used": [], "usual": {}})
    terms: dict[Term, tuple[list[str], Mapping[str, Any]]] = {}  # each one's labels and state
    categories, flags, usual = {}, [], dict[str, Learned]()
    for on in ("demand", "transition"):
        for name, members in groupby(saved[f"{on}_terms"], lambda column: column["source"]):
            own = list(members)
            state = {f"centre_{at}": x["centre"] for at, x in enumerate(own)} | {"scale": own[0]["scale"]}
            state |= {"centre_0": 1.0, "scale": PRICE_STEP} if name == "price" else {}
            terms[Covariate(name, on)] = [x["label"] for x in own], state
            if own[0]["is_flag"]:
                flags.append(name)
            if not own[0]["categories"]:
                usual[name] = {}, 0.0 if name in flags else own[0]["centre"]
            elif name not in CALENDAR_COLUMNS:
                categories[name] = own[0]["categories"]
    if "price" in usual:
        usual["price"] = saved["mean_price"], float(np.mean(list(saved["mean_price"].values()) or 1))
    if saved["exposure_column"] and saved["mean_exposure"]:
        usual[saved["exposure_column"]] = {}, saved["mean_exposure"]
    if saved["has_clock"]:
        terms[Clock()] = Clock().labels(None), {}
    day = UsualDay.of(np.reshape(list(signals["usual"].values()), (-1, 3)))
    depletion = ["last_sale", "day_so_far", "silence", "silent_days"]
    if calendar.period == "hour":
        depletion.append("early_finish")
    for name in signals["used"]:
        term = Drift() if name == "drift" else SIGNALS[name]
        traffic = {"traffic": np.zeros((1, calendar.periods_per_day + 7, 2))}
        first = term.starting(day) if isinstance(term, OwnSales) else traffic
        terms[term] = depletion if name == "depletion" else [name], first
    columns = saved["count_column"], saved["exposure_column"], saved["mean_exposure"] is None, saved["from_first_sale"]
    encoding = Encoding(calendar, *columns, categories, flags, tuple(terms), [x for x, _ in terms.values()], {})
    states = (by_store(state, list(signals["usual"])) for _, state in terms.values())
    return dataclasses.replace(encoding, learned={USUAL: usual, **dict(zip(encoding.names, states, strict=True))})


def _term_states(encoding: Encoding, stores: Sequence[str], saved: Mapping[str, np.ndarray]) -> States:
    """From a folder's `centre` and `scale` of each covariate's columns, its `mean_exposure`, and its `memory_`."""
    states = {name: dict(state) for name, state in encoding.starting(stores).items()}
    if encoding.exposure_column in states[USUAL]:
        states[USUAL][str(encoding.exposure_column)] = saved["mean_exposure"][:, None]
    for name, term, where in zip(encoding.names, encoding.terms, encoding.slices, strict=True):
        if not isinstance(term, Covariate):
            states[name] = {key: saved[f"memory_{key}"].reshape(x.shape) for key, x in states[name].items()}
            continue
        centre, scale = saved["centre"][:, where], saved["scale"][:, where]
        if term.name in states[USUAL] and term.name not in encoding.flags:
            states[USUAL][term.name] = centre
        if term.name != "price":
            states[name] = {f"centre_{at}": x[:, None] for at, x in enumerate(centre.T)} | {"scale": scale[:, :1]}
    return states
