"""One shelf's row among tonight's orders: its stock brought up to date, its order, and what a buyer should know."""

from typing import Any

import numpy as np
import pandas as pd

from shelfwise.data.calendar import Calendar
from shelfwise.data.errors import InputError
from shelfwise.data.readers.position import Position
from shelfwise.inference.sampling import seed_for
from shelfwise.models.shelf_hmm.forecast.forecasts import SeriesForecast, day_starts
from shelfwise.models.shelf_hmm.forecast.shelves import ShelfNow
from shelfwise.retail.orders.inputs import stock_of
from shelfwise.retail.orders.policy import Policy, Stock, best_order, outcome
from shelfwise.retail.orders.schedule import is_order_day, next_order_day, periods_needed, scheduled

_NOTES = {
    "stale": "The store has sent no recent sales.",
    "not_listed": "It is not listed, or has never sold here.",
    "silent": "It has stopped selling on some weekdays. They are ordered for, in case the shelf was empty.",
}
_WITHHELD = (
    "It has stopped selling everywhere, so its order is withheld. To confirm it, give the stock a column 'listed' "
    "with 1; or with 0 if it is dropped."
)


class TooShort(Exception):
    """The store is closed when a delivery would come, and the forecast ends before it is known when one can."""


def from_position(
    found: SeriesForecast, position: Position, at: int, policy: Policy, seed: int, is_counted: bool
) -> dict[str, Any]:
    """Give the row of the shelf that is `at` this place in the user's stock."""
    on_hand, listed = position.on_hand[at], position.listed[at]
    if np.isnan(on_hand):
        return {"note": "Its stock on hand is blank."}
    notes = []
    if position.dates is not None:
        on_hand = _roll_forward(found.shelf, position, at)
        if on_hand != position.on_hand[at]:
            notes.append(
                f"Its stock of {position.dates[at]:%Y-%m-%d} is rolled forward by the sales and deliveries on record."
            )
    notes += _notes_on_stock(position, at, on_hand)

    policy = for_tonight(found, policy)
    for_sale = max(on_hand - position.not_for_sale[at], 0.0)
    stock = stock_of(position, at, policy, policy.horizon, for_sale)
    is_in_doubt = listed != 1 and found.may_be_delisted
    if not is_counted and not is_in_doubt:
        rng = np.random.default_rng(seed_for(seed_for(seed, found.product), "stock"))
        units = found.shelf.draw_stock(on_hand, _daily_demand(found)[:, : policy.covered.stop].sum(axis=1), rng)
        if on_hand > 0 and np.mean(units == 0) > 0.5:
            notes.append("Its book is probably wrong, and the shelf has none. Count it.")
        units = (units - position.not_for_sale[at]).clip(0)
        stock = stock._replace(missing=for_sale - units)
        for_sale = units.mean()
    return order_row(found, stock, policy, listed, notes) | {"on_hand": for_sale}


def for_tonight(found: SeriesForecast, policy: Policy) -> Policy:
    """Schedule the order around the days on which the forecast has the store closed."""
    starts = day_starts(found.dates, found.shelf.calendar)
    is_closed = np.logical_and.reduceat(found.status == "closed", starts)
    own = scheduled(policy, weekday_of(found.shelf.calendar, found.shelf.last), is_closed)
    if periods_needed(own) > len(is_closed):
        raise TooShort
    return own


def weekday_of(calendar: Calendar, period: int) -> int:
    return pd.Timestamp(calendar.dates(np.array([period]))[0]).weekday()


def _daily_demand(found: SeriesForecast) -> np.ndarray:
    return np.asarray(np.add.reduceat(found.paths.demand, day_starts(found.dates, found.shelf.calendar), axis=1))


def _notes_on_stock(position: Position, at: int, on_hand: float) -> list[str]:
    notes = []
    if position.expired[at]:
        notes.append(f"{position.expired[at]:,.0f} of its units have expired, and do not count.")
    if position.overdue[at]:
        notes.append(f"{position.overdue[at]:,.0f} units on order are overdue, and are taken to come next. Chase them.")
    if position.reserved[at] > on_hand:
        notes.append(f"{position.reserved[at] - on_hand:,.0f} more are reserved than on hand. Order those besides.")
    return notes


def order_row(found: SeriesForecast, stock: Stock, policy: Policy, listed: float, notes: list[str]) -> dict[str, Any]:
    """Give the order for this `stock`, under the policy `for_tonight`. `listed` is the user's word: 1, 0 or NaN."""
    shelf = found.shelf
    demand = _daily_demand(found)[:, : policy.horizon]
    arrives = pd.Timestamp(found.dates[day_starts(found.dates, shelf.calendar)[policy.lead_time]]).normalize()
    tonight = weekday_of(shelf.calendar, shelf.last)
    if listed != 0 and not is_order_day(policy, tonight):
        return {"order": 0.0, "note": f"Its next order is on {next_order_day(policy, tonight)}."}
    if listed == 0:
        none = outcome(0, stock, demand, policy)
        return {**none._asdict(), "arrives": arrives, "note": "The stock says that it is no longer listed."}

    best = best_order(stock, demand, policy)
    if listed != 1 and found.may_be_delisted:
        if best.order:
            return {"note": _WITHHELD}
        notes = [*notes, "It has stopped selling everywhere. Check that it is still listed."]
    notes = [*notes, *(note for status, note in _NOTES.items() if status in found.status)]
    if "stale" not in found.status and shelf.missed_days(shelf.last_day):
        notes.append(f"Store {found.store!r} sent no sales of it for the last {_noun(shelf)}.")
    if np.isfinite(shelf.past.sold).sum() < shelf.calendar.periods_in(daily=7, weekly=3, monthly=2):
        notes.append("It is new, so its forecast rests mostly on other products and stores. Check the order.")
    if best.fill_rate < policy.target - 1e-9:
        notes.append("The shelf life is too short for the target.")
    return {**best._asdict(), "arrives": arrives, "note": " ".join(notes)}


def _noun(shelf: ShelfNow) -> str:
    return "day" if shelf.calendar.period == "hour" else shelf.calendar.noun


def _roll_forward(shelf: ShelfNow, position: Position, at: int) -> float:
    """Take the sales since the stock's date off it, and add the deliveries on record."""
    assert position.dates is not None
    on_hand = float(position.on_hand[at])
    day = shelf.calendar.day_number(position.dates.iloc[[at]]).item()
    if day >= shelf.last_day:
        return on_hand
    since = shelf.past.take(shelf.past.day > day)
    left = on_hand - round(np.nansum(since.sold))
    if since.received is not None:
        left += np.nansum(since.received)
    elif shelf.book is not None:  # only the book shows the deliveries
        left = shelf.book.book.item()

    if shelf.missed_days(day + 1):
        problem = "the fits do not have all the sales since then"
    elif any(units[at] for units in (position.expired, *position.due.values(), *position.expiring.values())):
        problem = "it is unclear how many of its units that are due or expiring have come or gone"
    else:
        return float(max(left, 0))
    name = "{product!r} in {store!r}".format_map(position.series.iloc[at])
    raise InputError(
        f"{position.source}: the stock of {name} is dated {position.dates[at]:%Y-%m-%d}, before the last sales, and "
        f"{problem}. Give tonight's stock."
    )
