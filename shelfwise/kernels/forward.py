"""Filtering, smoothing and decoding of one hidden Markov chain, compiled with Numba.

With S states and T steps, time is the last axis so that every loop over it runs on contiguous memory.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numba import carray

from shelfwise.kernels import vector_math as vm
from shelfwise.kernels.jit import inner_kernel, kernel

# While every transition is at least this likely, whatever the scaled pass rounds to zero can never
# matter again. Below it, only logarithms are safe.
_SCALED_FLOOR = 1e-40
_BOOST = 2.0**200  # more than a step can lose


class Chain(NamedTuple):
    """The inputs of a pass. A step without an observation has log emission 0 in every state."""

    initial: np.ndarray  # (S,)
    transition: np.ndarray  # (S, S, T): from, to, the step arrived at
    log_emission: np.ndarray  # (S, T)


class Posteriors(NamedTuple):
    """The outputs of a pass, all 0 before the chain's first step.

    `smoothed` and `moves` are also the derivatives of the log likelihood with respect to the log emission
    and log transition probabilities.
    """

    filtered: np.ndarray  # (S, T): P(state | steps so far)
    smoothed: np.ndarray  # (S, T): P(state | all steps)
    moves: np.ndarray  # (S, S, T): P(previous state, state | all steps)
    one_step: np.ndarray  # (T,): log p(step | earlier steps)
    left_out: np.ndarray  # (T,): log p(step | all other steps), when asked for
    scratch: np.ndarray  # (3, S, T)


@kernel
def new_chain(states: int, steps: int) -> Chain:
    return Chain(np.empty(states), np.empty((states, states, steps)), np.empty((states, steps)))


@kernel
def new_posteriors(states: int, steps: int) -> Posteriors:
    return Posteriors(
        np.empty((states, steps)),
        np.empty((states, steps)),
        np.empty((states, states, steps)),
        np.empty(steps),
        np.empty(steps),
        np.empty((3, states, steps)),
    )


@partial(inner_kernel, forceinline=True)
def _recurse(states: int, chain: Chain, start: int, out: Posteriors) -> None:
    """The sequential part: forward and backward messages, each up to a factor that varies with the step.

    Each step waits on the last, so the two directions share a loop for the processor to overlap, and
    dividing is left to `_normalise`. A forward message about to underflow is boosted, noted in `one_step`.
    """
    transition, forward, boost = chain.transition, out.filtered, out.one_step
    emission, backward = out.scratch[0], out.scratch[1]
    last = boost.size - 1
    for k in range(states):
        forward[k, start], backward[k, last] = chain.initial[k] * emission[k, start], 1.0
    for step in range(last - start):
        # Unsigned, so that no index is tested for being negative.
        before, now = np.uint64(start + step), np.uint64(start + step + 1)
        earlier, later = np.uint64(last - step - 1), np.uint64(last - step)
        forward_mass = backward_mass = 0.0
        for k in range(states):
            predicted = transition[0, k, now] * forward[0, before]
            message = transition[k, 0, later] * emission[0, later] * backward[0, later]
            for i in range(1, states):
                predicted += transition[i, k, now] * forward[i, before]
                message += transition[k, i, later] * emission[i, later] * backward[i, later]
            joint = predicted * emission[k, now]
            forward[k, now], backward[k, earlier] = joint, message
            forward_mass, backward_mass = forward_mass + joint, backward_mass + message
        if forward_mass * _BOOST < 1.0:
            boost[now] = _BOOST
            for k in range(states):
                forward[k, now] *= _BOOST
        if backward_mass * _BOOST < 1.0:
            for k in range(states):
                backward[k, earlier] *= _BOOST


@inner_kernel
def _normalise(start: int, out: Posteriors) -> None:
    """Scale the messages and emissions as the textbook does, leaving its normalisers in `one_step`."""
    states, mass, normaliser = out.filtered.shape[0], out.left_out[start:], out.one_step[start:]
    vm.fill(mass, 0.0)
    for k in range(states):
        vm.add_scaled(mass, 1.0, out.filtered[k, start:])
    normaliser[0], following, next_mass = mass[0], normaliser[1:], mass[1:]
    for t in range(following.size):
        following[t] = next_mass[t] / (mass[t] * following[t])
    vm.divide_rows(out.filtered, start, mass)
    for k in range(states):
        filtered, message = out.filtered[k, start:], out.scratch[1, k, start:]
        for t in range(mass.size):
            mass[t] = filtered[t] * message[t] + (mass[t] if k else 0.0)
    vm.divide_rows(out.scratch[1], start, mass)
    vm.fill(mass, 0.0)
    vm.add_scaled(mass, 1.0, normaliser)
    vm.divide_rows(out.scratch[0], start, mass)


@inner_kernel
def _scaled_pass(chain: Chain, start: int, leave_out: np.bool_, out: Posteriors) -> None:
    states, steps = chain.log_emission.shape
    emission, backward, peak = out.scratch[0], out.scratch[1], out.scratch[2, 0]
    vm.fill(peak, -np.inf)
    for k in range(states):
        row = chain.log_emission[k]
        for t in range(steps):
            peak[t] = row[t] if row[t] > peak[t] else peak[t]
    for k in range(states):
        row, scaled = chain.log_emission[k], emission[k]
        for t in range(steps):
            scaled[t] = vm.exp(row[t] - peak[t])

    vm.fill(out.one_step[start:], 1.0)
    # A literal count lets the compiler unroll the loops over states.
    if states == 3:
        _recurse(3, chain, start, out)
    elif states == 2:
        _recurse(2, chain, start, out)
    else:
        _recurse(states, chain, start, out)

    _normalise(start, out)
    one_step, peak = out.one_step[start:], peak[start:]
    for t in range(one_step.size):
        one_step[t] = vm.log(one_step[t]) + peak[t]
    for k in range(states):
        smoothed, filtered, message = out.smoothed[k, start:], out.filtered[k, start:], backward[k, start:]
        for t in range(smoothed.size):
            smoothed[t] = filtered[t] * message[t]
        scaled, message = emission[k, start + 1 :], backward[k, start + 1 :]
        for i in range(states):
            moves, chance = out.moves[i, k, start + 1 :], chain.transition[i, k, start + 1 :]
            previous = out.filtered[i, start:]
            for t in range(moves.size):
                moves[t] = previous[t] * chance[t] * scaled[t] * message[t]
    if leave_out:
        for t in range(start, steps):
            others = 0.0
            for k in range(states):
                predicted = chain.initial[k] if t == start else 0.0
                for i in range(states if t > start else 0):
                    predicted += out.filtered[i, t - 1] * chain.transition[i, k, t]
                others += predicted * backward[k, t]
            out.left_out[t] = out.one_step[t] - math.log(others)


@inner_kernel
def _log_pass(chain: Chain, start: int, out: Posteriors) -> None:
    states, steps = chain.log_emission.shape
    predicted, backward, filtered = out.scratch[0], out.scratch[1], out.scratch[2]
    for t in range(start, steps):
        mass = -np.inf
        for k in range(states):
            predicted[k, t] = np.log(chain.initial[k]) if t == start else -np.inf
            for i in range(states if t > start else 0):
                arrival = filtered[i, t - 1] + np.log(chain.transition[i, k, t])
                predicted[k, t] = np.logaddexp(predicted[k, t], arrival)
            mass = np.logaddexp(mass, predicted[k, t] + chain.log_emission[k, t])
        out.one_step[t] = mass
        for k in range(states):
            # An impossible step leaves the belief as it was, so the total is -inf rather than NaN.
            filtered[k, t] = predicted[k, t] + (chain.log_emission[k, t] - mass if mass > -np.inf else 0.0)
    for t in range(steps - 1, start - 1, -1):
        others = -np.inf
        for i in range(states):
            backward[i, t] = 0.0 if t == steps - 1 else -np.inf
            for k in range(states if t < steps - 1 else 0):
                onward = np.log(chain.transition[i, k, t + 1]) + chain.log_emission[k, t + 1]
                onward += backward[k, t + 1] - out.one_step[t + 1]
                backward[i, t] = np.logaddexp(backward[i, t], onward)
                out.moves[i, k, t + 1] = np.exp(filtered[i, t] + onward)
            out.filtered[i, t] = np.exp(filtered[i, t])
            out.smoothed[i, t] = np.exp(filtered[i, t] + backward[i, t])
            others = np.logaddexp(others, predicted[i, t] + backward[i, t])
        out.left_out[t] = out.one_step[t] - others


@inner_kernel
def forward_backward(chain: Chain, start: int, leave_out: np.bool_, out: Posteriors) -> float:
    """Fill `out` for a chain whose first step is `start`, and return the log likelihood.

    `leave_out` is a NumPy boolean because Numba would compile everything again for each literal one.
    """
    states, steps = chain.log_emission.shape
    vm.fill(out.one_step[:start], 0.0)
    vm.fill(out.left_out[:start], 0.0)
    tiny = 0
    for i in range(states):
        vm.fill(out.filtered[i, :start], 0.0)
        vm.fill(out.smoothed[i, :start], 0.0)
        tiny += chain.initial[i] < _SCALED_FLOOR
        for k in range(states):
            vm.fill(out.moves[i, k, : start + 1], 0.0)
            chance = chain.transition[i, k]
            for t in range(steps):
                tiny += chance[t] < _SCALED_FLOOR
    if start >= steps:
        return 0.0
    if tiny:
        _log_pass(chain, start, out)
    else:
        _scaled_pass(chain, start, leave_out, out)
    return vm.total(out.one_step)


@kernel
def check_shapes(initial: np.ndarray, transition: np.ndarray, log_emission: np.ndarray, start: np.ndarray) -> None:
    series, steps, states = log_emission.shape
    if initial.shape != (series, states) or transition.shape != (series, steps, states, states) or start.size != series:
        raise ValueError("The initial probabilities, transitions and emissions differ in series, periods or states.")


@kernel
def log_likelihood(
    initial: np.ndarray,
    transition: np.ndarray,
    log_emission: np.ndarray,
    start: np.ndarray,
    value: np.ndarray,
    by_initial: np.ndarray,
    by_transition: np.ndarray,
    by_emission: np.ndarray,
) -> None:
    """For B series, with the state last: (B, S), (B, T, S, S), (B, T, S) and (B,). Fills the other arrays.

    The derivative in a probability of exactly zero is left as it is.
    """
    series, steps, states = log_emission.shape
    chain, out = new_chain(states, steps), new_posteriors(states, steps)
    for b in range(series):
        first = min(max(start[b], 0), steps)
        for i in range(states):
            chain.initial[i] = initial[b, i]
            for t in range(steps):
                chain.log_emission[i, t] = log_emission[b, t, i]
                for k in range(states):
                    chain.transition[i, k, t] = transition[b, t, i, k]
        value[b] = forward_backward(chain, first, np.bool_(False), out)
        for i in range(states):
            if first < steps and initial[b, i] > 0:
                by_initial[b, i] = out.smoothed[i, first] / initial[b, i]
            for t in range(steps):
                by_emission[b, t, i] = out.smoothed[i, t]
                for k in range(states):
                    if transition[b, t, i, k] > 0:
                        by_transition[b, t, i, k] = out.moves[i, k, t] / transition[b, t, i, k]


def log_likelihood_for_c(
    a: Any, b: Any, c: Any, d: Any, value: Any, by_a: Any, by_b: Any, by_c: Any, sizes: Any
) -> None:
    """`log_likelihood`, on pointers."""
    series, steps, states = carray(sizes, 3, np.int64)
    first, moves, terms = (series, states), (series, steps, states, states), (series, steps, states)
    log_likelihood(
        carray(a, first, np.float64),
        carray(b, moves, np.float64),
        carray(c, terms, np.float64),
        carray(d, series, np.int64),
        carray(value, series, np.float64),
        carray(by_a, first, np.float64),
        carray(by_b, moves, np.float64),
        carray(by_c, terms, np.float64),
    )


@kernel
def most_likely_path(chain: Chain, start: int) -> np.ndarray:
    """The Viterbi path, shape (T,), with -1 before `start`."""
    states, steps = chain.log_emission.shape
    path = np.full(steps, -1)
    best = np.full((steps, states), -np.inf)
    source = np.zeros((steps, states), dtype=np.int64)
    for t in range(start, steps):
        for k in range(states):
            if t == start:
                best[t, k] = np.log(chain.initial[k])
            for i in range(states if t > start else 0):
                score = best[t - 1, i] + np.log(chain.transition[i, k, t])
                if score > best[t, k]:
                    best[t, k], source[t, k] = score, i
            best[t, k] += chain.log_emission[k, t]
    for t in range(steps - 1, start - 1, -1):
        path[t] = np.argmax(best[t]) if t == steps - 1 else source[t + 1, path[t + 1]]
    return path


@inner_kernel
def draw_path(chain: Chain, start: int, uniforms: np.ndarray, path: np.ndarray) -> None:
    """Fill `path` with states drawn from the chain alone, by inverting one uniform number per step.

    The rows need not sum to one, so a pass's `moves` can stand in for the transitions.
    """
    for t in range(path.size):
        weights = chain.initial if t <= start else chain.transition[path[t - 1], :, t]
        mass = 0.0
        for state in range(weights.size):
            mass += weights[state]
        state, rest = 0, uniforms[t] * mass - weights[0]
        while rest >= 0.0 and state < weights.size - 1:
            state += 1
            rest -= weights[state]
        path[t] = state
