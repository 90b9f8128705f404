"""The one call for convergence."""

import dataclasses

import xarray as xr

from shelfwise.core.fit import Fit, require_one_fit
from shelfwise.inference.convergence import Convergence, assess


def diagnose(fit: Fit) -> Convergence:
    """Say whether a fit converged, and what to try if not.

    A fit passes with R-hat at most 1.01, at least 400 effective draws, under 0.5% divergences, BFMI of at least 0.3,
    and no chain in another mode. Chains say nothing about an approximate fit.

    Args:
        fit: Of any model. Of several products' fits, choose one.

    Returns:
        A `Convergence`.

    >>> sales = sw.ShelfHMM().simulate(stores=2, periods=60, seed=1).sales
    >>> print(sw.diagnose(sw.ShelfHMM().fit(sales, method="fast", seed=1)))
    Approximate: the search for the mode converged, but no chains were run to check its shape.
    """
    require_one_fit(fit)
    if not fit.convergence.approximate:
        if fit.convergence.table is not None:
            return fit.convergence
        return dataclasses.replace(fit.convergence, table=assess(fit.sampled, fit.sample_stats).table)
    table = assess(fit.posterior, xr.Dataset()).table
    assert table is not None
    return dataclasses.replace(fit.convergence, table=table[["mean", "sd"]])
