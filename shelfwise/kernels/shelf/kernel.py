"""The compiled entry points: likelihood with gradient, posteriors about the state, and paths.

`theta` has a row of parameters per store, laid out as `arrays.offsets` says.
"""

import math
from typing import NamedTuple

import numpy as np

from shelfwise.kernels import forward
from shelfwise.kernels import vector_math as vm
from shelfwise.kernels.jit import inlined, inner_kernel, kernel
from shelfwise.kernels.shelf import emissions, tilts, transitions
from shelfwise.kernels.shelf.arrays import BINOMIAL, Offsets, Panel, Structure, offsets

_NEGLIGIBLE = 1e-30  # added to a carried belief, so that no state is ruled out for good


class _Workspace(NamedTuple):
    at: Offsets
    chain: forward.Chain
    posteriors: forward.Posteriors
    emissions: emissions.Emissions
    transitions: transitions.Transitions


class StoreStates(NamedTuple):
    """One store under D draws of its parameters."""

    filtered: np.ndarray  # (D, S, T)
    smoothed: np.ndarray  # (D, S, T)
    predictor: np.ndarray  # (D, S, T)
    one_step: np.ndarray  # (D, T)
    left_out: np.ndarray  # (D, T)
    demand_mix: np.ndarray  # (D, S): see `_fill_demand_mix`
    shortfall: np.ndarray  # (D, T): see `_fill_shortfall`


class FilterState(NamedTuple):
    """Where a filter stands after one period, for J stores under D draws."""

    belief: np.ndarray  # (J, D, S): all 0 for a store that has not begun
    log_weight: np.ndarray  # (J, D): ln p(sales so far | draw) for draws from the population, else (J, 0)


@inlined
def _new_workspace(structure: Structure, panel: Panel) -> _Workspace:
    states, steps = structure.states, panel.counts.shape[1]
    return _Workspace(
        offsets(
            structure,
            panel.demand_covariates.shape[1],
            panel.transition_covariates.shape[1],
            panel.clock.shape[1],
            panel.demand_signals.shape[1],
        ),
        forward.new_chain(states, steps),
        forward.new_posteriors(states, steps),
        emissions.new_emissions(states, steps, panel.demand_covariates.shape[1]),
        transitions.new_transitions(states, steps),
    )


@inlined
def _fill_transitions(theta: np.ndarray, structure: Structure, panel: Panel, store: int, work: _Workspace) -> None:
    chain, covariates = work.chain, panel.transition_covariates[store]
    transitions.fill_transitions(theta, work.at, covariates, work.transitions, chain.transition)
    tilts.tilt_transitions(
        theta, work.at, panel.clock[store], panel.shelf_signals[store], work.transitions.rows, chain.transition
    )
    if structure.stationary:
        transitions.fill_steady_state(work.transitions, chain.initial)
    else:
        vm.fill(chain.initial, 1.0 / structure.states)


@inlined
def _fill_chain(theta: np.ndarray, structure: Structure, panel: Panel, store: int, work: _Workspace) -> None:
    emissions.fill_emissions(theta, structure, work.at, panel, store, work.emissions, work.chain.log_emission)
    _fill_transitions(theta, structure, panel, store, work)


@inlined
def _fill_demand_mix(work: _Workspace, mix: np.ndarray) -> None:
    """An empty shelf hides the state of demand, so each stocked state counts by its long-run share."""
    transitions.fill_steady_state(work.transitions, mix)
    mix[0] = 0.0
    stocked = vm.total(mix)
    for state in range(1, mix.size):
        mix[state] /= stocked


@inner_kernel
def _fill_shortfall(
    structure: Structure, panel: Panel, store: int, work: _Workspace, mix: np.ndarray, shortfall: np.ndarray
) -> None:
    """What a stocked shelf would be expected to sell beyond what was sold."""
    _fill_demand_mix(work, mix)
    counts, exposure, is_binomial = panel.counts[store], panel.exposure[store], structure.family == BINOMIAL
    vm.fill(shortfall, 0.0)
    for state in range(1, structure.states):
        predictor, share = work.emissions.predictor[state], mix[state]
        for t in range(shortfall.size):
            rate = vm.exp(predictor[t])
            shortfall[t] += share * (rate / (1.0 + rate) if is_binomial else rate)
    for t in range(shortfall.size):
        shortfall[t] = max(shortfall[t] * exposure[t] - counts[t], 0.0)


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
        value[store] = forward.smooth(work.chain, start, work.posteriors)
        emissions.add_emission_gradient(
            row, structure, work.at, panel, store, work.emissions, work.posteriors.smoothed, out
        )
        tilts.add_tilt_gradient(
            work.at,
            panel.clock[store],
            panel.shelf_signals[store],
            work.transitions.rows,
            work.chain.transition,
            work.posteriors.moves,
            out,
        )
        transitions.add_transition_gradient(
            row, work.at, panel.transition_covariates[store], work.transitions, work.posteriors, steady, start, out
        )
    return value, gradient


