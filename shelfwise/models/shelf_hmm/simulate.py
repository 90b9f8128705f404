"""Simulated sales from the shelf model, with the truth behind them."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logit

from shelfwise.data.calendar import Calendar
from shelfwise.data.errors import InputError
from shelfwise.data.tables import KEYS, Inspections, Reading, Sales, in_order, with_text_keys
from shelfwise.inference.sampling import require_whole, resolve_seed
from shelfwise.kernels.shelf import kernel
from shelfwise.kernels.shelf.arrays import BINOMIAL, NOT_INSPECTED, Panel, Structure
from shelfwise.models.shelf_hmm.encoding import CALENDAR_TERMS, Coded, Encoding
from shelfwise.models.shelf_hmm.feedback import Course, draw_counts, draw_paths, rate, usual_states
from shelfwise.models.shelf_hmm.layout import Layout
from shelfwise.models.shelf_hmm.signals import Signals, copied
from shelfwise.models.shelf_hmm.terms import layout_for, learn_encoding, with_signals

_TICKETS_PER_DAY = 3000
_SWEEPS = 4
_MOST_CELLS = 10**6  # simulated at a time


@dataclass(frozen=True, eq=False)
class ShelfSimulation:
    """Simulated sales and what lay behind them.

    Attributes:
        sales: What a store's records would show.
        truth: Each `date`, `store` and `product`, with its `state` and whether it was `out_of_stock`.
        parameters: A row per product and store, and a column per parameter.
        population: A row per product and parameter, with its `mean` and `scale`.

    >>> truth = sw.ShelfHMM().simulate(stores=2, periods=50, seed=1)
    """

    sales: Sales
    truth: pd.DataFrame  # date, store, product, state, out_of_stock
    parameters: pd.DataFrame  # a row per product and store, a column per parameter
    population: pd.DataFrame  # a row per product and parameter; columns mean, scale

    @property
    def data(self) -> Sales:
        """What `fit` takes, under the name that every model's simulation has."""
        return self.sales

    def inspections(self, share: float = 1.0, *, seed: int | None = None) -> Inspections:
        """Inspect the simulated shelves at random, without error.

        Args:
            share: Of the periods, from 0 to 1.
            seed: The same whole number gives the same result. None takes a fresh one.

        Returns:
            A `Table` with `date`, `store`, `product` and `out_of_stock`.

        >>> len(truth.inspections(0.2, seed=1))
        20
        """
        chosen = self.truth.sample(frac=share, random_state=np.random.default_rng(resolve_seed(seed)))
        return Inspections(in_order(chosen[[*KEYS, "out_of_stock"]]), reading=Reading("simulated inspections"))


def draw_panel(
    rng: np.random.Generator, structure: Structure, theta: np.ndarray, panel: Panel
) -> tuple[np.ndarray, np.ndarray]:
    """States and counts, both (J, T)."""
    path, predictor = kernel.draw_states(theta, structure, panel, rng.random(panel.counts.shape))
    return path, draw_counts(rng, structure, theta, predictor, panel.exposure)


def draw_in_turn(
    rng: np.random.Generator, layout: Layout, encoding: Encoding, coded: Coded, theta: np.ndarray, fixed: Sequence[str]
) -> tuple[np.ndarray, np.ndarray]:
    """States and counts, (draw, J, T), for parameters (draw, J, K). The `fixed` signals keep the panel's values."""
    panel, structure, (draws, stores, size) = coded.panel, layout.structure, theta.shape
    flat, store = theta.swapaxes(0, 1).reshape(-1, size).copy(), np.repeat(np.arange(stores), draws)
    parts = [
        kernel.dynamics(x, structure, panel.demand_covariates[j], panel.transition_covariates[j], panel.clock[j])
        for j, x in enumerate(np.split(flat, stores))
    ]
    transition, predictor = map(np.concatenate, zip(*parts, strict=True))
    equal = np.full((len(flat), structure.states), 1 / structure.states)
    initial = usual_states(layout, flat) if structure.stationary else equal
    is_first = np.arange(len(coded.dates)) <= panel.start[store, None]
    transition = np.where(is_first[:, None, None], initial[:, None, :, None], transition)
    rows = np.hstack([panel.demand_signals, panel.shelf_signals]).swapaxes(0, 1)
    given = {
        x: row[store] for x, row in zip(layout.demand_signals + layout.shelf_signals, rows, strict=True) if x in fixed
    }
    exposure = (panel.exposure * ((panel.observed > 0) | (panel.inspected != NOT_INSPECTED)))[store]
    memory = copied(encoding.signals.starting(coded.stores, encoding.calendar), store)
    course = Course(
        flat, initial, transition, predictor, exposure, encoding.calendar.number(coded.dates), memory, given
    )
    paths = draw_paths(rng, layout, encoding.calendar, course)
    states, counts = (x.reshape(stores, draws, -1).swapaxes(0, 1) for x in (paths.state, paths.sales))
    return states, counts


