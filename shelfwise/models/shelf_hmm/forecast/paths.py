"""Simulated periods, one after another where each one's sales change the next one's level or hazard."""

import dataclasses
from collections.abc import Collection
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from shelfwise.kernels.chains import draw_states
from shelfwise.models.shelf_hmm.backends.base import Backend, demand_mix
from shelfwise.models.shelf_hmm.design.encoding import Design, States, map_states, stacked_columns
from shelfwise.models.shelf_hmm.terms import Term

_MOST_CELLS = 10**6  # simulated at a time


class Paths(NamedTuple):
    """Each shaped (path, period). The last three are expectations, given a path's parameters and its earlier sales."""

    state: np.ndarray
    demand: np.ndarray
    sales: np.ndarray
    p_oos: np.ndarray
    mean: np.ndarray
    sales_mean: np.ndarray


def draw_paths(
    rng: np.random.Generator,
    backend: Backend,
    theta: np.ndarray,
    design: Design,
    series: np.ndarray,
    states: States,
    moving: Collection[Term],
    belief: np.ndarray | None = None,
    gaussians: np.ndarray | None = None,
) -> Paths:
    """A path for each row of `theta`, (n, K), in one of the design's `series`.

    The `moving` terms follow each path's own sales, from its `states`. The other terms keep the design's columns.
    `belief`, (n, S), is of the period before, as are the series' `gaussians`.
    Without them each series begins afresh at its `start`.
    """
    encoding, (count, _), steps = backend.layout.encoding, theta.shape, len(design.periods.numbers)
    placed = zip(encoding.names, encoding.terms, encoding.labels, encoding.slices, strict=True)
    followed, size = [x for x in placed if x[1] in moving], len(backend.layout.states)
    start = design.panel.start[series] if belief is None else np.full(count, -1)
    belief = np.full((count, size), 1 / size) if belief is None else belief
    every, states, found = np.arange(count), dict(states), []
    for_states = rng.spawn(1)[0]  # so that a path's luck does not depend on what was sold

    def choose(chances: np.ndarray) -> np.ndarray:
        return np.asarray((for_states.random((count, 1)) > chances.cumsum(axis=1)[:, :-1]).sum(axis=1))

    state = choose(belief)
    backend = backend.along_paths(rng, theta, gaussians, state)
    for stretch in np.split(np.arange(steps), steps if moving else 1):
        own = design.take(series, slice(stretch[0], stretch[-1] + 1))
        for name, term, labels, where in followed:
            own.panel.columns[:, where] = stacked_columns(
                term, term.columns(own.periods, states[name]), labels, own.periods
            )
        chains = backend.chains(theta[:, None], own)
        mix, means = demand_mix(chains.steady[:, 0]), chains.rate[:, 0] * own.panel.exposure[:, None]
        if moving and stretch[0]:  # the terms depend on the states that this path took
            belief = np.eye(size)[state] * belief.any(axis=1, keepdims=True)
        drawn, beliefs = [], []
        for t, transition in zip(stretch, np.moveaxis(chains.transition[:, 0], -1, 0), strict=True):
            transition = np.where((t <= start)[:, None, None], chains.initial, transition)
            belief, state = np.einsum("ni,nik->nk", belief, transition), choose(transition[every, state])
            drawn.append(np.stack([np.where(state == 0, 1 + choose(mix), state) if size > 1 else state, state], axis=1))
            beliefs.append(belief)
        at = every[:, None], 0, np.array(drawn), np.arange(len(stretch))[:, None, None]
        (demand, trickle), path = backend.draw(rng, theta[:, None], own, chains, at).T, at[2].T[1]
        sales, chances = np.where(path == 0, trickle, demand), np.stack(beliefs, axis=-1)
        sold = dataclasses.replace(own.periods, counts=np.array(sales, float))
        states |= {name: {**states[name], **term.steps(sold, states[name])} for name, term, *_ in followed}
        expected = (chances * means).sum(axis=1)
        lost = chances[:, 0] * ((mix[..., None] * means[:, 1:]).sum(axis=1) - means[:, 0])
        found.append((path, np.maximum(demand, sales), sales, chances[:, 0], expected + lost, expected))
    return Paths(*(np.concatenate(x, axis=1) for x in zip(*found, strict=True)))


def draw_at_once(
    rng: np.random.Generator, backend: Backend, theta: np.ndarray, design: Design
) -> tuple[np.ndarray, ...]:
    """States and counts, both (J, T), for parameters (J, K), with every term's columns as they are."""
    backend = backend.along_paths(rng, theta, None, np.ones(len(theta), int))
    chains, (stores, steps) = backend.chains(theta[:, None], design), design.panel.counts.shape
    path = draw_states(chains, design.panel.start, rng.random((stores, steps)))
    return path, backend.draw(
        rng, theta[:, None], design, chains, (np.arange(stores)[:, None], 0, path, np.arange(steps))
    )


def replay(
    rng: np.random.Generator, backend: Backend, theta: np.ndarray, design: Design, moving: Collection[Term]
) -> Paths:
    """The design's own periods over again, for parameters (draw, J, K). The paths are shaped (draw, J, T)."""
    (draws, stores, size), (panel, periods) = theta.shape, design
    exposure, series = panel.exposure * design.informative, np.repeat(np.arange(stores), draws)
    design = Design(panel._replace(exposure=exposure), dataclasses.replace(periods, exposure=exposure))
    states = map_states(itemgetter(series), backend.layout.encoding.starting(list(periods.stores)))
    paths = draw_paths(rng, backend, theta.swapaxes(0, 1).reshape(-1, size), design, series, states, moving)
    return Paths(*(x.reshape(stores, draws, -1).swapaxes(0, 1) for x in paths))


def moved_in_replicates(backend: Backend) -> list[Term]:
    """None for a graph, which would take too long to evaluate a period at a time."""
    terms = () if backend.graph_of else backend.layout.encoding.terms
    return [term for term in terms if term.has_memory and term.follows_replicates and not term.others]


def replicates(
    rng: np.random.Generator, backend: Backend, theta: np.ndarray, design: Design, *, as_fitted: bool = False
) -> np.ndarray:
    """Counts for a predictive check, (draw, J, T). If `as_fitted`, each shelf has the level that its sales showed."""

    def backend_for(draws: np.ndarray) -> Backend:
        return backend.as_fitted(rng, draws, design) if as_fitted else backend

    if not (moving := moved_in_replicates(backend)):
        return np.stack([draw_at_once(rng, backend_for(x[None]), x, design)[1] for x in theta])
    batches = np.array_split(theta, min(len(theta), 1 + len(theta) * design.panel.counts.size // _MOST_CELLS))
    return np.concatenate([replay(rng, backend_for(x), x, design, moving).sales for x in batches])
