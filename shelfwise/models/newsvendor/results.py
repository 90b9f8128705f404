"""Fitted responses and season demand, and the orders drawn from them."""

import numpy as np
import pandas as pd

from shelfwise.core.grouped import GroupedFit
from shelfwise.core.latent import LatentFit
from shelfwise.data.amounts import PerSeries, per_series
from shelfwise.inference.sampling import require_whole, resolve_seed
from shelfwise.inference.summaries import summary_table
from shelfwise.models.newsvendor.data import RESPONSES, STEPS, ResponseData, SeasonData, response_shares, to_shares
from shelfwise.models.newsvendor.network import checked_terms, even_switching
from shelfwise.models.newsvendor.scenarios import Scenarios


class ResponseFit(GroupedFit[ResponseData]):
    """It can be the `responses` of `Newsvendor.best_order`."""

    def describe(self) -> dict[str, str]:
        return {"data": f"{len(self.observations):,} customers", **super().describe()}

    def shares(self, *, interval: float = 0.95) -> pd.DataFrame:
        """Each store's share of each `response`: `mean`, `lower` and `upper`."""
        return self.by_group(to_shares(self.data.theta(self.draws())), "response", RESPONSES, interval)

    def share_draws(self, draws: int) -> np.ndarray:
        """The backlog, brand and store shares, averaged over the stores; shaped (draw, 3)."""
        return np.asarray(to_shares(self.data.theta(self.draws(draws))).mean(axis=1)[:, :-1])


class SeasonFit(LatentFit[SeasonData]):
    """The posterior of each shelf's `mean`, their common `variation`, and the responses' shares."""

    def describe(self) -> dict[str, str]:
        data = self.data
        return {
            "data": f"{len(data.shelves)} shelves in {len(data.dates)} seasons",
            "sell-outs": str(data.sold_out.sum()),
            "backlog": "from the backorders"
            if "backorders" in data.quantity
            else "left at the prior: there are no backorders",
        }

    def _shares(self) -> np.ndarray:
        return np.transpose(response_shares({name: self.posterior[name].values.ravel() for name in STEPS}))

    def shares(self, *, interval: float = 0.95) -> pd.DataFrame:
        """The share of each `response`: `mean`, `lower` and `upper`."""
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
        """The orders with the greatest posterior expected profit, as in `NewsvendorNetwork.best_orders`.

        Each term is a number, a mapping by product, or a table with that column. Each of the simulated
        `seasons` has its own draw of the demands' parameters and of the shares.
        """
        require_whole("seasons", seasons, 2)
        shelves, draws, rng = self.data.shelves, self.draws(), np.random.default_rng(resolve_seed(seed))
        given = {
            "price": price,
            "wholesale": wholesale,
            "backlog_cost": backlog_cost,
            "holding": holding,
            "depletion": depletion,
        }
        columns = {name: per_series(shelves, name, x) for name, x in given.items()}
        terms = checked_terms(
            shelves.assign(**columns, clearance=per_series(shelves, "clearance", clearance, least=-1e18))
        )
        which = np.arange(seasons) % len(draws["variation"])
        wanted = (draws["mean"][which] * rng.normal(1, draws["variation"][which, None], (seasons, len(shelves)))).clip(
            0
        )
        backlog, *weights = self._shares()[which].T[:3, :, None]
        scenarios = Scenarios(terms, wanted, backlog, list(zip(weights, even_switching(shelves), strict=True)))
        return scenarios.table(scenarios.best_orders(each_store_alone))
