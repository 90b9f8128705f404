"""Tables with a row per store and period: probabilities, paths and demand."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from shelfwise.data.availability.statuses import Statuses
from shelfwise.data.tables import KEYS, with_text_keys
from shelfwise.inference.summaries import bounds
from shelfwise.kernels import forward
from shelfwise.kernels.chains import draw_given_counts
from shelfwise.models.shelf_hmm.backends.base import demand_mix
from shelfwise.models.shelf_hmm.design.encoding import EncodedRows
from shelfwise.models.shelf_hmm.states.adjustment import Adjustment
from shelfwise.models.shelf_hmm.states.parameters import Parameters, StoreView, check_kind, store_views


@dataclass(frozen=True, eq=False)
class PeriodTables:
    """For the `wanted` rows of a table that also holds the history before them."""

    parameters: Parameters
    table: pd.DataFrame
    wanted: np.ndarray
    encoded: EncodedRows
    statuses: Statuses

    @property
    def keys(self) -> pd.DataFrame:
        return with_text_keys(self.table.loc[self.wanted, KEYS].reset_index(drop=True))

    def tabulate(self, columns_of: Callable[[StoreView], Mapping[str, Any]], names: list[str]) -> pd.DataFrame:
        parts = [columns_of(view) for view in store_views(self.parameters, self.encoded, self.wanted)]
        return self.keys.assign(**{name: np.concatenate([part[name] for part in parts]) for name in names})

    def oos_probability(self, kind: str, interval: float | None) -> pd.DataFrame:
        check_kind(kind)

        def columns(view: StoreView) -> dict[str, np.ndarray]:
            empty = np.minimum(view.states(kind)[:, 0], 1.0)
            ends = () if interval is None else bounds(empty, interval, view.weights(kind))
            plain = view.average(empty, kind).clip(0, 1), *ends
            found = (self._adjustment(kind).calibrated(x, self._lift[view.position, view.periods]) for x in plain)
            return dict(zip(("p_oos", "lower", "upper"), found, strict=False))

        return self.tabulate(columns, ["p_oos"] if interval is None else ["p_oos", "lower", "upper"])

    def state_probabilities(self, kind: str) -> pd.DataFrame:
        check_kind(kind)
        names = self.parameters.backend.layout.states

        def columns(view: StoreView) -> dict[str, np.ndarray]:
            plain, lift = view.average(view.states(kind), kind), self._lift[view.position, view.periods]
            chances = self._adjustment(kind).calibrated_states(plain, lift)
            return dict(zip(names, chances, strict=True))

        return self.tabulate(columns, names)

    @cached_property
    def _lift(self) -> np.ndarray:
        parameters, design = self.parameters, self.encoded.design
        empty, is_peer = np.zeros(design.panel.counts.shape), np.isin(design.periods.stores, list(parameters.fitted))
        if parameters.adjustment.other_stores and is_peer.any():
            draws = np.stack([parameters.of_store(store) for store in design.periods.stores[is_peer]])
            empty[is_peer] = parameters.backend.filter(draws, design.take(is_peer))[0][:, 0]
        return parameters.adjustment.lift(empty, design, is_peer[:, None])

    def _adjustment(self, kind: str) -> Adjustment:
        """The curve was learned for the filter."""
        return self.parameters.adjustment if kind == "filtered" else Adjustment()

    def empty_paths(self, draws: int, rng: np.random.Generator) -> np.ndarray:
        """(draw, wanted row). All the stores take the same draws of the posterior, in the same order."""
        views = store_views(self.parameters, self.encoded, self.wanted)
        return np.hstack([np.zeros((draws, 0), bool), *(_is_empty(x, x.in_proportion(draws), rng) for x in views)])

    def count_empty(self, shelves: pd.DataFrame, draws: int, rng: np.random.Generator) -> np.ndarray:
        asked = self.wanted.copy()
        asked[asked] = pd.MultiIndex.from_frame(self.keys).isin(pd.MultiIndex.from_frame(shelves[KEYS]))
        return np.asarray(replace(self, wanted=asked).empty_paths(draws, rng).sum(axis=1))

    def most_likely_path(self) -> pd.DataFrame:
        backend = self.parameters.backend
        names = np.array([*backend.layout.states, "not_yet_sold"])

        def columns(view: StoreView) -> dict[str, np.ndarray]:
            theta = np.average(view.draws, axis=0, weights=view.draw_weights)
            chain = forward.Chain(*(x[0, 0] for x in backend.chains(theta[None, None], view.design)[:3]))
            return {"state": names[forward.most_likely_path(chain, view.start)[view.periods]]}

        return self.tabulate(columns, ["state"])

    def demand(self, interval: float, delisted_after: int | None, rng: np.random.Generator) -> pd.DataFrame:
        status = self.statuses.in_hindsight(delisted_after)[0]

        def columns(view: StoreView) -> dict[str, np.ndarray]:
            sold, empty = self._sold(view), view.states("smoothed")[:, 0] * (status[view.rows] == "on_sale")
            rate = np.einsum("ds,dst->dt", demand_mix(view.chains.steady[0]), view.chains.rate[0, :, 1:])
            shortfall = (rate * view.design.panel.exposure - view.design.panel.counts).clip(0)[:, view.periods]
            lost = view.average(empty * shortfall, "smoothed")
            would_sell = self._if_stocked(view, np.arange(len(empty)), rng)
            demand = np.where(rng.random(empty.shape) < empty, would_sell, sold)
            lower, upper = bounds(demand, interval, view.weights("smoothed"))
            return {"sold": sold, "lost": lost + 0 * sold, "demand": sold + lost, "lower": lower, "upper": upper}

        return self.tabulate(columns, ["sold", "lost", "demand", "lower", "upper"]).assign(status=status[self.wanted])

    def demand_draws(self, count: int, rng: np.random.Generator) -> xr.Dataset:
        is_on_sale, parts = self.statuses.in_hindsight(None)[0] == "on_sale", []
        for view in store_views(self.parameters, self.encoded, self.wanted):
            which, sold = view.in_proportion(count), self._sold(view)
            is_empty = _is_empty(view, which, rng)
            demand = np.where(is_empty & is_on_sale[view.rows], self._if_stocked(view, which, rng), sold)
            found = {"p_oos": view.states("smoothed")[which, 0], "out_of_stock": is_empty}
            found |= {"demand": demand, "lost": demand - sold}
            coords = {"date": view.design.periods.dates[view.periods], "store": view.design.periods.stores[0]}
            parts.append(xr.Dataset({name: (("draw", "date"), x) for name, x in found.items()}, coords))
        joined = xr.concat(parts, "store", join="outer", fill_value={"out_of_stock": False})
        return joined.transpose("draw", "store", "date")

    def _sold(self, view: StoreView) -> np.ndarray:
        return np.asarray(self.table[self.parameters.backend.layout.encoding.count_column].to_numpy(float)[view.rows])

    def _if_stocked(self, view: StoreView, which: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """What a stocked shelf would have sold under some of the draws, and no less than was sold: (n, rows)."""
        below = np.cumsum(demand_mix(view.chains.steady[0, which]), axis=1)[:, :-1, None]
        state = 1 + (rng.random((len(which), 1, len(view.rows))) > below).sum(axis=1)
        at = 0, which[:, None], state, view.periods
        return np.maximum(
            self.parameters.backend.draw(rng, view.draws[None], view.design, view.chains, at), self._sold(view)
        )


def _is_empty(view: StoreView, which: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """(n, rows): a whole path of states under each of some draws, given all the store's counts."""
    uniforms = rng.random((len(which), len(view.design.periods.numbers)))
    return np.asarray(draw_given_counts(view.chains, 0, view.start, which, uniforms)[:, view.periods] == 0)
