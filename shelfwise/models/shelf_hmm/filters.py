"""The forward filters of many series that are coded alike. Products are mixed, so that scoring a retail chain takes
a few array operations for each file rather than many for each product.

Each filter is kept as it stood at an `anchor` period a little in the past, with the rows since. New
rows join those and the filter runs again from the anchor, so a day can be repeated or corrected, and the
work does not grow with the history.
"""

import dataclasses
import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from shelfwise.data.activity import CELL, NO_ACTIVITY, updated
from shelfwise.data.availability.schedule import FLAGS, Schedule
from shelfwise.data.calendar import Calendar
from shelfwise.data.tables import KEYS
from shelfwise.inference.sampling import require_whole
from shelfwise.kernels.shelf import kernel
from shelfwise.kernels.shelf.arrays import Panel, Structure
from shelfwise.kernels.shelf.memory import Memory
from shelfwise.models.shelf_hmm.adjustment import Adjustment
from shelfwise.models.shelf_hmm.decisions import check_threshold, detections, not_begun
from shelfwise.models.shelf_hmm.encoding import FINDING, Encoding, Grid, Scaling, carried_forward, with_statuses
from shelfwise.models.shelf_hmm.states import Parameters
from shelfwise.models.shelf_hmm.thresholds import check_budget

SERIES = "_series"  # a row's position in `Filters.series`


class AlertRule(NamedTuple):
    threshold: float | str = 0.5
    delisted_after: int | None = None
    schedule: str = "infer"  # the reading option of the rows to be scored
    budget: float | None = None  # shelves to visit in a day, for which the threshold is raised

    @classmethod
    def checked(cls, threshold: float | str, delisted_after: int | None, budget: float | None = None) -> Self:
        check_threshold(threshold)
        check_budget(budget, threshold)
        if delisted_after is not None:
            require_whole("delisted_after", delisted_after, 1)
        return cls(threshold, delisted_after, budget=budget)


