"""Every product of a table through `fit`, or through `fit` and `detect` with only a few in memory at a time."""

import dataclasses
import hashlib
import json
import uuid
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from shelfwise.batch.folder import sole_use
from shelfwise.batch.workers import Workers
from shelfwise.core import fit_file
from shelfwise.core.fit import one_of_many
from shelfwise.data.errors import InputError
from shelfwise.data.output import write_bytes
from shelfwise.data.readers.joining import last_in_period, matched
from shelfwise.data.readers.partitions import ByProduct
from shelfwise.data.tables import Inspections, Sales, in_order
from shelfwise.inference.sampling import Sampling
from shelfwise.models.shelf_hmm.chain.calibration import CalibrationFit, calibrate, to_learn_from
from shelfwise.models.shelf_hmm.chain.collection import ShelfFits
from shelfwise.models.shelf_hmm.chain.pooling import learn_chain
from shelfwise.models.shelf_hmm.chain.refits import EarlierFit
from shelfwise.models.shelf_hmm.chain.sensitivity import Inspected, inspected
from shelfwise.models.shelf_hmm.data import fitting_rows
from shelfwise.models.shelf_hmm.design.chain_level import Borrowed, ChainLevel
from shelfwise.models.shelf_hmm.design.choices import as_modelled, choose_emission, choose_signals
from shelfwise.models.shelf_hmm.design.settings import ShelfSettings
from shelfwise.models.shelf_hmm.nightly.folder import ShelfFolder, anchor_before
from shelfwise.models.shelf_hmm.results import ShelfFit
from shelfwise.models.shelf_hmm.states.adjustment import Adjustment
from shelfwise.models.shelf_hmm.states.demand import DemandTables
from shelfwise.models.shelf_hmm.states.filters import AlertRule, Filters, stacked
from shelfwise.models.shelf_hmm.states.history import History
from shelfwise.models.shelf_hmm.states.thresholds import daily_peaks, for_budget
from shelfwise.version import __version__


@dataclass(frozen=True)
class Job:
    """What is the same for every product, and what one of them borrows from the chain."""

    model: ShelfSettings[Any, ShelfFit]
    sampling: Sampling
    seed: int
    train_until: str | None = None
    rule: AlertRule = dataclasses.field(default_factory=AlertRule)
    adjustment: Adjustment = dataclasses.field(default_factory=Adjustment)
    name: str = dataclasses.field(default_factory=lambda: uuid.uuid4().hex)
    borrowed: Borrowed | None = None

    def for_product(self, sales: Sales, chain: ChainLevel | None) -> "Job":
        return self if chain is None else dataclasses.replace(self, borrowed=chain.lend_to(sales))

    def training(self, sales: Sales, inspections: Inspections | None) -> tuple[Sales, Inspections | None]:
        sales = sales if self.train_until is None else sales.until(self.train_until)
        return sales, None if inspections is None or not len(sales) else matched(inspections, sales)


class ProductResult(NamedTuple):
    summary: dict[str, Any]
    detections: pd.DataFrame  # with the count in `sold`, and any `price` and `margin`
    long_runs: pd.DataFrame
    filters: list[Filters]
    file: bytes | None  # None if the saved fit still stands
    demand: pd.DataFrame  # by the day, if the sales are by the hour


def _fit(
    job: Job, sales: Sales, inspections: Inspections | None, cores: int, earlier: EarlierFit | None = None
) -> ShelfFit:
    data = job.model.read(sales, inspections=inspections or None).borrow(job.borrowed)
    if earlier is not None and job.sampling.method == "fast" and (mode := earlier.mode_of(data)) is not None:
        data.mode = mode
    with one_of_many():
        return job.model.fit_data(data, job.seed, cores, False, vars(job.sampling))


def fit_in_memory(
    job: Job, sales: Sales, inspections: Inspections | None, cores: int | None, client: Any, progress: bool
) -> ShelfFits:
    names, by_product = sales.products, ByProduct(sales)

    def training(name: str) -> tuple[Sales, Inspections | None]:
        return by_product.read(name), inspections and inspections.for_product(name)

    with Workers(len(names), cores, client, progress) as workers:
        chain = learn_chain(job.model, names, training, workers)
        inputs = ((name, training(name)) for name in names)
        tasks = ((name, (job.for_product(own[0], chain), *own)) for name, own in inputs)
        outcomes = list(workers.fit(_fit, tasks, len(names)))
    failures = {outcome.name: outcome.error for outcome in outcomes if outcome.error}
    if len(failures) == len(outcomes):
        raise InputError(next(iter(failures.values())))
    fits, calibration = {outcome.name: outcome.value for outcome in outcomes if not outcome.error}, None
    if (chosen := to_learn_from(job.model, inspections, job.seed)) is not None:
        parts = [inspected(fits[name], rows) for name, rows in chosen.groupby("product") if name in fits]
        calibration = calibrate(parts, job.seed, cores, progress)
    if calibration is not None:
        fits = {name: fit.adjusted(calibration.adjustment) for name, fit in fits.items()}
    return ShelfFits(fits, failures, calibration=calibration, chain=chain)


