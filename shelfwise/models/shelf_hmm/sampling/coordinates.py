"""The coordinates in which NUTS samples the shelf model: whitened, and with each store's ridge made straight.

`kernels.ridge` describes the ridge. Chains move along a curved one so slowly that they disagree on a store's `level`.
"""

from collections.abc import Mapping
from typing import cast

import numpy as np
import pymc as pm

from shelfwise.inference.changed import AroundMode, loosened
from shelfwise.inference.compiled import Posterior
from shelfwise.inference.pooled_mode import condition
from shelfwise.inference.sampling import Density
from shelfwise.inference.whitened import WhitenedGroups
from shelfwise.kernels.ridge import Ridge, shear, shear_gradient, upper_share
from shelfwise.kernels.whitening import pooled_backward, pooled_forward
from shelfwise.models.shelf_hmm.data import ShelfData

_PROBES, _CLIMBS = 100, 4


def coordinates(posterior: Posterior, data: ShelfData) -> WhitenedGroups:
    arguments = posterior, list(data.layout.blocks), "store_parameters", data.mode, data.population_prior
    return RidgeCoordinates(data, *arguments) if "log_gap" in data.layout.blocks else WhitenedGroups(*arguments)


def of_changed_model(model: pm.Model, data: ShelfData) -> Density:
    """The unchanged model's mode still gives good starts and coordinates, to a model that has kept its parameters."""
    free, labels = {x.name for x in model.free_RVs}, list(model.coords.get("parameter") or ())
    if not {"store_parameters", *data.priors} <= free or labels != data.layout.labels:
        return Posterior(model)
    model.rvs_to_transforms[model["store_parameters"]] = None  # the coordinates take its place
    return coordinates(Posterior(model), data)


def for_sampling_changed(data: ShelfData) -> Density:
    """Give the density of a subclass's model, in the unchanged one's coordinates if it has kept the parameters."""
    density = data.density
    if not data.is_moving:
        return density if isinstance(density, Posterior) else loosened(density)
    places = data.hierarchy.places
    if any(name not in density.positions or density.positions[name].size != x.size for name, x in places.items()):
        return cast(Density, density)
    at = np.hstack([density.positions[name].ravel() for name in data.hierarchy.dims])
    return loosened(AroundMode(density, data.as_retailer().mode(1, progress=False), at))


class RidgeCoordinates(WhitenedGroups):
    def __init__(self, data: ShelfData, *arguments: object) -> None:
        super().__init__(*arguments)  # type: ignore[arg-type]
        layout, groups, mode = data.layout, self._map.groups, data.mode
        states, first = layout.structure.states, layout.structure.oos_states
        gaps = np.arange(len(layout.demand_states) - 1)
        stay = layout.slices["demand_move"].start + gaps * states + first + gaps
        columns = np.transpose([layout.slices["log_gap"].start + gaps, stay, stay + 1])
        slopes, variance = _trace_ridge(data, columns)
        offsets = -(slopes * _features(mode.theta, columns)).sum(axis=(1, 2))
        self._ridge = Ridge(int(self._map.means[0]), groups[:, 0].copy(), groups[:, columns].copy(), slopes, offsets)
        self._map.precision[:, 0], self._map.information[:, 0] = 1 / variance, mode.theta[:, 0] / variance

    def log_density(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        natural, log_jacobian = pooled_forward(point, self._map, False)
        shear(natural, self._ridge, 1.0)
        value, gradient = self.posterior.log_density(natural)
        shear_gradient(gradient, natural, self._ridge)
        return value + log_jacobian, pooled_backward(gradient, point, self._map)

    def constrain(self, points: np.ndarray) -> dict[str, np.ndarray]:
        natural = np.array([pooled_forward(x.copy(), self._map, False)[0] for x in points])
        for point in natural:
            shear(point, self._ridge, 1.0)
        return self.posterior.constrain(natural)

    def unconstrain(self, draws: Mapping[str, np.ndarray]) -> np.ndarray:
        natural = self.posterior.unconstrain(draws)
        for point in natural:
            shear(point, self._ridge, -1.0)
        return np.array([pooled_forward(x, self._map, True)[0] for x in natural])


def _features(theta: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """(store, gap, 2): what `Ridge.slopes` multiply."""
    gap, stay, fall = theta[:, columns].transpose(2, 0, 1)
    share = np.vectorize(lambda *odds: upper_share(*odds)[0])(stay, fall)
    return np.asarray(np.exp(gap)[..., None] * np.stack([np.ones_like(share), share], axis=-1))


def _trace_ridge(data: ShelfData, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Try gaps and moves from all over the rough posterior, find the best level for each, and regress it on them.

    Gives the slopes, and each level's variance across the ridge.
    """
    mode, rng = data.mode, np.random.default_rng(0)  # the same coordinates whatever the fit's seed
    rough = condition(mode.curvature, mode.information, mode.scale, data.population_prior)
    covariance = rough.covariance + rough.gain @ rough.mean_covariance @ rough.gain.mT
    varied, stiffness = columns.ravel(), mode.curvature[:, 0, 0] + mode.scale[0] ** -2
    root = np.linalg.cholesky(covariance[:, varied][:, :, varied])
    levels, features = [], []
    for _ in range(_PROBES):
        theta = mode.theta.copy()
        theta[:, varied] += (root @ rng.standard_normal((*root.shape[:2], 1)))[..., 0]
        for _ in range(_CLIMBS):
            slope = data.log_likelihood(theta)[1][:, 0] - (theta[:, 0] - mode.theta[:, 0]) / mode.scale[0] ** 2
            theta[:, 0] += np.nan_to_num(slope / stiffness).clip(-0.3, 0.3)
        levels.append(theta[:, 0])
        features.append(_features(theta, columns).reshape(len(theta), -1))
    x, y = np.stack(features, axis=1), np.stack(levels, axis=1)[..., None]
    x, y = x - x.mean(axis=1, keepdims=True), y - y.mean(axis=1, keepdims=True)
    slopes = (np.linalg.pinv(x) @ y).clip(-1.5, 1.5)
    variance = 1 / mode.curvature[:, 0, 0].clip(1e-6) + ((y - x @ slopes) ** 2).mean(axis=(1, 2))
    return slopes.reshape(len(x), -1, 2), variance
