"""Models with a few parameters for each group, pooled around a population, and independent observations.

Group j has theta_j ~ Normal(population, scale), on the real line: logarithms of positive parameters, and log odds of
shares. A parameter's prior is for the population's value, and NAME_scale's for the spread. One group has no spread.
"""

import copy
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Self, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from shelfwise.core.dataset import Dataset, Settings
from shelfwise.core.fit import Fit
from shelfwise.core.model import Model, Result, Sample
from shelfwise.core.priors import Prior, from_real, to_real
from shelfwise.data.errors import DataWarning
from shelfwise.inference.convergence import of_approximation
from shelfwise.inference.draws import labelled
from shelfwise.inference.laplace import approximate
from shelfwise.inference.pooled_mode import (
    SCALE_GRID,
    GroupLikelihood,
    PooledMode,
    PopulationPrior,
    find_mode,
    scale_log_density,
)
from shelfwise.inference.sampling import Density, Sampling
from shelfwise.inference.summaries import summary_table

GROUPS = "group_parameters"
_STILL_WIDE = 0.65  # of the prior's width. Two parameters of which the data give only the product keep 0.71.
_RUNAWAY = 25.0  # so far from the mode, in logs or log odds, a draw shows that the approximation has failed
_FLAT = 100.0  # an sd


class GroupedData(Dataset[Settings]):
    """`observations` has the `keys` that tell groups apart, `value`, the `inputs` of its term, and perhaps `weight`."""

    parameters: tuple[str, ...]
    keys: list[str]
    inputs: ClassVar[tuple[str, ...]] = ()

    def guesses(self) -> list[np.ndarray]:
        """Values of theta, (J, K), from which to look for the mode."""
        return [np.zeros((len(self.groups), len(self.parameters)))]

    @cached_property
    def groups(self) -> pd.DataFrame:
        if not self.keys:
            return pd.DataFrame(index=[0])
        return self.observations[self.keys].drop_duplicates().sort_values(self.keys[::-1], ignore_index=True)

    @property
    def pooled(self) -> bool:
        return len(self.groups) > 1

    @property
    def coords(self) -> dict[str, Any]:
        return {"group": [" / ".join(row) or "all" for row in self.groups.to_numpy()], "parameter": self.parameters}

    def for_same_model(self, source: Any, **others: Any) -> Self:
        return self.with_fitted_groups(super().for_same_model(source, **others))

    def with_fitted_groups(self, other: Self) -> Self:
        """Give these groups their places in `other` data too, before any new ones."""
        if self.keys:
            other.groups = pd.concat([self.groups, other.groups]).drop_duplicates(ignore_index=True)
        return other

    def locate(self, rows: pd.DataFrame) -> np.ndarray:
        """Each row's group, or -1 for one that was not fitted."""
        if not self.keys:
            return np.zeros(len(rows), np.int64)
        wanted = pd.MultiIndex.from_frame(rows[self.keys].astype(str))
        return np.asarray(pd.MultiIndex.from_frame(self.groups).get_indexer(wanted), np.int64)

    @cached_property
    def rows(self) -> pd.DataFrame:
        """What the PyMC model takes of each observation."""
        found = self.observations
        return found[[*self.inputs, "value"]].assign(group=self.locate(found), weight=found.get("weight", 1.0))

    def distinct(self) -> tuple[Self, np.ndarray]:
        """The same data with equal rows as one of their total weight, and where each row went."""
        equal, merged = self.rows.groupby(list(self.rows.columns.drop("weight")), sort=False), copy.copy(self)
        vars(merged).update(vars(self), rows=equal["weight"].sum().reset_index())
        return merged, equal.ngroup().to_numpy()

    @cached_property
    def population_prior(self) -> PopulationPrior:
        priors = [self.priors[name] for name in self.parameters]
        low, high = np.transpose([to_real(x.to_scipy().ppf([0.158655, 0.841345]), x.support) for x in priors])
        scales = [scale_log_density(self.priors[f"{name}_scale"].to_scipy()) for name in self.parameters]
        return PopulationPrior((low + high) / 2, (high - low) / 2, np.hstack(scales))

    def theta(self, draws: Mapping[str, np.ndarray], groups: pd.DataFrame | None = None) -> np.ndarray:
        """(draw, group, K), for the fitted groups or the given ones. A new group is drawn from the population."""
        population = np.stack([to_real(draws[x], self.priors[x].support) for x in self.parameters], 1)
        where = np.arange(len(self.groups)) if groups is None else self.locate(groups)
        if not self.pooled:
            return np.repeat(population[:, None], len(where), axis=1)
        theta, scale = draws[GROUPS][:, where], np.stack([draws[f"{x}_scale"] for x in self.parameters], 1)
        # The same noise for every new group, so that an answer does not depend on which others are asked about
        noise = np.random.default_rng(0).standard_normal(scale.shape)
        theta[:, where < 0] = (population + scale * noise)[:, None]
        return theta

    def values(self, theta: np.ndarray) -> dict[str, np.ndarray]:
        """`theta` by name, each on its own scale."""
        return {name: from_real(theta[..., at], self.priors[name].support) for at, name in enumerate(self.parameters)}


