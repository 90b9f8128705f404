"""All that the tables, checks and forecasts need of a model."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from itertools import groupby
from typing import Any

import numpy as np

from shelfwise.kernels import chains as passes
from shelfwise.kernels.chains import Chains, FilterState
from shelfwise.models.shelf_hmm.design.encoding import Design
from shelfwise.models.shelf_hmm.design.layout import Layout


class Backend(ABC):
    """`theta` is shaped (series, draw, K): a vector that holds all that a series' chain depends on."""

    layout: Layout
    graph_of = ""  # the product, if the chains come from its own PyMC graph
    most_draws: int  # that a table averages over
    batch: int  # how many periods, over all series and draws, to take at a time

    @abstractmethod
    def theta(self, draws: Mapping[str, np.ndarray]) -> np.ndarray:
        """(draw, store, K), from a posterior's draws by name."""

    @abstractmethod
    def chains(self, theta: np.ndarray, design: Design) -> Chains: ...

    @abstractmethod
    def draw(
        self, rng: np.random.Generator, theta: np.ndarray, design: Design, chains: Chains, at: tuple[Any, ...]
    ) -> np.ndarray:
        """Counts, `at` arrays of series, draw, state and period that broadcast together."""

    def with_own_effects(self, draws: np.ndarray, fitted: Design) -> np.ndarray:
        """Give one shelf's draws with whatever its filter has summed out of its demand."""
        return draws

    def shape(self, theta: np.ndarray, design: Design) -> np.ndarray:
        """Give that of a stocked shelf's negative binomial, which is inf for a Poisson: (J, D, T)."""
        shape = np.exp(theta[..., -1:]) if self.layout.family.parameters else np.inf
        return np.broadcast_to(shape, (*theta.shape[:2], design.panel.counts.shape[1]))

    def first_gaussians(self, theta: np.ndarray) -> np.ndarray:
        """Give each series' Gaussians before any period, as `kernels.switching` has them. The paper's are empty."""
        return np.zeros((len(theta), 2, 1, 0))

    def carry_on(
        self, theta: np.ndarray, design: Design, carried: FilterState, gaussians: np.ndarray, keep: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """As `filter`. The `gaussians` too are those of period 0, and are overwritten with those of period `keep`."""
        return self.filter(theta, design, carried, keep)

    def along_paths(
        self, rng: np.random.Generator, theta: np.ndarray, gaussians: np.ndarray | None, state: np.ndarray
    ) -> "Backend":
        """Give the backend of paths that start in these states, from one series' `gaussians` or else afresh."""
        return self

    def as_fitted(self, rng: np.random.Generator, theta: np.ndarray, fitted: Design) -> "Backend":
        """Give the backend of paths that go through the fitted periods again, under parameters (draw, J, K)."""
        return self

    def require_other_sales(self) -> None:  # noqa: B027
        """Raise if it knows only the fitted ones."""

    def each_series(self, draws: Mapping[int, np.ndarray], design: Design) -> Iterator[tuple[int, Chains]]:
        """The chains of some series, one at a time, under the `draws` of each."""
        for count, alike in groupby(draws, lambda j: len(draws[j])):
            series, size = list(alike), max(self.batch // (count * design.panel.counts.shape[1]), 1)
            for some in (series[at : at + size] for at in range(0, len(series), size)):
                found = self.chains(np.stack([draws[j] for j in some]), design.take(some))
                yield from ((j, Chains(*(x[at : at + 1] for x in found))) for at, j in enumerate(some))

    def filter(
        self, theta: np.ndarray, design: Design, carried: FilterState | None = None, keep: int = 0
    ) -> tuple[np.ndarray, np.ndarray]:
        """Posterior means of the filtered states, (J, S, T), and of the sales lost, (J, T).

        `carried` and `keep` are as for `kernels.chains.add_filtered`. By default no series has begun.
        """
        (series, draws, _), states, steps = theta.shape, self.layout.structure.states, design.panel.counts.shape[1]
        carried = carried or not_begun(theta, states, is_new=False)
        flat = np.zeros((series, steps))
        sums = passes.Sums(np.zeros((series, states, steps)), flat, flat.copy(), flat - np.inf)
        width = max(self.batch // steps, 1)
        height = max(width // draws, 1)
        for some in (slice(at, at + height) for at in range(0, series, height)):
            own, state = design.take(some), FilterState(*(x[some] for x in carried))
            (counts, exposure, _, _, _, start, _), out = own.panel, passes.Sums(*(x[some] for x in sums))
            for first in range(0, draws, width):
                found = self.chains(theta[some, first : first + width], own)
                passes.add_filtered(found, counts, exposure, start, state, first, keep, out)
        return sums.states / sums.weight[:, None], sums.lost / sums.weight


def not_begun(theta: np.ndarray, states: int, *, is_new: bool) -> FilterState:
    """The filter's state before any period. A new store's draws are the population's, and so need weights."""
    series, draws = theta.shape[:2]
    return FilterState(np.zeros((series, draws, states)), np.zeros((series, draws * is_new)))


def demand_mix(steady: np.ndarray) -> np.ndarray:
    """An empty shelf hides the state of demand, so each stocked state counts by its long-run share: (..., S - 1)."""
    return np.asarray(steady[..., 1:] / steady[..., 1:].sum(axis=-1, keepdims=True))
