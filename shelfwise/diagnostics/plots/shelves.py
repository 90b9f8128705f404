"""Pictures of the shelf model's results."""

import dataclasses
from typing import Any

import matplotlib as mpl
import numpy as np
import pandas as pd

from shelfwise.core.fit import require_one_fit
from shelfwise.data.errors import InputError
from shelfwise.data.readers.inspections import InspectionSource, read_inspections
from shelfwise.data.readers.joining import of_products
from shelfwise.data.readers.sales import SalesSource, read_sales
from shelfwise.data.tables import KEYS
from shelfwise.diagnostics.plots.style import ALARM, CALM, INK, MOST_LABELS, date_axis, plain, styled_axes

_OFF_SALE = {
    "closed": "0.3",
    "not_offered": CALM,
    "not_listed": "0.7",
    "out_of_season": "#e09f3e",
    "occasional": "#7b5ea7",
}


def timeline(
    fit: Any,
    store: str,
    sales: SalesSource | None = None,
    *,
    inspections: InspectionSource | None = None,
    ax: Any = None,
) -> Any:
    """Draw one store's sales over time, shaded by P(out of stock), or as not on sale.

    Args:
        fit: One product's `ShelfFit`.
        store: Its name.
        sales: Sales after the fitted ones, as a table or a path. By default the fitted periods.
        inspections: What was seen at the shelf, to mark along the top.
        ax: Matplotlib axes to draw on. By default new ones.

    Returns:
        The axes.

    >>> ax = sw.plots.timeline(fit, "store_1", later, inspections=truth.inspections(0.2, seed=1))
    """
    require_one_fit(fit)
    table = fit.sales if sales is None else of_products(read_sales(sales), [fit.product])
    counts = table.to_frame().filter([*KEYS, fit.observed_quantity])
    rows = fit.detect(None if sales is None else dataclasses.replace(table, is_matched=True)).merge(counts, how="left")
    rows = rows[rows["store"] == str(store)].assign(sold=lambda own: own[fit.observed_quantity])
    if rows.empty:
        raise InputError(f"There is no store {store!r} here. Choose one such as {table.stores[0]!r}.")
    found = (
        None
        if inspections is None
        else read_inspections(inspections, like=fit.sales).for_product(fit.product).to_frame()
    )
    return draw_timeline(rows, found, ax, fit.observed_quantity)


def draw_timeline(rows: pd.DataFrame, inspections: pd.DataFrame | None, ax: Any, quantity: str = "sold") -> Any:
    """`timeline` from one series' `date`, `store`, `product`, `sold`, `p_oos` and `status`."""
    ax, (store, product) = styled_axes(ax, 9, 2.8), rows[["store", "product"]].iloc[0]
    band = ax.get_xaxis_transform()
    ax.plot(rows["date"], rows["sold"], color=INK, lw=1, marker=".", ms=3, label=quantity)
    shading = {"step": "mid", "transform": band, "alpha": 0.3, "lw": 0}
    empty = rows["p_oos"] * (rows["status"] == "on_sale")
    ax.fill_between(rows["date"], empty, color=ALARM, label="P(out of stock)", **shading)
    for status, color in _OFF_SALE.items():
        if (is_so := rows["status"] == status).any():
            ax.fill_between(rows["date"], is_so * 1.0, color=color, label=status.replace("_", " "), **shading)
    if inspections is not None:
        is_shown = inspections["date"].between(*rows["date"].agg(["min", "max"]))
        own = inspections[(inspections["store"] == store) & is_shown]
        for is_empty, marker, color, label in ((True, "X", ALARM, "found empty"), (False, "o", CALM, "found stocked")):
            if len(dates := own.loc[own["out_of_stock"] == is_empty, "date"]):
                heights, size = np.full(len(dates), 0.96), 6 if is_empty else 4
                ax.plot(dates, heights, marker, color=color, ms=size, transform=band, label=label)
    top = 1.15 * np.nanmax([*rows["sold"], 1])
    ax.set(ylabel=quantity, ylim=(0, top))
    ax.set_title(plain(f"Product: {product}   Store: {store}"), loc="left", fontsize="medium")
    ax.secondary_yaxis(
        "right", functions=(lambda sold: sold / top, lambda share: share * top), ylabel="P(out of stock)"
    )
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=4, frameon=False, fontsize="small", borderaxespad=0.1)
    date_axis(ax)
    return ax


