"""The compiled entry points: likelihood with gradient, beliefs about the state, and paths.

`theta` has a row of parameters per store, laid out as `arrays.offsets` says.
"""

from typing import NamedTuple

import numpy as np

from shelfwise.inference import forward
from shelfwise.inference import vector_math as vm
from shelfwise.inference.jit import inner_kernel, kernel
from shelfwise.models.shelf_hmm import emissions, transitions
from shelfwise.models.shelf_hmm.arrays import Offsets, Panel, Structure, offsets


class _Workspace(NamedTuple):
    at: Offsets
    chain: forward.Chain
    beliefs: forward.Beliefs
    emissions: emissions.Emissions
    transitions: transitions.Transitions


class StoreBeliefs(NamedTuple):
    """One store under D draws of its parameters."""

    filtered: np.ndarray  # (D, S, T)
    smoothed: np.ndarray  # (D, S, T)
    predictor: np.ndarray  # (D, S, T)
    one_step: np.ndarray  # (D, T)
    left_out: np.ndarray  # (D, T)


@kernel
def _new_workspace(structure: Structure, panel: Panel) -> _Workspace:
    states, steps = structure.states, panel.counts.shape[1]
    return _Workspace(
        offsets(structure, panel.demand_covariates.shape[1], panel.transition_covariates.shape[1]),
        forward.new_chain(states, steps),
        forward.new_beliefs(states, steps),
        emissions.new_emissions(states, steps),
        transitions.new_transitions(states, steps),
    )


@inner_kernel
def _fill_chain(theta: np.ndarray, structure: Structure, panel: Panel, store: int, work: _Workspace) -> None:
    chain, covariates = work.chain, panel.transition_covariates[store]
    emissions.fill_emissions(theta, structure, work.at, panel, store, work.emissions, chain.log_emission)
    transitions.fill_transitions(theta, work.at, covariates, work.transitions, chain.transition)
    if structure.stationary:
        transitions.fill_steady_state(work.transitions, chain.initial)
    else:
        vm.fill(chain.initial, 1.0 / structure.states)


@kernel
def log_likelihood(theta: np.ndarray, structure: Structure, panel: Panel) -> tuple[np.ndarray, np.ndarray]:
    """Each store's log likelihood (equation 9), (J,), and its gradient, shaped like `theta`."""
    work = _new_workspace(structure, panel)
    value, gradient = np.zeros(theta.shape[0]), np.zeros(theta.shape)
    steady = work.chain.initial[: structure.states if structure.stationary else 0]
    for store in range(theta.shape[0]):
        start, row, out = panel.start[store], theta[store], gradient[store]
        if start >= panel.counts.shape[1]:
            continue
        _fill_chain(row, structure, panel, store, work)
        value[store] = forward.forward_backward(work.chain, start, np.bool_(False), work.beliefs)
        emissions.add_emission_gradient(
            row, structure, work.at, panel, store, work.emissions, work.beliefs.smoothed, out
        )
        transitions.add_transition_gradient(
            row, work.at, panel.transition_covariates[store], work.transitions, work.beliefs, steady, start, out
        )
    return value, gradient


@kernel
def store_beliefs(draws: np.ndarray, structure: Structure, panel: Panel, store: int) -> StoreBeliefs:
    work = _new_workspace(structure, panel)
    shape = (draws.shape[0], structure.states, panel.counts.shape[1])
    flat = (shape[0], shape[2])
    out = StoreBeliefs(np.empty(shape), np.empty(shape), np.empty(shape), np.empty(flat), np.empty(flat))
    for d in range(shape[0]):
        _fill_chain(draws[d], structure, panel, store, work)
        beliefs = forward.Beliefs(
            out.filtered[d],
            out.smoothed[d],
            work.beliefs.moves,
            out.one_step[d],
            out.left_out[d],
            work.beliefs.scratch,
        )
        forward.forward_backward(work.chain, panel.start[store], np.bool_(True), beliefs)
        for state in range(structure.states):
            for t in range(shape[2]):
                out.predictor[d, state, t] = work.emissions.predictor[state, t]
    return out


@kernel
def most_likely_path(theta: np.ndarray, structure: Structure, panel: Panel, store: int) -> np.ndarray:
    work = _new_workspace(structure, panel)
    _fill_chain(theta, structure, panel, store, work)
    return forward.most_likely_path(work.chain, panel.start[store])


@kernel
def draw_states(
    theta: np.ndarray, structure: Structure, panel: Panel, uniforms: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """States drawn without regard to counts or inspections, and the predictor in each: both (J, T)."""
    work = _new_workspace(structure, panel)
    path, predictor = np.empty(uniforms.shape, dtype=np.int64), np.empty(uniforms.shape)
    for store in range(theta.shape[0]):
        _fill_chain(theta[store], structure, panel, store, work)
        forward.draw_path(work.chain, panel.start[store], uniforms[store], path[store])
        for t in range(uniforms.shape[1]):
            predictor[store, t] = work.emissions.predictor[path[store, t], t]
    return path, predictor


@kernel
def dynamics(
    draws: np.ndarray, structure: Structure, demand: np.ndarray, shift: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Per draw, at covariates of shape (P, 1) and (R, 1): the transitions, steady state and predictors.

    The steady state is the one at zero covariates.
    """
    count, states = draws.shape[0], structure.states
    at, work = offsets(structure, demand.shape[0], shift.shape[0]), transitions.new_transitions(states, 1)
    matrix, steady = np.empty((count, states, states, 1)), np.empty((count, states))
    predictor = np.empty((count, states, 1))
    for d in range(count):
        transitions.fill_transitions(draws[d], at, shift, work, matrix[d])
        transitions.fill_steady_state(work, steady[d])
        emissions.fill_predictors(draws[d], structure, at, demand, predictor[d])
    return matrix[..., 0], steady, predictor[..., 0]
