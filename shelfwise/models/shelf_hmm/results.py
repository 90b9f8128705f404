"""One product's fitted shelf model."""

import copy
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
import xarray as xr

from shelfwise.core.fit import Fit
from shelfwise.data.availability.schedule import Schedule, learn, series_numbers, with_flags
from shelfwise.data.errors import DataWarning, InputError
from shelfwise.data.readers.future import FutureSource, read_future
from shelfwise.data.readers.sales import SalesSource
from shelfwise.data.tables import COUNTS, KEYS, Sales, with_text_keys
from shelfwise.inference.sampling import require_whole, resolve_seed
from shelfwise.inference.summaries import summary_table
from shelfwise.kernels.shelf import kernel
from shelfwise.kernels.shelf.arrays import NOT_INSPECTED
from shelfwise.models.shelf_hmm import forecasts
from shelfwise.models.shelf_hmm.adjustment import Adjustment
from shelfwise.models.shelf_hmm.data import ShelfData, informative, observations
from shelfwise.models.shelf_hmm.decisions import Periods
from shelfwise.models.shelf_hmm.dynamics import Dynamics, dynamics_at, with_usual_signals
from shelfwise.models.shelf_hmm.encoding import with_findings, with_statuses
from shelfwise.models.shelf_hmm.feedback import rate
from shelfwise.models.shelf_hmm.filters import AlertRule, Filters
from shelfwise.models.shelf_hmm.history import History
from shelfwise.models.shelf_hmm.states import Parameters

Kind = Literal["filtered", "smoothed"]


