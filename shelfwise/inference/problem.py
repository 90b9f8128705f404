"""A model's settings joined to its data, and the fit that results.

A model that subclasses these two gets sampling, checks, comparison and saving from a PyMC model and two
functions of posterior draws: a likelihood and a simulator.
"""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Generic, Literal, Self, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from shelfwise.data.errors import InputError
from shelfwise.data.tables import KEYS, with_text_keys
from shelfwise.inference.bridge import LogDensity
from shelfwise.inference.convergence import Convergence
from shelfwise.inference.fit import Fit, Replicas, Run, labelled
from shelfwise.inference.fit_file import group_to_table, table_to_group
from shelfwise.inference.priors import Prior
from shelfwise.inference.sampling import Sampling, require_whole, sample_nuts, settle_seed
from shelfwise.inference.settings import Settings

if TYPE_CHECKING:
    from shelfwise.inference.compiled import Posterior

Draws = Mapping[str, np.ndarray]  # each shaped (draw, ...)
Sampled = tuple[dict[str, np.ndarray], xr.Dataset, Convergence | None]  # draws by chain, statistics, a verdict


@dataclass(frozen=True, eq=False)
class Simulation:
    """Simulated data and what lay behind it."""

    data: Any  # what the model's `fit` takes
    truth: pd.DataFrame  # what the records would not show
    parameters: Mapping[str, Any]  # under the posterior's names


