"""Sampling with PyMC's own step methods, for the samplers that the papers describe."""

import logging
import signal
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from copy import deepcopy
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from shelfwise.inference.modes import NUMBA
from shelfwise.inference.processes import process_pool
from shelfwise.inference.sampling import Sampling, resolve_cores

Draws = dict[str, np.ndarray]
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
    build: Callable[[], pm.Model],
    steps: Callable[[pm.Model], Sequence[Any]],
    kept: Sequence[str],
    start: Callable[[np.random.Generator], Mapping[str, np.ndarray]],
    sampling: Sampling,
    *,
    seed: int,
    cores: int | None,
    progress: bool,
) -> tuple[dict[str, np.ndarray], xr.Dataset]:
    """The `kept` variables' draws with the chains end to end, and NUTS's statistics if it is among the steps.

    `start` gives values on the variables' own scales. This process shares the chains with others, since PyMC's own
    would run the user's script again. Each calls `build`, since a user's pickled `CustomDist` loses its logp. Each
    chain has its own seed, whatever the number of cores.
    """
    rng, shares = np.random.default_rng(seed), min(resolve_cores(cores), sampling.chains)
    starts = [(dict(start(rng)), int(rng.integers(2**63))) for _ in range(sampling.chains)]
    ours, *others = ([starts[at] for at in share] for share in np.array_split(range(sampling.chains), shares))
    run = partial(_run_chains, build, steps, kept, sampling)
    with process_pool(max(len(others), 1)) as pool:
        running = [pool.submit(run, share, False) for share in others]
        chains = run(ours, progress) + [chain for future in running for chain in future.result()]
    statistics = {x: (("chain", "draw"), np.stack([found[x] for _, found in chains])) for x in chains[0][1]}
    coords = {"chain": np.arange(sampling.chains), "draw": np.arange(sampling.draws)}
    return {x: np.concatenate([draws[x] for draws, _ in chains]) for x in kept}, xr.Dataset(statistics, coords)


def _run_chains(
    build: Callable[[], pm.Model],
    steps: Callable[[pm.Model], Sequence[Any]],
    kept: Sequence[str],
    sampling: Sampling,
    starts: Sequence[tuple[Draws, int]],
    progress: bool,
) -> list[tuple[Draws, Draws]]:
    """Each chain's draws and statistics, from its initial values and its seed."""
    log, every, chains = logging.getLogger("pymc"), slice(sampling.thin - 1, None, sampling.thin), []
    level = log.level
    log.setLevel(logging.WARNING)  # it would announce each chain as a run of its own
    try:
        with build() as model, _stopping_at_ctrl_c():
            untuned = [(step, step.sampling_state) for step in steps(model)]
            for values, seed in starts:
                for step, state in untuned:
                    step.sampling_state = deepcopy(state)
                trace = pm.sample(
                    sampling.draws * sampling.thin,
                    tune=sampling.tune,
                    chains=1,
                    step=[step for step, _ in untuned],
                    initvals=values,
                    var_names=list(kept),
                    random_seed=seed,
                    compile_kwargs={"mode": NUMBA},  # PyMC 5's default, C, has no BLAS when installed by pip
                    progressbar=progress,
                    compute_convergence_checks=False,  # the fit makes its own
                )
                draws, found = trace["posterior"], trace["sample_stats"]
                if draws.sizes["draw"] < sampling.draws * sampling.thin:
                    raise KeyboardInterrupt  # raised by a handler of the user's own, and caught by PyMC
                statistics = {name: found[name].values[0, every] for name in _STATISTICS if name in found}
                chains.append(({name: draws[name].values[0, every] for name in kept}, statistics))
    finally:
        log.setLevel(level)
    return chains
