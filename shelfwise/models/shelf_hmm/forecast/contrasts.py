"""The fitted periods over again, in two scenarios."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from shelfwise.data.errors import DataWarning
from shelfwise.inference.sampling import resolve_seed, seed_for
from shelfwise.models.shelf_hmm.design.what_if import with_values
from shelfwise.models.shelf_hmm.forecast.paths import moved_in_replicates, replay
from shelfwise.models.shelf_hmm.states.parameters import in_proportion
from shelfwise.models.shelf_hmm.states.posterior import ShelfPosterior


def contrast_draws(
    fit: ShelfPosterior, scenario: Mapping[str, Any], baseline: Mapping[str, Any] | None, draws: int, seed: int | None
) -> xr.Dataset:
    backend, fitted, seed = fit.parameters.backend, fit.data.design, resolve_seed(seed)
    designs = [with_values(fit.data.encoding, fitted, x or {})[0] for x in (baseline, scenario)]
    moving = moved_in_replicates(backend)
    held = [x.key for x in fit.data.encoding.terms if x.has_memory and x not in moving and "demand" in x.predictors]
    if getattr(backend.layout, "drift", False):
        held.insert(0, "drift")
    if held:
        message = f"{', '.join(held)} stays as it was in both scenarios, and takes up part of any lasting effect."
        warnings.warn(f"{fit.name}: {message} For a contrast, fit without it.", DataWarning, stacklevel=3)
    own = [fit.parameters.of_store(store) for store in fit.stores]
    theta = np.stack([x[in_proportion(np.full(len(x), 1 / len(x)), draws)] for x in own], axis=1)
    backends = [backend.as_fitted(np.random.default_rng(seed_for(seed, "parts")), theta, fitted) for _ in designs]
    cases = [replay(np.random.default_rng(seed), x, theta, y, moving) for x, y in zip(backends, designs, strict=True)]
    _, _, _, empty, demand, sales = np.stack(cases, axis=1)
    demand, sales = demand * fit.units_per_count, sales * fit.units_per_count
    found = {"demand": demand, "sales": sales, "lost": demand - sales, "periods_out": empty * fitted.informative}
    coords = {"case": ["baseline", "scenario"], "store": fit.stores, "date": fitted.periods.dates}
    return xr.Dataset({name: (("case", "draw", "store", "date"), x) for name, x in found.items()}, coords)
