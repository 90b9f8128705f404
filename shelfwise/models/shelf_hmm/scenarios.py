"""The covariates and traffic of coming periods: those that are given, and the rest as in recent weeks.

Each scenario borrows what is not given from a stretch of the series' own past that began on the same weekday and hour.
So a forecast's interval includes the chance of a busy day or a promotion. A borrowed price stays as it is now until
that stretch's own price changed, and stretches that began near today's price are the likelier.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from shelfwise.data.availability.schedule import FLAGS, OPEN, with_flags
from shelfwise.data.readers.joining import with_labels
from shelfwise.kernels.shelf.arrays import Panel
from shelfwise.models.shelf_hmm.encoding import CALENDAR_TERMS, FINDING, Grid
from shelfwise.models.shelf_hmm.filters import SERIES, Filters

_STRETCHES = 12
_PRICE_GAP, _LEAST_WEIGHT = 0.5, 0.02  # a price 5% away counts 1 / e times as much, and none counts for nothing


class Scenarios(NamedTuple):
    """A of them, for one series over T periods."""

    demand_covariates: np.ndarray  # (A, P, T)
    transition_covariates: np.ndarray  # (A, R, T)
    exposure: np.ndarray  # (A, T)
    clock: np.ndarray  # (C, T)
    chance: np.ndarray  # (A,)


class Outlook:
    """For the series of some `filters`, from their anchor to the last of the `future` rows. All rows are located."""

    def __init__(self, filters: Filters, past: pd.DataFrame, future: pd.DataFrame) -> None:
        encoding, calendar, count = filters.encoding, filters.encoding.calendar, len(filters.series)
        self.filters, self.terms = filters, encoding.demand_terms + encoding.transition_terms
        self.cells = future[SERIES].to_numpy(), calendar.number(future["date"]) - filters.anchor - 1
        self.periods = filters.anchor + 1 + np.arange(self.cells[1].max() + 1)
        self.cycle = 7 * calendar.periods_per_day if calendar.period in ("hour", "day") else 1
        self.cycles = -(-len(self.periods) // self.cycle)

        grid = Grid(with_flags(future), count, calendar.dates(self.periods), self.cells)
        self.panel, self.planned = self._coded(grid)
        self.is_given = np.stack(
            [
                *(self._given(grid, x.source, x.is_flag or bool(x.categories)) for x in self.terms),
                self._given(grid, encoding.exposure_column, False),
            ],
            axis=1,
        )
        self.past, self.seen, ages = self._recent(past)
        # A fits folder has the fitted weeks and the last one, and long after a fit only the latter is like today.
        self.lengths = (ages < ages[:, -1:] + ages.shape[1]).sum(axis=1)

        is_open, listed = (grid.numbers(flag) for flag in FLAGS)
        # Most exports have no rows for the days on which a store is shut.
        is_shut = ~self.seen.any(axis=1) & (np.isfinite(ages).sum(axis=1) >= 3)[:, None]
        is_shut = is_shut[:, np.arange(len(self.periods)) % self.cycle]
        self.status = filters.schedule.ahead(self.periods, is_open, listed, is_shut)
        self.status[(self.status == "on_sale") & (ages[:, -1:] > (1 if self.cycle > 1 else 2))] = "stale"

    def of_series(self, j: int) -> Scenarios:
        length, steps = max(self.lengths[j], 1), np.arange(len(self.periods))
        past, seen = self.past[j, :, -length:].copy(), self.seen[j, -length:]
        if self.filters.encoding.exposure_column:
            usual = past[-1][seen].mean() if seen.any() else float(self.filters.encoding.mean_exposure is not None)
            by_slot = np.where(seen.any(axis=0), (past[-1] * seen).sum(axis=0) / seen.sum(axis=0).clip(1), usual)
            past[-1] = np.where(seen, past[-1], by_slot).round(0 if self.filters.encoding.mean_exposure is None else 12)
        starts = np.arange(length - self.cycles + 1 if length >= _STRETCHES + self.cycles - 1 else length)
        values = past[:, (starts[:, None] + steps // self.cycle) % length, steps % self.cycle].swapaxes(0, 1)
        chance, scaling = np.ones(len(starts)), self.filters.scaling
        for at in (at for at, term in enumerate(self.terms) if term.source == "price"):
            now = np.nan_to_num((self.filters.series["price"].iloc[j] - scaling.centre[j, at]) / scaling.scale[j, at])
            before = np.append(past[at, 0, 0], past[at, :, -1])[starts]
            has_changed = np.logical_or.accumulate(~np.isclose(values[:, at], before[:, None]), axis=1)
            values[:, at] = np.where(has_changed, values[:, at], now)
            if not self.is_given[j, at].all():
                chance = np.exp(-abs(before - now) / _PRICE_GAP) + _LEAST_WEIGHT
        values, split = np.where(self.is_given[j], self.planned[j], values), len(self.filters.encoding.demand_terms)
        return Scenarios(
            values[:, :split], values[:, split:-1], values[:, -1], self.panel.clock[j], chance / chance.sum()
        )

    def _coded(self, grid: Grid) -> tuple[Panel, np.ndarray]:
        """The panel, and its covariates and then its exposure as one array, (J, term + 1, T)."""
        encoding = self.filters.encoding
        rows = with_labels(grid.rows, encoding.categories).reindex(columns=encoding.columns)
        rows = rows.assign(**{encoding.count_column: 1.0, FINDING: np.nan})
        panel = encoding.panel(grid._replace(rows=rows), self.filters.scaling)
        return panel, np.hstack([panel.demand_covariates, panel.transition_covariates, panel.exposure[:, None]])

    @staticmethod
    def _given(grid: Grid, column: str | None, blank_counts: bool) -> np.ndarray:
        if column not in grid.rows:
            return np.full((grid.series, len(grid.dates)), column is None or column in CALENDAR_TERMS)
        return np.asarray(grid.spread(grid.rows[column].notna() | blank_counts) == 1)

    def _recent(self, rows: pd.DataFrame) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each series' latest weeks that have rows: coded, (J, term + 1, week, slot); which slots had one; and
        how many weeks ago each was, or inf.
        """
        filters, most, count = self.filters, _STRETCHES + self.cycles - 1, len(self.filters.series)
        calendar, rows = filters.encoding.calendar, rows[rows[OPEN] != 0]
        week, slot = np.divmod(calendar.number(rows["date"]) - filters.anchor - 1, self.cycle)
        series = rows[SERIES].to_numpy()
        age = pd.Series(-week).groupby(series).rank(method="dense").to_numpy(int)
        kept, dates = age <= most, calendar.dates(filters.anchor + 1 + np.arange(-most * self.cycle, 0))
        cells = series[kept], ((most - age) * self.cycle + slot)[kept]
        grid, ages = Grid(rows[kept], count, dates, cells), np.full((count, most), np.inf)
        ages[series[kept], most - age[kept]] = -week[kept]
        panel, coded = self._coded(grid)
        return coded.reshape(count, -1, most, self.cycle), panel.observed.reshape(count, most, -1) > 0, ages
