"""What every model's fit has in common."""

import dataclasses
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Literal, NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr

from shelfwise.data.errors import ConvergenceWarning, InputError
from shelfwise.data.output import PathLike
from shelfwise.inference import fit_file
from shelfwise.inference.bridge import Estimate, LogDensity, log_marginal_likelihood
from shelfwise.inference.convergence import Convergence, assess, flat_draws
from shelfwise.inference.display import facts_html
from shelfwise.inference.summaries import summary_table

# (values, the series that each belongs to) -> a number. A series' values are adjacent and in order of time.
Statistic = Callable[[np.ndarray, np.ndarray], float]


class Replicas(NamedTuple):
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


class Fit(ABC):
    """A posterior with the data and settings that gave it."""

    family: ClassVar[str]  # the model's folder

    def __init__(
        self, posterior: xr.Dataset, sample_stats: xr.Dataset, run: Run, convergence: Convergence | None = None
    ) -> None:
        self.posterior, self.sample_stats, self.run = posterior, sample_stats, run
        self.convergence = convergence or assess(posterior, sample_stats)

    @property
    @abstractmethod
    def name(self) -> str:
        """What was fitted, for messages."""

    @abstractmethod
    def describe(self) -> dict[str, str]:
        """The settings that the fit ended up with."""

    @property
    @abstractmethod
    def observations(self) -> pd.DataFrame:
        """A row per term of the pointwise likelihood: what identifies it, and the observed `value`."""

    @abstractmethod
    def pointwise_log_likelihood(self, given: Literal["earlier", "others"]) -> np.ndarray:
        """ln p(observation | earlier ones, or all others), shaped (chain, draw, observation).

        The first sums to the likelihood and is for WAIC; the second is for leave-one-out.
        """

    @property
    @abstractmethod
    def observed_quantity(self) -> str:
        """What the likelihood is of. Only fits of the same quantity can be compared."""

    @abstractmethod
    def heldout_log_likelihood(self, data: Any) -> tuple[pd.DataFrame, np.ndarray]:
        """The observations in data that the fit has not seen, and the log predictive density of each."""

    @abstractmethod
    def replicas(self, draws: int, rng: np.random.Generator) -> Replicas:
        """Data simulated from the posterior."""

    @abstractmethod
    def unconstrained(self) -> tuple[LogDensity, np.ndarray]:
        """The joint log density on the sampler's scale, and the draws there, shaped (chain, draw, size)."""

    @abstractmethod
    def saved_parts(self) -> tuple[dict[str, Any], dict[str, xr.Dataset]]:
        """The JSON and arrays that `restore` needs besides the posterior."""

    @classmethod
    @abstractmethod
    def restore(cls, header: Mapping[str, Any], groups: Mapping[str, xr.Dataset], **common: Any) -> Self:
        """The inverse of `saved_parts`; `common` is for `Fit.__init__`."""

    def log_marginal_likelihood(self, rng: np.random.Generator) -> Estimate:
        """By bridge sampling, unless the model has too many parameters for that and says how else."""
        log_density, points = self.unconstrained()
        if points.shape[0] * points.shape[1] < 3 * points.shape[2] + 100:
            raise InputError(f"{self.name} has too few draws for lmd with {points.shape[2]} parameters. Fit with more.")
        return log_marginal_likelihood(log_density, points, rng)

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
        if not self.converged:
            warnings.warn(f"{self.name}: {self.convergence}", ConvergenceWarning, stacklevel=3)
        return self

    def save(self, path: PathLike) -> None:
        """Write one netCDF file that `sw.load` opens. An earlier file is replaced only by a whole one."""
        fit_file.write(path, *self.file_contents())

    def file_contents(self) -> tuple[dict[str, Any], dict[str, xr.Dataset]]:
        header, groups = self.saved_parts()
        verdict = {key: value for key, value in vars(self.convergence).items() if key != "table"}
        common = {"family": self.family, "run": dataclasses.asdict(self.run), "convergence": verdict}
        return {**common, **header}, {"posterior": self.posterior, "sample_stats": self.sample_stats, **groups}

    @classmethod
    def from_saved(cls, header: Mapping[str, Any], groups: Mapping[str, xr.Dataset]) -> Self:
        verdict: dict[str, Any] = {
            key: tuple(x) if isinstance(x, list) else x for key, x in header["convergence"].items()
        }
        return cls.restore(
            header,
            groups,
            posterior=groups["posterior"],
            sample_stats=groups["sample_stats"],
            run=Run(**header["run"]),
            convergence=Convergence(**verdict),
        )

    def _facts(self) -> dict[str, str]:
        draws = f"{self.posterior.sizes['chain']} x {self.posterior.sizes['draw']} draws"
        method = f"{self.run.method}, {draws}, seed {self.run.seed}"
        return {**self.describe(), "method": method, "verdict": str(self.convergence)}

    def __repr__(self) -> str:
        lines = (f"  {key}: {value}" for key, value in self._facts().items())
        return "\n".join([f"{type(self).__name__} of {self.name}", *lines])

    def _repr_html_(self) -> str:
        return facts_html(f"{type(self).__name__} of {self.name}", self._facts())


def require_one_fit(fit: object) -> Fit:
    if not isinstance(fit, Fit):
        hint = " Choose one product's, as in fits['milk']." if isinstance(fit, Mapping) else ""
        raise InputError(f"This needs a fit, not a {type(fit).__name__}.{hint}")
    return fit


def labelled(
    draws: Mapping[str, np.ndarray], dims: Mapping[str, tuple[str, ...]], coords: Mapping[str, Any]
) -> xr.Dataset:
    """Arrays shaped (chain, draw, ...) as a Dataset."""
    chains, count = next(iter(draws.values())).shape[:2]
    used = {dim: np.array(coords[dim], dtype=object) for name in draws for dim in dims.get(name, ())}
    return xr.Dataset(
        {name: (("chain", "draw", *dims.get(name, ())), values) for name, values in draws.items()},
        {"chain": np.arange(chains), "draw": np.arange(count), **used},
    )


def thinned(values: np.ndarray, most: int) -> np.ndarray:
    """At most `most` evenly spaced draws from an array shaped (chain, draw, ...), as (draw, ...)."""
    flat = values.reshape(-1, *values.shape[2:])
    return np.ascontiguousarray(flat[:: -(-len(flat) // most)])
