"""A category's sales posed as a likelihood, with a store's period as one observation."""

from collections.abc import Hashable, Mapping
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import pandas as pd

from shelfwise.data.category import CategorySource, read_category
from shelfwise.data.errors import InputError
from shelfwise.data.tables import KEYS
from shelfwise.inference.correlation import partial_correlation_shapes
from shelfwise.inference.fit import Replicas, Statistic
from shelfwise.inference.latent import Blocks
from shelfwise.inference.latent_problem import LatentProblem
from shelfwise.inference.priors import Prior, Support
from shelfwise.inference.problem import Draws, Sampled, each_draw
from shelfwise.inference.sampling import Sampling, sample_nuts
from shelfwise.models.substitution.design import Design, choose_coding, labels, with_covariates
from shelfwise.models.substitution.quadrature import taste_nodes
from shelfwise.models.substitution.sell_outs import sell_out_likelihood
from shelfwise.models.substitution.shares import Periods, draw_sales

SUPPORTS: dict[str, Support] = {
    **dict.fromkeys(("theta", "stock_effect", "shock_on_stock"), "real"),
    **dict.fromkeys(("taste_sd", "shock_sd", "stock_sd"), "positive"),
}
_LKJ_CONCENTRATION = 2.0
_MOST_NODES = 5000  # beyond which no finer quadrature is tried


