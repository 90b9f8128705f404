"""Sampling with PyMC's own step methods, for the samplers that the papers describe."""

import logging
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from shelfwise.inference.modes import NUMBA
from shelfwise.inference.sampling import Sampling, resolve_cores

_STATISTICS = ("diverging", "energy", "lp", "tree_depth", "n_steps", "step_size")


def sample_steps(
    model: pm.Model,
    steps: Callable[[], Sequence[Any]],
    kept: Sequence[str],
    start: Callable[[np.random.Generator], Mapping[str, np.ndarray]],
    sampling: Sampling,
    *,
    seed: int,
    cores: int | None,
    progress: bool,
) -> tuple[dict[str, np.ndarray], xr.Dataset]:
    """The `kept` variables' draws with the chains end to end, and NUTS's statistics if it is among the steps.

    `start` gives values on the variables' own scales. Several chains run as spawned processes.
    """
    rng, log = np.random.default_rng(seed), logging.getLogger("pymc")
    level = log.level
    log.setLevel(level if progress else logging.WARNING)
    try:
        with model:
            trace = pm.sample(
                sampling.draws * sampling.thin,
                tune=sampling.tune,
                chains=sampling.chains,
                cores=min(resolve_cores(cores), sampling.chains),
                step=steps(),
                initvals=[dict(start(rng)) for _ in range(sampling.chains)],
                var_names=list(kept),
                random_seed=rng,
                mp_ctx="spawn",
                compile_kwargs={"mode": NUMBA},  # PyMC 5's default, C, has no BLAS when installed by pip
                progressbar=progress,
                compute_convergence_checks=False,  # the fit makes its own
            )
    finally:
        log.setLevel(level)
    every = slice(sampling.thin - 1, None, sampling.thin)
    found = trace["sample_stats"]
    statistics = {name: (("chain", "draw"), found[name].values[:, every]) for name in _STATISTICS if name in found}
    coords = {"chain": np.arange(sampling.chains), "draw": np.arange(sampling.draws)}
    draws = {name: np.concatenate(trace["posterior"][name].values[:, every]) for name in kept}
    return draws, xr.Dataset(statistics, coords)
