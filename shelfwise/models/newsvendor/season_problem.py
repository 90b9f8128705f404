"""Seasons' sales and opening stocks posed as a likelihood, with a season as one observation."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from shelfwise.data.category import CategorySource, read_category, row_name
from shelfwise.data.errors import InputError
from shelfwise.data.tables import KEYS
from shelfwise.inference.fit import Replicas, Statistic
from shelfwise.inference.latent import Blocks
from shelfwise.inference.latent_problem import LatentProblem
from shelfwise.inference.priors import Prior
from shelfwise.inference.problem import Draws, each_draw
from shelfwise.models.newsvendor.network import even_switching
from shelfwise.models.newsvendor.season_likelihood import STEPS, draw_season, response_shares, season_likelihood

SHELF = ["store", "product"]


def law_and_shares(draw: Mapping[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    return np.array([draw["mean"], draw["mean"] * draw["variation"]]), np.array(response_shares(draw)[:3])


class SeasonProblem(LatentProblem):
    """`tables` has the `seasons`' rows, and the `shelves`, each with its `usual` stock or sales."""

    def __init__(self, model: Any, tables: Mapping[str, pd.DataFrame], facts: Mapping[str, Any]) -> None:
        super().__init__(model, tables, facts)
        self.shelves, self.rows = (
            tables["shelves"][SHELF],
            tables["seasons"].sort_values(["date", *SHELF], ignore_index=True),
        )
        self.season, self.dates = pd.factorize(self.rows["date"])
        self.shelf = pd.MultiIndex.from_frame(self.shelves).get_indexer(pd.MultiIndex.from_frame(self.rows[SHELF]))
        if (self.shelf < 0).any():
            raise InputError(
                f"{facts['source']}: {row_name(self.rows[self.shelf < 0])} was not a fitted shelf. Leave it out."
            )
        self.records = np.full((3, len(self.dates), len(self.shelves)), np.nan)
        self.records[:, self.season, self.shelf] = self.rows[["units", "stock", "backorders"]].to_numpy().T
        self.sold_out = (self.rows["units"] == self.rows["stock"]).to_numpy()
        self.usual = tables["shelves"]["usual"].to_numpy()
        self.quantity = "units" + " and backorders" * bool(self.rows["backorders"].notna().any())

    @classmethod
    def read(cls, model: Any, data: CategorySource, shelves: pd.DataFrame | None = None) -> Self:
        table = read_category(data)
        rows, source = table.to_frame(), table.reading.source
        if not {"units", "stock"} <= set(rows):
            raise InputError(f"{source}: this needs the columns units and stock. Add what is missing.")
        rows = rows.reindex(columns=[*KEYS, "units", "stock", "backorders"])
        waiting = pd.to_numeric(rows["backorders"].astype(object), errors="coerce")
        wrong = (
            (waiting < 0)
            | (waiting.isna() & rows["backorders"].notna())
            | ((waiting > 0) & (rows["units"] < rows["stock"]))
        )
        if wrong.any():
            raise InputError(
                f"{source}: {row_name(rows[wrong])} has impossible backorders. "
                "Give a count, which is 0 while stock is left."
            )
        if shelves is None:
            shelves = (
                rows.groupby(SHELF, as_index=False)
                .agg(usual=("units", "mean"))
                .assign(usual=lambda x: x["usual"].clip(lower=1))
            )
        return cls(
            model, {"seasons": rows.assign(backorders=waiting.astype(float)), "shelves": shelves}, {"source": source}
        )

    def with_data(self, data: CategorySource) -> Self:
        return self.read(self.model, data, self.tables["shelves"])

    @cached_property
    def patterns(self) -> np.ndarray:
        patterns = np.zeros((2, len(self.dates), len(self.shelves), len(self.shelves)))
        for season, carried in enumerate(~np.isnan(self.records[1])):
            for pattern, part in zip(patterns[:, season], even_switching(self.shelves[carried]), strict=True):
                pattern[np.ix_(carried, carried)] = part
        return patterns

    @property
    def default_priors(self) -> dict[str, Prior]:
        steps = {name: Prior("Beta", alpha=2, beta=6 - 2 * at) for at, name in enumerate(STEPS)}  # a Dirichlet(2)
        mean = Prior("LogNormal", mu=np.log(self.usual), sigma=1)
        return {"mean": mean, "variation": Prior("LogNormal", mu=np.log(0.3), sigma=0.6), **steps}

    @property
    def shared_priors(self) -> dict[str, Prior]:
        return self.priors

    @cached_property
    def coords(self) -> dict[str, Any]:
        shelves = self.shelves["store"] + " / " + self.shelves["product"]
        rows = shelves.to_numpy()[self.shelf] + " / " + self.rows["date"].astype(str)
        return {"shelf": list(shelves), "row": list(rows), "sell_out": list(rows[self.sold_out])}

    @property
    def dims(self) -> dict[str, tuple[str, ...]]:
        return {"mean": ("shelf",), "excess_score": ("sell_out",)}

    @cached_property
    def observations(self) -> pd.DataFrame:
        """`value` is the season's total, and `units` lists it by shelf."""
        return pd.DataFrame(
            {
                "date": self.dates,
                "units": [str(x.tolist()) for x in self.records[0]],
                "value": np.nansum(self.records[0], axis=1),
            }
        )

    def build(self) -> Any:
        from shelfwise.models.newsvendor.season_graph import build_model

        return build_model(self)

    def start(self, rng: np.random.Generator) -> dict[str, np.ndarray]:
        centres = {"mean": np.log(self.usual), "variation": np.log(0.3), **dict.fromkeys(STEPS, -0.7)}
        return {
            name: np.asarray(rng.normal(x, 0.2))
            for name, x in {**centres, "excess_score": np.zeros(self.sold_out.sum())}.items()
        }

    def _block_likelihood(self, shared: np.ndarray, latent: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        law, shares = law_and_shares(self.from_shared(shared))
        found = [season_likelihood(law, shares, x, self.records, self.patterns) for x in latent]
        return np.array([x[0] for x in found]), found[0][3]

    @cached_property
    def blocks(self) -> Blocks:
        spreads = np.zeros(len(self.shelves) + 1 + len(STEPS), bool)
        return Blocks.of(self.season[self.sold_out], len(self.dates), 0, spreads, self._block_likelihood)

    def replicas(self, draws: Draws, rng: np.random.Generator) -> Replicas:
        seasons = (
            draw_season(*law_and_shares(draw), self.records[1], self.patterns, rng)[1] for draw in each_draw(draws)
        )
        stock, usual = self.rows["stock"].to_numpy(), self.usual[self.shelf]

        def spillover(values: np.ndarray, _: np.ndarray) -> float:
            """How much more a shelf sells, the more of the others sold out."""
            others_out = np.bincount(self.season, values >= stock)[self.season] - (values >= stock)
            return float(np.mean((values / usual - 1) * (others_out - others_out.mean())))

        statistics: dict[str, Statistic] = {
            "mean": lambda values, _: float(values.mean()),
            "relative sd": lambda values, _: float((values / usual).std()),
            "share sold out": lambda values, _: float((values >= stock).mean()),
            "spillover": spillover,
        }
        return Replicas(
            self.rows[KEYS].assign(value=self.rows["units"]),
            np.array([x[self.season, self.shelf] for x in seasons]),
            statistics,
        )
