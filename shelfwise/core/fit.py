"""What every model's fit has in common."""

import dataclasses
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Generic, Literal, NamedTuple, Self, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from shelfwise.core import fit_file
from shelfwise.core.dataset import Dataset, Statistic
from shelfwise.data.errors import ConvergenceWarning, InputError
from shelfwise.data.output import PathLike
from shelfwise.data.tables import KEYS
from shelfwise.inference.bridge import Estimate, LogDensity, log_marginal_likelihood
from shelfwise.inference.convergence import Convergence, assess, flat_draws
from shelfwise.inference.summaries import facts_html, log_mean, summary_table

Data = TypeVar("Data", bound=Dataset)
_warned_later = ContextVar("warned_later", default=False)


class Predictive(NamedTuple):
    """What a predictive check compares."""

    observations: pd.DataFrame  # with the observed `value`
    values: np.ndarray  # simulated, (draw, observation)
    statistics: Mapping[str, Statistic] | None = None  # those that suit the model, if not those for counts over time


@dataclass(frozen=True)
class Run:
    """How a posterior was found."""

    method: str
    seed: int
    options: Mapping[str, Any]


class Fit(Generic[Data]):
    """A posterior with the `data` and the `model` that gave it. Subclasses add a paper's tables and decisions."""

    def __init__(
        self,
        data: Data,
        posterior: xr.Dataset,
        sample_stats: xr.Dataset,
        run: Run,
        convergence: Convergence | None = None,
    ) -> None:
        self.data, self.model = data, data.model
        self.posterior, self.sample_stats, self.run = posterior, sample_stats, run
        self.convergence = convergence or assess(posterior, sample_stats)

    @property
    def name(self) -> str:
        """What was fitted, for messages."""
        return self.data.source

    def describe(self) -> dict[str, str]:
        """The settings that the fit ended up with."""
        return {"model": repr(self.model), "data": f"{len(self.observations):,} observations"}

    @property
    def observations(self) -> pd.DataFrame:
        """A row per term of the pointwise likelihood: what identifies it, and the observed `value`."""
        return self.data.observations

    @property
    def observed_quantity(self) -> str:
        """What the likelihood is of. Only fits of the same quantity can be compared."""
        return self.data.quantity

    def pointwise_log_likelihood(self, given: Literal["earlier", "others"]) -> np.ndarray:
        """ln p(observation | earlier ones, or all others), shaped (chain, draw, observation).

        The first sums to the likelihood and is for WAIC; the second is for leave-one-out. They differ only where
        observations depend on one another.
        """
        terms = self._log_likelihood(self.data, self.draws())
        return terms.reshape(self.posterior.sizes["chain"], -1, terms.shape[1])

    def heldout_log_likelihood(self, data: Any) -> tuple[pd.DataFrame, np.ndarray]:
        """The observations in data that the fit has not seen, and the log predictive density of each."""
        later = self.data.like(data)
        keys = [key for key in KEYS if key in later.dated_rows and key in self.data.dated_rows]
        if "date" in keys and len(later.dated_rows[keys].merge(self.data.dated_rows[keys])):
            raise InputError(f"Some of these rows were used to fit {self.name}. Give later ones.")
        return later.observations, log_mean(self._log_likelihood(later, self.draws(1000)))

    def _log_likelihood(self, data: Data, draws: Mapping[str, np.ndarray]) -> np.ndarray:
        """Of the fitted data or others like them: (draw, observation)."""
        from shelfwise.inference.evaluate import log_likelihood

        return log_likelihood(self.model.define(data), draws)

    def predictive(self, draws: int, rng: np.random.Generator) -> Predictive:
        """Data simulated from the posterior."""
        chosen = rng.integers(self.posterior.sizes["chain"] * self.posterior.sizes["draw"], size=draws)
        return self.model.predictive(self.data, {name: x[chosen] for name, x in self.draws().items()}, rng)

    def unconstrained(self) -> tuple[LogDensity, np.ndarray]:
        """The joint log density on the sampler's scale, and the draws there, shaped (chain, draw, size)."""
        density = self.data.density
        return density.log_density, density.unconstrain(self.draws()).reshape(
            self.posterior.sizes["chain"], -1, density.size
        )

    def log_marginal_likelihood(self, rng: np.random.Generator) -> Estimate:
        """By bridge sampling."""
        log_density, points = self.unconstrained()
        self._require_draws(points.shape[2])
        return log_marginal_likelihood(log_density, points, rng)

    def _require_draws(self, parameters: int) -> None:
        if self.posterior.sizes["chain"] * self.posterior.sizes["draw"] < 3 * parameters + 100:
            raise InputError(f"{self.name} has too few draws for lmd with {parameters} parameters. Fit with more.")

    @property
    def converged(self) -> bool:
        """`sw.diagnose` gives the grounds."""
        return self.convergence.converged

    def draws(self, most: int = 10**9) -> dict[str, np.ndarray]:
        """At most `most` evenly spaced draws of each variable, with the chains joined."""
        return {str(name): thinned(values.values, most) for name, values in self.posterior.items()}

    def summary(self, *, interval: float = 0.95) -> pd.DataFrame:
        """The `mean`, `lower` and `upper` of each `parameter` that is not one store's or one period's."""
        values, names = flat_draws(self.posterior.drop_dims(["store", "row", "sell_out"], errors="ignore"))
        return summary_table(values.reshape(-1, len(names)), {"parameter": names}, interval)

    @cached_property
    def idata(self) -> Any:
        """The fit as the installed ArviZ takes it. Its `log_likelihood` holds the leave-one-out terms."""
        return self.to_idata()

    def to_idata(self) -> Any:
        """`idata`, made anew and not kept: its pointwise terms can be far larger than the posterior."""
        from shelfwise.inference.compat import inference_data

        keys = self.observations.drop(columns="value")
        labels = {"observation": np.arange(len(keys)), **{x: ("observation", keys[x].to_numpy()) for x in keys}}
        terms = (("chain", "draw", "observation"), self.pointwise_log_likelihood("others"))
        draws = {"chain": np.arange(terms[1].shape[0]), "draw": np.arange(terms[1].shape[1])}
        return inference_data(
            {
                "posterior": self.posterior.assign_attrs(
                    method=self.run.method, approximate=int(self.convergence.approximate)
                ),
                **({"sample_stats": self.sample_stats} if self.sample_stats else {}),
                "log_likelihood": xr.Dataset({"observed": terms}, {**draws, **labels}),
                "observed_data": xr.Dataset(
                    {"observed": ("observation", self.observations["value"].to_numpy())}, labels
                ),
            }
        )

    def warn_if_unconverged(self) -> Self:
        if not self.converged and not _warned_later.get():
            warnings.warn(f"{self.name}: {self.convergence}", ConvergenceWarning, stacklevel=3)
        return self

    def save(self, path: PathLike) -> None:
        """Write one netCDF file that `sw.load` opens. An earlier file is replaced only by a whole one."""
        fit_file.write(path, *self.file_contents())

    def file_contents(self) -> tuple[dict[str, Any], dict[str, xr.Dataset]]:
        header, groups = self.data.saved_parts()
        verdict = {key: value for key, value in vars(self.convergence).items() if key != "table"}
        common = {"kind": self.model.kind, "model": self.model.to_json(), "run": dataclasses.asdict(self.run)}
        return {**common, "convergence": verdict, **header}, {
            "posterior": self.posterior,
            "sample_stats": self.sample_stats,
            **groups,
        }

    def _facts(self) -> dict[str, str]:
        draws = f"{self.posterior.sizes['chain']} x {self.posterior.sizes['draw']} draws"
        method = f"{self.run.method}, {draws}, seed {self.run.seed}"
        return {**self.describe(), "method": method, "verdict": str(self.convergence)}

    def __repr__(self) -> str:
        lines = (f"  {key}: {value}" for key, value in self._facts().items())
        return "\n".join([f"{type(self).__name__} of {self.name}", *lines])

    def _repr_html_(self) -> str:
        return facts_html(f"{type(self).__name__} of {self.name}", self._facts())


