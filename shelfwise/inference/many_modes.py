"""The modes of many independent posteriors, found side by side so that each pass over the data serves them all."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from shelfwise.inference.multilevel import information_in, log_offset_prior
from shelfwise.inference.multilevel_mode import LONGEST_STEP, Whitening

_MOST_STEPS = 80
_SETTLED = 0.05  # the gain in log density that a Newton step still promises


@dataclass(frozen=True, eq=False)
class Problems:
    """Each problem has some series and some offsets. The series' parameters are `base` plus a sum of its offsets."""

    count: int
    of_series: np.ndarray  # the number of each one's problem
    of_offset: np.ndarray
    base: np.ndarray  # (series, K)
    loadings: sparse.csr_array  # (series * K, offset)
    sd: np.ndarray  # of each offset's prior
    is_heavy: np.ndarray  # whether that is Student's t
    # From theta and a mask of the series that are wanted, each one's log likelihood and its gradient
    likelihood: Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]

    def theta(self, offsets: np.ndarray) -> np.ndarray:
        return np.asarray(self.base + (self.loadings @ offsets).reshape(self.base.shape))

    def total(self, values: np.ndarray) -> np.ndarray:
        """Add up a value of each offset, by problem."""
        return np.bincount(self.of_offset, values, self.count)

    def log_density(self, offsets: np.ndarray, is_wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give each wanted problem's, or -inf where it is not a number; and the gradient."""
        terms, by_theta = self.likelihood(self.theta(offsets), is_wanted[self.of_series])
        prior, by_prior = log_offset_prior(offsets, self.sd, self.is_heavy)
        value = np.bincount(self.of_series, terms, self.count) + self.total(prior)
        gradient = self.loadings.T @ by_theta.ravel() + by_prior
        is_finite = np.isfinite(value + self.total(gradient))
        return np.where(is_finite, value, -np.inf), np.where(is_finite[self.of_offset], gradient, 0.0)


def find_modes(problems: Problems, start: np.ndarray, curvature: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the offsets at the modes, and whether each problem's has settled.

    `curvature` is a rough one of each series' log likelihood, (series, K, K). BFGS corrects it from step to step.
    """
    if not len(start):
        return start, np.ones(problems.count, bool)
    owner = problems.of_offset
    precision = information_in(problems.loadings, curvature) + sparse.diags_array(problems.sd**-2)
    inverse = _InverseCurvature(problems, Whitening(precision))

    point, trust = start, np.ones(problems.count)
    is_climbing = problems.total(np.ones(len(start))) > 0
    value, gradient = problems.log_density(point, is_climbing)
    for _ in range(_MOST_STEPS):
        step = inverse.times(gradient)
        is_climbing &= problems.total(step * gradient) / 2 > _SETTLED
        if not is_climbing.any():
            break
        longest = np.full(problems.count, LONGEST_STEP)
        np.maximum.at(longest, owner, np.abs(step))
        step *= (is_climbing * trust * LONGEST_STEP / longest)[owner]

        new_value, new_gradient = problems.log_density(point + step, is_climbing)
        is_higher = is_climbing & (new_value > value)
        inverse.learn(step, gradient - new_gradient, is_climbing & np.isfinite(new_value))
        point = np.where(is_higher[owner], point + step, point)
        gradient = np.where(is_higher[owner], new_gradient, gradient)
        value = np.where(is_higher, new_value, value)
        trust = np.where(is_higher, np.minimum(2 * trust, 1), trust / 2)
    return point, ~is_climbing & np.isfinite(value)


class _InverseCurvature:
    """The two loops of L-BFGS (Nocedal and Wright, algorithm 7.4), with every inner product taken by problem."""

    def __init__(self, problems: Problems, first: Whitening) -> None:
        self.problems = problems
        self.first = first
        self.steps: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []

    def learn(self, step: np.ndarray, fall_of_gradient: np.ndarray, is_usable: np.ndarray) -> None:
        bend = self.problems.total(step * fall_of_gradient)
        weight = np.divide(1, bend, out=np.zeros(len(bend)), where=is_usable & (bend > 1e-10))
        self.steps.append((step, fall_of_gradient, weight))

    def times(self, gradient: np.ndarray) -> np.ndarray:
        total, owner = self.problems.total, self.problems.of_offset
        shares, direction = [], gradient
        for step, fall, weight in reversed(self.steps):
            shares.append(weight * total(step * direction))
            direction = direction - shares[-1][owner] * fall
        direction = self.first.solve(direction)
        for (step, fall, weight), share in zip(self.steps, reversed(shares), strict=True):
            direction = direction + (share - weight * total(fall * direction))[owner] * step
        return direction
