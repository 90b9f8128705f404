"""Demand, sales and empty shelves in coming periods, carried on from the filtered states."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import softmax

from shelfwise.batch.workers import seed_for
from shelfwise.data.tables import KEYS
from shelfwise.inference.summaries import require_share
from shelfwise.kernels.shelf import kernel
from shelfwise.models.shelf_hmm.feedback import Course, Paths, draw_paths
from shelfwise.models.shelf_hmm.filters import SERIES, Filters
from shelfwise.models.shelf_hmm.layout import Layout
from shelfwise.models.shelf_hmm.scenarios import Outlook, Scenarios
from shelfwise.models.shelf_hmm.signals import copied

PATHS = 1000
_FIGURES = ["p_oos", "mean", "lower", "upper", "sales_mean", "sales_lower", "sales_upper"]


class SeriesForecast(NamedTuple):
    store: str
    product: str
    dates: np.ndarray
    status: np.ndarray
    quantity: str
    paths: Paths


def forecast(
    filters: Filters, past: pd.DataFrame, future: pd.DataFrame, count: int, seed: int
) -> Iterator[SeriesForecast]:
    """`count` paths for each series that has `future` rows. The filters stand after the last of the `past` rows."""
    rows = filters.locate(future).sort_values([SERIES, "date"], ignore_index=True)
    if rows.empty:
        return
    outlook, dates = Outlook(filters, filters.locate(past), rows), rows["date"].to_numpy()
    layout = Layout.of(filters.structure, filters.encoding)
    for j, own in rows.groupby(SERIES).indices.items():
        (store, product), periods = filters.series[["store", "product"]].iloc[j], outlook.cells[1][own]
        rng = np.random.default_rng(seed_for(seed_for(seed, product), store))
        log_weight = filters.state.log_weight[j]  # a new store's draws are the population's, weighted by its sales
        weights = (
            softmax(log_weight) if log_weight.size else np.full(filters.draws.shape[1], 1 / filters.draws.shape[1])
        )
        which = _in_proportion(weights, count)
        theta, belief = filters.draws[j, which].astype(float), filters.state.belief[j, which]
        status = outlook.status[j]
        scenarios = outlook.of_series(j)
        scenarios = scenarios._replace(
            exposure=scenarios.exposure * ~np.isin(status, ["closed", "not_offered", "not_listed"])
        )
        settled = _by_scenario(layout, theta, scenarios, rng)
        course = Course(theta, belief, *settled, outlook.periods, copied(filters.memory, np.full(count, j)), {})
        paths = draw_paths(rng, layout, filters.encoding.calendar, course)
        paths = paths._replace(state=np.where(belief.any(axis=1, keepdims=True), paths.state, -1))
        paths = Paths(*(x[:, periods] for x in paths))
        yield SeriesForecast(store, product, dates[own], status[periods], filters.encoding.count_column, paths)


def _in_proportion(weights: np.ndarray, count: int) -> np.ndarray:
    return np.asarray(np.searchsorted(np.cumsum(weights)[:-1], (np.arange(count) + 0.5) / count))


def _by_scenario(
    layout: Layout, theta: np.ndarray, scenarios: Scenarios, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each path's transitions, predictors and exposure."""
    count, states, steps, tidy = len(theta), layout.structure.states, scenarios.exposure.shape[1], np.ascontiguousarray
    which = rng.permutation(_in_proportion(scenarios.chance, count))
    transition, predictor = np.empty((count, states, states, steps)), np.empty((count, states, steps))
    for at in np.unique(which):
        covariates = tidy(scenarios.demand_covariates[at]), tidy(scenarios.transition_covariates[at])
        found = kernel.dynamics(theta[which == at], layout.structure, *covariates, tidy(scenarios.clock))
        transition[which == at], predictor[which == at] = found
    return transition, predictor, scenarios.exposure[which]


def as_table(found: Iterable[SeriesForecast], interval: float) -> pd.DataFrame:
    require_share("interval", interval)
    tails, parts = [(1 - interval) / 2, (1 + interval) / 2], []
    for store, product, dates, status, quantity, paths in found:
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
