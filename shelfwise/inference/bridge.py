"""The log marginal likelihood by bridge sampling (Meng and Wong, 1996), with a Gaussian proposal."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

# An unconstrained point -> the log of likelihood x prior x Jacobian, with all its constants, and its gradient
LogDensity = Callable[[np.ndarray], tuple[float, np.ndarray]]

_PROPOSALS_PER_DRAW = 8  # they are cheap beside the sampler's draws


class Estimate(NamedTuple):
    value: float
    error: float  # Monte Carlo sd


class _Proposal:
    """A Gaussian in coordinates that a sinh-arcsinh map has made symmetric one by one.

    Scales' logarithms are skewed, and a covariance estimated from a few thousand draws in hundreds of
    dimensions is noisy; either would leave the proposal and the posterior with almost no overlap. So the
    skew is removed first, and the precision comes from regressing gradients on draws, which is exact for a
    Gaussian.
    """

    def __init__(self, points: np.ndarray, gradients: np.ndarray) -> None:
        from scipy import stats

        self.centre, self.unit = np.median(points, axis=0), points.std(axis=0)
        self.skew, self.tail = _fit_sinh_arcsinh((points - self.centre) / self.unit)
        warped, slope, bend = self._warp(points)
        scores = (gradients - bend) / slope
        self.mean = warped.mean(axis=0)
        root = np.linalg.cholesky(np.atleast_2d(np.cov(warped, rowvar=False)))
        precision = -np.linalg.lstsq(warped - self.mean, scores - scores.mean(axis=0), rcond=None)[0]
        values, vectors = np.linalg.eigh(root.T @ (precision + precision.T) @ root / 2)
        # The regression may correct the sample covariance by about its noise. More than that comes of a
        # curved posterior, and would spoil the proposal.
        noise = np.sqrt(warped.shape[1] / len(warped))
        axes = root @ vectors / np.sqrt(values.clip((1 - noise) ** 2 / 1.2, (1 + noise) ** 2 * 1.2))
        self.gaussian = stats.multivariate_normal(self.mean, axes @ axes.T)

    def _warp(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The map, its derivative, and the derivative of that one's logarithm."""
        x = (points - self.centre) / self.unit
        angle, root = self.tail * np.arcsinh(x) - self.skew, np.sqrt(1 + x**2)
        slope = np.cosh(angle) * self.tail / root / self.unit
        return np.sinh(angle), slope, (np.tanh(angle) * self.tail / root - x / root**2) / self.unit

    def log_density(self, points: np.ndarray) -> np.ndarray:
        warped, slope, _ = self._warp(points)
        return np.asarray(self.gaussian.logpdf(warped) + np.log(slope).sum(axis=1))

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        warped = self.gaussian.rvs(count, random_state=rng).reshape(count, -1)
        return np.asarray(self.centre + self.unit * np.sinh((np.arcsinh(warped) + self.skew) / self.tail))


def _fit_sinh_arcsinh(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each column's skew and tail weight, from a grid; a column that looks Gaussian enough is left alone."""
    angles, best = np.arcsinh(x), np.full(x.shape[1], -np.inf)
    skews, tails = np.zeros(x.shape[1]), np.ones(x.shape[1])
    for tail in (1.0, 0.85, 0.7, 0.55):
        for skew in np.linspace(-1.2, 1.2, 17):
            angle = tail * angles - skew
            fit = np.log(np.cosh(angle) * tail).mean(axis=0) - np.log(np.sinh(angle).std(axis=0))
            fit += 6 / len(x) * (tail == 1 and abs(skew) < 1e-9)
            better = fit > best
            best[better], skews[better], tails[better] = fit[better], skew, tail
    return skews, tails


def log_marginal_likelihood(log_density: LogDensity, points: np.ndarray, rng: np.random.Generator) -> Estimate:
    """From posterior draws shaped (chain, draw, size). Half of each chain shapes the proposal.

    The error is Frühwirth-Schnatter's (2004), with the draws' autocorrelation allowed for.
    """
    from scipy.optimize import brentq
    from scipy.special import expit

    from shelfwise.inference.compat import az

    chains, draws, size = points.shape
    shaping, judging = (part.reshape(-1, size) for part in np.split(points, [draws // 2], axis=1))
    proposal = _Proposal(shaping, np.array([log_density(point)[1] for point in shaping]))

    def log_ratios(rows: np.ndarray) -> np.ndarray:
        values = np.array([log_density(point)[0] for point in np.ascontiguousarray(rows)])
        return np.where(np.isnan(values), -np.inf, values - proposal.log_density(rows))

    at_posterior = log_ratios(judging)
    at_proposal = np.concatenate([log_ratios(proposal.draw(len(judging), rng)) for _ in range(_PROPOSALS_PER_DRAW)])
    effective = min(float(az.ess(at_posterior.reshape(chains, -1))), len(judging))
    log_odds = np.log(effective / len(at_proposal))

    def terms(estimate: float) -> tuple[np.ndarray, np.ndarray]:
        return expit(at_proposal - estimate + log_odds), expit(estimate - at_posterior - log_odds)

    def imbalance(estimate: float) -> float:
        from_proposal, from_posterior = terms(estimate)
        return float(from_proposal.sum() - from_posterior.mean() * effective)

    ends = np.append(at_posterior, at_proposal.max())
    value = brentq(imbalance, ends.min() - 50, ends.max() + 50)
    from_proposal, from_posterior = terms(value)
    if not from_proposal.sum() > 1:  # no overlap: the two sides only bracket the answer
        return Estimate(value, float(max(1.0, (at_posterior.mean() - at_proposal.max()) / 2)))
    spread = from_proposal.var() / from_proposal.mean() ** 2 / len(from_proposal)
    effective_terms = float(az.ess(from_posterior.reshape(chains, -1), method="mean"))
    spread += from_posterior.var() / from_posterior.mean() ** 2 / effective_terms
    return Estimate(value, float(np.sqrt(spread)))
