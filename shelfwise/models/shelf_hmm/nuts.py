"""Sample the model with NUTS, in a form that many products can share one compilation of."""

from functools import cached_property

import numpy as np
import pymc as pm
import xarray as xr

from shelfwise.inference.bridge import LogDensity
from shelfwise.inference.compiled import Posterior, compile_once
from shelfwise.inference.merged_priors import MergedPriors
from shelfwise.inference.pooling import evidence_for_mean
from shelfwise.inference.sampling import Sampling, sample_nuts
from shelfwise.models.shelf_hmm.graph import add_stores, store_data
from shelfwise.models.shelf_hmm.problem import Problem


class SharedModel:
    """`graph.build_model` with its priors merged and no labels, so that only its data says what it is for."""

    def __init__(self, problem: Problem) -> None:
        self.problem, layout = problem, problem.layout
        sizes = [where.stop - where.start for where in layout.slices.values()]
        self.mean = MergedPriors("mean", [problem.priors[block] for block in layout.blocks], sizes)
        self.scale = MergedPriors("scale", [problem.priors[f"{block}_scale"] for block in layout.blocks], sizes)
        self.data = {**store_data(problem), **self.mean.data, **self.scale.data}

    @cached_property
    def posterior(self) -> Posterior:
        correlated = self.problem.correlated and self.problem.layout.size
        compiled = compile_once(("shelf_hmm", self.mean.key, self.scale.key, correlated), self.build)
        return Posterior(compiled, self.data, self.start(np.random.default_rng(0)))

    def build(self) -> pm.Model:
        with pm.Model() as model:
            data = {name: pm.Data(name, value) for name, value in self.data.items()}
            scale = self.scale.to_variable(data)
            mean = self.mean.to_variable(data, evidence_for_mean(data["store_precision"], data["store_pull"], scale))
            add_stores(self.problem, mean, scale, data, "numba", {})
        return model

    def mean_sd(self, scale: np.ndarray) -> np.ndarray:
        """The rough posterior sd of the population's mean, given its scales."""
        precision, _ = evidence_for_mean(self.data["store_precision"], self.data["store_pull"], scale)
        return np.asarray((precision + self.problem.population_prior.spread**-2) ** -0.5)

    def start(self, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """A point about half a posterior sd from the mode in every coordinate."""
        mode, size = self.problem.mode, self.problem.layout.size
        noise = rng.normal(0, 0.5, size)
        whitened = {name: part for name, part in self.mean.scatter(noise).items() if name == "mean_Normal"}
        return {
            **self.mean.scatter(mode.mean + noise * self.mean_sd(mode.scale)),
            **whitened,
            **self.scale.scatter(rng.normal(np.log(mode.scale), 0.2)),
            "store_parameters": rng.normal(0, 0.5, mode.theta.shape),
            "partial_correlation": rng.normal(0, 0.1, size * (size - 1) // 2),
        }

    def in_built_model(self, point: dict[str, np.ndarray]) -> tuple[dict[str, np.ndarray], float]:
        """The same point for `graph.build_model`, and how much lower the log density is there."""
        layout, values = self.problem.layout, self.posterior.constrain(self.posterior.flatten(point))
        named = {**point, **layout.split(self.mean.gather(values)), **layout.split(self.scale.gather(point), "_scale")}
        log_sd = self.mean.scatter(np.log(self.mean_sd(self.scale.gather(values))))
        return named, float(np.sum(log_sd.get("mean_Normal", 0.0)))

    def unconstrained(self, draws: xr.Dataset) -> tuple[LogDensity, np.ndarray]:
        """The inverse of `sample`, with the density that the sampler saw."""
        layout = self.problem.layout
        merged = {**self.mean.scatter(layout.join(draws)), **self.scale.scatter(layout.join(draws, "_scale"))}
        points = self.posterior.unconstrain({**{str(name): draws[name].values for name in draws}, **merged})
        self.posterior.compile(points[0, 0])
        return self.posterior.log_density, points

    def sample(
        self, sampling: Sampling, *, seed: int, cores: int | None, progress: bool
    ) -> tuple[dict[str, np.ndarray], xr.Dataset]:
        """Draws under the names that `graph.build_model` uses, and the sampler's statistics."""
        draws, statistics = sample_nuts(self.posterior, self.start, sampling, seed=seed, cores=cores, progress=progress)
        layout = self.problem.layout
        named = {**layout.split(self.mean.gather(draws)), **layout.split(self.scale.gather(draws), "_scale")}
        if self.problem.correlated:
            named["partial_correlation"] = draws["partial_correlation"]
        named["store_parameters"] = draws["store_parameters"]
        return named, statistics