def _fingerprint(job: Job, training: Sales, inspections: Inspections | None) -> str:
    settings = [__version__, job.model.to_json(), dataclasses.asdict(job.sampling), job.seed, list(training.rows)]
    if not all(x.__module__.startswith("shelfwise.") for x in map(type, (job.model, *job.model.terms))):
        settings.append(job.name)  # the user's own code may have changed since an earlier run
    digest = hashlib.sha256(
        json.dumps(
            [*settings, vars(training.calendar), training.from_first_sale, training.schedule, training.absent]
        ).encode()
    )
    # Other products matter to the fit only through the periods that they show to be closed, and through traffic.
    # They also move the chain's level, but a fit under an earlier level still stands.
    tables = [fitting_rows(training), *([inspections.rows] if inspections else [])]
    if choose_signals(job.model, training, choose_emission(job.model, training), ["traffic"]):
        tables.append(training.activity[["store", "date", "units"]])
    for rows in tables:
        digest.update(pd.util.hash_pandas_object(rows, index=False).to_numpy().tobytes())
    return digest.hexdigest()


def _fit_or_reuse(
    job: Job, name: str, sales: Sales, inspections: Inspections | None, saved: bytes | None, cores: int
) -> tuple[ShelfFit, bool, bytes | None]:
    """The fit, whether it is the saved one, and its file if that has changed."""
    training, known = job.training(sales, inspections)
    if not len(training):
        raise InputError(f"It has no row up to {job.train_until}. Fit it when it has a history.")
    fingerprint, fit, file = _fingerprint(job, training, known), None, None
    earlier = EarlierFit.of(saved)
    if saved is not None and earlier is not None and earlier.header.get("fingerprint") == fingerprint:
        with suppress(InputError):  # a damaged fit is made again
            fit = job.model.restore(*fit_file.decode(saved, name))
        earlier = None
    is_reused = fit is not None
    if fit is None or not fit.sales.activity.equals(training.activity) or _differ(fit.adjustment, job.adjustment):
        fit = (fit or _fit(job, training, known, cores, earlier)).adjusted(job.adjustment)
        fit.data.sales = as_modelled(job.model, training)
        header, groups = fit.file_contents()
        file = fit_file.encode({**header, "fingerprint": fingerprint}, groups)
    return fit, is_reused, file


def _differ(one: Adjustment, other: Adjustment) -> bool:
    return json.dumps(one) != json.dumps(other)


class _Lesson(NamedTuple):
    inspected: Inspected
    is_reused: bool
    file: bytes | None


def _fit_and_inspect(
    job: Job,
    name: str,
    sales: Sales,
    inspections: Inspections | None,
    saved: bytes | None,
    chosen: pd.DataFrame,
    cores: int,
) -> _Lesson:
    fit, is_reused, file = _fit_or_reuse(job, name, sales, inspections, saved, cores)
    return _Lesson(inspected(fit, chosen), is_reused, None if is_reused else file)


def _fit_and_detect(
    job: Job, name: str, sales: Sales, inspections: Inspections | None, saved: bytes | None, anchor: int, cores: int
) -> ProductResult:
    """Runs in a worker, which may share no disk with the caller: files travel as bytes."""
    fit, is_reused, file = _fit_or_reuse(job, name, sales, inspections, saved, cores)
    fit.require_oos_state()
    fit.data.encoding.check_continued_by(sales)
    found = fit.run_filters(sales.rows, sales.activity, job.rule, anchor)
    whole = History(fit.data, sales.rows, np.ones(len(sales), bool), sales.activity, sales.schedule)
    demand = DemandTables(fit.tables(whole), fit.basket, job.rule.delisted_after).table(
        daily=sales.calendar.period == "hour"
    )
    demand["lower_bound"] = fit.demand_is_lower_bound
    return ProductResult({**fit.summary_row(), "reused": is_reused}, *found, file, demand)


