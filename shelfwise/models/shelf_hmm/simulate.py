"""Simulated sales from the shelf model, with the truth behind them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from shelfwise.data.calendar import Calendar
from shelfwise.data.errors import InputError
from shelfwise.data.tables import KEYS, Inspections, Reading, Sales, in_order, with_text_keys
from shelfwise.inference.sampling import require_whole, resolve_seed
from shelfwise.kernels.shelf import kernel
from shelfwise.kernels.shelf.arrays import BINOMIAL, POISSON, Panel, Structure
from shelfwise.models.shelf_hmm.encoding import CALENDAR_TERMS
from shelfwise.models.shelf_hmm.layout import Layout
from shelfwise.models.shelf_hmm.terms import layout_for, learn_encoding

_TICKETS_PER_DAY = 3000


@dataclass(frozen=True, eq=False)
class ShelfSimulation:
    """Simulated sales and what lay behind them."""

    sales: Sales
    truth: pd.DataFrame  # date, store, product, state, out_of_stock
    parameters: pd.DataFrame  # a row per product and store, a column per parameter
    population: pd.DataFrame  # a row per product and parameter; columns mean, scale

    @property
    def data(self) -> Sales:
        """What `fit` takes, under the name that every model's simulation has."""
        return self.sales

    def inspections(self, share: float = 1.0, *, seed: int | None = None) -> Inspections:
        """Error-free inspections of a random `share` of the periods."""
        chosen = self.truth.sample(frac=share, random_state=np.random.default_rng(resolve_seed(seed)))
        return Inspections(in_order(chosen[[*KEYS, "out_of_stock"]]), reading=Reading("simulated inspections"))


def draw_counts(
    rng: np.random.Generator, structure: Structure, theta: np.ndarray, predictor: np.ndarray, exposure: np.ndarray
) -> np.ndarray:
    """Counts for predictors of shape (n, T), under parameters of shape (n, K)."""
    if structure.family == BINOMIAL:
        return rng.binomial(exposure.astype(np.int64), expit(predictor))
    mean = np.exp(predictor) * exposure
    if structure.family != POISSON:
        dispersion = np.exp(theta[:, -1:])
        mean = rng.gamma(dispersion, mean / dispersion)
    return rng.poisson(np.minimum(mean, 1e15))  # NumPy refuses the larger means that a wide prior can give


def draw_panel(
    rng: np.random.Generator, structure: Structure, theta: np.ndarray, panel: Panel
) -> tuple[np.ndarray, np.ndarray]:
    """States and counts, both (J, T)."""
    path, predictor = kernel.draw_states(theta, structure, panel, rng.random(panel.counts.shape))
    return path, draw_counts(rng, structure, theta, predictor, panel.exposure)


def simulate(
    model: Any, stores: int, periods: int, products: int, mean_sales: float, seed: int | None
) -> ShelfSimulation:
    for name, value in (("stores", stores), ("periods", periods), ("products", products)):
        require_whole(name, value, 1)
    if not 0 < mean_sales < _TICKETS_PER_DAY:
        raise InputError(f"mean_sales must lie between 0 and {_TICKETS_PER_DAY}, not {mean_sales!r}.")
    rng = np.random.default_rng(resolve_seed(seed))
    emission = "binomial" if model.emission == "auto" else model.emission
    tables, parameters, populations = [], {}, {}
    traffic = _traffic(rng, stores, periods)
    for product in _names("product", products):
        rows = in_order(traffic.assign(product=product, **_covariates(rng, model, stores, periods)))
        if emission != "binomial" and not model.exposure:
            rows = rows.drop(columns="store_tickets")
        count_column = "tickets" if emission == "binomial" else "units"
        rows[count_column] = 1.0
        encoding = learn_encoding(model, Sales(rows), emission)
        layout, coded = layout_for(model, emission, encoding), encoding.encode(rows)
        mean, scale = _population(rng, layout, mean_sales)
        theta = rng.normal(mean, scale, (stores, layout.size))
        path, counts = draw_panel(rng, layout.structure, theta, coded.panel)
        rows[count_column] = counts[coded.cells].astype(float)
        states = np.array(layout.states)[path[coded.cells]]
        tables.append(rows.assign(state=states, out_of_stock=states == "out_of_stock"))
        parameters[product] = pd.DataFrame(theta, coded.stores, layout.labels)
        populations[product] = pd.DataFrame({"mean": mean, "scale": scale}, layout.labels)
    table, hidden = in_order(pd.concat(tables)), ["state", "out_of_stock"]
    first = [*KEYS, count_column]
    columns = first + [name for name in table if name not in first + hidden]
    return ShelfSimulation(
        Sales(table[columns], Calendar("day"), reading=Reading("simulated sales")),
        with_text_keys(table[KEYS + hidden]),
        pd.concat(parameters, names=["product", "store"]),
        pd.concat(populations, names=["product", "parameter"]),
    )


