"""Groups of an ArviZ result, made from a PyMC model as PyMC's own samplers would make them."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from shelfwise.inference.draws import joined, labelled
from shelfwise.inference.evaluate import at_draws, evaluate, top_level


def with_deterministics(model: pm.Model, draws: xr.Dataset) -> xr.Dataset:
    """But for `population_mean` and `population_scale`, which only join other variables."""
    wanted = [x for x in model.deterministics if x.name not in draws and not x.name.startswith("population_")]
    if not wanted:
        return draws
    found = dict(zip((x.name for x in wanted), at_draws(model, wanted, joined(draws)), strict=True))
    return draws.assign(labelled(found, draws.sizes["chain"], model.named_vars_to_dims, model.coords))


def log_prior(model: pm.Model, draws: xr.Dataset) -> xr.Dataset:
    """Of the top-level variables. Scaling the lower levels too would change the hierarchy, not test its priors."""
    values = joined(draws)
    inputs = {x.name: x.type() for x in top_level(model) if x.name in draws}
    found = evaluate(
        [pm.logp(model[name], x) for name, x in inputs.items()], {x: values[name] for name, x in inputs.items()}
    )
    dims = {name: model.named_vars_to_dims.get(name, ())[: x.ndim - 1] for name, x in zip(inputs, found, strict=True)}
    return labelled(dict(zip(inputs, found, strict=True)), draws.sizes["chain"], dims, model.coords)


def constant_data(model: pm.Model) -> xr.Dataset:
    """Without these, PyMC's predictive sampler takes all `pm.Data` to have changed, and redraws what depends on it."""
    variables: dict[str, tuple[list[str], np.ndarray]] = {}
    for variable in model.data_vars:
        dims = model.named_vars_to_dims.get(variable.name) or [None] * variable.ndim
        variables[variable.name] = [x or f"{variable.name}_dim_{at}" for at, x in enumerate(dims)], variable.get_value()
    used = {dim for dims, _ in variables.values() for dim in dims}
    return xr.Dataset(variables, {dim: np.asarray(x) for dim, x in model.coords.items() if dim in used and x})


def by_observation(name: str, values: np.ndarray, keys: pd.DataFrame) -> xr.Dataset:
    """`values` are shaped (observation,) or (chain, draw, observation), and `keys` has a row for each observation."""
    dims = ("chain", "draw", "observation")[-values.ndim :]
    coords: Mapping[str, object] = {
        **{dim: np.arange(size) for dim, size in zip(dims, values.shape, strict=True)},
        **{column: ("observation", keys[column].to_numpy()) for column in keys},
    }
    return xr.Dataset({name: (dims, values)}, coords)
