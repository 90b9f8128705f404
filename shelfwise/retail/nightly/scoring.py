"""Score new periods from the saved filters, without fitting."""

import dataclasses
import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from shelfwise.data.activity import CELL, FIGURES, activity_of
from shelfwise.data.availability.schedule import FLAGS, with_flags
from shelfwise.data.calendar import Calendar
from shelfwise.data.cleaning.outliers import CONFIRM
from shelfwise.data.errors import DataWarning, InputError
from shelfwise.data.options import ReadOptions
from shelfwise.data.progress import tracked
from shelfwise.data.readers.joining import of_products, silent_zeros, wild_counts, with_labels
from shelfwise.data.tables import KEYS, Sales, series_in, sold_in, with_text_keys
from shelfwise.inference.sampling import resolve_cores
from shelfwise.models.shelf_hmm.design.grid import FINDING
from shelfwise.models.shelf_hmm.states.filters import SERIES, AlertRule, Filters, rewindable_periods, stacked
from shelfwise.models.shelf_hmm.states.thresholds import daily_peaks, for_budget
from shelfwise.models.shelf_hmm.states.today import with_prices
from shelfwise.retail import doubts, kept_stock
from shelfwise.retail.nightly.new_products import add_new_products
from shelfwise.retail.nightly.unreported import marked_where_cut
from shelfwise.retail.store.folder import ShelfFolder, anchor_before

