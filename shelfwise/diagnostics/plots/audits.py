"""The figures of Chuang (2018), computed afresh."""

from typing import Any

import numpy as np

from shelfwise.data.options import require_choice
from shelfwise.diagnostics.plots.style import draw_lines, panels
from shelfwise.models.audit import audit_threshold, oos_given_zeros
from shelfwise.models.audit.study import audit_policies

# Each panel's fixed settings, from the paper's captions
_AGAINST_COST: dict[int, list[dict[str, Any]]] = {
    1: [{"mean_nonzero": 3, "r": 1}, {"mean_nonzero": 9, "r": 1}],  # the paper does not print its two means
    4: [{"mean_nonzero": 3, "r": 0.9}, {"mean_nonzero": 3, "r": 0.99}],
}
_AGAINST_PRIOR: dict[int, list[dict[str, Any]]] = {
    2: [{"cost": 0.5, "mean_nonzero": 5, "p": p, "r": 1} for p in (0.2, 0.6)],
    5: [{"cost": 1, "mean_nonzero": 3, "p": 0.4, "r": r} for r in (0.9, 0.98)],
}
_SYMBOLS = {"cost": "k/m", "mean_nonzero": "μ⁺"}


def _title(settings: dict[str, Any]) -> str:
    return ", ".join(f"{_SYMBOLS.get(name, name)} = {value}" for name, value in settings.items())


def audit_figure(number: int, *, axes: Any = None, seed: int | None = None) -> np.ndarray:
    """Draw a figure of the audit paper.

    Args:
        number: 1 to 6.
        axes: Two Matplotlib axes to draw on, or three for Figure 6. By default new ones.
        seed: For Figure 6, which is a simulation.

    Returns:
        An array of the axes.

    >>> left, right = sw.plots.audit_figure(3)
    """
    require_choice("number", number, (1, 2, 3, 4, 5, 6))
    axes = panels(axes, 3 if number == 6 else 2)
    if number in _AGAINST_COST:
        cost = np.arange(1, 21) / 4
        for ax, settings in zip(axes, _AGAINST_COST[number], strict=True):
            fixed = {"margin": 1, "w": 0.05, "prior_oos": 0.05, **settings}
            lines = {f"p = {p}": audit_threshold(cost=cost, p=p, **fixed) for p in (0.1, 0.4, 0.6, 0.8)}
            draw_lines(ax, cost, lines, marker="o", xlabel="k/m", ylabel="z*", title=_title(settings))
    elif number in _AGAINST_PRIOR:
        prior = np.arange(1, 11) / 100
        for ax, settings in zip(axes, _AGAINST_PRIOR[number], strict=True):
            lines = {f"w = {w}": audit_threshold(margin=1, w=w, prior_oos=prior, **settings) for w in (0.01, 0.05, 0.1)}
            draw_lines(ax, prior, lines, marker="o", xlabel="P(OOS)", ylabel="z*", title=_title(settings))
    elif number == 3:
        z = np.arange(1, 31)
        for ax, p in zip(axes, (0.2, 0.6), strict=True):
            lines = {f"r = {r}": oos_given_zeros(z, p=p, w=0.05, r=r, prior_oos=0.05) for r in (1, 0.95, 0.9)}
            draw_lines(ax, z, lines, xlabel="z", ylabel="P(OOS | z)", title=f"p = {p}")
    else:
        for ax, (demand, rows) in zip(axes, audit_policies(seed=seed).groupby("demand"), strict=True):
            costs = rows.pivot(index="cost", columns="policy", values="cost_rate")
            draw_lines(ax, costs.index, dict(costs), xlabel="k", ylabel="cost per hour", title=f"λ = {demand}")
    for ax in axes if number not in (3, 6) else ():
        ax.yaxis.get_major_locator().set_params(integer=True)
    return axes
