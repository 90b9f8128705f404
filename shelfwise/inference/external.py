"""Draws from the user's own sampler, checked against the model that they are said to be of.

Priors, potentials and added variables may differ from the built model's. A model that can make its tables from any
graph takes another likelihood too; for the rest, the likelihood and its data may not differ.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph.traversal import ancestors

from shelfwise.data.errors import InputError
from shelfwise.inference.compat import groups_of
from shelfwise.inference.compiled import have_same_density
from shelfwise.inference.draws import joined, labelled
from shelfwise.inference.evaluate import at_draws, evaluate, log_density

_COMPARED = 3  # draws at which two densities must agree
_STATISTICS = ("diverging", "energy", "lp", "tree_depth", "reached_max_treedepth", "n_steps", "step_size")
_LIKELIHOOD_ADVICE = (
    "The tables rest on the built model's likelihood, so they would be wrong. For the shelf model, give yours as "
    "model=. For the others, change the settings, or work from your draws with ArviZ and sw.distributions."
)


@dataclass(frozen=True, eq=False)
class External:
    """`stand_ins` names what may take the place of a free variable of the `built` model."""

    built: pm.Model
    idata: Any
    stand_ins: Mapping[str, str]

    @cached_property
    def groups(self) -> dict[str, xr.Dataset]:
        return groups_of(self.idata)

    @cached_property
    def _constants(self) -> dict[str, xr.DataArray]:
        """What `pm.do` or `pm.observe` has fixed is found among these."""
        parts = (self.groups.get(group, xr.Dataset()) for group in ("constant_data", "observed_data"))
        return {str(name): values for part in parts for name, values in part.data_vars.items()}

    @cached_property
    def posterior(self) -> xr.Dataset:
        """The built model's free variables, with its dims and in its order, and then the user's own."""
        given, found = self.groups["posterior"], {}
        if not {"chain", "draw"} <= set(given.dims) or given.sizes["draw"] < 4:
            raise InputError(
                "The posterior needs the dims chain and draw, and 4 draws or more. Give what pm.sample gave."
            )
        have = self._constants | {str(name): x for name, x in given.items()}
        names = {x.name: x.name if x.name in have else self.stand_ins.get(x.name) for x in self.built.free_RVs}
        if absent := [name for name, own in names.items() if own not in have]:
            raise InputError(
                f"The posterior has no {', '.join(absent)}. Sample the model that build gives for these settings and "
                "data, and keep all its free variables."
            )
        for name, own in names.items():
            values = have[str(own)]
            if "draw" not in values.dims:
                values = values.expand_dims(chain=given["chain"].values, draw=given["draw"].values)
            found[own] = self._aligned(values, self.built.named_vars_to_dims.get(name, ()))
        ours = xr.Dataset(found)
        added = [x for x in given.data_vars if x not in {*self.built.named_vars, *ours} and not str(x).endswith("__")]
        return ours.assign({name: given[name].transpose("chain", "draw", ...) for name in added})

    def _aligned(self, values: xr.DataArray, dims: tuple[str, ...]) -> xr.DataArray:
        name, values = values.name, values.reset_coords(drop=True).transpose("chain", "draw", ...)
        if not np.isfinite(values).all():
            raise InputError(f"Some draws of {name} are not finite. Sample again, or leave those draws out.")
        if not dims:  # a variable without labels is taken as it is
            return values
        if set(values.dims[2:]) != set(dims):
            sizes = tuple(len(self.built.coords[dim]) for dim in dims)
            if values.shape[2:] != sizes or not all(str(dim).startswith(f"{name}_dim_") for dim in values.dims[2:]):
                raise InputError(
                    f"{name} has the dims {values.dims[2:]}, and in the built model {dims}. Give it those."
                )
            labels = {dim: list(self.built.coords[dim]) for dim in dims}
            return xr.DataArray(values.values, {"chain": values["chain"], "draw": values["draw"], **labels})
        for dim in dims:
            theirs, ours = ([str(x) for x in labels] for labels in (values[dim].values, self.built.coords[dim]))
            if sorted(theirs) != sorted(ours):
                raise InputError(
                    f"The coord {dim!r} of {name} differs: only the draws have {_some(theirs, ours)}, and only these "
                    f"data and settings have {_some(ours, theirs)}. Give those that the model was built from."
                )
            position = {label: at for at, label in enumerate(theirs)}
            values = values.isel({dim: [position[label] for label in ours]})
        return values.transpose("chain", "draw", *dims)

    @property
    def fixed(self) -> list[str]:
        """What chains cannot be judged by: variables that were held fixed, and added ones with a constant part."""
        free, posterior = {x.name for x in self.built.free_RVs}, self.posterior
        is_steady = (posterior.max(["chain", "draw"]) == posterior.min(["chain", "draw"])).any()
        return [str(x) for x in posterior if x not in self.groups["posterior"] or (x not in free and is_steady[x])]

    @cached_property
    def statistics(self) -> xr.Dataset:
        """Those of a sampler that has them. Where several steps each give one, the largest is kept."""
        given, sizes = self.groups.get("sample_stats", xr.Dataset()), self.posterior.sizes
        given = given.rename({"logp": "lp"}) if "logp" in given and "lp" not in given else given
        shape = sizes["chain"], sizes["draw"]
        return xr.Dataset(
            {
                name: (("chain", "draw"), given[name].values.reshape(*shape, -1).max(axis=2))
                for name in _STATISTICS
                if name in given and given[name].shape[:2] == shape and given[name].dtype.kind in "biuf"
            },
            {"chain": np.arange(shape[0]), "draw": np.arange(shape[1])},
        )

    def draws_of(self, model: pm.Model, most: int = 10**9) -> dict[str, np.ndarray]:
        """Of the free variables of the user's own `model`."""
        given, names = self.groups["posterior"], [x.name for x in model.free_RVs]
        if absent := [name for name in names if name not in given]:
            raise InputError(f"The posterior has no {', '.join(absent)}. Give the model that was sampled.")
        return joined(given[names].transpose("chain", "draw", ...), most)

    def require_same_likelihood(self, sampled: pm.Model | None, approximations: Collection[str]) -> None:
        """As far as the draws show it, and in full if the `sampled` model is given."""
        built, given, few = self.built, self.groups["posterior"], joined(self.posterior, _COMPARED)
        inputs = set(ancestors(built.observed_RVs, blockers=built.free_RVs))
        known = {x.name: built.rvs_to_values[x].eval(mode="FAST_COMPILE") for x in built.observed_RVs}
        known |= {x.name: x.get_value() for x in built.data_vars if x in inputs and x.name not in approximations}
        for name, values in known.items():
            if name in given:
                raise InputError(f"{name} is data in the built model, and was sampled here. {_LIKELIHOOD_ADVICE}")
            if name in self._constants and not _agree(self._constants[name].values, values):
                raise InputError(f"The draws were made with other values of {name!r}. Give the data that were sampled.")
        derived = [x for x in built.deterministics if x in inputs and x.name in {*given, *self._constants}]
        for variable, ours in zip(derived, at_draws(built, derived, few) if derived else (), strict=True):
            name, dims = variable.name, built.named_vars_to_dims.get(variable.name, ())
            if name not in given or not _agree(
                joined(self._aligned(given[name], dims).to_dataset(name="x"), _COMPARED)["x"], ours
            ):
                raise InputError(f"{name} is not what the built model makes of these draws. {_LIKELIHOOD_ADVICE}")
        for name in (x.name for x in built.observed_RVs if sampled is not None):
            assert sampled is not None
            if name not in (x.name for x in sampled.observed_RVs) or not _agree(
                _terms(sampled, name, self.draws_of(sampled, _COMPARED)), _terms(built, name, few)
            ):
                raise InputError(f"The model given has another likelihood for {name!r}. {_LIKELIHOOD_ADVICE}")

    def is_altered(self, sampled: pm.Model | None) -> bool:
        """Whether the density may differ from the built model's: by the `sampled` model, or else the sampler's `lp`."""
        names = {x.name for x in self.built.free_RVs}
        if not names <= set(self.groups["posterior"]):
            return True
        if sampled is not None:
            if names != {x.name for x in sampled.free_RVs}:
                return True
            theirs = log_density(sampled, self.draws_of(sampled, _COMPARED))
        elif "lp" in self.statistics:
            theirs = joined(self.statistics, _COMPARED)["lp"]
        else:
            return True
        return not _agree(theirs, log_density(self.built, joined(self.posterior, _COMPARED)))


