"""Filtering, smoothing and decoding of one hidden Markov chain, compiled with Numba.

With S states and T steps, time is the last axis so that every loop over it runs on contiguous memory.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import carray

from shelfwise.kernels import vector_math as vm
from shelfwise.kernels.jit import inlined, inner_kernel, kernel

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
    and log transition probabilities. The rest are filled only when the pass is asked for them.
    """

    filtered: np.ndarray  # (S, T): P(state | steps so far)
    smoothed: np.ndarray  # (S, T): P(state | all steps)
    moves: np.ndarray  # (S, S, T): P(previous state, state | all steps)
    one_step: np.ndarray  # (T,): log p(step | earlier steps)
    left_out: np.ndarray  # (T,): log p(step | all other steps)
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


@inner_kernel
def _scale_emissions(log_emission: np.ndarray, emission: np.ndarray, peak: np.ndarray) -> None:
    """Each step's emissions over its largest, whose log is `peak`."""
    states, steps = log_emission.shape
    vm.fill(peak, -np.inf)
    for k in range(states):
        for t in range(steps):
            peak[t] = log_emission[k, t] if log_emission[k, t] > peak[t] else peak[t]
    for k in range(states):
        for t in range(steps):
            emission[k, t] = vm.exp(log_emission[k, t] - peak[t])


@inner_kernel
def _recurse(transition: np.ndarray, start: int, out: Posteriors) -> None:
    """The sequential part: forward and backward messages, each up to a factor that varies with the step.

    Nothing is divided. A message about to underflow is boosted; for a forward one, that is noted in `one_step`.
    """
    forward, boost, emission, backward = out.filtered, out.one_step, out.scratch[0], out.scratch[1]
    states, last = len(forward), boost.size - 1
    for step in range(last - start):
        # Unsigned, so that no index is tested for being negative.
        before, now = np.uint64(start + step), np.uint64(start + step + 1)
        earlier, later = np.uint64(last - step - 1), np.uint64(last - step)
        forward_mass = backward_mass = 0.0
        for k in range(states):
            predicted = message = 0.0
            for i in range(states):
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
def _recurse_three(q: np.ndarray, start: int, out: Posteriors) -> None:
    """`_recurse` for the usual three states, whose messages can stay in registers."""
    forward, boost, emission, backward = out.filtered, out.one_step, out.scratch[0], out.scratch[1]
    a, b, c = forward[0, start], forward[1, start], forward[2, start]
    for t in range(np.uint64(start + 1), np.uint64(boost.size)):
        a, b, c = (
            (q[0, 0, t] * a + q[1, 0, t] * b + q[2, 0, t] * c) * emission[0, t],
            (q[0, 1, t] * a + q[1, 1, t] * b + q[2, 1, t] * c) * emission[1, t],
            (q[0, 2, t] * a + q[1, 2, t] * b + q[2, 2, t] * c) * emission[2, t],
        )
        if (a + b + c) * _BOOST < 1.0:
            a, b, c, boost[t] = a * _BOOST, b * _BOOST, c * _BOOST, _BOOST
        forward[0, t], forward[1, t], forward[2, t] = a, b, c
    a = b = c = 1.0
    for step in range(boost.size - 1, start, -1):
        now, earlier = np.uint64(step), np.uint64(step - 1)
        a, b, c = a * emission[0, now], b * emission[1, now], c * emission[2, now]
        a, b, c = (
            q[0, 0, now] * a + q[0, 1, now] * b + q[0, 2, now] * c,
            q[1, 0, now] * a + q[1, 1, now] * b + q[1, 2, now] * c,
            q[2, 0, now] * a + q[2, 1, now] * b + q[2, 2, now] * c,
        )
        if (a + b + c) * _BOOST < 1.0:
            # The write is never read. It keeps this rare case a branch, so that no step waits for the test.
            a, b, c, out.left_out[now] = a * _BOOST, b * _BOOST, c * _BOOST, _BOOST
        backward[0, earlier], backward[1, earlier], backward[2, earlier] = a, b, c


@inner_kernel
def _smooth(transition: np.ndarray, start: int, out: Posteriors) -> None:
    """From the messages to `smoothed` and `moves`. The backward ones are left scaled to fit the forward ones."""
    states, mass, boost = len(transition), out.left_out[start:], out.one_step[start:]
    vm.fill(mass, 0.0)
    for k in range(states):
        forward, backward = out.filtered[k, start:], out.scratch[1, k, start:]
        for t in range(mass.size):
            mass[t] += forward[t] * backward[t]
    vm.divide_rows(out.scratch[1], start, mass)
    for k in range(states):
        forward, backward, smoothed = out.filtered[k, start:], out.scratch[1, k, start:], out.smoothed[k, start:]
        emission = out.scratch[0, k, start:]
        for t in range(mass.size):
            smoothed[t], mass[t] = forward[t] * backward[t], emission[t] * backward[t] * boost[t]
        onward = mass[1:]
        for i in range(states):
            moves, chance, previous = (
                out.moves[i, k, start + 1 :],
                transition[i, k, start + 1 :],
                out.filtered[i, start:],
            )
            for t in range(moves.size):
                moves[t] = previous[t] * chance[t] * onward[t]


