"""The mode of a `Multilevel` posterior, and the Gaussian there.

At the joint mode every sd would be near zero. So the sds are those of their own marginal posterior, with the locations
integrated out by Laplace's method, and the locations are at their mode given those.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.optimize import minimize
from scipy.sparse.linalg import splu

from shelfwise.data.progress import tracked
from shelfwise.inference.multilevel import DEGREES, Multilevel, Quadratic, information_in

_MOST_ROUNDS, _CLIMBING_STEPS, _SD_STEPS = 40, 12, 4
_PROBES = 64  # random vectors, from which the posterior variances of many offsets are estimated
# Gains in log density, for each location. A draw from the posterior lies 0.5 below the mode.
_SETTLED, _NEEDS_NEW_CURVATURE = 0.002, 0.2
_LARGE_CHANGE = 0.4  # of a log sd in one round
LONGEST_STEP = 1.5  # of any location, in a step that trusts the curvature alone


class Whitening:
    """The linear map M from standard Normal values to a Gaussian with this sparse `precision`, which is L D L'."""

    def __init__(self, precision: sparse.sparray) -> None:
        # The offsets come first, and in that order the factors stay sparse.
        self._lu = splu(precision.tocsc(), "NATURAL", diag_pivot_thresh=0, options={"SymmetricMode": True})
        self.diagonal = precision.diagonal()

    @cached_property
    def _root(self) -> sparse.csr_array:
        return sparse.csr_array(self._lu.L @ sparse.diags_array(np.sqrt(self._lu.U.diagonal())))

    @cached_property
    def _root_transposed(self) -> sparse.csr_array:
        return self._root.T.tocsr()

    def solve(self, values: np.ndarray) -> np.ndarray:
        return np.asarray(self._lu.solve(values))

    def colour(self, standard: np.ndarray) -> np.ndarray:
        """Give M times these values."""
        return self.solve(self._root @ standard)

    def pull_back(self, gradient: np.ndarray) -> np.ndarray:
        """Give M' times a gradient, which is the gradient in the standard values."""
        return np.asarray(self._root_transposed @ self.solve(gradient))


