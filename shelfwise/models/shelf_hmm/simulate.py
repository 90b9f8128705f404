"""Simulated sales from the shelf model, with the truth behind them."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from shelfwise.data.calendar import Calendar
from shelfwise.data.errors import InputError
from shelfwise.data.tables import KEYS, Inspections, Reading, Sales, in_order, with_text_keys
from shelfwise.inference.sampling import require_whole, resolve_seed
from shelfwise.kernels.chains import draw_states
from shelfwise.models.shelf_hmm.backends.moving import backend_of
from shelfwise.models.shelf_hmm.choices import learn_layout
from shelfwise.models.shelf_hmm.design.default_priors import DEFAULTS
from shelfwise.models.shelf_hmm.design.encoding import by_store
from shelfwise.models.shelf_hmm.design.families import FAMILIES
from shelfwise.models.shelf_hmm.design.hierarchy import is_positive
from shelfwise.models.shelf_hmm.design.layout import Layout
from shelfwise.models.shelf_hmm.design.learning import with_learned
from shelfwise.models.shelf_hmm.design.moving_layout import NO_NOISE, MovingLayout
from shelfwise.models.shelf_hmm.design.priors import default_priors
from shelfwise.models.shelf_hmm.design.what_if import with_only
from shelfwise.models.shelf_hmm.forecast.paths import draw_at_once, replay
from shelfwise.models.shelf_hmm.model import PRIORS
from shelfwise.models.shelf_hmm.settings import ShelfSettings
from shelfwise.models.shelf_hmm.terms import Covariate
from shelfwise.models.shelf_hmm.terms.own_sales import OwnSales, UsualDay
from shelfwise.models.shelf_hmm.terms.periods import CALENDAR_COLUMNS

_TICKETS_PER_DAY = 3000
_SWEEPS = 4
# Of the default model, by block: the typical mean, its sd over products, and its sd over stores
_TYPICAL = {
    "run_out": (-3.9, 0.3, 0.3),
    "stay_out": (0.4, 0.2, 0.25),
    "log_slow_sd": (np.log(0.15), 0.15, 0.0),
    "log_fast_sd": (np.log(0.12), 0.15, 0.0),
    "log_noise_sd": (np.log(0.25), 0.15, 0.0),
    "bulk_share": (-6.0, 0.3, 0.0),
    "log_jump_sd": (NO_NOISE, 0.0, 0.0),  # simulated levels make no jumps
    "traffic_effect": (0.0, 0.0, 0.0),  # products are simulated apart
    "run_out_by_supply": (3.0, 0.0, 0.0),
    "stay_out_by_supply": (2.0, 0.0, 0.0),
}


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


def _draw(rng: np.random.Generator, layout: Layout, rows: pd.DataFrame, theta: np.ndarray) -> tuple[np.ndarray, ...]:
    """States and counts, (J, T). The levels in `theta` are then restated as a fit would measure them."""
    encoding = dataclasses.replace(layout.encoding, from_first_sale=False)
    (design, cells, _), stores = encoding.encode(rows), sorted(set(rows["store"]))
    settled = [term for term in encoding.terms if not (term.has_memory or term.others)]
    if len(settled) == len(encoding.terms):
        return draw_at_once(rng, backend_of(layout), theta, design)

    # The terms learn what is usual from the sales that a stocked shelf is expected to make.
    chains = (
        backend_of(layout)
        .along_paths(rng, theta, None, np.ones(len(theta), int))
        .chains(theta[:, None], with_only(encoding, design, settled))
    )
    path = draw_states(chains, design.panel.start, rng.random(design.panel.counts.shape))
    expected = np.take_along_axis(chains.rate[:, 0], path[:, None], axis=1)[:, 0] * design.panel.exposure
    sales = np.average(expected, axis=1, weights=(path >= layout.structure.oos_states) + 1e-9)
    usual = UsualDay.of(np.transpose([sales / -np.expm1(-sales), design.panel.exposure.mean(axis=1), sales]))
    encoding = with_learned(encoding, dataclasses.replace(design.periods, counts=expected))
    named = zip(encoding.names, encoding.terms, strict=True)
    exact = {name: by_store(term.starting(usual), stores) for name, term in named if isinstance(term, OwnSales)}
    learned = {name: {**own, **exact.get(name, {})} for name, own in encoding.learned.items()}
    encoding = dataclasses.replace(encoding, learned=learned)

    # Each store's chances may depend on the others' sales in the same period. So all are drawn again, with the same
    # luck, given what the others last sold.
    backend, seed = backend_of(dataclasses.replace(layout, encoding=encoding)), rng.integers(2**63)
    moving = [term for term in encoding.terms if term.has_memory and not term.others]
    design = layout.encoding.encode(rows).design
    for _ in range(_SWEEPS if encoding.reads_other("stores") else 1):
        paths = replay(np.random.default_rng(seed), backend, theta[None], design, moving)
        rows = rows.assign(**{encoding.count_column: paths.sales[0][cells].astype(float)})
        design = encoding.encode(rows).design
    refitted, (columns, positions) = (
        with_learned(encoding, design.periods).encode(rows).design,
        layout.predictors["demand"],
    )
    change = (design.panel.columns - refitted.panel.columns)[:, columns].mean(axis=2)
    theta[:, 0] += (change * theta[:, positions[0]]).sum(axis=1)
    return paths.state[0], paths.sales[0]


def simulate(
    model: ShelfSettings, stores: int, periods: int, products: int, mean_sales: float, seed: int | None
) -> ShelfSimulation:
    for name, value in (("stores", stores), ("periods", periods), ("products", products)):
        require_whole(name, value, 1)
    if not 0 < mean_sales < _TICKETS_PER_DAY:
        raise InputError(f"mean_sales must lie between 0 and {_TICKETS_PER_DAY}, not {mean_sales!r}.")
    rng = np.random.default_rng(resolve_seed(seed))
    emission = (
        model.emission
        if model.emission != "auto"
        else "negative_binomial"
        if model.stock or model.drift
        else "binomial"
    )
    has_stock, model = model.stock, dataclasses.replace(model, stock=False)
    tables, parameters, populations, has_trials = [], {}, {}, FAMILIES[emission].has_trials
    traffic = _traffic(rng, stores, periods)
    for product in _names("product", products):
        rows = in_order(traffic.assign(product=product, **_covariates(rng, model, stores, periods)))
        if not has_trials and not model.exposure:
            rows = rows.drop(columns="store_tickets")
        count_column = "tickets" if has_trials else "units"
        rows[count_column] = 1.0
        layout = learn_layout(model, Sales(rows), emission)
        population = _moving_population if isinstance(layout, MovingLayout) else _population
        mean, scale = population(rng, layout, mean_sales)
        theta = rng.normal(mean, scale, (stores, layout.size))
        levels = theta[:, 0].mean()
        path, counts = (x.ravel() for x in _draw(rng, layout, rows, theta))
        mean[0] += theta[:, 0].mean() - levels
        rows[count_column], states = counts.astype(float), np.array(layout.states)[path]
        if has_stock:  # about a third above the store's mean demand, and no word of the empty shelves
            stock = np.ceil(rows.groupby("store")["units"].transform("mean") * rng.uniform(1, 1.7, len(rows)))
            rows = rows.assign(units=np.minimum(counts, stock), stock=stock)
        tables.append(rows.assign(state=states, out_of_stock=states == "out_of_stock"))
        shown = [label for label in layout.labels if not is_positive(label.partition("(")[0])]  # those are `scale`
        parameters[product] = pd.DataFrame(theta, _names("store", stores), layout.labels)[shown]
        populations[product] = pd.DataFrame({"mean": mean, "scale": scale}, layout.labels).loc[shown]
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


def _covariates(rng: np.random.Generator, model: ShelfSettings, stores: int, periods: int) -> dict[str, np.ndarray]:
    """Prices with a promotion about one week in six, a rare flag for each covariate, and Normal values otherwise."""
    weeks = (stores, periods // 7 + 1)
    discount = np.where(rng.random(weeks) < 1 / 6, rng.uniform(0.05, 0.25, weeks), 0.0)
    price = rng.uniform(2.0, 2.5, (stores, 1)) * (1 - np.repeat(discount, 7, axis=1)[:, :periods])
    added = (term.name for term in model.terms if isinstance(term, Covariate))
    named = dict.fromkeys([*(model.covariates or ()), *(model.transition_covariates or ()), *added])
    flags = {name: (rng.random(price.size) < 0.1) * 1.0 for name in named if name not in CALENDAR_COLUMNS}
    others = dict.fromkeys(x for term in model.terms for x in term.sources if x not in (*named, *CALENDAR_COLUMNS))
    return {**flags, **{name: rng.normal(size=price.size).round(2) for name in others}, "price": price.round(2).ravel()}


def _population(rng: np.random.Generator, layout: Layout, mean_sales: float) -> tuple[np.ndarray, np.ndarray]:
    """Near the paper's Table 4, and different for each product. An added term's effects are drawn from its prior."""
    level = layout.family.link(mean_sales / (_TICKETS_PER_DAY if layout.family.has_trials else 1))
    price, priors = np.array(layout.covariates("beta")) == "price", default_priors(layout, level)
    centres = {block: priors[block].centre_and_spread()[0] for block in layout.blocks}
    # block: (typical mean, its sd over products, sd over stores)
    typical: dict[str, tuple[Any, Any, float]] = {
        "level": (level, 0.3, 0.35),
        "log_gap": (np.log(0.55), 0.15, 0.15),
        "effect": (np.where(price, -0.2, 0.0), np.where(price, 0.05, 0.1), 0.05),
        "effect_contrast": (0.0, 0.03, 0.01),
        "stay_out": (0.8, 0.3, 0.4),
        "run_out": (-3.9, 0.3, 0.4),
        "demand_move": (centres.get("demand_move"), 0.3, 0.3),
        "transition_effect": (0.0, 0.3, 0.1),
        "log_dispersion": (3.2, 0.3, 0.2),
    }
    for block in (x for x in layout.blocks if x not in typical):
        is_added = block not in DEFAULTS or block in ("stay_out_effect", "run_out_effect")
        typical[block] = centres[block], np.divide(priors[block].centre_and_spread()[1], 2) if is_added else 0.06, 0.06
    typical["traffic_effect"] = (0.0, 0.0, 0.0)  # products are simulated apart
    mean, scale = np.empty(layout.size), np.empty(layout.size)
    for block, where in layout.slices.items():
        centre, spread, scale[where] = typical[block]
        mean[where] = rng.normal(centre, spread, where.stop - where.start)
    return mean, scale


def _moving_population(rng: np.random.Generator, layout: Any, mean_sales: float) -> tuple[np.ndarray, np.ndarray]:
    """As `_population`, for the default model. Each store's level and effects are drawn here, to be known."""
    is_price = np.array(layout.covariates("beta")) == "price"
    typical: dict[str, tuple[Any, Any, float]] = {
        **{block: (belief.mean, 0.0, 0.0) for block, belief in PRIORS.items()},
        **_TYPICAL,
        "level": (np.log(mean_sales), 0.3, 0.35),
        "effect": (np.where(is_price, -0.2, 0.0), np.where(is_price, 0.05, 0.1), 0.05),
    }
    for term, coefficients in layout.by_term:
        for x in coefficients:
            if x.block != "effect" and term.differs_by(x.predictor):
                centre, sd = PRIORS[x.block][:2] if x.block in PRIORS else term.prior.centre_and_spread()
                typical[x.block] = centre, np.divide(sd, 2), 0.06

    mean, scale = np.empty(layout.size), np.empty(layout.size)
    for block, where in layout.slices.items():
        centre, spread, scale[where] = (
            (NO_NOISE, 0.0, 0.0) if is_positive(block) else typical.get(block, (0.0, 0.0, 0.0))
        )
        mean[where] = rng.normal(centre, spread, where.stop - where.start)
    return mean, scale
