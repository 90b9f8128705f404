"""What a discount does to profit when shelves can run out, by serving the same customers with and without it."""

from collections.abc import Iterator, Sequence

import numpy as np

from shelfwise.kernels.shares import draw_sales, pack_periods
from shelfwise.models.substitution.design import Design
from shelfwise.models.substitution.market import Scenario

_CUSTOMERS = 4_000_000  # over all draws, or more if the periods have more


def profit_changes(
    design: Design,
    scenarios: Sequence[Scenario],
    nodes: tuple[np.ndarray, np.ndarray],
    price: int,
    discount: float,
    margin: np.ndarray,
    seed: int,
) -> Iterator[np.ndarray]:
    """For each scenario, the expected change from discounting each product alone. `price` is a covariate's place."""
    wanted = _CUSTOMERS / len(scenarios) / max(design.customers.sum(), 20 * len(design.customers))
    repeats, opened = int(np.ceil(wanted)), np.flatnonzero(design.opened)
    rows = np.tile(opened, repeats)
    period = design.period[rows] + len(design.periods) * np.repeat(np.arange(repeats), len(opened))
    stock, product = design.stock[rows], design.product[rows].astype(np.int64)
    customers = np.tile(design.customers, repeats)
    periods = pack_periods(np.zeros(len(rows)), stock, period, product, customers, *nodes)
    cut, taste = discount * design.covariates[rows, price], price - len(design.coding["fixed"])

    def profit(scenario: Scenario, number: int, cut: np.ndarray) -> float:
        factor = design.taste_factor(scenario.draw)
        utility = scenario.utility[rows] - cut * (design.traits @ scenario.draw["theta"][:, price])[rows]
        loading = (design.random @ factor)[rows] - (np.outer(cut, factor[taste]) if taste >= 0 else 0.0)
        sales = draw_sales(utility, loading, stock, periods, np.random.default_rng([seed, number]))[0]
        return float(sales @ (margin[rows] - cut)) / repeats

    for number, scenario in enumerate(scenarios):
        with_discount = [profit(scenario, number, cut * (product == j)) for j in range(len(design.products))]
        yield np.array(with_discount) - profit(scenario, number, 0 * cut)
