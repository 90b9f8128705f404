"""The passes of `forward`, over J series under each of D draws, for any model that can give its `Chains`."""

import math
from typing import NamedTuple

import numpy as np

from shelfwise.kernels import forward
from shelfwise.kernels import vector_math as vm
from shelfwise.kernels.jit import inlined, inner_kernel, kernel

_NEGLIGIBLE = 1e-30  # added to a carried belief, so that no state is ruled out for good


class Chains(NamedTuple):
    """Inference needs the first three. The others say what an empty shelf, state 0, would have sold."""

    initial: np.ndarray  # (J, D, S)
    transition: np.ndarray  # (J, D, S, S, T): from, to, the period arrived at
    log_emission: np.ndarray  # (J, D, S, T)
    rate: np.ndarray  # (J, D, S, T): the expected count per unit of exposure
    steady: np.ndarray  # (J, D, S): the long-run shares, with every column at zero


class Smoothed(NamedTuple):
    """As in `forward.Posteriors`, with a first axis of draws."""

    filtered: np.ndarray
    smoothed: np.ndarray
    one_step: np.ndarray
    left_out: np.ndarray


class FilterState(NamedTuple):
    """Where a filter stands after one period."""

    belief: np.ndarray  # (J, D, S): all 0 for a series that has not begun
    log_weight: np.ndarray  # (J, D): ln p(counts so far | draw) for draws from the population, else (J, 0)


class Sums(NamedTuple):
    """Over draws, each weighted by its evidence relative to the `peak`."""

    states: np.ndarray  # (J, S, T): filtered
    lost: np.ndarray  # (J, T)
    weight: np.ndarray  # (J, T)
    peak: np.ndarray  # (J, T)


@inlined
def _one(chains: Chains, j: int, d: int | np.int64) -> forward.Chain:
    return forward.Chain(chains.initial[j, d], chains.transition[j, d], chains.log_emission[j, d])


@kernel
def smooth(chains: Chains, j: int, start: int) -> Smoothed:
    _, draws, states, steps = chains.log_emission.shape
    shape, work = (draws, states, steps), forward.new_posteriors(states, steps)
    out = Smoothed(np.empty(shape), np.empty(shape), np.empty((draws, steps)), np.empty((draws, steps)))
    for d in range(draws):
        own = forward.Posteriors(
            out.filtered[d], out.smoothed[d], work.moves, out.one_step[d], out.left_out[d], work.scratch
        )
        forward.forward_backward(_one(chains, j, d), start, own)
    return out


@inner_kernel
def _add_filtered(
    chains: Chains,
    counts: np.ndarray,
    exposure: np.ndarray,
    start: np.ndarray,
    carried: FilterState,
    first: int,
    keep: int,
    work: forward.Posteriors,
    out: Sums,
) -> None:
    (series, draws, states, steps), is_weighted = chains.log_emission.shape, carried.log_weight.size > 0
    for j in range(series):
        for d in range(draws):
            belief, steady, stocked = carried.belief[j, first + d], chains.steady[j, d], work.left_out
            for k in range(states if vm.total(belief) > 0.0 else 0):
                chains.initial[j, d, k] = belief[k] + _NEGLIGIBLE
            forward.filter_states(_one(chains, j, d), start[j], work)
            vm.fill(stocked, 0.0)
            for k in range(1, states):  # an empty shelf hides the state of demand, so each counts by its long-run share
                vm.add_scaled(stocked, steady[k] / vm.total(steady[1:]), chains.rate[j, d, k])
            weight, evidence = 1.0, carried.log_weight[j, first + d] if is_weighted else 0.0
            for t in range(steps):
                if is_weighted:
                    evidence += work.one_step[t]
                    if evidence > out.peak[j, t]:
                        shrunk, out.peak[j, t] = math.exp(out.peak[j, t] - evidence), evidence
                        out.lost[j, t], out.weight[j, t] = out.lost[j, t] * shrunk, out.weight[j, t] * shrunk
                        for k in range(states):
                            out.states[j, k, t] *= shrunk
                    weight = math.exp(evidence - out.peak[j, t])
                    if t == keep:
                        carried.log_weight[j, first + d] = evidence
                for k in range(states):
                    out.states[j, k, t] += weight * work.filtered[k, t]
                out.lost[j, t] += weight * work.filtered[0, t] * max(stocked[t] * exposure[j, t] - counts[j, t], 0.0)
                out.weight[j, t] += weight
            for k in range(states):
                belief[k] = work.filtered[k, keep]


@kernel
def add_filtered(
    chains: Chains,
    counts: np.ndarray,
    exposure: np.ndarray,
    start: np.ndarray,
    carried: FilterState,
    first: int,
    keep: int,
    out: Sums,
) -> None:
    """Add to `out` the filtered states and the sales lost, under draws that are numbered from `first` in `carried`.

    A series that has begun takes `carried` as its belief in period 0, which must be unobserved. `carried` is then
    overwritten with where the filter stood after period `keep`.
    """
    work = forward.new_posteriors(chains.log_emission.shape[2], chains.log_emission.shape[3])
    _add_filtered(chains, counts, exposure, start, carried, first, keep, work, out)


@kernel
def draw_given_counts(chains: Chains, j: int, start: int, draws: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
    """A path of states for each of the numbered `draws`, (n, T), with -1 before `start`."""
    states, steps = chains.log_emission.shape[2:]
    paths, work, first = np.full(uniforms.shape, -1), forward.new_posteriors(states, steps), np.empty(states)
    for n in range(draws.size if start < steps else 0):
        chain = _one(chains, j, draws[n])
        forward.smooth(chain, start, work)
        for k in range(states):
            first[k] = work.smoothed[k, start]
        forward.draw_path(forward.Chain(first, work.moves, chain.log_emission), start, uniforms[n], paths[n])
        for t in range(start):
            paths[n, t] = -1
    return paths


@kernel
def draw_states(chains: Chains, start: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
    """A path for each series under its first draw, (J, T), without regard to counts or inspections."""
    paths = np.empty(uniforms.shape, dtype=np.int64)
    for j in range(len(paths)):
        forward.draw_path(_one(chains, j, np.int64(0)), start[j], uniforms[j], paths[j])
    return paths
