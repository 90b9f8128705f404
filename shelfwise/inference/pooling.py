"""PyMC variables for groups pooled around a population, in coordinates that NUTS finds easy, and for missing data."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform


class Whitening(Transform):
    """Measures each group parameter from its rough posterior given the population, in posterior sds.

    A centred hierarchy has a funnel where the data are weak, and a non-centred one where they are strong;
    most models have parameters of both kinds. With a rough `precision` and precision-weighted estimate
    (`pull`) from each group's data, this is non-centred where precision is zero and centred where it is
    large. It only changes coordinates: a poor guess slows sampling and leaves the posterior as it is.
    """

    name = "whitened"
    ndim_supp = 1

    def _centre_and_sd(self, inputs: tuple[Any, ...]) -> tuple[Any, Any]:
        precision, pull, mean, scale = inputs[1:5]  # after the size
        variance = scale**2
        shrunk = 1 / (1 + precision * variance)
        return (mean + pull * variance) * shrunk, scale * pt.sqrt(shrunk)

    def forward(self, value: Any, *inputs: Any) -> Any:
        centre, sd = self._centre_and_sd(inputs)
        return (value - centre) / sd

    def backward(self, value: Any, *inputs: Any) -> Any:
        centre, sd = self._centre_and_sd(inputs)
        return centre + sd * value

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return pt.log(self._centre_and_sd(inputs)[1]).sum(axis=-1)


def evidence_for_mean(precision: Any, pull: Any, scale: Any) -> tuple[Any, Any]:
    """What the groups' rough evidence, (J, K), says of the population's mean at given scales.

    With few groups a small scale pins the mean, which is a second funnel unless the mean is whitened too.
    """
    shrunk = 1 / (1 + precision * scale**2)
    return (precision * shrunk).sum(axis=0), (pull * shrunk).sum(axis=0)


def pooled_normal(name: str, mean: Any, scale: Any, *, precision: Any, pull: Any, dims: Any, factor: Any = None) -> Any:
    """A (group, parameter) variable around `mean`, correlated if a correlation `factor` is given."""
    correlation = () if factor is None else (factor,)
    # The transform can reach only the variable's own inputs, so precision and pull are among them.
    return pm.CustomDist(
        name,
        precision,
        pull,
        mean,
        scale,
        *correlation,
        dist=_draw,
        logp=_log_density,
        support_point=_rough_posterior_mean,
        signature="(k),(k),(k),(k)" + ",(k,k)" * len(correlation) + "->(k)",
        class_name="PooledNormal",
        default_transform=Whitening(),
        dims=dims,
    )


def _draw(precision: Any, pull: Any, mean: Any, scale: Any, *factor_and_size: Any) -> Any:
    noise = pm.Normal.dist(shape=precision.shape)
    return mean + scale * (noise @ factor_and_size[0].T if len(factor_and_size) > 1 else noise)


def _log_density(value: Any, precision: Any, pull: Any, mean: Any, scale: Any, factor: Any = None) -> Any:
    standard, log_spread = (value - mean) / scale, pt.log(scale) + np.log(2 * np.pi) / 2
    if factor is not None:
        standard = pt.linalg.solve_triangular(factor, standard.T, lower=True).T
        log_spread += pt.log(pt.diagonal(factor))
    return -(standard**2).sum(axis=-1) / 2 - log_spread.sum()


def _rough_posterior_mean(_: Any, *inputs: Any) -> Any:
    return Whitening().backward(0.0, *inputs)


def flat_latent(name: str, dim: str) -> Any:
    """Missing data whose density is part of the likelihood. Predictive samplers draw it, but have no use for it."""
    return pm.CustomDist(name, logp=pt.zeros_like, random=_standard_normal, dims=dim)


def _standard_normal(rng: Any = None, size: Any = None) -> Any:
    return rng.standard_normal(size)
