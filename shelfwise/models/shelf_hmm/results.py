"""One product's fitted shelf model."""

import warnings
from collections.abc import Iterator, Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from shelfwise.data.availability.sell_outs import warn_of_ceilings
from shelfwise.data.errors import DataWarning
from shelfwise.data.readers.sales import SalesSource
from shelfwise.data.tables import KEYS, with_text_keys
from shelfwise.inference.sampling import require_whole, resolve_seed
from shelfwise.inference.summaries import summary_table
from shelfwise.models.shelf_hmm.forecast import forecasts
from shelfwise.models.shelf_hmm.forecast.contrasts import contrast_draws
from shelfwise.models.shelf_hmm.states.blocks import alerts_among
from shelfwise.models.shelf_hmm.states.demand import DemandTables
from shelfwise.models.shelf_hmm.states.dynamics import dynamics_at
from shelfwise.models.shelf_hmm.states.filters import AlertRule
from shelfwise.models.shelf_hmm.states.posterior import ShelfPosterior
from shelfwise.models.shelf_hmm.states.stock import stock_table

Kind = Literal["filtered", "smoothed"]


class ShelfResults(ShelfPosterior):
    """The tables of one product's posterior. `ShelfFit` adds its forecasts, scoring and orders.

    >>> truth = sw.ShelfHMM().simulate(stores=3, periods=120, seed=1)
    >>> earlier, later = truth.sales.until("2024-03-31"), truth.sales.after("2024-03-31")
    >>> fit = sw.ShelfHMM().fit(earlier, method="fast", seed=1)
    """

    def oos_probability(
        self, sales: SalesSource | None = None, *, kind: Kind = "filtered", interval: float | None = None
    ) -> pd.DataFrame:
        """Give the chance that each shelf was out of stock, averaged over the posterior.

        Args:
            sales: Sales after the fitted ones, as a table or a path. By default the fitted periods.
            kind: "filtered" uses no later period (equation 7), as on the day itself. "smoothed" uses them all.
            interval: A probability, such as 0.9, for an interval that shows how the chance varies over the posterior.

        Returns:
            `date`, `store`, `product` and `p_oos`; with an interval, `lower` and `upper` too.

        >>> fit.oos_probability(later).query("p_oos > 0.9").head(2).round({"p_oos": 1})
                 date    store    product  p_oos
        13 2024-04-14  store_1  product_1    1.0
        14 2024-04-15  store_1  product_1    1.0
        """
        self.require_oos_state()
        return self.tables(sales).oos_probability(kind, interval)

    def state_probabilities(self, sales: SalesSource | None = None, *, kind: Kind = "filtered") -> pd.DataFrame:
        """Give the chance of every state, and not only of the empty one.

        Args:
            sales: Sales after the fitted ones, as a table or a path. By default the fitted periods.
            kind: "filtered" uses no later period (equation 7). "smoothed" uses them all.

        Returns:
            `date`, `store`, `product` and a column per state. All are 0 before a store's first sale.

        >>> fit.state_probabilities(later)[fit.states].head(1).round(1)
           out_of_stock  low  high
        0           0.0  0.1   0.9
        """
        return self.tables(sales).state_probabilities(kind)

    def detect(
        self, sales: SalesSource | None = None, *, threshold: float | str = 0.5, delisted_after: int | None = None
    ) -> pd.DataFrame:
        """Decide for each period whether to raise an alert.

        An alert needs a count, the `status` "on_sale", and a filtered probability (equation 7) above the threshold.

        Args:
            sales: Sales after the fitted ones, as a table or a path. By default the fitted periods.
            threshold: A probability; or "most_likely", the paper's rule, for that of each other state.
            delisted_after: How many periods of zeros put a product out of season: by default 28 days, 26 weeks or 12
                months.

        Returns:
            `date`, `store`, `product`, `p_oos` and `alert`. `expected_lost` is in units if the sales have
            them. `status` is "on_sale", "closed", "not_offered", "not_listed", "occasional" or "out_of_season", and
            `possibly_delisted` marks the last while it has not ended. `inspected` marks the periods whose state the fit
            was told. With a stock book an alert has a `cause`: "phantom", "not_on_shelf", "sold_out", "supply" or
            "unknown". `book` is then the closing figure, and `to_save` the units that a visit can expect to save.

        >>> fit.detect(later, threshold=0.3)["alert"].value_counts().to_dict()
        {False: 83, True: 4}
        """
        self.require_oos_state()
        return self.block.detected(sales, AlertRule.checked(threshold, delisted_after)).table

    def alerts(self, sales: SalesSource | None = None, **options: Any) -> pd.DataFrame:
        """List the periods in which `detect` raises an alert.

        Args:
            sales: Sales after the fitted ones, as a table or a path. By default the fitted periods.
            **options: The `threshold` and `delisted_after` of `detect`.

        Returns:
            `date`, `store`, `product`, `p_oos` and `expected_lost`, in units if the sales have them. With
            a stock book, also the `cause`, `book` and `to_save`.

        >>> fit.alerts(later)[["date", "store"]].head(2)
                date    store
        0 2024-04-14  store_1
        1 2024-04-15  store_1
        """
        return alerts_among(self.detect(sales, **options))

    def true_stock(self, sales: SalesSource | None = None, *, interval: float = 0.9) -> pd.DataFrame:
        """Give the stock that each store probably had at closing, by the book and the sales so far.

        Args:
            sales: Sales after the fitted ones, as a table or a path. By default the fitted periods.
            interval: The probability between `lower` and `upper`.

        Returns:
            `date`, `store`, `product` and the `book`; the `mean`, `lower` and `upper` of the units that were truly in
            the store; and `p_none`, the chance that there were none. All are NaN if the book was left out as noise.

        >>> records, _ = sw.studies.Supermarket(stores=3, products=1, seed=1).run(90)
        >>> list(sw.ShelfHMM().fit(records, method="fast", seed=1).true_stock())[3:]
        ['book', 'mean', 'lower', 'upper', 'p_none']
        """
        tables = self.tables(sales)
        found = stock_table(self.data.encoding, tables.encoded, interval)
        return tables.keys.join(found[tables.wanted].reset_index(drop=True))

    def most_likely_path(self, sales: SalesSource | None = None) -> pd.DataFrame:
        """Find the one most likely sequence of states, by Viterbi's algorithm at the posterior mean.

        Args:
            sales: Sales after the fitted ones, as a table or a path. By default the fitted periods.

        Returns:
            `date`, `store`, `product` and the name of the `state`.

        >>> fit.most_likely_path(later).head(2)
                date    store    product state
        0 2024-04-01  store_1  product_1  high
        1 2024-04-02  store_1  product_1  high
        """
        return self.tables(sales).most_likely_path()

    def demand(
        self,
        sales: SalesSource | None = None,
        *,
        interval: float = 0.95,
        seed: int | None = None,
        delisted_after: int | None = None,
        daily: bool = False,
    ) -> pd.DataFrame:
        """Fill in the sales that stockouts prevented.

        Nothing is lost unless the `status`, as in `detect`, is "on_sale". Periods after the last count get a
        `forecast`, unless hours are added up.

        Args:
            sales: Sales after the fitted ones, as a table or a path. By default the fitted periods.
            interval: The probability between `lower` and `upper`.
            seed: The same whole number gives the same result. None takes a fresh one.
            delisted_after: How many periods of zeros put a product out of season: by default 28 days, 26 weeks or 12
                months.
            daily: Whether to add hours up by the day.

        Returns:
            `date`, `store`, `product` and `status`; and in units if the sales have them, `sold`, the expected
            `lost` and `demand`, and the demand's `lower` and `upper`. `p_oos` is the chance, given all the sales, that
            there was nothing to sell at some time. `lower_bound` says that the fit had neither hours nor stock, and so
            counts no sales lost in a period that sold out early.

        >>> fit.demand(later, seed=1)[["sold", "lost"]].sum().round(-1).to_dict()
        {'sold': 1770.0, 'lost': 70.0}
        """
        self.require_oos_state()
        block, seed = self.block, resolve_seed(seed)
        history = block.history(sales)
        daily = daily and self.sales.calendar.period == "hour"
        rng, last = np.random.default_rng(seed), history.last_period
        table = DemandTables(block.tables(history), self.basket, delisted_after).table(
            daily=daily, interval=interval, rng=rng
        )
        warn_of_ceilings([self.ceilings])
        if not daily and (ahead := self.sales.calendar.number(table["date"]) > last).any():
            future = with_text_keys(history.rows[history.wanted][ahead])
            counted = history.rows.loc[history.rows[self.observed_quantity].notna(), "store"]
            if unseen := set(future["store"]) - {*self.stores, *counted}:
                message = f"store {min(unseen)!r} has no sales to forecast from. Check the column of stores."
                warnings.warn(f"{self.name}: {message}", DataWarning, stacklevel=2)
            found = forecasts.as_table(
                forecasts.from_history(block, history, last, future, forecasts.Simulating(seed)), interval
            )
            found = found.assign(demand=found["mean"], lost=found["mean"] - found["sales_mean"])
            found.loc[found["store"].isin(unseen), ["lost", "demand", "lower", "upper"]] = np.nan
            columns = ["lost", "demand", "lower", "upper", "status", "p_oos"]
            table.loc[ahead, columns] = future[KEYS].merge(found, how="left")[columns].set_axis(table.index[ahead])
        return table.assign(lower_bound=self.demand_is_lower_bound)

    def demand_draws(
        self, sales: SalesSource | None = None, *, draws: int = 1000, seed: int | None = None
    ) -> xr.Dataset:
        """Give draws of what `demand` summarises, as whole paths given all the sales, so that they can be summed.

        Args:
            sales: Sales after the fitted ones, as a table or a path. By default the fitted periods.
            draws: How many paths.
            seed: The same whole number gives the same result. None takes a fresh one.

        Returns:
            An xarray Dataset by `draw`, `store` and `date`: the smoothed `p_oos` under the draw's parameters, whether
            its path was `out_of_stock`, the `demand`, and what was `lost`. A period without a count has NaN.

        >>> fit.demand_draws(later, draws=200, seed=1)["lost"].sum(["store", "date"]).shape
        (200,)
        """
        require_whole("draws", draws, 1)
        self.require_oos_state()
        tables = DemandTables(self.tables(sales), self.basket)
        return tables.draws(draws, np.random.default_rng(resolve_seed(seed)))

    def count_empty(
        self, sales: SalesSource | None, shelves: pd.DataFrame, *, draws: int, seed: int | None = None
    ) -> np.ndarray:
        """Count the empty shelves in whole paths of states, drawn given the sales.

        Args:
            sales: Sales after the fitted ones, or None for the fitted periods.
            shelves: The `date`, `store` and `product` of each to count.
            draws: How many paths.
            seed: The same whole number gives the same result. None takes a fresh one.

        Returns:
            A count for each path.

        >>> fit.count_empty(later, later.to_frame()[["date", "store", "product"]], draws=100, seed=1).shape
        (100,)
        """
        self.require_oos_state()
        return self.tables(sales).count_empty(shelves, draws, np.random.default_rng(resolve_seed(seed)))

    def contrast(
        self,
        scenario: Mapping[str, Any],
        baseline: Mapping[str, Any] | None = None,
        *,
        interval: float = 0.95,
        seed: int | None = None,
    ) -> pd.DataFrame:
        """Say what the fitted periods would have sold and lost, had some covariates been otherwise.

        This summarises `contrast_draws`. It warns if drift is on, which takes up part of any lasting effect.

        Args:
            scenario: Covariates' values, as in `{"promotion": 0}`; or functions, as in `{"price": lambda p: 0.9 * p}`.
            baseline: What to compare it with, in the same form. By default the covariates as they were.
            interval: The probability between `lower` and `upper`.
            seed: The same whole number gives the same result. None takes a fresh one.

        Returns:
            A row for each `quantity` ("demand", "sales", "lost" and "periods_out"), summed over stores and periods: its
            mean in the `baseline` and in the `scenario`, and the `mean`, `lower` and `upper` of scenario less baseline.

        >>> fit.contrast({"price": lambda price: 0.9 * price}, seed=1)[["quantity", "mean"]].head(2).round(-3)
          quantity    mean
        0   demand  1000.0
        1    sales  1000.0
        """
        totals = self.contrast_draws(scenario, baseline, seed=seed).sum(["store", "date"]).to_dataarray("quantity")
        before, after = (totals.sel(case=name).values.T for name in ("baseline", "scenario"))
        table = summary_table(
            after - before, {"product": [self.product], "quantity": [*totals["quantity"].values]}, interval
        )
        table.insert(2, "baseline", before.mean(axis=0))
        table.insert(3, "scenario", after.mean(axis=0))
        return table

    def contrast_draws(
        self,
        scenario: Mapping[str, Any],
        baseline: Mapping[str, Any] | None = None,
        *,
        draws: int = 200,
        seed: int | None = None,
    ) -> xr.Dataset:
        """Run the fitted periods over again in two scenarios, on the same draws and with the same luck.

        Args:
            scenario: As for `contrast`.
            baseline: As for `contrast`.
            draws: How many.
            seed: The same whole number gives the same result. None takes a fresh one.

        Returns:
            An xarray Dataset of the expected `demand`, `sales`, `lost` and `periods_out`, by `case` ("baseline" and
            "scenario"), `draw`, `store` and `date`. A period without a count has none of them.

        >>> fit.contrast_draws({"price": 2.0}, draws=50, seed=1)["lost"].shape
        (2, 50, 3, 91)
        """
        require_whole("draws", draws, 1)
        self.require_oos_state()
        return contrast_draws(self, scenario, baseline, draws, seed)

    def transition_probabilities(
        self, price: float | None = None, *, at: Mapping[str, object] | None = None, interval: float = 0.95
    ) -> pd.DataFrame:
        """Give each store's chances of moving between states in a period: q of equation 2, as in Table 5.

        Args:
            price: In money. By default the store's mean.
            at: Other covariates' values, as in `{"weekday": "Sat"}`.
            interval: The probability between `lower` and `upper`.

        Returns:
            `store`, `product`, `from_state`, `to_state`, and the chance's `mean`, `lower` and `upper`.

        >>> fit.transition_probabilities()[["from_state", "to_state", "mean"]].head(1).round(1)
             from_state      to_state  mean
        0  out_of_stock  out_of_stock   0.6
        """
        return self._summary("transition", interval, price, at)

    def purchase_probabilities(
        self, price: float | None = None, *, at: Mapping[str, object] | None = None, interval: float = 0.95
    ) -> pd.DataFrame:
        """Give what each state sells: p of equation 4, as in Table 6.

        Args:
            price: In money. By default the store's mean.
            at: Other covariates' values, as in `{"weekday": "Sat"}`.
            interval: The probability between `lower` and `upper`.

        Returns:
            `store`, `product`, `state`, `mean`, `lower` and `upper`. For the binomial these are the share of tickets
            that have the product; otherwise, units per period at average traffic.

        >>> fit.purchase_probabilities(at={"weekday": "Sat"})[["state", "mean"]].head(3).round(3)
                  state   mean
        0  out_of_stock  0.000
        1           low  0.005
        2          high  0.009
        """
        return self._summary("purchase", interval, price, at)

    def steady_state(self, *, interval: float = 0.95) -> pd.DataFrame:
        """Give the long-run share of periods in each state, at the mean price (section 5.5).

        Args:
            interval: The probability between `lower` and `upper`.

        Returns:
            `store`, `product`, `state`, and the share's `mean`, `lower` and `upper`.

        >>> fit.steady_state()[["store", "state", "mean"]].head(3).round(1)
             store         state  mean
        0  store_1  out_of_stock   0.1
        1  store_1           low   0.5
        2  store_1          high   0.4
        """
        return self._summary("steady_state", interval)

    def store_scores(self, *, interval: float = 0.95) -> pd.DataFrame:
        """Score how seldom each store runs out, and how soon it restocks (section 5.5).

        Args:
            interval: The probability between `lower` and `upper`.

        Returns:
            `store`, `product`, and for each `score`, "demand_planning" and "replenishment", its `mean`, `lower` and
            `upper`, from 0 (poor) to 1.

        >>> fit.store_scores()[["store", "score", "mean"]].head(2).round(1)
             store            score  mean
        0  store_1  demand_planning   1.0
        1  store_1    replenishment   0.4
        """
        self.require_oos_state()
        return self._summary("scores", interval)

    def dynamics_draws(self, price: float | None = None, *, at: Mapping[str, object] | None = None) -> xr.Dataset:
        """Give the draws behind the four tables of each store's dynamics.

        Args:
            price: In money. By default the store's mean.
            at: Other covariates' values, as in `{"weekday": "Sat"}`.

        Returns:
            An xarray Dataset of `transition`, `purchase`, `steady_state` and `scores`, by `draw` and `store`.

        >>> fit.dynamics_draws()["transition"].dims
        ('draw', 'store', 'from_state', 'to_state')
        """
        return xr.concat(list(self._dynamics(price, at)), "store", join="inner").transpose("draw", ...)

    def _dynamics(self, price: float | None, at: Mapping[str, Any] | None) -> Iterator[xr.Dataset]:
        parameters, design = self.parameters, self.data.design
        draws = {
            j: parameters.backend.with_own_effects(parameters.of_store(store, most=10_000), design.take([j]))
            for j, store in enumerate(self.stores)
        }
        settings = {**(at or {}), **({} if price is None else {"price": price})}
        coords = dict.fromkeys(("state", "from_state", "to_state"), self.states)
        coords["score"] = ["demand_planning", "replenishment"]
        for j, x in enumerate(dynamics_at(parameters.backend, design, draws, settings)):
            found = {
                "transition": (("draw", "from_state", "to_state"), x.matrix),
                "purchase": (("draw", "state"), x.rate),
                "steady_state": (("draw", "state"), x.steady),
                "scores": (("draw", "score"), x.scores),
            }
            yield xr.Dataset(found, {**coords, "draw": np.arange(len(x.rate)), "store": self.stores[j]})

    def _summary(
        self, name: str, interval: float, price: float | None = None, at: Mapping[str, Any] | None = None
    ) -> pd.DataFrame:
        tables = []
        for store, found in zip(self.stores, self._dynamics(price, at), strict=True):
            axes = {str(dim): found[dim].values.tolist() for dim in found[name].dims[1:]}
            tables.append(
                summary_table(found[name].values, {"store": [store], "product": [self.product], **axes}, interval)
            )
        return pd.concat(tables, ignore_index=True)
