"""One product's columns as `pm.Data`, in the table's own names and units, and the covariates made of them."""

from collections.abc import Sequence
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from shelfwise.distributions.base import require
from shelfwise.models.shelf_hmm.data import ShelfData
from shelfwise.models.shelf_hmm.encoding import CALENDAR_TERMS, Term, clock_terms

_CELL = ("store", "date")
_OF_THE_MODEL = {
    *("alpha", "beta", "tau", "rho", "transition", "sales", "store_parameters", "partial_correlation"),
    *("population_mean", "population_scale", "inspected", "missing", "start", "usual_price"),
    *("drift_signal", "traffic_signal", "depletion_signal", "supply_signal"),
}


class Columns(NamedTuple):
    counts: Any  # n, or NaN
    exposure: Any  # N, or traffic relative to its mean
    demand_covariates: Any  # z, centred and scaled: (store, date, covariate)
    transition_covariates: Any
    clock: Any
    signals: dict[str, Any]  # each (store, date, term): see `signals.py`
    inspected: Any
    missing: Any
    start: Any


def add_columns(data: ShelfData) -> Columns:
    """Add them to the model in context.

    `weekday`, `month` and `hour` are numbered as in pandas, by date. A column of text holds each label's place among
    the sorted labels, or -1. A column that has the name of one of the model's own variables becomes NAME_column.
    """
    encoding, panel = data.encoding, data.coded.panel
    table = _Table(data)
    exposure = pt.ones(())
    if encoding.exposure_column:
        traffic = (panel.exposure * (encoding.mean_exposure or 1)).round().astype(int)
        exposure = table.add(encoding.exposure_column, traffic)
    by_hour = clock_terms(encoding.calendar, np.arange(24)).T
    layout, signals = data.layout, {}
    rows = np.hstack([panel.demand_signals, panel.shelf_signals]).swapaxes(1, 2)
    for name in encoding.signals.used:
        terms = np.isin(layout.demand_signals + layout.shelf_signals, layout.depletion if name == "depletion" else name)
        if name == "depletion":
            signals[name] = table.add("depletion_signal", rows[..., terms], (*_CELL, "depletion_term"))
        else:
            signals[name] = table.add(f"{name}_signal", rows[..., terms.argmax()])[..., None]
    return Columns(
        counts=table.counts,
        exposure=exposure / encoding.mean_exposure if encoding.mean_exposure else exposure,
        demand_covariates=table.covariates(encoding.demand_terms),
        transition_covariates=table.covariates(encoding.transition_terms),
        clock=_looked_up(table.column("hour"), by_hour) if encoding.has_clock else None,
        signals=signals,
        inspected=table.add("inspected", panel.inspected.astype(int)),
        missing=table.add("missing", (panel.observed == 0).astype(int)),
        start=table.add("start", panel.start, ("store",)),
    )


class _Table:
    def __init__(self, data: ShelfData) -> None:
        self.data, self.added, panel = data, dict[str, Any](), data.coded.panel
        # pm.Data takes NaN only once it has been made.
        self.counts = pm.Data(data.encoding.count_column, np.zeros(panel.counts.shape), dims=_CELL)
        self.counts.set_value(np.where(panel.observed > 0, panel.counts, np.nan))

    def add(self, name: str, values: np.ndarray, dims: tuple[str, ...] = _CELL) -> Any:
        if name not in self.added:
            variable, dims = pm.Data(name, values, dims=dims), dims[:2]
            shape = self.counts.shape[[_CELL.index(x) for x in dims]]
            message = f"{name} and {self.counts.name} differ in their {' or '.join(f'{dim}s' for dim in dims)}."
            self.added[name] = require(variable, pt.eq(variable.shape[: len(dims)], shape), message)
        return self.added[name]

    def column(self, source: str) -> Any:
        data, encoding, panel = self.data, self.data.encoding, self.data.coded.panel
        if source in CALENDAR_TERMS:
            numbers = getattr(pd.DatetimeIndex(data.coded.dates), CALENDAR_TERMS[source][0])
            return self.add(source, numbers.to_numpy(int), ("date",))
        terms, scaling = encoding.demand_terms + encoding.transition_terms, encoding.scaling(data.coded.stores)
        coded = np.hstack([panel.demand_covariates, panel.transition_covariates]).swapaxes(1, 2)
        own = {term.label: at for at, term in enumerate(terms) if term.source == source}
        values = (coded * scaling.scale[:, None] + scaling.centre[:, None])[..., list(own.values())].round(12)
        name = f"{source}_column" if source in {*_OF_THE_MODEL, *data.priors, *data.coords} else source
        if source in own:
            return self.add(name, values[..., 0])
        contrasts = _contrasts([terms[at] for at in own.values()])
        matches = np.isclose(values[..., None, :], contrasts).all(axis=-1)
        return self.add(name, np.where(matches.any(axis=-1), matches.argmax(axis=-1), -1))

    def covariates(self, terms: Sequence[Term]) -> Any:
        data, blocks = self.data, []
        for source, members in groupby(terms, lambda term: term.source):
            own, values = list(members), self.column(source)
            if source == "price":
                usual = np.array([data.encoding.usual_price(store) for store in data.coded.stores])
                values = values / self.add("usual_price", usual, ("store",))[:, None]
            if own[0].category is None:
                blocks.append((values[..., None] - own[0].centre) / own[0].scale)
            else:
                blocks.append(_looked_up(values, _contrasts(own) - [term.centre for term in own]))
        cells = pt.zeros((*tuple(self.counts.shape), 1))
        return pt.concatenate([cells + block for block in blocks], axis=-1) if blocks else cells[..., :0]


def _contrasts(terms: Sequence[Term]) -> np.ndarray:
    """(a category's number, term)."""
    labels = terms[0].categories
    if terms[0].source in CALENDAR_TERMS:
        names = CALENDAR_TERMS[terms[0].source][1]
        labels = [names.get(number, "") for number in range(max(names) + 1)]
    return np.transpose([term.contrast(np.array(labels)) for term in terms])


def _looked_up(numbers: Any, rows: np.ndarray) -> Any:
    """Each number's row, or zeros for a number that has none."""
    return pt.eq(numbers[..., None], np.arange(len(rows))).astype("float64") @ rows
