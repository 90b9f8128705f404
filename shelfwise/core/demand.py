"""The forms in which a demand distribution can be given: from SciPy, as a pmf, or from a fit."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from shelfwise.data.amounts import amounts
from shelfwise.data.errors import InputError


@dataclass(frozen=True, eq=False, repr=False)
class UncertainDemand:
    """Posterior draws of one series' negative binomial demand. A `shape` of inf is the Poisson."""

    mean: np.ndarray
    shape: np.ndarray

    def __repr__(self) -> str:
        return f"UncertainDemand(mean {self.mean.mean():.3g} ± {self.mean.std():.2g}, {len(self.mean)} draws)"

    def distributions(self) -> Any:
        """A frozen SciPy distribution, with a row per draw."""
        from scipy import stats

        mean, shape = self.mean[:, None], self.shape[:, None]
        return stats.poisson(mean) if np.isinf(shape).all() else stats.nbinom(shape, shape / (shape + mean))


def checked_demand(demand: Any) -> Any:
    """An `UncertainDemand`, a checked pmf, or a SciPy distribution."""
    if callable(getattr(demand, "distribution", None)):
        return demand.distribution()
    if isinstance(demand, UncertainDemand):
        return demand
    if hasattr(demand, "cdf"):
        if getattr(demand, "numargs", 0):
            raise InputError("Give the distribution its parameters, as in scipy.stats.poisson(3).")
        return demand
    if np.ndim(demand) != 1:
        raise InputError("demand must be a frozen SciPy distribution, a list of P(0), P(1), ..., or a demand fit.")
    pmf = amounts("Each entry of a pmf", demand, most=1)
    if abs(pmf.sum() - 1) > 1e-6:
        raise InputError(f"The pmf sums to {pmf.sum():.6g}, not 1. Give P(0), P(1), ... with the whole tail.")
    return pmf / pmf.sum()


def checked_mean(distribution: Any) -> float:
    mean = distribution.mean()
    if np.ndim(mean) or not np.isfinite(mean):
        raise InputError("demand must be one distribution with a finite mean. Check its parameters.")
    return float(mean)


def is_on_counts(distribution: Any) -> bool:
    """Whether all its mass is on 0, 1, 2, ..."""
    from scipy import stats

    family = getattr(distribution, "dist", None)
    if isinstance(family, stats.rv_discrete) and not hasattr(family, "xk"):  # the usual case, and far quicker
        return bool(distribution.support()[0] >= 0 and distribution.support()[0] % 1 == 0)
    counts = np.arange(np.floor(min(distribution.median(), 1e6)) + 1)
    return is_discrete(distribution) and bool(
        abs(distribution.pmf(counts).sum() - distribution.cdf(counts[-1] + 0.999)) < 1e-9
    )


def quantile(distribution: Any, share: Any) -> Any:
    """SciPy's two generations of distribution name this differently."""
    return distribution.ppf(share) if hasattr(distribution, "ppf") else distribution.icdf(share)


def is_discrete(distribution: Any) -> bool:
    return hasattr(getattr(distribution, "dist", distribution), "pmf") and bool(
        distribution.pmf(distribution.median()) > 0
    )
