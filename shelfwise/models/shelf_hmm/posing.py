"""Settle what the settings leave open, from the columns that one product's sales have."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from shelfwise.data.errors import InputError
from shelfwise.data.schedule import statuses_of
from shelfwise.data.tables import Sales
from shelfwise.models.shelf_hmm.arrays import BINOMIAL, FAMILIES, Structure
from shelfwise.models.shelf_hmm.default_priors import BINOMIAL_EPSILON, COUNT_EPSILON, HOURLY_COUNT_EPSILON
from shelfwise.models.shelf_hmm.encoding import Encoding, with_statuses
from shelfwise.models.shelf_hmm.layout import Layout
from shelfwise.models.shelf_hmm.problem import Problem, average_level
from shelfwise.models.shelf_hmm.terms import default_covariates, has_values, in_every_store, terms_for

if TYPE_CHECKING:
    from shelfwise.models.shelf_hmm.model import ShelfHMM


def choose_emission(model: "ShelfHMM", sales: Sales) -> str:
    has_tickets = in_every_store(sales, "tickets") and in_every_store(sales, "store_tickets")
    if model.emission == "binomial" and not has_tickets:
        raise InputError(
            f"{sales.reading.source}: the binomial needs 'tickets' and 'store_tickets' in every store. "
            "Add them, or use negative_binomial on units."
        )
    if model.emission != "auto":
        return model.emission
    return "binomial" if has_tickets else "negative_binomial"


def learn_encoding(model: "ShelfHMM", sales: Sales, emission: str) -> Encoding:
    rows, binomial = sales.rows, emission == "binomial"
    has_traffic = in_every_store(sales, "store_tickets")
    if model.exposure and not has_traffic:
        raise InputError(f"{sales.reading.source}: exposure=True needs 'store_tickets' in every store. Add them.")
    exposed = binomial or (has_traffic and model.exposure is not False)
    covariates = default_covariates(sales) if model.covariates is None else model.covariates
    moving = model.transition_covariates
    if moving is None:
        moving = ["price"] if has_values(sales, "price") and model.states > 1 else []
    prices = rows.groupby("store", observed=True)["price"].mean() if "price" in rows else pd.Series(dtype=float)
    if "price" in (*covariates, *moving) and has_values(sales, "price") and not (prices > 0).any():
        raise InputError(f"{sales.reading.source}: every price is zero. Mend or remove the 'price' column.")
    return Encoding(
        calendar=sales.calendar,
        count_column="tickets" if binomial or not has_values(sales, "units") else "units",
        exposure_column="store_tickets" if exposed else None,
        mean_exposure=None if binomial else float(rows["store_tickets"].mean()) if exposed else 1.0,
        from_first_sale=sales.from_first_sale,
        has_clock=sales.calendar.period == "hour" and model.has_oos_state,
        mean_price={str(store): float(price) for store, price in prices[prices > 0].items()},
        demand_terms=terms_for(covariates, sales, centre_flags=True),
        transition_terms=terms_for(moving, sales, centre_flags=False),
    )


def layout_for(model: "ShelfHMM", emission: str, encoding: Encoding) -> Layout:
    family = FAMILIES[emission]
    for_counts = HOURLY_COUNT_EPSILON if encoding.has_clock else COUNT_EPSILON
    structure = Structure(
        states=model.states,
        oos_states=int(model.has_oos_state),
        family=family,
        stationary=model.initial == "stationary",
        epsilon=model.epsilon or (BINOMIAL_EPSILON if family == BINOMIAL else for_counts),
    )
    return Layout.of(structure, encoding)


def fitting_rows(sales: Sales) -> pd.DataFrame:
    return with_statuses(sales.rows, statuses_of(sales), fitting=True)


def pose(model: "ShelfHMM", sales: Sales, inspections: pd.DataFrame | None = None) -> Problem:
    """The problem that one product's sales set this model."""
    if not any(has_values(sales, name) and (sales.rows[name] > 0).any() for name in ("units", "tickets")):
        raise InputError(
            f"{sales.reading.source}: product {', '.join(map(repr, sales.products))} has no sale to learn from. "
            "Fit on periods in which it sold."
        )
    emission = choose_emission(model, sales)
    encoding = learn_encoding(model, sales, emission)
    layout, coded = layout_for(model, emission, encoding), encoding.encode(fitting_rows(sales), inspections)
    seen = np.nonzero(coded.panel.observed)
    level = average_level(coded.panel.counts[seen], coded.panel.exposure[seen], layout.structure.family)
    correlated = model.covariance == "full" and layout.size > 1
    return Problem(encoding, layout, coded, layout.priors(level, dict(model.priors)), correlated)
