"""The settings of the two models behind a season's order, and the calls that start from them."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from shelfwise.core.fit import Predictive
from shelfwise.core.grouped import GroupedModel
from shelfwise.core.model import Model
from shelfwise.core.priors import Priors, Support, checked_priors
from shelfwise.core.simulation import Simulation, simulated_rows
from shelfwise.data.errors import InputError
from shelfwise.data.files.sources import Source
from shelfwise.data.readers.amounts import amount, amounts
from shelfwise.data.readers.category import Category, CategorySource
from shelfwise.data.tables import KEYS, Reading, in_order
from shelfwise.inference.sampling import Density, require_whole, resolve_seed, with_sampling_options
from shelfwise.kernels.seasons import draw_season
from shelfwise.models.newsvendor.data import ODDS, RESPONSES, SHELF, STEPS, ResponseData, SeasonData, to_shares
from shelfwise.models.newsvendor.network import even_switching
from shelfwise.models.newsvendor.results import ResponseFit, SeasonFit

if TYPE_CHECKING:
    import pymc as pm


_TRUE_SHARES, _STORE_SPREAD = np.array([0.15, 0.3, 0.15, 0.4]), 0.3


@dataclass(frozen=True, repr=False)
class StockoutResponse(GroupedModel[ResponseData, ResponseFit], kind="stockout_response"):
    """How customers respond to an empty shelf, pooled over stores.

    It takes counts in the columns `backlog`, `brand_switch`, `store_switch` and `lost`, and optionally `store`.

    Args:
        priors: Replacements for `backlog_odds`, `brand_switch_odds` and `store_switch_odds`, each against
            `lost`, and for the `_scale` of each.

    >>> model = sw.StockoutResponse()
    >>> counts = model.simulate(seed=1).data
    """

    data_type, fit_type = ResponseData, ResponseFit

    _: KW_ONLY
    priors: Priors = ()

    def __post_init__(self) -> None:
        self._replace(priors=checked_priors(self.priors, dict.fromkeys(ResponseData.default_priors, "positive")))

    def define(self, data: ResponseData) -> "pm.Model":
        from shelfwise.models.newsvendor.model import response_model

        return response_model(data)

    def build(self, counts: Source) -> "pm.Model":
        """Build the PyMC model. Nothing is fitted.

        Args:
            counts: A path or a DataFrame, with the number of customers who responded in each way.

        Returns:
            A plain `pm.Model`.

        >>> model.build(counts).observed_RVs
        [response]
        """
        return super().build(counts)

    @with_sampling_options
    def fit(  # type: ignore[override]
        self,
        counts: Source,
        *,
        seed: int | None = None,
        cores: int | None = None,
        progress: bool = True,
        **sampling: Any,
    ) -> ResponseFit:
        """Find the posterior, and warn if it has not converged. `method="fast"` is an approximation.

        Args:
            counts: A path or a DataFrame, with the number of customers who responded in each way.

        Returns:
            A `ResponseFit`.

        >>> model.fit(counts, method="fast", seed=1).shares().shape
        (32, 5)
        """
        return super().fit(counts, seed=seed, cores=cores, progress=progress, **sampling)

    def simulate(self, *, stores: int = 8, customers: int = 60, seed: int | None = None) -> Simulation:
        """Simulate a survey of customers who found a shelf empty.

        Args:
            stores: How many.
            customers: How many in each store.
            seed: The same whole number gives the same result. None takes a fresh one.

        Returns:
            A `Simulation`, whose `truth` has each store's shares.

        >>> model.simulate(stores=2, customers=50, seed=1).data
             store  backlog  brand_switch  store_switch  lost
        0  store_1       10            15             8    17
        1  store_2        1            22             8    19
        """
        require_whole("customers", customers, 1)
        rng, rows = np.random.default_rng(resolve_seed(seed)), simulated_rows(stores, 1, 1)[["store"]]
        odds = _TRUE_SHARES[:-1] / _TRUE_SHARES[-1]
        shares = to_shares(rng.normal(np.log(odds), _STORE_SPREAD, (stores, len(odds))))
        counts = rows.assign(**dict(zip(RESPONSES, rng.multinomial(customers, shares).T, strict=True)))
        truth = rows.assign(**dict(zip(RESPONSES, shares.T, strict=True)))
        return Simulation(counts, truth, dict(zip(ODDS, odds, strict=True)))


@dataclass(frozen=True, repr=False)
class SeasonSales(Model[SeasonData, SeasonFit], kind="season_sales"):
    """Each shelf's normal season demand, and the shares who wait or switch, from sales and opening stocks.

    It takes a row per season (`date`), `store` and `product`, with `units`, `stock` and optionally `backorders`,
    without which the backlog share stays near its prior. Switchers spread evenly over a store's other products,
    and over a product's other stores. It suits demand that is well above zero; otherwise see `Demand`.

    Args:
        priors: Replacements for `mean`, `variation` (the sd over the mean), `backlog`, and
            `brand_switch_of_rest` and `store_switch_of_rest`, each a share of those who have not yet responded.

    >>> model = sw.SeasonSales()
    >>> seasons = model.simulate(periods=20, seed=1).data
    """

    data_type, fit_type = SeasonData, SeasonFit

    _: KW_ONLY
    priors: Priors = ()

    def __post_init__(self) -> None:
        supports: dict[str, Support] = {"mean": "positive", "variation": "positive", **dict.fromkeys(STEPS, "unit")}
        self._replace(priors=checked_priors(self.priors, supports))

    def define(self, data: SeasonData) -> "pm.Model":
        from shelfwise.models.newsvendor.model import season_model

        return season_model(data)

    def build(self, seasons: CategorySource) -> "pm.Model":
        """Build the PyMC model. Nothing is fitted.

        Args:
            seasons: As `read_category` takes them.

        Returns:
            A plain `pm.Model`.

        >>> model.build(seasons).observed_RVs
        [units]
        """
        return super().build(seasons)

    @with_sampling_options
    def fit(  # type: ignore[override]
        self,
        seasons: CategorySource,
        *,
        seed: int | None = None,
        cores: int | None = None,
        progress: bool = True,
        **sampling: Any,
    ) -> SeasonFit:
        """Find the posterior, and warn if it has not converged.

        Args:
            seasons: As `read_category` takes them.

        Returns:
            A `SeasonFit`.

        >>> model.fit(seasons, seed=1, progress=False).posterior["mean"].dims
        ('chain', 'draw', 'shelf')
        """
        return super().fit(seasons, seed=seed, cores=cores, progress=progress, **sampling)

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
        """Simulate monthly seasons.

        Args:
            stores: How many.
            products: How many.
            periods: How many seasons.
            mean: Each shelf's mean demand, in units.
            variation: Its sd over its mean.
            cover: The mean stock, as a multiple of the mean demand.
            shares: Of the customers turned away, those who wait, switch brand and switch store.
            seed: The same whole number gives the same result. None takes a fresh one.

        Returns:
            A `Simulation`, whose `truth` has each shelf's first-choice `demand`.

        >>> list(model.simulate(cover=0.8, seed=1).data.to_frame())
        ['date', 'store', 'product', 'units', 'stock', 'backorders']
        """
        rng, responding = np.random.default_rng(resolve_seed(seed)), amounts("shares", shares, most=1)
        if responding.shape != (3,) or responding.sum() >= 1:
            raise InputError("Give three shares that sum to less than 1.")
        rows = simulated_rows(stores, products, periods, "MS").sort_values(["date", *SHELF], ignore_index=True)
        count = stores * products
        means = np.full(count, amount("mean", mean))
        stock = np.round(amount("cover", cover) * means * rng.uniform(0.6, 1.4, (periods, count)))
        patterns = np.repeat(np.array(even_switching(rows[:count]))[:, None], periods, axis=1)
        distribution = np.array([means, amount("variation", variation) * means])
        wanted, units, waiting = draw_season(distribution, responding, stock, patterns, rng).reshape(3, -1)
        sold = rows.assign(units=units, stock=stock.ravel(), backorders=waiting)
        data = Category(in_order(sold), reading=Reading("simulated seasons"))
        steps = dict(zip(STEPS, responding / (1 - responding.cumsum() + responding), strict=True))
        return Simulation(data, rows[KEYS].assign(demand=wanted), {"mean": means, "variation": variation, **steps})

    def density(self, data: SeasonData) -> Density:
        posterior = data.posterior
        posterior.centre = posterior.unconstrain({"mean": data.usual[None], "variation": np.array([0.3])})[0]
        return posterior

    def predictive(self, data: SeasonData, draws: Mapping[str, np.ndarray], rng: np.random.Generator) -> Predictive:
        """Of each shelf in each season."""
        observations = data.rows[KEYS].assign(value=data.rows["units"])
        return super().predictive(data, draws, rng)._replace(observations=observations)
