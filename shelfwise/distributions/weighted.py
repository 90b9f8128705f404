"""Observations that count more or less than once."""

from typing import Any

import pymc as pm

from shelfwise.distributions.base import Distribution


class Weighted(Distribution):
    """`Weighted(name, *, dist, weight, observed=, dims=)`: observations that count more or less than once.

    Args:
        dist: Any univariate `.dist()` with the shape of the observations. Draws are its own.
        weight: What each log density is multiplied by. n stands for n equal observations, and a weight below 1 lets old
            evidence fade.

    >>> with pm.Model():
    ...     finding = pm.Bernoulli.dist(pm.Beta("hit_rate", 1, 1), shape=2)
    ...     audits = Weighted("audits", dist=finding, weight=[30, 12], observed=[0, 1])
    """

    @staticmethod
    def parts(*, dist: Any, weight: Any) -> tuple[list[Any], dict[str, Any]]:
        return [dist, weight], {"dist": _draw, "logp": _logp, "signature": "(),()->()"}


def _draw(dist: Any, weight: Any, size: Any) -> Any:
    return dist + 0 * weight.astype(dist.dtype)


def _logp(value: Any, dist: Any, weight: Any) -> Any:
    return weight * pm.logp(dist, value)
