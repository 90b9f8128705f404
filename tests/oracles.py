"""Slow, plain versions of the mathematics, which share no code with the library."""

from itertools import product

import numpy as np
from scipy.special import expit, logsumexp


def enumerate_paths(initial, transition, log_emission):
    """Every path, and ln p(path, observations). Shapes: (S,), (S, S, T), (S, T)."""
    states, steps = log_emission.shape
    paths, times = np.array(list(product(range(states), repeat=steps))), np.arange(steps)
    with np.errstate(divide="ignore"):
        moves = np.log(transition[paths[:, :-1], paths[:, 1:], times[1:]]).sum(axis=1)
        return paths, np.log(initial[paths[:, 0]]) + moves + log_emission[paths, times].sum(axis=1)


def total(initial, transition, log_emission):
    return logsumexp(enumerate_paths(initial, transition, log_emission)[1])


def marginals(initial, transition, log_emission):
    """P(state | all observations), (S, T)."""
    paths, joint = enumerate_paths(initial, transition, log_emission)
    weights = np.exp(joint - logsumexp(joint))
    return np.stack([weights @ (paths == state) for state in range(len(initial))])


def ordered_logit(thresholds, shift):
    """Equation 2 as differences of sigmoids: (S, S - 1) and (S, T) -> (S, S, T)."""
    return np.diff(expit(thresholds[:, :, None] - shift[:, None]), axis=1, prepend=0, append=1)


def central_differences(function, point, step=1e-6):
    """Along the last axis of `point`."""
    return np.stack(
        [(function(point + h) - function(point - h)) / (2 * step) for h in step * np.eye(point.shape[-1])], -1
    )
