"""How `stay_out`, `run_out` and `demand_move` change the transitions. None of this is in the paper.

Each entry of the ordered-logit matrix is multiplied by exp(tilt), and the row is scaled back to one.
"""

import numpy as np

from shelfwise.kernels import vector_math as vm
from shelfwise.kernels.jit import inner_kernel
from shelfwise.kernels.shelf.arrays import RUN_OUT, STAY_OUT, Positions, has_terms

_TILT_LIMIT = 300.0


@inner_kernel
def _tilt_row(at: Positions, states: int, old: int, new: int) -> int:
    """The predictor that tilts a move, or -1. Those of `demand_move` are the last rows."""
    if new == states - 1:
        return -1
    row = (RUN_OUT if old else STAY_OUT) if new == 0 else at.edges.size - 1 - (states - 1 - new) * states + old
    return row if has_terms(at, row) else -1


@inner_kernel
def _is_tilted(at: Positions, states: int, old: int) -> bool:
    count = 0
    for new in range(states):
        count += _tilt_row(at, states, old, new) >= 0
    return count > 0


@inner_kernel
def tilt_transitions(at: Positions, linear: np.ndarray, mass: np.ndarray, transition: np.ndarray) -> None:
    """Change `transition`, (S, S, T), in place. The tilts in `linear` become their exponentials; `mass` is scratch."""
    states = len(transition)
    for old in range(states):
        if not _is_tilted(at, states, old):
            continue
        vm.fill(mass, 0.0)
        for new in range(states):
            chance, row = transition[old, new], _tilt_row(at, states, old, new)
            if row >= 0:
                odds = linear[row]
                for t in range(0 if row == RUN_OUT and old > 1 else odds.size):  # the stocked states share that one
                    x = odds[t]
                    odds[t] = vm.exp(_TILT_LIMIT if x > _TILT_LIMIT else -_TILT_LIMIT if x < -_TILT_LIMIT else x)
                for t in range(odds.size):
                    chance[t] *= odds[t]
            vm.add_scaled(mass, 1.0, chance)
        vm.divide_rows(transition[old], np.int64(0), mass)


@inner_kernel
def add_tilt_gradient(
    at: Positions, leaving: np.ndarray, transition: np.ndarray, moves: np.ndarray, by_linear: np.ndarray
) -> None:
    """Also turns `moves` into the derivative in the log transitions before the tilt. `leaving` is scratch."""
    states = len(transition)
    for old in range(states):
        if not _is_tilted(at, states, old):
            continue
        vm.fill(leaving, 0.0)
        for new in range(states):
            vm.add_scaled(leaving, 1.0, moves[old, new])
        for new in range(states):
            by_log, chance, row = moves[old, new], transition[old, new], _tilt_row(at, states, old, new)
            for t in range(by_log.size):
                by_log[t] -= leaving[t] * chance[t]
            if row >= 0:
                vm.add_scaled(by_linear[row], 1.0, by_log)
