"""Terms that saved fits may have, and no new fit has."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from shelfwise.models.shelf_hmm.terms import expected_demand
from shelfwise.models.shelf_hmm.terms.base import Coefficient, State, Term, preceding
from shelfwise.models.shelf_hmm.terms.own_sales import OwnSales, UsualDay, daily_totals, first_totals
from shelfwise.models.shelf_hmm.terms.periods import Periods


class MovingLevel(Term):
    """The level in format 4: `drift` is the slow change since the fitted periods, and `recent` the fast one.

    The default model's filter now follows both, and the fit's own coefficients apply to them.
    """

    key, follows_replicates = "drift", False

    def steps(self, periods: Periods, state: State) -> State:
        filtered, after = expected_demand.follow(periods, state)
        usual, slow, fast = np.moveaxis(filtered.parts[..., :3], -1, 0)
        return {"gaussians": after["gaussians"], "empty": after["empty"], "drift": usual + slow, "recent": fast}

    def columns(self, periods: Periods, state: State) -> dict[str, np.ndarray]:
        if "drift" in state:
            return {name: state[name] for name in ("drift", "recent")}
        return dict(zip(("drift", "recent"), expected_demand.saved_levels(state), strict=True))

    def follow(self, periods: Periods, state: State) -> tuple[dict[str, np.ndarray], State]:
        first, moved = self.columns(periods, state), self.steps(periods, state)
        columns = {name: preceding(first[name], moved[name]) for name in first}
        return columns, {**state, **moved, **{name: moved[name][:, -1:].copy() for name in first}}

    def coefficients(self, labels: Sequence[str], states: Sequence[str]) -> Iterator[Coefficient]:
        return (Coefficient(f"{label}_effect", None, "demand", at) for at, label in enumerate(labels))


class Drift(OwnSales):
    """The level in format 3: ln of the recent selling days' rate over the fitted days'."""

    follows_replicates = False

    def starting(self, usual: UsualDay) -> dict[str, Any]:
        return {"fitted_rate": usual.sales / usual.exposure, **first_totals(usual)}

    def steps(self, periods: Periods, state: State) -> State:
        return daily_totals(periods, state)[0]

    def columns(self, periods: Periods, state: State) -> dict[str, np.ndarray]:
        return {"drift": np.log(state["usual_sales"] / state["usual_exposure"] / state["fitted_rate"]).clip(-3, 3)}