def heat_map(probabilities: pd.DataFrame, *, ax: Any = None) -> Any:
    """Draw P(out of stock) by store and day, averaged over products and hours, worst store first. Grey is no data.

    Args:
        probabilities: A table with `date`, `store` and `p_oos`.
        ax: Matplotlib axes to draw on. By default new ones.

    Returns:
        The axes.

    >>> ax = sw.plots.heat_map(fit.oos_probability())
    """
    days = probabilities.assign(date=pd.to_datetime(probabilities["date"]).dt.normalize())
    grid = days.pivot_table(index="store", columns="date", values="p_oos", observed=True)
    step = pd.Timedelta(days=1) if grid.shape[1] < 2 else grid.columns.to_series().diff().min()
    if step.days == 1:
        grid = grid.reindex(columns=pd.date_range(grid.columns[0], grid.columns[-1]))
    grid = grid.loc[grid.mean(axis=1).sort_values(ascending=False).index]
    ax = styled_axes(ax, 9, 1.4 + 0.2 * min(len(grid), MOST_LABELS))
    edges = grid.columns.append(grid.columns[-1:] + step) - step / 2
    colours = mpl.colormaps["Reds"].with_extremes(bad="0.85")
    mesh = ax.pcolormesh(
        edges, np.arange(len(grid) + 1) - 0.5, grid.to_numpy(), cmap=colours, vmin=0, vmax=1, rasterized=True
    )
    shown = np.arange(0, len(grid), -(-len(grid) // MOST_LABELS))
    ax.set_yticks(shown, [plain(store) for store in grid.index[shown]], fontsize="small")
    ax.set(ylabel="store", ylim=(len(grid) - 0.5, -0.5))
    ax.figure.colorbar(mesh, ax=ax, label="P(out of stock)", pad=0.02)
    date_axis(ax)
    return ax


def _label_points(ax: Any, index: pd.MultiIndex, x: Any, y: Any) -> None:
    varying = [level for level in index.names if index.get_level_values(level).nunique() > 1] or ["store"]
    names = index.to_frame()[varying].agg(", ".join, axis=1)
    points, room = np.column_stack([x, y]), np.abs([np.ptp(ax.get_xlim()), np.ptp(ax.get_ylim())]) * [0.12, 0.035]
    placed: list[int] = []
    # The most unusual first, and none where it would cover another.
    for at in np.argsort(-np.hypot(*((points - points.mean(axis=0)) / room).T))[:MOST_LABELS]:
        if not (np.abs(points[placed] - points[at]) < room).all(axis=1).any():
            placed.append(at)
            ax.annotate(
                plain(names.iloc[at]), points[at], xytext=(4, 3), textcoords="offset points", fontsize="x-small"
            )


def steady_states(fit: Any, *, ax: Any = None) -> Any:
    """Draw each store's long-run shares of the states in a triangle (the paper's Figs. 3 to 5).

    Args:
        fit: A shelf model's fit or fits, with at least three states. Any above the third are merged with it.
        ax: Matplotlib axes to draw on. By default new ones.

    Returns:
        The axes.

    >>> ax = sw.plots.steady_states(fit)
    """
    table = fit.steady_state()
    states = list(dict.fromkeys(table["state"]))
    if len(states) < 3:
        raise InputError("The simplex needs a model with at least three states.")
    shares = table.pivot(index=["product", "store"], columns="state", values="mean")
    top, right = shares[states[0]], shares[states[2:]].sum(axis=1)
    ax, height = styled_axes(ax, 5.5, 5), np.sqrt(3) / 2
    for share in (0.2, 0.4, 0.6, 0.8):
        level, falling, rising = (share, share), (1 - share, 0), (0, 1 - share)
        for across, up in np.array([(rising, level), (level, rising), (falling, rising)]):
            ax.plot(across + up / 2, up * height, color="0.9", lw=0.8, zorder=0)
        ax.text(
            share / 2 - 0.015, share * height, f"{share:.0%}", ha="right", va="center", fontsize="x-small", color="0.4"
        )
    ax.plot([0, 1, 0.5, 0], [0, 0, height, 0], color="0.3", lw=1)
    for x, y, name in ((0.5, height + 0.03, states[0]), (0, -0.06, states[1]), (1, -0.06, " + ".join(states[2:]))):
        ax.text(x, y, name.replace("_", " "), ha="center")
    ax.scatter(right + top / 2, top * height, color=INK, s=18)
    _label_points(ax, shares.index, right + top / 2, top * height)
    ax.set(aspect="equal", ylim=(-0.1, 0.97), title="Long-run share of periods")
    ax.set_axis_off()
    return ax


def store_scores(fit: Any, *, ax: Any = None) -> Any:
    """Draw demand planning against replenishment (the paper's Fig. 6), with 50% intervals. Top right is best.

    Args:
        fit: A shelf model's fit or fits.
        ax: Matplotlib axes to draw on. By default new ones.

    Returns:
        The axes.

    >>> ax = sw.plots.store_scores(fit)
    """
    table = fit.store_scores(interval=0.5).set_index(["score", "product", "store"]).sort_index()
    x, y, ax = table.loc["replenishment"], table.loc["demand_planning"], styled_axes(ax, 6, 4.5)
    ax.hlines(y["mean"], x["lower"], x["upper"], color="0.8", lw=1)
    ax.vlines(x["mean"], y["lower"], y["upper"], color="0.8", lw=1)
    ax.scatter(x["mean"], y["mean"], color=INK, s=18, zorder=3)
    _label_points(ax, x.index, x["mean"], y["mean"])
    ax.set(xlabel="replenishment: P(an empty shelf is refilled)", ylabel="demand planning: 1 - P(a shelf runs out)")
    return ax
