"""Score new periods from the saved filters, without fitting."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from shelfwise.data.errors import InputError
from shelfwise.data.joining import check_continues, of_products, silent_zeros, with_labels
from shelfwise.data.options import ReadOptions
from shelfwise.data.schedule import FLAGS, with_flags
from shelfwise.data.tables import KEYS, Sales, with_text_keys
from shelfwise.inference.progress import tracked
from shelfwise.inference.sampling import settle_cores
from shelfwise.models.shelf_hmm.chain.block import SERIES, AlertRule, Block, rewindable_periods, stacked
from shelfwise.models.shelf_hmm.chain.folder import FitsFolder, sole_use

EVENTS = {
    "gap": "series had periods with no row; the filter ran on through them unobserved",
    "corrected": "series had a period corrected",
    "repeated": "series had a period that was already scored, unchanged",
    "silent": "series had no row though their store traded, which counts as zero sales",
    "new_store": "series are of a new store, and were scored from the product's population",
    "too_old": "series had rows too old to rewind to, which were not scored; run detect to take them in",
    "unknown_product": "series are of a product with no fit, and were not scored; run detect to fit it",
}


class Scored(NamedTuple):
    detections: pd.DataFrame
    long_runs: pd.DataFrame
    events: pd.DataFrame  # store, product, event, and the first date it concerns


def _events(rows: pd.DataFrame, event: str) -> pd.DataFrame:
    firsts = rows[KEYS].sort_values("date").drop_duplicates(["store", "product"])
    return firsts.assign(event=event)[["store", "product", "event", "date"]]


@dataclass
class _Night:
    later: Sales
    rows: pd.DataFrame
    rule: AlertRule

    def take_in(self, block: Block) -> tuple[Block, Scored]:
        calendar, encoding = block.encoding.calendar, block.encoding
        check_continues(calendar, encoding.columns, self.later)
        given = self.rows[self.rows["product"].isin(block.series["product"].unique())]
        series = block.series[["product", "store"]]
        # A file that corrects one product says nothing against the rows already scored for the others.
        silent = block.locate(silent_zeros(self.later, calendar, series, given, block.recent.join(series, on=SERIES)))
        silent = silent[calendar.number(silent["date"]) > block.anchor]
        rows = with_flags(stacked([silent, block.locate(given)])).reindex(
            columns=[SERIES, *KEYS, *FLAGS, *encoding.columns]
        )
        too_old = calendar.number(rows["date"]) <= block.anchor
        events = [_events(silent, "silent"), _events(rows[too_old], "too_old")]
        rows = with_labels(rows[~too_old].reset_index(drop=True), encoding.categories)
        moved, table, runs = block.advance(rows, self.later.activity, self._next_anchor(block), self.rule)
        return moved, Scored(table, runs, stacked(events + self._changes(block, rows)))

    def _next_anchor(self, block: Block) -> int:
        """Never past this file's start, so that it can be run again, nor past what was scored before."""
        calendar = block.encoding.calendar
        first, last = calendar.number([self.rows["date"].min(), self.rows["date"].max()])
        reached = calendar.number(block.recent["date"]).max(initial=block.anchor)
        gap = self.rows["date"].max() - calendar.dates(np.array([reached]))[0]
        if gap.days > ReadOptions.max_gap:
            raise InputError(
                f"{self.later.reading.source}: it ends {gap.days:,} days after the sales last scored. "
                "Mend the year, or run detect again."
            )
        return int(max(block.anchor, min(last - rewindable_periods(calendar), first - 1, reached)))

    def _changes(self, block: Block, rows: pd.DataFrame) -> list[pd.DataFrame]:
        if not len(block.recent):
            return []
        calendar, both = (
            block.encoding.calendar,
            rows.merge(block.recent, on=[SERIES, "date"], suffixes=("", " before")),
        )
        differs = np.zeros(len(both), dtype=bool)
        for name in block.recent.columns.intersection([*FLAGS, *block.encoding.columns]):
            now, before = both[name].astype(object), both[f"{name} before"].astype(object)
            is_new = now.notna() & before.notna() if name == "price" else now.notna() | before.notna()
            differs |= ((now != before) & is_new).to_numpy()
        known = stacked([block.recent, rows])
        held = pd.MultiIndex.from_arrays([known[SERIES], calendar.number(known["date"])])
        previous = calendar.number(rows["date"]) - 1
        gaps = rows[~pd.MultiIndex.from_arrays([rows[SERIES], previous]).isin(held) & (previous > block.anchor)]
        return [_events(both[differs], "corrected"), _events(both[~differs], "repeated"), _events(gaps, "gap")]


def score(path: Path, later: Sales, rule: AlertRule, *, cores: int | None = None, progress: bool = True) -> Scored:
    """Detections for the rows of `later`. The folder's filters move on, so that the next call continues."""
    later = of_products(later, list(FitsFolder.open(path)))  # before locking, which needs the folder to be there
    rule = rule._replace(schedule=later.schedule)
    with sole_use(path):
        folder, night = FitsFolder.open(path), _Night(later, with_text_keys(later.rows), rule)

        def through(name: str) -> tuple[pd.DataFrame, Scored]:
            block = folder.read_block(name)
            moved, scored = night.take_in(block)
            if moved.anchor != block.anchor or not (
                moved.recent.equals(block.recent) and moved.activity.equals(block.activity)
            ):
                folder.write_state(name, moved)
            return block.series[["product", "store"]], scored

        names = list(folder.index["blocks"])
        with ThreadPoolExecutor(settle_cores(cores)) as pool:
            known, parts = map(
                list, zip(*tracked(pool.map(through, names), len(names), "Scoring blocks", progress), strict=True)
            )
        marked = night.rows.merge(stacked(known), how="left", indicator=True)
        strange = marked[marked["_merge"] == "left_only"].drop(columns="_merge")
        is_fitted = strange["product"].isin(list(folder))
        events = [_events(strange[is_fitted], "new_store"), _events(strange[~is_fitted], "unknown_product")]
        for product, rows in strange[is_fitted].groupby("product"):
            fit = folder[product]
            before = fit.sales.calendar.number([night.rows["date"].min()])[0] - rewindable_periods(fit.sales.calendar)
            for block in Block.starting(fit, sorted(rows["store"].unique()), int(before)):
                moved, scored = night.take_in(block)
                folder.add_block(moved)
                parts.append(scored)
        if is_fitted.any():
            folder.commit()
    return Scored(
        stacked([part.detections for part in parts]).sort_values(["product", "store", "date"], ignore_index=True),
        stacked([part.long_runs for part in parts]).sort_values(["product", "store"], ignore_index=True),
        stacked(events + [part.events for part in parts]).sort_values(["event", "product", "store"], ignore_index=True),
    )
