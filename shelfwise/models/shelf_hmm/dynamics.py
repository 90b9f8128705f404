"""Tables with a row per store: transitions, purchase probabilities, steady states and section 5.5's scores."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from shelfwise.data.errors import InputError
from shelfwise.models.shelf_hmm import kernel
from shelfwise.models.shelf_hmm.encoding import Encoding, Term
from shelfwise.models.shelf_hmm.layout import Layout


class Dynamics(NamedTuple):
    transition: np.ndarray  # (D, S, S)
    steady: np.ndarray  # (D, S), at the mean price
    predictor: np.ndarray  # (D, S)

    @property
    def scores(self) -> np.ndarray:
        """(D, 2): demand planning, 1 - sum of pi_s q_s0 over stocked states, and replenishment, 1 - q_00."""
        planning = 1 - (self.steady[:, 1:] * self.transition[:, 1:, 0]).sum(axis=1)
        return np.stack([planning, 1 - self.transition[:, 0, 0]], axis=1)


def at_covariates(
    layout: Layout, draws: np.ndarray, demand: np.ndarray | None = None, shift: np.ndarray | None = None
) -> Dynamics:
    """The dynamics at coded covariates, which are zero unless given."""
    demand = np.zeros(len(layout.demand_covariates)) if demand is None else demand
    shift = np.zeros(len(layout.transition_covariates)) if shift is None else shift
    return Dynamics(*kernel.dynamics(draws, layout.structure, demand.reshape(-1, 1), shift.reshape(-1, 1)))


def code_settings(encoding: Encoding, store: str, settings: Mapping[str, object]) -> tuple[np.ndarray, np.ndarray]:
    """The demand and transition covariates for values in the user's own units."""
    sources = {term.source for term in encoding.demand_terms + encoding.transition_terms}
    for name in settings.keys() - sources:
        raise InputError(f"The fit has no covariate {name!r}. It has: {', '.join(sorted(sources)) or 'none'}.")

    def code(terms: Sequence[Term]) -> np.ndarray:
        return np.array([_code(encoding, store, term, settings.get(term.source)) for term in terms], dtype=float)

    return code(encoding.demand_terms), code(encoding.transition_terms)


def _code(encoding: Encoding, store: str, term: Term, value: object) -> float:
    if value is None:
        return 0.0
    if term.category is not None:
        if value not in term.categories:
            raise InputError(f"{term.source} must be one of {', '.join(term.categories)}, not {value!r}.")
        value = float(value == term.category)
    if not isinstance(value, int | float | np.number) or not np.isfinite(value):
        raise InputError(f"{term.source} must be a number, not {value!r}.")
    if term.source == "price" and value <= 0:
        raise InputError(f"price must be positive, in the money of the sales table, not {value!r}.")
    unit = encoding.usual_price(store) if term.source == "price" else 1.0
    return (float(value) / unit - term.centre) / term.scale
