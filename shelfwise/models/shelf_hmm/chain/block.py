"""Many series that are coded alike, with all that carries their filters on. Products are mixed, so that
scoring a chain takes a few array operations per block rather than many per product.

A block holds each filter as it stood at an `anchor` period a little in the past, and the rows since. New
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

from shelfwise.data.calendar import Calendar
from shelfwise.data.delisting import shortest_run
from shelfwise.data.tables import KEYS
from shelfwise.models.shelf_hmm import kernel
from shelfwise.models.shelf_hmm.arrays import Structure
from shelfwise.models.shelf_hmm.decisions import detections, not_begun
from shelfwise.models.shelf_hmm.encoding import FINDING, Encoding, Grid, Scaling, carried_forward
from shelfwise.models.shelf_hmm.fit import ShelfFit

SERIES = "_series"  # a row's position in `Block.series`


class AlertRule(NamedTuple):
    threshold: float | str = 0.5
    delisted_after: int | None = None


@dataclass(frozen=True, eq=False)
class Block:
    encoding: Encoding  # without the centring, which is in `scaling`
    structure: Structure
    draws: np.ndarray  # (J, D, K) of float32
    scaling: Scaling
    anchor: int
    carried: kernel.Carried
    series: pd.DataFrame  # product, store, converged; and at the anchor: price, last_sale, zeros since it
    recent: pd.DataFrame  # SERIES, date, FINDING and the encoding's columns, after the anchor

    @classmethod
    def starting(cls, fit: ShelfFit, stores: Sequence[str], anchor: int) -> Iterator[Self]:
        """Blocks for some stores of one product, before their first row."""
        encoding, structure = fit.problem.encoding, fit.problem.layout.structure
        for is_new in (False, True):
            if chosen := [store for store in stores if (store not in fit.parameters.fitted) == is_new]:
                draws = np.stack([fit.parameters.of_store(store) for store in chosen]).astype(np.float32)
                unknown = dict.fromkeys(("price", "last_sale", "zeros"), np.nan)
                series = pd.DataFrame({"product": fit.product, "store": chosen, "converged": fit.converged, **unknown})
                recent = pd.DataFrame(
                    {SERIES: np.empty(0, int), "date": np.empty(0, "datetime64[ns]"), FINDING: np.nan}
                )
                carried = not_begun(draws, structure, is_new=is_new)
                yield cls(
                    encoding.unscaled(), structure, draws, encoding.scaling(chosen), anchor, carried, series, recent
                )

    @property
    def kind(self) -> str:
        """Blocks of one kind can be joined."""
        shapes = (self.draws.shape[1:], self.carried.log_weight.shape[1:])
        return json.dumps([dataclasses.asdict(self.encoding), self.structure, self.anchor, shapes])

    @classmethod
    def joined(cls, blocks: Sequence[Self]) -> Self:
        starts = np.cumsum([0, *(len(block.series) for block in blocks)])
        recent = [x.recent.assign(**{SERIES: x.recent[SERIES] + at}) for x, at in zip(blocks, starts, strict=False)]
        return dataclasses.replace(
            blocks[0],
            draws=np.concatenate([block.draws for block in blocks]),
            scaling=Scaling(*map(np.concatenate, zip(*(block.scaling for block in blocks), strict=True))),
            carried=kernel.Carried(*map(np.concatenate, zip(*(block.carried for block in blocks), strict=True))),
            series=pd.concat([block.series for block in blocks], ignore_index=True),
            recent=stacked(recent),
        )

    def locate(self, rows: pd.DataFrame) -> pd.DataFrame:
        """The rows that are of this block's series, with their position in SERIES."""
        keys = self.series[["product", "store"]].rename_axis(SERIES).reset_index()
        return rows.merge(keys, on=["product", "store"])

    def advance(self, rows: pd.DataFrame, anchor: int, rule: AlertRule) -> tuple[Self, pd.DataFrame, pd.DataFrame]:
        """Take in located rows later than the old anchor, and move to a new one.

        Gives the new block, the detections for those rows, and the series that may be delisted.
        """
        calendar, columns = self.encoding.calendar, [SERIES, "date", FINDING, *self.encoding.columns]
        if FINDING not in rows:
            rows = rows.merge(self.recent[[SERIES, "date", FINDING]], how="left")
        window = stacked([self.recent, rows[columns]]).drop_duplicates([SERIES, "date"], keep="last")
        window = window.reindex(columns=columns).sort_values([SERIES, "date"], ignore_index=True)
        numbers, keep = calendar.number(window["date"]), anchor - self.anchor
        dates = calendar.dates(np.arange(self.anchor, numbers.max(initial=anchor) + 1))
        grid = self._grid(window, dates)
        panel = self.encoding.panel(grid, self.scaling)
        panel.observed[:, 0] = 0.0
        carried = kernel.Carried(*(array.copy() for array in self.carried))
        states, lost = kernel.filter_on(self.draws, self.structure, panel, carried, keep)

        counts = grid.numbers(self.encoding.count_column)
        last_sale, zeros = self._final_runs(counts)
        is_delisted = zeros >= shortest_run(calendar, rule.delisted_after)
        series, periods = rows[SERIES].to_numpy(), calendar.number(rows["date"])
        in_run = is_delisted[series] & (periods > last_sale[series])
        found = detections(panel, states, lost, (series, periods - self.anchor), rule.threshold, in_run)
        table = rows[KEYS].assign(
            **found, inspected=rows[FINDING].notna(), converged=self.series["converged"].to_numpy()[series]
        )
        delisted = self.series.loc[is_delisted, ["store", "product"]].assign(
            last_sale=calendar.dates(last_sale[is_delisted].astype(int)), zeros=zeros[is_delisted].astype(int)
        )

        at_anchor = dict(zip(("last_sale", "zeros"), self._final_runs(counts[:, : keep + 1]), strict=True))
        if "price" in columns:
            at_anchor["price"] = carried_forward(grid.numbers("price"))[:, keep]
        moved = dataclasses.replace(
            self,
            anchor=anchor,
            carried=carried if keep else self.carried,
            series=self.series.assign(**at_anchor),
            recent=window[numbers > anchor].reset_index(drop=True),
        )
        return moved, table, delisted

    def _grid(self, window: pd.DataFrame, dates: np.ndarray) -> Grid:
        """Period 0 stands for all the past: it shows a sale if the series has begun, and the last price."""
        begun = np.asarray(self.carried.belief[:, 0].any(axis=1))
        past = {SERIES: np.arange(len(begun)), "date": dates[0], "price": self.series["price"]}
        for name in filter(None, (self.encoding.count_column, self.encoding.exposure_column)):
            past[name] = np.where(begun, 1.0, np.nan)
        rows = stacked([pd.DataFrame(past), window]).reindex(columns=window.columns)
        periods = self.encoding.calendar.number(rows["date"]) - self.anchor
        return Grid(rows, len(begun), dates, (rows[SERIES].to_numpy(), periods))

    def _final_runs(self, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The period of each series' last sale and its zeros since, both NaN if it has never sold."""
        periods = np.arange(counts.shape[1])
        latest = ((counts > 0) * periods).max(axis=1)
        zeros = ((counts == 0) & (periods > latest[:, None])).sum(axis=1)
        earlier = self.series
        return np.where(latest > 0, self.anchor + latest, earlier["last_sale"]), zeros + np.where(
            latest > 0, 0, earlier["zeros"]
        )


def stacked(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Empty frames are left out, so that they have no say in the columns' types."""
    return pd.concat([frame for frame in frames if len(frame)] or frames[-1:], ignore_index=True)


def rewindable_periods(calendar: Calendar) -> int:
    """How far behind the newest period the anchor stays, and so how late a correction may come."""
    return {"hour": 2 * calendar.hours_per_day, "day": 7, "week": 4, "month": 3}[calendar.period]
