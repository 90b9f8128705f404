"""What every model's fit has in common."""

import dataclasses
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Generic, Literal, NamedTuple, Self, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from shelfwise.core import fit_file
from shelfwise.core.altered import UNKNOWN, Altered
from shelfwise.core.dataset import Dataset, Statistic
from shelfwise.core.posterior import Posterior
from shelfwise.data.errors import ConvergenceWarning, InputError
from shelfwise.data.output import PathLike
from shelfwise.data.tables import KEYS
from shelfwise.inference.bridge import Estimate, LogDensity, log_marginal_likelihood
from shelfwise.inference.convergence import Convergence, assess, flat_draws
from shelfwise.inference.draws import joined
from shelfwise.inference.sampling import resolve_seed
from shelfwise.inference.summaries import facts_html, log_mean, summary_table

if TYPE_CHECKING:
    import pymc as pm

_PRIOR_DRAWS = 4000
Data = TypeVar("Data", bound=Dataset)
_warned_later = ContextVar("warned_later", default=False)


class Predictive(NamedTuple):
    """What a predictive check compares."""

    observations: pd.DataFrame  # with the observed `value`
    values: np.ndarray  # simulated, (draw, observation)
    statistics: Mapping[str, Statistic] | None = None  # those that suit the model, if not those for counts over time


@dataclass(frozen=True)
class Run:
    """How a posterior was found. For the user's own draws, `options` has `altered` and the `fixed` variables."""

    method: str
    seed: int
    options: Mapping[str, Any]


