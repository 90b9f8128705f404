"""Whether a store's rows for the last day stop short, so that an absent row is unknown and not a zero.

An export may leave out what did not sell. So the absent series are weighed by how likely each was to sell nothing. Two
accounts of a damaged file compete with that: it lost a share of its rows, or all those after some product.
"""

import numpy as np
import pandas as pd

from shelfwise.data.calendar import Calendar
from shelfwise.data.options import option
from shelfwise.data.tables import sold_in, with_text_keys

_SERIES = ["store", "product"]
_DAYS = 7  # before the last, that show what usually sells; or so many longer periods
_PRIOR_DAYS = 0.3  # with a sale, and as many without
_LEAST_ZERO = 0.05  # any shelf may be empty
_PRIOR_LEFT_OUT = 0.1  # zeros; so a file that shows none is taken to leave them all out
_LOST_SHARES = (0.1, 0.3, 0.5, 0.8, 0.95)
_QUIET_DAY = 0.3  # where zeros are left out, a slow day looks like the loss of up to this share of the rows
_EVIDENCE = np.log(10_000)  # a likelihood ratio


def last_week(rows: pd.DataFrame, calendar: Calendar, day: int) -> pd.DataFrame:
    """Keep the rows that `last_day_beside_usual` needs."""
    return with_text_keys(rows[calendar.day_number(rows["date"]) >= day - _DAYS])


def by_day(rows: pd.DataFrame, calendar: Calendar, first: int) -> pd.DataFrame:
    """Add up what each series `sold` on each `day`, from number `first` on. Unknown counts are left out."""
    day, sold = calendar.day_number(rows["date"]), sold_in(rows)
    is_kept = (day >= first) & (sold >= 0)
    kept = with_text_keys(rows.loc[is_kept, _SERIES]).assign(day=day[is_kept], sold=sold[is_kept])
    return kept.groupby([*_SERIES, "day"], as_index=False).sum()


def last_day_beside_usual(rows: pd.DataFrame, calendar: Calendar, day: int) -> pd.DataFrame:
    """Give each series' chance of no sale `p_zero`, its `usual` sales on a day with some, and what it `sold` on `day`.

    The first two are from the `rows` of the week before. The last is NaN if it has no row.
    """
    days = by_day(rows, calendar, day - _DAYS)
    before = days[days["day"] < day]
    selling = before[before["sold"] > 0]
    found = selling.groupby(_SERIES, as_index=False).agg(selling=("sold", "size"), usual=("sold", "mean"))
    trading = before.groupby("store")["day"].nunique().reindex(found["store"]).to_numpy()
    found["p_zero"] = (trading - found["selling"] + _PRIOR_DAYS) / (trading + 2 * _PRIOR_DAYS)

    # What did not sell a week ago may not be offered on this weekday, so its absence shows nothing.
    week_ago = before[before["day"] == day - _DAYS]
    sold_then = found.merge(week_ago, how="left")["sold"] > 0
    was_silent = found["store"].isin(week_ago["store"].unique()) & ~sold_then
    found["p_zero"] = np.maximum(found["p_zero"], np.where(was_silent, 1.0, _LEAST_ZERO))
    return found.merge(days[days["day"] == day], how="left")[[*_SERIES, "p_zero", "usual", "sold"]]


def stores_cut_short(series: pd.DataFrame, *, zeros_are_given: bool) -> list[str]:
    """Name the stores that sent some of their rows and not the rest. `series` is from `last_day_beside_usual`.

    If its zeros are the file's own, they show how far the export leaves out what did not sell.
    """
    written = (series["sold"] == 0).sum() if zeros_are_given else 0
    left_out = series.loc[series["sold"].isna(), "p_zero"].sum() + _PRIOR_LEFT_OUT
    omits = left_out / (left_out + written)
    found = []
    for store, own in series.sort_values("product").groupby("store"):
        is_absent = own["sold"].isna()
        if is_absent.any() and not is_absent.all() and _evidence(own, omits) > _EVIDENCE:
            found.append(str(store))
    return found


def cut_in_words(stores: list[str]) -> str:
    return (
        f"The last day's rows stop short in {len(stores):,} stores, such as {stores[0]!r}, so the absent ones are "
        f"unknown. If those products sold nothing, use {option('absent', 'zero')}."
    )


def _evidence(own: pd.DataFrame, omits: float) -> float:
    """Give the log likelihood ratio of a damaged file to a whole one, for one store's series in order of name.

    A whole file `omits` this share of its zeros.
    """
    is_absent = own["sold"].isna().to_numpy()
    selling = own[own["sold"] > 0]
    busy = min(selling["sold"].sum() / selling["usual"].sum(), 1.0) if len(selling) else 1.0
    p_zero = own["p_zero"].to_numpy() ** busy
    p_absent = np.where(p_zero < 1, p_zero * omits, 1.0)

    def if_lost(share: float) -> float:
        absent = np.log(share + (1 - share) * p_absent[is_absent]).sum()
        return float(absent + (~is_absent).sum() * np.log(1 - share))

    whole = max(if_lost(0.0), if_lost(_QUIET_DAY * omits))
    scattered = max(map(if_lost, _LOST_SHARES)) - whole
    after_last_row = np.flatnonzero(~is_absent)[-1] + 1
    return max(scattered, float(-np.log(p_absent[after_last_row:]).sum()))
