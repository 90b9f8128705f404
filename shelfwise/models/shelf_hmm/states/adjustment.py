"""What a chain's inspections change in each of its fits. `calibration.py` estimates it."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

KNOTS = (-6.0, -3.0, -1.0, 1.0, 3.0)  # log odds of an empty shelf
_SUREST = 1e-3


def log_odds(chance: np.ndarray) -> np.ndarray:
    """Bounded, or one shelf found empty after it had sold well would outweigh hundreds of ordinary findings."""
    return np.asarray(logit(np.clip(chance, _SUREST, 1 - _SUREST)))


def nearness(values: np.ndarray) -> np.ndarray:
    """(value, knot): the weights that interpolate between the knots. A knot has no say beyond its neighbours."""
    return np.transpose([np.interp(values, KNOTS, row) for row in np.eye(len(KNOTS))])


class Adjustment(NamedTuple):
    shifts: Mapping[str, float] = {}  # added to every store's parameter of that label
    curve: Sequence[float] = ()  # added to the filtered log odds, at each of the KNOTS

    def shift_of(self, labels: Sequence[str]) -> np.ndarray:
        return np.array([self.shifts.get(label, 0.0) for label in labels])

    def calibrated(self, chance: np.ndarray) -> np.ndarray:
        """It keeps the order of the probabilities, and leaves 0 and 1 alone."""
        if not self.curve:
            return chance
        rising = np.maximum.accumulate(np.add(KNOTS, self.curve)) - KNOTS
        odds = logit(chance.clip(0, 1))
        return np.asarray(expit(odds + np.interp(odds, KNOTS, rising)))

    def calibrated_states(self, chances: np.ndarray) -> np.ndarray:
        """For (S, ...), with the empty state first. The stocked states share the rest as before."""
        empty, stocked = self.calibrated(chances[0]), chances[1:].sum(axis=0)
        share = np.divide(1 - empty, stocked, out=np.zeros_like(stocked), where=stocked > 0)
        return np.concatenate([empty[None], chances[1:] * share]) if self.curve else chances
