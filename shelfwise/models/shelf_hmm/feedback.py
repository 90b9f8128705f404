"""Simulated periods, one after another, since each one's sales may change the next one's level and hazard."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from shelfwise.data.calendar import Calendar
from shelfwise.kernels.shelf import kernel
from shelfwise.kernels.shelf.arrays import BINOMIAL, POISSON, Structure
from shelfwise.kernels.shelf.memory import OWN_SIGNALS, Memory, own_signals
from shelfwise.models.shelf_hmm.dynamics import Dynamics, tilted
from shelfwise.models.shelf_hmm.layout import Layout


class Course(NamedTuple):
    """What is settled of n paths over T periods, whatever they sell."""

    theta: np.ndarray  # (n, K)
    belief: np.ndarray  # (n, S), in the period before
    transition: np.ndarray  # (n, S, S, T), with every signal at 0
    predictor: np.ndarray  # (n, S, T), likewise
    exposure: np.ndarray  # (n, T)
    numbers: np.ndarray  # (T,), on the calendar
    memory: Memory
    given: Mapping[str, np.ndarray]  # signals, (n, T). The rest follow the path's sales, or are 0 if others' set them.


class Paths(NamedTuple):
    """Each shaped (path, period). The last three are expectations, given a path's parameters and its signals."""

    state: np.ndarray
    demand: np.ndarray
    sales: np.ndarray
    p_oos: np.ndarray
    mean: np.ndarray
    sales_mean: np.ndarray


def rate(structure: Structure, predictor: np.ndarray) -> np.ndarray:
    """The expected count per unit of exposure."""
    return np.asarray(expit(predictor) if structure.family == BINOMIAL else np.exp(predictor))


def draw_counts(
    rng: np.random.Generator, structure: Structure, theta: np.ndarray, predictor: np.ndarray, exposure: np.ndarray
) -> np.ndarray:
    """Counts for predictors of shape (n, T), under parameters of shape (n, K)."""
    if structure.family == BINOMIAL:
        return rng.binomial(exposure.astype(np.int64), expit(predictor))
    mean = np.exp(predictor) * exposure
    if structure.family != POISSON:
        dispersion = np.exp(theta[:, -1:])
        mean = rng.gamma(dispersion, mean / dispersion)
    return rng.poisson(np.minimum(mean, 1e15))  # NumPy refuses the larger means that a wide prior can give


def usual_states(layout: Layout, theta: np.ndarray) -> np.ndarray:
    """(n, S): the long-run shares with every covariate at its centre."""
    centres = (np.zeros((len(x), 1)) for x in (layout.demand_covariates, layout.transition_covariates, ()))
    transition, predictor = kernel.dynamics(theta, layout.structure, *centres)
    return Dynamics(transition.transpose(0, 3, 1, 2), predictor[..., 0]).steady


def draw_paths(rng: np.random.Generator, layout: Layout, calendar: Calendar, course: Course) -> Paths:
    """The course's memory moves on."""
    structure, theta, belief = layout.structure, course.theta, course.belief
    (count, steps), hours = map(int, course.exposure.shape), calendar.periods_per_day
    every, hour, stocked = np.arange(count), calendar.slots(course.numbers)[1], slice(structure.oos_states, None)
    by_demand, by_shelf = layout.signal_effects(theta)
    # An empty shelf hides the state of demand, so each stocked state counts by its long-run share, as in `demand`.
    mix = usual_states(layout, theta)[:, 1:]
    mix /= mix.sum(axis=1, keepdims=True)

    for_states = rng.spawn(1)[0]  # so that a path's luck does not depend on what was sold

    def choose(chances: np.ndarray) -> np.ndarray:
        return np.asarray((for_states.random((count, 1)) > chances.cumsum(axis=1)[:, :-1]).sum(axis=1))

    def signals(names: tuple[str, ...], t: int) -> np.ndarray:
        known = dict(zip(OWN_SIGNALS, own.T, strict=True)) | {name: x[:, t] for name, x in course.given.items()}
        return np.reshape([known.get(name, np.zeros(count)) for name in names], (-1, count)).T

    state, periods, nothing = choose(belief), [], np.empty((count, 0))
    own = own_signals(nothing, nothing, hour[:0], hours, course.memory)[..., -1]
    for t in range(steps):
        transition, predictor = course.transition[..., t], course.predictor[..., t].copy()
        predictor[:, stocked] += (by_demand * signals(layout.demand_signals, t)).sum(axis=1, keepdims=True)
        if layout.shelf_signals:
            transition = tilted(transition, np.einsum("nsh,nh->ns", by_shelf, signals(layout.shelf_signals, t)))
        if t and (layout.demand_signals or layout.shelf_signals):  # which depend on the states that this path took
            belief = np.eye(structure.states)[state] * belief.any(axis=1, keepdims=True)
        belief, state = np.einsum("ni,nik->nk", belief, transition), choose(transition[every, state])

        exposure = course.exposure[:, t : t + 1].astype(float)
        wanting = np.where(state == 0, 1 + choose(mix), state) if structure.states > 1 else state
        both = np.stack([predictor[every, wanting], predictor[every, state]], axis=1)
        demand, trickle = draw_counts(rng, structure, theta, both, exposure).T
        sales = np.where(state == 0, trickle, demand)
        own = own_signals(np.reshape(sales, (-1, 1)).astype(float), exposure, hour[t : t + 1], hours, course.memory)[
            ..., -1
        ]

        means = rate(structure, predictor) * exposure
        sold = (belief * means).sum(axis=1)
        lost = belief[:, 0] * ((mix * means[:, 1:]).sum(axis=1) - means[:, 0])
        periods.append((state, np.maximum(demand, sales), sales, belief[:, 0], sold + lost, sold))
    return Paths(*(np.stack(x, axis=1) for x in zip(*periods, strict=True)))
