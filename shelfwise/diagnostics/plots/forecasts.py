"""A picture of a forecast."""

from typing import Any

import pandas as pd

from shelfwise.data.errors import InputError
from shelfwise.data.readers.sales import SalesSource, read_sales
from shelfwise.diagnostics.plots.style import ALARM, CALM, INK, date_axis, plain, styled_axes

_PAST = 4  # times as many periods as are forecast


def forecast(
    table: pd.DataFrame, store: str, product: str | None = None, *, sales: SalesSource | None = None, ax: Any = None
) -> Any:
    """Draw one series' forecast: demand with its interval, and sales.

    Args:
        table: From a fit's `forecast`.
        store: Its name.
        product: Its name, if there are several.
        sales: Past sales, of which the latest are drawn before it.
        ax: Matplotlib axes to draw on. By default new ones.

    Returns:
        The axes.

    >>> ax = sw.plots.forecast(fit.forecast(7, seed=1), "store_1", sales=earlier)
    """
    if not isinstance(table, pd.DataFrame) or "sales_mean" not in table:
        raise InputError("Give the table of a forecast, as in sw.plots.forecast(fit.forecast(7), store).")
    rows = table[(table["store"] == str(store)) & (product is None or table["product"] == str(product))]
    if rows["product"].nunique() != 1:
        example = "{store!r}, {product!r}".format_map(table.iloc[0])
        raise InputError(f"{rows['product'].nunique()} series match, and one is needed. Choose one such as {example}.")
    ax, dates, product = styled_axes(ax, 9, 2.8), pd.to_datetime(rows["date"]), rows["product"].iloc[0]
    if sales is not None:
        past = read_sales(sales).to_frame()
        past = past[(past["store"] == str(store)) & past["product"].isin([product, "product"])]
        past = past[past["date"] <= dates.max()].tail((_PAST + 1) * len(rows))
        counted = "units" if "units" in past else "tickets"
        if "quantity" in rows and rows["quantity"].iloc[0] in past:
            counted = rows["quantity"].iloc[0]
        ax.plot(past["date"], past[counted], color=INK, lw=1, marker=".", ms=3, label=counted)
    ax.fill_between(dates, rows["lower"], rows["upper"], color=CALM, alpha=0.2, lw=0, label="demand's interval")
    ax.plot(dates, rows["mean"], color=CALM, marker=".", ms=3, label="expected demand")
    ax.plot(dates, rows["sales_mean"], color=ALARM, ls="--", lw=1, marker=".", ms=3, label="expected sales")
    ax.set(ylabel="per period", ylim=(0, None))
    ax.set_title(plain(f"Product: {product}   Store: {store}"), loc="left", fontsize="medium")
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=4, frameon=False, fontsize="small", borderaxespad=0.1)
    date_axis(ax)
    return ax
