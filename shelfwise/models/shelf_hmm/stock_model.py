"""The stock that a store truly has, in PyMC, after DeHoratius, Mersereau and Schrage (2008).

Their hidden state is the physical stock, which falls by each sale and by an unseen "invisible demand", and which a
count reveals. Here stock may also be off the shelf, a booked delivery may not have come, and a figure may be wrong.
State `place * cells + units` has so many units at opening: on the shelf for place 0, and off it for place 1.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import stats

from shelfwise.data.errors import InputError
from shelfwise.distributions import HiddenMarkov
from shelfwise.distributions.capped import Capped
from shelfwise.models.shelf_hmm.data import ShelfData
from shelfwise.models.shelf_hmm.states.stock import TERM, require_book
from shelfwise.models.shelf_hmm.terms.book import MISREAD
from shelfwise.models.shelf_hmm.terms.ledger import BOOKED_LATE, CELLS, CORRECTED, COUNTED, UNSEEN, Ledger
from shelfwise.models.shelf_hmm.terms.stock_filter import (
    ANY_SIZE,
    CHANCES,
    LATE_AND_RIGHT,
    ONE_MORE,
    SHELVED,
    UNSEEN_DELIVERY,
)


def of_series(data: ShelfData) -> pm.Model:
    require_book(data.encoding)
    periods, state = data.design.periods, data.encoding.starting(data.stores)[TERM.key]
    found = TERM.track(periods, state)
    if len(data.stores) > 1 or periods.calendar.period != "day" or found.ledger.step.max() > 1:
        raise InputError(f"{data.source}: give one store's sales by the day, with a book that stays within 50 units.")
    ledger = Ledger(*(x[0] for x in found.ledger))
    return stock_model(ledger, found.demand.demand[0], found.demand.shape[0], periods.exposure[0] == 0)


def stock_model(ledger: Ledger, mean: np.ndarray, shape: Any, missing: np.ndarray, cells: int = CELLS) -> pm.Model:
    """For one series by the day, whose `ledger` is in whole units. Demand is negative binomial, and taken as known."""
    mean, shape = mean[:, None], np.reshape(shape, (-1, 1))
    units, same, sold = np.arange(cells), np.eye(cells), ledger.sold.astype(int)

    def shifted(by: Any) -> np.ndarray:
        """(..., from, to)"""
        return np.asarray(same[(units + np.asarray(by, int)[..., None]).clip(0, cells - 1)])

    def in_both_places(move: Any) -> Any:
        return pt.concatenate([pt.concatenate([move, 0 * move], -1), pt.concatenate([0 * move, move], -1)], -2)

    with pm.Model() as model:
        loss, gain, all_gone, mislaid, found, failed_delivery, right_figure = (
            pm.LogitNormal(name, *prior) for name, prior in CHANCES.items()
        )

        # The day before's sales leave the shelf
        after_sales = np.kron([[1, 0], [0, 0]], shifted(-np.append(0, sold[:-1]))) + np.kron([[0, 0], [0, 1]], same)

        # Stock stops reaching the shelf, or does so again. A delivery makes both likelier.
        has_delivery = (ledger.delivered > 0)[:, None, None]
        off = mislaid + (1 - mislaid) * failed_delivery * has_delivery
        back = found + (1 - found) * SHELVED * has_delivery
        place = np.eye(2 * cells) + off * np.kron([[-1, 1], [0, 0]], same) + back * np.kron([[0, 0], [1, -1]], same)

        # Invisible demand: a geometric number of units goes or comes, or all go
        sizes = np.arange(1, cells + 1)
        weights = np.append((1 - ONE_MORE) * ONE_MORE ** (sizes[:-1] - 1), ONE_MORE ** (cells - 1))
        fewer, more = (np.tensordot(weights, shifted(sign * sizes), 1) for sign in (-1, 1))
        more = (1 - ANY_SIZE) * more + ANY_SIZE / cells
        unseen = (1 - loss - gain - all_gone) * same + loss * fewer + gain * more + all_gone * same[0]

        delivery = (1 - failed_delivery) * shifted(ledger.delivered) + failed_delivery * same

        # A count starts the belief afresh, and so, less surely, do a corrected figure and a day without records
        sure = {UNSEEN: UNSEEN_DELIVERY, BOOKED_LATE: LATE_AND_RIGHT, CORRECTED: right_figure, COUNTED: 1.0}
        afresh = pt.add(*(chance * (ledger.news == news) for news, chance in sure.items()))[:, None, None]
        figure = np.where((ledger.news == UNSEEN)[:, None], 1 / cells, same[ledger.cell.astype(int)])
        transition = after_sales @ place @ in_both_places(unseen @ delivery)
        transition = (1 - afresh) * transition + afresh * np.hstack([figure, 0 * figure])[:, None]

        # What sells is the demand, or all that is on the shelf
        on_shelf, demand = np.append(units, 0 * units), stats.nbinom(shape, shape / (shape + mean))
        tail = np.where(sold[:, None] > on_shelf, MISREAD * demand.pmf(sold[:, None]), demand.sf(on_shelf - 1))
        wanted = pm.NegativeBinomial.dist(mu=mean, alpha=shape)
        HiddenMarkov(
            "units",
            initial=np.append(np.full(cells, 1 / cells), 0 * units) @ transition[0],
            transition=transition,
            emission=Capped.dist(dist=wanted, cap=on_shelf, tail=tail),
            missing=missing,
            observed=sold,
        )
    return model
