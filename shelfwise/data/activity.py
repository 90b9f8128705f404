"""What each store did in each period, over all its products: the evidence that it was shut, or has stopped reporting.

An activity table has a row per `store` and `date`, in that order. It counts the `products` with a known count and
those `selling`, their `units`, and as `traffic` the rows that show tickets in the store.
"""

import numpy as np
import pandas as pd

from shelfwise.data.calendar import Calendar

CELL = ["store", "date"]
FIGURES = ["products", "selling", "units", "traffic"]
NO_ACTIVITY = pd.DataFrame(columns=CELL + FIGURES).astype(
    {"store": str, "date": "datetime64[ns]"} | dict.fromkeys(FIGURES, float)
)


def activity_of(rows: pd.DataFrame, sold: np.ndarray) -> pd.DataFrame:
    traffic = rows["store_tickets"].to_numpy() > 0 if "store_tickets" in rows else np.zeros(len(rows))
    (store, stores), (date, dates) = (pd.factorize(rows[key], sort=True) for key in CELL)
    cell, cells = pd.factorize(store * len(dates) + date, sort=True)
    figures = (np.bincount(cell, x, len(cells)) for x in (sold >= 0, sold > 0, np.nan_to_num(sold), traffic))
    keys = {"store": stores.astype(str)[cells // max(len(dates), 1)], "date": dates[cells % max(len(dates), 1)]}
    return pd.DataFrame({**keys, **dict(zip(FIGURES, figures, strict=True))})


def updated(earlier: pd.DataFrame, later: pd.DataFrame) -> pd.DataFrame:
    """`later` replaces `earlier`, unless it has too few products to take back all the sales seen then."""
    if not len(earlier):
        return later.sort_values(CELL, ignore_index=True)
    if len(later) and earlier["date"].max() < later["date"].min():
        return pd.concat([earlier, later]).sort_values(CELL, ignore_index=True)
    both = earlier.merge(later[[*CELL, "products", "selling"]], on=CELL, suffixes=("", "_now"))
    standing = both[(both["selling_now"] == 0) & (both["selling"] > both["products_now"])]
    parts = [part for part in (earlier, later, standing[list(earlier)]) if len(part)] or [later]
    return pd.concat(parts).drop_duplicates(CELL, keep="last").sort_values(CELL, ignore_index=True)


def stale_stores(activity: pd.DataFrame, calendar: Calendar) -> pd.DataFrame:
    """Each `store` whose data stops before the others', with its `last_date`.

    With days and hours, a store may lag by one day, or by days of the week on which it has no data anyway.
    """
    known = activity[activity["products"] > 0]
    last = known.groupby("store")["date"].max()
    is_stale = last < last.max()
    if calendar.period in ("hour", "day"):
        for store in last.index[is_stale]:
            missed = pd.date_range(last[store].normalize(), last.max().normalize())[1:]
            usual = known.loc[known["store"] == store, "date"].dt.day_of_week
            is_stale[store] = len(missed) > 1 and (usual.nunique() < 4 or missed.day_of_week.isin(usual).any())
    return last[is_stale].rename("last_date").reset_index()


def silent_on_last_day(activity: pd.DataFrame, calendar: Calendar) -> list[str]:
    """Name the stores that have no count on the last day, or in the last longer period."""
    known = activity[activity["products"] > 0]
    days = calendar.day_number(known["date"])
    return sorted({*known["store"]} - {*known.loc[days == days.max(), "store"]})


def stale_in_words(stale: pd.DataFrame, calendar: Calendar) -> str:
    store, date = stale.iloc[0]
    return (
        f"{len(stale):,} stores are stale: their data stops early, so their shelves are not listed as today's. "
        f"One is {store!r}, last seen on {calendar.label(date)}."
    )
