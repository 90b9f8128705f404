"""A posterior with latent blocks, in coordinates where it is close to a standard normal."""

import math
from collections.abc import Mapping
from typing import NamedTuple, Self

import numpy as np

from shelfwise.inference.compiled import Posterior
from shelfwise.inference.latent import Conditional
from shelfwise.kernels.jit import kernel

_LONGEST_STEP = 0.7


class _Map(NamedTuple):
    """Shared parameters are centre + root white + bend curve; blocks follow them as `Conditional` says."""

    centre: np.ndarray
    root: np.ndarray
    bend: np.ndarray  # the others follow a spread's square, and not its logarithm
    spreads: np.ndarray
    slots: np.ndarray
    free: np.ndarray
    axes: np.ndarray
    prior_share: np.ndarray
    pull: np.ndarray
    cross: np.ndarray
    log_sd: float


@kernel
def _forward(point: np.ndarray, map_: _Map) -> tuple[np.ndarray, float, np.ndarray, np.ndarray]:
    """The posterior's own point, the log Jacobian, and what `_backward` needs of the shared ones and of the axes."""
    count, (blocks, slots) = map_.centre.size, map_.slots.shape
    natural, slopes, kept = np.zeros(point.size), np.zeros((3, count)), np.zeros((3, blocks, slots))
    for g in range(count):
        change = 0.0
        for h in range(count):
            change += map_.root[g, h] * point[h]
        natural[g] += map_.centre[g] + change
        if map_.spreads[g]:
            slopes[0, g] = math.expm1(2 * change)
            for h in range(count):
                natural[h] += map_.bend[h, g] * (slopes[0, g] / 2 - change)
    for g in range(count):
        slopes[1, g] = math.exp(2 * natural[g]) if map_.spreads[g] else 1.0
        slopes[2, g] = slopes[1, g] / 2 if map_.spreads[g] else natural[g]
    tightening, log_jacobian, at = math.exp(-2 * (natural[0] - map_.log_sd)), 0.0, count
    for block in range(blocks):
        for axis in range(slots):
            if map_.free[block, axis]:
                prior, mean = map_.prior_share[block, axis] * tightening, map_.pull[block, axis]
                variance = 1 / (1 - map_.prior_share[block, axis] + prior)
                for g in range(count):
                    mean += map_.cross[block, axis, g] * slopes[2, g]
                sd = math.sqrt(variance)
                value = mean * variance + sd * point[at]
                kept[0, block, axis], kept[1, block, axis] = sd, prior * variance
                kept[2, block, axis], log_jacobian, at = value + mean * variance, log_jacobian + math.log(sd), at + 1
                for slot in range(slots):
                    if map_.slots[block, slot] >= 0:
                        natural[count + map_.slots[block, slot]] += map_.axes[block, slot, axis] * value
    return natural, log_jacobian, slopes, kept


@kernel
def _backward(gradient: np.ndarray, slopes: np.ndarray, kept: np.ndarray, map_: _Map) -> np.ndarray:
    count, (blocks, slots) = map_.centre.size, map_.slots.shape
    by_point, by_shared, at = np.zeros(gradient.size), gradient[:count].copy(), count
    for block in range(blocks):
        for axis in range(slots):
            if map_.free[block, axis]:
                by_value, sd = 0.0, kept[0, block, axis]
                for slot in range(slots):
                    if map_.slots[block, slot] >= 0:
                        by_value += map_.axes[block, slot, axis] * gradient[count + map_.slots[block, slot]]
                for g in range(count):
                    by_shared[g] += by_value * sd * sd * map_.cross[block, axis, g] * slopes[1, g]
                by_shared[0] += kept[1, block, axis] * (by_value * kept[2, block, axis] + 1)
                by_point[at], at = by_value * sd, at + 1
    for g in range(count):
        by_change = by_shared[g]
        for h in range(count):
            by_change += slopes[0, g] * map_.bend[h, g] * by_shared[h]
        for h in range(count):
            by_point[h] += map_.root[g, h] * by_change
    return by_point


