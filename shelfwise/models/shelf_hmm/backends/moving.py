"""The chains of the default model. Its filter gives each state's likelihood, and from there it is the paper's."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import expit

from shelfwise.kernels import switching
from shelfwise.kernels.chains import Chains, FilterState
from shelfwise.kernels.switching import EMPTY, LARGEST, RUN_OUT, STAY_OUT, STOCKED, Filtered, Parameters
from shelfwise.models.shelf_hmm.backends.base import Backend
from shelfwise.models.shelf_hmm.backends.demand_paths import ComingDemand, DemandPaths, draw_parts, negative_binomial
from shelfwise.models.shelf_hmm.backends.kernel import KernelBackend
from shelfwise.models.shelf_hmm.design.encoding import Design
from shelfwise.models.shelf_hmm.design.hierarchy import Hierarchy
from shelfwise.models.shelf_hmm.design.layout import Layout
from shelfwise.models.shelf_hmm.design.moving_layout import MovingLayout
from shelfwise.models.shelf_hmm.design.shelves import Shelves, Wiring


@dataclass
class MovingBackend(Backend):
    """`theta` is a shelf's parameter vector. Nightly scoring has that already, and so needs no `hierarchy`."""

    layout: MovingLayout
    hierarchy: Hierarchy | None = None
    most_draws, batch = 1000, 2**15

    @cached_property
    def wiring(self) -> Wiring:
        return Wiring(self.layout)

    def theta(self, draws: Mapping[str, np.ndarray]) -> np.ndarray:
        assert self.hierarchy is not None
        return self.hierarchy.theta(draws)

    def for_new_store(self, draws: Mapping[str, np.ndarray], rng: np.random.Generator) -> np.ndarray:
        """Give the parameter vector of a store that was not fitted, under each draw: (draw, K)."""
        assert self.hierarchy is not None
        hierarchy = self.hierarchy
        theta = hierarchy.join(draws)[:, hierarchy.retailer]
        if "store" in hierarchy.levels:
            sd = np.transpose([draws[name] for name in hierarchy.groups("store")])[:, hierarchy.sd_of("store")]
            offsets = sd * rng.standard_normal(sd.shape)
            theta += (offsets - offsets.mean(axis=0)) @ hierarchy.placing("store")
        return np.asarray(theta)

    def summarised(self, draws: np.ndarray) -> np.ndarray:
        """Give one vector that stands for a shelf's draws, (1, K)."""
        return self.layout.with_doubt(draws.mean(axis=0, keepdims=True), draws.var(axis=0, keepdims=True))

    def run(
        self, theta: np.ndarray, design: Design, *, with_parts: bool = False
    ) -> tuple[Parameters, Filtered, np.ndarray]:
        """Filter from the start, with a row for each series and draw. Also gives the Gaussians at the end."""
        series, draws, size = theta.shape
        shelves = Shelves.of(self.layout, design).take(np.repeat(np.arange(series), draws))
        given = self.wiring.parameters(theta.reshape(-1, size).astype(float), shelves.columns)
        gaussians, empty = switching.stationary(given.sd), np.zeros(series * draws)
        return given, switching.run_filter(given, shelves.series, gaussians, empty, with_parts=with_parts), gaussians

    def chains(self, theta: np.ndarray, design: Design) -> Chains:
        given, filtered, _ = self.run(theta, design)
        log_emission = np.stack([filtered.log_empty, filtered.log_stocked], axis=1)
        return self._as_chains(theta, design, given, log_emission, filtered.demand)

    def _as_chains(
        self, theta: np.ndarray, design: Design, given: Parameters, log_emission: np.ndarray, demand: np.ndarray
    ) -> Chains:
        def by_state(empty: np.ndarray, axis: int) -> np.ndarray:
            return np.stack([empty, 1 - empty], axis=axis)

        to_empty = expit(given.predictors[:, [STAY_OUT, RUN_OUT]].clip(-LARGEST, LARGEST))
        start = np.repeat(design.panel.start, theta.shape[1]).clip(0, to_empty.shape[2] - 1)
        initial = by_state(to_empty[np.arange(len(start)), STOCKED, start], 1)
        exposure = design.panel.exposure / design.periods.multiple
        rate = demand / np.repeat(exposure, theta.shape[1], axis=0).clip(1e-300)
        rates = np.stack([self.layout.structure.epsilon * rate, rate], axis=1)
        run_out, stay_out = (expit(theta[..., self.layout.position(x)].ravel()) for x in ("run_out", "stay_out"))
        steady = by_state(run_out / (run_out + 1 - stay_out), 1)
        arrays = initial, by_state(to_empty, 2), log_emission, rates, steady
        return Chains(*(np.ascontiguousarray(x.reshape(*theta.shape[:2], *x.shape[1:]), float) for x in arrays))

    def shape(self, theta: np.ndarray, design: Design) -> np.ndarray:
        return self.run(theta, design)[1].shape.reshape(*theta.shape[:2], -1)

    def draw(
        self, rng: np.random.Generator, theta: np.ndarray, design: Design, chains: Chains, at: tuple[Any, ...]
    ) -> np.ndarray:
        """Draw from each period's prediction. Bulk purchases count in its mean, and not in its shape."""
        series, draw, _, period = at
        multiple = design.periods.multiple[series, 0]
        mean = chains.rate[at] * design.panel.exposure[series, period] / multiple
        return np.asarray(multiple * negative_binomial(rng, mean, self.shape(theta, design)[series, draw, period]))

    def first_gaussians(self, theta: np.ndarray) -> np.ndarray:
        return switching.stationary(self.wiring.sd(theta[:, 0].astype(float)))

    def carry_on(
        self, theta: np.ndarray, design: Design, carried: FilterState, gaussians: np.ndarray, keep: int
    ) -> tuple[np.ndarray, np.ndarray]:
        empty, demand = np.zeros((2, *design.panel.counts.shape))
        empty[:, 0], moving = carried.belief[:, 0, EMPTY], gaussians
        for periods in (slice(1, keep + 1), slice(keep + 1, None)):
            shelves = Shelves.of(self.layout, design.take(periods=periods))
            given = self.wiring.parameters(theta[:, 0].astype(float), shelves.columns)
            series = shelves.series._replace(start=design.panel.start - periods.start)
            filtered = switching.run_filter(given, series, moving, empty[:, periods.start - 1].copy())
            empty[:, periods], demand[:, periods] = filtered.p_empty, filtered.demand
            moving = moving.copy()

        has_begun = np.arange(empty.shape[1]) >= design.panel.start[:, None]
        states = np.stack([empty, 1 - empty], axis=1) * has_begun[:, None]
        carried.belief[:, 0] = states[..., keep]
        return states, empty * (demand * design.periods.multiple - design.panel.counts).clip(0)

    def along_paths(
        self, rng: np.random.Generator, theta: np.ndarray, gaussians: np.ndarray | None, state: np.ndarray
    ) -> Backend:
        rng = rng.spawn(1)[0]  # so that a path's demand does not depend on what it sold
        if gaussians is not None:
            return Paths(self.layout, ComingDemand(rng, gaussians, state, has_slow_part=self.layout.drift))
        sd = self.wiring.sd(theta)
        return Paths(self.layout, DemandPaths(rng, sd * rng.standard_normal(sd.shape)))

    def as_fitted(self, rng: np.random.Generator, theta: np.ndarray, fitted: Design) -> Backend:
        parts = self._fitted_parts(rng, theta.swapaxes(0, 1), fitted)
        return Paths(self.layout, DemandPaths(rng, parts))

    def _fitted_parts(self, rng: np.random.Generator, theta: np.ndarray, fitted: Design) -> np.ndarray:
        """Draw each shelf's parts in every fitted period, given its sales: (series * draw, T, n).

        Its effects are as they were last known, and its level is whatever then gives the rate that was filtered.
        """
        _, filtered, gaussians = self.run(theta, fitted, with_parts=True)
        last = draw_parts(rng, gaussians[:, STOCKED])[:, None]
        if not self.layout.drift:
            return np.broadcast_to(last, filtered.parts.shape)
        parts, effects = filtered.parts, slice(len(self.layout.levels), None)
        columns = np.repeat(Shelves.of(self.layout, fitted).series.columns[..., effects], theta.shape[1], axis=0)
        parts[..., 0] += ((parts - last)[..., effects] * columns).sum(axis=-1)
        parts[..., effects] = last[..., effects]
        return parts

    def with_own_effects(self, draws: np.ndarray, fitted: Design) -> np.ndarray:
        """Add what one shelf's sales say of its own level and effects to its `draws`, as they stood at the end."""
        rng, draws = np.random.default_rng(0), draws.copy()  # so that a table is the same each time
        for theta in np.array_split(draws, 1 + len(draws) * fitted.panel.counts.size // self.batch):
            parts = draw_parts(rng, self.run(theta[None], fitted)[2][:, STOCKED])
            if self.layout.drift:
                parts[:, 0] += parts[:, 1]  # the slow level
            theta[:, list(self.layout.part_means.values())] += parts[:, list(self.layout.part_means)]
        return draws


class Paths(MovingBackend):
    """The backend of simulated paths. Each call of `chains` moves their `demand` through the next periods."""

    def __init__(self, layout: MovingLayout, demand: DemandPaths) -> None:
        super().__init__(layout)
        self.demand = demand

    def along_paths(self, *_: Any) -> Backend:
        return self

    def chains(self, theta: np.ndarray, design: Design) -> Chains:
        shelves = Shelves.of(self.layout, design)
        given = self.wiring.parameters(theta[:, 0], shelves.columns)
        expected = self.demand.advance(given, shelves.series, design.panel.exposure > 0)
        return self._as_chains(theta, design, given, np.zeros((len(theta), 2, expected.shape[1])), expected)

    def draw(
        self, rng: np.random.Generator, theta: np.ndarray, design: Design, chains: Chains, at: tuple[Any, ...]
    ) -> np.ndarray:
        path, _, state, period = at
        return np.asarray(design.periods.multiple[path, 0] * self.demand.draw()[state, path, period])


def backend_of(layout: Layout) -> Backend:
    return MovingBackend(layout) if isinstance(layout, MovingLayout) else KernelBackend(layout)
