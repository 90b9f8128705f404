"""Season demand and switching, from sales that stocks have cut short; and the orders drawn from them."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import pandas as pd

from shelfwise.data.amounts import PerSeries, amount, amounts, per_series
from shelfwise.data.category import Category, CategorySource
from shelfwise.data.errors import InputError
from shelfwise.data.tables import KEYS, Reading, in_order
from shelfwise.inference.fit import Replicas
from shelfwise.inference.latent_problem import LatentFit
from shelfwise.inference.priors import Support, checked_priors
from shelfwise.inference.problem import Simulation, simulated_rows
from shelfwise.inference.sampling import require_whole, settle_seed
from shelfwise.inference.settings import Priors, Settings
from shelfwise.inference.summaries import summary_table
from shelfwise.models.newsvendor.network import checked_terms, even_switching
from shelfwise.models.newsvendor.response_odds import RESPONSES
from shelfwise.models.newsvendor.scenarios import Scenarios
from shelfwise.models.newsvendor.season_likelihood import STEPS, draw_season, response_shares
from shelfwise.models.newsvendor.season_problem import SHELF, SeasonProblem


@dataclass(frozen=True, repr=False)
class SeasonSales(Settings):
    """Each shelf's normal season demand, and the shares who wait or switch, from sales and opening stocks.

    It takes a row per season (`date`), `store` and `product`, with `units`, `stock` and optionally `backorders`,
    without which the backlog share stays near its prior. Switchers spread evenly over a store's other products,
    and over a product's other stores. It suits demand that is well above zero; otherwise see `Demand`.

    Args:
        priors: Replacements for `mean`, `variation` (the sd over the mean), `backlog`, and
            `brand_switch_of_rest` and `store_switch_of_rest`, each a share of those who have not yet responded.
    """

    _: KW_ONLY
    priors: Priors = ()

    def __post_init__(self) -> None:
        supports: dict[str, Support] = {"mean": "positive", "variation": "positive", **dict.fromkeys(STEPS, "unit")}
        self._settle(priors=checked_priors(self.priors, supports))

    def build(self, seasons: CategorySource) -> Any:
        """The `pm.Model`."""
        return SeasonProblem.read(self, seasons).build()

    def fit(
        self,
        seasons: CategorySource,
        *,
        seed: int | None = None,
        cores: int | None = None,
        progress: bool = True,
        **sampling: Any,
    ) -> "SeasonFit":
        """A `SeasonFit`, with a warning if it has not converged. `sampling` is as for `ShelfHMM.fit`."""
        return SeasonFit.find(SeasonProblem.read(self, seasons), seed, cores, progress, sampling).warn_if_unconverged()

    def simulate(
        self,
        *,
        stores: int = 2,
        products: int = 2,
        periods: int = 40,
        mean: float = 350,
        variation: float = 0.3,
        cover: float = 1.0,
        shares: Sequence[float] = (0.15, 0.3, 0.15),
        seed: int | None = None,
    ) -> Simulation:
        """Simulated monthly seasons, whose stocks average `cover` times the mean demand.

        `shares` are those who wait, switch brand and switch store.
        """
        rng, responding = np.random.default_rng(settle_seed(seed)), amounts("shares", shares, most=1)
        if responding.shape != (3,) or responding.sum() >= 1:
            raise InputError("Give three shares that sum to less than 1.")
        rows = simulated_rows(stores, products, periods, "MS").sort_values(["date", *SHELF], ignore_index=True)
        count = stores * products
        means = np.full(count, amount("mean", mean))
        stock = np.round(amount("cover", cover) * means * rng.uniform(0.6, 1.4, (periods, count)))
        patterns = np.repeat(np.array(even_switching(rows[:count]))[:, None], periods, axis=1)
        law = np.array([means, amount("variation", variation) * means])
        wanted, units, waiting = draw_season(law, responding, stock, patterns, rng).reshape(3, -1)
        data = Category(
            in_order(rows.assign(units=units, stock=stock.ravel(), backorders=waiting)),
            reading=Reading("simulated seasons"),
        )
        steps = dict(zip(STEPS, responding / (1 - responding.cumsum() + responding), strict=True))
        return Simulation(data, rows[KEYS].assign(demand=wanted), {"mean": means, "variation": variation, **steps})

    def prior_replicas(self, seasons: CategorySource, *, draws: int, seed: int | None = None) -> Replicas:
        """Sales simulated from the prior, for `sw.prior_check`."""
        return SeasonProblem.read(self, seasons).prior_replicas(draws, seed)


class SeasonFit(LatentFit[SeasonProblem]):
    """The posterior of each shelf's `mean`, their common `variation`, and the responses' shares."""

    family, model_type, problem_type = "newsvendor", SeasonSales, SeasonProblem

    def describe(self) -> dict[str, str]:
        problem = self.problem
        return {
            "data": f"{len(problem.shelves)} shelves in {len(problem.dates)} seasons",
            "sell-outs": str(problem.sold_out.sum()),
            "backlog": "from the backorders"
            if "backorders" in problem.quantity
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
        shelves, draws, rng = self.problem.shelves, self.draws(), np.random.default_rng(settle_seed(seed))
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
