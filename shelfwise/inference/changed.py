"""Coordinates for a model that a user has changed, from those of the model as it was."""

import numpy as np
from scipy.optimize import minimize

from shelfwise.inference.compiled import Posterior
from shelfwise.inference.multilevel_mode import Mode
from shelfwise.inference.sampling import Density

_STEP = 1e-4
_STIFF = 25.0  # a curvature, where 1 is usual. NUTS adapts to less by itself.
_MOST_COORDINATES = 2000  # since the curvature takes a gradient for each


class AroundMode:
    """Whitens the coordinates `at` which a PyMC model has a `Multilevel` posterior's, and leaves any others."""

    def __init__(self, posterior: Posterior, mode: Mode, at: np.ndarray) -> None:
        self.posterior = posterior
        self.mode = mode
        self.at = at
        self.size = posterior.size

    def start(self, rng: np.random.Generator) -> np.ndarray:
        point = self.posterior.start(rng)
        point[self.at] = rng.standard_normal(len(self.at))
        return point

    def log_density(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        natural, log_jacobian = self._natural(point)
        value, gradient = self.posterior.log_density(natural)
        gradient[self.at] = self.mode.pull_back(natural[self.at], gradient[self.at])
        return value + log_jacobian, gradient

    def constrain(self, points: np.ndarray) -> dict[str, np.ndarray]:
        return self.posterior.constrain(np.array([self._natural(point)[0] for point in points]))

    def _natural(self, point: np.ndarray) -> tuple[np.ndarray, float]:
        natural = point.copy()
        with np.errstate(all="ignore"):  # a trial step may overflow, and is then rejected
            natural[self.at], log_jacobian = self.mode.from_standard(point[self.at])
        return natural, log_jacobian


class Loosened:
    """Stretches a `density` along each direction in which it is far narrower than a standard Normal.

    A tight potential makes such a direction. It lies across the coordinates, where no step size of NUTS suits it.
    """

    def __init__(self, density: Density, centre: np.ndarray, axes: np.ndarray, sd: np.ndarray) -> None:
        self.density = density
        self.centre = centre
        self.axes = axes
        self.sd = sd
        self.size = density.size

    def start(self, rng: np.random.Generator) -> np.ndarray:
        return rng.normal(0, 0.5, self.size)

    def log_density(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = self.density.log_density(self.centre + self._scaled(point))
        return value, self._scaled(gradient)

    def constrain(self, points: np.ndarray) -> dict[str, np.ndarray]:
        return self.density.constrain(self.centre + self._scaled(points))

    def _scaled(self, values: np.ndarray) -> np.ndarray:
        return np.asarray(values + (values @ self.axes * (self.sd - 1)) @ self.axes.T)


def loosened(density: Density) -> Density:
    """Find the narrow directions at the density's mode. If it has none, it is left as it is."""
    if density.size > _MOST_COORDINATES:
        return density

    def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = density.log_density(point)
        if not np.isfinite(value + gradient.sum()):
            return np.finfo(float).max, 0 * point
        return -value, -gradient

    start = density.start(np.random.default_rng(0))  # the same coordinates whatever the fit's seed
    centre = minimize(loss, start, jac=True, method="L-BFGS-B", options={"maxfun": 500, "maxcor": 30}).x
    slope = loss(centre)[1]
    curvature = np.array([loss(centre + _STEP * axis)[1] - slope for axis in np.eye(density.size)]) / _STEP
    values, axes = np.linalg.eigh((curvature + curvature.T) / 2)
    is_stiff = values > _STIFF
    if not is_stiff.any():
        return density
    return Loosened(density, centre, axes[:, is_stiff], values[is_stiff] ** -0.5)