@dataclass(frozen=True, eq=False)
class Filters:
    encoding: Encoding  # without the centring, which is in `scaling`
    structure: Structure
    draws: np.ndarray  # (J, D, K) of float32
    scaling: Scaling
    anchor: int
    state: kernel.FilterState
    series: pd.DataFrame  # product, store, converged; and the price at the anchor
    recent: pd.DataFrame  # SERIES, date, FINDING, the FLAGS and the encoding's columns, after the anchor
    schedule: Schedule  # at the anchor
    activity: pd.DataFrame  # of the series' stores, from the anchor's day on
    memory: Memory  # at the anchor
    adjustment: Adjustment  # only its curve, since the draws have its shifts

    @classmethod
    def starting(
        cls, encoding: Encoding, parameters: Parameters, series: pd.DataFrame, schedule: Schedule, anchor: int
    ) -> Iterator[Self]:
        """For some `series` of one product, before their first row."""
        structure, is_new = parameters.layout.structure, ~series["store"].isin(parameters.fitted).to_numpy()
        for kind in np.unique(is_new).tolist():
            chosen = series[is_new == kind].assign(price=np.nan).reset_index(drop=True)
            draws = np.stack([parameters.of_store(store) for store in chosen["store"]]).astype(np.float32)
            recent = pd.DataFrame({SERIES: np.empty(0, int), "date": np.empty(0, "datetime64[ns]"), FINDING: np.nan})
            arrays = draws, encoding.scaling(chosen["store"]), anchor, not_begun(draws, structure, is_new=kind)
            own = schedule.take(np.flatnonzero(is_new == kind))
            memory = encoding.signals.starting(chosen["store"], encoding.calendar)
            yield cls(
                encoding.unscaled(),
                structure,
                *arrays,
                chosen,
                recent,
                own,
                NO_ACTIVITY,
                memory,
                Adjustment(curve=parameters.adjustment.curve),
            )

    @property
    def kind(self) -> str:
        """Filters of one kind can be joined."""
        shapes = (self.draws.shape[1:], self.state.log_weight.shape[1:])
        return json.dumps(
            [
                dataclasses.asdict(self.encoding),
                self.structure,
                self.anchor,
                shapes,
                self.schedule.mode,
                self.adjustment,
            ]
        )

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        starts = np.cumsum([0, *(len(filters.series) for filters in parts)])
        recent = [x.recent.assign(**{SERIES: x.recent[SERIES] + at}) for x, at in zip(parts, starts, strict=False)]
        return dataclasses.replace(
            parts[0],
            draws=np.concatenate([filters.draws for filters in parts]),
            scaling=Scaling(*map(np.concatenate, zip(*(filters.scaling for filters in parts), strict=True))),
            state=kernel.FilterState(*map(np.concatenate, zip(*(filters.state for filters in parts), strict=True))),
            memory=Memory(*map(np.concatenate, zip(*(filters.memory for filters in parts), strict=True))),
            series=pd.concat([filters.series for filters in parts], ignore_index=True),
            recent=stacked(recent),
            schedule=Schedule.joined([filters.schedule for filters in parts]),
            activity=stacked([x.activity for x in parts]).drop_duplicates(CELL).sort_values(CELL, ignore_index=True),
        )

    @property
    def recent_rows(self) -> pd.DataFrame:
        """With their `store` and `product`, and all the columns that `advance` takes."""
        columns = [SERIES, *KEYS, FINDING, *FLAGS, *self.encoding.columns]
        return self.recent.join(self.series[["store", "product"]], on=SERIES).reindex(columns=columns)

    def locate(self, rows: pd.DataFrame) -> pd.DataFrame:
        """The rows that are of these series, with their position in SERIES."""
        keys = self.series[["product", "store"]].rename_axis(SERIES).reset_index()
        return rows.merge(keys, on=["product", "store"])

    def advance(
        self, rows: pd.DataFrame, activity: pd.DataFrame, anchor: int, rule: AlertRule
    ) -> tuple[Self, pd.DataFrame, pd.DataFrame]:
        """Take in located rows later than the old anchor, and their stores' activity, and move to a new anchor.

        Gives the new filters, the detections for those rows, and the long runs of zeros that go on or end in them.
        """
        calendar, columns = self.encoding.calendar, [SERIES, "date", FINDING, *FLAGS, *self.encoding.columns]
        if FINDING not in rows:
            rows = rows.merge(self.recent[[SERIES, "date", FINDING]], how="left")
        window = stacked([self.recent, rows[columns]]).drop_duplicates([SERIES, "date"], keep="last")
        window = window.reindex(columns=columns).sort_values([SERIES, "date"], ignore_index=True)
        numbers, keep = calendar.number(window["date"]), anchor - self.anchor
        dates = calendar.dates(np.arange(self.anchor, numbers.max(initial=anchor) + 1))
        activity = updated(self.activity, activity[activity["store"].isin(self.series["store"].unique())])
        named = window.assign(store=pd.Categorical(self.series["store"])[window[SERIES].to_numpy()])
        statuses = self.schedule.follow(named, window[SERIES].to_numpy(), activity, rule.schedule)[0]
        passed = named[numbers <= anchor]
        grid = self._grid(with_statuses(window, statuses), dates)
        panel, memory = self._panel(grid, activity, keep)
        state = kernel.FilterState(*(array.copy() for array in self.state))
        states, lost = kernel.filter_on(self.draws, self.structure, panel, state, keep)

        series, periods = rows[SERIES].to_numpy(), calendar.number(rows["date"]) - self.anchor
        position = np.zeros(panel.counts.shape, int)
        position[window[SERIES].to_numpy(), numbers - self.anchor] = np.arange(len(window))
        status, in_run = (x[position[series, periods]] for x in statuses.in_hindsight(rule.delisted_after))
        found = detections(panel, states, lost, (series, periods), rule.threshold, status, in_run, self.adjustment)
        converged = self.series["converged"].to_numpy()[series]
        table = rows[KEYS].assign(**found, inspected=rows[FINDING].notna(), converged=converged, status=status)
        runs = statuses.long_runs(rule.delisted_after).join(self.series[["store", "product"]], on="series")

        price = carried_forward(grid.numbers("price"))[:, keep] if "price" in columns else np.nan
        moved = dataclasses.replace(
            self,
            anchor=anchor,
            memory=memory,
            state=state if keep else self.state,
            series=self.series.assign(price=price),
            recent=window[numbers > anchor].reset_index(drop=True),
            schedule=self.schedule.follow(passed, passed[SERIES].to_numpy(), activity, rule.schedule)[1],
            activity=activity[activity["date"] >= pd.Timestamp(dates[keep]).normalize()].reset_index(drop=True),
        )
        return moved, table, runs[runs["next_sale"].isna() | (runs["next_sale"] >= rows["date"].min())]

    def _panel(self, grid: Grid, activity: pd.DataFrame, keep: int) -> tuple[Panel, Memory]:
        """With the memory after period `keep`."""
        encoding, panel = self.encoding, self.encoding.panel(grid, self.scaling)
        panel.observed[:, 0] = 0.0
        if not encoding.signals.used:
            return panel, self.memory
        seen = encoding.counted(grid, panel, activity, self.series["store"], pd.factorize(self.series["product"])[0])
        *passed, memory = encoding.signals.follow(self.memory, encoding.calendar, seen.within(slice(1, keep + 1)))
        *rest, _ = encoding.signals.follow(memory, encoding.calendar, seen.within(slice(keep + 1, None)))
        of_demand, of_shelf = (
            np.concatenate([np.zeros((*x.shape[:2], 1)), x, y], axis=2) for x, y in zip(passed, rest, strict=True)
        )
        return panel._replace(demand_signals=of_demand, shelf_signals=of_shelf), memory

    def _grid(self, window: pd.DataFrame, dates: np.ndarray) -> Grid:
        """Period 0 stands for all the past: it shows a sale if the series has begun, and the last price."""
        begun = np.asarray(self.state.belief[:, 0].any(axis=1))
        past = {SERIES: np.arange(len(begun)), "date": dates[0], "price": self.series["price"]}
        for name in filter(None, (self.encoding.count_column, self.encoding.exposure_column)):
            past[name] = np.where(begun, 1.0, np.nan)
        rows = stacked([pd.DataFrame(past), window]).reindex(columns=window.columns)
        periods = self.encoding.calendar.number(rows["date"]) - self.anchor
        return Grid(rows, len(begun), dates, (rows[SERIES].to_numpy(), periods))


def stacked(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Empty frames are left out, so that they have no say in the columns' types."""
    return pd.concat([frame for frame in frames if len(frame)] or frames[-1:], ignore_index=True)


def rewindable_periods(calendar: Calendar) -> int:
    """How far behind the newest period the anchor stays, and so how late a correction may come."""
    return {"hour": 2 * calendar.hours_per_day, "day": 7, "week": 4, "month": 3}[calendar.period]
