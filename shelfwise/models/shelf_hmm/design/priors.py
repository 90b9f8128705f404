"""One product's priors under the paper's model: the defaults that suit its terms, with the user's in place of some."""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.special import logit

from shelfwise.core.priors import Prior
from shelfwise.data.errors import InputError
from shelfwise.inference.pooled_mode import SCALE_GRID, PopulationPrior, scale_log_density
from shelfwise.models.shelf_hmm.design.default_priors import (
    FREE_STAY_OUT,
    PAPER_SLOPES,
    STAY,
    WEEKDAY_SPREADS,
    defaults_for,
)
from shelfwise.models.shelf_hmm.design.layout import Layout
from shelfwise.models.shelf_hmm.terms.book import TrueStock
from shelfwise.models.shelf_hmm.terms.clock import Clock
from shelfwise.models.shelf_hmm.terms.signals import SIGNALS
from shelfwise.models.shelf_hmm.terms.spell import SpellLength


def default_priors(
    layout: Layout, level: float, weekdays: Mapping[str, float] | None = None, *, paper: bool = False
) -> dict[str, Prior]:
    """The prior of each block's population mean, and of its `_scale` across stores.

    `weekdays` has the effects, by label, that the stores' whole range shows.
    """
    is_hourly = "night_stay_out" in layout.blocks
    table, ranks = defaults_for(hourly=is_hourly), len(layout.demand_states)
    daily, hourly = (_demand_moves(layout, STAY[period]) for period in ("day", "hour"))
    night, (lowest, highest) = np.log(daily / hourly), np.broadcast_to(table["run_out"][0], 2)
    run_out = np.linspace(lowest, highest, ranks) if ranks > 1 else np.array([(lowest + highest) / 2])
    centres: dict[str, Any] = {
        "level": level,
        "run_out": run_out,
        "demand_move": sticks_of(hourly if is_hourly else daily).T.ravel(),
        "night_demand_move": (night[:, :-1] - night[:, -1:]).T.ravel(),
    }
    table |= {block: (centre, *table[block][1:]) for block, centre in centres.items()}
    if any(
        "stay_out" in term.predictors and term not in (Clock(), SpellLength(), TrueStock(), *SIGNALS.values())
        for term in layout.encoding.terms
    ):
        table["stay_out"] = table["stay_out"][0], *FREE_STAY_OUT
    for block in PAPER_SLOPES.keys() & layout.blocks.keys() if paper else ():
        is_price = [label.partition(":")[0] == "price" for label in layout.blocks[block] or ()]
        table[block] = 0.0, *(np.where(is_price, *x) for x in zip(*PAPER_SLOPES[block], strict=True))
    if weekdays:
        labels = layout.covariates("beta")
        spreads = zip(WEEKDAY_SPREADS, table["effect"][1:], strict=True)
        is_weekday = np.isin(labels, list(weekdays))
        table["effect"] = [weekdays.get(x, 0.0) for x in labels], *(np.where(is_weekday, *x) for x in spreads)
    priors, terms = {}, {term.block(on): term for term in layout.encoding.terms for on in term.predictors}
    for block in layout.blocks:
        if block in table:
            centre, spread, scale = table[block]
            priors[block] = Prior("Normal", mu=centre, sigma=spread)
            priors[f"{block}_scale"] = Prior("HalfNormal", sigma=scale)
        else:
            priors |= {block: terms[block].prior, f"{block}_scale": terms[block].scale_prior}
    return priors


def with_replacements(
    elements: Mapping[str, Sequence[str] | None], defaults: Mapping[str, Prior], replaced: Mapping[str, Prior]
) -> dict[str, Prior]:
    """Put the user's priors in place. `elements` has each variable's labels, or None if it is one number."""
    priors = {name: replaced.get(name, default) for name, default in defaults.items()}
    for name, prior in priors.items():
        labels = elements[name] or [name]
        if prior.size not in (1, len(labels)):
            raise InputError(
                f"The prior for {name!r} has {prior.size} values. Give one, or one for each of: {', '.join(labels)}."
            )
    for name, prior in replaced.items():
        whole, bracket, label = name.removesuffix("]").partition("[")
        if bracket:
            labels = list(elements.get(whole) or [])
            if label not in labels:
                raise InputError(
                    f"There is no {name} to give a prior. Those of {whole} are: {', '.join(labels) or 'none'}."
                )
            if prior.family != priors[whole].family or prior.size > 1:
                raise InputError(
                    f"The prior for {name} must be one {priors[whole].family}, as the rest of {whole} have. "
                    f"For another family, replace the prior for {whole!r} too."
                )
            priors[whole] = priors[whole].with_element(labels.index(label), len(labels), prior)
    return priors


def population_prior(layout: Layout, priors: Mapping[str, Prior]) -> PopulationPrior:
    centre, spread = np.empty(layout.size), np.empty(layout.size)
    density = np.empty((SCALE_GRID.size, layout.size))
    for block, where in layout.slices.items():
        centre[where], spread[where] = priors[block].centre_and_spread()
        density[:, where] = _scale_log_density(priors[f"{block}_scale"])
    return PopulationPrior(centre, spread, density)


def _demand_moves(layout: Layout, stay: float) -> np.ndarray:
    count = len(layout.demand_states)
    rows = np.full((layout.structure.states, count), 1.0 / count)
    if count > 1:
        rows[layout.structure.oos_states :] = np.where(np.eye(count), stay, (1 - stay) / (count - 1))
    return rows


@lru_cache(maxsize=256)
def _scale_log_density(prior: Prior) -> np.ndarray:
    return scale_log_density(prior.to_scipy())


def sticks_of(rows: np.ndarray) -> np.ndarray:
    """The stick logits, (..., S - 1), of rows of probabilities."""
    at_or_above = np.cumsum(rows[..., ::-1], axis=-1)[..., ::-1]
    return np.asarray(logit(rows / at_or_above)[..., :-1])
