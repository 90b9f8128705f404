"""One product's columns as `pm.Data`, in the table's own names and units, and the covariates made of them."""

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from shelfwise.models.shelf_hmm.data import ShelfData

_CELL = ("store", "date")
_OF_THE_MODEL = {
    *("alpha", "beta", "tau", "rho", "sales", "store_parameters", "partial_correlation"),
    *("population_mean", "population_scale", "inspected", "missing", "start", "clock"),
}


class Columns(NamedTuple):
    counts: Any  # n
    exposure: Any  # N, or traffic relative to its mean
    demand_covariates: Any  # z, centred and scaled: (store, date, covariate)
    transition_covariates: Any
    clock: Any
    inspected: Any
    missing: Any
    start: Any


def add_columns(data: ShelfData) -> Columns:
    """Add them to the model in context. A category, such as the weekday, is held as its contrasts.

    A column that has the name of one of the model's own variables becomes NAME_column.
    """
    model, encoding, panel = pm.modelcontext(None), data.encoding, data.coded.panel
    terms, scaling = encoding.demand_terms + encoding.transition_terms, encoding.scaling(data.coded.stores)
    centre, scale = scaling.centre[:, None], scaling.scale[:, None]
    coded = np.hstack([panel.demand_covariates, panel.transition_covariates]).swapaxes(1, 2)
    values, found = (coded * scale + centre).round(12), {}
    for source in dict.fromkeys(term.source for term in terms):
        own = {term.label: at for at, term in enumerate(terms) if term.source == source}
        name = f"{source}_column" if source in {*_OF_THE_MODEL, *data.priors, *model.coords} else source
        if source in own:
            found[source] = pm.Data(name, values[..., own[source]], dims=_CELL)
        else:
            model.add_coord(f"{source}_category", list(own))
            contrasts = pm.Data(name, values[..., list(own.values())], dims=(*_CELL, f"{source}_category"))
            found |= {label: contrasts[..., at] for at, label in enumerate(own)}
    covariates = (pt.stack([found[x.label] for x in terms], axis=-1) - centre) / scale if terms else pt.as_tensor(coded)

    exposure = pt.ones(())
    if encoding.exposure_column:
        traffic = (panel.exposure * (encoding.mean_exposure or 1)).round().astype(int)
        exposure = pm.Data(encoding.exposure_column, traffic, dims=_CELL)
    return Columns(
        counts=pm.Data(encoding.count_column, panel.counts.astype(int), dims=_CELL),
        exposure=exposure / encoding.mean_exposure if encoding.mean_exposure else exposure,
        demand_covariates=covariates[..., : len(encoding.demand_terms)],
        transition_covariates=covariates[..., len(encoding.demand_terms) :],
        clock=pm.Data("clock", panel.clock[0].T, dims=("date", "clock_term")) if encoding.has_clock else None,
        inspected=pm.Data("inspected", panel.inspected.astype(int), dims=_CELL),
        missing=pm.Data("missing", (panel.observed == 0).astype(int), dims=_CELL),
        start=pm.Data("start", panel.start, dims="store"),
    )
