"""What the report needs from a run, gathered a product at a time so that it stays small."""

from typing import Any

import numpy as np
import pandas as pd

from shelfwise.data.calendar import Calendar
from shelfwise.data.readers.joining import last_in_period
from shelfwise.data.tables import KEYS, Inspections
from shelfwise.diagnostics import selection
from shelfwise.diagnostics.episodes import Trouble, costliest, find_trouble
from shelfwise.diagnostics.validation import Validation

RECENT_DAYS = {"hour": 14, "day": 28, "week": 91}  # and otherwise a year
MOST_SHELVES, MOST_EPISODES = 2000, 10_000  # that a phone's browser still opens at once
_PICTURED_SHELVES, _PICTURED_PERIODS = 3, 90
_STILL_NOW = pd.Timedelta(days=3)  # a store may have been closed since its last row
_SUMS = ["p_oos", "expected_lost", "money_lost", "alert", "periods"]


class Digest:
    def __init__(
        self,
        calendar: Calendar,
        last_date: pd.Timestamp,
        inspections: Inspections | None,
        stale: pd.DataFrame,
        margins: pd.DataFrame | None = None,
    ) -> None:
        self.margins, self.money = margins, ""  # what money is lost: "margin", "revenue", or none
        self.stale, self.statuses = stale, pd.Series(dtype=int)
        self.calendar, self.last_date, self.inspections = calendar, last_date, inspections
        self.since = last_date.normalize() - pd.Timedelta(days=RECENT_DAYS.get(calendar.period, 365) - 1)
        self.fits: list[dict[str, Any]] = []
        self.shelves, self.shelf_count = pd.DataFrame(), 0  # with an alert in their latest period
        self.episodes, self.episode_count, self.outages, self.in_outages = pd.DataFrame(), 0, pd.DataFrame(), 0
        self._inspected = None if inspections is None else last_in_period(inspections.rows, calendar)
        self._census: np.ndarray | int = 0
        self.histories: dict[tuple[str, str], pd.DataFrame] = {}
        self.store_days, self.products, self.delisted = pd.DataFrame(), pd.DataFrame(), pd.DataFrame()
        self.seasons, self.delisted_count, self.season_count = pd.DataFrame(), 0, 0
        self._scored: list[pd.DataFrame] = []

    def add(self, detections: pd.DataFrame, long_runs: pd.DataFrame) -> Trouble:
        """Take in the detections of whole products, sorted by product, store and date."""
        detections = detections.assign(money_lost=detections["expected_lost"] * self._unit_values(detections))
        has_ended = long_runs["next_sale"].notna()
        self.delisted_count, self.season_count = (
            self.delisted_count + (~has_ended).sum(),
            self.season_count + has_ended.sum(),
        )
        self.delisted = _joined(self.delisted, long_runs[~has_ended]).nlargest(MOST_SHELVES, "last_sale")
        self.seasons = _joined(self.seasons, long_runs[has_ended]).nlargest(MOST_SHELVES, "next_sale")
        self.statuses = self.statuses.add(detections["status"].value_counts(), fill_value=0).astype(int)
        is_on_sale = (detections["status"] == "on_sale") & ~detections["possibly_delisted"]
        recent = detections[(detections["date"] >= self.since) & is_on_sale].assign(periods=1)
        by_day = recent.groupby(["store", recent["date"].dt.normalize()])[_SUMS].sum()
        self.store_days = _joined(self.store_days, by_day).groupby(level=["store", "date"]).sum()
        self.products = _joined(self.products, recent.groupby("product")[_SUMS].sum())
        if self._inspected is not None:
            self._scored.append(detections[[*KEYS, "p_oos", "alert", "inspected"]].merge(self._inspected))
            self._census += selection.census(detections[~detections["inspected"]], self._inspected)
        return self._add_trouble(detections[detections["sold"].notna()])

    def _unit_values(self, detections: pd.DataFrame) -> np.ndarray:
        if self.margins is not None:
            detections = detections[["store", "product"]].merge(self.margins, how="left")
        for column, money in (("margin", "margin"), ("price", "revenue")):
            if column in detections:
                self.money = money
                values = detections[column].groupby([detections["product"], detections["store"]]).ffill()
                return np.asarray(values.to_numpy(float))
        return np.full(len(detections), np.nan)

    def _add_trouble(self, detections: pd.DataFrame) -> Trouble:
        latest = detections[detections["status"] != "closed"].drop_duplicates(["product", "store"], keep="last")
        is_current = (latest["date"] >= self.last_date - _STILL_NOW) & ~latest["store"].isin(self.stale["store"])
        found = find_trouble(detections.assign(is_now=detections.index.isin(latest.index[is_current])), self.calendar)
        episodes, outages = (rows[rows["end"] >= self.since] for rows in found)
        own = episodes[~episodes["supply_outage"]]
        self.shelf_count += int(episodes["ongoing"].sum())
        self.in_outages += int((episodes["ongoing"] & episodes["supply_outage"]).sum())
        self.episode_count += len(own)
        self.episodes = costliest(_joined(self.episodes, own), MOST_EPISODES)
        self.outages = costliest(_joined(self.outages, outages), MOST_SHELVES)
        self.shelves = costliest(_joined(self.shelves, own[own["ongoing"]]), MOST_SHELVES, ("money_now", "lost_now"))
        series = detections.groupby(["product", "store"], sort=False)
        worst = self.shelves[["product", "store"]].head(_PICTURED_SHELVES).itertuples(index=False, name=None)
        self.histories = {
            key: self.histories[key] if key in self.histories else series.get_group(key).tail(_PICTURED_PERIODS)
            for key in worst
        }
        return found

    @property
    def matched(self) -> int:
        return sum(map(len, self._scored))

    @property
    def used_in_fitting(self) -> int:
        return sum(int(rows["inspected"].sum()) for rows in self._scored)

    @property
    def validation(self) -> Validation | None:
        held_out = [rows[~rows["inspected"]] for rows in self._scored if not rows["inspected"].all()]
        if not held_out:
            return None
        rows = selection.weighted(pd.concat(held_out, ignore_index=True), np.asarray(self._census))
        return Validation(rows, self.used_in_fitting)


def _joined(earlier: pd.DataFrame, new: pd.DataFrame) -> pd.DataFrame:
    return pd.concat([earlier, new]) if len(earlier) and len(new) else earlier if len(earlier) else new
