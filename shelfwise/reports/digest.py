"""What the report needs from a run, gathered a product at a time so that it stays small."""

from typing import Any

import numpy as np
import pandas as pd

from shelfwise.data.calendar import Calendar
from shelfwise.data.readers.joining import last_in_period
from shelfwise.data.tables import KEYS, Inspections
from shelfwise.diagnostics import selection
from shelfwise.diagnostics.validation import Validation
from shelfwise.models.shelf_hmm.states.filters import stacked
from shelfwise.models.shelf_hmm.states.today import (
    current,
    in_order_of_visit,
    todays_list,
    unit_values,
    with_units_to_save,
)
from shelfwise.reports.episodes import Trouble, costliest, find_trouble

RECENT_DAYS = {"hour": 14, "day": 28, "week": 91}  # and otherwise a year
MOST_SHELVES, MOST_EPISODES = 2000, 10_000  # that a phone's browser still opens at once
_PICTURED_SHELVES, _PICTURED_PERIODS = 3, 90
_SERIES = ["store", "product"]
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
        self._today: list[pd.DataFrame] = []
        self.shelves = pd.DataFrame()  # the first of those, but for any that are short of supply
        self.episodes, self.episode_count, self.outages = pd.DataFrame(), 0, pd.DataFrame()
        self._inspected = None if inspections is None else last_in_period(inspections.rows, calendar)
        self._census: np.ndarray | int = 0
        self.histories: dict[tuple[str, str], pd.DataFrame] = {}
        self.store_days, self.products, self.delisted = pd.DataFrame(), pd.DataFrame(), pd.DataFrame()
        self.seasons, self.delisted_count, self.season_count = pd.DataFrame(), 0, 0
        self._scored: list[pd.DataFrame] = []

    def add(self, detections: pd.DataFrame, long_runs: pd.DataFrame) -> Trouble:
        """Take in the detections of whole products, sorted by product, store and date."""
        values, money = unit_values(detections, self.margins)
        detections = detections.assign(unit_value=values, money_lost=detections["expected_lost"] * values)
        self.money = money or self.money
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

    def _add_trouble(self, detections: pd.DataFrame) -> Trouble:
        latest = current(detections[~detections["store"].isin(self.stale["store"])], self.last_date)
        found = find_trouble(detections.assign(is_now=detections.index.isin(latest.index)), self.calendar)
        episodes, outages = (rows[rows["end"] >= self.since] for rows in found)
        own = episodes[~episodes["supply_outage"]]
        today = todays_list(latest, self.calendar.trading_days)
        widely = today[_SERIES].merge(episodes.query("ongoing")[[*_SERIES, "supply_outage"]], how="left")
        is_supply = widely["supply_outage"].eq(True) & today["cause"].isin(["unknown", "sold_out"])
        today.loc[is_supply, ["cause", "to_save", "money_to_save"]] = "supply", 0.0, 0.0
        self._today.append(today)
        self.episode_count += len(own)
        self.episodes = costliest(_joined(self.episodes, own), MOST_EPISODES)
        self.outages = costliest(_joined(self.outages, outages), MOST_SHELVES)
        self.shelves = _joined(self.shelves, today[today["cause"] != "supply"])
        self.shelves = in_order_of_visit(self.shelves, by_store=False).head(MOST_SHELVES)
        series = detections.groupby(["product", "store"], sort=False)
        worst = self.shelves[["product", "store"]].head(_PICTURED_SHELVES).itertuples(index=False, name=None)
        self.histories = {
            key: self.histories[key] if key in self.histories else series.get_group(key).tail(_PICTURED_PERIODS)
            for key in worst
        }
        return found

    def with_savings(self, detections: pd.DataFrame) -> pd.DataFrame:
        """Give the detections that were last added their `to_save`, which today's list has settled for its own."""
        detections = with_units_to_save(detections, self.calendar.trading_days)
        listed = detections[KEYS].merge(self._today[-1][[*KEYS, "to_save"]], how="left")["to_save"].to_numpy()
        return detections.assign(to_save=np.where(np.isnan(listed), detections["to_save"], listed))

    @property
    def today(self) -> pd.DataFrame:
        return in_order_of_visit(stacked(self._today))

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
