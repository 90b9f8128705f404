"""How long to sample, and NUTS through nutpie."""

import dataclasses
import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Protocol, Self

import numpy as np
import xarray as xr

from shelfwise.data.errors import InputError
from shelfwise.data.keywords import with_keywords
from shelfwise.data.options import require_choice
from shelfwise.inference.convergence import Convergence

_MUCH_DATA, _USUAL_DEPTH = 3000, 10
_METHOD_DEFAULTS = {
    "fast": {"draws": 100},  # independent and balanced, and few enough to keep for a whole chain
    "paper": {"thin": 4},  # tastes and their spread move only in small steps together
    "metropolis": {"tune": 2000, "thin": 10},  # a random walk moves little in a step
}

# nutpie's names, and ArviZ's
_STATISTICS = {
    "diverging": "diverging",
    "energy": "energy",
    "logp": "lp",
    "depth": "tree_depth",
    "maxdepth_reached": "reached_max_treedepth",
    "n_steps": "n_steps",
    "step_size": "step_size",
}


@dataclass(frozen=True)
class Sampling:
    """How long and how carefully to sample."""

    method: str = "nuts"
    draws: int = 1000
    tune: int = 500
    chains: int = 4
    target_accept: float | None = None  # see `for_size`
    adaptation: str | None = None  # of the mass matrix, by nutpie's name
    thin: int = 1  # steps per draw kept
    extend: bool = True
    max_depth: int = _USUAL_DEPTH  # of NUTS's tree

    @classmethod
    def of(cls, given: Mapping[str, Any], methods: tuple[str, ...] = ("nuts", "fast"), **defaults: Any) -> Self:
        """What the user has `given`, over a model's own `defaults`. None leaves an option to those."""
        known = [field.name for field in dataclasses.fields(cls)]
        for name in given.keys() - known:
            raise InputError(f"There is no sampling option {name!r}. Choose from: {', '.join(known)}.")
        given = {name: value for name, value in given.items() if value is not None}
        require_choice("method", given.get("method", "nuts"), methods)
        return cls(**{**_METHOD_DEFAULTS.get(given.get("method", "nuts"), {}), **defaults, **given})

    def for_size(self, observations: int, careful: float = 0.9) -> Self:
        """Decide what was left open. With much data the posterior is near Gaussian, so steps can be bolder,
        and scaling by the draws' variance alone moves the slowest parameters, the scales, further. `careful` is the
        `target_accept` for little data.
        """
        accept, adaptation = (0.8, "draw_diag") if observations >= _MUCH_DATA else (careful, "diag")
        return dataclasses.replace(
            self, target_accept=self.target_accept or accept, adaptation=self.adaptation or adaptation
        )

    def extended(self, verdict: Convergence) -> Self | None:
        """A longer run, if that is likely to be all that is missing. Thinning keeps the fit's size."""
        can_suffice = self.chains > 1 and self.chains * self.draws >= 2000
        if verdict.converged or not self.extend or not can_suffice or verdict.max_rhat > 1.1 or verdict.stray_chains:
            return None
        care = max(self.target_accept or 0, 0.97) if verdict.divergent_share >= 0.002 else self.target_accept
        depth = max(self.max_depth, _USUAL_DEPTH)
        return dataclasses.replace(self, thin=3 * self.thin, target_accept=care, extend=False, max_depth=depth)

    def __post_init__(self) -> None:
        for name, least in (("draws", 4), ("tune", 1), ("chains", 1), ("thin", 1), ("max_depth", 1)):
            require_whole(name, getattr(self, name), least)
            object.__setattr__(self, name, int(getattr(self, name)))
        require_choice("adaptation", self.adaptation, (None, "diag", "draw_diag"))
        if self.target_accept is not None and not 0 < self.target_accept < 1:
            raise InputError(f"target_accept must lie between 0 and 1, not {self.target_accept!r}.")


