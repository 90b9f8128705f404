"""A product that is silent in its other stores is likelier to be out in this one."""

from typing import Any

import numpy as np

from shelfwise.models.shelf_hmm.terms.base import State
from shelfwise.models.shelf_hmm.terms.own_sales import FEW_UNITS, OwnSales, UsualDay, by_day, days_silent, purchases
from shelfwise.models.shelf_hmm.terms.periods import Periods

_USUALLY_SILENT = 0.1
_QUIET = 0.1  # the quantile of the days
_GIVEN_UP = 14  # days of silence, after which a store has more likely dropped the product than lost its supply


class Supply(OwnSales):
    """The share of the product's other fitted stores that have sold none for a day, less the usual share.

    It is shrunk as if one more store were as silent as usual, since one other store is weak evidence. It counts by
    the chance that on a quiet day, when all the product's stores slow down at once, none of the others is silent.
    """

    on, others = ("stay_out", "run_out"), "stores"

    def learn(self, periods: Periods) -> dict[str, Any]:
        sales = by_day(periods, purchases(periods))
        selling = (sales > 0).sum(axis=0)
        means = sales.sum(axis=0)[selling > 0] / selling[selling > 0]
        quiet = np.quantile(means, _QUIET) if means.size else 1.0
        rate = max(quiet - 1 / quiet, 0.0)  # near that of a Poisson count which has this mean where it is not zero
        return super().learn(periods) | {"trust": (-np.expm1(-rate)) ** max(len(sales) - 1, 2)}

    def starting(self, usual: UsualDay) -> dict[str, Any]:
        return {"weight": usual.surprise, "is_peer": usual.has_sold, "days_silent": 0}

    def follow(self, periods: Periods, state: State) -> tuple[dict[str, np.ndarray], State]:
        silent = days_silent(periods, state)
        weight = state["weight"] * state["is_peer"] * (periods.exposure > 0) * (silent < _GIVEN_UP)
        excess = weight * (np.minimum(silent, 1.0) ** 2 - _USUALLY_SILENT)
        share = state.get("trust", 1.0) * state["is_peer"] * _share_of_others(excess, weight, periods)
        return {"supply": share}, {**state, "days_silent": silent[:, -1:].copy()}


class QuietElsewhere(OwnSales):
    """By the hour: how much longer than usual at this hour the product's other fitted stores have gone without a sale.

    A store's quiet rises from 0 to 1 with the units that it would have sold since its last sale.
    """

    on, others = ("stay_out", "run_out"), "stores"

    def learn(self, periods: Periods) -> dict[str, Any]:
        first = super().learn(periods)
        silent = days_silent(periods, {"days_silent": np.zeros((len(periods.stores), 1))})
        is_known = (periods.exposure > 0) & (silent < _GIVEN_UP)
        quiet, hour = (
            _quiet(silent, first["daily_sales"][:-1, None]) * is_known,
            periods.calendar.slots(periods.numbers)[1],
        )
        for at in range(periods.calendar.periods_per_day):
            first[f"usual {at}"] = quiet[:, hour == at].sum(axis=1) / is_known[:, hour == at].sum(axis=1).clip(1)
        return first

    def starting(self, usual: UsualDay) -> dict[str, Any]:
        return {"daily_sales": usual.overall, "is_peer": usual.has_sold, "days_silent": 0}

    def follow(self, periods: Periods, state: State) -> tuple[dict[str, np.ndarray], State]:
        silent, hour = days_silent(periods, state), periods.calendar.slots(periods.numbers)[1]
        usual = np.hstack([state[f"usual {at}"] for at in range(periods.calendar.periods_per_day)])[:, hour]
        weight = state["is_peer"] * (periods.exposure > 0) * (silent < _GIVEN_UP)
        excess = weight * (_quiet(silent, state["daily_sales"]) - usual)
        share = state["is_peer"] * _share_of_others(excess, weight, periods)
        return {self.key: share}, {**state, "days_silent": silent[:, -1:].copy()}


def _quiet(days_silent: np.ndarray, daily_sales: np.ndarray) -> np.ndarray:
    return np.asarray(-np.expm1(-days_silent * daily_sales / FEW_UNITS))


def _share_of_others(values: np.ndarray, weights: np.ndarray, periods: Periods) -> np.ndarray:
    """Divide the sum of the `values` over a product's other stores by one more than the sum of their `weights`."""
    products = np.unique(periods.products, return_inverse=True)[1]

    def of_others(own: np.ndarray) -> np.ndarray:
        totals = np.zeros((products.max(initial=0) + 1, own.shape[1]))
        np.add.at(totals, products, own)
        return np.asarray(totals[products] - own)

    return np.asarray(of_others(values) / (of_others(weights) + 1))
