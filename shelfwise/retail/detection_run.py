"""Fit and then detect, with only a few blocks in memory at a time, into a fits folder."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from shelfwise.batch.workers import Workers
from shelfwise.data.errors import InputError
from shelfwise.data.output import write_bytes
from shelfwise.data.readers.partitions import ByProduct
from shelfwise.data.tables import Inspections, Sales
from shelfwise.models.shelf_hmm.states.blocks import FittedBlock, require_oos_state
from shelfwise.models.shelf_hmm.states.demand import DemandTables
from shelfwise.models.shelf_hmm.states.filters import AlertRule, Filters, stacked
from shelfwise.models.shelf_hmm.states.history import History
from shelfwise.models.shelf_hmm.states.thresholds import daily_peaks, for_budget
from shelfwise.retail.kept_stock import WithKeptStock
from shelfwise.retail.pipeline import Job, Plan, fit_or_reuse
from shelfwise.retail.store.files import sole_use
from shelfwise.retail.store.folder import ShelfFolder, anchor_before


class ProductResult(NamedTuple):
    summary: dict[str, Any]
    detections: pd.DataFrame  # with the count in `sold`, and any `price` and `margin`


class Tables(NamedTuple):
    """Of some products."""

    summaries: list[dict[str, Any]]
    detections: pd.DataFrame
    long_runs: pd.DataFrame
    demand: pd.DataFrame  # by the day, if the sales are by the hour

    @classmethod
    def joined(cls, parts: list["Tables"]) -> "Tables":
        summaries, *tables = zip(*parts, strict=True)
        return cls([row for own in summaries for row in own], *map(stacked, tables))


class _BlockResult(NamedTuple):
    tables: Tables | None  # None if no product could be fitted
    filters: list[Filters]
    failures: Mapping[str, str]
    file: bytes | None  # None if the saved one still stands
    is_reused: bool


def _fit_and_detect(
    job: Job,
    sales: Sales,
    inspections: Inspections | None,
    saved: bytes | None,
    rule: AlertRule,
    anchor: int,
    cores: int,
) -> _BlockResult:
    """Runs in a worker, which may share no disk with the caller: files travel as bytes."""
    fitted, is_reused, file = fit_or_reuse(job, sales, inspections, saved, cores)
    if not fitted.parts:
        return _BlockResult(None, [], fitted.failures, None, False)
    parts, filters = [], []
    for block in (part.block for part in fitted.parts):
        own = sales.for_products(list(block.products))
        require_oos_state(block.backend.layout)
        block.encoding.check_continued_by(own)
        found = block.run_filters(own.rows, own.activity, rule, anchor)
        summaries = [dict(product.summary) for product in block.products.values()]
        parts.append(Tables(summaries, found.detections, found.long_runs, _demand(block, own, rule)))
        filters += found.filters
    return _BlockResult(_by_product(Tables.joined(parts)), filters, fitted.failures, file, is_reused)


def _demand(block: FittedBlock, sales: Sales, rule: AlertRule) -> pd.DataFrame:
    tables = block.tables(History.whole(sales, block.encoding))
    basket = next(iter(block.products.values())).basket  # only a product that is fitted alone has one
    demand = DemandTables(tables, basket, rule.delisted_after).table(daily=sales.calendar.period == "hour")
    blind = [name for name, product in block.products.items() if product.summary["lower_bound"]]
    return demand.assign(lower_bound=demand["product"].isin(blind))


def _by_product(tables: Tables) -> Tables:
    """Put the products in order, if they were coded in several ways."""
    summaries = sorted(tables.summaries, key=lambda row: row["product"])
    if summaries == tables.summaries:
        return tables
    return Tables(summaries, *(rows.sort_values("product", kind="stable", ignore_index=True) for rows in tables[1:]))


class DetectionRun:
    """Iterate to run it. A fit that is already in the folder, of the same data and settings, is reused.

    A threshold for a budget needs all the fits, and so takes a pass of its own.
    """

    def __init__(
        self,
        job: Job,
        rule: AlertRule,
        sales: ByProduct,
        inspections: Inspections | None,
        path: Path,
        *,
        cores: int | None = None,
        client: Any = None,
        progress: bool = True,
    ) -> None:
        self.job, self.rule = job, rule
        self.sales, self.inspections = sales, inspections
        self.cores, self.client, self.progress = cores, client, progress
        self.folder = ShelfFolder.new(path, sales.calendar, sales.lasting_options)
        self.folder.index["kept_stock"] = isinstance(sales, WithKeptStock)
        self.failures: dict[str, str] = self.folder.index["failures"]
        self.failures.update(sales.unreadable)
        self._fitted_now: set[str] = set()

    def __iter__(self) -> Iterator[ProductResult]:
        for tables in self.by_block():
            rows_of = tables.detections.groupby("product").indices
            for summary in tables.summaries:
                yield ProductResult(summary, tables.detections.iloc[rows_of[summary["product"]]].reset_index(drop=True))

    def by_block(self) -> Iterator[Tables]:
        folder = self.folder
        folder.path.mkdir(parents=True, exist_ok=True)
        with sole_use(folder.path):
            self.job, chain, blocks = Plan.of(self.job, self.sales, self.inspections, self.cores, self.progress)
            with Workers(len(blocks), self.cores, self.client, self.progress) as workers:
                if self.rule.budget is not None:
                    self._raise_threshold([daily_peaks(x.detections) for x, _ in self._detect(blocks, workers)])
                for tables, filters in self._detect(blocks, workers):
                    for own in filters:
                        folder.add_filters(own)
                    yield tables
            if not len(folder):
                name, error = next(iter(self.failures.items()))
                raise InputError(f"No product could be fitted. Product {name!r}: {error}")
            folder.keep_chain(chain)
            folder.commit()

    def batches(self, rows: int) -> Iterator[Tables]:
        """Run it, giving the tables of at least so many `rows` at a time."""
        batch, size = [], 0
        for tables in self.by_block():
            batch.append(tables)
            size += len(tables.detections)
            if size >= rows:
                yield Tables.joined(batch)
                batch, size = [], 0
        if batch:
            yield Tables.joined(batch)

    def _raise_threshold(self, peaks: list[pd.DataFrame]) -> None:
        assert self.rule.budget is not None
        threshold = for_budget(stacked(peaks), self.rule.budget, float(self.rule.threshold)) if peaks else 0.5
        self.rule = self.rule._replace(threshold=min(threshold, 1 - 1e-15))

    def _detect(self, blocks: list[list[str]], workers: Workers) -> Iterator[tuple[Tables, list[Filters]]]:
        """Make a pass over the blocks, and keep each new file of fits."""
        folder, anchor = self.folder, anchor_before(self.sales.last_date, self.sales.calendar)
        paths: dict[tuple[str, ...], Path] = {}

        def task(names: list[str]) -> tuple[Any, ...]:
            sales, inspections = self.sales.read(names), self.inspections and self.inspections.for_products(names)
            if self.job.upper is None:
                path = folder.fit_path(names[0])
            else:
                path = folder.pooled_path(self.job.fingerprint(*self.job.training(sales, inspections)))
            paths[*names,] = path
            return self.job, sales, inspections, path.read_bytes() if path.is_file() else None, self.rule, anchor

        left = [names for names in blocks if not self.failures.keys() >= set(names)]
        for names, outcome in workers.fit(_fit_and_detect, left, task):
            result, path = outcome.value, paths[*names,]
            self.failures.update(dict.fromkeys(names, outcome.error) if outcome.error else result.failures)
            if outcome.error or result.tables is None:
                continue
            if result.file is not None:
                write_bytes(path, result.file, like=folder.index_path)
            if not result.is_reused:
                self._fitted_now.update(names)
            summaries = {row["product"]: row for row in result.tables.summaries}
            folder.list_products(summaries, None if self.job.upper is None else path.stem)
            marked = [row | {"reused": name not in self._fitted_now} for name, row in summaries.items()]
            yield result.tables._replace(summaries=marked), result.filters
