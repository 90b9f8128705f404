"""What every model has in common: frozen settings, and the one route from data to a fit."""

import dataclasses
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Generic, NamedTuple, Self, TypeVar

import numpy as np
import xarray as xr

from shelfwise.core import registry
from shelfwise.core.dataset import Dataset
from shelfwise.core.fit import Data, Fit, Predictive, Run, labelled
from shelfwise.core.priors import Prior
from shelfwise.inference.convergence import Convergence
from shelfwise.inference.sampling import Density, Sampling, resolve_seed, sample_nuts
from shelfwise.inference.summaries import facts_html

if TYPE_CHECKING:
    import pymc as pm

Result = TypeVar("Result", bound=Fit[Any])


class Sample(NamedTuple):
    posterior: xr.Dataset
    sample_stats: xr.Dataset
    verdict: Convergence | None = None  # of an approximation, which chains cannot judge


@dataclass(frozen=True, repr=False)
class Model(Generic[Data, Result]):
    """The base of every model: a frozen dataclass of settings that can be written as JSON.

    A subclass gives the `kind` under which its fits are saved, and `define`. Sampling, predictive checks,
    comparison and saving follow. `docs/architecture.md` has an example.
    """

    kind: ClassVar[str]
    methods: ClassVar[tuple[str, ...]] = ("nuts",)
    data_type: ClassVar[Any] = Dataset
    fit_type: ClassVar[Any] = Fit

    def __init_subclass__(cls, kind: str | None = None, **options: Any) -> None:
        super().__init_subclass__(**options)
        if kind is not None or not cls.__module__.startswith("shelfwise."):
            cls.kind = kind or cls.__name__
            registry.register(cls.kind, cls)

    def define(self, data: Data) -> "pm.Model":
        """The PyMC model of checked data, whose table is `data.rows`."""
        raise NotImplementedError(f"{type(self).__name__} needs a method define(self, data) that gives a pm.Model.")

    def build(self, data: Any, /) -> "pm.Model":
        """The `pm.Model`, for your own sampler or additions. Nothing is fitted."""
        return self.define(self.data_type.read(self, data))

    def fit(
        self, data: Any, /, *, seed: int | None = None, cores: int | None = None, progress: bool = True, **sampling: Any
    ) -> Result:
        """Find the posterior, with a warning if it has not converged. `sampling` is as for `ShelfHMM.fit`."""
        return self.fit_data(self.data_type.read(self, data), seed, cores, progress, sampling)

    def fit_data(
        self, data: Data, seed: int | None, cores: int | None, progress: bool, options: Mapping[str, Any]
    ) -> Result:
        """Sample, and again if a longer run or a `refine`d model is all that is missing."""
        seed, sampling, may_refine = resolve_seed(seed), self.sampling(data, options), True
        while True:
            posterior, statistics, verdict = self.sample(data, sampling, seed, cores, progress)
            used = {"draws": sampling.draws} if sampling.method == "fast" else dataclasses.asdict(sampling)
            used.pop("method", None)
            fit: Result = self.fit_type(data, posterior, statistics, Run(sampling.method, seed, used), verdict)
            if longer := sampling.extended(fit.convergence):
                sampling = longer
            elif self.refine(fit, may_refine):
                may_refine = False
            else:
                return fit.warn_if_unconverged()

    def sampling(self, data: Data, options: Mapping[str, Any]) -> Sampling:
        """The user's options, with the rest chosen for these data."""
        return Sampling.of(options, self.methods).for_size(0)

    def density(self, data: Data) -> Density:
        """The posterior of `define`, in the coordinates that NUTS samples."""
        from shelfwise.inference.compiled import Posterior

        return Posterior(self.define(data))

    def sample(self, data: Data, sampling: Sampling, seed: int, cores: int | None, progress: bool) -> Sample:
        draws, statistics = sample_nuts(data.density, sampling, seed=seed, cores=cores, progress=progress)
        return Sample(labelled(draws, sampling.chains, *self.labels(data)), statistics)

    def labels(self, data: Data) -> tuple[Mapping[str, Any], Mapping[str, Any]]:
        """The posterior's dims, and their coords."""
        model = getattr(data.density, "posterior", data.density).model
        return model.named_vars_to_dims, model.coords

    def refine(self, fit: Result, allowed: bool) -> bool:
        """Check any numerical approximation against the draws. True if it was `allowed` to be made finer, and was."""
        return False

    def predictive(self, data: Data, draws: Mapping[str, np.ndarray], rng: np.random.Generator) -> Predictive:
        """A simulated data set for each draw."""
        from shelfwise.inference.evaluate import simulate

        return Predictive(data.observations, simulate(self.define(data), draws, rng), data.statistics)

    def prior_predictive(self, data: Any, *, draws: int, seed: int | None = None) -> Predictive:
        """For `sw.prior_check`."""
        from shelfwise.inference.evaluate import prior_draws

        checked, rng = self.data_type.read(self, data), np.random.default_rng(resolve_seed(seed))
        return self.predictive(checked, prior_draws(self.define(checked), draws, rng), rng)

    def restore(self, header: Mapping[str, Any], groups: Mapping[str, xr.Dataset]) -> Result:
        """The inverse of `Fit.file_contents`."""
        verdict: dict[str, Any] = {
            key: tuple(x) if isinstance(x, list) else x for key, x in header["convergence"].items()
        }
        data, run = self.data_type.restore(self, header, groups), Run(**header["run"])
        return self.fit_type(data, groups["posterior"], groups["sample_stats"], run, Convergence(**verdict))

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
