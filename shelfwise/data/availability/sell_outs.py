"""What a table shows of periods whose sales were cut short by the stock."""

import warnings
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd
from scipy.special import bdtrc, betainc, pdtr

from shelfwise.data.errors import DataWarning
from shelfwise.data.tables import sold_in
from shelfwise.kernels.schedule import STRAY_SALE

STOCK_COLUMNS = ("stock", "in_stock", "out_of_stock")
BOOK_COLUMNS = ("stock", "received", "counted")
_CHANCE, _LEAST_CEILING = 1e-4, 2
_MORE_THAN_STRAYS = 0.01  # a chance
_FOLLOWING, _LIMITING, _FEWEST_FIGURES, _FEWEST_SELL_OUTS = 0.3, 1e-3, 30, 3


def units_to_sell(rows: pd.DataFrame) -> np.ndarray:
    """The `stock`, or what sold in a period that is flagged as out for any of its time. inf where that is unknown."""
    stock, in_stock, out = rows.reindex(columns=list(STOCK_COLUMNS)).to_numpy(float).T
    found = np.where((in_stock < 1) | (out > 0), rows["units"].to_numpy(float), stock.clip(0))
    return np.where(np.isnan(found), np.inf, found)


def had_nothing_to_sell(rows: pd.DataFrame) -> np.ndarray:
    """Mark the rows that sold nothing, and whose stock or flag says that there was nothing to sell."""
    usable = [name for name in STOCK_COLUMNS if name in rows and pd.api.types.is_numeric_dtype(rows[name])]
    if not usable or "units" not in rows:
        return np.zeros(len(rows), bool)
    return np.asarray((rows["units"] == 0) & (units_to_sell(rows[["units", *usable]]) == 0))


def weekdays_gone_silent(
    rows: pd.DataFrame, series: np.ndarray, count: int, stock_columns: Collection[str]
) -> np.ndarray:
    """Mark the weekdays, (series, 7), on which a lack of sales may well be a lack of stock.

    Those are the ones with more sales in the last year than strays would explain, unless the book has since shown
    stock that did not sell. `series` gives each row's number, out of `count`.
    """
    days = pd.DataFrame({"series": series, "day": rows["date"].dt.normalize(), "sold": sold_in(rows)})
    days["stock"] = rows["stock"] if "stock" in stock_columns and "stock" in rows else np.nan
    days = days[days["day"] > days["day"].max() - pd.Timedelta(days=365)].dropna(subset="sold")
    days = days.groupby(["series", "day"], as_index=False).max()
    days["has_sale"] = days["sold"] > 0
    days["went_unsold"] = ~days["has_sale"] & (days["stock"] > 0)
    weekdays = days.groupby(["series", days["day"].dt.day_of_week]).agg(
        days=("has_sale", "size"), selling=("has_sale", "sum"), went_unsold=("went_unsold", "last")
    )
    by_chance = bdtrc(weekdays["selling"] - 1, weekdays["days"], float(STRAY_SALE))
    found = np.zeros((count, 7), bool)
    found[tuple(weekdays.index.to_frame().to_numpy().T)] = (by_chance < _MORE_THAN_STRAYS) & ~weekdays["went_unsold"]
    return found


def flagged_states(rows: pd.DataFrame) -> np.ndarray:
    """1 where a flag says out and nothing sold, 0 where it says stocked throughout, and else NaN."""
    in_stock, out = rows.reindex(columns=["in_stock", "out_of_stock"]).to_numpy(float).T
    out = np.fmax(out, 1 - in_stock)
    return np.select([out == 0, (out == 1) & (rows["units"] == 0)], [0.0, 1.0], np.nan)


def is_noise(rows: pd.DataFrame) -> bool:
    """Whether one product's `stock` neither falls with its sales, nor limits them more than a shuffled one would."""
    known = rows.reindex(columns=["store", "units", "stock", "received"]).dropna(subset=["units", "stock"])
    left = (known["stock"] - known["units"]).groupby(known["store"], observed=True).shift()
    follows = (known["stock"] == left) | (known["stock"] == left + known["received"])
    above = (known["units"] > known["stock"].clip(lower=0)).sum()
    by_chance = sum(
        np.searchsorted(np.sort(own["stock"].clip(lower=0)), own["units"]).sum() / len(own)
        for _, own in known.groupby("store", observed=True)
    )
    is_whole = len(known) >= max(_FEWEST_FIGURES, rows["units"].count() / 2)  # a weekly one follows no day's sales
    is_carried = (known["stock"].diff() == 0).mean() > 0.5
    reached = ((known["units"] == known["stock"]) & (known["stock"] > 0)).sum()
    limits = pdtr(above, by_chance) < _LIMITING or (not above and reached >= _FEWEST_SELL_OUTS)
    return bool(is_whole and not is_carried and follows.mean() < _FOLLOWING and not limits)


def ceilings(rows: pd.DataFrame, column: str) -> pd.DataFrame:
    """The series whose largest count comes more often than chance allows: `store`, `product`, `ceiling`, `periods`.

    At the top of any smooth distribution each count is rarer than the next below, so this is a sign test of the two.
    """
    series = ["store", "product"]
    tally = rows[rows[column] > 0].groupby([*series, column], observed=True).size().rename("periods").reset_index()
    below = tally.groupby(series, observed=True)["periods"].shift()
    is_top = ~tally.duplicated(series, keep="last") & (tally[column] >= _LEAST_CEILING)
    is_piled = betainc(tally["periods"], below + 1, 0.5) < _CHANCE  # a count that never varies is no pile
    return tally[is_top & is_piled].rename(columns={column: "ceiling"}).reset_index(drop=True)


def warn_of_ceilings(tables: Sequence[pd.DataFrame]) -> None:
    """Once, for several tables from `ceilings`."""
    if piled := [x for x in tables if len(x)]:
        first = "{product!r} in {store!r} sold exactly {ceiling:g}, and never more, in {periods} periods"
        warnings.warn(
            f"The sales of {sum(map(len, piled)):,} series pile up at a ceiling: {first.format_map(piled[0].iloc[0])}. "
            "Such a shelf probably sells out, so its demand is higher than shown. Give hourly sales, or the stock.",
            DataWarning,
            stacklevel=3,
        )
