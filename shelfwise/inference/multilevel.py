"""The posterior of a multilevel model whose series are independent given their own parameters, `theta`.

A point has three parts, in this order: the groups' offsets; the top-level values; and ln of the offsets' sds. Each
series' theta is a sum of top-level values and offsets.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse
from scipy.special import gammaln

DEGREES = 4.0  # of freedom, of the offsets that have heavy tails: one far group then hardly moves the rest
_STEP = 1e-4  # of the differences that give a curvature
_LOG_T_PEAK = gammaln((DEGREES + 1) / 2) - gammaln(DEGREES / 2) - np.log(DEGREES * np.pi) / 2
_LOG_NORMAL_PEAK = -np.log(2 * np.pi) / 2


def log_offset_prior(offsets: np.ndarray, sd: np.ndarray, is_heavy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give each offset's log density, by Student's t or the Normal, and its derivative."""
    squares = (offsets / sd) ** 2
    heavy = _LOG_T_PEAK - (DEGREES + 1) / 2 * np.log1p(squares / DEGREES)
    terms = np.where(is_heavy, heavy, _LOG_NORMAL_PEAK - squares / 2) - np.log(sd)
    return terms, -offsets / sd**2 * np.where(is_heavy, (DEGREES + 1) / (DEGREES + squares), 1)


class Likelihood(Protocol):
    """Of each series, at a `theta` shaped (series, K)."""

    def value(self, theta: np.ndarray) -> np.ndarray: ...

    def with_gradient(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]: ...

    def rough_curvature(self, theta: np.ndarray) -> np.ndarray:
        """Give a cheap guess, (series, K, K), which need only be good enough to steer by."""


class TopPriors(NamedTuple):
    """Of the top-level values and the log sds. They are Normal, but for the `others`, which are near that Normal."""

    centre: np.ndarray
    spread: np.ndarray
    others: tuple[tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]], ...] = ()  # positions, and their log density

    def log_density(self, values: np.ndarray) -> tuple[float, np.ndarray]:
        standard = (values - self.centre) / self.spread
        terms = _LOG_NORMAL_PEAK - np.log(self.spread) - standard**2 / 2
        gradient = -standard / self.spread
        for where, log_density in self.others:
            below, terms[where], above = log_density(values[where] + np.c_[[-_STEP, 0, _STEP]])
            gradient[where] = (above - below) / (2 * _STEP)
        return float(terms.sum()), gradient


class Quadratic(NamedTuple):
    """Each series' log likelihood near `theta`."""

    theta: np.ndarray
    value: np.ndarray
    gradient: np.ndarray
    curvature: np.ndarray  # (series, K, K), with no negative eigenvalue

    def at(self, theta: np.ndarray) -> np.ndarray:
        change = theta - self.theta
        slope = self.gradient - (self.curvature @ change[..., None])[..., 0] / 2
        return np.asarray(self.value + (slope * change).sum(axis=1))


@dataclass(frozen=True, eq=False)
class Multilevel:
    likelihood: Likelihood
    loadings: sparse.csr_array  # (series * K, offsets and top-level values): ones, where a theta has that term
    sd_of: np.ndarray  # for each offset, the number of its sd
    is_heavy: np.ndarray  # for each offset, whether it is Student's t rather than Normal
    priors: TopPriors
    scale: np.ndarray  # (K,): roughly how far each element of theta may vary

    @property
    def offsets(self) -> slice:
        return slice(0, len(self.sd_of))

    @property
    def locations(self) -> slice:
        """The offsets and the top-level values."""
        return slice(0, self.loadings.shape[1])

    @property
    def log_sds(self) -> slice:
        return slice(self.loadings.shape[1], self.size)

    @property
    def size(self) -> int:
        return len(self.sd_of) + len(self.priors.centre)

    @cached_property
    def spreading(self) -> sparse.csr_array:
        return self.loadings.T.tocsr()

    def theta(self, point: np.ndarray) -> np.ndarray:
        return np.asarray((self.loadings @ point[self.locations]).reshape(-1, len(self.scale)))

    def log_prior(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        offsets = point[self.offsets]
        terms, by_offsets = log_offset_prior(offsets, np.exp(point[self.log_sds][self.sd_of]), self.is_heavy)
        value, by_top = self.priors.log_density(point[self.offsets.stop :])
        gradient = np.concatenate([by_offsets, by_top])
        gradient[self.log_sds] -= self.by_sd(by_offsets * offsets + 1)
        return value + float(terms.sum()), gradient

    def log_density(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        terms, by_theta = self.likelihood.with_gradient(self.theta(point))
        value, gradient = self.log_prior(point)
        gradient[self.locations] += self.spreading @ by_theta.ravel()
        return value + float(terms.sum()), gradient

    def by_sd(self, values: np.ndarray) -> np.ndarray:
        """Add up a value of each offset, over those that share an sd."""
        return np.bincount(self.sd_of, values, self.size - self.log_sds.start)

    def offset_precision(self, point: np.ndarray) -> np.ndarray:
        """Give that of the Normal prior which pulls on each offset as its own does, at this point."""
        variance = np.exp(2 * point[self.log_sds][self.sd_of])
        heavy = (DEGREES + 1) / (DEGREES * variance + point[self.offsets] ** 2)
        return np.where(self.is_heavy, heavy, 1 / variance)

    def prior_precision(self, point: np.ndarray) -> np.ndarray:
        """Give the same for every coordinate."""
        return np.concatenate([self.offset_precision(point), self.priors.spread**-2])

    def precision_for_draws(self, point: np.ndarray) -> np.ndarray:
        """Give the `prior_precision` that matches the variance of Student's t, which is wider than its peak shows."""
        precision = self.prior_precision(point)
        precision[self.offsets] *= np.where(self.is_heavy, (DEGREES - 2) / (DEGREES + 1), 1)
        return precision

    def quadratic(self, point: np.ndarray, varied: np.ndarray | None = None) -> Quadratic:
        """Expand the likelihood, by differences of its gradient. Each element of theta that is `varied` takes a pass.

        Between two elements that are not varied, the curvature is only what the others imply.
        """
        theta = self.theta(point)
        value, gradient = self.likelihood.with_gradient(theta)
        varied = np.arange(theta.shape[1]) if varied is None else varied
        rows = np.empty((len(theta), len(varied), theta.shape[1]))
        for row, element in enumerate(varied):
            moved = theta.copy()
            moved[:, element] += _STEP
            rows[:, row] = (gradient - self.likelihood.with_gradient(moved)[1]) / _STEP

        # One series may curve the wrong way. That part is dropped, in units that treat all elements alike.
        rows = np.nan_to_num(rows) * self.scale[varied, None] * self.scale
        square = rows[..., varied]
        values, vectors = np.linalg.eigh((square + square.mT) / 2)
        curvature = np.zeros((len(theta), theta.shape[1], theta.shape[1]))
        curvature[:, varied] = rows
        curvature[:, :, varied] = rows.mT
        curvature[:, varied[:, None], varied] = vectors * values.clip(0)[:, None] @ vectors.mT
        return Quadratic(theta, value, gradient, curvature / self.scale[:, None] / self.scale)


def information_in(loadings: sparse.csr_array, curvature: np.ndarray) -> sparse.csr_array:
    """Turn each series' `curvature` in its theta into that in the values which add up to theta."""
    count = len(curvature)
    by_series = sparse.bsr_array((curvature, np.arange(count), np.arange(count + 1))).tocsr()
    return loadings.T.tocsr() @ by_series @ loadings
