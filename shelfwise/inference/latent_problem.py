"""Problems whose observations are blocks with latent values, which are integrated out for comparison."""

from abc import abstractmethod
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from typing import Any, Literal, Self, TypeVar

import numpy as np
import pandas as pd

from shelfwise.data.errors import InputError
from shelfwise.inference.bridge import Estimate
from shelfwise.inference.importance import BlockIntegrator
from shelfwise.inference.latent import Blocks
from shelfwise.inference.priors import from_real, to_real
from shelfwise.inference.problem import Draws, Problem, ProblemFit, log_mean
from shelfwise.inference.progress import tracked
from shelfwise.inference.sampling import settle_cores

_SAMPLES = 64  # for each block and draw
_SCORED_DRAWS = 400
_EVIDENCE_DRAWS = 400


class LatentProblem(Problem):
    """The model's free variables are the `shared_priors`, in order, and then the latent ones."""

    @property
    @abstractmethod
    def shared_priors(self) -> Mapping[str, Any]:
        """Each shared variable's `Prior`."""

    @property
    @abstractmethod
    def blocks(self) -> Blocks: ...

    @abstractmethod
    def with_data(self, data: Any) -> Self:
        """The same model and coding, for other observations."""

    @cached_property
    def shared_shapes(self) -> dict[str, tuple[int, ...]]:
        coords = self.coords
        return {name: tuple(len(coords[dim]) for dim in self.dims.get(name, ())) for name in self.shared_priors}

    def to_shared(self, draws: Draws) -> np.ndarray:
        """The shared variables on the sampler's scale, (draw, G)."""
        parts = [to_real(draws[name], prior.support) for name, prior in self.shared_priors.items() if name in draws]
        return np.concatenate([part.reshape(len(part), -1) for part in parts], axis=1)

    def from_shared(self, shared: np.ndarray) -> dict[str, np.ndarray]:
        """The inverse of `to_shared`, for one draw."""
        values, start = {}, 0
        for name, shape in self.shared_shapes.items():
            stop = start + int(np.prod(shape))
            values[name], start = from_real(shared[start:stop].reshape(shape), self.shared_priors[name].support), stop
        return values

    def log_prior(self, shared: np.ndarray) -> float:
        total = 0.0
        for name, value in self.from_shared(shared).items():
            prior = self.shared_priors[name]
            slope = {"real": 1.0, "positive": value, "unit": value * (1 - value)}[prior.support]
            total += float(np.sum(prior.to_scipy().logpdf(value) + np.log(slope)))
        return total

    def integrated(self, integrator: BlockIntegrator, shared: np.ndarray, seeds: np.ndarray) -> np.ndarray:
        def one(point: np.ndarray, seed: int) -> np.ndarray:
            return integrator(point, _SAMPLES, np.random.default_rng(seed))

        with ThreadPoolExecutor(settle_cores(None)) as pool:
            is_long = self.blocks.slots.size > 1000
            return np.array(list(tracked(pool.map(one, shared, seeds), len(shared), "Integrating", is_long)))

    def log_likelihood(self, draws: Draws) -> np.ndarray:
        """Every draw uses the same random numbers, so that their noise is not taken for posterior variance."""
        shared = self.to_shared(draws)
        integrator = BlockIntegrator(self.blocks, shared.mean(axis=0), np.random.default_rng(0))
        return self.integrated(integrator, shared, np.ones(len(shared), int))


Latent = TypeVar("Latent", bound=LatentProblem)


class LatentFit(ProblemFit[Latent]):
    def _scored_draws(self) -> dict[str, np.ndarray]:
        every = -(-self.posterior.sizes["chain"] * self.posterior.sizes["draw"] // _SCORED_DRAWS)
        kept = {x: self.posterior[x].values[:, ::every] for x in self.problem.shared_priors if x in self.posterior}
        return {name: values.reshape(-1, *values.shape[2:]) for name, values in kept.items()}

    @cached_property
    def _pointwise(self) -> np.ndarray:
        terms = self.problem.log_likelihood(self._scored_draws())
        return terms.reshape(self.posterior.sizes["chain"], -1, terms.shape[1])

    def pointwise_log_likelihood(self, given: Literal["earlier", "others"]) -> np.ndarray:
        """For about 400 of the draws, since each takes an integral."""
        return self._pointwise

    def heldout_log_likelihood(self, data: Any) -> tuple[pd.DataFrame, np.ndarray]:
        later = self.problem.with_data(data)
        self.refuse_fitted(later.observations, self.observations)
        return later.observations, log_mean(later.log_likelihood(self._scored_draws()))

    def log_marginal_likelihood(self, rng: np.random.Generator) -> Estimate:
        """Importance sampling over the shared parameters, with an unbiased estimate of each likelihood.

        This is the IS-squared of Tran, Scharth, Pitt and Kohn (2013).
        """
        from scipy import stats

        problem = self.problem
        shared = problem.to_shared({x: y for x, y in self.draws().items() if x in problem.shared_priors})
        if len(shared) < 3 * shared.shape[1] + 100:
            raise InputError(f"{self.name} has too few draws for lmd with {shared.shape[1]} parameters. Fit with more.")
        proposal = stats.multivariate_t(shared.mean(axis=0), np.cov(shared, rowvar=False), df=8)
        points = proposal.rvs(_EVIDENCE_DRAWS, rng)
        integrator = BlockIntegrator(problem.blocks, shared.mean(axis=0), rng)
        weights = problem.integrated(integrator, points, rng.integers(2**63, size=len(points))).sum(axis=1)
        weights += [problem.log_prior(point) for point in points] - proposal.logpdf(points)
        value = float(log_mean(weights))
        return Estimate(value, float(np.exp(weights - value).std() / np.sqrt(len(weights))))
