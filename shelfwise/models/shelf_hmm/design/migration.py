"""The terms of saved fits that no new fit has; and formats 1 to 3, which kept columns and signals in place of terms."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby
from typing import Any

import numpy as np

from shelfwise.data.calendar import Calendar
from shelfwise.models.shelf_hmm.design.encoding import USUAL, Encoding, Learned, States, by_store
from shelfwise.models.shelf_hmm.terms import Covariate, Term, expected_demand
from shelfwise.models.shelf_hmm.terms.base import Coefficient, State, preceding
from shelfwise.models.shelf_hmm.terms.clock import Clock
from shelfwise.models.shelf_hmm.terms.covariate import PRICE_STEP
from shelfwise.models.shelf_hmm.terms.own_sales import OwnSales, UsualDay, daily_totals, first_totals
from shelfwise.models.shelf_hmm.terms.periods import CALENDAR_COLUMNS, Periods
from shelfwise.models.shelf_hmm.terms.signals import SIGNALS


class MovingLevel(Term):
    """The level in format 4: `drift` is the slow change since the fitted periods, and `recent` the fast one.

    The default model's filter now follows both, and the fit's own coefficients apply to them.
    """

    key, follows_replicates = "drift", False

    def steps(self, periods: Periods, state: State) -> State:
        filtered, after = expected_demand.follow(periods, state)
        usual, slow, fast = np.moveaxis(filtered.parts[..., :3], -1, 0)
        return {"gaussians": after["gaussians"], "empty": after["empty"], "drift": usual + slow, "recent": fast}

    def columns(self, periods: Periods, state: State) -> dict[str, np.ndarray]:
        if "drift" in state:
            return {name: state[name] for name in ("drift", "recent")}
        return dict(zip(("drift", "recent"), expected_demand.saved_levels(state), strict=True))

    def follow(self, periods: Periods, state: State) -> tuple[dict[str, np.ndarray], State]:
        first, moved = self.columns(periods, state), self.steps(periods, state)
        columns = {name: preceding(first[name], moved[name]) for name in first}
        return columns, {**state, **moved, **{name: moved[name][:, -1:].copy() for name in first}}

    def coefficients(self, labels: Sequence[str], states: Sequence[str]) -> Iterator[Coefficient]:
        return (Coefficient(f"{label}_effect", None, "demand", at) for at, label in enumerate(labels))


class Drift(OwnSales):
    """The level in format 3: ln of the recent selling days' rate over the fitted days'."""

    follows_replicates = False

    def starting(self, usual: UsualDay) -> dict[str, Any]:
        return {"fitted_rate": usual.sales / usual.exposure, **first_totals(usual)}

    def steps(self, periods: Periods, state: State) -> State:
        return daily_totals(periods, state)[0]

    def columns(self, periods: Periods, state: State) -> dict[str, np.ndarray]:
        return {"drift": np.log(state["usual_sales"] / state["usual_exposure"] / state["fitted_rate"]).clip(-3, 3)}


def read_encoding(saved: Mapping[str, Any]) -> Encoding:
    """Of any format."""
    if "terms" in saved:
        return Encoding.from_json(saved)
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
    depletion = ["last_sale", "day_so_far", "silence", "silent_days", *["early_finish"] * (calendar.period == "hour")]
    for name in signals["used"]:
        term = Drift() if name == "drift" else SIGNALS[name]
        traffic = {"traffic": np.zeros((1, calendar.periods_per_day + 7, 2))}
        first = term.starting(day) if isinstance(term, OwnSales) else traffic
        terms[term] = depletion if name == "depletion" else [name], first
    columns = saved["count_column"], saved["exposure_column"], saved["mean_exposure"] is None, saved["from_first_sale"]
    encoding = Encoding(calendar, *columns, categories, flags, tuple(terms), [x for x, _ in terms.values()], {})
    states = (by_store(state, list(signals["usual"])) for _, state in terms.values())
    return dataclasses.replace(encoding, learned={USUAL: usual, **dict(zip(encoding.names, states, strict=True))})


def read_states(encoding: Encoding, stores: Sequence[str], saved: Mapping[str, np.ndarray]) -> States:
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
