"""Pictures of what stockouts cost, and of what a reorder point achieves."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from shelfwise.diagnostics.plots.style import INK, draw_lines, plain, styled_axes
from shelfwise.models.fill_rate.methods import Evaluator
from shelfwise.models.fill_rate.ordering import whole


def switching(outcomes: Any, *, ax: Any = None) -> Any:
    """Draw what customers bought, by their first choice.

    Args:
        outcomes: From `SubstitutionFit.outcomes`.
        ax: Matplotlib axes to draw on. By default new ones.

    Returns:
        The axes.

    >>> ax = sw.plots.switching(outcomes)
    """
    table, count = outcomes.switching(), len(outcomes.products)
    shares = 100 * table["mean"].to_numpy().reshape(count, count + 1)
    ax = styled_axes(ax, 2.6 + 0.42 * count, 1.8 + 0.32 * count)
    image = ax.imshow(shares, cmap="Blues", vmin=0, vmax=100, aspect="auto")
    for (row, column), share in np.ndenumerate(shares):
        if share >= 0.5:
            color = "white" if share > 55 else "black"
            ax.text(column, row, f"{share:.0f}", ha="center", va="center", size="small", color=color)
    ax.set_xticks(range(count + 1), map(plain, table["bought"][: count + 1]), rotation=45, ha="right")
    ax.set_yticks(range(count), map(plain, outcomes.products))
    ax.set(xlabel="bought", ylabel="first choice")
    ax.figure.colorbar(image, ax=ax, label="% of those who wanted it")
    return ax


def lost_sales(outcomes: Any, *, ax: Any = None) -> Any:
    """Draw the share of demand lost against the number of products out (the paper's Figure 1).

    Args:
        outcomes: From `SubstitutionFit.outcomes`.
        ax: Matplotlib axes to draw on. By default new ones.

    Returns:
        The axes.

    >>> ax = sw.plots.lost_sales(outcomes)
    """
    table, ax = outcomes.lost_by_products_out(), styled_axes(ax, 5, 3.2)
    ax.fill_between(table["products_out"], 100 * table["lower"], 100 * table["upper"], color=INK, alpha=0.15, lw=0)
    ax.xaxis.get_major_locator().set_params(integer=True)
    lines = {"lost": 100 * table["mean"]}
    return draw_lines(
        ax, table["products_out"], lines, marker="o", xlabel="products out at closing", ylabel="demand lost (%)"
    )


def fill_rates(
    S: int,
    *,
    lead_time: int,
    demand: Any,
    methods: Sequence[str] | Mapping[str, Any] = ("exact", "no_undershoot", "cubic"),
    target: float | None = None,
    seed: int | None = None,
    ax: Any = None,
) -> Any:
    """Draw the fill rate against the reorder point. Under a fit, the exact one has a 95% band.

    Args:
        S: The order-up-to level, in units.
        lead_time: In periods.
        demand: Units per period, as for `sw.fill_rate`.
        methods: Those of `sw.fill_rate` to draw, as a list or by label.
        target: A fill rate to mark.
        seed: For a simulation.
        ax: Matplotlib axes to draw on. By default new ones.

    Returns:
        The axes.

    >>> ax = sw.plots.fill_rates(40, lead_time=2, demand=stats.nbinom(1.5, 0.3), target=0.95)
    """
    full, named = whole("S", S, 1), methods if isinstance(methods, Mapping) else {name: name for name in methods}
    points, ax = np.unique(np.linspace(0, (full - 1) // 2, 40).astype(int)).tolist(), styled_axes(ax, 5.5, 3.4)
    evaluators = {name: Evaluator.of(demand, lead_time, method, seed=seed) for name, method in named.items()}
    lines: dict[str, Any] = {
        name.replace("_", " "): [rate(s, full) for s in points] for name, rate in evaluators.items()
    }
    if "exact" in lines and lines["exact"][0].draws is not None:
        lower, upper = np.quantile([x.draws for x in lines["exact"]], [0.025, 0.975], axis=1)
        ax.fill_between(points, lower, upper, color=INK, alpha=0.15, lw=0)
    if target is not None:
        ax.axhline(target, color="grey", lw=0.8, label="target")
    ax.xaxis.get_major_locator().set_params(integer=True)
    return draw_lines(ax, points, lines, xlabel="reorder point s", ylabel="fill rate")