class Problem(ABC):
    """`tables` and `facts` (JSON) hold all that was read, so that a saved problem can be made again."""

    methods: ClassVar[tuple[str, ...]] = ("nuts",)
    quantity: str

    def __init__(self, model: Any, tables: Mapping[str, pd.DataFrame], facts: Mapping[str, Any]) -> None:
        self.model, self.tables, self.facts = model, dict(tables), dict(facts)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.model, self.tables, self.facts)  # without what was compiled for it

    @property
    @abstractmethod
    def default_priors(self) -> Mapping[str, Prior]: ...

    @cached_property
    def priors(self) -> dict[str, Prior]:
        return {**self.default_priors, **dict(self.model.priors)}

    @property
    @abstractmethod
    def observations(self) -> pd.DataFrame:
        """As `Fit.observations`."""

    @property
    @abstractmethod
    def coords(self) -> dict[str, Any]: ...

    @property
    @abstractmethod
    def dims(self) -> dict[str, tuple[str, ...]]:
        """Of every free variable."""

    @abstractmethod
    def build(self) -> Any:
        """The `pm.Model`, with all that depends on the data as `pm.Data`."""

    @property
    def sampling_defaults(self) -> dict[str, Any]:
        return {}

    @property
    def graph_key(self) -> Hashable:
        """What the graph depends on besides its free variables and their families."""
        return type(self)

    @abstractmethod
    def start(self, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """Where a chain begins, on the sampler's scale."""

    @abstractmethod
    def log_likelihood(self, draws: Draws) -> np.ndarray:
        """Shaped (draw, observation)."""

    @abstractmethod
    def replicas(self, draws: Draws, rng: np.random.Generator) -> Replicas:
        """A simulated data set for each draw."""

    @cached_property
    def posterior(self) -> "Posterior":
        from shelfwise.inference.compiled import posterior_of

        return posterior_of(self.build(), self.graph_key)

    def sample(self, sampling: Sampling, seed: int, cores: int | None, progress: bool) -> Sampled:
        return *sample_nuts(self.posterior, self.start, sampling, seed=seed, cores=cores, progress=progress), None

    def prior_replicas(self, draws: int, seed: int | None) -> Replicas:
        return self.replicas(*self.prior_draws(draws, seed))

    def prior_draws(self, draws: int, seed: int | None) -> tuple[Draws, np.random.Generator]:
        import pymc as pm

        rng, variables = np.random.default_rng(settle_seed(seed)), self.build().free_RVs
        values = pm.draw(variables, draws, random_seed=rng, mode="FAST_COMPILE")
        return {variable.name: x for variable, x in zip(variables, values, strict=True)}, rng


Posed = TypeVar("Posed", bound=Problem)


class ProblemFit(Fit, Generic[Posed]):
    """A fit that leaves the mathematics to its problem."""

    model_type: ClassVar[type[Settings]]
    problem_type: ClassVar[Any]

    def __init__(self, problem: Posed, **common: Any) -> None:
        super().__init__(**common)
        self.problem, self.model = problem, problem.model

    @classmethod
    def find(
        cls, problem: Posed, seed: int | None, cores: int | None, progress: bool, options: Mapping[str, Any]
    ) -> Self:
        """Sample, and once more at greater length if that is all that convergence needs."""
        seed, sampling = (
            settle_seed(seed),
            Sampling.of({**problem.sampling_defaults, **options}, problem.methods).for_size(0),
        )

        def attempt(plan: Sampling) -> Any:
            draws, statistics, verdict = problem.sample(plan, seed, cores, progress)
            settings = dataclasses.asdict(plan)
            run, posterior = Run(settings.pop("method"), seed, settings), labelled(draws, problem.dims, problem.coords)
            return cls(problem, posterior=posterior, sample_stats=statistics, run=run, convergence=verdict)

        fit = attempt(sampling)
        longer = sampling.extended(fit.convergence)
        return fit if longer is None else attempt(longer)

    @property
    def name(self) -> str:
        return str(self.problem.facts["source"])

    @property
    def observations(self) -> pd.DataFrame:
        return self.problem.observations

    @property
    def observed_quantity(self) -> str:
        return self.problem.quantity

    def pointwise_log_likelihood(self, given: Literal["earlier", "others"]) -> np.ndarray:
        # Observations are independent given the parameters, so the two kinds are the same.
        return self.problem.log_likelihood(self.draws()).reshape(
            self.posterior.sizes["chain"], -1, len(self.observations)
        )

    def refuse_fitted(self, rows: pd.DataFrame, fitted: pd.DataFrame) -> None:
        """Dated rows that were fitted cannot be scored as held out."""
        keys = [key for key in KEYS if key in rows and key in fitted]
        if "date" in keys and len(rows[keys].merge(fitted[keys])):
            raise InputError(f"Some of these rows were used to fit {self.name}. Give later ones.")

    def replicas(self, draws: int, rng: np.random.Generator) -> Replicas:
        every = self.draws()
        chosen = rng.integers(len(next(iter(every.values()))), size=draws)
        return self.problem.replicas({name: values[chosen] for name, values in every.items()}, rng)

    def unconstrained(self) -> tuple[LogDensity, np.ndarray]:
        posterior = self.problem.posterior
        points = posterior.unconstrain({name: self.posterior[name].values for name in posterior.compiled.names})
        posterior.compile(points[0, 0])
        return posterior.log_density, points

    def saved_parts(self) -> tuple[dict[str, Any], dict[str, xr.Dataset]]:
        header = {"kind": type(self).__name__, "model": self.model.to_json(), "facts": self.problem.facts}
        return header, {f"table_{name}": table_to_group(rows) for name, rows in self.problem.tables.items()}

    @classmethod
    def restore(cls, header: Mapping[str, Any], groups: Mapping[str, xr.Dataset], **common: Any) -> Self:
        stored = {name.removeprefix("table_"): x for name, x in groups.items() if name.startswith("table_")}
        tables = {name: with_text_keys(group_to_table(group)) for name, group in stored.items()}
        return cls(cls.problem_type(cls.model_type.from_json(header["model"]), tables, header["facts"]), **common)


def each_draw(draws: Draws) -> Iterator[dict[str, np.ndarray]]:
    return (dict(zip(draws, values, strict=True)) for values in zip(*draws.values(), strict=True))


def log_mean(log_values: np.ndarray) -> np.ndarray:
    """ln of the mean of exp over the first axis."""
    peak = np.nan_to_num(log_values.max(axis=0), neginf=0.0)
    with np.errstate(divide="ignore"):
        return np.asarray(peak + np.log(np.exp(log_values - peak).mean(axis=0)))


def simulated_rows(stores: int, products: int, periods: int, frequency: str = "D") -> pd.DataFrame:
    """`date`, `store` and `product` for a simulator, in order of product, store and date."""
    for name, count in {"stores": stores, "products": products, "periods": periods}.items():
        require_whole(name, count, 1)
    levels = {
        "product": [f"product_{n + 1:0{len(str(products))}}" for n in range(products)],
        "store": [f"store_{n + 1:0{len(str(stores))}}" for n in range(stores)],
        "date": pd.date_range("2024-01-01", periods=periods, freq=frequency).astype("datetime64[ns]"),
    }
    return pd.MultiIndex.from_product(levels.values(), names=list(levels)).to_frame(index=False)[KEYS]
