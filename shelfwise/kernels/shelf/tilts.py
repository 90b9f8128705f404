"""How the time of day, depletion and supply change the transitions. None of this is in the paper.

Each entry of the ordered-logit matrix is multiplied by exp(tilt), and the row is scaled back to one. The tilt of the
move to an empty shelf is linear in the clock's terms and the signals, with one set of coefficients for a shelf already
empty and one for a stocked shelf. The clock's first term marks the move across the night, which also tilts the moves
between demand states, so that the night has a matrix of its own.
"""

import math

import numpy as np

from shelfwise.kernels import vector_math as vm
from shelfwise.kernels.jit import inner_kernel
from shelfwise.kernels.shelf.arrays import Offsets

CLOCK_TERMS = ("night", "lateness", "curvature")
_TILT_LIMIT = 300.0


@inner_kernel
def _position(at: Offsets, states: int, terms: int, old: int, new: int, term: int) -> int:
    """Where a tilt's coefficient is in a store's parameters, or -1 if it has none."""
    if term == 0:
        return at.clock + (min(old, 1) if new == 0 else 2 + (new - 1) * states + old)
    return at.clock + 2 + (states - 2) * states + min(old, 1) * (terms - 1) + term - 1 if new == 0 else -1


@inner_kernel
def tilt_transitions(
    theta: np.ndarray, at: Offsets, clock: np.ndarray, signals: np.ndarray, rows: np.ndarray, transition: np.ndarray
) -> None:
    """Change `transition`, (S, S, T), in place. `rows` is scratch, (2, T)."""
    states, terms, odds, mass = transition.shape[0], clock.shape[0], rows[0], rows[1]
    for old in range(states if terms + len(signals) else 0):
        if old < 2:  # all stocked states have the same
            vm.fill(odds, 0.0)
            for term in range(terms):
                vm.add_scaled(odds, theta[_position(at, states, terms, old, 0, term)], clock[term])
            vm.add_product(odds, theta[at.shelf_signal + old * len(signals) :], signals)
            for t in range(odds.size):
                tilt = odds[t]
                odds[t] = vm.exp(_TILT_LIMIT if tilt > _TILT_LIMIT else -_TILT_LIMIT if tilt < -_TILT_LIMIT else tilt)
        chance = transition[old, 0]
        for t in range(odds.size):
            chance[t] = mass[t] = chance[t] * odds[t]
        for new in range(1, states):
            chance = transition[old, new]
            if terms and new < states - 1:
                tilt = theta[_position(at, states, terms, old, new, 0)]
                night, factor = clock[0], math.exp(min(max(tilt, -_TILT_LIMIT), _TILT_LIMIT))
                for t in range(odds.size):
                    chance[t] *= night[t] * factor + (1.0 - night[t])
            vm.add_scaled(mass, 1.0, chance)
        vm.divide_rows(transition[old], np.int64(0), mass)


@inner_kernel
def add_tilt_gradient(
    at: Offsets,
    clock: np.ndarray,
    signals: np.ndarray,
    rows: np.ndarray,
    transition: np.ndarray,
    moves: np.ndarray,
    gradient: np.ndarray,
) -> None:
    """Also turns `moves` into the derivative with respect to the log transitions before the tilt."""
    states, terms, leaving = transition.shape[0], clock.shape[0], rows[0]
    for old in range(states if terms + len(signals) else 0):
        vm.fill(leaving, 0.0)
        for new in range(states):
            vm.add_scaled(leaving, 1.0, moves[old, new])
        for new in range(states):
            by_log, chance = moves[old, new], transition[old, new]
            for t in range(by_log.size):
                by_log[t] -= leaving[t] * chance[t]
            for term in range(terms if new == 0 else int(terms > 0 and new < states - 1)):
                gradient[_position(at, states, terms, old, new, term)] += vm.dot(by_log, clock[term])
        for h in range(len(signals)):
            gradient[at.shelf_signal + min(old, 1) * len(signals) + h] += vm.dot(moves[old, 0], signals[h])
