"""Problems with a few parameters for each group, pooled around a population, and independent observations."""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr

from shelfwise.inference.convergence import of_approximation
from shelfwise.inference.fit import Replicas, Statistic
from shelfwise.inference.laplace import laplace_draws, refine
from shelfwise.inference.pooled_mode import SCALE_GRID, PooledMode, PopulationPrior, find_mode
from shelfwise.inference.priors import Support, from_real, to_real
from shelfwise.inference.problem import Draws, Problem, Sampled
from shelfwise.inference.sampling import Sampling

# theta (N, K), value (N,), given (N,) -> each observation's log likelihood (N,), and its gradient (N, K)
TermKernel = Callable[[np.ndarray, np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
# theta (N, K), given (N,), a random generator -> simulated values (N,)
TermSimulator = Callable[[np.ndarray, np.ndarray, np.random.Generator], np.ndarray]


class Terms(NamedTuple):
    """Observations as arrays. `given` is whatever else the kernel needs to know of one."""

    group: np.ndarray
    value: np.ndarray
    given: np.ndarray
    weight: np.ndarray

    def merged(self) -> tuple[Self, np.ndarray]:
        """Equal observations as one, in order of group, `given` and value; and where each went."""
        grouped = pd.DataFrame(self._asdict()).groupby(["group", "given", "value"])
        distinct = grouped["weight"].sum().reset_index()
        return type(self)(*(distinct[name].to_numpy(copy=True) for name in self._fields)), grouped.ngroup().to_numpy()


class GroupedProblem(Problem):
    """Group j has theta_j ~ Normal(population, scale), on the sampler's scale of each parameter.

    A parameter's prior is for the population's value; `<name>_scale` is for the spread between groups. With
    one group there is no spread. `observations` has the `keys` that tell groups apart, `value`, and
    optionally `weight`.
    """

    methods: ClassVar[tuple[str, ...]] = ("nuts", "fast")
    parameters: tuple[str, ...]
    keys: list[str]
    term_kernel: TermKernel
    term_simulator: TermSimulator

    @property
    @abstractmethod
    def given(self) -> np.ndarray:
        """`Terms.given`."""

    @property
    @abstractmethod
    def parts(self) -> Mapping[str, np.ndarray]:
        """The built model's observed variables, and which observations each holds."""

    @abstractmethod
    def guesses(self) -> list[np.ndarray]:
        """Values of theta, (J, K), from which to look for the mode."""

    @property
    def statistics(self) -> Mapping[str, Statistic] | None:
        return None

    @cached_property
    def groups(self) -> pd.DataFrame:
        if not self.keys:
            return pd.DataFrame(index=[0])
        return self.observations[self.keys].drop_duplicates().sort_values(self.keys[::-1], ignore_index=True)

    @property
    def pooled(self) -> bool:
        return len(self.groups) > 1

    def locate(self, rows: pd.DataFrame) -> np.ndarray:
        """Each row's group, or -1 for one that was not fitted."""
        if not self.keys:
            return np.zeros(len(rows), np.int64)
        wanted = pd.MultiIndex.from_frame(rows[self.keys].astype(str))
        return np.asarray(pd.MultiIndex.from_frame(self.groups).get_indexer(wanted), np.int64)

    @cached_property
    def terms(self) -> Terms:
        rows = self.observations
        weight = rows["weight"].to_numpy(float) if "weight" in rows else np.ones(len(rows))
        return Terms(self.locate(rows), rows["value"].to_numpy(float), self.given.astype(float), weight)

    @cached_property
    def merged(self) -> tuple[Terms, np.ndarray]:
        return self.terms.merged()

    @property
    def supports(self) -> list[Support]:
        return [self.priors[name].support for name in self.parameters]

    @property
    def coords(self) -> dict[str, Any]:
        return {"group": [" / ".join(row) or "all" for row in self.groups.to_numpy()], "parameter": self.parameters}

    @property
    def dims(self) -> dict[str, tuple[str, ...]]:
        return {"group_parameters": ("group", "parameter")}

    def build(self) -> Any:
        from shelfwise.inference.grouped_graph import build_grouped

        parts = {name: Terms(*(x[rows] for x in self.terms)) for name, rows in self.parts.items() if rows.any()}
        return build_grouped(self, parts)

    @cached_property
    def posterior(self) -> Any:
        from shelfwise.inference.compiled import posterior_of
        from shelfwise.inference.grouped_graph import build_grouped

        return posterior_of(build_grouped(self, {"observed": self.merged[0]}), self.graph_key)

    def group_likelihood(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        group, value, given, weight = self.merged[0]
        terms, gradient = self.term_kernel(theta[group], value, given)
        totals = [np.bincount(group, weight * column, len(theta)) for column in (terms, *gradient.T)]
        return totals[0], np.stack(totals[1:], axis=1)

    @cached_property
    def population_prior(self) -> PopulationPrior:
        priors = [self.priors[name] for name in self.parameters]
        low, high = np.transpose([to_real(x.to_scipy().ppf([0.158655, 0.841345]), x.support) for x in priors])
        scales = [self.priors[f"{name}_scale"].to_scipy().logpdf(SCALE_GRID) for name in self.parameters]
        density = np.transpose(scales) + np.log(SCALE_GRID)[:, None]
        if not self.pooled:
            density[1:] = -np.inf
        return PopulationPrior((low + high) / 2, (high - low) / 2, density)

    @cached_property
    def mode(self) -> PooledMode:
        return find_mode(self.group_likelihood, self.population_prior, self.guesses())

    def start(self, rng: np.random.Generator) -> dict[str, np.ndarray]:
        mode = self.mode
        return {
            **dict(zip(self.parameters, rng.normal(mode.mean, 0.2), strict=True)),
            **{f"{x}_scale": rng.normal(np.log(y), 0.2, ()) for x, y in zip(self.parameters, mode.scale, strict=True)},
            "group_parameters": rng.normal(0, 0.5, mode.theta.shape),
        }

    def sample(self, sampling: Sampling, seed: int, cores: int | None, progress: bool) -> Sampled:
        if sampling.method != "fast":
            return super().sample(sampling, seed, cores, progress)
        rng, prior = np.random.default_rng(seed), self.population_prior
        found = laplace_draws(refine(self.group_likelihood, self.mode, prior, rng), prior, sampling.draws, rng)
        draws = {x: from_real(found.mean[:, at], self.supports[at]) for at, x in enumerate(self.parameters)}
        if self.pooled:
            draws |= {f"{name}_scale": found.scale[:, at] for at, name in enumerate(self.parameters)}
            draws["group_parameters"] = found.theta
        return {name: x[None] for name, x in draws.items()}, xr.Dataset(), of_approximation(self.mode.converged)

    def theta(self, draws: Draws, groups: pd.DataFrame | None = None) -> np.ndarray:
        """(draw, group, K), for the fitted groups or the given ones. A new group is drawn from the population."""
        population = np.stack([to_real(draws[x], y) for x, y in zip(self.parameters, self.supports, strict=True)], 1)
        where = np.arange(len(self.groups)) if groups is None else self.locate(groups)
        if not self.pooled:
            return np.repeat(population[:, None], len(where), axis=1)
        theta, scale = draws["group_parameters"][:, where], np.stack([draws[f"{x}_scale"] for x in self.parameters], 1)
        # The same noise for every new group, so that an answer does not depend on which others are asked about
        noise = np.random.default_rng(0).standard_normal(scale.shape)
        theta[:, where < 0] = (population + scale * noise)[:, None]
        return theta

    def values(self, draws: Draws, groups: pd.DataFrame | None = None) -> dict[str, np.ndarray]:
        """`theta` by name, each on its own scale."""
        theta = self.theta(draws, groups)
        return {name: from_real(theta[..., at], self.supports[at]) for at, name in enumerate(self.parameters)}

    def log_likelihood(self, draws: Draws, of: Self | None = None) -> np.ndarray:
        """Of this problem's observations, or of another's under the same model."""
        of = of or self
        (group, value, given, _), origin = of.merged
        distinct = np.array([self.term_kernel(theta[group], value, given)[0] for theta in self.theta(draws, of.groups)])
        terms = distinct[:, origin]
        terms *= of.terms.weight
        return np.asarray(terms)

    def replicas(self, draws: Draws, rng: np.random.Generator) -> Replicas:
        values = [self.term_simulator(theta[self.terms.group], self.terms.given, rng) for theta in self.theta(draws)]
        return Replicas(self.observations, np.array(values), self.statistics)
