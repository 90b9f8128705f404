"""Simulated demand under the default model: each path has its own parts of the log rate, and moves them on."""

from typing import NamedTuple, Self

import numpy as np
from scipy.special import betainc

from shelfwise.kernels import switching
from shelfwise.kernels.switching import (
    BULK_SHARE,
    BULK_TIMES,
    BULK_UNITS,
    EPSILON,
    LARGEST,
    LOG_NOISE,
    LOG_RATE,
    NOISE_POWER,
    STOCKED,
    Parameters,
    Series,
)

_KNOTS = 32  # of each kind: the counts at which a distribution function is worked out


class Demand(NamedTuple):
    """The distribution of a stocked shelf's count: negative binomial, or with a bulk purchase geometric."""

    mean: np.ndarray
    shape: np.ndarray
    bulk_mean: np.ndarray
    bulk_share: np.ndarray

    @classmethod
    def of(cls, mean: np.ndarray, shape: np.ndarray, scalars: np.ndarray) -> Self:
        """Add the bulk purchases to the ordinary `mean` and `shape`, which are (path, period)."""
        share, times, units = scalars.T[[BULK_SHARE, BULK_TIMES, BULK_UNITS], :, None]
        return cls(mean, shape, mean * times + units, share * mean / (1 + mean))

    @property
    def expected(self) -> np.ndarray:
        return np.asarray(self.mean + self.bulk_share * (self.bulk_mean - self.mean))

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        is_bulk = rng.random(self.mean.shape) < self.bulk_share
        mean = np.where(is_bulk, self.bulk_mean, self.mean)
        shape = np.where(is_bulk, 1.0, self.shape)
        return negative_binomial(rng, mean, shape)

    def above(self, counts: np.ndarray, period: int) -> np.ndarray:
        """Give the chance of more than each of these counts in a period, over all the paths."""
        _, distinct, repeats = np.unique(self.mean[:, period], return_index=True, return_counts=True)
        mean, shape, bulk_mean, bulk_share = (x[distinct, period, None] for x in self)
        ordinary = betainc(counts + 1, shape, mean / (shape + mean))
        bulk = (bulk_mean / (1 + bulk_mean)) ** (counts + 1)
        return np.asarray(np.average(ordinary + bulk_share * (bulk - ordinary), axis=0, weights=repeats))


class DemandPaths:
    """`parts` is shaped (path, n); or (path, period, n), and those are then followed as they are."""

    def __init__(self, rng: np.random.Generator, parts: np.ndarray) -> None:
        self.rng = rng
        self.parts = parts
        self.period = 0

    def advance(self, given: Parameters, series: Series, is_open: np.ndarray) -> np.ndarray:
        """Move through the next periods, and give what a stocked shelf is expected to sell in each: (path, period)."""
        own = [self._step(given, row, series.restarts) for row in series.columns.swapaxes(0, 1)]
        log_rate = given.predictors[:, LOG_RATE] + np.transpose(own)
        mean = np.exp(log_rate.clip(max=LARGEST)) * is_open
        log_noise = given.predictors[:, LOG_NOISE] - given.scalars[:, [NOISE_POWER]] * np.log1p(mean)
        self.demand = Demand.of(mean, switching.gamma_shape(np.exp(2 * log_noise)), given.scalars)
        self.epsilon = given.scalars[:, [EPSILON]]
        return self.demand.expected

    def draw(self) -> np.ndarray:
        """Draw the counts of those periods, if the shelf is empty and if it is stocked: (2, path, period)."""
        trickle = negative_binomial(self.rng, self.epsilon * self.demand.mean, 1.0)
        return np.stack([trickle, self.demand.draw(self.rng)])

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

    A high fill rate turns on a few of the largest counts, which would move with the seed. So in each period the counts
    are evenly spaced quantiles of the filter's own prediction. The simulation only says which path gets which, and so
    how the periods go together.
    """

    def __init__(
        self, rng: np.random.Generator, gaussians: np.ndarray, state: np.ndarray, *, has_slow_part: bool
    ) -> None:
        super().__init__(rng, draw_parts(rng, gaussians, state))
        self.gaussians = np.stack([gaussians[state]] * 2, axis=1)
        self.lasting = slice(0, 2 if has_slow_part else 1)
        self.first_variance = self._variance_of_level()

    def advance(self, given: Parameters, series: Series, is_open: np.ndarray) -> np.ndarray:
        super().advance(given, series, is_open)
        mean, shape = np.empty((2, *is_open.shape))
        for t in range(is_open.shape[1]):
            mean[:, t], shape[:, t] = self._predict(given, series, t)
        self.predicted = Demand.of(mean * is_open, shape, given.scalars)
        return self.predicted.expected

    def draw(self) -> np.ndarray:
        counts = super().draw()
        for t, simulated in enumerate(counts[STOCKED].T):
            order = np.lexsort((self.demand.mean[:, t] * self.rng.random(len(simulated)), simulated))
            simulated[order] = self._quantiles(simulated, t)
        return counts

    def _variance_of_level(self) -> np.ndarray:
        return np.asarray(self.gaussians[:, STOCKED, self.lasting, self.lasting].sum(axis=(1, 2)))

    def _predict(self, given: Parameters, series: Series, t: int) -> tuple[np.ndarray, np.ndarray]:
        """Move the filter through a period in which it sees nothing, and give its ordinary mean and shape."""
        period = given._replace(predictors=given.predictors[..., [t]].copy())
        unseen = switching.unseen(series.columns[:, [t]], series.restarts)
        filtered = switching.run_filter(period, unseen, self.gaussians, np.zeros(len(self.gaussians)))
        # As the level spreads out in the log its mean would climb, so that is taken off.
        climb = np.exp((self._variance_of_level() - self.first_variance) / 2)
        return filtered.mean[:, 0] / climb, filtered.shape[:, 0]

    def _quantiles(self, simulated: np.ndarray, t: int) -> np.ndarray:
        """Give as many quantiles as there are paths. The `simulated` counts only say where to look for them."""
        seen = np.unique(simulated)
        among_them = seen[:: len(seen) // _KNOTS + 1]
        around_them = np.geomspace(seen[0] / 2 + 1, 8 * (seen[-1] + 1), _KNOTS).round()
        knots = np.unique(np.concatenate([[0], among_them, around_them]))

        # Between knots the chance of a larger count is taken to fall exponentially.
        log_tail = np.log(self.predicted.above(knots, t).clip(1e-300))
        wanted = 1 - (np.arange(len(simulated)) + 0.5) / len(simulated)
        return np.asarray(np.ceil(np.interp(-np.log(wanted), -log_tail, knots)))


def draw_parts(rng: np.random.Generator, gaussians: np.ndarray, which: np.ndarray | slice = slice(None)) -> np.ndarray:
    """Draw once from each Gaussian, (count, n + 1, n), or from each that `which` names."""
    variances, axes = np.linalg.eigh(gaussians[:, :-1])
    roots = axes * np.sqrt(variances.clip(0))[:, None] @ axes.mT  # symmetric, so as to move little with the covariance
    means = gaussians[which, -1]
    return np.asarray(means + (roots[which] @ rng.standard_normal((*means.shape, 1)))[..., 0])


def negative_binomial(rng: np.random.Generator, mean: np.ndarray, shape: np.ndarray | float) -> np.ndarray:
    return np.asarray(rng.poisson(rng.gamma(shape, mean / shape).clip(max=1e15)))