@inner_kernel
def _scaled_pass(chain: Chain, start: int, out: Posteriors) -> float:
    states, steps = chain.log_emission.shape
    emission, peak, boost = out.scratch[0], out.scratch[2, 0], out.one_step[start:]
    _scale_emissions(chain.log_emission, emission, peak)
    vm.fill(boost, 1.0)
    for k in range(states):
        out.filtered[k, start], out.scratch[1, k, steps - 1] = chain.initial[k] * emission[k, start], 1.0
    if states == 3:
        _recurse_three(chain.transition, start, out)
    else:
        _recurse(chain.transition, start, out)
    _smooth(chain.transition, start, out)
    mass, boosts = 0.0, math.floor(vm.total(boost) / _BOOST + 0.5)
    for k in range(states):
        mass += out.filtered[k, steps - 1]
    return math.log(mass) - boosts * math.log(_BOOST) + vm.total(peak[start:])


@inner_kernel
def _finish_scaled_pass(chain: Chain, start: int, out: Posteriors) -> None:
    """What a gradient does not need: `filtered`, `one_step` and `left_out`."""
    (states, steps), earlier_mass = chain.log_emission.shape, 1.0
    for t in range(start, steps):
        mass = others = 0.0
        for k in range(states):
            predicted = chain.initial[k] if t == start else 0.0
            for i in range(states if t > start else 0):
                predicted += out.filtered[i, t - 1] * chain.transition[i, k, t]
            mass, others = mass + out.filtered[k, t], others + predicted * out.scratch[1, k, t]
        for k in range(states):
            out.filtered[k, t] /= mass
        out.one_step[t] = math.log(mass / (earlier_mass * out.one_step[t])) + out.scratch[2, 0, t]
        out.left_out[t], earlier_mass = out.one_step[t] - math.log(others * mass), mass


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
def _prepare(chain: Chain, start: int, out: Posteriors) -> bool:
    """Clear the steps before `start`, and say whether the scaled pass is safe."""
    states, tiny = len(chain.initial), 0
    vm.fill(out.one_step[:start], 0.0)
    vm.fill(out.left_out[:start], 0.0)
    for i in range(states):
        vm.fill(out.filtered[i, :start], 0.0)
        vm.fill(out.smoothed[i, :start], 0.0)
        tiny += chain.initial[i] < _SCALED_FLOOR
        for k in range(states):
            vm.fill(out.moves[i, k, : start + 1], 0.0)
            chance = chain.transition[i, k]
            for t in range(chance.size):
                tiny += chance[t] < _SCALED_FLOOR
    return tiny == 0


@inlined
def smooth(chain: Chain, start: int, out: Posteriors) -> float:
    """Fill `smoothed` and `moves` for a chain whose first step is `start`, and return the log likelihood."""
    is_safe, value = _prepare(chain, start, out), 0.0
    if is_safe and start < out.one_step.size:
        value = _scaled_pass(chain, start, out)
    else:
        _log_pass(chain, start, out)
        value = vm.total(out.one_step)
    return value


@kernel
def forward_backward(chain: Chain, start: int, out: Posteriors) -> float:
    """`smooth`, and the rest of `out` too."""
    if _prepare(chain, start, out) and start < out.one_step.size:
        _scaled_pass(chain, start, out)
        _finish_scaled_pass(chain, start, out)
    else:
        _log_pass(chain, start, out)
    return vm.total(out.one_step)


@inner_kernel
def filter_states(chain: Chain, start: int, out: Posteriors) -> None:
    """Fill `filtered` and `one_step` alone, for a chain whose transitions are all above zero."""
    (states, steps), filtered, mass = chain.log_emission.shape, out.filtered, out.one_step
    emission, peak = out.scratch[0], out.scratch[2, 0]
    _scale_emissions(chain.log_emission, emission, peak)
    for k in range(states):
        vm.fill(filtered[k, :start], 0.0)
    for step in range(start, steps):
        t, before, total = np.uint64(step), np.uint64(step - 1), 0.0
        for k in range(states):
            predicted = chain.initial[k] if step == start else 0.0
            for i in range(states if step > start else 0):
                predicted += filtered[i, before] * chain.transition[i, k, t]
            filtered[k, t] = predicted * emission[k, t]
            total += filtered[k, t]
        mass[t], inverse = total, 1.0 / total
        for k in range(states):
            filtered[k, t] *= inverse
    for step in range(steps):
        mass[step] = vm.log(mass[step]) + peak[step] if step >= start else 0.0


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
        value[b] = smooth(chain, first, out)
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
