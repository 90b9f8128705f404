"""Tables with a row per store and period: probabilities, paths and demand."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from shelfwise.data.availability.statuses import Statuses
from shelfwise.data.options import require_choice
from shelfwise.data.tables import KEYS, with_text_keys
from shelfwise.inference.summaries import bounds
from shelfwise.kernels import forward
from shelfwise.kernels.chains import draw_given_counts
from shelfwise.models.shelf_hmm.backends.base import Backend
from shelfwise.models.shelf_hmm.design.encoding import EncodedRows
from shelfwise.models.shelf_hmm.states.adjustment import Adjustment
from shelfwise.models.shelf_hmm.states.parameters import StoreParameters, StoreView, store_views


@dataclass(frozen=True, eq=False)
class PeriodTables:
    """For the `wanted` rows of a table that also holds the history before them."""

    backend: Backend
    parameters: Sequence[StoreParameters]  # of each series' product
    adjustment: Adjustment
    table: pd.DataFrame
    wanted: np.ndarray
    encoded: EncodedRows
    statuses: Statuses

    @property
    def keys(self) -> pd.DataFrame:
        return with_text_keys(self.table.loc[self.wanted, KEYS].reset_index(drop=True))

    @cached_property
    def is_fitted(self) -> np.ndarray:
        """For each series."""
        stores = self.encoded.design.periods.stores
        return np.array([store in own.fitted for own, store in zip(self.parameters, stores, strict=True)])

    def views(self, most: int | None = None, *, every_draw: bool = False) -> Iterator[StoreView]:
        return store_views(self.backend, self.parameters, self.encoded, self.wanted, most, every_draw=every_draw)

    def tabulate(
        self, columns_of: Callable[[StoreView], Mapping[str, Any]], names: list[str], every_draw: bool = False
    ) -> pd.DataFrame:
        parts = [columns_of(view) for view in self.views(every_draw=every_draw)]
        return self.keys.assign(**{name: np.concatenate([part[name] for part in parts]) for name in names})

    def oos_probability(self, kind: str, interval: float | None) -> pd.DataFrame:
        require_choice("kind", kind, ("filtered", "smoothed"))

        def columns(view: StoreView) -> dict[str, np.ndarray]:
            empty = np.minimum(view.states(kind)[:, 0], 1.0)
            chance = view.average(empty, kind).clip(0, 1)
            return {"p_oos": self._adjustment(kind).calibrated(chance, self._lift[view.position, view.periods])}

        def ends(view: StoreView) -> dict[str, np.ndarray]:
            assert interval is not None
            plain = bounds(np.minimum(view.states(kind)[:, 0], 1.0), interval, view.weights(kind))
            lower, upper = (
                self._adjustment(kind).calibrated(x, self._lift[view.position, view.periods]) for x in plain
            )
            return {"lower": lower, "upper": upper}

        table = self.tabulate(columns, ["p_oos"])
        if interval is None:
            return table
        return table.join(self.tabulate(ends, ["lower", "upper"], every_draw=True)[["lower", "upper"]])

    def state_probabilities(self, kind: str) -> pd.DataFrame:
        require_choice("kind", kind, ("filtered", "smoothed"))
        names = self.backend.layout.states

        def columns(view: StoreView) -> dict[str, np.ndarray]:
            plain, lift = view.average(view.states(kind), kind), self._lift[view.position, view.periods]
            chances = self._adjustment(kind).calibrated_states(plain, lift)
            return dict(zip(names, chances, strict=True))

        return self.tabulate(columns, names)

    @cached_property
    def _lift(self) -> np.ndarray:
        design, is_peer = self.encoded.design, self.is_fitted
        empty = np.zeros(design.panel.counts.shape)
        if self.adjustment.other_stores and is_peer.any():
            draws = np.stack(
                [self.parameters[j].of_store(design.periods.stores[j]) for j in np.flatnonzero(is_peer).tolist()]
            )
            empty[is_peer] = self.backend.filter(draws, design.take(is_peer))[0][:, 0]
        return self.adjustment.lift(empty, design, is_peer[:, None])

    def _adjustment(self, kind: str) -> Adjustment:
        """The curve was learned for the filter."""
        return self.adjustment if kind == "filtered" else Adjustment()

    def empty_paths(self, draws: int, rng: np.random.Generator) -> np.ndarray:
        """(draw, wanted row). All the stores take the same draws of the posterior, in the same order."""
        views = self.views()
        return np.hstack([np.zeros((draws, 0), bool), *(empty_path(x, x.in_proportion(draws), rng) for x in views)])

    def count_empty(self, shelves: pd.DataFrame, draws: int, rng: np.random.Generator) -> np.ndarray:
        asked = self.wanted.copy()
        asked[asked] = pd.MultiIndex.from_frame(self.keys).isin(pd.MultiIndex.from_frame(shelves[KEYS]))
        return np.asarray(replace(self, wanted=asked).empty_paths(draws, rng).sum(axis=1))

    def most_likely_path(self) -> pd.DataFrame:
        backend = self.backend
        names = np.array([*backend.layout.states, "not_yet_sold"])

        def columns(view: StoreView) -> dict[str, np.ndarray]:
            theta = np.average(view.draws, axis=0, weights=view.draw_weights)
            chain = forward.Chain(*(x[0, 0] for x in backend.chains(theta[None, None], view.design)[:3]))
            return {"state": names[forward.most_likely_path(chain, view.start)[view.periods]]}

        return self.tabulate(columns, ["state"])


def empty_path(view: StoreView, which: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """(n, rows): a whole path of states under each of some draws, given all the store's counts."""
    uniforms = rng.random((len(which), len(view.design.periods.numbers)))
    return np.asarray(draw_given_counts(view.chains, 0, view.start, which, uniforms)[:, view.periods] == 0)
