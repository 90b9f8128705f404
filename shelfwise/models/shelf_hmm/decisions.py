"""Tables with a row per store and period: probabilities, alerts, paths and demand."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from shelfwise.data.delisting import in_final_run, shortest_run
from shelfwise.data.tables import KEYS, with_text_keys
from shelfwise.inference.summaries import bounds, require_share
from shelfwise.models.shelf_hmm import kernel
from shelfwise.models.shelf_hmm.arrays import BINOMIAL, FOUND_EMPTY, Structure
from shelfwise.models.shelf_hmm.beliefs import Parameters, StoreView, check_kind, store_views
from shelfwise.models.shelf_hmm.dynamics import at_covariates
from shelfwise.models.shelf_hmm.encoding import Coded, Encoding
from shelfwise.models.shelf_hmm.simulator import draw_counts

MOST_LIKELY = "most_likely"


def check_threshold(threshold: object) -> None:
    if threshold != MOST_LIKELY:
        require_share(f"threshold, unless it is {MOST_LIKELY!r},", threshold)


def rate(structure: Structure, predictor: np.ndarray) -> np.ndarray:
    """The expected count per unit of exposure."""
    return np.asarray(expit(predictor) if structure.family == BINOMIAL else np.exp(predictor))


@dataclass(frozen=True, eq=False)
class Periods:
    """Rows to report on (`wanted`), in a table that also holds the history before them."""

    parameters: Parameters
    table: pd.DataFrame
    wanted: np.ndarray
    coded: Coded
    encoding: Encoding

    def tabulate(self, columns_of: Callable[[StoreView], Mapping[str, Any]], names: list[str]) -> pd.DataFrame:
        parts = [columns_of(view) for view in store_views(self.parameters, self.coded, self.wanted)]
        keys = with_text_keys(self.table.loc[self.wanted, KEYS].reset_index(drop=True))
        return keys.assign(**{name: np.concatenate([part[name] for part in parts]) for name in names})

    def oos_probability(self, kind: str, interval: float | None) -> pd.DataFrame:
        check_kind(kind)

        def columns(view: StoreView) -> dict[str, np.ndarray]:
            empty = np.minimum(view.states(kind)[:, 0], 1.0)
            ends = () if interval is None else bounds(empty, interval, view.weights(kind))
            return {"p_oos": view.average(empty, kind).clip(0, 1), **dict(zip(("lower", "upper"), ends, strict=False))}

        return self.tabulate(columns, ["p_oos"] if interval is None else ["p_oos", "lower", "upper"])

    def state_probabilities(self, kind: str) -> pd.DataFrame:
        check_kind(kind)
        names = self.parameters.layout.states
        return self.tabulate(lambda view: dict(zip(names, view.average(view.states(kind), kind), strict=True)), names)

    def detect(self, threshold: float | str, delisted_after: int | None) -> pd.DataFrame:
        check_threshold(threshold)
        delisted = in_final_run(self.table, shortest_run(self.encoding.calendar, delisted_after))[self.wanted]

        def columns(view: StoreView) -> dict[str, np.ndarray]:
            states, panel, cells = view.states("filtered"), self.coded.panel, (view.position, view.periods)
            mean = view.average(states, "filtered").clip(0, 1)
            raised = mean.argmax(axis=0) == 0 if isinstance(threshold, str) else mean[0] > threshold
            has_evidence = (panel.observed[cells] > 0) | (panel.inspected[cells] == FOUND_EMPTY)
            lost = view.average(states[:, 0] * self._shortfall(view), "filtered")
            return {"p_oos": mean[0], "alert": raised & has_evidence, "expected_lost": lost}

        table = self.tabulate(columns, ["p_oos", "alert", "expected_lost"])
        return table.assign(alert=table["alert"] & ~delisted, possibly_delisted=delisted)

    def most_likely_path(self) -> pd.DataFrame:
        names = np.array([*self.parameters.layout.states, "not_yet_sold"])

        def columns(view: StoreView) -> dict[str, np.ndarray]:
            weights = view.weights("smoothed")
            theta = np.average(view.draws, axis=0, weights=None if weights is None else weights[:, 0])
            path = kernel.most_likely_path(theta, self.parameters.layout.structure, self.coded.panel, view.position)
            return {"state": names[path[view.periods]]}

        return self.tabulate(columns, ["state"])

    def demand(self, interval: float, rng: np.random.Generator) -> pd.DataFrame:
        structure = self.parameters.layout.structure

        def columns(view: StoreView) -> dict[str, np.ndarray]:
            sold = self.table[self.encoding.count_column].to_numpy(dtype=float)[view.rows]
            empty, exposure = view.states("smoothed")[:, 0], self.coded.panel.exposure[view.position, view.periods]
            lost = view.average(empty * self._shortfall(view), "smoothed")
            below = np.cumsum(self._demand_mix(view), axis=1)[:, :-1, None]
            state = 1 + (rng.random(empty.shape)[:, None] > below).sum(axis=1, keepdims=True)
            predictor = np.take_along_axis(view.beliefs.predictor[:, :, view.periods], state, axis=1)[:, 0]
            would_sell = np.maximum(draw_counts(rng, structure, view.draws, predictor, exposure), sold)
            demand = np.where(rng.random(empty.shape) < empty, would_sell, sold)
            lower, upper = bounds(demand, interval, view.weights("smoothed"))
            return {"sold": sold, "lost": lost + 0 * sold, "demand": sold + lost, "lower": lower, "upper": upper}

        return self.tabulate(columns, ["sold", "lost", "demand", "lower", "upper"])

    def _demand_mix(self, view: StoreView) -> np.ndarray:
        """(D, S - 1): an empty shelf hides the state of demand, so each counts by its long-run share."""
        steady = at_covariates(self.parameters.layout, view.draws).steady[:, 1:]
        return np.asarray(steady / steady.sum(axis=1, keepdims=True))

    def _shortfall(self, view: StoreView) -> np.ndarray:
        """(D, rows): what a stocked shelf would be expected to sell beyond what was sold."""
        panel, cells = self.coded.panel, (view.position, view.periods)
        rates = rate(self.parameters.layout.structure, view.beliefs.predictor[:, 1:, view.periods])
        stocked = np.einsum("ds,dst->dt", self._demand_mix(view), rates) * panel.exposure[cells]
        return np.asarray(np.maximum(stocked - panel.counts[cells], 0.0))
