"""Coordinates for a changed model."""

import numpy as np

from shelfwise.inference.changed import loosened


class Gaussian:
    size = 6

    def __init__(self, tightness):
        self.direction = np.ones(6) / np.sqrt(6)
        self.precision = np.eye(6) + tightness * np.outer(self.direction, self.direction)

    def start(self, rng):
        return rng.standard_normal(6)

    def log_density(self, point):
        gradient = -self.precision @ (point - 2)
        return gradient @ (point - 2) / 2, gradient

    def constrain(self, points):
        return {"x": points}


def test_a_tight_direction_is_stretched_until_the_density_is_standard_normal():
    tight, points = Gaussian(1e6), np.random.default_rng(0).standard_normal((4000, 6))
    loose = loosened(tight)
    value, gradient = loose.log_density(points[0])
    np.testing.assert_allclose([value, *gradient], [-points[0] @ points[0] / 2, *-points[0]], atol=0.02)
    along = (loose.constrain(points)["x"] - 2) @ tight.direction
    np.testing.assert_allclose(along.std(), 1e-3, rtol=0.05)


def test_a_density_without_one_is_left_alone():
    density = Gaussian(3.0)
    assert loosened(density) is density