EVENTS = {
    "gap": "series had periods with no row; the filter ran on through them unobserved",
    "corrected": "series had a period corrected",
    "repeated": "series had a period that was already scored, unchanged",
    "silent": "series had no row though their store traded, which counts as zero sales",
    "new_store": "series are of a new store, and were scored from the product's population",
    "new_product": "series are of a new product, and were scored from the chain's level and these rows",
    "too_old": "series had rows too old to rewind to, which were not scored; run detect to take them in",
    "unknown_product": "series have no fit that covers them, and were not scored; run detect to fit them",
    "outlier": "series had a wild value or a stray date, which was left out; --outliers keep confirms it",
    "jump": "series skipped far ahead; a forecast ignores that until a later night follows; undo takes it back",
    "missing_store": "series are of stores with no row in the last period, so their last alerts stand",
    "incomplete_store": "series are of stores whose rows stop short, and were not scored; --absent zero says none sold",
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
    whole: pd.DataFrame  # the stores and periods of which the file has all the sales
    reached: pd.Timestamp  # the last date that was scored, and confirmed

    def __post_init__(self) -> None:
        """Whatever needs all the rows is found once. For each block of filters, it would grow with their square."""
        self.positions = self.rows.groupby("product").indices
        self.first, self.last = self.rows["date"].min(), self.rows["date"].max()
        self.last_day_stores = set(self.rows.loc[self.rows["date"] >= self.last.normalize(), "store"].unique())

    def take_in(self, filters: Filters) -> tuple[Filters, Scored]:
        calendar, encoding = filters.encoding.calendar, filters.encoding
        encoding.check_continued_by(self.later)
        filters = doubts.without_belied_jump(filters, self.later)
        own, wild = self._own_rows(filters)
        series = filters.series[["product", "store"]]
        # A file that corrects one product says nothing against the rows already scored for the others.
        silent = filters.locate(silent_zeros(self.later, calendar, series, own, filters.recent.join(series, on=SERIES)))
        silent = silent[calendar.number(silent["date"]) > filters.anchor]
        rows = with_flags(stacked([silent, self._silent_before(filters, own), filters.locate(own)])).reindex(
            columns=[SERIES, *KEYS, *FLAGS, *encoding.columns]
        )
        too_old = calendar.number(rows["date"]) <= filters.anchor
        events = [_events(silent, "silent"), _events(rows[too_old], "too_old"), _events(wild, "outlier")]
        rows = with_labels(rows[~too_old].reset_index(drop=True), encoding.categories)
        moved, table, runs = filters.advance(rows, self.later.activity, self._next_anchor(filters), self.rule)
        ahead = rows[calendar.number(rows["date"]) > doubts.last_confirmed(moved)]
        events += [_events(ahead, "jump"), *self._missing_stores(moved), *self._changes(filters, rows)]
        return moved, Scored(table, runs, stacked(events))

    def _own_rows(self, filters: Filters) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Those of the filters' products, with any wild count as unknown; and the rows that had one."""
        positions = [at for product in filters.series["product"].unique() for at in self.positions.get(product, ())]
        own, name = self.rows.iloc[sorted(positions)], filters.encoding.count_column
        if self.later.is_confirmed:
            return own, own.iloc[:0]
        known = filters.series[["product", "store"]].assign(largest=doubts.largest_counts(filters))
        largest = own[["product", "store"]].merge(known, how="left")["largest"].to_numpy()
        is_wild = wild_counts(own, name, largest, self.later.reading.source)
        return own.assign(**{name: own[name].mask(is_wild)}), own[is_wild]

    def _missing_stores(self, moved: Filters) -> list[pd.DataFrame]:
        """Of a night's file, not of a correction. The rows of a store that came in an earlier file still stand."""
        day = self.last.normalize()
        if day < self.reached.normalize():
            return []
        seen = {*moved.activity.loc[moved.activity["date"] >= day, "store"], *self.last_day_stores}
        series = moved.series.assign(date=day)
        is_cut = series["store"].isin([store for store, _ in self.later.cut_short])
        has_row = series.index.isin(moved.recent.loc[moved.recent["date"] >= day, SERIES])
        return [
            _events(series[~series["store"].isin(seen)], "missing_store"),
            _events(series[is_cut & ~has_row], "incomplete_store"),
        ]

    def _silent_before(self, filters: Filters, own: pd.DataFrame) -> pd.DataFrame:
        """Zeros that this file implies and that are scored already. A night that is run again must report them."""
        rows = filters.recent_rows
        if not len(rows) or self.later.trading is None:
            return own.iloc[:0]
        rows = rows[rows[filters.encoding.count_column] == 0].merge(self.whole, on=CELL).drop(columns=FINDING)
        return rows[~pd.MultiIndex.from_frame(rows[KEYS]).isin(pd.MultiIndex.from_frame(own[KEYS]))]

    def _next_anchor(self, filters: Filters) -> int:
        """Never past this file's start, so that it can be run again, nor past what is confirmed."""
        calendar = filters.encoding.calendar
        first, last = calendar.number([self.first, self.last])
        reached = first - 1 if self.later.is_confirmed else doubts.last_confirmed(filters)
        return int(max(filters.anchor, min(last - rewindable_periods(calendar), first - 1, reached)))

    def _changes(self, filters: Filters, rows: pd.DataFrame) -> list[pd.DataFrame]:
        if not len(filters.recent):
            return []
        calendar, both = (
            filters.encoding.calendar,
            rows.merge(filters.recent, on=[SERIES, "date"], suffixes=("", " before")),
        )
        differs = np.zeros(len(both), dtype=bool)
        for name in filters.recent.columns.intersection([*FLAGS, *filters.encoding.columns]):
            now, before = both[name].astype(object), both[f"{name} before"].astype(object)
            is_new = now.notna() & before.notna() if name == "price" else now.notna() | before.notna()
            differs |= ((now != before) & is_new).to_numpy()
        known = stacked([filters.recent, rows])
        held = pd.MultiIndex.from_arrays([known[SERIES], calendar.number(known["date"])])
        previous = calendar.number(rows["date"]) - 1
        gaps = rows[~pd.MultiIndex.from_arrays([rows[SERIES], previous]).isin(held) & (previous > filters.anchor)]
        return [_events(both[differs], "corrected"), _events(both[~differs], "repeated"), _events(gaps, "gap")]


def _without_strays(later: Sales, reached: pd.Timestamp, calendar: Calendar) -> tuple[Sales, pd.DataFrame]:
    """And the rows that are left out, here or by the reader."""
    source, dates = later.reading.source, later.rows["date"]
    omitted = pd.DataFrame(list(later.reading.omitted), columns=KEYS).astype({"date": "datetime64[ns]"})
    if (gap := (dates.max() - reached).days) > ReadOptions.max_gap:
        raise InputError(
            f"{source}: it ends {gap:,} days after the sales last scored. Mend the year, or run detect again."
        )
    if later.is_confirmed or (stray := doubts.first_stray(dates, reached, calendar)) is None:
        return later, omitted
    strays = with_text_keys(later.rows[dates >= stray])
    sold = strays[sold_in(strays) > 0]  # the other rows may be zeros that were filled in
    strays = sold if len(sold) else strays
    row = "the row of {product!r} in {store!r} on {date:%Y-%m-%d}".format_map(strays.iloc[0])
    problem = f"{source}: {row} lies far beyond the sales last scored, of {reached:%Y-%m-%d}"
    if (dates >= stray).all():
        raise InputError(f"{problem}, and so do all. {CONFIRM}")
    warnings.warn(f"{problem}, and is left out ({len(strays):,} in all). {CONFIRM}", DataWarning, stacklevel=4)
    return later.until(stray - pd.Timedelta(days=1)), stacked([omitted, strays[KEYS]])


def _with_whole_stores(folder: ShelfFolder, later: Sales) -> Sales:
    """Rows of some products, in periods already scored, change their stores' totals rather than replace them."""
    cells, rows, earlier, held = later.activity[CELL], with_text_keys(later.rows), [], []
    for name in folder.index["blocks"]:
        if len(known := folder.read_activity(name).merge(cells)):
            filters = folder.read_filters(name)
            earlier.append(known)
            held.append(filters.recent_rows.merge(cells).assign(count=lambda rows: sold_in(rows))[[*KEYS, "count"]])
    if not earlier:
        return later
    before, scored = stacked(earlier).drop_duplicates(CELL).set_index(CELL), stacked(held)
    is_replaced = pd.MultiIndex.from_frame(scored[KEYS]).isin(pd.MultiIndex.from_frame(rows[KEYS]))
    replaced, kept = (
        activity_of(part, part["count"].to_numpy(float)).set_index(CELL).reindex(before.index, fill_value=0.0)
        for part in (scored[is_replaced], scored[~is_replaced])
    )
    # No rows are kept of products without a fit, so any that come again are taken to replace them all.
    unfitted = pd.MultiIndex.from_frame(rows.loc[~rows["product"].isin(list(folder)), CELL])
    rest = (before - replaced).clip(lower=0)
    rest.loc[before.index.isin(unfitted)] = kept
    totals = later.activity.set_index(CELL).add(rest[FIGURES[:-1]].assign(traffic=0.0), fill_value=0.0)
    return dataclasses.replace(later, whole_activity=totals[FIGURES].reset_index())


def score(
    kept: ShelfFolder, later: Sales, rule: AlertRule, *, cores: int | None = None, progress: bool = True
) -> Scored:
    """Detections for the rows of `later`. The folder's filters move on, so that the next call continues."""
    later = of_products(later, list(kept.current()))  # before locking, which needs the folder to be there
    rule = rule._replace(schedule=later.schedule)
    with kept.locked() as folder:
        reached = folder.last_confirmed()
        later, omitted = _without_strays(later, reached, folder.calendar)
        later = marked_where_cut(folder, kept_stock.for_scoring(folder, later))
        completed = _with_whole_stores(folder, later)
        whole = later.activity.merge(completed.activity, on=[*CELL, "units"])[CELL]
        night = _Night(completed, with_text_keys(later.rows), rule, whole, reached)

        def through(name: str) -> tuple[str, pd.DataFrame, Scored]:
            filters = folder.read_filters(name)
            moved, scored = night.take_in(filters)
            if moved.anchor != filters.anchor or not (
                moved.recent.equals(filters.recent) and moved.activity.equals(filters.activity)
            ):
                folder.write_state(name := folder.successor(name), moved)
            return name, filters.series[["product", "store"]], scored

        names = list(folder.index["blocks"])
        with ThreadPoolExecutor(resolve_cores(cores)) as pool:
            folder.index["blocks"], known, parts = map(
                list, zip(*tracked(pool.map(through, names), len(names), "Scoring", progress), strict=True)
            )
        marked = night.rows.merge(stacked(known), how="left", indicator=True)
        strange = marked[marked["_merge"] == "left_only"].drop(columns="_merge")
        added = add_new_products(folder, completed, progress)
        # A model that was changed in PyMC has parameters for its fitted stores alone.
        blocks = [block for block in folder.blocks(strange["product"].unique()) if not block.backend.graph_of]
        is_fitted = strange["product"].isin([name for block in blocks for name in block.products])
        is_added = strange["product"].isin(added)
        kinds = {"new_store": is_fitted & ~is_added, "new_product": is_added, "unknown_product": ~is_fitted}
        events = [*(_events(strange[x], event) for event, x in kinds.items()), _events(omitted, "outlier")]
        for block in blocks:
            series = series_in(strange[strange["product"].isin(list(block.products))]).sort_values(["product", "store"])
            before = anchor_before(min(night.first, reached), folder.calendar)
            for filters in block.new_filters(series, before):
                moved, scored = night.take_in(filters)
                folder.add_filters(moved)
                parts.append(scored)
        if is_fitted.any() or folder.index["blocks"] != names:
            span = " to ".join(map(folder.calendar.label, (night.first, night.last)))
            digest = str(pd.util.hash_pandas_object(later.rows, index=False).sum())
            folder.remember(f"{later.reading.source}, {span}", digest, names, added)
            folder.commit()
    found = stacked([part.detections for part in parts]).sort_values(["product", "store", "date"], ignore_index=True)
    if rule.budget is not None and len(found):
        found["alert"] &= found["p_oos"] > for_budget(daily_peaks(found), rule.budget, float(rule.threshold))
        found = found.assign(cause=found["cause"].where(found["alert"], "")) if "cause" in found else found
    return Scored(
        with_prices(found, night.rows),
        stacked([part.long_runs for part in parts]).sort_values(["product", "store"], ignore_index=True),
        stacked(events + [part.events for part in parts]).sort_values(["event", "product", "store"], ignore_index=True),
    )
