"""A store's parameter vector in the paper's model: its named blocks, and what each element multiplies.

`docs/paper-model.md` sets the names against the paper's symbols.
"""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from shelfwise.data.errors import InputError
from shelfwise.kernels.shelf.arrays import PREDICTORS, Positions, Structure
from shelfwise.models.shelf_hmm.design.encoding import Encoding
from shelfwise.models.shelf_hmm.design.families import FAMILIES, Family, WithBulk
from shelfwise.models.shelf_hmm.terms.base import Coefficient

# Saved fits have their blocks in this order. Those of any other terms follow, and the emission's own come last.
_ORDER = (
    *("level", "log_gap", "effect", "effect_contrast", "stay_out", "run_out", "demand_move", "transition_effect"),
    *("night_stay_out", "night_run_out", "night_demand_move", "stay_out_by_hour", "run_out_by_hour"),
    *("drift_effect", "recent_effect", "traffic_effect"),
    *("stay_out_by_depletion", "stay_out_by_supply", "run_out_by_depletion", "run_out_by_supply"),
)
STICKS = ("stay_out", "run_out", "demand_move")  # the transitions' intercepts


@dataclass(frozen=True)
class Layout:
    structure: Structure
    encoding: Encoding

    def __post_init__(self) -> None:
        single = {x.block for x in self.coefficients if x.label is None}
        for (block, _), count in Counter((x.block, x.block in single or x.label) for x in self.coefficients).items():
            if count > 1:
                raise InputError(f"Two terms give the parameters {block!r}. Leave one out, or rename its class.")

    @property
    def emission(self) -> str:
        return next(name for name, family in FAMILIES.items() if family.code == self.structure.family)

    @property
    def family(self) -> Family:
        return WithBulk() if self.structure.bulk else FAMILIES[self.emission]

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
    def coefficients(self) -> list[Coefficient]:
        """All of a store's parameters, in order. An intercept has no predictor."""
        oos, demand, own = self.structure.oos_states, self.demand_states, self.family.parameters
        intercepts: dict[str, list[Any]] = {
            "level": [None],
            "log_gap": [f"{lower} to {upper}" for lower, upper in pairwise(demand)],
            "stay_out": [None] * oos,
            "run_out": demand * oos,
            "demand_move": [f"{old} to {new}" for new in demand[:-1] for old in self.states],
            **{block: [None] for block in own},
        }
        found = [Coefficient(block, label, "", -1) for block, labels in intercepts.items() for label in labels]
        for term, labels, where in zip(self.encoding.terms, self.encoding.labels, self.encoding.slices, strict=True):
            found += [x._replace(column=where.start + x.column) for x in term.coefficients(labels, self.states)]
        order = list(dict.fromkeys([*_ORDER, *(x.block for x in found)]))
        return sorted(found, key=lambda x: (x.block in own, order.index(x.block), x.row))

    @cached_property
    def blocks(self) -> dict[str, list[str] | None]:
        """Each block's element labels; None for a single number."""
        blocks: dict[str, Any] = {}
        for x in self.coefficients:
            blocks[x.block] = None if x.label is None else [*(blocks.get(x.block) or ()), x.label]
        return blocks

    @cached_property
    def slices(self) -> dict[str, slice]:
        edges = np.cumsum([0, *(len(labels or [""]) for labels in self.blocks.values())]).tolist()
        return {name: slice(*pair) for name, pair in zip(self.blocks, pairwise(edges), strict=True)}

    def positions_of(self, *blocks: str) -> np.ndarray:
        """Those of a block that this model lacks are none."""
        return np.flatnonzero([x.block in blocks for x in self.coefficients])

    @cached_property
    def predictors(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """For each: its columns of the design matrix, and the positions of their coefficients, (row, column)."""
        states, found = self.structure.states, {}
        rows = {"rho": states, "beta": len(self.demand_states), "demand_move": states * max(states - 2, 0)}
        for name in PREDICTORS:
            own = sorted((x.row, x.column, at) for at, x in enumerate(self.coefficients) if x.predictor == name)
            columns = np.unique([column for _, column, _ in own]).astype(int)
            found[name] = columns, np.array([at for *_, at in own], int).reshape(rows.get(name, 1), len(columns))
        return found

    def covariates(self, predictor: str) -> list[str]:
        """The labels of a predictor's columns."""
        labels = [label for own in self.encoding.labels for label in own]
        return [labels[at] for at in self.predictors[predictor][0]]

    @cached_property
    def positions(self) -> Positions:
        """`predictors`, as the kernel takes them."""
        rows = [(own, columns) for columns, positions in self.predictors.values() for own in positions]
        edges, first_stick = np.cumsum([0, *(len(own) for own, _ in rows)]), [*self.positions_of(*STICKS), 0][0]
        return Positions(int(first_stick), edges, *map(np.concatenate, zip(*rows, strict=True)))

    @cached_property
    def labels(self) -> list[str]:
        return [x.block if x.label is None else f"{x.block}({x.label})" for x in self.coefficients]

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

    def join(self, posterior: Any, suffix: str = "") -> np.ndarray:
        """The inverse of `split`, from a posterior: (chain, draw, K)."""
        return np.concatenate([np.atleast_3d(posterior[block + suffix].values) for block in self.blocks], axis=2)
