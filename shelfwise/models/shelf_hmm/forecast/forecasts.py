"""Demand, sales and empty shelves in coming periods, carried on from the filtered states."""

import warnings
from collections.abc import Iterable, Iterator, Mapping
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import softmax

from shelfwise.batch.workers import Tasks, Workers
from shelfwise.data.availability.schedule import with_flags
from shelfwise.data.calendar import Calendar
from shelfwise.data.errors import DataWarning, InputError
from shelfwise.data.readers.joining import with_labels
from shelfwise.data.tables import KEYS, with_text_keys
from shelfwise.inference.sampling import seed_for
from shelfwise.inference.summaries import require_share
from shelfwise.models.shelf_hmm.backends.base import Backend
from shelfwise.models.shelf_hmm.design.encoding import Design, States, map_states
from shelfwise.models.shelf_hmm.forecast.closures import with_closures
from shelfwise.models.shelf_hmm.forecast.paths import Paths, draw_paths
from shelfwise.models.shelf_hmm.forecast.scenarios import Outlook
from shelfwise.models.shelf_hmm.forecast.shelves import PastSales, ShelfNow, fewest_zeros, shelf_now
from shelfwise.models.shelf_hmm.states.baskets import Basket
from shelfwise.models.shelf_hmm.states.blocks import FittedBlock, FittedProduct
from shelfwise.models.shelf_hmm.states.filters import SERIES, AlertRule, Filters
from shelfwise.models.shelf_hmm.states.history import History
from shelfwise.models.shelf_hmm.states.parameters import in_proportion

PATHS = 1000
_RARELY = 0.01  # a chance
_FIGURES = ["p_oos", "mean", "lower", "upper", "sales_mean", "sales_lower", "sales_upper"]


class SeriesForecast(NamedTuple):
    store: str
    product: str
    dates: np.ndarray
    status: np.ndarray
    quantity: str
    paths: Paths
    shelf: ShelfNow
    summary: Mapping[str, Any]  # of the product's fit

    @property
    def may_be_delisted(self) -> bool:
        """Whether it is out of season, or no store has sold it for weeks, and chance does not explain that."""
        weeks = self.shelf.calendar.periods_in(daily=21, weekly=4, monthly=2)
        has_stopped = "out_of_season" in self.status or self.shelf.zeros_everywhere >= weeks
        by_chance = np.mean(self.paths.demand == 0) ** self.shelf.zeros
        return bool(has_stopped and by_chance < _RARELY)


class Simulating(NamedTuple):
    """How the paths are drawn."""

    seed: int
    paths: int = PATHS
    promotions_recur: bool = False
    workers: Workers | None = None


def lookahead(calendar: Calendar) -> int:
    """Give the days, or longer periods, that stand for the near future. By the hour, one week is as much work."""
    return 7 if calendar.period == "hour" else calendar.periods_in(daily=28, weekly=8, monthly=4)