Grouped = TypeVar("Grouped", bound=GroupedData)


def group_variables(data: GroupedData, centred: Sequence[str] = ()) -> list[Any]:
    """Add the population and its groups to the PyMC model in context. Gives each parameter by group."""
    import pymc as pm

    from shelfwise.distributions.pooling import pooled

    priors: list[Prior] = [data.priors[name] for name in data.parameters]
    population = [prior.to_reusable(name) for name, prior in zip(data.parameters, priors, strict=True)]
    if not data.pooled:
        return [value[None] for value in population]
    pm.Data("group_number", np.arange(len(data.groups)), dims="group")  # by which `pm.set_data` can add groups
    links = {"positive": (pm.math.log, pm.math.exp), "unit": (pm.math.logit, pm.math.sigmoid)}
    means = [links[prior.support][0](value) for prior, value in zip(priors, population, strict=True)]
    scales = [data.priors[f"{name}_scale"].to_reusable(f"{name}_scale") for name in data.parameters]
    theta = pooled(GROUPS, means, scales, dims=("group", "parameter"), centred=np.isin(data.parameters, centred))
    return [
        pm.Deterministic(f"group_{name}", links[prior.support][1](theta[:, at]), dims="group")
        for at, (name, prior) in enumerate(zip(data.parameters, priors, strict=True))
    ]


