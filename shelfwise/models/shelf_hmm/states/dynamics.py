"""Tables with a row per store: transitions, purchase probabilities, steady states and section 5.5's scores."""

from collections.abc import Iterator, Mapping
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, logit

from shelfwise.kernels.chains import smooth
from shelfwise.kernels.shelf.transitions import MIXING
from shelfwise.models.shelf_hmm.backends.base import Backend
from shelfwise.models.shelf_hmm.design.encoding import Design
from shelfwise.models.shelf_hmm.design.what_if import with_only, with_values
from shelfwise.models.shelf_hmm.terms.clock import Clock


class Dynamics(NamedTuple):
    """Under D draws, over a cycle of H periods: a day's hours, or else just one period."""

    transition: np.ndarray  # (D, H, S, S), into each period
    rate: np.ndarray  # (D, S): the expected count per unit of exposure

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


def dynamics_at(
    backend: Backend, fitted: Design, draws: Mapping[int, np.ndarray], settings: Mapping[str, Any]
) -> Iterator[Dynamics]:
    """Of each store that has `draws`, with some columns set. The other terms on demand are at their centres, and the
    chances of running out and staying out are the average of those that the other terms gave the store.
    """
    encoding = backend.layout.encoding
    changed, held = with_values(encoding, fitted, settings)
    held += [term for term in encoding.terms if term == Clock()]
    averaged = [x for x in encoding.terms if x not in held and {"run_out", "stay_out"} & {*x.predictors}]
    plain, hours = with_only(encoding, changed, held), fitted.periods["hour"][0] * (Clock() in held)
    cycle = slice(-1 if "hour" in settings or Clock() not in held else -encoding.calendar.periods_per_day, None)
    own = plain.take(periods=cycle)
    own = own._replace(panel=own.panel._replace(exposure=np.ones_like(own.panel.exposure)))
    for j, chains in backend.each_series(draws, own):
        transition = np.moveaxis(chains.transition[0], -1, 1).copy()
        if averaged:
            theta, full = draws[j].mean(axis=0)[None, None], with_only(encoding, changed, held + averaged)
            was, moved, base = (backend.chains(theta, x.take([j])) for x in (fitted, full, plain))
            before = smooth(was, 0, fitted.panel.start[j]).smoothed[0, :, :-1]
            tilts = (_odds_of_empty(moved.transition[0, 0]) - _odds_of_empty(base.transition[0, 0]))[:, 1:]
            for place, hour in enumerate(own.periods["hour"][0] * (Clock() in held)):
                if (chosen := hours[1:] == hour).any():
                    odds = _odds_of_empty(transition[:, place].mean(axis=0))[:, None]
                    average = np.average(expit(odds + tilts[:, chosen]), axis=1, weights=before[:, chosen] + MIXING)
                    transition[:, place, :, 0] *= np.exp(logit(average.clip(MIXING, 1 - MIXING)) - odds[:, 0])
            transition /= transition.sum(axis=-1, keepdims=True)
        yield Dynamics(transition, np.exp(np.log(chains.rate[0].clip(1e-300)).mean(axis=-1)))


def _odds_of_empty(transition: np.ndarray) -> np.ndarray:
    """From (S, S, ...), the log odds of moving from each state to an empty shelf."""
    return np.asarray(np.log(transition[:, 0].clip(1e-300)) - np.log(transition[:, 1:].sum(axis=1).clip(1e-300)))
