"""Fitted demand, and the policies drawn from it."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from shelfwise.core.demand import UncertainDemand
from shelfwise.core.grouped import GroupedFit
from shelfwise.data.amounts import PerSeries, per_series
from shelfwise.data.errors import DataWarning, InputError
from shelfwise.inference.progress import tracked
from shelfwise.inference.sampling import require_whole
from shelfwise.inference.summaries import bounds
from shelfwise.models.fill_rate.data import DemandData
from shelfwise.models.fill_rate.decisions import Search, Unreachable
from shelfwise.models.fill_rate.methods import Evaluator

_FIGURES = [
    "mean_demand",
    "reorder_point",
    "order_up_to",
    "fill_rate",
    "fill_rate_lower",
    "fill_rate_upper",
    "p_target",
    "mean_stock",
    "cycle_length",
]


class DemandFit(GroupedFit[DemandData]):
    """The posterior of each series' `mean` and `shape`."""

    def describe(self) -> dict[str, str]:
        facts = self.data.facts
        known = f"{facts['out']:,.0f} periods, by {' and '.join(facts['evidence'])}; {self.model.stockouts}"
        return {
            "data": f"{len(self.observations):,} of {facts['rows']:,} {facts['period']}s say something of demand",
            "stockouts": "ignored"
            if self.model.stockouts == "ignore"
            else known
            if facts["evidence"]
            else "none known",
            "distribution": self.model.distribution.replace("_", " "),
            **super().describe(),
        }

    def _demands(self, groups: pd.DataFrame, draws: int) -> list[UncertainDemand]:
        require_whole("draws", draws, 2)
        values = self.group_draws(draws, groups)
        shapes = values.get("shape", np.full(values["mean"].shape, np.inf))
        return [UncertainDemand(*pair) for pair in zip(values["mean"].T.copy(), shapes.T.copy(), strict=True)]

    def distribution(
        self, store: str | None = None, product: str | None = None, *, draws: int = 400
    ) -> UncertainDemand:
        """One series' demand, for `sw.fill_rate` or `sw.Newsvendor`. A fit of one series can be given as it is.

        A `store` that has not sold the product is a new one: its demand is drawn from the population.
        """
        rows = self.data.groups
        rows = of_product = rows if product is None else rows[rows["product"] == str(product)]
        rows = rows if store is None else rows[rows["store"] == str(store)]
        if rows.empty and of_product["product"].nunique() == 1:
            return self._in_new_store(of_product["product"].iloc[0], draws)
        if len(rows) != 1:
            example = "fit.distribution({store!r}, {product!r})".format_map(self.data.groups.iloc[0])
            raise InputError(f"{len(rows)} of this fit's series match, and one is needed. Choose it, as in {example}.")
        return self._demands(rows, draws)[0]

    def _in_new_store(self, product: str, draws: int) -> UncertainDemand:
        """The model's population mixes products. Where it can, this keeps to the product's own, with the spread between
        the stores of a product.
        """
        require_whole("draws", draws, 2)
        data, products = self.data, self.data.groups["product"]
        if not data.pooled:
            raise InputError("One series says nothing of how stores differ. Fit several, or leave out the store.")
        posterior, own = self.draws(draws), (products == product).to_numpy()
        theta = data.theta(posterior, pd.DataFrame({"store": ["\0new"], "product": product}))[:, 0]
        if 1 < products.nunique() < len(products):
            fitted, rng = data.theta(posterior), np.random.default_rng(0)
            means = {name: fitted[:, (products == name).to_numpy()].mean(axis=1) for name in products.unique()}
            squares = ((fitted - np.stack([means[name] for name in products], axis=1)) ** 2).sum(axis=1)
            variance = squares / rng.chisquare(max(len(products) - len(means), 5), squares.shape)
            variance *= max(5 / (len(products) - len(means)), 1)  # too few stores would give tails without a mean
            theta = rng.normal(means[product], np.sqrt(variance * (1 + 1 / own.sum())))
        values = data.values(theta)
        return UncertainDemand(values["mean"], values.get("shape", np.full(len(theta), np.inf)), is_new_store=True)

    def reorder(
        self,
        *,
        target: PerSeries,
        lead_time: PerSeries,
        order_up_to: PerSeries | None = None,
        holding: PerSeries = 1.0,
        order_cost: PerSeries = 0.0,
        probability: float | None = None,
        method: Any = "exact",
        draws: int = 100,
        interval: float = 0.95,
        progress: bool = True,
    ) -> pd.DataFrame:
        """For every series, `sw.reorder_policy`, or with `order_up_to` (S), `sw.reorder_point`.

        Each setting is a number, a mapping by product, or a table with that column. The figures beside
        `reorder_point` and `order_up_to` are exact, whatever `method` chose them. `p_target` is the chance of
        meeting the target. A series without a policy has a `note` that says why. One that ends in a long run of zeros
        is `possibly_delisted`.
        """
        if method == "simulation":
            raise InputError(
                "Simulation is too slow for every series. Use method='exact', or sw.reorder_point for one."
            )
        series = self.data.tables["series"][["store", "product"]]
        settings = checked_settings(
            series, target=target, lead_time=lead_time, order_up_to=order_up_to, holding=holding, order_cost=order_cost
        )
        work = zip(self._demands(series, draws), self.data.locate(series), settings.itertuples(), strict=True)
        rows: list[dict[str, Any]] = []
        for demand, group, own in tracked(work, len(series), "Setting policies", progress):
            search = Search(Evaluator(demand, own.lead_time, method), own.target, probability)
            try:
                if group < 0:
                    raise Unreachable("It never sold while in stock, so its demand is unknown.")
                s, full, _ = (
                    search.cheapest(own.holding, own.order_cost)
                    if order_up_to is None
                    else search.smallest_s(int(own.order_up_to))
                )
            except Unreachable as error:
                rows.append({"note": str(error)})
                continue
            rate: Any = Evaluator(demand, own.lead_time, "exact")(s, full)
            figures = (
                demand.mean.mean(),
                s,
                full,
                float(rate),
                *bounds(rate.draws, interval),
                (rate.draws >= own.target).mean(),
            )
            rows.append(dict(zip(_FIGURES, (*figures, rate.mean_stock, rate.cycle_length), strict=True), note=""))
        table = series.join(
            pd.DataFrame(rows, columns=[*_FIGURES, "note"]).astype(dict.fromkeys(_FIGURES[1:3], "Int64"))
        )
        table["possibly_delisted"] = self.data.tables["series"].get("possibly_delisted", False)
        if len(left := table[table["reorder_point"].isna()]):
            first = "For {product!r} in {store!r}: {note}".format_map(left.iloc[0])
            warnings.warn(f"{len(left):,} series have no policy. {first}", DataWarning, stacklevel=2)
        return table


def checked_settings(series: pd.DataFrame, **given: PerSeries | None) -> pd.DataFrame:
    """`DemandFit.reorder`'s settings, with a row per series."""
    limits: dict[str, dict[str, Any]] = {
        "target": {"least": 1e-6, "most": 0.999999},
        "lead_time": {"whole": True},
        "order_up_to": {"least": 1, "whole": True},
        "holding": {"least": 1e-12},
        "order_cost": {},
    }
    return pd.DataFrame(
        {name: per_series(series, name, x, **limits[name]) for name, x in given.items() if x is not None}
    )
