"""The one call for convergence."""

import dataclasses

import xarray as xr

from shelfwise.core.fit import Fit, require_one_fit
from shelfwise.inference.convergence import Convergence, assess


def diagnose(fit: Fit) -> Convergence:
    """Whether a fit converged: `converged`, `problems` with what to try, and a `table` of every parameter.

    A fit passes with R-hat at most 1.01, at least 400 effective draws, under 0.5% divergences, BFMI of at
    least 0.3, and no chain in another mode. Chains say nothing about an approximate fit, whose table has
    only means and sds.
    """
    require_one_fit(fit)
    if not fit.convergence.approximate:
        return fit.convergence if fit.convergence.table is not None else assess(fit.sampled, fit.sample_stats)
    table = assess(fit.posterior, xr.Dataset()).table
    assert table is not None
    return dataclasses.replace(fit.convergence, table=table[["mean", "sd"]])
