"""What becomes of the shelf model's NUTS draws: they are rounded, and if the chains disagree, explained."""

import dataclasses

import numpy as np
import xarray as xr

from shelfwise.inference.convergence import Convergence
from shelfwise.kernels.chains import smooth
from shelfwise.models.shelf_hmm.backends.kernel import KernelBackend
from shelfwise.models.shelf_hmm.data import ShelfData
from shelfwise.models.shelf_hmm.design.layout import Layout

_STEPS_PER_SD = 8  # at least, and so rounding adds about 0.06% to a variance
_SCALE_STEPS = 128


def rounded(posterior: xr.Dataset, layout: Layout) -> xr.Dataset:
    """Without the digits that are far below the Monte Carlo error, which are most of a saved fit.

    A step is small beside the draw's own scale too, since given a small scale the stores lie close to their mean.
    """
    if "partial_correlation" in posterior or posterior.sizes["draw"] < 100:
        return posterior  # correlations can make a posterior far narrower than any of its margins
    mean, scale, theta = layout.join(posterior), layout.join(posterior, "_scale"), posterior["store_parameters"].values
    found = {
        **layout.split(_to_step(mean, np.minimum(mean.std((0, 1)), scale / theta.shape[2] ** 0.5) / _STEPS_PER_SD)),
        **layout.split(_to_step(scale, np.minimum(scale / _SCALE_STEPS, scale.std((0, 1)) / 16)), "_scale"),
        "store_parameters": _to_step(theta, np.minimum(theta.std((0, 1)), scale[:, :, None]) / _STEPS_PER_SD),
    }
    return posterior.copy(data=found)


def _to_step(values: np.ndarray, largest: np.ndarray) -> np.ndarray:
    """To a power of two, so that the last bits are all zero."""
    step = np.exp2(np.floor(np.log2(largest.clip(1e-200))))
    return np.asarray(np.round(values / step) * step + 0.0)


def explained(verdict: Convergence, posterior: xr.Dataset, data: ShelfData) -> Convergence:
    """With the store on which the chains agree least, if there are many ways to give its periods their states."""
    if verdict.converged or verdict.table is None or len(data.layout.states) == 1 or posterior.sizes["chain"] < 2:
        return verdict
    if data.needs_graph:
        return verdict
    theta = posterior["store_parameters"].values
    effective = verdict.table.loc[verdict.table.index.str.startswith("store_parameters["), "ess_bulk"].fillna(0)
    store = int(effective.to_numpy().reshape(theta.shape[2:]).min(axis=1).argmin())
    draws, counted = np.concatenate(theta[:, :: max(theta.shape[1] // 50, 1), store]), data.design.informative[store]
    chains = KernelBackend(data.layout).chains(draws[None], data.design.take([store]))
    periods = smooth(chains, 0, data.design.panel.start[store]).smoothed @ counted
    fewest, most = np.quantile(periods, [0.05, 0.95], axis=0)
    state = int((most - fewest).argmax())
    if not most[state] - fewest[state] > 0.1 * counted.sum():
        return verdict
    name = data.layout.states[state]
    mend = "inspections of that store" if name == "out_of_stock" else "a longer history, or fewer states,"
    reason = (
        f"The sales of store {data.stores[store]!r} can be read in several ways, with {fewest[state]:.0f} to "
        f"{most[state]:.0f} of its {counted.sum()} periods in the state {name!r}: {mend} would help to settle it."
    )
    return dataclasses.replace(verdict, problems=(*verdict.problems, reason))
