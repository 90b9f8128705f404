"""The distributions of a period's count: equation 3, and its versions for units.

Each has a compiled form too, in `kernels/shelf/emissions.py`. `rate` is the expected count per unit of exposure.
"""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from scipy.special import logit

from shelfwise.kernels.shelf import emissions


class Family(ABC):
    """By default, one whose log mean is the predictor."""

    code: int  # in the kernel, and in saved fits
    has_trials = False
    parameter = ""  # the block of its own parameter, if it has one

    def link(self, rate: Any) -> Any:
        return np.log(rate)

    def rate(self, predictor: Any) -> Any:
        """The inverse of `link`, for a PyTensor variable."""
        return predictor.exp()

    def empty(self, level: Any, epsilon: float) -> Any:
        """Equation 5: the predictor of an empty shelf, which sells this share of its usual sales."""
        return level + np.log(epsilon)

    @abstractmethod
    def dist(self, predictor: Any, exposure: Any, own: Any) -> Any: ...

    @abstractmethod
    def draw(self, rng: np.random.Generator, rate: np.ndarray, exposure: Any, own: np.ndarray) -> np.ndarray: ...


class Poisson(Family):
    code = emissions.POISSON

    def dist(self, predictor: Any, exposure: Any, own: Any) -> Any:
        import pymc as pm

        return pm.Poisson.dist(exposure * self.rate(predictor))

    def draw(self, rng: np.random.Generator, rate: np.ndarray, exposure: Any, own: np.ndarray) -> np.ndarray:
        return rng.poisson(np.minimum(rate * exposure, 1e15))  # NumPy refuses the larger means of a wide prior


class NegativeBinomial(Poisson):
    code, parameter = emissions.NEGATIVE_BINOMIAL, "log_dispersion"

    def dist(self, predictor: Any, exposure: Any, own: Any) -> Any:
        import pymc as pm

        return pm.NegativeBinomial.dist(mu=exposure * self.rate(predictor), alpha=own.exp())

    def draw(self, rng: np.random.Generator, rate: np.ndarray, exposure: Any, own: np.ndarray) -> np.ndarray:
        return super().draw(rng, rng.gamma(np.exp(own), rate * exposure / np.exp(own)), 1.0, own)


class Binomial(Family):
    code, has_trials = emissions.BINOMIAL, True

    def link(self, rate: Any) -> Any:
        return logit(rate)

    def rate(self, predictor: Any) -> Any:
        import pymc as pm

        return pm.math.sigmoid(predictor)

    def empty(self, level: Any, epsilon: float) -> Any:
        """Equation 5: an empty shelf sells with this chance."""
        return level.zeros_like() + logit(epsilon)

    def dist(self, predictor: Any, exposure: Any, own: Any) -> Any:
        import pymc as pm

        return pm.Binomial.dist(exposure, logit_p=predictor)

    def draw(self, rng: np.random.Generator, rate: np.ndarray, exposure: Any, own: np.ndarray) -> np.ndarray:
        return rng.binomial(exposure.astype(np.int64), rate)


FAMILIES: dict[str, Family] = {"binomial": Binomial(), "negative_binomial": NegativeBinomial(), "poisson": Poisson()}
