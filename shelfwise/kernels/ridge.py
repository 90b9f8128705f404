"""A shear that straightens the curved ridge between the level of two states and the gap between them.

Sales pin down a store's mean demand. The level lies midway between the states, so it falls as the gap grows if the
high state is the common one, and rises if the low state is. The shear adds that shift to the level; its Jacobian is 1.
"""

import math
from typing import NamedTuple

import numpy as np

from shelfwise.kernels.jit import kernel


class Ridge(NamedTuple):
    """For J groups and G gaps. The first three say where things lie in a point."""

    mean: int  # the population's level
    levels: np.ndarray  # (J,)
    gaps: np.ndarray  # (J, G, 3): ln gap, and the log odds of a move to the lower state from itself and from the upper
    slopes: np.ndarray  # (J, G, 2): of the level, on the gap and on the gap times the upper state's share of the time
    offsets: np.ndarray  # (J,)


@kernel
def upper_share(stay: float, fall: float) -> tuple[float, float, float]:
    """The long-run share of the upper of two states, and its derivatives in both log odds."""
    up, down = 1 / (1 + math.exp(min(stay, 300.0))), 1 / (1 + math.exp(min(-fall, 300.0)))
    share = up / (up + down)
    return share, -share * (1 - share) * (1 - up), -share * (1 - share) * (1 - down)


@kernel
def shear(point: np.ndarray, ridge: Ridge, sign: float) -> None:
    """In place. A `sign` of -1 undoes it."""
    for j in range(ridge.levels.size):
        shift = ridge.offsets[j]
        for k in range(ridge.gaps.shape[1]):
            share = upper_share(point[ridge.gaps[j, k, 1]], point[ridge.gaps[j, k, 2]])[0]
            shift += math.exp(point[ridge.gaps[j, k, 0]]) * (ridge.slopes[j, k, 0] + ridge.slopes[j, k, 1] * share)
        point[ridge.levels[j]] += sign * shift
        point[ridge.mean] += sign * shift / ridge.levels.size


@kernel
def shear_gradient(gradient: np.ndarray, point: np.ndarray, ridge: Ridge) -> None:
    """In place: from the gradient after the shear to that before it."""
    for j in range(ridge.levels.size):
        by_shift = gradient[ridge.levels[j]] + gradient[ridge.mean] / ridge.levels.size
        for k in range(ridge.gaps.shape[1]):
            gap, stay, fall = ridge.gaps[j, k, 0], ridge.gaps[j, k, 1], ridge.gaps[j, k, 2]
            (share, by_stay, by_fall), push = upper_share(point[stay], point[fall]), by_shift * math.exp(point[gap])
            gradient[gap] += push * (ridge.slopes[j, k, 0] + ridge.slopes[j, k, 1] * share)
            gradient[stay] += push * ridge.slopes[j, k, 1] * by_stay
            gradient[fall] += push * ridge.slopes[j, k, 1] * by_fall