class Whitened:
    """A `sampling.Density`. The posterior's flat point must hold the shared parameters and then the latent vector."""

    def __init__(self, posterior: Posterior, conditional: Conditional, shared: np.ndarray, sd: np.ndarray) -> None:
        """`shared` and `sd` are first guesses, for `refine` to improve."""
        self.posterior, self.conditional, self.size = posterior, conditional, posterior.size
        self._settle(shared, np.diag(sd))

    def _settle(self, centre: np.ndarray, root: np.ndarray) -> None:
        self.centre, self.root, given = centre, root, self.conditional
        spreads, covariance, bend = given.blocks.spreads, root @ root.T, np.zeros_like(root)
        bend[:, spreads] = (
            np.linalg.solve(covariance[np.ix_(spreads, spreads)], covariance[spreads]).T * ~spreads[:, None]
        )
        blocks = given.blocks.slots, given.free, given.axes, given.prior_share, given.axis_pull, given.axis_cross
        self._map = _Map._make([*map(np.ascontiguousarray, (centre, root, bend, spreads, *blocks)), given.log_sd])

    def flatten(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        return values["point"]

    def compile(self, point: np.ndarray) -> None:
        self.posterior.compile(point)
        self.log_density(point)

    def log_density(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        natural, log_jacobian, slopes, kept = _forward(point, self._map)
        value, gradient = self.posterior.log_density(natural)
        return value + log_jacobian, _backward(gradient, slopes, kept, self._map)

    def natural(self, point: np.ndarray) -> np.ndarray:
        """The posterior's own flat point."""
        return _forward(np.ascontiguousarray(point), self._map)[0]

    def constrain(self, points: np.ndarray) -> dict[str, np.ndarray]:
        return self.posterior.constrain(np.apply_along_axis(self.natural, -1, points))

    def approach(self, rng: np.random.Generator) -> Self:
        """Long steps, until the shared parameters stay within noise of their best."""
        self.compile(np.zeros(self.size))
        distances: list[float] = []
        while len(distances) < 80 and not (len(distances) >= 10 and np.mean(distances[-8:]) < 0.5):
            distances.append(self.refine(0.5, rng))
        return self

    def polish(self, rng: np.random.Generator) -> Self:
        """Short steps, which average the noise of the earlier ones away."""
        for rate in [0.3] * 5 + [0.15] * 10:
            self.refine(rate, rng)
        return self

    def refine(self, rate: float, rng: np.random.Generator) -> float:
        """Improve the blocks' approximation, and take a Newton step for the shared parameters over it.

        Gives how far they were from their best, as a root mean square in posterior sds.
        """
        self.conditional.refine(self.centre, rate, rng)
        self._settle(self.centre, self.root)
        count, noise = len(self.centre), rng.standard_normal(self.size - len(self.centre))

        def averaged(white: np.ndarray) -> tuple[float, np.ndarray]:
            first, second = (self.log_density(np.concatenate([white, sign * noise])) for sign in (1, -1))
            return (first[0] + second[0]) / 2, (first[1] + second[1])[:count] / 2

        # Differences along the posterior's own axes, so that the steep directions do not drown the gentle ones
        value, gradient = averaged(np.zeros(count))
        hessian = np.array([averaged(x / 2)[1] - averaged(-x / 2)[1] for x in np.eye(count)])
        if not np.isfinite(hessian).all() or not np.isfinite(gradient).all():
            self._settle(self.centre, self.root / 2)
            return np.inf
        values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
        change = vectors / np.abs(values).clip(0.1) ** (rate / 2)
        step = min(2 * rate, 1) * change @ (gradient @ change)
        step *= _LONGEST_STEP / max(np.abs(self.root @ step).max(), _LONGEST_STEP)
        step = next((step / 3**cuts for cuts in range(6) if averaged(step / 3**cuts)[0] > value), 0 * step)
        self._settle(self.natural(np.concatenate([step, noise]))[:count], self.root @ change)
        return float(np.sqrt(((gradient @ change) ** 2).mean()))
