"""What is kept of each fitted product, beside its parameters."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from shelfwise.data.availability.sell_outs import STOCK_COLUMNS
from shelfwise.data.tables import Sales
from shelfwise.inference.convergence import Convergence
from shelfwise.models.shelf_hmm.design.encoding import USUAL, Encoding, LearnedStates
from shelfwise.models.shelf_hmm.design.layout import Layout
from shelfwise.models.shelf_hmm.settings import ShelfSettings
from shelfwise.models.shelf_hmm.terms import Covariate, Periods

Ranges = Mapping[str, tuple[float, float]]  # by column; a price as a multiple of the store's usual one


def ranges_by_product(model: ShelfSettings, encoding: Encoding, periods: Periods) -> list[Ranges]:
    """Give those of the covariates' fitted values. A prior of the user's own may know more than they show."""
    firsts = np.unique(periods.products, return_index=True)[1]
    ranges: list[dict[str, tuple[float, float]]] = [{} for _ in firsts]
    if any(name.partition("[")[0] == "effect" for name in dict(model.priors)):
        return list(ranges)
    for term in encoding.terms:
        if isinstance(term, Covariate) and term.name not in encoding.levels:
            values = term.inputs(periods)
            low = np.minimum.reduceat(values.min(axis=1, where=periods.has_row, initial=np.inf), firsts)
            high = np.maximum.reduceat(values.max(axis=1, where=periods.has_row, initial=-np.inf), firsts)
            if term.name in encoding.flags:  # a product that has had no promotion borrows that effect from the others
                low, high = np.full_like(low, low.min()), np.full_like(high, high.max())
            for own, least, most in zip(ranges, low.tolist(), high.tolist(), strict=True):
                own[term.name] = least, most
    return list(ranges)


def blind_to_sell_outs(sales: Sales, encoding: Encoding, learned: Mapping[str, LearnedStates]) -> list[str]:
    """Give the products that have neither hours nor a sound stock, so that their demand is only a lower bound."""
    if sales.calendar.period == "hour":
        return []
    used = [name for name in STOCK_COLUMNS if name in encoding.stock_columns]
    with_stock = set(sales.rows.loc[sales.rows[used].notna().any(axis=1), "product"].unique())
    stuck = {name for name, own in learned.items() if own[USUAL].get("book_is_sound", ({}, 0))[0]}
    return [name for name in learned if name in stuck or name not in with_stock]


def summary_row(
    product: str,
    stores: int,
    layout: Layout,
    method: str,
    verdict: Convergence,
    *,
    lower_bound: bool,
    at_ceiling: int,
    has_basket: bool = False,
) -> dict[str, Any]:
    quantity = layout.encoding.count_column
    return {
        "product": product,
        "stores": stores,
        "emission": layout.emission,
        "quantity": quantity,
        "method": method,
        "converged": verdict.converged,
        "max_rhat": verdict.max_rhat,
        "min_ess": verdict.min_ess_bulk,
        "advice": " ".join(verdict.problems),
        "lower_bound": lower_bound,
        "at_ceiling": at_ceiling,
        "reported_in": "units" if has_basket else quantity,
    }
