"""A model's settings applied to one product's data: the arrays, the priors, and the posterior's best mode."""

import dataclasses
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import logit

from shelfwise.inference.laplace import laplace_draws, refine
from shelfwise.inference.pooled_mode import PooledMode, PopulationPrior, find_mode
from shelfwise.inference.priors import Prior
from shelfwise.models.shelf_hmm import kernel
from shelfwise.models.shelf_hmm.arrays import BINOMIAL, Panel, Structure
from shelfwise.models.shelf_hmm.encoding import Coded, Encoding
from shelfwise.models.shelf_hmm.layout import Layout

# (change in the log gap, quantile of a store's selling periods taken as its level)
_STARTS = ((0.0, 0.5), (-0.7, 0.5), (0.5, 0.25), (0.5, 0.75))


@dataclass(frozen=True, eq=False)
class Problem:
    encoding: Encoding
    layout: Layout
    coded: Coded
    priors: dict[str, Prior]
    correlated: bool

    def to_json(self) -> dict[str, Any]:
        """All but the data. Saved in full, so that a change of defaults cannot change an old fit."""
        return {
            "encoding": dataclasses.asdict(self.encoding),
            "structure": self.layout.structure._asdict(),
            "priors": {name: prior.to_json() for name, prior in self.priors.items()},
            "correlated": self.correlated,
        }

    @classmethod
    def from_json(cls, saved: Mapping[str, Any], rows: pd.DataFrame, inspections: pd.DataFrame | None) -> Self:
        encoding = Encoding.from_json(saved["encoding"])
        layout = Layout.of(Structure(**saved["structure"]), encoding)
        priors = {name: Prior(**prior) for name, prior in saved["priors"].items()}
        return cls(encoding, layout, encoding.encode(rows, inspections), priors, saved["correlated"])

    @property
    def emission_in_words(self) -> str:
        counts, exposure = self.encoding.count_column, self.encoding.exposure_column
        if self.layout.structure.family == BINOMIAL:
            return f"binomial, {counts} out of {exposure}"
        return f"{self.layout.emission.replace('_', ' ')} on {counts}" + (f", per {exposure}" if exposure else "")

    @cached_property
    def population_prior(self) -> PopulationPrior:
        return self.layout.population_prior(self.priors)

    @cached_property
    def mode(self) -> PooledMode:
        """The best of several optimised starts. Chains that start elsewhere can settle in a false mode."""
        return find_mode(self._likelihood, self.population_prior, self._starts())

    def approximate(self, draws: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """Draws from a Gaussian approximation, as one chain, under the names of the PyMC model."""
        refined = refine(self._likelihood, self.mode, self.population_prior, rng)
        mean, scale, theta = laplace_draws(refined, self.population_prior, draws, rng)
        return {
            **self.layout.split(mean[None]),
            **self.layout.split(scale[None], "_scale"),
            "store_parameters": theta[None],
        }

    def _likelihood(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return kernel.log_likelihood(theta, self.layout.structure, self.coded.panel)

    def _starts(self) -> Iterator[np.ndarray]:
        panel, gaps = self.coded.panel, self.layout.slices.get("log_gap")
        for widening, quantile in _STARTS if gaps else _STARTS[:1]:
            theta = np.tile(self.population_prior.centre, (len(panel.start), 1))
            for store in np.flatnonzero((panel.counts * panel.observed).any(axis=1)).tolist():
                theta[store, 0] = _store_level(panel, store, self.layout.structure.family, quantile)
            if gaps:
                theta[:, gaps] += widening
            yield theta


def average_level(counts: np.ndarray, exposure: np.ndarray, family: int) -> float:
    """The logit of the purchase probability, or the log of the rate, that the counts show overall."""
    rate = (counts.sum() + 0.5) / (exposure.sum() + 1.0)
    return float(logit(rate) if family == BINOMIAL else np.log(rate))


def _store_level(panel: Panel, store: int, family: int, quantile: float) -> float:
    seen = panel.observed[store] > 0
    counts, exposure = panel.counts[store, seen], panel.exposure[store, seen]
    rates = (counts / exposure)[counts > 0]
    tilt = np.log(np.quantile(rates, quantile) / np.median(rates))
    return average_level(counts, exposure, family) + float(tilt)
