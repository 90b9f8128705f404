"""Tables with a row per store: transitions, purchase probabilities, steady states and section 5.5's scores."""

from collections.abc import Mapping
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy.special import logit

from shelfwise.data.errors import InputError
from shelfwise.kernels.shelf import kernel
from shelfwise.kernels.shelf.arrays import Structure
from shelfwise.kernels.shelf.transitions import MIXING
from shelfwise.models.shelf_hmm.encoding import Encoding, Term, clock_terms


class Dynamics(NamedTuple):
    """Under D draws, over a cycle of H periods: a day's hours, or else just one period."""

    transition: np.ndarray  # (D, H, S, S), into each period
    predictor: np.ndarray  # (D, S)

    @property
    def flows(self) -> np.ndarray:
        """(D, S, S): the long-run share of all moves that go from each state to each."""
        states, cycle = self.transition.shape[-1], list(self.transition.transpose(1, 0, 2, 3))
        balance = np.eye(states) + 1 - (1 - MIXING) * reduce(np.matmul, cycle) - MIXING / states
        shares = np.linalg.solve(balance.transpose(0, 2, 1), np.ones((states, 1)))[..., 0]
        total = np.zeros_like(balance)
        for matrix in cycle:
            total += shares[:, :, None] * matrix
            shares = np.einsum("di,dik->dk", shares, matrix)
        return total / len(cycle)

    @property
    def steady(self) -> np.ndarray:
        return np.asarray(self.flows.sum(axis=2))

    @property
    def matrix(self) -> np.ndarray:
        """(D, S, S). Over a cycle, each period counts by how often it starts in the row's state."""
        return self.transition[:, 0] if self.transition.shape[1] == 1 else self.flows / self.steady[:, :, None]

    @property
    def scores(self) -> np.ndarray:
        """(D, 2): demand planning, 1 - sum of pi_s q_s0 over stocked states, and replenishment, 1 - q_00."""
        return np.stack([1 - self.flows[:, 1:, 0].sum(axis=1), 1 - self.matrix[:, 0, 0]], axis=1)


def tilted(transition: np.ndarray, tilt: np.ndarray) -> np.ndarray:
    """Matrices (..., S, S), with `tilt`, (..., S), added to each state's log odds of moving to an empty shelf."""
    weights = np.array(np.broadcast_arrays(transition, tilt[..., None])[0])
    weights[..., 0] *= np.exp(tilt.clip(-300, 300))
    return np.asarray(weights / weights.sum(axis=-1, keepdims=True))


def with_usual_signals(found: Dynamics, tilts: np.ndarray, before: np.ndarray, hour: np.ndarray) -> Dynamics:
    """Dynamics whose hazards are the average of those that a store's signals gave it.

    For each of T periods: `tilts`, (T, S); the chances of the states in the period `before`; and its place in the
    cycle, or -1.
    """
    plain, usual = found.transition.mean(axis=0), np.zeros(found.transition.shape[1:3])
    for place, matrix in enumerate(plain):
        if (chosen := hour == place).any():
            average = np.average(tilted(matrix, tilts[chosen])[..., 0], axis=0, weights=before[chosen] + MIXING)
            usual[place] = logit(average.clip(MIXING, 1 - MIXING)) - logit(matrix[:, 0].clip(MIXING, 1 - MIXING))
    return found._replace(transition=tilted(found.transition, usual))


def dynamics_at(
    encoding: Encoding, structure: Structure, store: str, draws: np.ndarray, settings: Mapping[str, object]
) -> Dynamics:
    """The dynamics at covariates given in the user's own units; the rest are at their centres."""
    sources = {term.source for term in encoding.demand_terms + encoding.transition_terms}
    for name in settings.keys() - sources:
        raise InputError(f"The fit has no covariate {name!r}. It has: {', '.join(sorted(sources)) or 'none'}.")
    demand, shift = (
        np.array([_code(encoding, store, term, settings.get(term.source)) for term in terms], dtype=float)
        for terms in (encoding.demand_terms, encoding.transition_terms)
    )
    calendar, clock = encoding.calendar, np.empty((0, 1))
    if encoding.has_clock:
        hours = [settings["hour"]] if "hour" in settings else range(calendar.first_hour, calendar.last_hour + 1)
        clock = clock_terms(calendar, np.array(hours, dtype=int))
    cycle = np.ones(clock.shape[1])
    transition, predictor = kernel.dynamics(draws, structure, np.outer(demand, cycle), np.outer(shift, cycle), clock)
    return Dynamics(transition.transpose(0, 3, 1, 2), predictor[..., 0])


def _code(encoding: Encoding, store: str, term: Term, value: object) -> float:
    if value is None:
        return 0.0
    if term.category is not None:
        value = f"{value:02d}" if term.source == "hour" and isinstance(value, int) else value
        if value not in term.categories:
            raise InputError(f"{term.source} must be one of {', '.join(term.categories)}, not {value!r}.")
        value = float(term.contrast(value))
    if not isinstance(value, int | float | np.number) or not np.isfinite(value):
        raise InputError(f"{term.source} must be a number, not {value!r}.")
    if term.source == "price" and value <= 0:
        raise InputError(f"price must be positive, in the money of the sales table, not {value!r}.")
    unit = encoding.usual_price(store) if term.source == "price" else 1.0
    return (float(value) / unit - term.centre) / term.scale
