"""What posterior draws say about a `HiddenMarkov` variable's states."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from shelfwise.data.errors import InputError
from shelfwise.distributions.hidden_markov import chain_of, log_emissions
from shelfwise.inference.evaluate import at_draws
from shelfwise.kernels import forward


def hidden_states(model: pm.Model, idata: Any, name: str | None = None) -> xr.Dataset:
    """Recover the states that a `HiddenMarkov` summed out, for each posterior draw.

    Args:
        model: The one that was sampled.
        idata: What `pm.sample` gave, or its posterior. Thin it first if the data are large.
        name: Of the observed `HiddenMarkov` variable. By default the only one.

    Returns:
        An xarray Dataset by `chain`, `draw` and the variable's dims. `filtered` is each `state`'s chance given the
        observations so far, and `smoothed` given all. `viterbi` is the most likely path. `log_likelihood` is each
        observation's given the earlier ones, for WAIC, and `loo_log_likelihood` given all others, for LOO. Before a
        series' `start`, probabilities are 0 and the path is -1.

    >>> chain = {"initial": [0.5, 0.5], "transition": [[0.9, 0.1], [0.2, 0.8]]}
    >>> with pm.Model() as model:
    ...     emission = pm.Poisson.dist(pm.Gamma("rate", 5, 1) * np.array([0.01, 1]))
    ...     units = sw.distributions.HiddenMarkov("units", **chain, emission=emission, observed=[4, 0, 0, 6])
    >>> draws = xr.Dataset({"rate": (("chain", "draw"), [[5.0]])})
    >>> hidden_states(model, draws)["viterbi"].values
    array([[[1, 0, 0, 1]]])
    """
    variable, posterior = chain_of(model, name), idata if isinstance(idata, xr.Dataset) else idata["posterior"]
    if absent := [x.name for x in model.free_RVs if x.name not in posterior]:
        raise InputError(f"The posterior has no {', '.join(absent)}. Give draws of this model.")
    draws = {x.name: np.concatenate(posterior[x.name].transpose("chain", "draw", ...).values) for x in model.free_RVs}
    initial, transition, emission, missing, start, allowed = variable.owner.op.dist_params(variable.owner)
    terms = log_emissions(model.rvs_to_values[variable], emission, missing, allowed)
    core_ndims = ((initial, 1), (transition, 3), (terms, 2), (start, 0))
    parts = [pt.atleast_Nd(x, n=variable.ndim - 1 + core) for x, core in core_ndims]
    initial, transition, terms, start = at_draws(model, parts, draws)

    *batch, periods, states = np.broadcast_shapes(terms.shape, initial[..., None, :].shape)
    initial, start = np.broadcast_to(initial, (*batch, states)), np.broadcast_to(start, batch).clip(0, periods)
    transition = np.broadcast_to(transition, (*batch, periods, states, states))
    terms = np.broadcast_to(terms, (*batch, periods, states))
    found = {x: np.empty((*batch, periods, states)) for x in ("filtered", "smoothed")}
    found |= {"viterbi": np.empty((*batch, periods), int)}
    found |= {x: np.empty((*batch, periods)) for x in ("log_likelihood", "loo_log_likelihood")}
    out = forward.new_posteriors(states, periods)
    for at in np.ndindex(*batch):
        chain = forward.Chain(
            *(np.array(x, float, order="C") for x in (initial[at], transition[at].transpose(1, 2, 0), terms[at].T))
        )
        forward.forward_backward(chain, int(start[at]), out)
        path = forward.most_likely_path(chain, int(start[at]))
        for values, own in zip(
            found.values(), (out.filtered.T, out.smoothed.T, path, out.one_step, out.left_out), strict=True
        ):
            values[at] = own

    dims = model.named_vars_to_dims.get(variable.name) or [f"{variable.name}_dim_{at}" for at in range(variable.ndim)]
    sizes, axes = (posterior.sizes["chain"], posterior.sizes["draw"]), ("chain", "draw", *dims, "state")
    coords = {dim: list(model.coords[dim]) for dim in dims if model.coords.get(dim) is not None}
    if len(model.coords.get("state") or ()) == states:
        coords["state"] = list(model.coords["state"])
    return xr.Dataset(
        {key: (axes[: x.ndim + 1], x.reshape(*sizes, *x.shape[1:])) for key, x in found.items()},
        {"chain": posterior["chain"].values, "draw": posterior["draw"].values, **coords},
    )
