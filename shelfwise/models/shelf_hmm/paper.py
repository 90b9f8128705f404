"""The shelf model of Montoya and Gonzalez (2019), in PyMC. Equation and section numbers are the paper's.

Each term of the model gives some columns to a predictor, so a predictor is a design matrix times a block of each
store's parameters. Arrays are (store, date, state), or (store, date, from state, to state).
`paper_model.py` has the same model with no terms, in one function.
`theta` is the paper's Phi, and `alpha` and `tau` are its ordered values, which it writes with hats.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from shelfwise.data.errors import InputError
from shelfwise.distributions import HiddenMarkov, ordered_logit, pooled, steady_state
from shelfwise.distributions.capped import Capped
from shelfwise.kernels.shelf.arrays import FOUND_EMPTY, NOT_INSPECTED
from shelfwise.models.shelf_hmm.data import ShelfData
from shelfwise.models.shelf_hmm.design.columns import Columns, add_columns
from shelfwise.models.shelf_hmm.design.default_priors import CORRELATION_CONCENTRATION
from shelfwise.models.shelf_hmm.design.layout import STICKS, Layout


def paper_model(data: ShelfData, forward: str = "numba", **changes: Any) -> pm.Model:
    """The `changes` are the user's, which `ShelfHMM.build` describes."""
    layout, outer = data.layout, pm.Model.get_context(error_if_none=False)
    for dim in set(data.coords) & set(outer.coords) & {"state", "to_state", "parameter"} if outer else ():
        outer.set_dim(dim, len(data.coords[dim]), data.coords[dim])  # the user's may have the default model's coords
    with pm.Model(coords=data.coords) as model:
        columns = add_columns(layout, data.design)  # the pm.Data, under the table's own names

        # Section 4.5: each store's parameters are Normal around the population's, but by default uncorrelated
        means, scales = (
            [data.priors[name + suffix].to_variable(name + suffix, layout.dims.get(name)) for name in layout.blocks]
            for suffix in ("", "_scale")
        )
        centred = np.array(layout.labels) == "level"  # the one parameter that each store's own sales pin down
        concentration = CORRELATION_CONCENTRATION if data.correlated else None
        dims = ("store", "parameter")
        theta = pooled("store_parameters", means, scales, dims=dims, centred=centred, concentration=concentration)

        observe_sales("sales", ("store", "date"), theta, layout, columns, forward, **changes)
    return model