@dataclass(frozen=True, eq=False)
class Mode:
    posterior: Multilevel
    point: np.ndarray
    quadratic: Quadratic
    whitening: Whitening
    log_sd_spread: np.ndarray  # the posterior sd of each log sd
    converged: bool

    @cached_property
    def _stretch(self) -> np.ndarray:
        """For each offset, the power of its sd that it grows by: 1 where the data say nothing of it, down to 0."""
        offsets = self.posterior.offsets
        return np.asarray(self.posterior.precision_for_draws(self.point)[offsets] / self.whitening.diagonal[offsets])

    def from_standard(self, standard: np.ndarray) -> tuple[np.ndarray, float]:
        """Map values that are about standard Normal to a point. Also gives ln of the Jacobian, but for a constant."""
        posterior, point = self.posterior, self.point.copy()
        change = self.log_sd_spread * standard[posterior.log_sds]
        growth = self._stretch * change[posterior.sd_of]
        point[posterior.log_sds] += change
        point[posterior.locations] += self.whitening.colour(standard[posterior.locations])
        point[posterior.offsets] *= np.exp(growth)
        return point, float(growth.sum())

    def log_density(self, standard: np.ndarray) -> tuple[float, np.ndarray]:
        """Give the posterior in the standard values, where NUTS moves most easily."""
        point, log_jacobian = self.from_standard(standard)
        value, gradient = self.posterior.log_density(point)
        return value + log_jacobian, self.pull_back(point, gradient)

    def pull_back(self, point: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """Turn a `gradient` at this point into that in the standard values, with the Jacobian's. It is overwritten."""
        posterior = self.posterior
        offsets, log_sds = posterior.offsets, posterior.log_sds
        gradient[log_sds] += posterior.by_sd(self._stretch * (gradient[offsets] * point[offsets] + 1))
        gradient[offsets] *= np.exp(self._stretch * (point - self.point)[log_sds][posterior.sd_of])
        by_locations = self.whitening.pull_back(gradient[posterior.locations])
        return np.concatenate([by_locations, gradient[log_sds] * self.log_sd_spread])


def find_mode(posterior: Multilevel, start: np.ndarray, progress: bool = False) -> Mode:
    """Climb in rounds, each of which sets the sds and then moves the locations."""
    point, locations = start.copy(), posterior.locations
    count, gain = locations.stop, np.inf
    last_change, trust = np.zeros(1), np.ones(1)
    for round_number in tracked(range(_MOST_ROUNDS), _MOST_ROUNDS, "Rounds to the mode, at most", progress):
        is_rough = round_number == 0  # far from the mode, the true curvature is not worth a pass for each parameter
        is_due = gain > _NEEDS_NEW_CURVATURE * count or round_number % 4 == 1
        if is_rough:
            curvature = posterior.likelihood.rough_curvature(posterior.theta(point))
        elif is_due:
            curvature = posterior.quadratic(point).curvature
        information = information_in(posterior.loadings, curvature)
        change, log_sd_spread = _change_of_sds(posterior, point, information, 0 if is_rough else _SD_STEPS)
        if not is_due and np.any(np.abs(change) > _LARGE_CHANGE):
            # An old curvature can be flat where the data now speak, and an sd would then grow without end.
            curvature = posterior.quadratic(point).curvature
            information = information_in(posterior.loadings, curvature)
            change, log_sd_spread = _change_of_sds(posterior, point, information, _SD_STEPS)
        trust = np.where(change * last_change < 0, trust / 2, trust)  # or an sd could swing to and fro for ever
        point[posterior.log_sds] += trust * change
        last_change = change
        whitening = Whitening(information + sparse.diags_array(posterior.prior_precision(point)[locations]))
        gain = climb(posterior, point, locations, whitening)
        if not is_rough and gain < _SETTLED * count:
            break

    theta = posterior.theta(point)
    quadratic = Quadratic(theta, *posterior.likelihood.with_gradient(theta), curvature)
    slope = whitening.pull_back(posterior.log_density(point)[1][locations])
    converged = bool(gain < _SETTLED * count and slope @ slope / 2 < _NEEDS_NEW_CURVATURE * count)
    whitening = Whitening(information + sparse.diags_array(posterior.precision_for_draws(point)[locations]))
    return Mode(posterior, point, quadratic, whitening, log_sd_spread, converged)


def climb(posterior: Multilevel, point: np.ndarray, free: slice | np.ndarray, whitening: Whitening) -> float:
    """Move the `free` coordinates of the point uphill by quasi-Newton steps, and give the gain in log density."""
    start = point[free].copy()
    first, gradient = posterior.log_density(point)
    slope = whitening.pull_back(gradient[free])
    # L-BFGS's first step has length 1, so the values are scaled to make that a Newton step.
    longest = np.abs(whitening.colour(slope)).max()
    length = float(np.linalg.norm(slope)) / max(longest / LONGEST_STEP, 1) + 1e-12

    def loss(values: np.ndarray) -> tuple[float, np.ndarray]:
        if not values.any():
            return 0.0, -length * slope
        point[free] = start + whitening.colour(length * values)
        with np.errstate(all="ignore"):  # a trial step may go anywhere
            value, gradient = posterior.log_density(point)
        if not np.isfinite(value + gradient.sum()):
            return abs(first), length * slope
        return first - value, -length * whitening.pull_back(gradient[free])

    options = {"maxiter": _CLIMBING_STEPS, "gtol": 0.01 * length, "ftol": 1e-4}
    found = minimize(loss, np.zeros(len(start)), jac=True, method="L-BFGS-B", options=options)
    point[free] = start + whitening.colour(length * found.x)
    return float(-found.fun)


def _change_of_sds(
    posterior: Multilevel, point: np.ndarray, information: sparse.csr_array, steps: int
) -> tuple[np.ndarray, np.ndarray]:
    """Add up Newton steps in the log sds, with the likelihood taken as quadratic. Also gives their posterior sds."""
    offsets, locations, log_sds = posterior.offsets, posterior.locations, posterior.log_sds
    own_precision = posterior.prior_precision(point)[log_sds]
    if not steps or not len(own_precision):
        return 0 * own_precision, own_precision**-0.5

    slope = posterior.spreading @ posterior.likelihood.with_gradient(posterior.theta(point))[1].ravel()
    probes = _probes(offsets.stop, locations.stop)
    trial = point.copy()
    for _ in range(steps):
        whitening = Whitening(information + sparse.diags_array(posterior.prior_precision(trial)[locations]))
        root = np.sqrt(posterior.prior_precision(trial)[locations, None])
        unlearned = (probes * root * whitening.solve(probes * root)).sum(axis=1)[offsets].clip(0, 1)
        uphill = slope - information @ (trial - point)[locations] + posterior.log_prior(trial)[1][locations]
        trial[locations] += whitening.solve(uphill)

        # Laplace's method adds the change in each offset's posterior variance to the joint density's own slope.
        squares = posterior.offset_precision(trial) * trial[offsets] ** 2
        unlearned_now = unlearned * np.where(posterior.is_heavy, 1 - squares / (DEGREES + 1), 1)
        by_log_sds = posterior.log_prior(trial)[1][log_sds] + posterior.by_sd(unlearned_now)
        learned = 1 - unlearned
        trial[log_sds] += (by_log_sds / (posterior.by_sd(learned * (learned + squares)) + own_precision)).clip(-1, 1)
    return (trial - point)[log_sds], (posterior.by_sd(2 * learned**2) + own_precision) ** -0.5


def _probes(offsets: int, locations: int) -> np.ndarray:
    """Give vectors v whose sum of v * (A v) is about A's diagonal, at the offsets (Hutchinson). For few it is exact."""
    probes = np.zeros((locations, min(offsets, _PROBES)))
    signs = np.random.default_rng(0).choice([-1.0, 1.0], offsets)
    probes[np.arange(offsets), np.random.default_rng(0).permutation(offsets) % _PROBES] = signs
    return probes
