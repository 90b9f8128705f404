"""The covariates and traffic of coming periods: those that are given, and the rest as in recent weeks.

Each scenario borrows what is not given from a stretch of the series' own past that began on the same weekday and hour.
So a forecast's interval includes the chance of a busy day. Where a column's level has been moving, as traffic does
after a holiday season, a scenario starts from today's level and borrows the changes.

Promotions and prices are the retailer's own decisions, so none is invented: one that is running goes on for its usual
length. Only a standing policy, which will meet promotions that are not yet planned, has them recur as in the past year.
"""

import dataclasses
from collections.abc import Mapping

import numpy as np
import pandas as pd

from shelfwise.data.availability.schedule import FLAGS, OPEN, with_flags
from shelfwise.data.availability.sell_outs import weekdays_gone_silent
from shelfwise.data.cleaning.promotions import PROMOTION
from shelfwise.data.readers.joining import with_labels
from shelfwise.models.shelf_hmm.design.encoding import Design, map_states
from shelfwise.models.shelf_hmm.design.grid import FINDING, Grid
from shelfwise.models.shelf_hmm.forecast.promotions import NO_PROMOTIONS, PRICE_CUT, find_promotions
from shelfwise.models.shelf_hmm.states.filters import SERIES, Filters
from shelfwise.models.shelf_hmm.states.summaries import Ranges
from shelfwise.models.shelf_hmm.terms.neighbours import LIFT

_STRETCHES = 12
_STRETCHES_WITH_PROMOTIONS = 52  # a product may have only one or two in a year
_HABIT_WEEKS = 4  # a promotion on the same weekday of all recent weeks, and at least so many, is part of the week
_CLEAR_TREND = 4  # standard errors of the mean change