class Fit(Generic[Data]):
    """A posterior with the data and the model that gave it. Subclasses add a paper's tables and decisions.

    A model's `fit` or `from_idata` makes one, and so does `sw.load`.

    Attributes:
        model: The settings that were fitted.
        posterior: The draws, as an xarray Dataset by `chain` and `draw`. It lists those that were sampled, and gives
            the built model's Deterministics by name too, as in `fit.posterior["transition"]`.
        sample_stats: The sampler's statistics.
        convergence: The verdict, as from `sw.diagnose`.

    >>> sales = sw.ShelfHMM(2).simulate(stores=3, periods=90, seed=1).sales
    >>> fit = sw.ShelfHMM(2).fit(sales.until("2024-03-15"), method="fast", seed=1)
    """

    altered: Altered | None = None

    def __init__(
        self,
        data: Data,
        posterior: xr.Dataset,
        sample_stats: xr.Dataset,
        run: Run,
        convergence: Convergence | None = None,
    ) -> None:
        self.data, self.model = data, data.model
        self.posterior: xr.Dataset = Posterior.of(posterior, data)
        self.sample_stats, self.run = sample_stats, run
        self.convergence = convergence or assess(self.sampled, sample_stats)

    def __getstate__(self) -> dict[str, Any]:
        return {name: x for name, x in vars(self).items() if name != "altered"}  # a pm.Model cannot be pickled

    @property
    def sampled(self) -> xr.Dataset:
        return self.posterior.drop_vars(self.run.options.get("fixed", ()))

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
        """Give each observation's log likelihood under each draw.

        Args:
            given: "earlier" conditions on the earlier observations, sums to the likelihood, and is for WAIC. "others"
                conditions on all the rest, and is for leave-one-out. They differ only where observations depend on one
                another.

        Returns:
            An array shaped (chain, draw, observation), in the order of `observations`.

        >>> fit.pointwise_log_likelihood("earlier").shape
        (1, 100, 221)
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

        return log_likelihood(self.model.standalone(data), draws)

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
        """By bridge sampling, unless the model has a better way."""
        if not self.run.options.get("altered"):
            return self._marginal_likelihood(rng)
        if self.altered is None:
            raise InputError(f"{self.name} has no lmd: {UNKNOWN}")
        log_density, points = self.altered.unconstrained(self.name)
        self._require_draws(points.shape[1])
        return log_marginal_likelihood(
            log_density, points.reshape(self.posterior.sizes["chain"], -1, points.shape[1]), rng
        )

    def _marginal_likelihood(self, rng: np.random.Generator) -> Estimate:
        log_density, points = self.unconstrained()
        self._require_draws(points.shape[2])
        return log_marginal_likelihood(log_density, points, rng)

    def _require_draws(self, parameters: int) -> None:
        if self.posterior.sizes["chain"] * self.posterior.sizes["draw"] < 3 * parameters + 100:
            raise InputError(f"{self.name} has too few draws for lmd with {parameters} parameters. Fit with more.")

    @property
    def converged(self) -> bool:
        """Whether the fit passed every check of convergence. `sw.diagnose` gives the grounds."""
        return self.convergence.converged

    def draws(self, most: int = 10**9) -> dict[str, np.ndarray]:
        """Give the posterior as plain arrays.

        Args:
            most: The greatest number of draws, which are then evenly spaced.

        Returns:
            An array for each variable's name, with the chains joined along its first axis.

        >>> fit.draws(50)["level"].shape
        (50,)
        """
        return joined(self.posterior, most)

    def summary(self, *, interval: float = 0.95) -> pd.DataFrame:
        """Summarise the parameters that are not one store's or one period's.

        Args:
            interval: The probability between `lower` and `upper`.

        Returns:
            A row per `parameter`, with its posterior `mean`, `lower` and `upper`.

        >>> fit.summary(interval=0.9).head(1).round(1)
          parameter  mean  lower  upper
        0     level  -4.7   -5.3   -4.2
        """
        values, names = flat_draws(self.posterior.drop_dims(["store", "date", "row", "sell_out"], errors="ignore"))
        return summary_table(values.reshape(-1, len(names)), {"parameter": names}, interval)

    def learned(self) -> pd.DataFrame:
        """Say how far the data have moved each parameter that has a prior of its own.

        Returns:
            A row per `parameter`. `contraction` is 1 - posterior variance / prior variance, and `shift` is the change
            in the mean, in prior sds. Where both are near 0, the fit is only repeating the prior. The fast
            method's 100 draws leave a contraction near 0 uncertain by about 0.2.

        >>> fit.learned()[["parameter", "contraction"]].head(1).round(1)
          parameter  contraction
        0     level          0.9
        """
        moments = self.prior_moments()
        values, names = flat_draws(self.posterior[list(moments)])
        shapes = [self.posterior[name].shape[2:] for name in moments]
        mean, variance = (
            np.hstack([np.full(shape, np.squeeze(x)).ravel() for shape, x in zip(shapes, part, strict=True)])
            for part in zip(*moments.values(), strict=True)
        )
        contraction, shift = 1 - values.var(axis=(0, 1)) / variance, (values.mean(axis=(0, 1)) - mean) / variance**0.5
        return pd.DataFrame({"parameter": names, "contraction": contraction, "shift": shift})

    def prior_model(self) -> "pm.Model | None":
        """The model whose priors these draws had, if that is known."""
        if not self.run.options.get("altered"):
            return self.model.standalone(self.data)
        return None if self.altered is None else self.altered.model

    def prior_moments(self) -> dict[str, tuple[Any, Any]]:
        """The mean and variance of each top-level variable's prior, from many draws of it."""
        from shelfwise.inference.evaluate import draws_of, top_level

        if (model := self.prior_model()) is None:
            raise InputError(f"{self.name} cannot be held against its priors: {UNKNOWN}")
        variables = [x for x in top_level(model) if x.name in self.posterior]
        drawn = draws_of(variables, _PRIOR_DRAWS, np.random.default_rng(self.run.seed))
        return {name: (x.mean(axis=0), x.var(axis=0)) for name, x in drawn.items()}

    @cached_property
    def idata(self) -> Any:
        """The fit as the installed ArviZ takes it. Its `log_likelihood` holds the leave-one-out terms."""
        return self.to_idata()

    def to_idata(self, *, predictive: bool = False, seed: int | None = None) -> Any:
        """Make `idata` anew, and do not keep it: its pointwise terms can be far larger than the posterior.

        The posterior has the built model's Deterministics too, and `constant_data` its `pm.Data`. `log_prior`
        has the variables of `learned`, for ArviZ's prior sensitivity. The predictive groups,
        `log_likelihood` and `observed_data` all have the one variable `observed`, with a labelled value for
        each of `observations`.

        Args:
            predictive: Whether to add `prior`, `prior_predictive` and `posterior_predictive`. The dim `group` is then
                `group_label`, since ArviZ's plots need that name for themselves.
            seed: The same whole number gives the same result. None takes a fresh one.

        Returns:
            What the installed ArviZ takes: a `DataTree`, or with ArviZ 0.23 an `InferenceData`.

        >>> list(fit.to_idata()["log_likelihood"].data_vars)
        ['observed']
        """
        from shelfwise.core.idata import all_groups
        from shelfwise.inference.compat import inference_data

        return inference_data(all_groups(self, np.random.default_rng(resolve_seed(seed)) if predictive else None))

    @property
    def scored_draws(self) -> slice:
        """Those of each chain that `pointwise_log_likelihood` is for."""
        return slice(None)

    def data_for(self, data: Any, **others: Any) -> dict[str, Any]:
        """Code other data as the fitted ones were, to predict them with the built model.

        Args:
            data: A table like the fitted one.
            **others: Any further tables that `fit` takes.

        Returns:
            The arguments `new_data` and `coords` of `pm.set_data`.

        >>> with fit.model.build(sales.until("2024-03-15")):
        ...     pm.set_data(**fit.data_for(sales.after("2024-03-15")))
        """
        ours, theirs = (self.model.standalone(x) for x in (self.data, self.data.for_same_model(data, **others)))
        if odd := {x.name for x in ours.data_vars} ^ {x.name for x in theirs.data_vars}:
            raise InputError(
                f"These data need another model than that of {self.name}: only one has {', '.join(sorted(odd))}. "
                "Give tables of the same kinds, or build a model for these."
            )
        return {"new_data": {x.name: x.get_value() for x in theirs.data_vars}, "coords": dict(theirs.coords)}

    def warn_if_unconverged(self) -> Self:
        if not self.converged and not _warned_later.get():
            warnings.warn(f"{self.name}: {self.convergence}", ConvergenceWarning, stacklevel=3)
        return self

    def save(self, path: PathLike) -> None:
        """Write one netCDF file, which `sw.load` opens in this and every later release.

        Args:
            path: Where. An earlier file is replaced only by a whole one.

        >>> fit.save("milk.nc")
        """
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
        method = (
            f"your own {draws}" + ", taken to be of a changed model" * self.run.options["altered"]
            if "altered" in self.run.options
            else method
        )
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
