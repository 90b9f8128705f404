"""A column's linear effect."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any, Literal

import numpy as np

from shelfwise.data.parsing.headers import snake_case
from shelfwise.models.shelf_hmm.terms.base import Coefficient, ColumnTerm, State, Term, indicators
from shelfwise.models.shelf_hmm.terms.periods import Levels, Periods

PRICE_STEP = 0.1  # price enters in steps of 10% of the store's mean price


class Covariate(ColumnTerm):
    """A column's effect: z of equation 4, x of equation 2, or the same on running out or staying out.

    A number enters in standard deviations from its mean, a price in steps of 10%, and text as contrasts.

    Args:
        name: A column of the sales, or "weekday", "month" or "hour".
        on: "demand", "run_out", "stay_out", or "transition" for the paper's shift of every move.

    >>> Covariate("weekday", on="stay_out")
    Covariate(name='weekday', on='stay_out')
    """

    choices = (*Term.choices, "transition")

    def __init__(self, name: str, on: str | Sequence[str] = "demand") -> None:
        self.name, self.on = snake_case(name), on
        self.check()

    def learn(self, periods: Periods) -> dict[str, float]:
        if self.name == "price":
            return {"centre_0": 1.0, "scale": PRICE_STEP}
        if levels := periods.levels.get(self.name):
            shares = indicators(periods[self.name][periods.has_row], levels).mean(axis=0)
            centres = {f"centre_{at}": x for at, x in enumerate(shares @ contrasts(len(levels)))}
            return centres | {f"is_fitted_{at}": float(x > 0) for at, x in enumerate(shares) if self.name == "month"}
        values = periods.values[self.name]
        if np.isin(values[~np.isnan(values)], [0, 1]).all():
            # On demand a flag is centred, so that the level is an average period's. Elsewhere 0 stays 0.
            return {"centre_0": np.nansum(values) / periods.has_row.sum() * (self.on == "demand"), "scale": 1.0}
        return {"centre_0": np.nanmean(values), "scale": np.nanstd(values) or 1.0}

    def labels(self, levels: Levels | None) -> list[str]:
        return [f"{self.name}={label}" for label in list(levels.values())[1:]] if levels else [self.name]

    def basis(self, values: Any, state: State, levels: Levels | None) -> Any:
        if not levels:
            return ((values - state["centre_0"]) / state["scale"])[..., None]
        centre = np.stack([state[f"centre_{at}"] for at in range(len(levels) - 1)], axis=-1)
        is_level = indicators(values, levels)  # a label that was not fitted has none, and so counts as the average
        if "is_fitted_0" in state:
            is_level = is_level * np.stack([state[f"is_fitted_{at}"] for at in range(len(levels))], axis=-1)
        return is_level @ contrasts(len(levels)) - is_level.sum(axis=-1, keepdims=True) * centre

    def coefficients(self, labels: Sequence[str], states: Sequence[str]) -> Iterator[Coefficient]:
        gaps = pairwise(state for state in states if state != "out_of_stock")
        by_gap = [("effect_contrast", f": {lower} to {upper}") for lower, upper in gaps]
        of_the_paper = {
            "demand": ("beta", [("effect", ""), *by_gap]),
            "transition": ("rho", [("transition_effect", f": from {state}") for state in states]),
        }
        for on in self.predictors:
            predictor, rows = of_the_paper.get(on, (on, [(self.block(on), "")]))
            for row, (block, suffix) in enumerate(rows):
                yield from (Coefficient(block, label + suffix, predictor, at, row) for at, label in enumerate(labels))

    def differs_by(self, predictor: str) -> Literal["shelf", "store"] | None:
        if predictor != "demand":
            return "store"
        return None if self.name in ("hour", "month") else "shelf"  # those have too many columns for the filter

    def block(self, predictor: str) -> str:
        return "effect" if predictor == "demand" else f"{predictor}_effect"


def contrasts(count: int) -> np.ndarray:
    """(category, column): each later category's indicator, less a little of the first's.

    That makes the contrasts orthonormal, so the prior treats all categories alike. With plain indicators it would tie
    the first, such as a quiet opening hour, to the average of the rest.
    """
    return np.vstack([np.full(count - 1, -1 / (1 + np.sqrt(count))), np.eye(count - 1)])
