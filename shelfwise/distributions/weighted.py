"""Observations that count more or less than once."""

from typing import Any

import pymc as pm

from shelfwise.distributions.base import Distribution


class Weighted(Distribution):
    """`Weighted(name, *, dist, weight, observed=, dims=)`: the log density of `dist`, times `weight`.

    A weight of n stands for n equal observations, and one below 1 lets old evidence fade. `dist` is any univariate
    `.dist()` with the shape of the observations, and draws are its own.
    """

    @staticmethod
    def parts(*, dist: Any, weight: Any) -> tuple[list[Any], dict[str, Any]]:
        return [dist, weight], {"dist": _draw, "logp": _logp, "signature": "(),()->()"}


def _draw(dist: Any, weight: Any, size: Any) -> Any:
    return dist + 0 * weight.astype(dist.dtype)


def _logp(value: Any, dist: Any, weight: Any) -> Any:
    return weight * pm.logp(dist, value)
