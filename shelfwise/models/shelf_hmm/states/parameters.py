"""What a posterior says about the states of each store's shelf, period by period."""

import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import xarray as xr
from scipy.special import logsumexp, softmax

from shelfwise.data.errors import InputError
from shelfwise.inference.correlation import correlation_factor
from shelfwise.inference.draws import joined, thinned
from shelfwise.kernels.chains import Chains, Smoothed, smooth
from shelfwise.models.shelf_hmm.backends.base import Backend
from shelfwise.models.shelf_hmm.backends.moving import MovingBackend
from shelfwise.models.shelf_hmm.design.encoding import Design, EncodedRows
from shelfwise.models.shelf_hmm.states.adjustment import Adjustment

_DRAWS = 1000


@dataclass(frozen=True, eq=False)
class PointParameters:
    """The one vector under which each store of a pooled product is filtered."""

    fitted: Mapping[str, int]  # each store's row of `theta`
    theta: np.ndarray  # (store + 1, K) of float32. The last is for any other store.

    @classmethod
    def of(cls, stores: Sequence[str], theta: np.ndarray) -> Self:
        return cls({store: at for at, store in enumerate(stores)}, theta)

    def for_filter(self, store: str, most: int = _DRAWS) -> np.ndarray:
        return np.asarray(self.theta[None, self.fitted.get(store, -1)], float)

    of_store = for_filter

    def needs_weights(self, store: str) -> bool:
        return False


@dataclass(frozen=True, eq=False)
class Parameters:
    """Draws of any store's parameter vector."""

    posterior: xr.Dataset
    backend: Backend
    fitted: Mapping[str, int]  # the position of each store that had sales in fitting
    seed: int
    adjustment: Adjustment
    point: PointParameters | None = None  # if the product was fitted in a block

    @cached_property
    def theta(self) -> np.ndarray:
        """(chain, draw, store, K)."""
        theta = self.backend.theta(joined(self.posterior))
        return theta.reshape(self.posterior.sizes["chain"], -1, *theta.shape[1:])

    def of_store(self, store: str, most: int = _DRAWS) -> np.ndarray:
        """(D, K), rounded as the nightly scorer keeps them, so that the two agree."""
        draws = self._draws(store, min(most, self.backend.most_draws))
        draws = draws + self.adjustment.shift_of(self.backend.layout.labels) if self.adjustment.shifts else draws
        return np.asarray(draws.astype(np.float32), float)

    def for_filter(self, store: str, most: int = _DRAWS) -> np.ndarray:
        """Give the draws under which a store's sales are filtered, rounded in the same way."""
        if self.point is not None:
            return self.point.for_filter(store)
        if isinstance(self.backend, MovingBackend):
            return np.asarray(self.backend.summarised(self.of_store(store)).astype(np.float32), float)
        return self.of_store(store, most)

    def needs_weights(self, store: str) -> bool:
        """Say whether those are the population's draws, to be weighted by the store's sales."""
        return store not in self.fitted and not isinstance(self.backend, MovingBackend)

    def _draws(self, store: str, most: int) -> np.ndarray:
        if store in self.fitted:
            return thinned(self.theta[:, :, self.fitted[store]], most)
        if self.backend.graph_of:
            raise InputError(
                f"Store {store!r} was not fitted, and the changed model of product {self.backend.graph_of!r} has no "
                "parameters for it. Leave it out, or fit again with it."
            )
        rng = np.random.default_rng([self.seed, zlib.crc32(store.encode())])
        if isinstance(self.backend, MovingBackend):
            return self.backend.for_new_store(joined(self.posterior, _DRAWS), rng)
        mean, scale = self._population(""), self._population("_scale")
        chosen, size = np.arange(_DRAWS) % len(mean), mean.shape[1]
        noise = rng.standard_normal((chosen.size, size))
        if "partial_correlation" in self.posterior:
            partial = thinned(self.posterior["partial_correlation"].values, _DRAWS)
            noise = np.einsum("dkl,dl->dk", correlation_factor(partial, size, np)[chosen], noise)
        return np.asarray(mean[chosen] + scale[chosen] * noise)

    def predictive_log_density(self, design: Design) -> np.ndarray:
        """(J, T): ln p(count | the store's earlier counts), averaged over the posterior."""
        density, stores = np.zeros(design.panel.counts.shape), design.periods.stores
        for j, chains in self.backend.each_series(dict(enumerate(map(self.of_store, stores))), design):
            terms = smooth(chains, 0, design.panel.start[j]).one_step
            earlier = (np.cumsum(terms, axis=1) - terms) * (stores[j] not in self.fitted)
            density[j] = logsumexp(terms + earlier, axis=0) - logsumexp(earlier, axis=0)
        return density

    def _population(self, suffix: str) -> np.ndarray:
        return thinned(self.backend.layout.join(self.posterior, suffix), _DRAWS)