class DetectionRun:
    """Iterate to run it. A fit that is already in the folder, of the same data and settings, is reused.

    A `calibration` by inspections, and a threshold for a budget, each need all the fits. So each takes its own pass.
    """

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
        self.job, self.sales, self.inspections = job, sales, inspections
        self.workers = Workers(len(sales.products), cores, client, progress)
        self.folder = ShelfFolder.new(path, sales.calendar, sales.lasting_options)
        self.failures: dict[str, str] = self.folder.index["failures"]
        self.failures.update(sales.unreadable)
        self.calibration: CalibrationFit | None = None
        self.chain: ChainLevel | None = None
        self._fitted_now: set[str] = set()

    def __iter__(self) -> Iterator[ProductResult]:
        folder = self.folder
        folder.path.mkdir(parents=True, exist_ok=True)
        with sole_use(folder.path), self.workers:
            self.chain = learn_chain(self.job.model, self.sales.products, self._training, self.workers)
            self._calibrate()
            if (rule := self.job.rule).budget is not None:
                peaks = [daily_peaks(result.detections) for result in self._detect()]
                threshold = for_budget(stacked(peaks), rule.budget, float(rule.threshold)) if peaks else 0.5
                self.job = dataclasses.replace(self.job, rule=rule._replace(threshold=min(threshold, 1 - 1e-15)))
            for result in self._detect():
                summary = {key: x for key, x in result.summary.items() if key != "reused"}
                folder.index["products"][summary["product"]] = summary
                for filters in result.filters:
                    folder.add_filters(filters)
                yield result
            if not len(folder):
                name, error = next(iter(self.failures.items()))
                raise InputError(f"No product could be fitted. Product {name!r}: {error}")
            if self.calibration is not None:
                self.calibration.save(folder.calibration_path)
            folder.index["calibrated"] = self.calibration is not None
            folder.keep_chain(self.chain)
            folder.commit()

    def batches(self, rows: int) -> Iterator[tuple[list[dict[str, Any]], pd.DataFrame, pd.DataFrame, pd.DataFrame]]:
        """Run it, giving the summaries, detections, long runs and demand of about `rows` rows at a time."""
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
                stacked([x.demand for x in batch]),
            )

    def _training(self, name: str) -> tuple[Sales, Inspections | None]:
        return self.job.training(
            self.sales.read(name), (self.inspections and self.inspections.for_product(name)) or None
        )

    def _calibrate(self) -> None:
        job, found = self.job, self.inspections
        if found is not None:
            found = found if job.train_until is None else found.until(job.train_until)
            rows = last_in_period(found.rows, self.sales.calendar)
            found = Inspections(in_order(rows[rows["product"].isin(self.sales.products)]))
        if (chosen := to_learn_from(job.model, found, job.seed)) is None:
            return
        parts = []
        for name, lesson in self._each(_fit_and_inspect, lambda name: chosen[chosen["product"] == name]):
            parts.append(lesson.inspected)
            self._fitted_now |= set() if lesson.is_reused else {name}
        self.calibration = calibrate(parts, job.seed, self.workers.cores, self.workers.progress)
        if self.calibration is not None:
            self.job = dataclasses.replace(job, adjustment=self.calibration.adjustment)

    def _detect(self) -> Iterator[ProductResult]:
        anchor = anchor_before(self.sales.last_date, self.sales.calendar)
        for name, result in self._each(_fit_and_detect, lambda _: anchor):
            self._fitted_now |= set() if result.summary["reused"] else {name}
            yield result._replace(summary=result.summary | {"reused": name not in self._fitted_now})

    def _each(self, function: Callable[..., Any], last_argument: Callable[[str], Any]) -> Iterator[tuple[str, Any]]:
        """A pass over the products that have not failed, which keeps each new fit file."""
        names = [name for name in self.sales.products if name not in self.failures]

        def tasks() -> Iterator[tuple[str, tuple[Any, ...]]]:
            for name in names:
                path, found = self.folder.fit_path(name), self.inspections and self.inspections.for_product(name)
                saved, sales = path.read_bytes() if path.is_file() else None, self.sales.read(name)
                yield (
                    name,
                    (self.job.for_product(sales, self.chain), name, sales, found or None, saved, last_argument(name)),
                )

        for outcome in self.workers.fit(function, tasks(), len(names)) if names else ():
            if outcome.error:
                self.failures[outcome.name] = outcome.error
                continue
            if outcome.value.file is not None:
                write_bytes(self.folder.fit_path(outcome.name), outcome.value.file, like=self.folder.index_path)
            yield outcome.name, outcome.value
