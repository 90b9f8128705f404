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
from shelfwise.data.errors import DataWarning, InputError
from shelfwise.data.future import FutureSource, read_future
from shelfwise.data.sales import SalesSource
from shelfwise.data.schedule import Schedule, learn, series_numbers, with_flags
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
        return self.data.sales

    @property
    def inspections(self) -> pd.DataFrame | None:
        return self.data.inspections

    @cached_property
    def product(self) -> str:
        return self.sales.products[0]

    @property
    def stores(self) -> list[str]:
        return self.data.coded.stores

    @property
    def states(self) -> list[str]:
        return self.data.layout.states

    @property
    def name(self) -> str:
        return f"product {self.product!r}"

    @property
    def emission(self) -> str:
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
        """P(out of stock), averaged over the posterior: `date`, `store`, `product`, `p_oos`.

        Filtered (equation 7) uses no later period; smoothed uses them all. `interval=0.9` adds `lower`
        and `upper`.
        """
        self.require_oos_state()
        return self.periods(sales).oos_probability(kind, interval)

    def state_probabilities(self, sales: SalesSource | None = None, *, kind: Kind = "filtered") -> pd.DataFrame:
        """A column per state. All are 0 before a store's first sale."""
        return self.periods(sales).state_probabilities(kind)

    def detect(
        self, sales: SalesSource | None = None, *, threshold: float | str = 0.5, delisted_after: int | None = None
    ) -> pd.DataFrame:
        """Each period's filtered `p_oos`, `alert`, `expected_lost`, `possibly_delisted`, `inspected` and `status`.

        An alert needs `p_oos` above `threshold`, or with "most_likely", the paper's rule, above the
        probability of each other state. It also needs a count, and the `status` "on_sale" rather than "closed",
        "not_offered", "not_listed", "occasional" or "out_of_season". The last is a run of zeros that lasts
        `delisted_after` periods (by default 28 days, 26 weeks or 12 months); if it has not ended, it is
        `possibly_delisted` too. `inspected` marks the periods whose state the fit was told.
        """
        self.require_oos_state()
        return self.periods(sales).detect(threshold, delisted_after)

    def alerts(self, sales: SalesSource | None = None, **rule: Any) -> pd.DataFrame:
        """The periods in which `detect`, whose options this takes, raises an alert."""
        raised = self.detect(sales, **rule).query("alert")
        return raised.drop(columns=["alert", "possibly_delisted", "inspected", "status"]).reset_index(drop=True)

    def most_likely_path(self, sales: SalesSource | None = None) -> pd.DataFrame:
        """The Viterbi path at the posterior mean, in a `state` column."""
        return self.periods(sales).most_likely_path()

    def demand(
        self,
        sales: SalesSource | None = None,
        *,
        interval: float = 0.95,
        seed: int | None = None,
        delisted_after: int | None = None,
    ) -> pd.DataFrame:
        """Sales with stockouts filled in: `sold`, expected `lost` and `demand`, and bounds on the demand.

        Nothing is lost unless the `status`, as in `detect`, is "on_sale". Periods after the last count get a
        `forecast`.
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
        """The periods after the last count, carried on from the filtered states.

        Args:
            periods: How many; or for a what-if, a table with `date` and any of `store`, `product`, the covariates,
                `store_tickets`, `open` and `listed`. What it leaves out varies as in the series' last 12 weeks.
            sales: Sales after those fitted, to take in first.

        Gives `date`, `store`, `product`, `p_oos`; the `mean`, `lower` and `upper` of demand, which is what a stocked
        shelf would sell; `sales_mean`, `sales_lower` and `sales_upper`; the `status` expected; and the `quantity`
        counted, units or tickets. There is no demand where the status is "closed", "not_offered" or "not_listed".
        """
        return forecasts.as_table(self._forecast(periods, sales, forecasts.PATHS, seed), interval)

    def forecast_draws(
        self, periods: FutureSource, *, sales: SalesSource | None = None, draws: int = 1000, seed: int | None = None
    ) -> xr.Dataset:
        """The paths behind `forecast`: `demand`, `sales` and `out_of_stock`, by `draw`, `store` and `date`.

        One store's `demand` can be that of `sw.fill_rate`, and its sum over dates that of `sw.Newsvendor`.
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
        """Each store's q (equation 2) at `price`, by default its mean; `at` sets other covariates."""
        axes = {"from_state": self.states, "to_state": self.states}
        return self._by_store(lambda found: found.matrix, axes, interval, price, at)

    def purchase_probabilities(
        self, price: float | None = None, *, at: Mapping[str, object] | None = None, interval: float = 0.95
    ) -> pd.DataFrame:
        """Each state's p (equation 4); for count emissions, its mean sales per period at average traffic."""
        structure = self.data.layout.structure
        return self._by_store(
            lambda found: rate(structure, found.predictor), {"state": self.states}, interval, price, at
        )

    def steady_state(self, *, interval: float = 0.95) -> pd.DataFrame:
        """The long-run share of periods in each state, at the mean price."""
        return self._by_store(lambda found: found.steady, {"state": self.states}, interval)

    def store_scores(self, *, interval: float = 0.95) -> pd.DataFrame:
        """Section 5.5's `demand_planning` and `replenishment` scores, from 0 (poor) to 1."""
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
        """How many of `shelves` (date, store, product) were empty, in each of `draws` paths given the sales."""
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
