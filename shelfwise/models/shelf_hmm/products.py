"""Every product of a table through `fit`, or through `fit` and `detect` with only a few in memory at a time."""

import dataclasses
import hashlib
import json
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from shelfwise.batch.folder import sole_use
from shelfwise.batch.workers import run_products
from shelfwise.core import fit_file
from shelfwise.core.fit import one_of_many
from shelfwise.data.errors import InputError
from shelfwise.data.joining import matched
from shelfwise.data.output import write_bytes
from shelfwise.data.partitions import ByProduct
from shelfwise.data.schedule import with_flags
from shelfwise.data.tables import KEYS, Inspections, Sales, with_text_keys
from shelfwise.inference.sampling import Sampling
from shelfwise.models.shelf_hmm.collection import ShelfFits
from shelfwise.models.shelf_hmm.data import fitting_rows
from shelfwise.models.shelf_hmm.encoding import with_findings
from shelfwise.models.shelf_hmm.filter_files import ShelfFolder
from shelfwise.models.shelf_hmm.filters import AlertRule, Filters, rewindable_periods, stacked
from shelfwise.models.shelf_hmm.results import ShelfFit
from shelfwise.version import __version__


@dataclass(frozen=True)
class Job:
    """What is the same for every product."""

    model: Any
    sampling: Sampling
    seed: int
    train_until: str | None = None
    rule: AlertRule = dataclasses.field(default_factory=AlertRule)


class ProductResult(NamedTuple):
    summary: dict[str, Any]
    detections: pd.DataFrame  # with the count in `sold`
    long_runs: pd.DataFrame
    filters: list[Filters]
    file: bytes | None  # None if the saved fit still stands


def _fit(job: Job, sales: Sales, inspections: Inspections | None, cores: int) -> ShelfFit:
    with one_of_many():
        return job.model.fit(
            sales, inspections=inspections or None, seed=job.seed, cores=cores, progress=False, **vars(job.sampling)
        )


def fit_in_memory(
    job: Job, sales: Sales, inspections: Inspections | None, cores: int | None, client: Any, progress: bool
) -> ShelfFits:
    tasks = (
        (name, (job, dataclasses.replace(part, trading=None), inspections and inspections.for_product(name)))
        for name, part in sales.by_product()
    )
    outcomes = list(run_products(_fit, tasks, len(sales.products), cores, client, progress))
    failures = {outcome.name: outcome.error for outcome in outcomes if outcome.error}
    if len(failures) == len(outcomes):
        raise InputError(next(iter(failures.values())))
    return ShelfFits({outcome.name: outcome.value for outcome in outcomes if not outcome.error}, failures)


def _fingerprint(job: Job, training: Sales, inspections: Inspections | None) -> str:
    settings = [__version__, job.model.to_json(), dataclasses.asdict(job.sampling), job.seed, list(training.rows)]
    digest = hashlib.sha256(
        json.dumps(
            [*settings, vars(training.calendar), training.from_first_sale, training.schedule, training.absent]
        ).encode()
    )
    # Other products matter to the fit only through the periods that they show to be closed.
    for rows in (fitting_rows(training), *([inspections.rows] if inspections else [])):
        digest.update(pd.util.hash_pandas_object(rows, index=False).to_numpy().tobytes())
    return digest.hexdigest()


def _fit_and_detect(
    job: Job, name: str, sales: Sales, inspections: Inspections | None, saved: bytes | None, anchor: int, cores: int
) -> ProductResult:
    """Runs in a worker, which may share no disk with the caller: files travel as bytes."""
    training = sales if job.train_until is None else sales.until(job.train_until)
    if not len(training):
        raise InputError(f"It has no row up to {job.train_until}. Fit it when it has a history.")
    known = None if inspections is None else matched(inspections, training)
    fingerprint, fit, file = _fingerprint(job, training, known), None, None
    if saved is not None:
        with suppress(InputError):  # a damaged fit is made again
            header, groups = fit_file.decode(saved, name)
            fit = job.model.restore(header, groups) if header.get("fingerprint") == fingerprint else None
    is_reused = fit is not None
    if fit is None or not fit.sales.activity.equals(training.activity):
        fit = fit or _fit(job, training, known, cores)
        fit.data.sales = training
        header, groups = fit.file_contents()
        file = fit_file.encode({**header, "fingerprint": fingerprint}, groups)
    rows = with_findings(with_flags(with_text_keys(sales.rows)), fit.inspections)
    before = min(anchor, sales.calendar.number(rows["date"]).min() - 1)
    moved, runs = [], []
    for filters in fit.new_filters(sales.stores, int(before)):
        advanced, _, ended = filters.advance(filters.locate(rows), sales.activity, anchor, job.rule)
        moved.append(advanced)
        runs.append(ended)
    table = fit.detect(sales, threshold=job.rule.threshold, delisted_after=job.rule.delisted_after)
    table = table.assign(converged=fit.converged).merge(rows[KEYS].assign(sold=rows[fit.observed_quantity]), on=KEYS)
    return ProductResult({**fit.summary_row(), "reused": is_reused}, table, stacked(runs), moved, file)


class DetectionRun:
    """Iterate to run it. A fit that is already in the folder, of the same data and settings, is reused."""

    def __init__(
        self,
        job: Job,
        sales: ByProduct,
        inspections: Inspections | None,
        path: Path,
        *,
        cores: int | None = None,
        client: Any = None,
        progress: bool = True,
    ) -> None:
        self.job, self.sales, self.inspections, self._running = job, sales, inspections, (cores, client, progress)
        self.folder = ShelfFolder.new(path, sales.calendar, sales.lasting_options)
        self.failures: dict[str, str] = self.folder.index["failures"]
        self.failures.update(sales.unreadable)

    def __iter__(self) -> Iterator[ProductResult]:
        folder = self.folder
        folder.path.mkdir(parents=True, exist_ok=True)
        with sole_use(folder.path):
            for outcome in run_products(_fit_and_detect, self._tasks(), len(self.sales.products), *self._running):
                if outcome.error:
                    self.failures[outcome.name] = outcome.error
                    continue
                result: ProductResult = outcome.value
                if result.file is not None:
                    write_bytes(folder.fit_path(outcome.name), result.file)
                folder.index["products"][outcome.name] = {k: v for k, v in result.summary.items() if k != "reused"}
                for filters in result.filters:
                    folder.add_filters(filters)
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
                batch.append(result._replace(filters=[], file=None))
                size += len(result.detections)
            yield (
                [x.summary for x in batch],
                stacked([x.detections for x in batch]),
                stacked([x.long_runs for x in batch]),
            )

    def _tasks(self) -> Iterator[tuple[str, tuple[Any, ...]]]:
        calendar = self.sales.calendar
        anchor = int(calendar.number([self.sales.last_date])[0]) - rewindable_periods(calendar)
        for name in self.sales.products:
            path, found = self.folder.fit_path(name), self.inspections and self.inspections.for_product(name)
            saved = path.read_bytes() if path.is_file() else None
            yield name, (self.job, name, self.sales.read(name), found or None, saved, anchor)
