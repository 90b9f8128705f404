"""The time of day, for sales by the hour."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from shelfwise.models.shelf_hmm.terms.base import Coefficient, ColumnTerm, State, indicators
from shelfwise.models.shelf_hmm.terms.periods import Levels


class Clock(ColumnTerm):
    """The log odds of an empty shelf follow a line and a curve over the day, and the night has a matrix of its own.

    Each column is of the move into an hour. Lateness runs from -1 to 1 over the moves within a day.
    """

    name, on = "hour", ("stay_out", "run_out")

    def labels(self, levels: Levels | None) -> list[str]:
        return ["night", "lateness", "curvature"]

    def basis(self, values: Any, state: State, levels: Levels | None) -> Any:
        assert levels is not None
        hours = np.arange(len(levels))
        night, lateness = hours == 0, (2 * hours - len(hours)) / max(len(hours) - 2, 1)
        return indicators(values, levels) @ np.transpose([night, ~night * lateness, ~night * (1.5 * lateness**2 - 0.5)])

    def coefficients(self, labels: Sequence[str], states: Sequence[str]) -> Iterator[Coefficient]:
        for on in self.predictors:
            yield Coefficient(f"night_{on}", None, on, 0)
            yield from (Coefficient(f"{on}_by_hour", labels[at], on, at) for at in (1, 2))
        moves = (f"{old} to {new}" for new in states[1:-1] for old in states)  # demand changes mostly overnight
        yield from (Coefficient("night_demand_move", move, "demand_move", 0, row) for row, move in enumerate(moves))
