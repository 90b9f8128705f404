"""The shelves that are probably empty now, in the order in which to visit them."""

import numpy as np
import pandas as pd

from shelfwise.data.tables import KEYS

ACTIONS = {
    "phantom": "The book has stock that is probably not there. Count, and correct the book. Look in the back too.",
    "not_on_shelf": "The stock is probably in the store. Fetch it from the back.",
    "unknown": "The records cannot tell why. Look at the shelf, and then in the back.",
    "sold_out": "The book is empty too, so a visit will not help. Order sooner, or more.",
    "supply": "Many stores are out at once, so a visit will not help. Call the supplier.",
}
OF_A_BOOK = ["cause", "book", "to_save"]  # the columns that detections gain with a stock book
TODAY = ["store", "product", "cause", "since", "date", "p_oos", "book", "lost_so_far", "money_lost"]
TODAY += ["to_save", "money_to_save", "converged"]
FEWEST_STORES, LEAST_SHARE = 3, 0.5  # that are out together when supply fails
SURE = 0.9  # a doubtful alert is no evidence of that, since it may owe itself to the other stores' silence
_STILL_NOW = pd.Timedelta(days=3)  # a store may have been closed since its last row
_DAYS_SAVED = 7  # without a book


def with_prices(detections: pd.DataFrame, rows: pd.DataFrame) -> pd.DataFrame:
    """With any `price` and `margin` that the sales have."""
    return detections.merge(rows[KEYS + money_columns(rows)], on=KEYS, how="left")


def money_columns(rows: pd.DataFrame) -> list[str]:
    return [x for x in ("price", "margin") if x in rows and pd.api.types.is_numeric_dtype(rows[x])]


def unit_values(detections: pd.DataFrame, margins: pd.DataFrame | None = None) -> tuple[np.ndarray, str]:
    """What each row's unit is worth, and whether that is "margin" or "revenue". The rows are in order."""
    if margins is not None:
        detections = detections[["store", "product"]].merge(margins, how="left")
    for column, money in (("margin", "margin"), ("price", "revenue")):
        if column in detections:
            values = detections[column].groupby([detections["product"], detections["store"]]).ffill()
            return values.to_numpy(float), money
    return np.full(len(detections), np.nan), ""


def current(detections: pd.DataFrame, last_date: pd.Timestamp) -> pd.DataFrame:
    """Each series' latest row on which its store was open, if that is recent."""
    latest = detections[detections["status"] != "closed"].drop_duplicates(["product", "store"], keep="last")
    return latest[latest["date"] >= last_date - _STILL_NOW]


def with_units_to_save(detections: pd.DataFrame, days: float) -> pd.DataFrame:
    """Add `to_save`, the sales that a visit can expect to save, unless a book has given it. A period lasts `days`."""
    if "to_save" in detections:
        return detections
    return detections.assign(to_save=detections["expected_lost"] * _DAYS_SAVED / days)


def todays_list(latest: pd.DataFrame, days: float) -> pd.DataFrame:
    """From `current` detections with a `unit_value`, of periods that last so many `days`."""
    rows = with_units_to_save(latest[latest["alert"]], days)
    if "cause" not in rows:
        rows = rows.assign(cause="unknown", book=np.nan)
    rows = rows.assign(
        money_lost=rows["lost_so_far"] * rows["unit_value"], money_to_save=rows["to_save"] * rows["unit_value"]
    )
    return in_order_of_visit(rows[TODAY])


def in_order_of_visit(rows: pd.DataFrame, by_store: bool = True) -> pd.DataFrame:
    """By the money to save, and those without a price after them, by units. Those with nothing to save come last."""
    keys = [*["store"] * by_store, "_pays", "money_to_save", "to_save", "lost_so_far"]
    rows = rows.assign(_pays=rows["to_save"] > 0).sort_values(keys, ascending=[x == "store" for x in keys])
    return rows.drop(columns="_pays").reset_index(drop=True)