def draw_again(
    rng: np.random.Generator, layout: Layout, encoding: Encoding, coded: Coded, theta: np.ndarray
) -> np.ndarray:
    """Counts for a predictive check, (draw, J, T). Depletion follows them, and the other signals stay as they were."""
    if not layout.depletion:
        return np.stack([draw_panel(rng, layout.structure, np.ascontiguousarray(x), coded.panel)[1] for x in theta])
    batches = np.array_split(theta, min(len(theta), 1 + len(theta) * coded.panel.counts.size // _MOST_CELLS))
    return np.concatenate(
        [draw_in_turn(rng, layout, encoding, coded, x, ("drift", "traffic", "supply"))[1] for x in batches]
    )


def _draw_with_signals(
    rng: np.random.Generator, layout: Layout, encoding: Encoding, rows: pd.DataFrame, theta: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """States and counts, (J, T). The levels in `theta` are then restated as a fit would measure them."""
    coded = encoding.encode(rows)
    panel, structure, exposure = coded.panel, layout.structure, coded.panel.exposure.mean(axis=1)
    stocked = kernel.draw_states(
        theta,
        structure,
        panel._replace(shelf_signals=0 * panel.shelf_signals, demand_signals=0 * panel.demand_signals),
        rng.random(panel.counts.shape),
    )
    sales = np.average(
        rate(structure, stocked[1]) * panel.exposure, axis=1, weights=(stocked[0] >= structure.oos_states) + 1e-9
    )
    selling = sales / -np.expm1(-sales)
    usual = dict(zip(coded.stores, np.transpose([selling, exposure, sales]).tolist(), strict=True))
    encoding = dataclasses.replace(encoding, signals=Signals(encoding.signals.used, usual))
    # Each store's chances depend on the others' sales in the same period. So all are drawn again, with the same luck,
    # given what the others last sold.
    seed = rng.integers(2**63)
    for _ in range(_SWEEPS if "supply" in layout.shelf_signals else 1):
        states, counts = (
            x[0] for x in draw_in_turn(np.random.default_rng(seed), layout, encoding, coded, theta[None], ["supply"])
        )
        rows = rows.assign(**{encoding.count_column: counts[coded.cells].astype(float)})
        coded = dataclasses.replace(encoding, from_first_sale=False).encode(rows)
    if "drift_effect" in layout.slices:
        seen = (
            with_signals(encoding, ["drift"], Sales(rows)).signals.starting(coded.stores, encoding.calendar).fitted_rate
        )
        theta[:, 0] += theta[:, layout.slices["drift_effect"].start] * np.log(seen * exposure / selling)
    return states, counts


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
        if encoding.signals.used:
            levels = theta[:, 0].mean()
            path, counts = _draw_with_signals(rng, layout, encoding, rows, theta)
            mean[0] += theta[:, 0].mean() - levels
        else:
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
    centres = layout.centres(level)
    learned = [x for x in layout.blocks if x not in typical or (layout.depletion and x in ("stay_out", "run_out"))]
    typical |= {block: (centres[block], 0.06, 0.06) for block in learned}
    typical["drift_effect"] = (centres["drift_effect"], 0.01, 0.01)
    typical["traffic_effect"] = (0.0, 0.0, 0.0)  # products are simulated apart
    mean, scale = np.empty(layout.size), np.empty(layout.size)
    for block, where in layout.slices.items():
        centre, spread, scale[where] = typical[block]
        mean[where] = rng.normal(centre, spread, where.stop - where.start)
    return mean, scale
