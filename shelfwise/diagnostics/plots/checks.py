"""Pictures of checks, scores and comparisons."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from shelfwise.diagnostics.inspection import InspectionCheck
from shelfwise.diagnostics.plots.style import ALARM, INK, plain, styled_axes
from shelfwise.diagnostics.predictive import PredictiveCheck
from shelfwise.diagnostics.validation import EmptyShelves, Validation


def precision_recall(validation: Validation, *, ax: Any = None) -> Any:
    """Draw the share of alerts that are right against the share of empty shelves found, over all thresholds.

    Args:
        validation: From `sw.validate`.
        ax: Matplotlib axes to draw on. By default new ones.

    Returns:
        The axes.

    >>> ax = sw.plots.precision_recall(scored)
    """
    ax, curve, overall = styled_axes(ax, 4.5, 4), validation.precision_recall(), validation.overall
    ax.step([0, *curve["recall"]], [curve["precision"].iloc[0], *curve["precision"]], where="pre", color=INK)
    ax.axhline(overall["empty"] / overall["inspections"], color="0.6", ls=":", label="visiting at random")
    ax.plot(overall["power"], 1 - overall["false_alarms"], "o", color=ALARM, label="the alerts raised")
    ax.set(xlim=(0, 1), ylim=(0, 1.02), xlabel="share of empty shelves found", ylabel="share of alerts that are right")
    ax.set_title(f"Average precision {overall['average_precision']:.2f}", fontsize="medium")
    ax.legend(frameon=False, fontsize="small")
    return ax


def calibration(validation: Validation, *, bins: int = 10, ax: Any = None) -> Any:
    """Draw the share of shelves found empty against the probability given, with 95% intervals.

    Args:
        validation: From `sw.validate`.
        bins: How many equal ranges of probability.
        ax: Matplotlib axes to draw on. By default new ones.

    Returns:
        The axes.

    >>> ax = sw.plots.calibration(scored, bins=5)
    """
    ax, curve = styled_axes(ax, 4.5, 4), validation.calibration(bins)
    ax.plot([0, 1], [0, 1], color="0.6", ls=":")
    ax.vlines(curve["predicted"], curve["found_lower"], curve["found_upper"], color=INK, lw=1)
    ax.plot(curve["predicted"], curve["found"], "o", color=INK)
    ax.set(xlabel="predicted P(out of stock)", ylabel="share found empty")
    ax.set_title(f"Brier score {validation.overall['brier']:.3f}", fontsize="medium")
    return ax


def _against_observed(ax: Any, simulated: Any, observed: float, label: str) -> Any:
    is_count = bool((simulated % 1 == 0).all() and np.ptp(simulated) < 60)
    bins = np.arange(simulated.min() - 0.5, simulated.max() + 1) if is_count else 30
    ax.hist(simulated, bins, color=INK, alpha=0.6, label="simulated")
    ax.axvline(observed, color=ALARM, lw=2, label="observed")
    ax.set(xlabel=plain(label), yticks=[])
    ax.locator_params("x", nbins=5)
    ax.spines[["left", "top", "right"]].set_visible(False)
    return ax


def empty_shelves(count: EmptyShelves, *, ax: Any = None) -> Any:
    """Draw the predicted number of empty shelves among those inspected, against the number found.

    Args:
        count: From a validation's `empty_shelves`.
        ax: Matplotlib axes to draw on. By default new ones.

    Returns:
        The axes.

    >>> ax = sw.plots.empty_shelves(scored.empty_shelves(seed=1))
    """
    ax = _against_observed(styled_axes(ax, 4.5, 3), count.predicted, count.found, "inspected shelves that are empty")
    ax.legend(frameon=False, fontsize="small")
    return ax


def predictive(check: PredictiveCheck, *, axes: Sequence[Any] | None = None) -> np.ndarray:
    """Draw a histogram for each statistic of a predictive check, with the data's value.

    Args:
        check: From `sw.prior_check` or `sw.posterior_check`.
        axes: Matplotlib axes to draw on, one for each statistic. By default new ones.

    Returns:
        An array of the axes.

    >>> axes = sw.plots.predictive(sw.posterior_check(fit, draws=100, seed=1))
    """
    names = list(check.replicated)
    if axes is None:
        from matplotlib import pyplot

        rows = -(-len(names) // 3)
        figure = pyplot.figure(figsize=(9, 0.4 + 2.1 * rows), layout="constrained")
        figure.suptitle(f"{check.kind.capitalize()} predictive check")
        axes = [figure.add_subplot(rows, 3, at + 1) for at in range(len(names))]
    panels = np.ravel(np.array(axes, dtype=object))
    for name, ax in zip(names, panels, strict=True):
        _against_observed(ax, check.replicated[name].to_numpy(), check.observed[name], name)
    panels[0].legend(frameon=False, fontsize="small")
    return panels


def inspections(check: InspectionCheck, *, ax: Any = None) -> Any:
    """Draw each share that inspections found against the fit's 95% interval for it. Those that it misses are red.

    Args:
        check: From `sw.inspection_check`. Of the stores and of the products, the five furthest out are drawn.
        ax: Matplotlib axes to draw on. By default new ones.

    Returns:
        The axes.

    >>> ax = sw.plots.inspections(sw.inspection_check(fit, truth.inspections(), sales=later, seed=1))
    """
    table = check.table[~check.table["group"].str.fullmatch(r"\d\d:00")]
    rank = table["sds"].abs().groupby(table["by"]).rank(method="first", ascending=False)
    table = table[(rank <= 5) | ~table["by"].isin(["store", "product"])]
    ax, places = styled_axes(ax, 6.5, 1 + 0.2 * len(table)), np.arange(len(table))
    ax.hlines(places, table["lower"], table["upper"], color=INK, lw=5, alpha=0.35, label="the model's 95%")
    ax.scatter(table["observed"], places, 18, np.where(table["missed"], ALARM, INK), zorder=3, label="found")
    ax.set_yticks(places, [plain(name) for name in table.index], fontsize="small")
    ax.set(ylim=(len(table) - 0.5, -0.5), xlabel="share of the inspections")
    ax.legend(frameon=False, fontsize="small")
    return ax


def comparison(table: pd.DataFrame, *, ax: Any = None) -> Any:
    """Draw how far each fit lies below the best, with two standard errors.

    Args:
        table: From `sw.compare`.
        ax: Matplotlib axes to draw on. By default new ones.

    Returns:
        The axes.

    >>> fits = {"three states": fit, "two": sw.ShelfHMM(2).fit(earlier, method="fast", seed=1)}
    >>> ax = sw.plots.comparison(sw.compare(fits, by="heldout", data=later))
    """
    ax, places = styled_axes(ax, 6.5, 1.2 + 0.4 * len(table)), np.arange(len(table))
    ax.axvline(0, color="0.6", ls=":")
    ax.errorbar(-table["difference"], places, xerr=2 * table["difference_se"], fmt="o", color=INK)
    labels = [plain(name) + ("" if ok else " (not converged)") for name, ok in table["converged"].items()]
    ax.set_yticks(places, labels)
    ax.set(ylim=(len(table) - 0.5, -0.5), xlabel=f"{table.columns[1]}, relative to the best (log scale)")
    return ax