class SubstitutionProblem(LatentProblem):
    """`facts` has the `coding` of covariates, and the `slopes` and `level` of the quadrature."""

    methods = ("nuts", "gibbs")
    whitened: Any  # the sampler's coordinates, which `samplers.tuned` finds

    def __init__(self, model: Any, tables: Mapping[str, pd.DataFrame], facts: Mapping[str, Any]) -> None:
        super().__init__(model, tables, facts)
        self.design = Design(model, tables["category"], facts["coding"], facts["source"])
        self.quantity = "units of each product" + " and their opening stock" * bool(model.instruments)
        self.facts.setdefault("slopes", self.slopes_at(2 / self._typical_sizes))
        self.facts.setdefault("level", 0)

    @classmethod
    def read(cls, model: Any, data: CategorySource, facts: Mapping[str, Any] | None = None) -> Self:
        table = read_category(data)
        rows, source = with_covariates(table, model), table.reading.source
        if "units" not in rows:
            raise InputError(f"{source}: there is no column of units sold. Add one.")
        if model.instruments and "stock" not in rows:
            raise InputError(f"{source}: instruments explain the opening stock, so add a 'stock' column.")
        if facts is None and not rows["units"].any():
            raise InputError(f"{source}: nothing sold, so there is nothing to learn. Give periods with sales.")
        return cls(
            model, {"category": rows}, {**(facts or {"coding": choose_coding(model, rows, source)}), "source": source}
        )

    def with_data(self, data: CategorySource) -> Self:
        return self.read(self.model, data, self.facts)

    def with_quadrature(self, **settings: Any) -> Self:
        return type(self)(self.model, self.tables, {**self.facts, **settings})

    @property
    def sampling_defaults(self) -> dict[str, Any]:
        # Much data makes the whitened posterior nearly Gaussian, and each gradient dear.
        return {"target_accept": 0.8, "adaptation": "draw_diag", "tune": 400} if len(self.design.rows) >= 1000 else {}

    @property
    def can_refine(self) -> bool:
        return 1 < self.periods.weights.size < _MOST_NODES

    def slopes_at(self, taste_sd: np.ndarray) -> list[float]:
        slopes = np.abs(self.design.random).max(axis=0) * taste_sd
        # Under a full covariance, each axis of the grid also moves the tastes after it.
        return list(map(float, np.sqrt(np.cumsum(slopes[::-1] ** 2))[::-1] if self.correlated else slopes))

    @property
    def _typical_sizes(self) -> np.ndarray:
        return np.asarray(np.sqrt((self.design.random**2).mean(axis=0)).clip(1e-3))

    @property
    def correlated(self) -> bool:
        return self.model.covariance == "full" and self.design.random.shape[1] > 1

    @cached_property
    def periods(self) -> Periods:
        return self.design.packed(taste_nodes(self.facts["slopes"], self.facts["level"]))

    @property
    def default_priors(self) -> dict[str, Prior]:
        return {
            "theta": Prior("Normal", mu=0, sigma=10),
            "taste_sd": Prior("Gamma", alpha=2, beta=self._typical_sizes.tolist() or 1),
            "shock_sd": Prior("Gamma", alpha=2, beta=2),
            "stock_effect": Prior("Normal", mu=0, sigma=5),
            "stock_sd": Prior("Gamma", alpha=2, beta=2),
            "shock_on_stock": Prior("Normal", mu=0, sigma=1),
        }

    @cached_property
    def shared_priors(self) -> dict[str, Prior]:
        names = [
            "shock_sd",
            "theta",
            "taste_sd",
            *["stock_effect", "stock_sd", "shock_on_stock"] * bool(self.model.instruments),
        ]
        priors = {name: self.priors[name] for name in names}
        if self.correlated:
            shapes = partial_correlation_shapes(self.design.random.shape[1], _LKJ_CONCENTRATION)
            priors["partial_correlation"] = Prior("Beta", alpha=shapes, beta=shapes)
        return priors

    @cached_property
    def coords(self) -> dict[str, Any]:
        named, design = {role: labels(columns) for role, columns in self.design.coding.items()}, self.design
        covariates, random = named["fixed"] + named["random"], named["random"]
        rows = design.rows["product"] + " / " + design.rows["store"] + " / " + design.rows["date"].astype(str)
        return {
            "trait": ["intercept", *named["store_traits"]],
            "covariate": covariates,
            "taste": random,
            "taste_pair": [f"{random[i]}, {random[j]}" for i, j in zip(*np.tril_indices(len(random), -1), strict=True)],
            "stock_predictor": ["intercept", *covariates, *named["instruments"]],
            "row": list(rows[design.open]),
            "sell_out": list(rows[design.sells_out]),
        }

    @property
    def dims(self) -> dict[str, tuple[str, ...]]:
        return {
            "theta": ("trait", "covariate"),
            "taste_sd": ("taste",),
            "partial_correlation": ("taste_pair",),
            "stock_effect": ("stock_predictor",),
            "shock": ("row",),
            "sell_out_clock": ("sell_out",),
            "sold_out_at": ("sell_out",),
        }

    @cached_property
    def observations(self) -> pd.DataFrame:
        """`value` is the period's total, and `units` lists it by product."""
        design = self.design
        listed = (
            (design.rows["product"] + ": " + design.units.astype(int).astype(str)).groupby(design.period).agg(", ".join)
        )
        return design.periods.assign(
            customers=design.customers, units=listed, value=np.bincount(design.period, design.units)
        )

    def build(self, method: str = "nuts") -> Any:
        from shelfwise.models.substitution.graph import build_model

        return build_model(self, method)

    @property
    def graph_key(self) -> Hashable:
        return type(self), self.design.random.shape[1] * self.correlated

    @cached_property
    def posterior(self) -> Any:
        from shelfwise.inference.compiled import posterior_of
        from shelfwise.models.substitution.graph import build_model

        return posterior_of(build_model(self, "nuts", keep_empty=True), self.graph_key)

    def guess(self) -> tuple[np.ndarray, np.ndarray]:
        """Shared parameters from a regression of log odds, as if nothing sold out and all customers were alike."""
        design = self.design
        idle = (design.customers - np.bincount(design.period, design.units))[design.period]
        odds, weight = np.log((design.units + 0.3) / (idle + 0.3)), design.open * np.sqrt(design.units.clip(0.5, 4))
        values = {
            "shock_sd": 0.6,
            "theta": np.linalg.lstsq(design.interactions * weight[:, None], odds * weight, rcond=None)[0],
            "taste_sd": 0.7 / self._typical_sizes,
            "partial_correlation": np.full(len(self.coords["taste_pair"]), 0.5),
        }
        if self.model.instruments:
            values["stock_effect"] = np.linalg.lstsq(design.stock_predictors, np.log1p(design.stock), rcond=None)[0]
            values |= {"stock_sd": max(design.stock_surprise(values).std(), 0.01), "shock_on_stock": 0.0}
        return self.to_shared({name: np.reshape(x, (1, -1)) for name, x in values.items()})[0], self._small_changes()

    def _small_changes(self) -> np.ndarray:
        """A change in each shared parameter that moves a utility a little."""
        columns = {"theta": self.design.interactions, "stock_effect": self.design.stock_predictors}
        sizes = {name: np.sqrt((values**2).mean(axis=0)).clip(0.1) for name, values in columns.items()}
        return 0.05 / np.hstack([sizes.get(name, np.ones(shape)) for name, shape in self.shared_shapes.items()])

    def start(self, rng: np.random.Generator) -> dict[str, np.ndarray]:
        return {"point": rng.standard_normal(self.whitened.size)}

    def evaluate(
        self, draw: Mapping[str, np.ndarray], shocks: np.ndarray, clocks: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """`sell_out_likelihood` for shocks and clocks with a row per sample."""
        design = self.design
        utility, loading = (
            design.mean_utility(draw)[design.open] + shocks,
            design.random[design.open] @ design.taste_factor(draw),
        )
        return sell_out_likelihood(
            utility, loading, np.ascontiguousarray(clocks), design.units[design.open], self.periods
        )

    def _block_likelihood(self, shared: np.ndarray, latent: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        draw, design = self.from_shared(shared), self.design
        values, by_shocks, _, by_clocks, _ = self.evaluate(draw, *np.split(latent, [design.open.sum()], axis=1))
        if self.model.instruments:
            terms = (design.stock_surprise(draw) / draw["stock_sd"]) ** 2 + np.log(2 * np.pi * draw["stock_sd"] ** 2)
            values = values - np.bincount(design.period, terms) / 2
        return values, np.concatenate([by_shocks, by_clocks])

    @cached_property
    def blocks(self) -> Blocks:
        design = self.design
        owner = np.concatenate([design.period[design.open], design.period[design.sells_out]])
        spreads = np.hstack([np.full(shape, name == "taste_sd").ravel() for name, shape in self.shared_shapes.items()])
        return Blocks.of(owner, len(design.periods), int(design.open.sum()), spreads, self._block_likelihood)

    def sample(self, sampling: Sampling, seed: int, cores: int | None, progress: bool) -> Sampled:
        from shelfwise.models.substitution import samplers

        if sampling.method == "gibbs":
            draws, statistics = samplers.gibbs(self, sampling, seed, cores, progress)
        else:
            draws, statistics = sample_nuts(
                self.whitened, self.start, sampling, seed=seed, cores=cores, progress=progress
            )
            draws = samplers.with_times(self, draws)
        return {name: values for name, values in draws.items() if values.size}, statistics, None

    def draw_period(
        self, draw: Mapping[str, np.ndarray], utility: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Every row's simulated sales, and until when it was on the shelf: 0 if never, and inf if it lasted."""
        design = self.design
        units, until = np.zeros((2, len(utility)))
        stock = np.full(len(utility), np.inf) if self.model.ignore_stockouts else design.stock
        loading = design.random[design.open] @ design.taste_factor(draw)
        units[design.open], until[design.open] = draw_sales(
            utility[design.open], loading, stock[design.open], self.periods, rng
        )
        return units, until

    def replicas(self, draws: Draws, rng: np.random.Generator) -> Replicas:
        """Each product's sales in each period, with new shocks."""
        design, values = self.design, []
        for draw in each_draw(draws):
            utility = design.mean_utility(draw) + rng.normal(0, draw["shock_sd"], len(design.rows))
            values.append(self.draw_period(draw, utility, rng)[0])
        return Replicas(design.rows[KEYS].assign(value=design.units), np.array(values), _statistics(design))


def _statistics(design: Design) -> dict[str, Statistic]:
    def mean_of(rows: np.ndarray, values: np.ndarray, _: np.ndarray) -> float:
        return float(values[rows].mean())

    zeros: dict[str, Statistic] = {"share of zeros": lambda values, _: float((values == 0).mean())}
    if "stock" not in design.rows:  # the stocks are then read off the sales, which would bias anything else
        return zeros
    # Substitution shows as higher sales beside a product that opened empty.
    beside_a_gap = design.opened & (np.bincount(design.period, ~design.opened) > 0)[design.period]
    return {
        "mean": partial(mean_of, np.ones(len(design.rows), bool)),
        "sd": lambda values, _: float(values.std()),
        **zeros,
        "share sold out": lambda values, _: float((design.opened & (values >= design.stock)).mean()),
        **({"mean beside an empty shelf": partial(mean_of, beside_a_gap)} if beside_a_gap.any() else {}),
    }
