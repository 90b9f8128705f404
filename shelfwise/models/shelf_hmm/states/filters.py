"""The forward filters of many series that are coded alike. Products are mixed, so that scoring a retail chain takes
a few array operations for each file rather than many for each product.

Each filter is kept as it stood at an `anchor` period a little in the past, with the rows since. New
rows join those and the filter runs again from the anchor, so a day can be repeated or corrected, and the
work does not grow with the history.
"""

import dataclasses
import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from shelfwise.data.activity import CELL, updated
from shelfwise.data.availability.schedule import FLAGS, Schedule
from shelfwise.data.calendar import Calendar
from shelfwise.data.cleaning.promotions import PROMOTION
from shelfwise.data.tables import KEYS
from shelfwise.inference.sampling import require_whole
from shelfwise.kernels.chains import FilterState
from shelfwise.kernels.recurrence import recur
from shelfwise.kernels.shelf.arrays import FOUND_EMPTY
from shelfwise.models.shelf_hmm.backends.base import Backend
from shelfwise.models.shelf_hmm.design.encoding import Design, Encoding, States, joined_states, map_states
from shelfwise.models.shelf_hmm.design.grid import FINDING, Grid, carried_forward, with_statuses
from shelfwise.models.shelf_hmm.states.adjustment import Adjustment
from shelfwise.models.shelf_hmm.states.stock import find_causes
from shelfwise.models.shelf_hmm.states.thresholds import check_budget, check_threshold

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
    backend: Backend
    draws: np.ndarray  # (J, D, K) of float32
    anchor: int
    state: FilterState
    gaussians: np.ndarray  # at the anchor, as in `kernels.switching`
    # product, store, converged and units_per_count; and at the anchor price, last_sale, lost_so_far and promoted_for
    series: pd.DataFrame
    recent: pd.DataFrame  # SERIES, date, FINDING, the FLAGS and the encoding's columns, after the anchor
    schedule: Schedule  # at the anchor
    activity: pd.DataFrame  # of the series' stores, from the anchor's day on
    term_states: States  # at the anchor; they stand in for all that the encoding has learned
    adjustment: Adjustment  # without its shifts, which the draws have

    @property
    def encoding(self) -> Encoding:
        return self.backend.layout.encoding

    @property
    def coding(self) -> dict[str, Any]:
        """What all these series share, as JSON."""
        return {
            "encoding": self.encoding.to_json() | {"learned": {}},
            "structure": self.backend.layout.structure._asdict(),
            "drift": getattr(self.backend.layout, "drift", None),
            "graph_of": self.backend.graph_of,
            **{name: x for name, x in self.adjustment._asdict().items() if name != "shifts"},
        }

    @property
    def nbytes(self) -> int:
        arrays = [self.draws, self.gaussians, *self.state, *self.schedule.arrays.values()]
        return sum(x.nbytes for x in arrays) + sum(x.nbytes for own in self.term_states.values() for x in own.values())

    @property
    def kind(self) -> str:
        """Filters of one kind can be joined."""
        shapes = (self.draws.shape[1:], self.state.log_weight.shape[1:])
        return json.dumps(
            [self.coding, [list(x) for x in self.term_states.values()], self.anchor, shapes, self.schedule.mode]
        )

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        starts = np.cumsum([0, *(len(filters.series) for filters in parts)])
        recent = [x.recent.assign(**{SERIES: x.recent[SERIES] + at}) for x, at in zip(parts, starts, strict=False)]
        return dataclasses.replace(
            parts[0],
            draws=np.concatenate([filters.draws for filters in parts]),
            state=FilterState(*map(np.concatenate, zip(*(filters.state for filters in parts), strict=True))),
            gaussians=np.concatenate([filters.gaussians for filters in parts]),
            term_states=joined_states([filters.term_states for filters in parts]),
            series=pd.concat([filters.series for filters in parts], ignore_index=True),
            recent=stacked(recent),
            schedule=Schedule.joined([filters.schedule for filters in parts]),
            activity=stacked([x.activity for x in parts]).drop_duplicates(CELL).sort_values(CELL, ignore_index=True),
        )

    def take(self, positions: np.ndarray) -> Self:
        """Keep the series at these positions, which are in order."""
        recent = self.recent[self.recent[SERIES].isin(positions)]
        return dataclasses.replace(
            self,
            draws=self.draws[positions],
            state=FilterState(*(x[positions] for x in self.state)),
            gaussians=self.gaussians[positions],
            term_states=map_states(lambda x: x[positions], self.term_states),
            series=self.series.iloc[positions].reset_index(drop=True),
            recent=recent.assign(**{SERIES: np.searchsorted(positions, recent[SERIES])}),
            schedule=self.schedule.take(positions),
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
        activity = updated(self.activity, activity[activity["store"].isin(self.series["store"].unique())])
        named = window.assign(**{x: pd.Categorical(self.series[x])[window[SERIES].to_numpy()] for x in KEYS[1:]})
        statuses = self.schedule.follow(named, window[SERIES].to_numpy(), activity, rule.schedule)[0]
        passed = named[numbers <= anchor]
        grid = self._grid(with_statuses(window, statuses), np.arange(self.anchor, numbers.max(initial=anchor) + 1))
        design = self.encoding.design(grid, self.term_states, activity)
        design.panel.observed[:, 0] = 0.0
        term_states = self.encoding.fill(design, self.term_states, within=slice(1, keep + 1))
        self.encoding.fill(design, term_states, within=slice(keep + 1, None))
        state = FilterState(*(array.copy() for array in self.state))
        gaussians = self.gaussians.copy()
        states, lost = self.backend.carry_on(self.draws, design, state, gaussians, keep)
        lost = lost * self.series[["units_per_count"]].to_numpy()

        series, _ = cells = rows[SERIES].to_numpy(), calendar.number(rows["date"]) - self.anchor
        position = np.zeros(lost.shape, int)
        position[window[SERIES].to_numpy(), numbers - self.anchor] = np.arange(len(window))
        status, in_run = (x[position[cells]] for x in statuses.in_hindsight(rule.delisted_after))
        is_known = (design.panel.observed > 0) | (design.panel.inspected == FOUND_EMPTY)
        is_seen = is_known[cells] & (status == "on_sale")
        last_sale, lost_so_far = self._since_last_sale(design, lost * is_known)
        lift = self.adjustment.lift(states[:, 0], design, is_peer=not self.state.log_weight.size)[cells]
        p_oos, raised, lost = self._calibrated(states[series, :, cells[1]], lift, lost[cells], rule.threshold)
        found = {"p_oos": p_oos, "alert": raised & is_seen & ~in_run, "expected_lost": lost * is_seen}
        found["possibly_delisted"] = in_run
        converged = self.series["converged"].to_numpy()[series]
        table = rows[KEYS].assign(**found, inspected=rows[FINDING].notna(), converged=converged, status=status)
        since = np.where(last_sale[cells] < self.anchor + cells[1], last_sale[cells] + 1, np.nan)
        table["since"] = pd.Series(calendar.dates(np.nan_to_num(since).astype(int)), table.index).where(since == since)
        table["lost_so_far"] = np.maximum(lost_so_far[cells], table["expected_lost"])
        if self.encoding.stock_columns:
            given = self.draws, design.take(periods=slice(1, None)), self.term_states, states[:, 0, 1:]
            cause, book, saved = (x[series, cells[1] - 1] for x in find_causes(self.backend.layout, *given))
            table = table.assign(cause=np.where(table["alert"], cause, ""), book=book, to_save=lost * is_seen * saved)
        runs = statuses.long_runs(rule.delisted_after).join(self.series[["store", "product"]], on="series")

        price = design.periods.values["price"][:, keep] if "price" in columns else np.nan
        at_anchor = {"price": price, "last_sale": last_sale[:, keep], "lost_so_far": lost_so_far[:, keep]}
        if PROMOTION in columns and PROMOTION not in self.encoding.categories:
            at_anchor["promoted_for"] = self._promoted_for(design)[:, keep]
        moved = dataclasses.replace(
            self,
            anchor=anchor,
            term_states=term_states,
            state=state if keep else self.state,
            gaussians=gaussians,
            series=self.series.assign(**at_anchor),
            recent=window[numbers > anchor].reset_index(drop=True),
            schedule=self.schedule.follow(passed, passed[SERIES].to_numpy(), activity, rule.schedule)[1],
            activity=activity[activity["date"] >= design.periods.dates[keep].normalize()].reset_index(drop=True),
        )
        return moved, table, runs[runs["next_sale"].isna() | (runs["next_sale"] >= rows["date"].min())]

    def _since_last_sale(self, design: Design, lost: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """After each period, (J, T): the number of the last with a sale, or NaN; and the sales lost since then."""
        before, has_sale = self.series.reindex(columns=["last_sale", "lost_so_far"]), design.periods.counts > 0
        last = np.where(has_sale, design.periods.numbers, np.nan)
        last[:, 0], has_sale[:, 0], lost[:, 0] = before["last_sale"], False, 0.0
        return carried_forward(last), recur(before[["lost_so_far"]].fillna(0), ~has_sale, lost * ~has_sale)

    def _promoted_for(self, design: Design) -> np.ndarray:
        """After each period, (J, T): for how many the series has been marked as promoted."""
        is_marked = np.nan_to_num(design.periods.values[PROMOTION]) != 0
        goes_on = is_marked | ~design.periods.has_row
        goes_on[:, 0] = True
        return recur(self.series.reindex(columns=["promoted_for"]).fillna(0), goes_on, is_marked * 1.0)

    def _calibrated(
        self, states: np.ndarray, lift: np.ndarray, lost: np.ndarray, threshold: float | str
    ) -> tuple[np.ndarray, ...]:
        """From filtered states, (row, S): the chance of an empty shelf, whether to alert, and the sales lost."""
        plain = states.clip(0, 1)
        mean = self.adjustment.calibrated_states(plain.T, lift).T
        ratio = np.divide(mean[:, 0], plain[:, 0], out=np.ones(len(mean)), where=plain[:, 0] > 0)
        return (
            mean[:, 0],
            mean.argmax(axis=1) == 0 if isinstance(threshold, str) else mean[:, 0] > threshold,
            lost * ratio,
        )

    def _grid(self, window: pd.DataFrame, periods: np.ndarray) -> Grid:
        """Period 0 stands for all the past: it shows a sale if the series has begun, and the last price."""
        begun, calendar = np.asarray(self.state.belief[:, 0].any(axis=1)), self.encoding.calendar
        past = {SERIES: np.arange(len(begun)), "date": calendar.dates(periods)[0], "price": self.series["price"]}
        for name in filter(None, (self.encoding.count_column, self.encoding.exposure_column)):
            past[name] = np.where(begun, 1.0, np.nan)
        rows = stacked([pd.DataFrame(past), window]).reindex(columns=window.columns)
        return Grid(rows, self.series, periods, (rows[SERIES].to_numpy(), calendar.number(rows["date"]) - self.anchor))


def stacked(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Empty frames are left out, so that they have no say in the columns' types."""
    return pd.concat([frame for frame in frames if len(frame)] or frames[-1:], ignore_index=True)


def rewindable_periods(calendar: Calendar) -> int:
    """How far behind the newest period the anchor stays, and so how late a correction may come."""
    return calendar.periods_in(daily=2 if calendar.period == "hour" else 7, weekly=4, monthly=3)
