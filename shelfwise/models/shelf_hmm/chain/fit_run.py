"""Fit every product into a folder and detect its stockouts, holding only a few products at a time."""

import dataclasses
import hashlib
import json
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from shelfwise import __version__
from shelfwise.data.errors import InputError
from shelfwise.data.joining import matched
from shelfwise.data.output import write_bytes
from shelfwise.data.partitions import ByProduct
from shelfwise.data.schedule import with_flags
from shelfwise.data.tables import Inspections, Sales, with_text_keys
from shelfwise.inference import fit_file
from shelfwise.inference.many import run_each
from shelfwise.inference.progress import tracked
from shelfwise.inference.sampling import Sampling, settle_cores
from shelfwise.models.shelf_hmm.chain.block import AlertRule, Block, rewindable_periods, stacked
from shelfwise.models.shelf_hmm.chain.folder import FitsFolder, sole_use
from shelfwise.models.shelf_hmm.encoding import with_findings
from shelfwise.models.shelf_hmm.fit import ShelfFit
from shelfwise.models.shelf_hmm.fitting import fit_product
from shelfwise.models.shelf_hmm.model import ShelfHMM
from shelfwise.models.shelf_hmm.posing import fitting_rows


@dataclass(frozen=True)
class Plan:
    model: ShelfHMM
    sampling: Sampling
    seed: int
    train_until: str | None = None
    rule: AlertRule = dataclasses.field(default_factory=AlertRule)


class ProductResult(NamedTuple):
    summary: dict[str, Any]
    detections: pd.DataFrame  # with the count in `sold`
    long_runs: pd.DataFrame
    blocks: list[Block]
    file: bytes | None  # None if the saved fit still stands


def _fingerprint(plan: Plan, training: Sales, inspections: Inspections | None) -> str:
    settings = [__version__, plan.model.to_json(), dataclasses.asdict(plan.sampling), plan.seed, list(training.rows)]
    digest = hashlib.sha256(
        json.dumps(
            [*settings, vars(training.calendar), training.from_first_sale, training.schedule, training.absent]
        ).encode()
    )
    # Other products matter to the fit only through the periods that they show to be closed.
    for rows in (fitting_rows(training), *([inspections.rows] if inspections else [])):
        digest.update(pd.util.hash_pandas_object(rows, index=False).to_numpy().tobytes())
    return digest.hexdigest()


def _run_product(
    plan: Plan, name: str, sales: Sales, inspections: Inspections | None, saved: bytes | None, anchor: int, cores: int
) -> ProductResult:
    """Runs in a worker, which may share no disk with the caller: files travel as bytes."""
    training = sales if plan.train_until is None else sales.until(plan.train_until)
    if not len(training):
        raise InputError(f"It has no row up to {plan.train_until}. Fit it when it has a history.")
    known = None if inspections is None else matched(inspections, training)
    fingerprint, fit, file = _fingerprint(plan, training, known), None, None
    if saved is not None:
        with suppress(InputError):  # a damaged fit is made again
            header, groups = fit_file.decode(saved, name)
            fit = ShelfFit.from_saved(header, groups) if header.get("fingerprint") == fingerprint else None
    is_reused = fit is not None
    if fit is None or not fit.sales.activity.equals(training.activity):
        fit = fit or fit_product(plan.model, training, known, plan.sampling, plan.seed, cores, False)
        fit.sales = training
        header, groups = fit.file_contents()
        file = fit_file.encode({**header, "fingerprint": fingerprint}, groups)
    rows = with_findings(with_flags(with_text_keys(sales.rows)), fit.inspections)
    before = min(anchor, sales.calendar.number(rows["date"]).min() - 1)
    blocks, tables, runs = [], [], []
    for block in Block.starting(fit, sales.stores, int(before)):
        own = block.locate(rows)
        moved, table, ended = block.advance(own, sales.activity, anchor, plan.rule)
        blocks.append(moved)
        tables.append(table.assign(sold=own[fit.problem.encoding.count_column]))
        runs.append(ended)
    table = stacked(tables).sort_values(["store", "date"], ignore_index=True)
    return ProductResult({**fit.summary_row(), "reused": is_reused}, table, stacked(runs), blocks, file)


class FitRun:
    """Iterate to run it. A fit that is already in the folder, of the same data and settings, is reused."""

    def __init__(
        self,
        plan: Plan,
        sales: ByProduct,
        inspections: Inspections | None,
        path: Path,
        *,
        cores: int | None = None,
        client: Any = None,
        progress: bool = True,
    ) -> None:
        self.plan, self.sales, self.inspections, self.folder = (
            plan,
            sales,
            inspections,
            FitsFolder.new(path, sales.calendar, sales.lasting_options),
        )
        self.cores, self.client, self.progress = settle_cores(cores), client, progress
        self.failures: dict[str, str] = self.folder.index["failures"]
        self.failures.update(sales.unreadable)

    def __iter__(self) -> Iterator[ProductResult]:
        folder, count = self.folder, len(self.sales.products)
        workers = min(self.cores, count)
        folder.path.mkdir(parents=True, exist_ok=True)
        with sole_use(folder.path):
            tasks = self._tasks(1 if self.client else self.cores // workers)
            for outcome in tracked(
                run_each(_run_product, tasks, workers=workers, client=self.client),
                count,
                "Fitting products",
                self.progress,
            ):
                if outcome.error:
                    self.failures[outcome.name] = outcome.error
                    continue
                result: ProductResult = outcome.value
                if result.file is not None:
                    write_bytes(folder.fit_path(outcome.name), result.file)
                folder.index["products"][outcome.name] = {k: v for k, v in result.summary.items() if k != "reused"}
                for block in result.blocks:
                    folder.add_block(block)
                yield result
            if not len(folder):
                name, error = next(iter(self.failures.items()))
                raise InputError(f"No product could be fitted. Product {name!r}: {error}")
            folder.commit()

    def batches(self, rows: int) -> Iterator[tuple[list[dict[str, Any]], pd.DataFrame, pd.DataFrame]]:
        """Run it, giving the summaries, detections and long runs of about `rows` rows at a time."""
        results = iter(self)
        for first in results:
            batch, size = [first], len(first.detections)
            while size < rows and (result := next(results, None)):
                batch.append(result._replace(blocks=[], file=None))
                size += len(result.detections)
            yield (
                [x.summary for x in batch],
                stacked([x.detections for x in batch]),
                stacked([x.long_runs for x in batch]),
            )

    def _tasks(self, cores: int) -> Iterator[tuple[str, tuple[Any, ...]]]:
        calendar = self.sales.calendar
        anchor = int(calendar.number([self.sales.last_date])[0]) - rewindable_periods(calendar)
        for name in self.sales.products:
            path, found = self.folder.fit_path(name), self.inspections and self.inspections.for_product(name)
            saved = path.read_bytes() if path.is_file() else None
            yield name, (self.plan, name, self.sales.read(name), found or None, saved, anchor, cores)
