"""One shelf's parameter vector in the default model, and the parts of its demand that the filter follows."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from shelfwise.data.cleaning.promotions import PROMOTION
from shelfwise.kernels.shelf.arrays import Structure
from shelfwise.models.shelf_hmm.design.encoding import Encoding
from shelfwise.models.shelf_hmm.design.layout import Layout
from shelfwise.models.shelf_hmm.terms import Covariate, Term
from shelfwise.models.shelf_hmm.terms.base import Coefficient

ALWAYS, PROMOTED, LOG_EXPOSURE = -3, -2, -1  # three more columns, after those of the terms
NO_NOISE = -20.0  # ln of the noise's sd, for Poisson counts


class Part(NamedTuple):
    """A hidden part of a shelf's log rate, which multiplies a `column`."""

    name: str
    column: int
    log_sd: int  # the position of that parameter
    days: str  # the parameter that says how long the part lasts. In a model without that, it is constant.
    restarts: bool = False


@dataclass(frozen=True)
class MovingLayout(Layout):
    """A parameter whose name ends in `_scale` is in the vector as its logarithm."""

    drift: bool = True

    @property
    def has_promotions(self) -> bool:
        return PROMOTION in self.encoding.sources and PROMOTION not in self.encoding.categories

    @property
    def period_days(self) -> float:
        """Give a period's length in the unit of the parts' durations, which is days unless periods are longer."""
        return min(self.encoding.calendar.days, 1.0)

    @cached_property
    def coefficients(self) -> list[Coefficient]:
        coefficients = [
            Coefficient("level", None, "demand", ALWAYS),
            Coefficient("run_out", None, "run_out", ALWAYS),
            Coefficient("stay_out", None, "stay_out", ALWAYS),
        ]
        for _, own in self.by_term:
            coefficients += own
        coefficients.append(Coefficient("level_scale", None, "", -1))
        scales = dict.fromkeys(scale for _, scale in self._own_columns)
        coefficients += [Coefficient(block, label, "", -1) for block, label in scales]

        others = []
        if self.drift:
            others += ["log_slow_sd", "log_slow_days", "log_fast_sd", "log_fast_days"]
        if self.drift and self.has_promotions:
            others += ["log_lift_sd", "log_lift_days"]
        if self.drift and self.structure.bulk:
            others.append("log_jump_sd")
        if self.drift and scales:
            others.append("log_effect_days")
        if self.emission == "negative_binomial":
            coefficients.append(Coefficient("log_noise_sd", None, "noise", ALWAYS))
            others.append("noise_power")
        if self.emission == "negative_binomial" and self.has_promotions:
            coefficients.append(Coefficient("noise_by_promotion", None, "noise", PROMOTED))
        if self.structure.bulk:
            others += ["bulk_share", "log_bulk_times", "log_bulk_units"]
        coefficients += [Coefficient(block, None, "", -1) for block in others]

        order = list(dict.fromkeys(["level", "effect", *(x.block for x in coefficients)]))
        return sorted(coefficients, key=lambda x: order.index(x.block))

    @cached_property
    def by_term(self) -> list[tuple[Term, list[Coefficient]]]:
        """Each term's coefficients, with their columns numbered as in the design."""
        pairs = []
        for term, labels, where in zip(self.encoding.terms, self.encoding.labels, self.encoding.slices, strict=True):
            own = [x._replace(column=where.start + x.column) for x in term.coefficients(labels, self.states)]
            pairs.append((term, [x._replace(predictor="demand") if x.predictor == "beta" else x for x in own]))
        return pairs

    @cached_property
    def _own_columns(self) -> list[tuple[int, tuple[str, str | None]]]:
        """The columns whose effect each shelf learns for itself, with the block and label of that effect's scale."""
        columns = []
        for term, where in zip(self.encoding.terms, self.encoding.slices, strict=True):
            if "demand" in term.predictors and term.differs_by("demand") == "shelf":
                scale = f"{term.block('demand')}_scale", term.name if isinstance(term, Covariate) else None
                columns += [(column, scale) for column in range(where.start, where.stop)]
        return columns

    def position(self, block: str, label: str | None = None) -> int:
        return self.labels.index(block if label is None else f"{block}({label})")

    @cached_property
    def levels(self) -> list[Part]:
        levels = [Part("usual", ALWAYS, self.position("level_scale"), "")]
        if self.drift:
            levels.append(Part("slow", ALWAYS, self.position("log_slow_sd"), "log_slow_days"))
            levels.append(Part("fast", ALWAYS, self.position("log_fast_sd"), "log_fast_days"))
        if self.drift and self.has_promotions:
            levels.append(Part("lift", PROMOTED, self.position("log_lift_sd"), "log_lift_days", restarts=True))
        return levels

    @cached_property
    def own_effects(self) -> list[Part]:
        """How a shelf's effects differ from its product's."""
        return [Part("effect", column, self.position(*scale), "log_effect_days") for column, scale in self._own_columns]

    @property
    def parts(self) -> list[Part]:
        return [*self.levels, *self.own_effects]

    @cached_property
    def part_means(self) -> dict[int, int]:
        """By the number of a part that lasts, the position of the coefficient from which it is a deviation."""
        on_demand = {x.column: at for at, x in enumerate(self.coefficients) if x.predictor == "demand"}
        lasting = [(at, x) for at, x in enumerate(self.parts) if x.name in ("usual", "effect")]
        return {at: on_demand[x.column] for at, x in lasting if x.column in on_demand}

    def with_doubt(self, theta: np.ndarray, variances: np.ndarray) -> np.ndarray:
        """Add the variance of the product's level and effects to that of each shelf's own, so that it is not lost.

        Both are shaped (series, K).
        """
        positions: dict[int, list[int]] = {}
        for part, position in self.part_means.items():
            positions.setdefault(self.parts[part].log_sd, []).append(position)
        theta = theta.copy()
        for log_sd, own in positions.items():
            theta[:, log_sd] = np.log(np.exp(2 * theta[:, log_sd]) + variances[:, own].mean(axis=1)) / 2
        return theta

    @cached_property
    def predictors(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        predictors = {}
        for name in ("demand", "run_out", "stay_out"):
            own = [(x.column, at) for at, x in enumerate(self.coefficients) if x.predictor == name and x.column >= 0]
            columns, positions = np.array(sorted(own), int).reshape(-1, 2).T
            predictors[name] = columns, positions[None]
        return predictors | {
            "own_effects": (np.array([x.column for x in self.own_effects], int), np.empty((1, 0), int))
        }

    def covariates(self, predictor: str) -> list[str]:
        return list(self.blocks.get("effect") or ()) if predictor == "beta" else []


def layout_of(structure: Structure, encoding: Encoding, drift: bool | None) -> Layout:
    """Give the default model's, or the paper's if `drift` is None."""
    return Layout(structure, encoding) if drift is None else MovingLayout(structure, encoding, drift)
