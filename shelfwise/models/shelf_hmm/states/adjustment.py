"""What inspections changed in a fit of format 3 or 4, which it keeps. They now enter the likelihood alone."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from shelfwise.models.shelf_hmm.design.encoding import Design

KNOTS = (-6.0, -3.0, -1.0, 1.0, 3.0)  # log odds of an empty shelf
_SUREST = 1e-3


def log_odds(chance: np.ndarray) -> np.ndarray:
    """Bounded, or one shelf found empty after it had sold well would outweigh hundreds of ordinary findings."""
    return np.asarray(logit(np.clip(chance, _SUREST, 1 - _SUREST)))


def nearness(values: np.ndarray) -> np.ndarray:
    """(value, knot): the weights that interpolate between the knots. A knot has no say beyond its neighbours."""
    return np.transpose([np.interp(values, KNOTS, row) for row in np.eye(len(KNOTS))])


def of_other_stores(empty: np.ndarray, design: Design, is_peer: Any = True) -> tuple[np.ndarray, np.ndarray]:
    """From filtered chances, (J, T): their sum over the product's other stores that have a count, and how many have.

    Both are divided by one more than that number, since one other store is weak evidence.
    """
    counted, products = (design.panel.observed > 0) & is_peer, design.periods.products
    total, number = (
        pd.DataFrame(x).groupby(products).transform("sum").to_numpy() - x for x in (empty * counted, counted * 1)
    )
    return is_peer * total / (number + 1), is_peer * number / (number + 1)


class Adjustment(NamedTuple):
    shifts: Mapping[str, float] = {}  # added to every store's parameter of that label
    curve: Sequence[float] = ()  # added to the filtered log odds, at each of the KNOTS
    other_stores: float = 0.0  # the log odds for each unit by which the product's other stores are emptier than usual
    usual: Sequence[float] = ()  # their chance, in each period of the day

    def lift(self, empty: np.ndarray, design: Design, is_peer: Any = True) -> np.ndarray:
        """(J, T): what the other stores add to the log odds of these filtered chances."""
        if not self.other_stores:
            return np.zeros(empty.shape)
        (total, number), periods = of_other_stores(empty, design, is_peer), design.periods
        return np.asarray(
            self.other_stores * (total - number * np.take(self.usual, periods.calendar.slots(periods.numbers)[1]))
        )

    def shift_of(self, labels: Sequence[str]) -> np.ndarray:
        return np.array([self.shifts.get(label, 0.0) for label in labels])

    def calibrated(self, chance: np.ndarray, lift: Any = 0.0) -> np.ndarray:
        """The curve keeps the order of the probabilities. 0 and 1 are left alone."""
        if not self.curve:
            return chance
        rising = np.maximum.accumulate(np.add(KNOTS, self.curve)) - KNOTS
        odds = logit(chance.clip(0, 1))
        return np.asarray(expit(odds + np.interp(odds, KNOTS, rising) + lift))

    def calibrated_states(self, chances: np.ndarray, lift: Any = 0.0) -> np.ndarray:
        """For (S, ...), with the empty state first. The stocked states share the rest as before."""
        empty, stocked = self.calibrated(chances[0], lift), chances[1:].sum(axis=0)
        share = np.divide(1 - empty, stocked, out=np.zeros_like(stocked), where=stocked > 0)
        return np.concatenate([empty[None], chances[1:] * share]) if self.curve else chances