def observe_sales(
    name: str,
    dims: tuple[str, str] | None,
    theta: Any,
    layout: Layout,
    columns: Columns,
    forward: str = "numba",
    *,
    demand: Any = 0.0,
    run_out: Any = 0.0,
    stay_out: Any = 0.0,
    emission: Callable[[Any], Any] | None = None,
) -> None:
    """The likelihood, given each store's parameters `theta`."""
    family, (states, oos_states, _, stationary, epsilon, _) = layout.family, layout.structure
    level, log_gap = (take(theta, layout.positions_of(block)) for block in ("level", "log_gap"))
    coefficients = {on: take(theta, positions) for on, (_, positions) in layout.predictors.items()}
    terms = {on: times(columns.design[on], x) for on, x in coefficients.items()}

    # Equation 4: demand in each stocked state. Positive gaps keep the intercepts in order. The paper's beta is free
    # in each state; here it is a shared effect, and a contrast for each gap.
    alpha = named("alpha", level + times(pt.exp(log_gap), pt.as_tensor(layout.steps)), "demand_state")
    beta = np.c_[np.ones(len(layout.steps)), layout.steps] @ coefficients["beta"]
    beta = named("beta", beta, "demand_state", "demand_covariate")
    stocked = alpha[:, None] + times(columns.design["beta"], beta) + terms["demand"] + pt.shape_padright(demand)

    # Equation 5: an empty shelf sells next to nothing
    empty = pt.zeros_like(stocked[..., :oos_states]) + family.empty(level[:, None], epsilon)
    predictor, exposure = pt.concatenate([empty, stocked], axis=-1), columns.exposure[..., None]

    # Equation 3, or its version for units
    own = take(theta, layout.positions_of(*family.parameters))[:, None]
    counts = emission(exposure * family.rate(predictor)) if emission else family.dist(predictor, exposure, own)
    if columns.stock is not None:  # not in the paper: a shelf cannot sell more than it had
        if emission:
            raise InputError("Only the built-in emissions can use the stock. Use stock=False, or leave out emission.")
        stock = pt.as_tensor(columns.stock)[..., None]
        tail = family.at_least(pt.where(stock < np.inf, stock, 1), exposure * family.rate(predictor), own)
        counts = Capped.dist(dist=counts, cap=stock, tail=tail)

    # Equation 2: the next state is an ordered logit, whose thresholds the covariates shift. They come by
    # stick-breaking, where the paper has a first value and log gaps.
    sticks = take(theta, layout.positions_of(*STICKS).reshape(states - 1, states).T)
    tau = named("tau", thresholds(sticks), "state", "threshold")
    rho = named("rho", coefficients["rho"], "state", "transition_covariate")
    usual = named("transition", ordered_logit(tau), "state", "to_state")
    transition = ordered_logit(tau[:, None], times(columns.design["rho"], rho))

    # Not in the paper: the odds of staying empty, of running out and of a change in demand move with the period
    stay_out, run_out = terms["stay_out"][..., 0] + stay_out, terms["run_out"][..., 0] + run_out
    stay_out += pt.minimum(columns.missing, 0)  # 0 by date: PyTensor 2 cannot broadcast many draws' one matrix
    transition = tilted(transition, stay_out, run_out, terms["demand_move"], states)

    # Equation 6: the states are summed out. Equation 9: an inspection rules some out.
    found, is_empty = columns.inspected[..., None], np.arange(states) == 0
    HiddenMarkov(
        name,
        initial=steady_state(usual) if stationary else np.full(states, 1 / states),
        transition=transition,
        emission=counts,
        allowed=pt.eq(found, NOT_INSPECTED) | pt.eq(pt.eq(found, FOUND_EMPTY), is_empty),
        missing=columns.missing,
        start=columns.start,
        forward=forward,
        observed=columns.counts,
        dims=dims,
    )


def take(theta: Any, positions: np.ndarray) -> Any:
    """Each store's parameters at these positions, in their shape."""
    # A matrix of indices would leave PyTensor 2 with a computed shape, which JAX cannot take.
    values = theta[:, positions.ravel()].reshape((theta.shape[0], *positions.shape))
    return pt.specify_shape(values, (None, *positions.shape))


def times(columns: Any, coefficients: Any) -> Any:
    """columns @ coefficients.mT. Numba cannot multiply matrices that have no columns, so those give plain zeros."""
    if columns.type.shape[-1]:
        return columns @ coefficients.mT
    return pt.zeros((*[1] * (columns.ndim - 1), coefficients.type.shape[-2]))


def named(name: str, values: Any, *dims: str) -> Any:
    """A Deterministic by store, unless it has no elements."""
    is_labelled = set(dims) <= pm.modelcontext(None).coords.keys()
    return pm.Deterministic(name, values, dims=("store", *dims)) if is_labelled else values


def thresholds(sticks: Any) -> Any:
    """tau, in order, from the log odds of moving to each state given a move to none below it."""
    tau = [sticks[..., :1]]
    for k in range(1, sticks.type.shape[-1]):
        tau.append(tau[-1] + pt.softplus(sticks[..., k : k + 1] + pt.softplus(-tau[-1])))
    return pt.concatenate(tau, axis=-1)


def tilted(transition: Any, stay_out: Any, run_out: Any, demand_move: Any, states: int) -> Any:
    """Each move's chance times exp(its tilt), with the rows scaled back to one. The highest state is the baseline."""
    to_empty = pt.where(np.arange(states) == 0, stay_out[..., None], run_out[..., None])
    to_demand = [demand_move[..., k * states : (k + 1) * states] for k in range(states - 2)]
    weights = transition * pt.exp(sum(x[..., None] * np.eye(states)[k] for k, x in enumerate([to_empty, *to_demand])))
    return weights / weights.sum(axis=-1, keepdims=True)