@contextmanager
def one_of_many() -> Iterator[None]:
    """For a caller that gives one warning about all its unconverged fits. Unlike a filter, it is safe in threads."""
    token = _warned_later.set(True)
    try:
        yield
    finally:
        _warned_later.reset(token)


def require_one_fit(fit: object) -> Fit:
    if not isinstance(fit, Fit):
        hint = " Choose one product's, as in fits['milk']." if isinstance(fit, Mapping) else ""
        raise InputError(f"This needs a fit, not a {type(fit).__name__}.{hint}")
    return fit


def labelled(
    draws: Mapping[str, np.ndarray], chains: int, dims: Mapping[str, Any], coords: Mapping[str, Any]
) -> xr.Dataset:
    """Arrays shaped (draw, ...), with the chains end to end, as a Dataset."""
    variables, labels = {}, {}
    for name, values in draws.items():
        named = dims.get(name) or [None] * (values.ndim - 1)
        axes = [dim or f"{name}_dim_{at}" for at, dim in enumerate(named)]
        variables[name] = ("chain", "draw", *axes), values.reshape(chains, len(values) // chains, *values.shape[1:])
        for dim, size in zip(axes, values.shape[1:], strict=True):
            own = np.arange(size) if coords.get(dim) is None else np.asarray(coords[dim])
            labels[dim] = own if own.dtype.kind in "iuf" else own.astype(str).astype(object)
    return xr.Dataset(variables, {"chain": np.arange(chains), "draw": np.arange(len(values) // chains), **labels})


def thinned(values: np.ndarray, most: int) -> np.ndarray:
    """At most `most` evenly spaced draws from an array shaped (chain, draw, ...), as (draw, ...)."""
    flat = values.reshape(values.shape[0] * values.shape[1], *values.shape[2:])
    return np.ascontiguousarray(flat[:: -(-len(flat) // most)])
