"""Tables with a row per store and period: probabilities, alerts, paths and demand."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from shelfwise.data.availability.statuses import Statuses
from shelfwise.data.tables import KEYS, with_text_keys
from shelfwise.inference.summaries import bounds, require_share
from shelfwise.kernels.shelf import kernel
from shelfwise.kernels.shelf.arrays import FOUND_EMPTY, Panel, Structure
from shelfwise.models.shelf_hmm.adjustment import Adjustment
from shelfwise.models.shelf_hmm.encoding import FINDING, Coded, Encoding
from shelfwise.models.shelf_hmm.feedback import draw_counts
from shelfwise.models.shelf_hmm.states import Parameters, StoreView, check_kind, store_views

MOST_LIKELY = "most_likely"


def check_threshold(threshold: object) -> None:
    if threshold != MOST_LIKELY:
        require_share(f"threshold, unless it is {MOST_LIKELY!r},", threshold)


def not_begun(draws: np.ndarray, structure: Structure, *, is_new: bool) -> kernel.FilterState:
    """The filter's state before any period, for draws shaped (J, D, K)."""
    stores, count = draws.shape[:2]
    return kernel.FilterState(np.zeros((stores, count, structure.states)), np.zeros((stores, count * is_new)))


def one_store(panel: Panel, position: int) -> Panel:
    return Panel(*(values[position : position + 1] for values in panel))


def detections(
    panel: Panel,
    states: np.ndarray,
    lost: np.ndarray,
    cells: Any,
    threshold: float | str,
    status: np.ndarray,
    delisted: np.ndarray,
    adjustment: Adjustment,
) -> dict[str, np.ndarray]:
    """Most columns of `ShelfFit.detect` at `cells`, from what `kernel.filter_on` gave."""
    plain = states[cells[0], :, cells[1]].clip(0, 1)
    mean = adjustment.calibrated_states(plain.T).T
    ratio = np.divide(mean[:, 0], plain[:, 0], out=np.ones(len(mean)), where=plain[:, 0] > 0)
    raised = mean.argmax(axis=1) == 0 if isinstance(threshold, str) else mean[:, 0] > threshold
    has_evidence = (panel.observed[cells] > 0) | (panel.inspected[cells] == FOUND_EMPTY)
    has_evidence &= status == "on_sale"
    return {
        "p_oos": mean[:, 0],
        "alert": raised & has_evidence & ~delisted,
        "expected_lost": lost[cells] * ratio * has_evidence,
        "possibly_delisted": delisted,
    }


