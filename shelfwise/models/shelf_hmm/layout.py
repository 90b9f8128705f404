"""The named blocks of a store's parameter vector, and their default priors.

`docs/shelf-hmm.md` sets the names against the paper's symbols.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import Any, Self

import numpy as np
from scipy.special import logit

from shelfwise.core.priors import Prior
from shelfwise.data.errors import InputError
from shelfwise.inference.pooled_mode import SCALE_GRID, PopulationPrior, scale_log_density
from shelfwise.kernels.shelf.arrays import FAMILIES, NEGATIVE_BINOMIAL, Structure
from shelfwise.kernels.shelf.tilts import CLOCK_TERMS
from shelfwise.models.shelf_hmm.default_priors import HOURLY_RUN_OUT_STEP, STAY, WEEKDAY_SPREADS, defaults_for
from shelfwise.models.shelf_hmm.encoding import Encoding


@dataclass(frozen=True)
class Layout:
    structure: Structure
    demand_covariates: tuple[str, ...]
    transition_covariates: tuple[str, ...]
    is_hourly: bool  # whether the transitions follow the clock
    demand_signals: tuple[str, ...] = ()
    shelf_signals: tuple[str, ...] = ()

    @classmethod
    def of(cls, structure: Structure, encoding: Encoding) -> Self:
        demand, moving = encoding.demand_terms, encoding.transition_terms
        covariates = tuple(term.label for term in demand), tuple(term.label for term in moving)
        signals = encoding.signals.of_demand, encoding.signals.of_shelf(encoding.calendar)
        return cls(structure, *covariates, encoding.has_clock, *signals)

    @property
    def depletion(self) -> list[str]:
        return [name for name in self.shelf_signals if name != "supply"]

    @property
    def emission(self) -> str:
        return list(FAMILIES)[self.structure.family]

    @cached_property
    def demand_states(self) -> list[str]:
        count = self.structure.states - self.structure.oos_states
        named = {1: ["in_stock"], 2: ["low", "high"], 3: ["low", "medium", "high"]}
        return named.get(count, [f"demand_{rank + 1}" for rank in range(count)])

    @cached_property
    def states(self) -> list[str]:
        return ["out_of_stock"] * self.structure.oos_states + self.demand_states

    @property
    def steps(self) -> np.ndarray:
        """(demand state, gap): how much of each gap lies between a state and the level, midway between the top two."""
        below = np.tri(len(self.demand_states), len(self.demand_states) - 1, k=-1)
        return np.asarray(below - below[-2:].mean(axis=0))

    @cached_property
    def blocks(self) -> dict[str, list[str] | None]:
        """Each block's element labels, in the order of `arrays.offsets`; None for a single number."""
        steps = [f"{lower} to {upper}" for lower, upper in pairwise(self.demand_states)]
        has_oos = self.structure.oos_states
        moves = [f"{old} to {new}" for new in self.demand_states[:-1] for old in self.states]
        by_clock: dict[str, list[str] | None] = {
            "night_stay_out": None,
            "night_run_out": None,
            "night_demand_move": moves,
            "stay_out_by_hour": list(CLOCK_TERMS[1:]),
            "run_out_by_hour": list(CLOCK_TERMS[1:]),
        }
        by_signal: dict[str, list[str] | None] = {f"{name}_effect": None for name in self.demand_signals}
        for move in ("stay_out", "run_out"):
            by_signal[f"{move}_by_depletion"] = self.depletion
            by_signal[f"{move}_by_supply"] = None if "supply" in self.shelf_signals else []
        blocks: dict[str, list[str] | None] = {
            "level": None,
            "log_gap": steps,
            "effect": list(self.demand_covariates),
            "effect_contrast": [f"{name}: {step}" for step in steps for name in self.demand_covariates],
            "stay_out": None if has_oos else [],
            "run_out": self.demand_states if has_oos else [],
            "demand_move": moves,
            "transition_effect": [f"{x}: from {old}" for old in self.states for x in self.transition_covariates],
            **(by_clock if self.is_hourly else {}),
            **by_signal,
            "log_dispersion": None if self.structure.family == NEGATIVE_BINOMIAL else [],
        }
        return {name: labels for name, labels in blocks.items() if labels != []}

    @cached_property
    def slices(self) -> dict[str, slice]:
        edges = np.cumsum([0, *(len(labels or [""]) for labels in self.blocks.values())]).tolist()
        return {name: slice(*pair) for name, pair in zip(self.blocks, pairwise(edges), strict=True)}

    @cached_property
    def labels(self) -> list[str]:
        return [
            name if labels is None else f"{name}({label})"
            for name, labels in self.blocks.items()
            for label in labels or [""]
        ]

    @property
    def size(self) -> int:
        return len(self.labels)

    @property
    def pairs(self) -> list[str]:
        return [f"{self.labels[i]} & {self.labels[k]}" for i, k in zip(*np.tril_indices(self.size, -1), strict=True)]

    @property
    def coords(self) -> dict[str, list[str]]:
        terms = {f"{name}_term": labels for name, labels in self.blocks.items() if labels}
        return {"parameter": self.labels, **terms}

    @property
    def dims(self) -> dict[str, tuple[str, ...]]:
        """The dimensions of each posterior variable that has any."""
        blocks = [block for block, labels in self.blocks.items() if labels]
        return {
            **{block + suffix: (f"{block}_term",) for block in blocks for suffix in ("", "_scale")},
            "partial_correlation": ("parameter_pair",),
            "store_parameters": ("store", "parameter"),
        }

    def split(self, values: np.ndarray, suffix: str = "") -> dict[str, np.ndarray]:
        """Cut the last axis of `values` into blocks."""
        return {
            name + suffix: values[..., where] if self.blocks[name] else values[..., where.start]
            for name, where in self.slices.items()
        }

    def signal_effects(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of parameters (n, K): those on demand, (n, signal), and on emptying from each state, (n, S, signal)."""
        end, count = self.size - ("log_dispersion" in self.blocks), len(self.shelf_signals)
        by_shelf = theta[:, end - 2 * count : end].reshape(len(theta), 2, count)
        first = end - 2 * count - len(self.demand_signals)
        return theta[:, first : end - 2 * count], by_shelf[:, np.arange(self.structure.states).clip(max=1)]

    def join(self, posterior: Any, suffix: str = "") -> np.ndarray:
        """The inverse of `split`, from a posterior: (chain, draw, K)."""
        return np.concatenate([np.atleast_3d(posterior[block + suffix].values) for block in self.blocks], axis=2)

    def priors(
        self, level: float, replaced: Mapping[str, Prior], weekdays: Mapping[str, float] | None = None
    ) -> dict[str, Prior]:
        """The prior of each block's population mean, and of its `_scale` across stores.

        `weekdays` has the effects, by label, that the stores' whole range shows.
        """
        priors, centres = {}, self.centres(level)
        for block, labels in self.blocks.items():
            _, spread, scale = (self._for_elements(block, x) for x in self._defaults[block])
            if block == "effect" and weekdays:
                centres[block] = [weekdays.get(label, 0.0) for label in self.demand_covariates]
                is_weekday = np.isin(self.demand_covariates, list(weekdays))
                spread, scale = (np.where(is_weekday, *x) for x in zip(WEEKDAY_SPREADS, (spread, scale), strict=True))
            defaults = {
                block: Prior("Normal", mu=centres[block], sigma=spread),
                f"{block}_scale": Prior("HalfNormal", sigma=scale),
            }
            for name, default in defaults.items():
                priors[name] = replaced.get(name, default)
                if priors[name].size not in (1, len(labels or [""])):
                    raise InputError(
                        f"The prior for {name!r} has {priors[name].size} values. Give one, or one for each of: "
                        f"{', '.join(labels or [block])}."
                    )
        for name, prior in replaced.items():
            whole, bracket, label = name.removesuffix("]").partition("[")
            if bracket:
                labels = self.blocks.get(whole.removesuffix("_scale")) or []
                if label not in labels:
                    raise InputError(
                        f"There is no {name} to give a prior. Those of {whole} are: {', '.join(labels) or 'none'}."
                    )
                if prior.family != priors[whole].family or prior.size > 1:
                    raise InputError(
                        f"The prior for {name} must be one {priors[whole].family}, as the rest of {whole} have. "
                        f"For another family, replace the prior for {whole!r} too."
                    )
                priors[whole] = priors[whole].with_element(labels.index(label), len(labels), prior)
        return priors

    def population_prior(self, priors: Mapping[str, Prior]) -> PopulationPrior:
        centre, spread = np.empty(self.size), np.empty(self.size)
        density = np.empty((SCALE_GRID.size, self.size))
        for block, where in self.slices.items():
            centre[where], spread[where] = priors[block].centre_and_spread()
            density[:, where] = _scale_log_density(priors[f"{block}_scale"])
        return PopulationPrior(centre, spread, density)

    @cached_property
    def _defaults(self) -> dict[str, Any]:
        return defaults_for(hourly=self.is_hourly, depletion=bool(self.depletion))

    def _for_elements(self, block: str, values: Any) -> Any:
        """A default for `run_out` may be a pair, for the lowest and the highest demand."""
        if block != "run_out" or not np.ndim(values):
            return values
        ranks = len(self.demand_states)
        return np.linspace(values[0], values[1], ranks) if ranks > 1 else np.mean(values, keepdims=True)

    def centres(self, level: float) -> dict[str, Any]:
        """Where each block's default prior is centred."""
        daily, hourly = self._demand_moves(STAY["day"]), self._demand_moves(STAY["hour"])
        ranks = len(self.demand_states)
        busyness = np.linspace(-1, 1, ranks) * (ranks > 1)
        night, step = np.log(daily / hourly), HOURLY_RUN_OUT_STEP * (self.is_hourly and not self.depletion)
        return {
            **{block: default[0] for block, default in self._defaults.items()},
            "level": level,
            "run_out": self._for_elements("run_out", self._defaults["run_out"][0]) + step * busyness,
            "demand_move": sticks_of(hourly if self.is_hourly else daily).T.ravel(),
            "night_demand_move": (night[:, :-1] - night[:, -1:]).T.ravel(),
        }

    def _demand_moves(self, stay: float) -> np.ndarray:
        count = len(self.demand_states)
        rows = np.full((self.structure.states, count), 1.0 / count)
        if count > 1:
            rows[self.structure.oos_states :] = np.where(np.eye(count), stay, (1 - stay) / (count - 1))
        return rows


@lru_cache(maxsize=256)
def _scale_log_density(prior: Prior) -> np.ndarray:
    return scale_log_density(prior.to_scipy())


def sticks_of(rows: np.ndarray) -> np.ndarray:
    """The stick logits, (..., S - 1), of rows of probabilities."""
    at_or_above = np.cumsum(rows[..., ::-1], axis=-1)[..., ::-1]
    return np.asarray(logit(rows / at_or_above)[..., :-1])
