"""Fitted responses and season demand, and the orders drawn from them."""

import numpy as np
import pandas as pd

from shelfwise.core.grouped import GroupedFit
from shelfwise.core.latent import LatentFit
from shelfwise.data.readers.amounts import PerSeries, per_series
from shelfwise.inference.sampling import require_whole, resolve_seed
from shelfwise.inference.summaries import summary_table
from shelfwise.models.newsvendor.data import RESPONSES, STEPS, ResponseData, SeasonData, response_shares, to_shares
from shelfwise.models.newsvendor.network import checked_terms, even_switching
from shelfwise.models.newsvendor.scenarios import Scenarios


class ResponseFit(GroupedFit[ResponseData]):
    """The posterior of customers' responses. It can be the `responses` of `Newsvendor.best_order`.

    >>> fit = sw.StockoutResponse().fit(sw.StockoutResponse().simulate(seed=1).data, method="fast", seed=1)
    """

    def describe(self) -> dict[str, str]:
        return {"data": f"{len(self.observations):,} customers", **super().describe()}

    def shares(self, *, interval: float = 0.95) -> pd.DataFrame:
        """Give each store's shares of the four responses: alpha, beta, gamma and the rest.

        Args:
            interval: The probability between `lower` and `upper`.

        Returns:
            `store`, `response`, and the share's `mean`, `lower` and `upper`.

        >>> fit.shares()[["store", "response", "mean"]].head(4).round(1)
             store      response  mean
        0  store_1       backlog   0.2
        1  store_1  brand_switch   0.3
        2  store_1  store_switch   0.2
        3  store_1          lost   0.3
        """
        return self.by_group(to_shares(self.data.theta(self.draws())), "response", RESPONSES, interval)

    def share_draws(self, draws: int) -> np.ndarray:
        """The backlog, brand and store shares, averaged over the stores; shaped (draw, 3)."""
        return np.asarray(to_shares(self.data.theta(self.draws(draws))).mean(axis=1)[:, :-1])


class SeasonFit(LatentFit[SeasonData]):
    """The posterior of each shelf's `mean`, their common `variation`, and the responses' shares.

    >>> fit = sw.SeasonSales().fit(sw.SeasonSales().simulate(periods=20, seed=1).data, seed=1, progress=False)
    """

    def describe(self) -> dict[str, str]:
        data = self.data
        has_backorders = "backorders" in data.quantity
        return {
            "data": f"{len(data.shelves)} shelves in {len(data.dates)} seasons",
            "sell-outs": str(data.sold_out.sum()),
            "backlog": "from the backorders" if has_backorders else "left at the prior: there are no backorders",
        }

    def _shares(self) -> np.ndarray:
        return np.transpose(response_shares({name: self.posterior[name].values.ravel() for name in STEPS}))

    def shares(self, *, interval: float = 0.95) -> pd.DataFrame:
        """Give the shares of the four responses: alpha, beta, gamma and the rest.

        Args:
            interval: The probability between `lower` and `upper`.

        Returns:
            `response`, and the share's `mean`, `lower` and `upper`.

        >>> fit.shares()["response"].tolist()
        ['backlog', 'brand_switch', 'store_switch', 'lost']
        """
        return summary_table(self._shares(), {"response": RESPONSES}, interval)

    def best_orders(
        self,
        *,
        price: PerSeries,
        wholesale: PerSeries,
        clearance: PerSeries,
        backlog_cost: PerSeries = 0.0,
        holding: PerSeries = 0.0,
        depletion: PerSeries = 0.5,
        each_store_alone: bool = False,
        seasons: int = 40_000,
        seed: int | None = None,
    ) -> pd.DataFrame:
        """Find the orders with the greatest posterior expected profit.

        Each amount is a number, a mapping by product, or a table with that column.

        Args:
            price: The money that a unit sells for (p).
            wholesale: The money that it costs (w).
            clearance: The money that it fetches if left over (v).
            backlog_cost: The money that each customer who waits costs (k).
            holding: The cost of holding a unit, as a share of its wholesale price (h).
            depletion: The mean share of the order that is in stock (phi).
            each_store_alone: Whether each store orders for its own profit, and not the chain's.
            seasons: How many to simulate, each with its own draw of the parameters.
            seed: The same whole number gives the same result. None takes a fresh one.

        Returns:
            The columns of `NewsvendorNetwork.expected_profit`.

        >>> list(fit.best_orders(price=250, wholesale=100, clearance=25, seed=1))
        ['store', 'product', 'quantity', 'profit', 'profit_lower', 'profit_upper', 'fill_rate']
        """
        require_whole("seasons", seasons, 2)
        shelves, draws, rng = self.data.shelves, self.draws(), np.random.default_rng(resolve_seed(seed))
        costs = {"backlog_cost": backlog_cost, "holding": holding, "depletion": depletion}
        given = {"price": price, "wholesale": wholesale, **costs}
        columns = {name: per_series(shelves, name, x) for name, x in given.items()}
        columns["clearance"] = per_series(shelves, "clearance", clearance, least=-1e18)
        terms = checked_terms(shelves.assign(**columns))
        which = np.arange(seasons) % len(draws["variation"])
        noise = rng.normal(1, draws["variation"][which, None], (seasons, len(shelves)))
        wanted = (draws["mean"][which] * noise).clip(0)
        backlog, *weights = self._shares()[which].T[:3, :, None]
        scenarios = Scenarios(terms, wanted, backlog, list(zip(weights, even_switching(shelves), strict=True)))
        return scenarios.table(scenarios.best_orders(each_store_alone))