@dataclass(frozen=True, repr=False)
class GroupedModel(Model[Grouped, Result]):
    methods: ClassVar[tuple[str, ...]] = ("nuts", "fast")

    def at_mode(self, data: Grouped, *, compiled: bool) -> tuple[Any, GroupLikelihood, PopulationPrior, PooledMode]:
        """The posterior of the distinct rows, centred on its mode; and what the fast method needs."""
        from shelfwise.inference.compiled import Posterior

        distinct = data.distinct()[0]
        model, owner, prior = self.standalone(distinct), distinct.rows["group"].to_numpy(), data.population_prior
        if data.pooled:
            model.rvs_to_transforms[model[GROUPS]] = None  # `WhitenedGroups` chooses the coordinates
        else:  # the one group's parameters are the population's, whose prior is then part of the density
            only_least = np.where(SCALE_GRID[0] < SCALE_GRID, -np.inf, 0.0)[:, None] + 0 * prior.centre
            prior = PopulationPrior(prior.centre, np.full_like(prior.centre, _FLAT), only_least)
        posterior = Posterior(model, compiled=compiled)

        def likelihood(theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            point = np.zeros(posterior.size)
            point[-theta.size :] = theta.ravel()
            total, gradient, terms = posterior.evaluate(point)
            gradient = gradient[-theta.size :].reshape(theta.shape)
            # With the population at zero the groups' prior is a standard normal, whose gradient is -theta.
            return (np.bincount(owner, terms), gradient + theta) if data.pooled else (np.array([total]), gradient)

        mode = find_mode(likelihood, prior, data.guesses())
        posterior.centre[-mode.theta.size :] = mode.theta.ravel()
        return posterior, likelihood, prior, mode

    def density(self, data: Grouped) -> Density:
        from shelfwise.inference.whitened import WhitenedGroups

        posterior, _, prior, mode = self.at_mode(data, compiled=True)
        return WhitenedGroups(posterior, data.parameters, GROUPS, mode, prior) if data.pooled else posterior

    def sample(self, data: Grouped, sampling: Sampling, seed: int, cores: int | None, progress: bool) -> Sample:
        if sampling.method != "fast":
            return super().sample(data, sampling, seed, cores, progress)
        _, likelihood, prior, mode = self.at_mode(data, compiled=False)
        found = approximate(likelihood, mode, prior, sampling.draws, np.random.default_rng(seed))
        draws = data.values(found.mean)
        if data.pooled:
            draws |= {f"{name}_scale": found.scale[:, at] for at, name in enumerate(data.parameters)}
            draws[GROUPS] = found.theta
        is_sound = mode.converged and bool(np.abs(found.theta - mode.theta).max() < _RUNAWAY)
        return Sample(labelled(draws, 1, *self.labels(data)), xr.Dataset(), of_approximation(is_sound))

    def labels(self, data: Grouped) -> tuple[Mapping[str, Any], Mapping[str, Any]]:
        return {GROUPS: ("group", "parameter")}, data.coords


class GroupedFit(Fit[Grouped]):
    """The fit of an audit, demand or response model, which has a few parameters for each store or series.

    >>> fit = sw.Demand().fit(sw.Demand().simulate(seed=1).data, method="fast", seed=1)
    """

    def describe(self) -> dict[str, str]:
        groups = f"{len(self.data.groups):,} by {' and '.join(self.data.keys)}" if self.data.pooled else "one"
        return {"groups": groups, **({"left at the prior": ", ".join(self._at_prior)} if self._at_prior else {})}

    def group_draws(self, most: int, groups: pd.DataFrame | None = None) -> dict[str, np.ndarray]:
        """Each parameter, (draw, group)."""
        return self.data.values(self.data.theta(self.draws(most), groups))

    def _log_likelihood(self, data: Grouped, draws: Mapping[str, np.ndarray]) -> np.ndarray:
        (distinct, origin), theta = data.distinct(), self.data.theta(draws, data.groups)
        distinct.rows["weight"] = 1.0
        terms = super()._log_likelihood(distinct, {GROUPS: theta, **data.values(theta[:, 0])})[:, origin]
        terms *= data.rows["weight"].to_numpy()
        return terms

    def by_group(
        self, draws: np.ndarray, axis: str, labels: Sequence[Any] | np.ndarray, interval: float
    ) -> pd.DataFrame:
        """A summary of `draws`, shaped (draw, group, label), under the groups' keys."""
        table = summary_table(draws, {"group": range(draws.shape[1]), axis: list(labels)}, interval)
        return pd.concat([self.data.groups.iloc[table.pop("group")].reset_index(drop=True), table], axis=1)

    def summary(self, *, interval: float = 0.95) -> pd.DataFrame:
        """Summarise each group's own parameters.

        Args:
            interval: The probability between `lower` and `upper`.

        Returns:
            The group's `store`, `product` or both; the `parameter`; and its `mean`, `lower` and `upper`.

        >>> fit.summary().head(2).round()
             store    product parameter  mean  lower  upper
        0  store_1  product_1      mean   5.0    4.0    6.0
        1  store_1  product_1     shape   3.0    2.0    5.0
        """
        values = self.group_draws(1000)
        return self.by_group(np.stack(list(values.values()), axis=-1), "parameter", list(values), interval)

    def learned(self) -> pd.DataFrame:
        """Say how far the data have narrowed each of the population's parameters.

        Returns:
            A row per parameter. `width` is the posterior's central 68% over the prior's, on the sampler's scale, and
            `at_prior` marks one above 0.65, which the prior decides. `contraction` is 1 - posterior variance / prior
            variance, and `shift` the change in the mean in prior sds, both on the parameter's own scale.

        >>> fit.learned()["at_prior"].to_dict()
        {'mean': False, 'shape': False}
        """
        data, draws = self.data, self.draws()
        low, high = np.quantile(
            [to_real(draws[x], data.priors[x].support) for x in data.parameters], [0.158655, 0.841345], axis=1
        )
        width = (high - low) / 2 / data.population_prior.spread
        index = pd.Index(data.parameters, name="parameter")
        table = pd.DataFrame({"width": width, "at_prior": width > _STILL_WIDE}, index)
        return table.join(super().learned().set_index("parameter"))

    def prior_moments(self) -> dict[str, tuple[Any, Any]]:
        return {name: self.data.priors[name].moments() for name in self.data.parameters}

    @property
    def _at_prior(self) -> list[str]:
        return list(self.learned().query("at_prior").index)

    def warn_if_at_prior(self) -> Self:
        if names := self._at_prior:
            message = f"the data say little about {', '.join(names)}, so the prior decides. Give more data, or priors."
            warnings.warn(f"{self.name}: {message}", DataWarning, stacklevel=3)
        return self
