"""The default model's priors, as they come out for some sales. `model.py` has the numbers."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from shelfwise.core.priors import Prior
from shelfwise.inference.multilevel import TopPriors
from shelfwise.models.shelf_hmm.design.hierarchy import Groups, Hierarchy, is_positive
from shelfwise.models.shelf_hmm.design.moving_layout import MovingLayout
from shelfwise.models.shelf_hmm.design.priors import with_replacements
from shelfwise.models.shelf_hmm.model import BETWEEN_STORES, BY_THE_HOUR, PRIORS, ROWS_AT_AN_SD_OF_ONE, SD_DOUBT
from shelfwise.models.shelf_hmm.terms import Covariate, Term
from shelfwise.models.shelf_hmm.terms.curves import DefaultSeason

_OTHER_TERMS_BETWEEN_PRODUCTS = 0.2


def varying(layout: MovingLayout, level: str, *, pooled: bool) -> Groups:
    """Group the parameters that vary at a level by the sd that they share."""
    groups: dict[str, list[int]] = {}
    if level == "store":
        groups |= {"store_level_sd": [0]} if pooled else {}
        groups |= {f"{name}_scale": [layout.position(name)] for name in ("run_out", "stay_out")}
    else:
        own = [name for name in layout.blocks if name in PRIORS and _between_products(name, layout)]
        groups |= {name: [layout.position(name)] for name in own if name not in _terms_by_block(layout)}

    for term, coefficients in layout.by_term:
        for x in coefficients:
            name = f"{x.block}({term.name})" if isinstance(term, Covariate) else x.block
            if level == "store":
                name, varies = f"{x.block}_scale", term.differs_by(x.predictor) == "store"
            else:
                is_of_category = level == "product" and isinstance(term, DefaultSeason) and term.is_shared
                varies = bool(_between_products(name, layout)) and not is_of_category
            if varies:
                groups.setdefault(name, []).append(layout.position(x.block, x.label))
    return groups


def resolve(hierarchy: Hierarchy, level: float, rows: int, replaced: Mapping[str, Prior]) -> dict[str, Prior]:
    """Give the prior of every variable but the offsets, for so many `rows` whose mean sales are exp(`level`)."""
    layout, terms, priors = hierarchy.layout, _terms_by_block(hierarchy.layout), {}
    from_labels, shrunk = _from_labels(layout), min(np.sqrt(ROWS_AT_AN_SD_OF_ONE / rows), 1)
    for name in hierarchy.dims:
        if name.endswith("_offset"):
            continue
        if name in ("product_sd", "category_sd"):
            guesses = [_between_products(group, layout) for group in hierarchy.groups(name.removesuffix("_sd"))]
            priors[name] = _around(np.divide(guesses, 1 if name == "product_sd" else 2))
        elif name in BETWEEN_STORES and name.removesuffix("_scale") in from_labels:
            priors[name] = _around(shrunk * BETWEEN_STORES[name], SD_DOUBT**shrunk)
        elif name in BETWEEN_STORES:
            priors[name] = _around(BETWEEN_STORES[name])
        elif is_positive(name):
            priors[name] = terms[name.removesuffix("_scale")].scale_prior
        elif name in from_labels:
            priors[name] = Prior("Normal", mu=from_labels[name], sigma=shrunk)
        elif name in terms and (name not in PRIORS or "prior" in vars(terms[name])):
            priors[name] = terms[name].prior
        else:
            priors[name] = Prior("Normal", mu=PRIORS[name].mean + level * (name == "level"), sigma=_sd(name, layout))
    labels = {name: hierarchy.coords[dims[0]] if dims else None for name, dims in hierarchy.dims.items()}
    return with_replacements(labels, priors, replaced)


def as_vector(hierarchy: Hierarchy, priors: Mapping[str, Prior]) -> TopPriors:
    """Give the priors on the scale of a point, whose offsets they leave out."""
    first = hierarchy.retailer[0]
    centre, spread = np.empty((2, len(hierarchy.keys) - first))
    others = []
    for name, prior in priors.items():
        where = hierarchy.places[name].ravel() - first
        if prior.family in ("Normal", "LogNormal"):
            centre[where], spread[where] = (value for _, value in prior.parameters)
            continue
        low, high = prior.to_scipy().ppf([[0.158655], [0.841345]])
        low, high = np.log([low, high]) if is_positive(name) else (low, high)
        centre[where], spread[where] = (low + high) / 2, (high - low) / 2
        others.append((where, _LogDensity(prior, is_positive(name))))
    return TopPriors(centre, spread, tuple(others))


class _LogDensity:
    def __init__(self, prior: Prior, is_logged: bool) -> None:
        self.logpdf, self.is_logged = prior.to_scipy().logpdf, is_logged

    def __call__(self, values: np.ndarray) -> Any:
        return self.logpdf(np.exp(values)) + values if self.is_logged else self.logpdf(values)


def _terms_by_block(layout: MovingLayout) -> dict[str, Term]:
    blocks = {x.block: term for term, coefficients in layout.by_term for x in coefficients}
    return {term.block("demand"): term for term, _ in layout.by_term if "demand" in term.predictors} | blocks


def _between_products(group: str, layout: MovingLayout) -> float:
    block = group.partition("(")[0]
    if block in _from_labels(layout):
        return 0.0
    return PRIORS[block].between_products if block in PRIORS else _OTHER_TERMS_BETWEEN_PRODUCTS


def _from_labels(layout: MovingLayout) -> Mapping[str, Any]:
    return BY_THE_HOUR["means"] if layout.encoding.calendar.period == "hour" else {}


def _sd(block: str, layout: MovingLayout) -> Any:
    if block != "effect":
        return PRIORS[block].sd
    return PRIORS[block].sd * np.where(np.isin(layout.blocks[block] or [], layout.encoding.flags), 2, 1)


def _around(guess: Any, doubt: float = SD_DOUBT) -> Prior:
    return Prior("LogNormal", mu=np.log(guess), sigma=np.log(doubt))
