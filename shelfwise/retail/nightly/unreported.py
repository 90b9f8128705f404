"""Stores whose night did not arrive, or arrived in part. What was last known of their shelves still stands."""

import numpy as np
import pandas as pd

from shelfwise.data.cleaning.cut_short import last_day_beside_usual
from shelfwise.data.readers.amounts import PerSeries, per_series
from shelfwise.data.readers.joining import with_cut_stores
from shelfwise.data.tables import Sales, with_text_keys
from shelfwise.models.shelf_hmm.states.filters import AlertRule, stacked
from shelfwise.models.shelf_hmm.states.today import current, todays_list, unit_values, with_prices
from shelfwise.retail.store.folder import ShelfFolder

UNREPORTED = ("missing_store", "incomplete_store")  # the events


def marked_where_cut(folder: ShelfFolder, later: Sales) -> Sales:
    """Judge `later` by the folder's rows of the week before it, and by any earlier file of its first day."""
    if later.trading is None:
        return later
    calendar = folder.calendar
    day = int(calendar.day_number(later.rows["date"]).min())
    usual = [last_day_beside_usual(folder.read_recent(name), calendar, day) for name in folder.index["blocks"]]
    return with_cut_stores(later, stacked(usual), calendar)


def last_known(folder: ShelfFolder, shelves: pd.DataFrame, rule: AlertRule) -> list[pd.DataFrame]:
    """Give the latest detection of each of these `shelves` that has a count among the folder's recent rows."""
    found = []
    for filters in map(folder.read_filters, folder.index["blocks"]):
        rows = filters.recent_rows.merge(shelves[["store", "product"]])
        rows = rows[np.isfinite(rows[filters.encoding.count_column].to_numpy(float))]
        if len(rows):
            detections = with_prices(filters.advance(rows, filters.activity, filters.anchor, rule)[1], rows)
            detections = with_text_keys(detections[detections["status"] != "closed"]).sort_values("date")
            found.append(detections.drop_duplicates(["store", "product"], keep="last"))
    return found


def shelves_to_check(
    folder: ShelfFolder, detections: pd.DataFrame, events: pd.DataFrame, rule: AlertRule, margin: PerSeries | None
) -> pd.DataFrame:
    """List those with an alert at the end of a night, or when their store last reported."""
    rows = current(detections, detections["date"].max())
    unreported = events[events["event"].isin(UNREPORTED)]
    if len(unreported):
        earlier = last_known(folder.current(), unreported, rule)
        rows = stacked([*earlier, rows]).drop_duplicates(["store", "product"], keep="last")
    rows = rows.query("alert")
    if margin is not None and len(rows):
        like = folder.reading_options.get("like", {})
        rows = rows.assign(margin=per_series(rows[["store", "product"]], "margin", margin, like=like))
    return todays_list(rows.assign(unit_value=unit_values(rows)[0]), folder.calendar.trading_days)
