"""A fitted substitution model."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from shelfwise.core.latent import LatentFit
from shelfwise.data.errors import InputError
from shelfwise.data.readers.category import CategorySource, read_category
from shelfwise.data.tables import Table
from shelfwise.inference.sampling import require_whole, resolve_seed
from shelfwise.models.substitution.data import SubstitutionData
from shelfwise.models.substitution.design import with_covariates
from shelfwise.models.substitution.market import Scenario
from shelfwise.models.substitution.outcomes import Outcomes


def each_draw(draws: Mapping[str, np.ndarray]) -> Iterator[dict[str, np.ndarray]]:
    return (dict(zip(draws, values, strict=True)) for values in zip(*draws.values(), strict=True))


class SubstitutionFit(LatentFit[SubstitutionData]):
    """The posterior has `theta`, `taste_sd`, `shock_sd`, each row's `shock`, and each sell-out's `sold_out_at`.

    >>> model = sw.SubstitutionLogit(fixed=["brand_1", "price"], random=["purchase"])
    >>> size = {"products": 4, "stores": 4, "periods": 15, "customers": (40, 80), "stock": 12}
    >>> truth = model.simulate(**size, means={"purchase": -2.5}, seed=1)
    >>> fit = model.fit(truth.data, seed=1, progress=False)
    """

    @property
    def integration_error(self) -> float:
        """How far a finer average over tastes moves the whole log likelihood: the root mean square over draws."""
        return float(self.data.facts["integration_error"])

    def describe(self) -> dict[str, str]:
        design, nodes = self.data.design, self.data.periods.weights.size
        stockouts = f"{design.sold_out.sum():,} sell-outs" + ", ignored" * self.model.ignore_stockouts
        return {
            "data": f"{len(design.products)} products in {len(design.periods):,} store-periods; {stockouts}",
            "covariates": ", ".join([*self.model.fixed, *(f"{name} (random)" for name in self.model.random)]),
            "average over tastes": f"{nodes} nodes, moving the log likelihood by {self.integration_error:.2g}",
        }

    def outcomes(
        self,
        table: CategorySource | None = None,
        *,
        store: str | None = None,
        date: Any = None,
        draws: int = 200,
        interval: float = 0.95,
        seed: int | None = None,
        progress: bool = True,
    ) -> Outcomes:
        """Work out lost sales, switching and the rest: in the fitted periods given their sales, or as a forecast.

        Args:
            table: The periods to forecast, with `stock`, `customers` and the covariates, and no `units`.
            store: The one store to keep.
            date: The one date to keep.
            draws: How many of the posterior's to use.
            interval: The probability between `lower` and `upper`.
            seed: The same whole number gives the same result. None takes a fresh one.
            progress: Whether to show a progress bar.

        Returns:
            An `Outcomes`, whose methods give the tables.

        >>> plan = truth.data.to_frame().assign(stock=500)
        >>> fit.outcomes(plan, seed=1, progress=False).lost_sales([])["mean"].item()
        0.0
        """
        require_whole("draws", draws, 2)
        if self.model.ignore_stockouts and table is None:
            raise InputError(
                "This fit ignores stockouts, so it cannot account for past ones. Give a table to forecast."
            )
        rng, data = np.random.default_rng(resolve_seed(seed)), self.data
        if table is not None:
            table = table.to_frame() if isinstance(table, Table) else table
            planned = read_category(
                table.drop(columns="units", errors="ignore") if isinstance(table, pd.DataFrame) else table
            )
            if "stock" not in planned.rows:
                raise InputError(f"{planned.reading.source}: a forecast needs the opening stock. Add a 'stock' column.")
            model = dataclasses.replace(self.model, ignore_stockouts=False, instruments=())
            facts = {**data.facts, "source": planned.reading.source}
            data = SubstitutionData(model, {"category": with_covariates(planned, model).assign(units=0.0)}, facts)
        account = self._past if table is None else self._forecast
        scenarios = [account(data, draw, rng) for draw in each_draw(self.draws(draws))]
        rows = data.design.rows
        kept = (
            np.ones(len(rows), bool)
            & (store is None or rows["store"] == str(store))
            & (date is None or rows["date"] == pd.Timestamp(date))
        )
        if not kept.any():
            raise InputError(
                f"No period has store {store!r} and date {date!r}. Try {rows['store'][0]!r} and '{rows['date'][0]}'."
            )
        design = SubstitutionData(data.model, {"category": rows[kept]}, data.facts).design
        scenarios = [Scenario(x.draw, *(values[np.asarray(kept)] for values in x[1:])) for x in scenarios]
        return Outcomes(design, scenarios, (data.periods.nodes, data.periods.weights), interval, rng, progress)

    @staticmethod
    def _past(data: SubstitutionData, draw: Mapping[str, np.ndarray], rng: np.random.Generator) -> Scenario:
        design = data.design
        shock, until = rng.normal(0, draw["shock_sd"], len(design.rows)), np.where(design.open, np.inf, 0.0)
        shock[design.open], until[design.sells_out] = draw["shock"], draw.get("sold_out_at", ())
        return Scenario(draw, design.mean_utility(draw) + shock, design.units, until)

    @staticmethod
    def _forecast(data: SubstitutionData, draw: Mapping[str, np.ndarray], rng: np.random.Generator) -> Scenario:
        # A planned stock foretells nothing, so all of the shock is unknown.
        spread = np.hypot(draw["shock_sd"], draw.get("shock_on_stock", 0) * draw.get("stock_sd", 0))
        utility = rng.normal(data.design.mean_utility({"theta": draw["theta"]}), spread)
        return Scenario(draw, utility, *data.draw_period(draw, utility, rng))
