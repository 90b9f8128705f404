"""The shelf model of Montoya and Gonzalez (2019), in PyMC. Equation and section numbers are the paper's.

Arrays are (store, date, state), or (store, date, from state, to state).
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from shelfwise.distributions import HiddenMarkov, ordered_logit, pooled, steady_state
from shelfwise.kernels.shelf.arrays import FOUND_EMPTY, NOT_INSPECTED
from shelfwise.models.shelf_hmm.columns import Columns, add_columns
from shelfwise.models.shelf_hmm.data import ShelfData
from shelfwise.models.shelf_hmm.default_priors import CORRELATION_CONCENTRATION


def shelf_model(data: ShelfData, forward: str = "numba") -> pm.Model:
    layout, structure, states = data.layout, data.layout.structure, data.layout.structure.states
    with pm.Model(coords=data.coords) as model:
        columns = add_columns(data)  # the pm.Data, under the table's own names

        # Section 4.5: each store's parameters are Normal around the population's
        means, scales = (
            [data.priors[name + suffix].to_variable(name + suffix, layout.dims.get(name)) for name in layout.blocks]
            for suffix in ("", "_scale")
        )
        centred = np.array(layout.labels) == "level"  # the one parameter that each store's own sales pin down
        concentration = CORRELATION_CONCENTRATION if data.correlated else None
        theta = pooled(
            "store_parameters", means, scales, dims=("store", "parameter"), centred=centred, concentration=concentration
        )
        store = {name: pt.specify_shape(theta[:, at], (None, at.stop - at.start)) for name, at in layout.slices.items()}

        # Equation 4: demand in each stocked state. Positive gaps keep the states in order.
        steps = layout.steps
        alpha = store["level"] + (pt.exp(store["log_gap"]) @ steps.T if "log_gap" in store else 0)
        predictor = pm.Deterministic("alpha", alpha, dims=("store", "demand_state"))[:, None]
        if "effect" in store:
            beta = store["effect"][:, None]
            if "effect_contrast" in store:
                beta += steps @ store["effect_contrast"].reshape((-1, steps.shape[1], len(layout.demand_covariates)))
            beta = pm.Deterministic("beta", beta, dims=("store", "demand_state", "demand_covariate"))
            predictor += columns.demand_covariates @ beta.mT

        # Not in the paper: demand follows the recent selling days (drift), and the store's other products (traffic)
        for name in layout.demand_signals:
            predictor += columns.signals[name] * store[f"{name}_effect"][:, None]

        # Equation 5: an empty shelf sells with chance epsilon, or for counts, that share of its usual sales
        if structure.oos_states:
            is_share = layout.emission != "binomial"
            empty = (
                store["level"][:, None] + np.log(structure.epsilon) if is_share else pm.math.logit(structure.epsilon)
            )
            predictor = pt.concatenate([pt.zeros_like(predictor[..., :1]) + empty, predictor], axis=-1)

        # Equation 3, and its versions for counts
        exposure = columns.exposure[..., None]
        if layout.emission == "binomial":
            emission = pm.Binomial.dist(exposure, logit_p=predictor)
        elif layout.emission == "poisson":
            emission = pm.Poisson.dist(exposure * pt.exp(predictor))
        else:
            dispersion = pt.exp(store["log_dispersion"])[:, None]
            emission = pm.NegativeBinomial.dist(mu=exposure * pt.exp(predictor), alpha=dispersion)

        # Equation 2: the next state is an ordered logit, whose thresholds the covariates shift
        initial, transition = np.full(states, 1 / states), pt.ones((1, 1))
        if states > 1:
            tau = pm.Deterministic("tau", thresholds(store, states), dims=("store", "state", "threshold"))
            usual = pm.Deterministic("transition", ordered_logit(tau), dims=("store", "state", "to_state"))
            shift = pt.zeros(())
            if "transition_effect" in store:
                rho = store["transition_effect"].reshape((-1, states, len(layout.transition_covariates)))
                rho = pm.Deterministic("rho", rho, dims=("store", "state", "transition_covariate"))
                shift = columns.transition_covariates @ rho.mT
            transition = ordered_logit(tau[:, None], shift)
            if layout.is_hourly or layout.shelf_signals:
                transition = tilted(transition, store, columns, states)
            if structure.stationary:
                initial = steady_state(usual)

        # Equation 9: the states are summed out, but for those that an inspection rules out
        found, is_empty = columns.inspected[..., None], np.arange(states) == 0
        HiddenMarkov(
            "sales",
            initial=initial,
            transition=transition,
            emission=emission,
            allowed=pt.eq(found, NOT_INSPECTED) | pt.eq(pt.eq(found, FOUND_EMPTY), is_empty),
            missing=columns.missing,
            start=columns.start,
            forward=forward,
            observed=columns.counts,
            dims=("store", "date"),
        )
    return model


def thresholds(store: dict[str, Any], states: int) -> Any:
    """tau, in order. The parameters are each the log odds of moving to a state, given a move to none below it."""
    odds = pt.concatenate([store[name] for name in ("stay_out", "run_out", "demand_move") if name in store], axis=1)
    tau = [odds[:, :states]]
    for k in range(1, states - 1):
        tau.append(tau[-1] + pt.softplus(odds[:, k * states : (k + 1) * states] + pt.softplus(-tau[-1])))
    return pt.stack(tau, axis=-1)


def tilted(transition: Any, store: dict[str, Any], columns: Columns, states: int) -> Any:
    """Not in the paper: the log odds that a shelf stays empty, or runs out, change with the period.

    A shelf empties by selling (depletion), fails with the other stores' (supply), and by the hour follows the clock.
    """
    causes = {f"by_{name}": columns.signals[name] for name in ("depletion", "supply") if name in columns.signals}
    terms = {move: [(x, f"{move}_{name}") for name, x in causes.items()] for move in ("stay_out", "run_out")}
    if columns.clock is not None:
        night, daytime = columns.clock[..., :1], columns.clock[..., 1:]
        terms = {move: [*x, (night, f"night_{move}"), (daytime, f"{move}_by_hour")] for move, x in terms.items()}
    stay_out, run_out = (sum(x @ store[name][..., None] for x, name in pairs) for pairs in terms.values())

    to_empty = pt.concatenate([stay_out, *[run_out] * (states - 1)], axis=-1)
    tilts = [to_empty, *[pt.zeros_like(to_empty)] * (states - 1)]
    for k in range(states - 2 if "night_demand_move" in store else 0):  # demand changes mostly overnight
        tilts[k + 1] += night * store["night_demand_move"][:, None, k * states : (k + 1) * states]
    weights = transition * pt.exp(pt.stack(tilts, axis=-1))
    return weights / weights.sum(axis=-1, keepdims=True)