with_sampling_options = with_keywords(
    {
        "method": (None, 'The sampler: "nuts", which is exact, unless the text above says otherwise or names others.'),
        "draws": (None, 'How many to keep from each chain: 1,000, or 100 in all by the "fast" method.'),
        "tune": (None, "Steps in which each chain adapts, and that are then dropped: 300 to 500, by model."),
        "chains": (4, "Independent runs, whose agreement shows convergence."),
        "target_accept": (None, "From 0 to 1: 0.8 to 0.9, by model and size. Raise it if draws diverge."),
        "adaptation": (None, 'How nutpie learns the scales: "diag", or from 3,000 observations "draw_diag".'),
        "thin": (None, 'Steps for each draw kept: 1, or 10 for "metropolis" and 4 for "paper".'),
        "max_depth": (None, "A draw by NUTS takes fewer than 2 to this power of steps: 10, or 4 for a large logit."),
        "extend": (True, "Whether a run that nearly converges is made longer."),
    },
    seed="The same whole number gives the same result. None takes a fresh one.",
    cores="How many to use. By default all that this process may.",
    progress="Whether to show a progress bar.",
)


def require_whole(name: str, value: object, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def resolve_seed(seed: int | None) -> int:
    """The user's seed, or a fresh one that can be recorded."""
    if seed is None:
        return int(np.random.default_rng().integers(2**63))
    require_whole("seed", seed, 0)
    return int(seed)


def seed_for(seed: int, name: str) -> int:
    """A product's own seed, which does not depend on what else is fitted, or where."""
    return int.from_bytes(hashlib.sha256(f"{seed}:{name}".encode()).digest()[:7])


def resolve_cores(cores: int | None) -> int:
    """The user's number of cores, or all that this process may use, within a container's CPU limit too."""
    if cores is not None:
        require_whole("cores", cores, 1)
        return int(cores)
    from loky import cpu_count

    return int(cpu_count())


class Density(Protocol):
    """What NUTS needs of `compiled.Posterior`, or of the same posterior in other coordinates."""

    size: int

    def start(self, rng: np.random.Generator) -> np.ndarray: ...
    def log_density(self, point: np.ndarray) -> tuple[float, np.ndarray]: ...
    def constrain(self, points: np.ndarray) -> dict[str, np.ndarray]: ...


def sample_nuts(
    posterior: Density, sampling: Sampling, *, seed: int, cores: int | None, progress: bool
) -> tuple[dict[str, np.ndarray], xr.Dataset]:
    """Each free variable's draws, with the chains end to end, and the sampler's statistics."""
    from shelfwise.inference.compat import adaptation_options, checked_nutpie

    nutpie = checked_nutpie()

    def initial_point(chain_seed: int) -> np.ndarray:
        return posterior.start(np.random.default_rng(chain_seed))

    posterior.log_density(initial_point(0))  # to compile here, where Ctrl-C works, rather than in a chain
    model = nutpie.compiled_pyfunc.from_pyfunc(
        posterior.size,
        lambda: posterior.log_density,
        lambda *_: lambda point: {"point": point},
        [np.dtype(float)],
        [(posterior.size,)],
        ["point"],
        make_initial_point_fn=initial_point,
    )
    running = nutpie.sample(
        model,
        draws=sampling.draws * sampling.thin,
        tune=sampling.tune,
        chains=sampling.chains,
        target_accept=sampling.target_accept,
        maxdepth=sampling.max_depth,
        **adaptation_options(sampling.adaptation),
        seed=int(np.random.default_rng(seed).integers(2**63)),
        cores=min(resolve_cores(cores), sampling.chains),
        progress_bar=progress,
        save_warmup=False,
        blocking=False,  # when blocking, nutpie answers Ctrl-C with a partial trace
    )
    try:
        trace = running.wait()
    except BaseException:
        running.cancel()
        raise
    kept = slice(sampling.thin - 1, None, sampling.thin)
    statistics = {
        ours: (("chain", "draw"), trace["sample_stats"][its].values[:, kept]) for its, ours in _STATISTICS.items()
    }
    coords = {"chain": np.arange(sampling.chains), "draw": np.arange(sampling.draws)}
    points = np.ascontiguousarray(trace["posterior"]["point"].values[:, kept])
    return posterior.constrain(points.reshape(-1, posterior.size)), xr.Dataset(statistics, coords)
