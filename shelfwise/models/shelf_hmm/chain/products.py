"""Every product of a table through `fit`, or through `fit` and `detect` with only a few in memory at a time."""

import dataclasses
import hashlib
import json
import uuid
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from shelfwise.batch.folder import sole_use
from shelfwise.batch.workers import Workers
from shelfwise.core import fit_file
from shelfwise.core.fit import one_of_many
from shelfwise.data.errors import InputError
from shelfwise.data.output import write_bytes
from shelfwise.data.readers.joining import matched
from shelfwise.data.readers.partitions import ByProduct
from shelfwise.data.tables import Inspections, Sales
from shelfwise.inference.sampling import Sampling
from shelfwise.models.shelf_hmm.chain.collection import ShelfFits
from shelfwise.models.shelf_hmm.chain.joint import learn_chain
from shelfwise.models.shelf_hmm.chain_level import ChainLevel, Joint
from shelfwise.models.shelf_hmm.choices import as_modelled, category_of, choose_emission, choose_signals
from shelfwise.models.shelf_hmm.data import fitting_rows
from shelfwise.models.shelf_hmm.nightly.folder import ShelfFolder, anchor_before
from shelfwise.models.shelf_hmm.results import ShelfFit
from shelfwise.models.shelf_hmm.settings import ShelfSettings
from shelfwise.models.shelf_hmm.states.demand import DemandTables
from shelfwise.models.shelf_hmm.states.filters import AlertRule, Filters, stacked
from shelfwise.models.shelf_hmm.states.history import History
from shelfwise.models.shelf_hmm.states.thresholds import daily_peaks, for_budget
from shelfwise.models.shelf_hmm.within import fit_within
from shelfwise.version import __version__


@dataclass(frozen=True)
class Job:
    """What is the same for every product, and the part of the retailer's posterior that concerns one of them."""

    model: ShelfSettings[Any, ShelfFit]
    sampling: Sampling
    seed: int
    train_until: str | None = None
    rule: AlertRule = dataclasses.field(default_factory=AlertRule)
    name: str = dataclasses.field(default_factory=lambda: uuid.uuid4().hex)
    joint: Joint | None = None

    def learn_chain(
        self, sales: ByProduct, training: Callable[[str], tuple[Sales, Inspections | None]], workers: Workers
    ) -> ChainLevel | None:
        if not self.model.pools or len(sales.products) < 2 or self.model.takes_paper(sales.columns):
            return None
        return learn_chain(self.model, self.sampling, self.seed, sales.products, training, workers)

    def for_product(self, sales: Sales, chain: ChainLevel | None) -> "Job":
        if chain is None or chain.joint is None:
            return self
        category = category_of(self.training(sales, None)[0])
        return dataclasses.replace(self, joint=chain.joint.for_product(sales.products[0], category, sales.stores))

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


def _fit(job: Job, sales: Sales, inspections: Inspections | None, cores: int) -> ShelfFit:
    data = job.model.read(sales, inspections=inspections or None)
    if job.joint is not None and data.is_moving:
        return cast(ShelfFit, fit_within(data, job.joint))
    with one_of_many():
        return job.model.fit_data(data, job.seed, cores, False, vars(job.sampling))


def fit_in_memory(
    job: Job, sales: Sales, inspections: Inspections | None, cores: int | None, client: Any, progress: bool
) -> ShelfFits:
    names, by_product = sales.products, ByProduct(sales)

    def training(name: str) -> tuple[Sales, Inspections | None]:
        return by_product.read(name), inspections and inspections.for_product(name)

    with Workers(len(names), cores, client, progress) as workers:
        chain = job.learn_chain(by_product, training, workers)
        inputs = ((name, training(name)) for name in names)
        tasks = ((name, (job.for_product(own[0], chain), *own)) for name, own in inputs)
        outcomes = list(workers.fit(_fit, tasks, len(names)))
    failures = {outcome.name: outcome.error for outcome in outcomes if outcome.error}
    if len(failures) == len(outcomes):
        raise InputError(next(iter(failures.values())))
    return ShelfFits({outcome.name: outcome.value for outcome in outcomes if not outcome.error}, failures, chain=chain)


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
    if saved is not None:
        with suppress(InputError):  # a damaged fit is made again
            header, groups = fit_file.decode(saved, name)
            if header.get("fingerprint") == fingerprint:
                fit = job.model.restore(header, groups)
    is_reused = fit is not None
    if fit is None or not fit.sales.activity.equals(training.activity):
        fit = fit or _fit(job, training, known, cores)
        fit.data.sales = as_modelled(job.model, training)
        header, groups = fit.file_contents()
        file = fit_file.encode({**header, "fingerprint": fingerprint}, groups)
    return fit, is_reused, file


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

    A threshold for a budget needs all the fits, and so takes a pass of its own.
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
        self.chain: ChainLevel | None = None
        self._fitted_now: set[str] = set()

    def __iter__(self) -> Iterator[ProductResult]:
        folder = self.folder
        folder.path.mkdir(parents=True, exist_ok=True)
        with sole_use(folder.path), self.workers:
            self.chain = self.job.learn_chain(self.sales, self._training, self.workers)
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

    def _detect(self) -> Iterator[ProductResult]:
        anchor = anchor_before(self.sales.last_date, self.sales.calendar)
        for name, result in self._each(anchor):
            self._fitted_now |= set() if result.summary["reused"] else {name}
            yield result._replace(summary=result.summary | {"reused": name not in self._fitted_now})

    def _each(self, anchor: int) -> Iterator[tuple[str, ProductResult]]:
        """A pass over the products that have not failed, which keeps each new fit file."""
        names = [name for name in self.sales.products if name not in self.failures]

        def tasks() -> Iterator[tuple[str, tuple[Any, ...]]]:
            for name in names:
                path, found = self.folder.fit_path(name), self.inspections and self.inspections.for_product(name)
                saved, sales = path.read_bytes() if path.is_file() else None, self.sales.read(name)
                yield (name, (self.job.for_product(sales, self.chain), name, sales, found or None, saved, anchor))

        for outcome in self.workers.fit(_fit_and_detect, tasks(), len(names)) if names else ():
            if outcome.error:
                self.failures[outcome.name] = outcome.error
                continue
            if outcome.value.file is not None:
                write_bytes(self.folder.fit_path(outcome.name), outcome.value.file, like=self.folder.index_path)
            yield outcome.name, outcome.value