def _draw_series(
    backend: Backend,
    draws: np.ndarray,
    belief: np.ndarray,
    log_weight: np.ndarray,
    gaussians: np.ndarray,
    states: States,
    scenarios: Design,
    count: int,
    seed: int,
) -> Paths:
    """A new store's `draws` are the population's, with a `log_weight` from its sales."""
    rng = np.random.default_rng(seed)
    which = in_proportion(softmax(log_weight if log_weight.size else np.zeros(len(draws))), count)
    moving = [term for term in backend.layout.encoding.terms if term.has_memory and not term.others]
    states = map_states(itemgetter(0 * which), states)
    scenario = rng.permutation(np.arange(count) * len(scenarios.periods.stores) // count)
    paths = draw_paths(
        rng, backend, draws[which].astype(float), scenarios, scenario, states, moving, belief[which], gaussians
    )
    return paths._replace(state=np.where(belief[which].any(axis=1, keepdims=True), paths.state, -1))


def from_history(
    block: FittedBlock, history: History, last: int, future: pd.DataFrame, simulating: Simulating
) -> Iterator[SeriesForecast]:
    """Filter the history up to period number `last`, and forecast the `future` rows from there."""
    rows = with_text_keys(history.rows)
    rows = with_flags(rows[block.sales.calendar.number(rows["date"]) <= last])
    future = with_closures(future, block.sales)
    for filters in block.run_filters(rows, history.activity, AlertRule(schedule=history.schedule), last).filters:
        yield from forecast(filters, rows, future, block.products, simulating)


def forecast(
    filters: Filters,
    past: pd.DataFrame,
    future: pd.DataFrame,
    products: Mapping[str, FittedProduct],
    simulating: Simulating,
) -> Iterator[SeriesForecast]:
    """Draw paths for each series that has `future` rows. The filters stand after the last of the `past` rows."""
    seed, count, promotions_recur, workers = simulating
    rows = filters.locate(future).sort_values([SERIES, "date"], ignore_index=True)
    if rows.empty:
        return
    past = filters.locate(with_labels(past, filters.encoding.categories))
    ranges = {name: product.ranges for name, product in products.items()}
    outlook = Outlook(filters, past, rows, ranges, promotions_recur)
    dates, past_rows = rows["date"].to_numpy(), past.groupby(SERIES).indices
    names, by_series = filters.series[["store", "product"]].to_numpy(), rows.groupby(SERIES).indices
    zeros_everywhere, past_sales = fewest_zeros(filters), PastSales.of(filters, past)

    def tasks() -> Tasks:
        for j in by_series:
            (store, product), states = names[j], map_states(itemgetter([j]), filters.term_states)
            own = filters.draws[j], filters.state.belief[j], filters.state.log_weight[j], filters.gaussians[j]
            yield (
                product,
                (filters.backend, *own, states, outlook.of_series(j), count, seed_for(seed_for(seed, product), store)),
            )

    if workers is None or filters.backend.graph_of:  # a graph would be compiled again for every task
        workers = Workers(1, 1, None)
    for (j, own), outcome in zip(by_series.items(), workers.run(_draw_series, tasks()), strict=True):
        (store, product), periods = names[j], outlook.cells[1][own]
        if outcome.error:
            raise InputError(f"Product {product!r} in {store!r} could not be forecast. {outcome.error}")
        paths, status = Paths(*(x[:, periods] for x in outcome.value)), outlook.status[j, periods]
        quantity = filters.encoding.count_column
        if (basket := products[product].basket) is not None:
            rng = np.random.default_rng(seed_for(seed_for(seed, store), product))
            paths = _in_units(paths, basket, rng)
            quantity = "units"
        shelf = shelf_now(filters, j, past_sales.take(past_rows.get(j, [])), int(zeros_everywhere[j]))
        yield SeriesForecast(store, product, dates[own], status, quantity, paths, shelf, products[product].summary)
    for doubt in outlook.doubts.values():
        warnings.warn(doubt, DataWarning, stacklevel=5)


def _in_units(tickets: Paths, basket: Basket, rng: np.random.Generator) -> Paths:
    sales = basket.draw_units(tickets.sales, rng)
    lost = basket.draw_units(tickets.demand - tickets.sales, rng)
    return tickets._replace(
        demand=sales + lost,
        sales=sales,
        mean=tickets.mean * basket.units_per_ticket,
        sales_mean=tickets.sales_mean * basket.units_per_ticket,
    )


def day_starts(dates: np.ndarray, calendar: Calendar) -> np.ndarray:
    """Where each day begins among sorted hours. Any longer period is its own."""
    return np.unique(calendar.day_number(dates), return_index=True)[1]


def as_table(found: Iterable[SeriesForecast], interval: float) -> pd.DataFrame:
    require_share("interval", interval)
    tails, parts = [(1 - interval) / 2, (1 + interval) / 2], []
    for store, product, dates, status, quantity, paths, *_ in found:
        demand, sales = (np.quantile(x, tails, axis=0, method="inverted_cdf") for x in (paths.demand, paths.sales))
        figures = (
            paths.p_oos.mean(axis=0).clip(0, 1),
            paths.mean.mean(axis=0),
            *demand,
            paths.sales_mean.mean(axis=0),
            *sales,
        )
        stores, products, quantities = (np.full(len(dates), x, object) for x in (store, product, quantity))
        parts.append((dates, stores, products, *figures, status, quantities))
    columns = dict(
        zip([*KEYS, *_FIGURES, "status", "quantity"], map(np.concatenate, zip(*parts, strict=True)), strict=True)
    )
    table = pd.DataFrame(columns).astype({"store": str, "product": str, **dict.fromkeys(_FIGURES, float)})
    return table.sort_values(["product", "store", "date"], ignore_index=True)


def as_draws(found: Iterable[SeriesForecast]) -> xr.Dataset:
    """Of one product."""
    parts = [
        xr.Dataset(
            {
                "demand": (("draw", "date"), x.paths.demand),
                "sales": (("draw", "date"), x.paths.sales),
                "out_of_stock": (("draw", "date"), x.paths.state == 0),
            },
            {"date": x.dates, "store": x.store},
            {"quantity": x.quantity},
        )
        for x in found
    ]
    return xr.concat(parts, "store", join="outer").sortby("store").transpose("draw", "store", "date")
