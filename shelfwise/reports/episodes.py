"""Alerts joined into episodes, and the episodes that many stores share joined into supply outages."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import bdtrc

from shelfwise.data.calendar import Calendar
from shelfwise.models.shelf_hmm.states.today import FEWEST_STORES, LEAST_SHARE, SURE

EPISODE = ["store", "product", "start", "end", "periods", "expected_lost", "money_lost", "ongoing", "supply_outage"]
OUTAGE = ["product", "start", "end", "stores_out", "stores", "expected_lost", "money_lost", "ongoing"]
_BY_CHANCE, _ONE_DAY_BY_CHANCE = 1e-4, 1e-6  # stores share their quiet days, so a single one must show more
_USUALLY_OUT, _USUAL_DAYS = 0.05, 10  # a prior for the share of shelves that are out, and how many it counts for
_SERIES = ["product", "store"]


class Trouble(NamedTuple):
    episodes: pd.DataFrame  # EPISODE, and `converged`
    outages: pd.DataFrame  # OUTAGE, and the `names` of the stores


def find_trouble(detections: pd.DataFrame, calendar: Calendar) -> Trouble:
    """From whole products' detections, in order, with `sold`, `money_lost`, and `is_now` in a series' current period.

    An episode runs from an alert to the last one before the next sale. The probability may dip in between, as it does
    each morning, but nothing has shown that the shelf was filled.
    """
    rows = detections[detections["sold"].notna() & ((detections["status"] == "on_sale") | detections["alert"])]
    rows = rows.assign(day=calendar.day_number(rows["date"]))
    is_first = (rows[_SERIES] != rows[_SERIES].shift()).any(axis=1)
    run = (is_first | ((rows["sold"] > 0) & ~rows["alert"])).cumsum()
    alerts = rows["alert"].groupby(run)
    is_inside = (alerts.cumsum() > 0) & (alerts.cumsum() - rows["alert"] < alerts.transform("sum"))
    inside = rows[is_inside].assign(run=run[is_inside]).merge(_outage_days(rows), how="left")
    # A shelf that is still empty after the other stores have been supplied is its own store's trouble.
    is_left_behind = (inside["is_now"] & inside["outage"].isna()).groupby(inside["run"]).max()

    found = inside.groupby("run").agg(
        store=("store", "first"),
        product=("product", "first"),
        start=("date", "first"),
        end=("date", "last"),
        periods=("date", "size"),
        expected_lost=("expected_lost", "sum"),
        ongoing=("is_now", "max"),
        outage=("outage", "last"),
        converged=("converged", "first"),
    )
    found["money_lost"] = inside.groupby("run")["money_lost"].sum(min_count=1)
    return Trouble(found.assign(supply_outage=found.pop("outage").notna() & ~is_left_behind), _outages(inside))


def _outage_days(rows: pd.DataFrame) -> pd.DataFrame:
    """The shelves and days in an `outage`: when half of a product's stores or more, and at least three, sold none.

    Shelves that all sell out by the evening are no failure of supply, so a day with a sale does not count. And on one
    of its days more must surely be out than chance gives, if each store runs out alone as often as on other days.
    """
    days = rows.groupby([*_SERIES, "day"], as_index=False)[["alert", "sold", "p_oos"]].max()
    days["is_out"] = days["alert"] & (days["sold"] == 0)
    days["is_sure"] = days["is_out"] & (days["p_oos"] >= SURE)
    counts = days.groupby(["product", "day"], as_index=False).agg(
        stores_out=("is_out", "sum"), sure=("is_sure", "sum"), stores=("store", "size")
    )
    is_wide = counts["stores_out"] >= np.maximum(FEWEST_STORES, LEAST_SHARE * counts["stores"])
    begins = is_wide & ~(is_wide.shift(fill_value=False) & (counts["product"] == counts["product"].shift()))
    usual = counts[["stores_out", "stores"]].mul(~is_wide, axis=0).groupby(counts["product"]).transform("sum")
    share = (usual["stores_out"] + _USUALLY_OUT * _USUAL_DAYS) / (usual["stores"] + _USUAL_DAYS)
    chance = pd.Series(bdtrc(counts["sure"].astype(int) - 1, counts["stores"], share.astype(float)))
    wide = counts.assign(outage=begins.cumsum())[is_wide]
    least, length = (chance[is_wide].groupby(wide["outage"]).transform(x) for x in ("min", "size"))
    wide = wide[least < np.where(length > 1, _BY_CHANCE, _ONE_DAY_BY_CHANCE)]
    return days.loc[days["is_out"], [*_SERIES, "day"]].merge(wide)


def _outages(inside: pd.DataFrame) -> pd.DataFrame:
    groups = inside.groupby("outage")
    found = groups.agg(
        product=("product", "first"),
        start=("date", "min"),
        end=("date", "max"),
        stores_out=("store", "nunique"),
        stores=("stores", "max"),
        expected_lost=("expected_lost", "sum"),
        ongoing=("is_now", "max"),
        names=("store", lambda stores: sorted(set(stores))),
    )
    stores = found[["stores", "stores_out"]].max(axis=1).astype(int)
    return found.assign(stores=stores, money_lost=groups["money_lost"].sum(min_count=1))


def costliest(rows: pd.DataFrame, most: int) -> pd.DataFrame:
    """By money, and those without a price after them, by units."""
    return rows.sort_values(["money_lost", "expected_lost"], ascending=False, kind="stable").head(most)