class Outlook:
    """For the series of some `filters`, from their anchor to the last of the `future` rows. All rows are located."""

    def __init__(
        self,
        filters: Filters,
        past: pd.DataFrame,
        future: pd.DataFrame,
        ranges: Mapping[str, Ranges],
        promotions_recur: bool,
    ) -> None:
        self.products = filters.series["product"].tolist()
        self.ranges, self.doubts = ranges, dict[tuple[str, str], str]()  # the first of each kind, for each column
        self.filters, encoding, calendar = filters, filters.encoding, filters.encoding.calendar
        self.cells = future[SERIES].to_numpy(), calendar.number(future["date"]) - filters.anchor - 1
        self.periods = filters.anchor + 1 + np.arange(self.cells[1].max() + 1)
        self.cycle = 7 * calendar.periods_per_day if calendar.period in ("hour", "day") else 1
        self.cycles = -(-len(self.periods) // self.cycle)
        self.promotions_recur = promotions_recur  # they are then borrowed like any other column
        self.promotions, todays_prices = find_promotions(past, filters)
        if promotions_recur and "price" in encoding.sources:
            past = past.assign(price=todays_prices)
        self.stretches = _STRETCHES_WITH_PROMOTIONS if promotions_recur and self.promotions else _STRETCHES

        grid = Grid(with_flags(future), filters.series, self.periods, self.cells)
        self.design, self.planned = self._values(grid)
        self.is_given = np.stack([self._given(grid, x) for x in (*encoding.sources, encoding.exposure_column)], axis=1)
        self.past, self.seen, ages = self._recent(past)
        # A fits folder has the fitted weeks and the last one, and long after a fit only the latter is like today.
        self.lengths = (ages < ages[:, -1:] + ages.shape[1]).sum(axis=1)

        is_open, listed = (grid.numbers(flag) for flag in FLAGS)
        # Most exports have no rows for the days on which a store is shut.
        is_shut = ~self.seen[:, -_STRETCHES:].any(axis=1) & (np.isfinite(ages).sum(axis=1) >= 3)[:, None]
        is_shut = is_shut[:, np.arange(len(self.periods)) % self.cycle]
        self.status = filters.schedule.ahead(self.periods, filters.series["product"], is_open, listed, is_shut)
        if (is_idle := self.status == "not_offered").any():
            weekday, hour = calendar.slots(self.periods)
            used_to_sell = weekdays_gone_silent(
                past, past[SERIES].to_numpy(), len(filters.series), encoding.stock_columns
            )
            self.status[is_idle & used_to_sell[:, weekday] & ~filters.schedule.idle[:, hour]] = "silent"
        self.status[(self.status == "on_sale") & (ages[:, -1:] > (1 if self.cycle > 1 else 2))] = "stale"

    def of_series(self, j: int) -> Design:
        """A row for each equally likely scenario. The columns of terms that depend on sales are left at zero."""
        encoding, length, steps = self.filters.encoding, max(self.lengths[j], 1), np.arange(len(self.periods))
        past, seen = self.past[j, :, -length:].copy(), self.seen[j, -length:]
        if encoding.exposure_column:
            usual = past[-1][seen].mean() if seen.any() else float(not encoding.has_trials)
            by_slot = np.where(seen.any(axis=0), (past[-1] * seen).sum(axis=0) / seen.sum(axis=0).clip(1), usual)
            past[-1] = np.where(seen, past[-1], by_slot).round(0 if encoding.has_trials else 12)
        starts = np.arange(length - self.cycles + 1 if length >= _STRETCHES + self.cycles - 1 else length)
        values = past[:, (starts[:, None] + steps // self.cycle) % length, steps % self.cycle].swapaxes(0, 1)
        levels = past.sum(axis=2, where=seen) / seen.sum(axis=1).clip(1)
        for at, name in enumerate([*encoding.sources, encoding.exposure_column]):
            is_number = name and name not in ("price", PROMOTION, *encoding.flags, *encoding.categories)
            if is_number and not self.is_given[j, at].all():
                values[:, at] = self._from_todays_level(j, str(name), values[:, at], levels[at], starts)
        if not self.promotions_recur:
            self._set_promotions(j, values, past, seen)
        *columns, exposure = np.where(self.is_given[j], self.planned[j], values).swapaxes(0, 1)
        has_demand = ~np.isin(self.status[j], ["closed", "not_offered", "not_listed"])
        columns = [self._within_reach(j, *pair, has_demand) for pair in zip(encoding.sources, columns, strict=True)]
        exposure = exposure * has_demand
        panel, periods = self.design.take(same := np.full(len(starts), j))
        periods = dataclasses.replace(
            periods, exposure=exposure, values=dict(zip(encoding.sources, columns, strict=True))
        )
        design = Design(panel._replace(exposure=exposure, counts=0 * exposure), periods)
        settled = [term for term in encoding.terms if not (term.has_memory or term.others)]
        encoding.fill(design, map_states(lambda x: x[same], self.filters.term_states), settled)
        return design

    def _set_promotions(self, j: int, values: np.ndarray, past: np.ndarray, seen: np.ndarray) -> None:
        """Put promotions and prices in the place of the borrowed `values`, which are (scenario, column, period)."""
        sources, steps = self.filters.encoding.sources, np.arange(len(self.periods))
        now = self.promotions.get(j, NO_PROMOTIONS)
        is_promoted = steps < now.periods_left(len(values), self.cycle)[:, None]

        def is_habit(was_promoted: np.ndarray) -> np.ndarray:
            every_week = (was_promoted | ~seen).all(axis=0) & (seen.sum(axis=0) >= _HABIT_WEEKS)
            return np.asarray(every_week[steps % self.cycle])

        if PROMOTION in sources:
            at = sources.index(PROMOTION)
            latest = past[at][seen][-1] if seen.any() else now.unpromoted
            otherwise = np.where(is_habit(past[at] != now.unpromoted), values[:, at], now.unpromoted)
            values[:, at] = np.where(is_promoted, latest, otherwise)
            flags = np.where(self.is_given[j, at], self.planned[j, at], values[:, at])
            is_unmarked_cut = is_promoted & (latest == now.unpromoted)
            is_promoted = (flags != now.unpromoted) | is_unmarked_cut
        if "price" in sources:
            at = sources.index("price")
            usual = self.design.periods.usual["price"][j, 0]
            regular, promoted = np.nan_to_num([now.regular_price, now.promoted_price], nan=usual)
            weeks_highest = past[at].max(axis=1, where=seen, initial=0, keepdims=True)
            is_promoted = is_promoted | is_habit(past[at] < PRICE_CUT * np.minimum(weeks_highest, regular))
            values[:, at] = np.where(is_promoted, promoted, regular)

    def _from_todays_level(
        self, j: int, name: str, borrowed: np.ndarray, levels: np.ndarray, starts: np.ndarray
    ) -> np.ndarray:
        """As they are, unless the last week's level has told the next one's better than the mean level has."""
        encoding, weeks = self.filters.encoding, np.arange(len(self.periods)) // self.cycle
        is_traffic = name == encoding.exposure_column
        levels = np.log(levels.clip(1e-9)) if is_traffic else levels
        changes = np.diff(levels)
        if len(changes) < 3 or not (changes**2).mean() < levels.var():
            return borrowed
        if abs(changes.mean()) < _CLEAR_TREND * changes.std() / np.sqrt(len(changes)):
            changes = changes - changes.mean()
        elif not is_traffic:
            doubt = f"{name!r} has been rising or falling steadily, and is taken to go on so. Give its coming values."
            self.doubts.setdefault((name, "trend"), f"{self._name(j)}: {doubt}")
        own = starts[:, None] + np.arange(self.cycles)
        shift = (levels[-1] + changes[own % len(changes)].cumsum(axis=1) - levels[own % len(levels)])[:, weeks]
        return (borrowed * np.exp(shift)).round(0 if encoding.has_trials else 12) if is_traffic else borrowed + shift

    def _within_reach(self, j: int, name: str, values: np.ndarray, has_demand: np.ndarray) -> np.ndarray:
        """A straight line is followed beyond the fitted values only as far again as they span."""
        if name not in (ranges := self.ranges[self.products[j]]):
            return values
        low, high = np.multiply(ranges[name], self.design.periods.usual[name][j, 0] if name == "price" else 1)
        held = values.clip(2 * low - high, 2 * high - low)
        values = np.where(has_demand, values, held)
        if not np.allclose(held, values, rtol=0.02):
            given, taken = (x.flat[np.abs(held - values).argmax()] for x in (values, held))
            doubt = f"the fit saw {name!r} only from {low:.4g} to {high:.4g}, so the data say nothing of {given:.4g}"
            self.doubts.setdefault((name, "range"), f"{self._name(j)}: {doubt}. It is forecast as for {taken:.4g}.")
        return np.asarray(held)

    def _name(self, j: int) -> str:
        return "Product {product!r} in {store!r}".format_map(self.filters.series.iloc[j])

    def _values(self, grid: Grid) -> tuple[Design, np.ndarray]:
        """The design, and the columns that the terms read and then the exposure as one array, (J, column + 1, T)."""
        encoding = self.filters.encoding
        rows = with_labels(grid.rows, encoding.categories).reindex(columns=encoding.columns)
        rows = rows.assign(**{encoding.count_column: 1.0, FINDING: np.nan})
        rows = rows.drop(columns=list({*encoding.stock_columns} - {*encoding.sources}))  # orders will change the stock
        design = encoding.design(grid._replace(rows=rows), self.filters.term_states)
        return design, np.stack([*(design.periods[name] for name in encoding.sources), design.panel.exposure], axis=1)

    def _given(self, grid: Grid, column: str | None) -> np.ndarray:
        if column not in grid.rows:
            return np.full((len(grid.series), len(grid.periods)), column in (None, LIFT))  # neighbours will be stocked
        blank_counts = column in (*self.filters.encoding.flags, *self.filters.encoding.categories)
        return np.asarray(grid.spread(grid.rows[column].notna() | blank_counts) == 1)

    def _recent(self, rows: pd.DataFrame) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each series' latest weeks that have rows: their values, (J, column + 1, week, slot); which slots had one; and
        how many weeks ago each was, or inf.
        """
        filters, most, count = self.filters, self.stretches + self.cycles - 1, len(self.filters.series)
        calendar, rows = filters.encoding.calendar, rows[rows[OPEN] != 0]
        week, slot = np.divmod(calendar.number(rows["date"]) - filters.anchor - 1, self.cycle)
        series = rows[SERIES].to_numpy()
        age = pd.Series(-week).groupby(series).rank(method="dense").to_numpy(int)
        kept, periods = age <= most, filters.anchor + 1 + np.arange(-most * self.cycle, 0)
        cells = series[kept], ((most - age) * self.cycle + slot)[kept]
        grid, ages = Grid(rows[kept], filters.series, periods, cells), np.full((count, most), np.inf)
        ages[series[kept], most - age[kept]] = -week[kept]
        design, values = self._values(grid)
        return values.reshape(count, -1, most, self.cycle), design.panel.observed.reshape(count, most, -1) > 0, ages
