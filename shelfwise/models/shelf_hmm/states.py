"""What a posterior says about the states of each store's shelf, period by period."""

import zlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.special import logsumexp, softmax

from shelfwise.data.errors import InputError
from shelfwise.inference.correlation import correlation_factor
from shelfwise.inference.draws import thinned
from shelfwise.kernels.shelf import kernel
from shelfwise.models.shelf_hmm.adjustment import Adjustment
from shelfwise.models.shelf_hmm.encoding import Coded
from shelfwise.models.shelf_hmm.layout import Layout

_DRAWS = 1000


@dataclass(frozen=True, eq=False)
class Parameters:
    """Draws of any store's parameter vector."""

    posterior: xr.Dataset
    layout: Layout
    fitted: Mapping[str, int]  # the position of each store that had sales in fitting
    seed: int
    adjustment: Adjustment

    def of_store(self, store: str, most: int = _DRAWS) -> np.ndarray:
        """(D, K), rounded as the nightly scorer keeps them, so that the two agree."""
        draws = self._draws(store, most) + self.adjustment.shift_of(self.layout.labels)
        return np.asarray(draws.astype(np.float32), float)

    def _draws(self, store: str, most: int) -> np.ndarray:
        if store in self.fitted:
            return thinned(self.posterior["store_parameters"].values[:, :, self.fitted[store]], most)
        rng = np.random.default_rng([self.seed, zlib.crc32(store.encode())])
        mean, scale = self._population(""), self._population("_scale")
        chosen = np.arange(_DRAWS) % len(mean)
        noise = rng.standard_normal((chosen.size, self.layout.size))
        if "partial_correlation" in self.posterior:
            partial = thinned(self.posterior["partial_correlation"].values, _DRAWS)
            noise = np.einsum("dkl,dl->dk", correlation_factor(partial, self.layout.size, np)[chosen], noise)
        return np.asarray(mean[chosen] + scale[chosen] * noise)

    def predictive_log_density(self, coded: Coded) -> np.ndarray:
        """(J, T): ln p(count | the store's earlier counts), averaged over the posterior."""
        density = np.zeros(coded.panel.counts.shape)
        for view in store_views(self, coded, np.ones(len(coded.cells[0]), dtype=bool)):
            terms = view.posteriors.one_step
            earlier = (np.cumsum(terms, axis=1) - terms) * view.is_new
            density[view.position] = logsumexp(terms + earlier, axis=0) - logsumexp(earlier, axis=0)
        return density

    def _population(self, suffix: str) -> np.ndarray:
        return thinned(self.layout.join(self.posterior, suffix), _DRAWS)


class StoreView(NamedTuple):
    """One store's rows of a table, and the posteriors about them under D draws."""

    position: int
    rows: np.ndarray  # in the table
    periods: np.ndarray  # in the panel
    draws: np.ndarray  # (D, K)
    posteriors: kernel.StoreStates
    is_new: bool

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


def check_kind(kind: str) -> None:
    if kind not in ("filtered", "smoothed"):
        raise InputError(f"kind must be 'filtered' or 'smoothed', not {kind!r}.")


def store_views(parameters: Parameters, coded: Coded, wanted: np.ndarray) -> Iterator[StoreView]:
    """A view of each store that has a `wanted` row."""
    store_of_row, period_of_row = coded.cells
    for position, store in enumerate(coded.stores):
        rows = np.flatnonzero(wanted & (store_of_row == position))
        if rows.size:
            draws = parameters.of_store(store)
            posteriors = kernel.store_states(draws, parameters.layout.structure, coded.panel, position)
            yield StoreView(position, rows, period_of_row[rows], draws, posteriors, store not in parameters.fitted)
