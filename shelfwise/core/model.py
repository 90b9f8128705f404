"""What every model has in common: frozen settings, and the one route from data to a fit."""

import dataclasses
from collections.abc import Iterable, Mapping
from contextlib import nullcontext
from dataclasses import dataclass
from importlib import import_module
from typing import TYPE_CHECKING, Any, ClassVar, Generic, NamedTuple, Self, TypeVar, cast

import numpy as np
import xarray as xr

from shelfwise.core import registry
from shelfwise.core.dataset import Dataset
from shelfwise.core.fit import Data, Fit, Predictive, Run
from shelfwise.core.own_draws import fit_of_draws
from shelfwise.core.priors import Prior
from shelfwise.inference.convergence import Convergence
from shelfwise.inference.draws import labelled
from shelfwise.inference.sampling import Density, Sampling, resolve_seed, sample_nuts, seed_for, with_sampling_options
from shelfwise.inference.summaries import facts_html

if TYPE_CHECKING:
    import pymc as pm

Result = TypeVar("Result", bound=Fit[Any])
_MOST_THINNING = 8


class Sample(NamedTuple):
    posterior: xr.Dataset
    sample_stats: xr.Dataset
    verdict: Convergence | None = None  # of an approximation, which chains cannot judge


@dataclass(frozen=True, repr=False)
class Model(Generic[Data, Result]):
    """The base of every model: a frozen dataclass of settings that can be written as JSON.

    A subclass gives the `kind` under which its fits are saved, and `define`. Sampling, predictive checks, comparison
    and saving follow.

    >>> class Footfall(sw.Model, kind="footfall"):
    ...     def define(self, data):
    ...         with pm.Model() as built:
    ...             pm.Poisson("visitors", pm.Gamma("rate", 4, 0.1), observed=data.rows["visitors"])
    ...         return built
    >>> model, days = Footfall(), pd.DataFrame({"visitors": [38, 45, 41, 36]})
    """

    kind: ClassVar[str]
    methods: ClassVar[tuple[str, ...]] = ("nuts",)
    data_type: ClassVar[Any] = Dataset
    fit_type: ClassVar[Any] = Fit
    stand_ins: ClassVar[Mapping[str, str]] = {}  # what a fit keeps in place of a free variable

    def __init_subclass__(cls, kind: str | None = None, **options: Any) -> None:
        super().__init_subclass__(**options)
        if kind is not None or not cls.__module__.startswith("shelfwise."):
            cls.kind = kind or cls.__name__
            registry.register(cls.kind, cls)

    def define(self, data: Data) -> "pm.Model":
        """State the PyMC model. This is the one method that a subclass must write.

        Args:
            data: The checked data, whose table is `data.rows`.

        Returns:
            A `pm.Model` with at least one observed variable.

        >>> model.define(model.read(days)).observed_RVs
        [visitors]
        """
        raise NotImplementedError(f"{type(self).__name__} needs a method define(self, data) that gives a pm.Model.")

    def standalone(self, data: Data, *options: Any) -> "pm.Model":
        """`define`, which inside a user's `with model:` would add its variables to that model."""
        import_module("shelfwise.inference.compat")  # first, for what it keeps ArviZ from saying when PyMC loads it
        import pymc as pm

        with nullcontext() if pm.Model.get_context(error_if_none=False) is None else pm.Model(model=None):
            return self.define(data, *options).root

    def read(self, data: Any, **others: Any) -> Data:
        """The tables that `fit` takes, checked."""
        checked: Data = self.data_type.read(self, data, **others)
        return checked

    def build(self, data: Any, /) -> "pm.Model":
        """Build the PyMC model, for your own sampler or additions. Nothing is fitted.

        Args:
            data: What `fit` takes.

        Returns:
            A plain `pm.Model`.

        >>> model.build(days).free_RVs
        [rate]
        """
        return self.define(self.read(data))

    @with_sampling_options
    def fit(
        self, data: Any, /, *, seed: int | None = None, cores: int | None = None, progress: bool = True, **sampling: Any
    ) -> Result:
        """Find the posterior by NUTS, and warn if it has not converged.

        Args:
            data: The model's table. For a model of your own, a DataFrame.
            seed: The same whole number gives the same result. None takes a fresh one.
            cores: How many to use. By default all that this process may.
            progress: Whether to show a progress bar.

        Returns:
            A `Fit`.

        >>> round(model.fit(days, seed=1, progress=False).draws()["rate"].mean())
        40
        """
        return self.fit_data(self.read(data), seed, cores, progress, sampling)

    def from_idata(self, data: Any, idata: Any, *, model: "pm.Model | None" = None, **others: Any) -> Result:
        """Make a fit from your own draws of the model that `build` gave.

        You may have changed its priors, and added potentials and variables, which stay in the posterior. Only the
        shelf model's likelihood may have changed, and then `model` is needed. It warns if the draws have not converged.

        Args:
            data: What was given to `build`.
            idata: What a PyMC sampler gave, or its posterior.
            model: The `pm.Model` that was sampled. Its likelihood is then checked, and if it differs in any other way,
                the marginal likelihood and the prior groups come from it. Without it they are then refused.
            **others: Whatever else `build` was given, such as `inspections`.

        Returns:
            A fit like that of `fit`, with every table, plot and decision.

        >>> with model.build(days) as built:
        ...     idata = pm.sample(nuts_sampler="nutpie", chains=4, random_seed=1, progressbar=False)
        >>> model.from_idata(days, idata, model=built).converged
        True
        """
        checked = self.read(data, **others)
        return cast(Result, fit_of_draws(checked, idata, self.standalone(checked), model)).warn_if_unconverged()

    def fit_data(
        self, data: Data, seed: int | None, cores: int | None, progress: bool, options: Mapping[str, Any]
    ) -> Result:
        sampling = self.sampling(data, options)
        return self.sampled_fit(data, sampling, resolve_seed(seed), cores, progress).warn_if_unconverged()

    def sampled_fit(self, data: Data, sampling: Sampling, seed: int, cores: int | None, progress: bool) -> Result:
        """Sample, and again if a longer run is all that is missing."""
        drawn = self.sample(data, sampling, seed, cores, progress)
        while True:
            used = {"draws": sampling.draws} if sampling.method == "fast" else dataclasses.asdict(sampling)
            used.pop("method", None)
            run = Run(sampling.method, seed, used)
            fit: Result = self.fit_type(data, drawn.posterior, drawn.sample_stats, run, drawn.verdict)
            longer = self._longer_run(fit, sampling, cores, progress)
            if longer is None:
                return fit
            sampling, drawn = longer

    def _longer_run(
        self, fit: Result, sampling: Sampling, cores: int | None, progress: bool
    ) -> tuple[Sampling, Sample] | None:
        """If that is likely to be all that the fit lacks: as many steps again, in new chains.

        Every other draw of each run is kept, and the two go end to end. R-hat splits each chain in the middle, and so
        compares the old chains with the new. A run that diverged is given up, for one with smaller steps.
        """
        if (longer := sampling.extended(fit.convergence)) is None:
            return None
        if longer.target_accept != sampling.target_accept or sampling.draws % 2 or sampling.method != "nuts":
            return longer, self.sample(fit.data, longer, fit.run.seed, cores, progress)
        doubled = dataclasses.replace(sampling, thin=2 * sampling.thin, extend=2 * sampling.thin < _MOST_THINNING)
        half, seed = dataclasses.replace(doubled, draws=sampling.draws // 2), seed_for(fit.run.seed, str(doubled.thin))
        more = self.sample(fit.data, half, seed, cores, progress)
        posterior, statistics = (
            xr.concat([old.isel(draw=slice(1, None, 2)), new], "draw").assign_coords(draw=old["draw"])
            for old, new in ((fit.posterior, more.posterior), (fit.sample_stats, more.sample_stats))
        )
        return doubled, Sample(posterior, statistics)

    def sampling(self, data: Data, options: Mapping[str, Any]) -> Sampling:
        """The user's options, with the rest chosen for these data."""
        return Sampling.of(options, self.methods).for_size(0)

    def density(self, data: Data) -> Density:
        """The posterior of `define`, in the coordinates that NUTS samples."""
        from shelfwise.inference.compiled import Posterior

        return Posterior(self.standalone(data))

    def sample(self, data: Data, sampling: Sampling, seed: int, cores: int | None, progress: bool) -> Sample:
        draws, statistics = sample_nuts(data.density, sampling, seed=seed, cores=cores, progress=progress)
        return Sample(labelled(draws, sampling.chains, *self.labels(data)), statistics)

    def labels(self, data: Data) -> tuple[Mapping[str, Any], Mapping[str, Any]]:
        """The posterior's dims, and their coords."""
        model = getattr(data.density, "posterior", data.density).model
        return model.named_vars_to_dims, model.coords

    def predictive(self, data: Data, draws: Mapping[str, np.ndarray], rng: np.random.Generator) -> Predictive:
        """A simulated data set for each draw."""
        from shelfwise.inference.evaluate import simulate

        return Predictive(data.observations, simulate(self.standalone(data), draws, rng), data.statistics)

    def predictive_of_prior(self, data: Data, draws: Mapping[str, np.ndarray], rng: np.random.Generator) -> Predictive:
        return self.predictive(data, draws, rng)

    def prior_predictive(self, data: Any, *, draws: int, seed: int | None = None) -> Predictive:
        """For `sw.prior_check`."""
        from shelfwise.inference.evaluate import prior_draws

        checked, rng = self.read(data), np.random.default_rng(resolve_seed(seed))
        return self.predictive_of_prior(checked, prior_draws(self.standalone(checked), draws, rng), rng)

    def restore(self, header: Mapping[str, Any], groups: Mapping[str, xr.Dataset]) -> Result:
        """The inverse of `Fit.file_contents`."""
        data, run = self.data_type.restore(self, header, groups), Run(**header["run"])
        return self.fit_type(
            data, groups["posterior"], groups["sample_stats"], run, Convergence.from_json(header["convergence"])
        )

    def _replace(self, **values: Any) -> None:
        """For `__post_init__`, to put settings in a checked and hashable form."""
        for name, value in values.items():
            object.__setattr__(self, name, value)

    def _readable(self) -> dict[str, Any]:
        return {name: dict(value) if name == "priors" else value for name, value in vars(self).items()}

    def __repr__(self) -> str:
        fields = [x for x in dataclasses.fields(self) if not x.kw_only or getattr(self, x.name) != x.default]
        return f"{type(self).__name__}({', '.join(f'{x.name}={self._readable()[x.name]!r}' for x in fields)})"

    def _repr_html_(self) -> str:
        shown = {name: "default" if value in (None, {}) else value for name, value in self._readable().items()}
        return facts_html(type(self).__name__, shown)

    def to_json(self) -> dict[str, Any]:
        saved = self._readable()
        return saved | (
            {"priors": {name: x.to_json() for name, x in saved["priors"].items()}} if "priors" in saved else {}
        )

    @classmethod
    def from_json(cls, saved: Mapping[str, Any]) -> Self:
        priors = {"priors": {name: Prior(**x) for name, x in saved["priors"].items()}} if "priors" in saved else {}
        return cls(**{**saved, **priors})


def as_names(names: Iterable[str]) -> tuple[str, ...]:
    """One name alone is not a list of its letters."""
    return (names,) if isinstance(names, str) else tuple(map(str, names))