class ShelfFit(Fit[ShelfData]):
    """The posterior for one product in all its stores.

    Methods that take `sales` report on the fitting periods without it. With it they report on its rows,
    carrying on from the fitting periods that come before them.

    >>> truth = sw.ShelfHMM().simulate(stores=3, periods=120, seed=1)
    >>> earlier, later = truth.sales.until("2024-03-31"), truth.sales.after("2024-03-31")
    >>> fit = sw.ShelfHMM().fit(earlier, method="fast", seed=1)
    """

    adjustment = Adjustment()  # from the inspections of a whole chain

    def adjusted(self, adjustment: Adjustment) -> Self:
        other = copy.copy(self)
        other.adjustment = adjustment
        vars(other).pop("parameters", None)
        return other

    def file_contents(self) -> tuple[dict[str, Any], dict[str, xr.Dataset]]:
        header, groups = super().file_contents()
        return {**header, "adjustment": self.adjustment._asdict()}, groups

    @property
    def sales(self) -> Sales:
        """The sales that were fitted."""
        return self.data.sales

    @property
    def inspections(self) -> pd.DataFrame | None:
        """The inspections that were fitted, if any."""
        return self.data.inspections

    @cached_property
    def product(self) -> str:
        """The product's name."""
        return self.sales.products[0]

    @property
    def stores(self) -> list[str]:
        """The names of the fitted stores."""
        return self.data.coded.stores

    @property
    def states(self) -> list[str]:
        """The states' names, from the empty shelf to the highest demand."""
        return self.data.layout.states

    @property
    def name(self) -> str:
        return f"product {self.product!r}"

    @property
    def emission(self) -> str:
        """The distribution of the counts: "binomial", "negative_binomial" or "poisson"."""
        return self.data.layout.emission

    def describe(self) -> dict[str, str]:
        encoding, dates = self.data.encoding, self.data.coded.dates
        calendar = encoding.calendar
        first, last = calendar.label(dates[0]), calendar.label(dates[-1])
        counts, exposure = encoding.count_column, encoding.exposure_column
        of_counts = f"{self.emission.replace('_', ' ')} on {counts}" + (f", per {exposure}" if exposure else "")
        return {
            "data": f"{len(self.stores)} stores by {calendar.period}, {first} to {last}",
            "emission": f"binomial, {counts} out of {exposure}" if self.emission == "binomial" else of_counts,
            "states": ", ".join(self.states),
            "covariates": ", ".join(dict.fromkeys(term.source for term in encoding.demand_terms)) or "none",
            "transition covariates": ", ".join(dict.fromkeys(t.source for t in encoding.transition_terms)) or "none",
            "beyond the paper": ", ".join(encoding.signals.used) or "nothing",
            "inspections": str(int((self.data.coded.panel.inspected != NOT_INSPECTED).sum()))
            + ", and calibrated by the chain's" * bool(self.adjustment.curve),
        }

    def summary_row(self) -> dict[str, Any]:
        verdict = self.convergence
        return {
            "product": self.product,
            "stores": len(self.stores),
            "emission": self.emission,
            "quantity": self.observed_quantity,
            "method": self.run.method,
            "converged": verdict.converged,
            "max_rhat": verdict.max_rhat,
            "min_ess": verdict.min_ess_bulk,
            "advice": " ".join(verdict.problems),
        }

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
        return self.periods(sales).oos_probability(kind, interval)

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
        return self.periods(sales).state_probabilities(kind)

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
            `date`, `store`, `product`, `p_oos` and `alert`. `expected_lost` is in the units or tickets that were
            fitted. `status` is "on_sale", "closed", "not_offered", "not_listed", "occasional" or "out_of_season", and
            `possibly_delisted` marks the last while it has not ended. `inspected` marks the periods whose state the fit
            was told.

        >>> fit.detect(later, threshold=0.3)["alert"].value_counts().to_dict()
        {False: 83, True: 4}
        """
        self.require_oos_state()
        return self.periods(sales).detect(threshold, delisted_after)

    def alerts(self, sales: SalesSource | None = None, **options: Any) -> pd.DataFrame:
        """List the periods in which `detect` raises an alert.

        Args:
            sales: Sales after the fitted ones, as a table or a path. By default the fitted periods.
            **options: The `threshold` and `delisted_after` of `detect`.

        Returns:
            `date`, `store`, `product`, `p_oos` and `expected_lost`, in the units or tickets that were fitted.

        >>> fit.alerts(later)[["date", "store"]].head(2)
                date    store
        0 2024-04-14  store_1
        1 2024-04-15  store_1
        """
        raised = self.detect(sales, **options).query("alert")
        return raised.drop(columns=["alert", "possibly_delisted", "inspected", "status"]).reset_index(drop=True)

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
        return self.periods(sales).most_likely_path()

    def demand(
        self,
        sales: SalesSource | None = None,
        *,
        interval: float = 0.95,
        seed: int | None = None,
        delisted_after: int | None = None,
    ) -> pd.DataFrame:
        """Fill in the sales that stockouts prevented.

        Nothing is lost unless the `status`, as in `detect`, is "on_sale". Periods after the last count get a
        `forecast`.

        Args:
            sales: Sales after the fitted ones, as a table or a path. By default the fitted periods.
            interval: The probability between `lower` and `upper`.
            seed: The same whole number gives the same result. None takes a fresh one.
            delisted_after: How many periods of zeros put a product out of season: by default 28 days, 26 weeks or 12
                months.

        Returns:
            `date`, `store`, `product` and `status`; and in the units or tickets that were fitted, `sold`, the expected
            `lost` and `demand`, and the demand's `lower` and `upper`.

        >>> fit.demand(later, seed=1)[["sold", "lost"]].sum().round(-1).to_dict()
        {'sold': 1770.0, 'lost': 70.0}
        """
        self.require_oos_state()
        history, seed = History.of(self.data, sales), resolve_seed(seed)
        table = self._periods(history).demand(interval, delisted_after, np.random.default_rng(seed))
        last = history.last_period
        if (ahead := self.sales.calendar.number(table["date"]) > last).any():
            future = with_text_keys(history.rows[history.wanted][ahead])
            counted = history.rows.loc[history.rows[self.observed_quantity].notna(), "store"]
            if unseen := set(future["store"]) - {*self.stores, *counted}:
                message = f"store {min(unseen)!r} has no sales to forecast from. Check the column of stores."
                warnings.warn(f"{self.name}: {message}", DataWarning, stacklevel=2)
            found = forecasts.as_table(self.paths(history, last, future, forecasts.PATHS, seed), interval)
            found = found.assign(demand=found["mean"], lost=found["mean"] - found["sales_mean"])
            found.loc[found["store"].isin(unseen), ["lost", "demand", "lower", "upper"]] = np.nan
            columns = ["lost", "demand", "lower", "upper", "status"]
            table.loc[ahead, columns] = future[KEYS].merge(found, how="left")[columns].set_axis(table.index[ahead])
        return table

    def forecast(
        self, periods: FutureSource, *, sales: SalesSource | None = None, interval: float = 0.9, seed: int | None = None
    ) -> pd.DataFrame:
        """Forecast the periods after the last count, carried on from the filtered states.

        Args:
            periods: How many; or for a what-if, a table with `date` and any of `store`, `product`, the covariates,
                `store_tickets`, `open` and `listed`. What it leaves out varies as in the series' last 12 weeks.
            sales: Sales after those fitted, to take in first.
            interval: The probability between `lower` and `upper`.
            seed: The same whole number gives the same result. None takes a fresh one.

        Returns:
            `date`, `store`, `product`, `p_oos`; the `mean`, `lower` and `upper` of demand, which is what a stocked
            shelf would sell; `sales_mean`, `sales_lower` and `sales_upper`; the `status` expected; and the `quantity`
            counted, units or tickets. There is no demand where the status is "closed", "not_offered" or "not_listed".

        >>> fit.forecast(7, seed=1).groupby("store")["mean"].sum().round(-1).to_dict()
        {'store_1': 130.0, 'store_2': 180.0, 'store_3': 70.0}
        """
        return forecasts.as_table(self._forecast(periods, sales, forecasts.PATHS, seed), interval)

    def forecast_draws(
        self, periods: FutureSource, *, sales: SalesSource | None = None, draws: int = 1000, seed: int | None = None
    ) -> xr.Dataset:
        """Give the simulated paths behind `forecast`.

        One store's `demand` can be that of `sw.fill_rate`, and its sum over dates that of `sw.Newsvendor`.

        Args:
            periods: How many, or a table of them, as for `forecast`.
            sales: Sales after those fitted, to take in first.
            draws: How many paths.
            seed: The same whole number gives the same result. None takes a fresh one.

        Returns:
            An xarray Dataset of `demand`, `sales` and `out_of_stock`, by `draw`, `store` and `date`.

        >>> fit.forecast_draws(7, draws=200, seed=1)["demand"].shape
        (200, 3, 7)
        """
        require_whole("draws", draws, 1)
        return forecasts.as_draws(self._forecast(periods, sales, draws, seed))

    def _forecast(
        self, periods: FutureSource, sales: SalesSource | None, count: int, seed: int | None
    ) -> Iterator[forecasts.SeriesForecast]:
        self.check_for_forecast()
        history = History.of(self.data, sales)
        last, used = history.last_period, self.data.encoding.labels
        future = read_future(periods, self.sales.calendar, last, history.series, used)
        return self.paths(history, last, future, count, resolve_seed(seed))

    def check_for_forecast(self) -> None:
        self.require_oos_state()
        rows = self.sales.rows
        if self.observed_quantity == "tickets" and "units" in rows and rows["units"].sum() > rows["tickets"].sum():
            message = (
                "This forecast counts tickets, and some customers buy several units. To plan stock, fit with "
                "emission='negative_binomial' (--emission negative_binomial)."
            )
            warnings.warn(message, DataWarning, stacklevel=4)

    def paths(
        self, history: History, last: int, future: pd.DataFrame, count: int, seed: int
    ) -> Iterator[forecasts.SeriesForecast]:
        rows, rule = history.of_every_store, AlertRule(schedule=history.schedule)
        numbers = self.sales.calendar.number(rows["date"])
        rows = with_findings(with_flags(rows[numbers <= last]), self.inspections)
        for filters in self.new_filters(list(history.series["store"]), int(numbers.min()) - 1):
            moved = filters.advance(filters.locate(rows), history.activity, last, rule)[0]
            yield from forecasts.forecast(moved, rows, future, count, seed)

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
        axes = {"from_state": self.states, "to_state": self.states}
        return self._by_store(lambda found: found.matrix, axes, interval, price, at)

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
        structure = self.data.layout.structure
        return self._by_store(
            lambda found: rate(structure, found.predictor), {"state": self.states}, interval, price, at
        )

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
        return self._by_store(lambda found: found.steady, {"state": self.states}, interval)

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
        return self._by_store(lambda found: found.scores, {"score": ["demand_planning", "replenishment"]}, interval)

    def heldout_log_likelihood(self, data: SalesSource) -> tuple[pd.DataFrame, np.ndarray]:
        periods = self.periods(data)
        table, coded = observations(periods.table, periods.coded, periods.wanted), periods.coded
        if len(table[KEYS].merge(self.observations[KEYS])):
            raise InputError(
                f"Some of these sales were used to fit {self.name}. Give later ones, as from sales.after(date)."
            )
        scored = periods.wanted & informative(coded.panel)[coded.cells]
        return table, self.parameters.predictive_log_density(coded)[coded.cells][scored]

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
        return self.periods(sales).count_empty(shelves, draws, np.random.default_rng(resolve_seed(seed)))

    def pointwise_log_likelihood(self, given: Literal["earlier", "others"]) -> np.ndarray:
        theta, data = self.posterior["store_parameters"].values, self.data
        counted = informative(data.coded.panel)
        edges = np.cumsum([0, *counted.sum(axis=1)])
        terms = np.empty((*theta.shape[:2], edges[-1]))
        for chain, store in np.ndindex(len(theta), len(self.stores)):
            draws = np.ascontiguousarray(theta[chain, :, store])
            posteriors = kernel.store_states(draws, data.layout.structure, data.coded.panel, store)
            values = posteriors.one_step if given == "earlier" else posteriors.left_out
            terms[chain, :, edges[store] : edges[store + 1]] = values[:, counted[store]]
        return terms

    def schedule_of(self, stores: Sequence[str]) -> Schedule:
        """Before their first rows."""
        return learn(self.sales)[0].take(pd.Index(self.stores).get_indexer(stores))

    def new_filters(self, stores: Sequence[str], anchor: int) -> Iterator[Filters]:
        series = pd.DataFrame({"product": self.product, "store": stores, "converged": self.converged})
        return Filters.starting(self.data.encoding, self.parameters, series, self.schedule_of(stores), anchor)

    def periods(self, sales: SalesSource | None) -> Periods:
        return self._periods(History.of(self.data, sales))

    def _periods(self, history: History) -> Periods:
        encoding, rows = self.data.encoding, history.rows
        own = with_flags(rows).drop(columns=list({*COUNTS} - {encoding.count_column}), errors="ignore")
        schedule = self.schedule_of(sorted(rows["store"].unique()))
        statuses = schedule.follow(own, series_numbers(rows), history.activity, history.schedule)[0]
        coded = encoding.encode(with_statuses(rows, statuses), self.inspections, history.activity)
        return Periods(
            self.parameters, with_findings(rows, self.inspections), history.wanted, coded, encoding, statuses
        )

    @cached_property
    def parameters(self) -> Parameters:
        sold = self.data.coded.panel.start < len(self.data.coded.dates)
        fitted = {self.stores[position]: int(position) for position in np.flatnonzero(sold)}
        return Parameters(self.posterior, self.data.layout, fitted, self.run.seed, self.adjustment)

    def _by_store(
        self,
        pick: Callable[[Dynamics], np.ndarray],
        axes: Mapping[str, Sequence[str]],
        interval: float,
        price: float | None = None,
        at: Mapping[str, object] | None = None,
    ) -> pd.DataFrame:
        settings, tables = {**(at or {}), **({} if price is None else {"price": price})}, []
        for store in self.stores:
            draws = self.parameters.of_store(store, most=10_000)
            found = dynamics_at(self.data.encoding, self.data.layout.structure, store, draws, settings)
            if self.data.layout.shelf_signals:
                found = self._with_usual_signals(found, self.stores.index(store), draws, settings.get("hour"))
            tables.append(summary_table(pick(found), {"store": [store], "product": [self.product], **axes}, interval))
        return pd.concat(tables, ignore_index=True)

    def _with_usual_signals(self, found: Dynamics, store: int, draws: np.ndarray, hour: Any) -> Dynamics:
        layout, coded, calendar = self.data.layout, self.data.coded, self.sales.calendar
        theta = draws.mean(axis=0, keepdims=True)
        before = kernel.store_states(theta, layout.structure, coded.panel, store).smoothed[0, :, :-1].T
        tilts = layout.signal_effects(theta)[1][0] @ coded.panel.shelf_signals[store, :, 1:]
        place = calendar.slots(calendar.number(coded.dates[1:]))[1]
        if hour is not None:
            place = np.where(place == int(hour) - calendar.first_hour, 0, -1)
        return with_usual_signals(found, tilts.T, before, place)

    def require_oos_state(self) -> None:
        if len(self.states) == 1:
            raise InputError("A model with one state cannot tell an empty shelf. Use states=2 or more.")
        if not self.data.layout.structure.oos_states:
            message = "This model has no out-of-stock state, so its lowest demand state stands in for one."
            warnings.warn(message, DataWarning, stacklevel=3)