@kernel
def store_states(draws: np.ndarray, structure: Structure, panel: Panel, store: int) -> StoreStates:
    work = _new_workspace(structure, panel)
    shape = (draws.shape[0], structure.states, panel.counts.shape[1])
    flat = (shape[0], shape[2])
    out = StoreStates(
        np.empty(shape),
        np.empty(shape),
        np.empty(shape),
        np.empty(flat),
        np.empty(flat),
        np.empty(shape[:2]),
        np.empty(flat),
    )
    for d in range(shape[0]):
        _fill_chain(draws[d], structure, panel, store, work)
        posteriors = forward.Posteriors(
            out.filtered[d],
            out.smoothed[d],
            work.posteriors.moves,
            out.one_step[d],
            out.left_out[d],
            work.posteriors.scratch,
        )
        forward.forward_backward(work.chain, panel.start[store], posteriors)
        _fill_shortfall(structure, panel, store, work, out.demand_mix[d], out.shortfall[d])
        for state in range(structure.states):
            for t in range(shape[2]):
                out.predictor[d, state, t] = work.emissions.predictor[state, t]
    return out


@kernel
def filter_on(
    draws: np.ndarray, structure: Structure, panel: Panel, carried: FilterState, keep: int
) -> tuple[np.ndarray, np.ndarray]:
    """Posterior means of the filtered states, (J, S, T), and of the sales lost, (J, T).

    `draws` is (J, D, K). A store that has begun takes `carried` as its belief in period 0, which must be
    unobserved. `carried` is then overwritten with where the filter stood after period `keep`.
    """
    work, (stores, steps), states = _new_workspace(structure, panel), panel.counts.shape, structure.states
    theta, mix, shortfall = np.empty(draws.shape[2]), np.empty(states), np.empty(steps)
    sums, peak = np.zeros((stores, states + 2, steps)), np.empty(steps)
    filtered, is_weighted = work.posteriors.filtered, carried.log_weight.size > 0
    for store in range(stores):
        vm.fill(peak, -np.inf)
        out, belief = sums[store], carried.belief[store]
        for d in range(draws.shape[1]):
            for k in range(theta.size):
                theta[k] = draws[store, d, k]
            _fill_chain(theta, structure, panel, store, work)
            if vm.total(belief[d]) > 0.0:
                for k in range(states):
                    work.chain.initial[k] = belief[d, k] + _NEGLIGIBLE
            forward.filter_states(work.chain, panel.start[store], work.posteriors)
            _fill_shortfall(structure, panel, store, work, mix, shortfall)
            weight, evidence = 1.0, carried.log_weight[store, d] if is_weighted else 0.0
            for t in range(steps):
                if is_weighted:
                    evidence += work.posteriors.one_step[t]
                    if evidence > peak[t]:
                        for row in range(states + 2):
                            out[row, t] *= math.exp(peak[t] - evidence)
                        peak[t] = evidence
                    weight = math.exp(evidence - peak[t])
                    if t == keep:
                        carried.log_weight[store, d] = evidence
                for k in range(states):
                    out[k, t] += weight * filtered[k, t]
                out[states, t] += weight * filtered[0, t] * shortfall[t]
                out[states + 1, t] += weight
            for k in range(states):
                belief[d, k] = filtered[k, keep]
        vm.divide_rows(out[: states + 1], np.int64(0), out[states + 1])
    return sums[:, :states], sums[:, states]


@kernel
def draw_given_sales(
    draws: np.ndarray, structure: Structure, panel: Panel, store: int, uniforms: np.ndarray
) -> np.ndarray:
    """A path of states per draw, (D, T), given all the store's counts."""
    work, start = _new_workspace(structure, panel), panel.start[store]
    paths = np.full(uniforms.shape, -1)
    for d in range(draws.shape[0] if start < panel.counts.shape[1] else 0):
        _fill_chain(draws[d], structure, panel, store, work)
        forward.smooth(work.chain, start, work.posteriors)
        for k in range(structure.states):
            work.chain.initial[k] = work.posteriors.smoothed[k, start]
        given = forward.Chain(work.chain.initial, work.posteriors.moves, work.chain.log_emission)
        forward.draw_path(given, start, uniforms[d], paths[d])
        for t in range(start):
            paths[d, t] = -1
    return paths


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
        _fill_transitions(theta[store], structure, panel, store, work)
        demand, signals = panel.demand_covariates[store], panel.demand_signals[store]
        emissions.fill_predictors(theta[store], structure, work.at, demand, signals, work.emissions)
        forward.draw_path(work.chain, panel.start[store], uniforms[store], path[store])
        for t in range(uniforms.shape[1]):
            predictor[store, t] = work.emissions.predictor[path[store, t], t]
    return path, predictor


@kernel
def dynamics(
    draws: np.ndarray, structure: Structure, demand: np.ndarray, shift: np.ndarray, hours: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Transitions, (D, S, S, T), and predictors, (D, S, T), at covariates (P, T), (R, T) and clock (C, T).

    Every signal is at 0.
    """
    count, states, steps = draws.shape[0], structure.states, demand.shape[1]
    work, signals = transitions.new_transitions(states, steps), np.empty((0, steps))
    spare = emissions.new_emissions(states, steps, len(demand))
    at = offsets(structure, len(demand), len(shift), len(hours), len(signals))
    matrix, predictor = np.empty((count, states, states, steps)), np.empty((count, states, steps))
    for d in range(count):
        transitions.fill_transitions(draws[d], at, shift, work, matrix[d])
        tilts.tilt_transitions(draws[d], at, hours, signals, work.rows, matrix[d])
        found = emissions.Emissions(predictor[d], spare.slope, spare.softplus, spare.rows, spare.rising, spare.effects)
        emissions.fill_predictors(draws[d], structure, at, demand, signals, found)
    return matrix, predictor