StoreParameters = Parameters | PointParameters


class StoreView(NamedTuple):
    """One store's rows of a table, and the posteriors about them under D draws."""

    position: int
    rows: np.ndarray  # in the table
    periods: np.ndarray  # in the design
    design: Design
    draws: np.ndarray  # (D, K)
    chains: Chains
    posteriors: Smoothed
    is_new: bool

    @property
    def start(self) -> int:
        return int(self.design.panel.start[0])

    @property
    def draw_weights(self) -> np.ndarray | None:
        """(D,), given all the store's sales; or None for equal weights."""
        return softmax(self.posteriors.one_step.sum(axis=1)) if self.is_new else None

    def in_proportion(self, count: int) -> np.ndarray:
        """So many of the draws, by their weights."""
        weights = self.draw_weights
        return in_proportion(np.full(len(self.draws), 1 / len(self.draws)) if weights is None else weights, count)

    def states(self, kind: str) -> np.ndarray:
        """(D, S, rows)."""
        return np.asarray(getattr(self.posteriors, kind)[:, :, self.periods])

    def weights(self, kind: str) -> np.ndarray | None:
        """(D, rows), or None for equal weights.

        A new store's draws come from the population, so each is weighted by how well it explains that
        store's sales: those up to the period when filtering, all of them when smoothing.
        """
        if not self.is_new:
            return None
        evidence = np.cumsum(self.posteriors.one_step, axis=1)
        return np.asarray(softmax(evidence[:, self.periods if kind == "filtered" else [-1] * len(self.rows)], axis=0))

    def average(self, values: np.ndarray, kind: str) -> np.ndarray:
        """The posterior mean of values shaped (D, ..., rows)."""
        weights = self.weights(kind)
        return np.asarray(values.mean(axis=0) if weights is None else np.einsum("d...t,dt->...t", values, weights))


def store_views(
    backend: Backend,
    parameters: Sequence[StoreParameters],
    encoded: EncodedRows,
    wanted: np.ndarray,
    most: int | None = None,
    *,
    every_draw: bool = False,
) -> Iterator[StoreView]:
    """A view of each series that has a `wanted` row, under at `most` so many of a fitted store's draws.

    Those are the ones that it is filtered under, unless `every_draw` of its posterior is asked for.
    """
    (store_of_row, period_of_row), design = encoded.cells, encoded.design
    stores = design.periods.stores
    rows = np.flatnonzero(wanted)
    series, firsts = np.unique(store_of_row[rows], return_index=True)
    rows_of = dict(zip(series.tolist(), np.split(rows, firsts[1:]), strict=False))
    draws = {}
    for j in rows_of:
        of_store = parameters[j].of_store if every_draw else parameters[j].for_filter
        draws[j] = of_store(stores[j], most or _DRAWS)
    for j, chains in backend.each_series(draws, design):
        found, is_new = smooth(chains, 0, design.panel.start[j]), parameters[j].needs_weights(stores[j])
        own = design.take(slice(j, j + 1))
        yield StoreView(j, rows_of[j], period_of_row[rows_of[j]], own, draws[j], chains, found, is_new)


def in_proportion(weights: np.ndarray, count: int) -> np.ndarray:
    """So many positions, in order, each about as often as its weight says."""
    return np.asarray(np.searchsorted(np.cumsum(weights)[:-1], (np.arange(count) + 0.5) / count))
