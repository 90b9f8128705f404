"""Counts that a stockout may have cut short."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from shelfwise.distributions.base import Distribution
from shelfwise.distributions.ops import LikelihoodOp
from shelfwise.kernels.counts import count_terms, draw_counts


class CensoredCounts(Distribution):
    """`CensoredCounts(name, *, mu, alpha=None, censored=0, nonzero=False, kernel=True, observed=, dims=)`.

    PyMC's negative binomial (or without `alpha`, its Poisson), under `pm.Censored` with some chance.

    Args:
        mu: The mean of demand.
        alpha: Its shape, where variance = mu + mu^2 / alpha.
        censored: The chance that the shelf ran out, so that demand was at least the count. The log densities of the
            two cases are averaged with these weights.
        nonzero: Whether the count is known to be there only because it is not 0, as a first sale is.
        kernel: Whether to sum the tail in Numba, which is faster, and keeps its digits far from the mean.

    Draws are of demand, whatever the stock.

    >>> with pm.Model():
    ...     mean = pm.Gamma("mean", 4, 1)
    ...     sales = CensoredCounts("sales", mu=mean, alpha=3, censored=[0, 1, 0.4], observed=[2, 5, 0])
    """

    @staticmethod
    def parts(
        *, mu: Any, alpha: Any = None, censored: Any = 0.0, nonzero: Any = False, kernel: bool = True
    ) -> tuple[list[Any], dict[str, Any]]:
        parameters = [censored, nonzero, mu] + [alpha] * (alpha is not None)
        return parameters, {"logp": _kernel_logp if kernel else _logp, "random": _random, "dtype": "int64"}


def _logp(count: Any, censored: Any, nonzero: Any, mu: Any, alpha: Any = None) -> Any:
    demand = pm.Poisson.dist(mu) if alpha is None else pm.NegativeBinomial.dist(mu=mu, alpha=alpha)

    def at_least(stock: Any) -> Any:
        return pm.logp(pm.Censored.dist(demand, lower=None, upper=stock), stock)

    ran_out = at_least(pt.where((censored > 0) & (count > 0), count, 1)) * (count > 0)
    return (1 - censored) * pm.logp(demand, count) + censored * ran_out - nonzero * at_least(pt.ones_like(count))


class CountLikelihood(LikelihoodOp):
    """(ln mu and perhaps ln alpha, (n, K); count; censored; nonzero)."""

    input_dtypes, differentiable = ("float64",) * 4, 1

    def jittable(self) -> Callable[..., Any]:
        def run(theta: Any, count: Any, censored: Any, nonzero: Any) -> Any:
            if not len(theta) == count.size == censored.size == nonzero.size:
                raise ValueError("The counts and their parameters differ in length.")
            return count_terms(np.ascontiguousarray(theta), count.copy(), censored.copy(), nonzero.copy())

        return run


def _kernel_logp(count: Any, censored: Any, nonzero: Any, *parameters: Any) -> Any:
    count, *rest = pt.broadcast_arrays(count, censored, nonzero, *parameters)
    censored, nonzero, *flat = (x.ravel() for x in rest)
    terms = CountLikelihood()(pt.log(pt.stack(flat, axis=1)), count.ravel(), censored, nonzero)[0]
    return terms.reshape(count.shape, ndim=count.ndim)


def _random(_: Any, nonzero: Any, mu: Any, alpha: Any = 1e9, rng: Any = None, size: Any = None) -> np.ndarray:
    shape = np.broadcast_shapes(*map(np.shape, (_, nonzero, mu, alpha)), () if size is None else tuple(size))
    mu, alpha, nonzero = (np.broadcast_to(x, shape).ravel() for x in (mu, alpha, nonzero))
    return draw_counts(mu, alpha, nonzero, rng).reshape(shape)
