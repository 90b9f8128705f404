"""Sampling with PyMC's own step methods, for the samplers that the papers describe."""

import logging
import signal
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from loky.backend import get_context

from shelfwise.inference.modes import NUMBA
from shelfwise.inference.sampling import Sampling, resolve_cores

_STATISTICS = ("diverging", "energy", "lp", "tree_depth", "n_steps", "step_size")


class _Interrupted(BaseException):
    """A Ctrl-C that PyMC lets through. It answers a KeyboardInterrupt with the draws so far."""


@contextmanager
def _stopping_at_ctrl_c() -> Iterator[None]:
    def stop(*_: object) -> None:
        raise _Interrupted

    is_main = threading.current_thread() is threading.main_thread()
    if is_ours := is_main and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, stop)
    try:
        yield
    except _Interrupted:
        raise KeyboardInterrupt from None
    finally:
        if is_ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)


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

    `start` gives values on the variables' own scales. Several chains run as processes.
    """
    rng, log = np.random.default_rng(seed), logging.getLogger("pymc")
    level = log.level
    log.setLevel(level if progress else logging.WARNING)
    try:
        with model, _stopping_at_ctrl_c():
            trace = pm.sample(
                sampling.draws * sampling.thin,
                tune=sampling.tune,
                chains=sampling.chains,
                cores=min(resolve_cores(cores), sampling.chains),
                step=steps(),
                initvals=[dict(start(rng)) for _ in range(sampling.chains)],
                var_names=list(kept),
                random_seed=rng,
                mp_ctx=get_context("loky"),  # unlike "spawn", it does not run the user's script again
                compile_kwargs={"mode": NUMBA},  # PyMC 5's default, C, has no BLAS when installed by pip
                progressbar=progress,
                compute_convergence_checks=False,  # the fit makes its own
            )
    finally:
        log.setLevel(level)
    if trace["posterior"][kept[0]].shape[:2] != (sampling.chains, sampling.draws * sampling.thin):
        raise KeyboardInterrupt  # raised by a handler of the user's own, and caught by PyMC
    every = slice(sampling.thin - 1, None, sampling.thin)
    found = trace["sample_stats"]
    statistics = {name: (("chain", "draw"), found[name].values[:, every]) for name in _STATISTICS if name in found}
    coords = {"chain": np.arange(sampling.chains), "draw": np.arange(sampling.draws)}
    draws = {name: np.concatenate(trace["posterior"][name].values[:, every]) for name in kept}
    return draws, xr.Dataset(statistics, coords)
