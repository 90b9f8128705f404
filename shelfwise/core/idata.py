"""A `Fit` as the groups that ArviZ takes."""

import warnings
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from shelfwise.core.altered import UNKNOWN
from shelfwise.data.errors import DataWarning
from shelfwise.inference.compat import GROUP_LABEL
from shelfwise.inference.draws import joined, labelled
from shelfwise.inference.evaluate import prior_draws
from shelfwise.inference.groups import by_observation, constant_data, log_prior, with_deterministics

OBSERVED = "observed"  # the one variable of the groups that have a value for each observation
_PRIOR_DRAWS = 1000

Groups = dict[str, xr.Dataset]


def likelihood_groups(fit: Any) -> Groups:
    """All that leave-one-out needs. The posterior says which model it is of, so that `from_idata` can tell."""
    keys, model = fit.observations.drop(columns="value"), "" if fit.run.options.get("altered") else repr(fit.model)
    facts = {"method": fit.run.method, "approximate": int(fit.convergence.approximate), "model": model}
    return {
        "posterior": fit.posterior.assign_attrs(facts),
        **({"sample_stats": fit.sample_stats} if fit.sample_stats else {}),
        "log_likelihood": by_observation(OBSERVED, fit.pointwise_log_likelihood("others"), keys),
        "observed_data": by_observation(OBSERVED, fit.observations["value"].to_numpy(), keys),
    }


def all_groups(fit: Any, rng: np.random.Generator | None) -> Groups:
    """With the prior and the predictive groups, if there is an `rng` to draw them."""
    built, groups = fit.model.standalone(fit.data), likelihood_groups(fit)
    groups |= {"posterior": with_deterministics(built, groups["posterior"]), "constant_data": constant_data(built)}
    if (model := fit.prior_model() if fit.run.options.get("altered") else built) is not None:
        groups["log_prior"] = log_prior(model, fit.posterior)
    if rng is not None:
        groups |= _predictive_groups(fit, built, rng)
        for name in {"prior", "posterior", "log_prior"} & {name for name, x in groups.items() if "group" in x.dims}:
            groups[name] = groups[name].rename(group=GROUP_LABEL)
    return groups


def _predictive_groups(fit: Any, built: pm.Model, rng: np.random.Generator) -> Groups:
    data, scored, groups = fit.data, fit.posterior.isel(draw=fit.scored_draws), {}
    later = data.totals(fit.model.predictive(data, joined(scored), rng).values)
    values = {"posterior_predictive": later.reshape(scored.sizes["chain"], scored.sizes["draw"], -1)}
    if prior := _prior_draws(fit, built, rng):
        values["prior_predictive"] = data.totals(fit.model.predictive_of_prior(data, prior, rng).values)[None]
        labels = {**built.coords, **{dim: scored[dim].values for dim in scored.dims}}
        dims = {name: x.dims[2:] for name, x in scored.items()}
        # What is missing about a sell-out has no prior of its own.
        shared = {name: x for name, x in prior.items() if name in dims and "sell_out" not in dims[name]}
        groups["prior"] = with_deterministics(built, labelled(shared, 1, dims, labels))
    observed, keys = fit.observations["value"].to_numpy(float), fit.observations.drop(columns="value")
    values = {"observed_data": observed, **{x: np.where(np.isnan(observed), np.nan, y) for x, y in values.items()}}
    dtype = int if all((x % 1 == 0).all() for x in values.values()) else float  # ArviZ chooses its plots by it
    return groups | {name: by_observation(OBSERVED, x.astype(dtype), keys) for name, x in values.items()}


def _prior_draws(fit: Any, built: pm.Model, rng: np.random.Generator) -> dict[str, np.ndarray]:
    if not fit.run.options.get("altered"):
        return prior_draws(built, _PRIOR_DRAWS, rng)
    if fit.altered is not None and not (model := fit.altered.model).potentials:
        return prior_draws(model, _PRIOR_DRAWS, rng, [x.name for x in built.free_RVs if x.name in model.named_vars])
    reason = UNKNOWN if fit.altered is None else "its model has a Potential, which draws from a prior would ignore."
    warnings.warn(f"The prior groups of {fit.name} are left out: {reason}", DataWarning, stacklevel=5)
    return {}