def _names(kind: str, count: int) -> list[str]:
    return [f"{kind}_{number:0{len(str(count))}d}" for number in range(1, count + 1)]


def _traffic(rng: np.random.Generator, stores: int, periods: int) -> pd.DataFrame:
    dates = pd.date_range("2024-01-01", periods=periods)
    usual = _TICKETS_PER_DAY * rng.lognormal(0, 0.3, (stores, 1)) * np.where(dates.day_of_week >= 5, 1.25, 1.0)
    cells = pd.MultiIndex.from_product([_names("store", stores), dates], names=["store", "date"])
    tickets = rng.poisson(usual * rng.lognormal(0, 0.1, usual.shape)).ravel().astype(float)
    return cells.to_frame(index=False).assign(store_tickets=tickets)[["date", "store", "store_tickets"]]


def _covariates(rng: np.random.Generator, model: Any, stores: int, periods: int) -> dict[str, np.ndarray]:
    """Prices with a promotion about one week in six, and a rare flag for every other name the model has."""
    weeks = (stores, periods // 7 + 1)
    discount = np.where(rng.random(weeks) < 1 / 6, rng.uniform(0.05, 0.25, weeks), 0.0)
    price = rng.uniform(2.0, 2.5, (stores, 1)) * (1 - np.repeat(discount, 7, axis=1)[:, :periods])
    named = dict.fromkeys([*(model.covariates or ()), *(model.transition_covariates or ())])
    flags = {name: (rng.random(price.size) < 0.1) * 1.0 for name in named if name not in CALENDAR_TERMS}
    return {**flags, "price": price.round(2).ravel()}


def _population(rng: np.random.Generator, layout: Layout, mean_sales: float) -> tuple[np.ndarray, np.ndarray]:
    """Near the paper's Table 4, and different for each product."""
    level = logit(mean_sales / _TICKETS_PER_DAY) if layout.structure.family == BINOMIAL else np.log(mean_sales)
    price = np.array(layout.demand_covariates) == "price"
    # block: (typical mean, its sd over products, sd over stores)
    typical: dict[str, tuple[Any, Any, float]] = {
        "level": (level, 0.3, 0.35),
        "log_gap": (np.log(0.55), 0.15, 0.15),
        "effect": (np.where(price, -0.2, 0.0), np.where(price, 0.05, 0.1), 0.05),
        "effect_contrast": (0.0, 0.03, 0.01),
        "stay_out": (0.8, 0.3, 0.4),
        "run_out": (-3.9, 0.3, 0.4),
        "demand_move": (layout.centres(level)["demand_move"], 0.3, 0.3),
        "transition_effect": (0.0, 0.3, 0.1),
        "log_dispersion": (3.2, 0.3, 0.2),
    }
    mean, scale = np.empty(layout.size), np.empty(layout.size)
    for block, where in layout.slices.items():
        centre, spread, scale[where] = typical[block]
        mean[where] = rng.normal(centre, spread, where.stop - where.start)
    return mean, scale
