"""Simulated demand under the default model: each path has its own parts of the log rate, and moves them on."""

from functools import lru_cache

import numpy as np
from scipy.special import gammaincinv, ndtri

from shelfwise.kernels.counts import quantiles
from shelfwise.kernels.switching import (
    BULK_SHARE,
    BULK_TIMES,
    BULK_UNITS,
    EPSILON,
    LARGEST,
    LOG_NOISE,
    LOG_RATE,
    NOISE_POWER,
    Parameters,
    Series,
)

_EVEN_DIMENSIONS = 64  # that are spread evenly together; later ones are, among themselves
_MANY_UNITS = 300  # a mean above this is too large to search from zero for a quantile


class DemandPaths:
    """`parts` is shaped (path, n); or (path, period, n), and those are then followed as they are."""

    def __init__(self, rng: np.random.Generator, parts: np.ndarray) -> None:
        self.rng, self.parts, self.period = rng, parts, 0

    def advance(self, given: Parameters, series: Series, is_open: np.ndarray) -> np.ndarray:
        """Move through the next periods, and give what a stocked shelf is expected to sell in each: (path, period)."""
        own = [self._step(given, row, series.restarts) for row in series.columns.swapaxes(0, 1)]
        log_rate = given.predictors[:, LOG_RATE] + np.transpose(own)
        self.scalars = scalars = given.scalars.T[..., None]
        self.mean = np.exp(log_rate.clip(max=LARGEST)) * is_open
        self.bulk_mean = (self.mean * scalars[BULK_TIMES] + scalars[BULK_UNITS]) * is_open
        self.bulk_share = scalars[BULK_SHARE] * self.mean / (1 + self.mean)
        log_noise = given.predictors[:, LOG_NOISE] - scalars[NOISE_POWER] * np.log1p(self.mean)
        self.shape = np.exp(-2 * log_noise) + 0.5
        return np.asarray(self.mean + self.bulk_share * (self.bulk_mean - self.mean))

    def draw(self) -> np.ndarray:
        """Draw the counts of those periods, if the shelf is empty and if it is stocked: (2, path, period)."""
        trickle = negative_binomial(self.rng, self.scalars[EPSILON] * self.mean, 1.0)
        return np.stack([trickle, self._draw_stocked()])

    def _draw_stocked(self) -> np.ndarray:
        is_bulk = self.rng.random(self.mean.shape) < self.bulk_share
        mean, shape = np.where(is_bulk, self.bulk_mean, self.mean), np.where(is_bulk, 1.0, self.shape)
        return negative_binomial(self.rng, mean, shape)

    def _step(self, given: Parameters, row: np.ndarray, restarts: np.ndarray) -> np.ndarray:
        """Move the parts on by a period, and give what they add to the log rate."""
        self.period += 1
        if self.parts.ndim == 3:
            return np.asarray((self.parts[:, self.period - 1] * row).sum(axis=1))
        kept = np.where(restarts & (row == 0), 0.0, given.kept)
        self.parts = kept * self.parts + given.sd * np.sqrt(1 - kept**2) * self.rng.standard_normal(self.parts.shape)
        return np.asarray((self.parts * row).sum(axis=1))


class ComingDemand(DemandPaths):
    """One shelf's paths from where its filter stands, each from the Gaussian of its own `state`.

    Their luck is spread evenly (Sobol), so that a rare purchase or a high level comes in as many of them at any seed.
    """

    def __init__(
        self, rng: np.random.Generator, gaussians: np.ndarray, state: np.ndarray, *, has_slow_part: bool
    ) -> None:
        super().__init__(rng, np.empty(0))
        self.count, self.spare = len(state), list[np.ndarray]()
        standard = ndtri(self._luck(gaussians.shape[2]))
        by_state = gaussians[:, -1:] + standard @ _roots(gaussians).mT
        self.parts = by_state[state, np.arange(self.count)]
        self.lasting = slice(0, 2 if has_slow_part else 1)
        self.first_variance = self._variance_of_level()

    def _variance_of_level(self) -> float:
        return float(self.parts[:, self.lasting].sum(axis=1).var())

    def _step(self, given: Parameters, row: np.ndarray, restarts: np.ndarray) -> np.ndarray:
        # As the paths' levels spread out in the log their mean would climb, so that is taken off.
        return super()._step(given, row, restarts) - (self._variance_of_level() - self.first_variance) / 2

    def _luck(self, columns: int) -> np.ndarray:
        """Give the next uniform values, (path, column). Each column has the same values, in an order of its own."""
        while len(self.spare) < columns:
            points = self.rng.permutation(_sobol(self.count))
            ranks = ((points + self.rng.random(_EVEN_DIMENSIONS)) % 1).argsort(axis=0).argsort(axis=0)
            self.spare += list((ranks.T + 0.5) / self.count)
        taken, self.spare = self.spare[:columns], self.spare[columns:]
        return np.transpose(taken)

    def _draw_stocked(self) -> np.ndarray:
        luck, ordinary = self._luck(self.mean.shape[1]), 1 - self.bulk_share
        is_bulk = luck > ordinary
        share = np.where(is_bulk, (luck - ordinary) / (1 - ordinary + 1e-300), luck / ordinary)
        mean, shape = np.where(is_bulk, self.bulk_mean, self.mean), np.where(is_bulk, 1.0, self.shape)

        is_many = mean > _MANY_UNITS
        counts = quantiles(*(x.ravel() for x in (np.where(is_many, 0.0, mean), shape, share))).reshape(mean.shape)
        rate = gammaincinv(shape[is_many], share[is_many]) * (mean / shape)[is_many]
        counts[is_many] = self.rng.poisson(rate.clip(max=1e15))
        return counts


def draw_parts(rng: np.random.Generator, gaussians: np.ndarray) -> np.ndarray:
    """Draw once from each Gaussian, (count, n + 1, n)."""
    standard = rng.standard_normal((len(gaussians), gaussians.shape[2], 1))
    return np.asarray(gaussians[:, -1] + (_roots(gaussians) @ standard)[..., 0])


def negative_binomial(rng: np.random.Generator, mean: np.ndarray, shape: np.ndarray | float) -> np.ndarray:
    return np.asarray(rng.poisson(rng.gamma(shape, mean / shape).clip(max=1e15)))


def _roots(gaussians: np.ndarray) -> np.ndarray:
    """Give a square root of each covariance. It is the symmetric one, which moves little when the covariance does."""
    variances, axes = np.linalg.eigh(gaussians[:, :-1])
    return np.asarray(axes * np.sqrt(variances.clip(0))[:, None] @ axes.mT)


@lru_cache(maxsize=4)
def _sobol(count: int) -> np.ndarray:
    from scipy.stats import qmc

    return np.asarray(qmc.Sobol(_EVEN_DIMENSIONS, scramble=False).random_base2(count.bit_length())[:count])
