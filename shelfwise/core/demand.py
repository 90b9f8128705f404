"""The forms in which a demand distribution can be given: from SciPy, as a pmf, as draws, or from a fit."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from shelfwise.data.errors import InputError
from shelfwise.data.readers.amounts import amounts

_FEWEST_DRAWS, _MOST_VALUES, _LARGEST_COUNT = 10, 2000, 10**6


@dataclass(frozen=True, eq=False, repr=False)
class UncertainDemand:
    """Posterior draws of one series' negative binomial demand. A `shape` of inf is the Poisson."""

    mean: np.ndarray
    shape: np.ndarray
    is_new_store: bool = False

    def __repr__(self) -> str:
        new = ", of a new store" * self.is_new_store
        return f"UncertainDemand(mean {self.mean.mean():.3g} ± {self.mean.std():.2g}, {len(self.mean)} draws{new})"

    def pmf(self, counts: np.ndarray) -> np.ndarray:
        """(draw, count). Freezing a SciPy distribution takes longer than this does."""
        from scipy import stats

        mean, shape = self.mean[:, None], self.shape[:, None]
        if np.isinf(shape).all():
            return np.asarray(stats.poisson.pmf(counts, mean))
        return np.asarray(stats.nbinom.pmf(counts, shape, shape / (shape + mean)))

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
    if isinstance(demand, pd.DataFrame | xr.Dataset) or not np.ndim(demand):
        raise InputError(
            "demand must be a frozen SciPy distribution, a list of P(0), P(1), ..., a demand fit, or an array of draws "
            "such as fit.forecast_draws(7)['demand'].sel(store=name)."
        )
    if _is_draws(demand):
        return _of_draws(demand)
    pmf = amounts("Each entry of a pmf", demand, most=1)
    if abs(pmf.sum() - 1) > 1e-6:
        raise InputError(f"The pmf sums to {pmf.sum():.6g}, not 1. Give P(0), P(1), ... with the whole tail.")
    return pmf / pmf.sum()


def _is_draws(demand: Any) -> bool:
    """A plain list is a pmf if it could be meant as one."""
    values = np.asarray(demand)
    if values.dtype.kind not in "iuf":
        return False
    if (isinstance(demand, xr.DataArray) and {"draw", "sample"} & set(demand.dims)) or values.ndim > 1:
        return True
    could_be_shares = (values <= 1).all() and ((values % 1 != 0).any() or values.sum() == 1)
    return values.size >= _FEWEST_DRAWS and not could_be_shares


def _of_draws(demand: Any) -> Any:
    """Each value is one period's demand, or one season's. NaN marks a period that is missing."""
    from scipy import stats

    for key in {"store", "product", "group", "shelf"} & {*getattr(demand, "coords", ()), *getattr(demand, "dims", ())}:
        has_draws = demand.notnull().any([dim for dim in demand.dims if dim not in demand[key].dims])
        if len(names := np.unique(demand[key].values[has_draws.values])) > 1:
            first = names.tolist()[0]
            mend = f"sel({key}={first!r})" if key in demand.dims else f"where(draws[{key!r}] == {first!r})"
            raise InputError(f"These draws are of {len(names):,} {key}s. Choose one series, as in draws.{mend}.")
    values = np.asarray(demand, float).ravel()
    values = values[~np.isnan(values)]
    if values.size < _FEWEST_DRAWS or np.isinf(values).any():
        raise InputError(f"Give at least {_FEWEST_DRAWS} draws of demand, all of them finite.")
    if (values % 1 == 0).all() and values.min() >= 0 and values.max() <= _LARGEST_COUNT:
        return np.bincount(values.astype(int)) / values.size
    parts = np.array_split(np.sort(values), min(values.size, _MOST_VALUES))
    shares = pd.Series([len(x) / values.size for x in parts]).groupby(np.array([x.mean() for x in parts])).sum()
    return stats.rv_discrete(values=(shares.index.to_numpy(), shares.to_numpy()))()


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
