"""The figures of Ovezmyradov's chapter 5, computed afresh with the true expected profit."""

from dataclasses import replace
from typing import Any

import numpy as np

from shelfwise.data.options import require_choice
from shelfwise.diagnostics.plots.style import draw_lines, styled_axes
from shelfwise.models.newsvendor.study import BASE, newsvendor_distributions, responding

_TOTALS = np.linspace(0, 0.99, 12)
_TOTAL = "total response, shared equally"


def _against_quantity(number: int, demand: Any, ax: Any) -> Any:
    shops = {
        5: {f"each share {x}": responding(BASE, [x] * 3) for x in (0, 0.1, 0.2, 0.3)},
        # At equal shares the two kinds of switching give one curve.
        6: {
            "no response": BASE,
            "backlog 0.2": replace(BASE, backlog=0.2),
            "either switch 0.2": replace(BASE, brand_switch=0.2),
        },
        8: {f"φ = {x:.2f}": replace(BASE, holding=0.3, depletion=x) for x in (0, 1 / 3, 1 / 2, 2 / 3)},
    }[number]
    quantities = np.linspace(200, 600, 81)
    ax.plot(*np.transpose([shop.best_order(demand) for shop in shops.values()]), "k.", zorder=3)
    lines = {name: shop.expected_profit(quantities, demand) for name, shop in shops.items()}
    return draw_lines(ax, quantities, lines, xlabel="order quantity", ylabel="expected profit")


def _gain(demand: Any, ax: Any) -> Any:
    shops, lines = [responding(BASE, [total / 3] * 3) for total in _TOTALS], {}
    method: Any
    for method in ("exact", "equation_3"):
        orders = [(shop, shop.best_order(demand, method=method).quantity) for shop in shops]
        profits = np.array([shop.expected_profit(quantity, demand, method=method) for shop, quantity in orders])
        lines[method.replace("_", " ")] = 100 * (profits / profits[0] - 1)
    return draw_lines(ax, _TOTALS, lines, xlabel=_TOTAL, ylabel="gain in expected profit (%)")


def _holding(demand: Any, ax: Any) -> Any:
    rates, lines = np.linspace(0, 0.5, 11), {}
    for name, shop in {"no response": BASE, "each share 0.2": responding(BASE, [0.2] * 3)}.items():
        profits = np.array([replace(shop, holding=rate).best_order(demand).profit for rate in rates])
        lines[name] = 100 * (1 - profits / profits[0])
    return draw_lines(ax, rates, lines, xlabel="holding cost h, at φ = 0.5", ylabel="profit lost (%)")


def _strategic(figure: str, demand: Any, ax: Any) -> Any:
    shops = [responding(BASE, [total / 3] * 3) for total in _TOTALS]
    found = {
        x: [shop.strategic_equilibrium(demand, valuation=360, patience=x) for shop in shops] for x in (0, 0.3, 0.6, 0.9)
    }
    lines = {f"δ = {patience}": [getattr(x, figure) for x in row] for patience, row in found.items()}
    return draw_lines(ax, _TOTALS, lines, xlabel=_TOTAL, ylabel=f"{figure} in equilibrium")


def newsvendor_figure(number: int, *, ax: Any = None) -> Any:
    """Draw a figure of the newsvendor study. Dots mark the best orders.

    Args:
        number: 5 to 12.
        ax: Matplotlib axes to draw on. By default new ones.

    Returns:
        The axes.

    >>> ax = sw.plots.newsvendor_figure(5)
    """
    from scipy import stats

    require_choice("number", number, tuple(range(5, 13)))
    ax, demand = styled_axes(ax, 5, 3.3), stats.norm(350, 150 if number < 11 else 100)
    if number == 10:
        changes = 100 * newsvendor_distributions(progress=False).pivot_table("order_change", "response", "distribution")
        return draw_lines(
            ax, changes.index, dict(changes), xlabel="total response", ylabel="change in the best order (%)"
        )
    if number > 10:
        return _strategic("profit" if number == 11 else "price", demand, ax)
    if number == 7:
        return _gain(demand, ax)
    if number == 9:
        return _holding(demand, ax)
    return _against_quantity(number, demand, ax)
