"""What the report needs from a run, gathered a product at a time so that it stays small."""

from typing import Any

import pandas as pd

from shelfwise.data.calendar import Calendar
from shelfwise.data.joining import last_in_period
from shelfwise.data.tables import KEYS, Inspections
from shelfwise.diagnostics.validation import Validation

RECENT_DAYS = {"hour": 14, "day": 28, "week": 91, "month": 365}
MOST_SHELVES = 200
_PICTURED_SHELVES, _PICTURED_PERIODS = 3, 90
_STILL_NOW = pd.Timedelta(days=3)  # a store may have been closed since its last row
_SUMS = ["p_oos", "expected_lost", "alert", "periods"]


class Digest:
    def __init__(
        self, calendar: Calendar, last_date: pd.Timestamp, inspections: Inspections | None, stale: pd.DataFrame
    ) -> None:
        self.stale, self.statuses = stale, pd.Series(dtype=int)
        self.calendar, self.last_date, self.inspections = calendar, last_date, inspections
        self.since = last_date.normalize() - pd.Timedelta(days=RECENT_DAYS[calendar.period] - 1)
        self.fits: list[dict[str, Any]] = []
        self.shelves, self.shelf_count = pd.DataFrame(), 0  # with an alert in their latest period
        self.histories: dict[tuple[str, str], pd.DataFrame] = {}
        self.store_days, self.products, self.delisted = pd.DataFrame(), pd.DataFrame(), pd.DataFrame()
        self.seasons, self.delisted_count, self.season_count = pd.DataFrame(), 0, 0
        self._scored: list[pd.DataFrame] = []

    def add(self, detections: pd.DataFrame, long_runs: pd.DataFrame) -> None:
        """Take in the detections of whole products, sorted by product, store and date."""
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
        self._add_shelves(detections[detections["sold"].notna()])
        if self.inspections is not None:
            own = self.inspections.rows[self.inspections.rows["product"].isin(detections["product"].unique())]
            self._scored.append(
                detections[[*KEYS, "p_oos", "alert", "inspected"]].merge(last_in_period(own, self.calendar))
            )

    def _add_shelves(self, detections: pd.DataFrame) -> None:
        series = detections.groupby(["product", "store"], sort=False)
        run = (~detections["alert"] & (detections["status"] == "on_sale")).groupby(series.ngroup()).cumsum()
        counted = detections.assign(periods=detections["alert"].groupby([series.ngroup(), run]).cumsum())
        latest = counted[counted["status"] != "closed"].drop_duplicates(["product", "store"], keep="last")
        is_current = (latest["date"] >= self.last_date - _STILL_NOW) & ~latest["store"].isin(self.stale["store"])
        now = latest[latest["alert"] & is_current]
        self.shelf_count += len(now)
        self.shelves = _joined(self.shelves, now).nlargest(MOST_SHELVES, "expected_lost")
        worst = self.shelves[["product", "store"]].head(_PICTURED_SHELVES).itertuples(index=False, name=None)
        self.histories = {
            key: self.histories[key] if key in self.histories else series.get_group(key).tail(_PICTURED_PERIODS)
            for key in worst
        }

    @property
    def matched(self) -> int:
        return sum(map(len, self._scored))

    @property
    def used_in_fitting(self) -> int:
        return sum(int(rows["inspected"].sum()) for rows in self._scored)

    @property
    def validation(self) -> Validation | None:
        held_out = [rows[~rows["inspected"]] for rows in self._scored if not rows["inspected"].all()]
        return Validation(pd.concat(held_out, ignore_index=True), self.used_in_fitting) if held_out else None


def _joined(earlier: pd.DataFrame, new: pd.DataFrame) -> pd.DataFrame:
    return pd.concat([earlier, new]) if len(earlier) and len(new) else earlier if len(earlier) else new
