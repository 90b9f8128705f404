"""The ordered-logit transitions (equation 2), the initial probabilities, and the derivatives of both.

A row of the matrix is held as S - 1 "sticks": stick k is the logit of P(to state k | to k or higher) with
every covariate at zero. That is the paper's ordered thresholds in other coordinates, chosen because the
rare move to an empty shelf then says nothing about the well-measured moves between demand states.

With q the row at zero, F_k and G_k its mass up to and above state k, u = exp(-rho'x) and
D_k = F_k u + G_k, the ordered logit at x is q_k u / (D_k D_(k-1)), where D_(-1) = 1 and D_(S-1) = u. No
probability is found as a difference, so tiny ones keep their precision.
"""

import math
from typing import NamedTuple

import numpy as np

from shelfwise.kernels import vector_math as vm
from shelfwise.kernels.forward import Posteriors
from shelfwise.kernels.jit import inner_kernel, kernel
from shelfwise.kernels.shelf.arrays import RHO, Positions, has_terms

# A chain that cannot reach some state has no single steady state; this much mixing gives it one.
MIXING = 1e-12
_SHIFT_LIMIT = 300.0  # keeps u squared finite


class Transitions(NamedTuple):
    base: np.ndarray  # (S, S): q
    below: np.ndarray  # (S, S): F
    above: np.ndarray  # (S, S): G
    tilt: np.ndarray  # (S, T): u
    inverse: np.ndarray  # (S, S, T): 1 / D
    by_log: np.ndarray  # (S, S): d log likelihood / d ln q
    scratch: np.ndarray  # (T,)
    system: np.ndarray  # (S, S + 1)


@kernel
def new_transitions(states: int, steps: int) -> Transitions:
    return Transitions(
        np.empty((states, states)),
        np.empty((states, states)),
        np.empty((states, states)),
        np.empty((states, steps)),
        np.empty((states, states, steps)),
        np.empty((states, states)),
        np.empty(steps),
        np.empty((states, states + 1)),
    )


@inner_kernel
def _sigmoid(x: float) -> float:
    return 1.0 / (1.0 + math.exp(-x))


@inner_kernel
def fill_transitions(
    theta: np.ndarray, at: Positions, linear: np.ndarray, work: Transitions, transition: np.ndarray
) -> None:
    """Fill `transition`, (S, S, T), from rho'x among the `linear` predictors."""
    states, _, steps = transition.shape
    for i in range(states):
        below, above = 0.0, 1.0
        for k in range(states):
            stick = theta[at.sticks + k * states + i] if k < states - 1 else np.inf
            work.base[i, k] = above * _sigmoid(stick)
            below, above = below + work.base[i, k], above * _sigmoid(-stick)
            work.below[i, k], work.above[i, k] = below, above
        if not has_terms(at, RHO + i):
            for k in range(states):
                vm.fill(transition[i, k], work.base[i, k])
            continue
        shift, tilt, previous = linear[RHO + i], work.tilt[i], work.scratch
        for t in range(steps):
            tilt[t] = vm.exp(min(max(-shift[t], -_SHIFT_LIMIT), _SHIFT_LIMIT))
        vm.fill(previous, 1.0)
        for k in range(states - 1):
            base, below, above = work.base[i, k], work.below[i, k], work.above[i, k]
            inverse, out = work.inverse[i, k], transition[i, k]
            for t in range(steps):
                inverse[t] = 1.0 / (below * tilt[t] + above)
            for t in range(steps):
                out[t] = base * tilt[t] * inverse[t] * previous[t]
            previous = inverse
        base, out = work.base[i, states - 1], transition[i, states - 1]
        for t in range(steps):
            out[t] = base * previous[t]


@inner_kernel
def _solve_balance(work: Transitions, transpose: np.bool_) -> None:
    """Solve (I - Q + 1) x = b, or its transpose, in place: b and then x are the last column of `system`."""
    system, states = work.system, work.base.shape[0]
    for i in range(states):
        for k in range(states):
            chance = work.base[k, i] if transpose else work.base[i, k]
            system[i, k] = (i == k) + 1.0 - (1.0 - MIXING) * chance - MIXING / states
    for column in range(states):
        pivot = column
        for i in range(column + 1, states):
            pivot = i if abs(system[i, column]) > abs(system[pivot, column]) else pivot
        lead = system[pivot, column]
        for k in range(states + 1):
            system[pivot, k], system[column, k] = system[column, k], system[pivot, k] / lead
        for i in range(states):
            if i != column:
                vm.add_scaled(system[i], -system[i, column], system[column])


@inner_kernel
def fill_steady_state(work: Transitions, steady: np.ndarray) -> None:
    """The long-run probabilities of the matrix that `fill_transitions` last found at zero covariates."""
    states = steady.size
    for i in range(states):
        work.system[i, states] = 1.0
    _solve_balance(work, np.bool_(True))  # Numba would compile it again for each literal
    for i in range(states):
        steady[i] = max(work.system[i, states], MIXING / states)


@inner_kernel
def add_transition_gradient(
    theta: np.ndarray,
    at: Positions,
    work: Transitions,
    posteriors: Posteriors,
    steady: np.ndarray,
    start: int,
    by_linear: np.ndarray,
    gradient: np.ndarray,
) -> None:
    """`steady` holds the initial probabilities if they are the steady state, and is empty otherwise."""
    (states, steps), weight = work.tilt.shape, work.scratch
    if steady.size:
        for i in range(states):
            work.system[i, states] = posteriors.smoothed[i, start] / steady[i]
        _solve_balance(work, np.bool_(False))
    for i in range(states):
        moves, by_log, tilt = posteriors.moves[i], work.by_log[i], work.tilt[i]
        for k in range(states):
            by_log[k] = vm.total(moves[k])
            if steady.size:
                by_log[k] += steady[i] * work.base[i, k] * work.system[k, states]
        if has_terms(at, RHO + i):
            by_shift = by_linear[RHO + i]
            for k in range(states - 1):
                here, after, inverse, below = moves[k], moves[k + 1], work.inverse[i, k], work.below[i, k]
                for t in range(steps):
                    weight[t] = (here[t] + after[t]) * inverse[t]
                for t in range(steps):
                    by_shift[t] -= here[t] - weight[t] * below * tilt[t]
                through_below, through_above = vm.dot(weight, tilt), vm.total(weight)
                for m in range(states):
                    by_log[m] -= work.base[i, m] * (through_below if m <= k else through_above)
        for k in range(states - 1):
            position = at.sticks + k * states + i
            stick = theta[position]
            gradient[position] += by_log[k] * _sigmoid(-stick) - vm.total(by_log[k + 1 :]) * _sigmoid(stick)
