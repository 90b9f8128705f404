"""The model's likelihood in plain PyTensor, equation by equation. The compiled kernel must equal it."""

from typing import Any

import numpy as np
import pytensor.tensor as pt

from shelfwise.inference.forward_scan import IMPOSSIBLE, log_sum_exp, scan_log_likelihood
from shelfwise.models.shelf_hmm.arrays import BINOMIAL, FOUND_EMPTY, NOT_INSPECTED, POISSON, Panel, offsets
from shelfwise.models.shelf_hmm.layout import Layout
from shelfwise.models.shelf_hmm.transitions import MIXING


def log_likelihood(theta: Any, layout: Layout, panel: Panel) -> Any:
    """Equation 9 for each store, from parameters of shape (J, K)."""
    states, shifts = layout.structure.states, len(layout.transition_covariates)
    at = offsets(layout.structure, len(layout.demand_covariates), shifts)
    log_base = _log_base_rows(theta[:, at.stick : at.shift], states)
    shift = pt.zeros((panel.counts.shape[1], theta.shape[0], states))
    if shifts:
        rho = theta[:, at.shift : at.clock].reshape((-1, states, shifts))
        shift = (rho @ panel.transition_covariates).transpose(2, 0, 1)
    log_initial = pt.full((theta.shape[0], states), -np.log(states))
    if layout.structure.stationary:
        log_initial = pt.log(_steady_state(pt.exp(log_base), states))
    log_transition = _log_transitions(log_base, shift, states)
    if layout.is_hourly:
        log_transition = _with_clock(log_transition, theta, layout, panel.clock)
    return scan_log_likelihood(log_initial, log_transition, _log_emissions(theta, layout, panel), panel.start)


def _log_base_rows(sticks: Any, states: int) -> Any:
    """ln q at zero covariates, (J, S, S): stop at state k with probability sigmoid(stick k), or go on."""
    passed, columns = pt.zeros((sticks.shape[0], states)), []
    for k in range(states - 1):
        stick = sticks[:, k * states : (k + 1) * states]
        columns.append(passed - pt.softplus(-stick))
        passed -= pt.softplus(stick)
    return pt.stack([*columns, passed], axis=-1)


def _log_transitions(log_base: Any, shift: Any, states: int) -> Any:
    """Equation 2 on the log scale, (T, J, S, S).

    It uses sigmoid(b) - sigmoid(a) = sigmoid(b) sigmoid(-a) (1 - exp(a - b)), whose last factor does not
    depend on the shift; so each ln q is its value at zero plus the change in the two sigmoids.
    """
    columns = [log_base[..., k] + pt.zeros_like(shift) for k in range(states)]
    for k in range(states - 1):
        tau = log_sum_exp(log_base[..., : k + 1], axis=2) - log_sum_exp(log_base[..., k + 1 :], axis=2)
        columns[k] += pt.softplus(-tau) - pt.softplus(shift - tau)
        columns[k + 1] += pt.softplus(tau) - pt.softplus(tau - shift)
    return pt.stack(columns, axis=-1)


def _with_clock(log_transition: Any, theta: Any, layout: Layout, clock: Any) -> Any:
    """The tilts that `clock.py` describes."""
    states, block = layout.structure.states, {name: theta[:, where] for name, where in layout.slices.items()}
    night, daytime = clock[:, :1], clock[:, 1:]
    stay, run = (
        block[f"night_{move}"][:, :, None] * night + block[f"{move}_by_hour"][:, None] @ daytime
        for move in ("stay_out", "run_out")
    )
    columns = [pt.concatenate([stay, *[run] * (states - 1)], axis=1)]
    for k in range(states - 2):
        columns.append(block["night_demand_move"][:, k * states : (k + 1) * states, None] * night)
    tilted = log_transition + pt.stack([*columns, pt.zeros_like(columns[0])], axis=2).transpose(3, 0, 1, 2)
    return tilted - log_sum_exp(tilted, axis=3)[..., None]


def _steady_state(matrix: Any, states: int) -> Any:
    balance = np.eye(states) + 1 - (1 - MIXING) * matrix - MIXING / states
    return pt.maximum(pt.linalg.solve(balance.transpose(0, 2, 1), np.ones(states), b_ndim=1), MIXING / states)


def _predictors(theta: Any, layout: Layout, covariates: Any) -> Any:
    """alpha + beta'z of equation 4 and the fixed state of equation 5, (J, S, T)."""
    structure, where = layout.structure, layout.slices
    ranks, effects = len(layout.demand_states), len(layout.demand_covariates)
    steps_below = np.tri(ranks, ranks - 1, k=-1)
    weights = steps_below - steps_below[-2:].mean(axis=0)
    predictor = theta[:, 0, None, None] + pt.zeros((ranks, covariates.shape[2]))
    if ranks > 1:
        predictor += (pt.exp(theta[:, None, where["log_gap"]]) * weights).sum(axis=2, keepdims=True)
    if effects:
        beta = theta[:, None, where["effect"]]
        if ranks > 1:
            beta += weights @ theta[:, where["effect_contrast"]].reshape((-1, ranks - 1, effects))
        predictor += beta @ covariates
    if not structure.oos_states:
        return predictor
    base = -np.log1p(-structure.epsilon) if structure.family == BINOMIAL else theta[:, 0, None, None]
    empty = pt.zeros_like(predictor[:, :1]) + base + np.log(structure.epsilon)
    return pt.concatenate([empty, predictor], axis=1)


def _log_emissions(theta: Any, layout: Layout, panel: Panel) -> Any:
    """Equation 3 or its count versions, (T, J, S), with the states that inspections rule out."""
    predictor = _predictors(theta, layout, panel.demand_covariates)
    n, exposure = pt.cast(panel.counts[:, None], "float64"), panel.exposure[:, None]
    if layout.structure.family == BINOMIAL:
        ways = pt.gammaln(exposure + 1) - pt.gammaln(n + 1) - pt.gammaln(exposure - n + 1)
        density = ways + n * predictor - exposure * pt.softplus(predictor)
    elif layout.structure.family == POISSON:
        log_mean = predictor + pt.log(exposure)
        density = n * log_mean - pt.exp(log_mean) - pt.gammaln(n + 1)
    else:
        log_r = theta[:, -1, None, None]
        r, log_odds = pt.exp(log_r), predictor + pt.log(exposure) - log_r
        ways = pt.gammaln(n + r) - pt.gammaln(r) - pt.gammaln(n + 1)
        density = ways + n * log_odds - (n + r) * pt.softplus(log_odds)
    found, is_empty_state = panel.inspected[:, None], np.arange(layout.structure.states)[:, None] == 0
    ruled_out = pt.neq(found, NOT_INSPECTED) & pt.neq(pt.eq(found, FOUND_EMPTY), is_empty_state)
    return pt.where(ruled_out, IMPOSSIBLE, density * panel.observed[:, None]).transpose(2, 0, 1)