@dataclass(frozen=True, eq=False)
class Periods:
    """Rows to report on (`wanted`), in a table that also holds the history before them."""

    parameters: Parameters
    table: pd.DataFrame
    wanted: np.ndarray
    coded: Coded
    encoding: Encoding
    statuses: Statuses

    @property
    def keys(self) -> pd.DataFrame:
        return with_text_keys(self.table.loc[self.wanted, KEYS].reset_index(drop=True))

    def tabulate(self, columns_of: Callable[[StoreView], Mapping[str, Any]], names: list[str]) -> pd.DataFrame:
        parts = [columns_of(view) for view in store_views(self.parameters, self.coded, self.wanted)]
        return self.keys.assign(**{name: np.concatenate([part[name] for part in parts]) for name in names})

    def oos_probability(self, kind: str, interval: float | None) -> pd.DataFrame:
        check_kind(kind)

        def columns(view: StoreView) -> dict[str, np.ndarray]:
            empty = np.minimum(view.states(kind)[:, 0], 1.0)
            ends = () if interval is None else bounds(empty, interval, view.weights(kind))
            found = (self._adjustment(kind).calibrated(x) for x in (view.average(empty, kind).clip(0, 1), *ends))
            return dict(zip(("p_oos", "lower", "upper"), found, strict=False))

        return self.tabulate(columns, ["p_oos"] if interval is None else ["p_oos", "lower", "upper"])

    def state_probabilities(self, kind: str) -> pd.DataFrame:
        check_kind(kind)
        names = self.parameters.layout.states

        def columns(view: StoreView) -> dict[str, np.ndarray]:
            chances = self._adjustment(kind).calibrated_states(view.average(view.states(kind), kind))
            return dict(zip(names, chances, strict=True))

        return self.tabulate(columns, names)

    def _adjustment(self, kind: str) -> Adjustment:
        """The curve was learned for the filter."""
        return self.parameters.adjustment if kind == "filtered" else Adjustment()

    def detect(self, threshold: float | str, delisted_after: int | None) -> pd.DataFrame:
        check_threshold(threshold)
        status, delisted = (x[self.wanted] for x in self.statuses.in_hindsight(delisted_after))

        panel, filtered, lost = self.coded.panel, [], []
        for position, store in enumerate(self.coded.stores):
            draws = self.parameters.of_store(store).astype(np.float32)[None]
            fresh = not_begun(draws, self.parameters.layout.structure, is_new=store not in self.parameters.fitted)
            states, shortfall = kernel.filter_on(
                draws, self.parameters.layout.structure, one_store(panel, position), fresh, 0
            )
            filtered.append(states)
            lost.append(shortfall)
        cells = tuple(axis[self.wanted] for axis in self.coded.cells)
        found = detections(
            panel,
            np.concatenate(filtered),
            np.concatenate(lost),
            cells,
            threshold,
            status,
            delisted,
            self.parameters.adjustment,
        )
        return self.keys.assign(**found, inspected=self.table[FINDING].notna().to_numpy()[self.wanted], status=status)

    def count_empty(self, shelves: pd.DataFrame, draws: int, rng: np.random.Generator) -> np.ndarray:
        asked = self.wanted.copy()
        asked[asked] = pd.MultiIndex.from_frame(self.keys).isin(pd.MultiIndex.from_frame(shelves[KEYS]))
        panel, total = self.coded.panel, np.zeros(draws, dtype=int)
        for view in store_views(self.parameters, self.coded, asked):
            weights = view.weights("smoothed")
            # A store's draws are picked alone, which gives up the stores' slight dependence through the population.
            theta = rng.choice(view.draws, draws, p=None if weights is None else weights[:, 0])
            uniforms = rng.random((draws, panel.counts.shape[1]))
            paths = kernel.draw_given_sales(theta, self.parameters.layout.structure, panel, view.position, uniforms)
            total += (paths[:, view.periods] == 0).sum(axis=1)
        return total

    def most_likely_path(self) -> pd.DataFrame:
        names = np.array([*self.parameters.layout.states, "not_yet_sold"])

        def columns(view: StoreView) -> dict[str, np.ndarray]:
            weights = view.weights("smoothed")
            theta = np.average(view.draws, axis=0, weights=None if weights is None else weights[:, 0])
            path = kernel.most_likely_path(theta, self.parameters.layout.structure, self.coded.panel, view.position)
            return {"state": names[path[view.periods]]}

        return self.tabulate(columns, ["state"])

    def demand(self, interval: float, delisted_after: int | None, rng: np.random.Generator) -> pd.DataFrame:
        structure, status = self.parameters.layout.structure, self.statuses.in_hindsight(delisted_after)[0]

        def columns(view: StoreView) -> dict[str, np.ndarray]:
            sold = self.table[self.encoding.count_column].to_numpy(dtype=float)[view.rows]
            empty = view.states("smoothed")[:, 0] * (status[view.rows] == "on_sale")
            exposure = self.coded.panel.exposure[view.position, view.periods]
            lost = view.average(empty * view.posteriors.shortfall[:, view.periods], "smoothed")
            below = np.cumsum(view.posteriors.demand_mix, axis=1)[:, 1:-1, None]
            state = 1 + (rng.random(empty.shape)[:, None] > below).sum(axis=1, keepdims=True)
            predictor = np.take_along_axis(view.posteriors.predictor[:, :, view.periods], state, axis=1)[:, 0]
            would_sell = np.maximum(draw_counts(rng, structure, view.draws, predictor, exposure), sold)
            demand = np.where(rng.random(empty.shape) < empty, would_sell, sold)
            lower, upper = bounds(demand, interval, view.weights("smoothed"))
            return {"sold": sold, "lost": lost + 0 * sold, "demand": sold + lost, "lower": lower, "upper": upper}

        return self.tabulate(columns, ["sold", "lost", "demand", "lower", "upper"]).assign(status=status[self.wanted])