def what_differs(built: pm.Model, other: pm.Model) -> Literal["nothing", "priors", "likelihood"]:
    """Before there are any draws. "priors" covers potentials and added variables."""
    if have_same_density(built, other):
        return "nothing"
    rng, start = np.random.default_rng(0), other.initial_point(random_seed=0).values()
    points = {
        x: y + rng.normal(0, 0.5, (4, *y.shape)) * (y.dtype.kind == "f")
        for x, y in zip(other.value_vars, start, strict=True)
    }
    draws = zip(other.free_RVs, evaluate(other.replace_rvs_by_values(other.free_RVs), points), strict=True)
    posterior = labelled({x.name: values for x, values in draws}, 1, other.named_vars_to_dims, other.coords)
    try:
        External(built, posterior, {}).require_same_likelihood(other, ())
    except InputError:
        return "likelihood"
    return "priors"


def _terms(model: pm.Model, name: str, draws: Mapping[str, np.ndarray]) -> np.ndarray:
    return at_draws(model, [pm.logp(model[name], model.rvs_to_values[model[name]])], draws)[0]


def _agree(first: np.ndarray, second: np.ndarray) -> bool:
    """A scalar may have been stored as a list of one."""
    first, second = np.atleast_1d(first, second)
    return first.shape == second.shape and np.allclose(first, second, rtol=1e-7, atol=1e-6, equal_nan=True)


def _some(labels: list[str], others: list[str]) -> str:
    own = sorted(set(labels) - set(others))
    return ", ".join(map(repr, own[:3])) + f" and {len(own) - 3:,} more" * (len(own) > 3) or "none"
