"""The one route by which many products are fitted: their upper levels first, and then a task for each block.

Pooled products come in blocks of many. Any other is a block by itself, since its fit has draws and may take minutes.
"""

import dataclasses
import hashlib
import json
import uuid
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import pandas as pd

from shelfwise.batch.workers import Workers
from shelfwise.core import fit_file
from shelfwise.core.fit import one_of_many
from shelfwise.data.errors import InputError
from shelfwise.data.readers.joining import matched
from shelfwise.data.readers.partitions import ByProduct
from shelfwise.data.tables import Inspections, Sales, end_of
from shelfwise.inference.sampling import Sampling, resolve_cores
from shelfwise.models.shelf_hmm.chain_level import ChainLevel, UpperLevels
from shelfwise.models.shelf_hmm.choices import as_modelled, choose_emission, choose_signals
from shelfwise.models.shelf_hmm.coded_blocks import code_blocks
from shelfwise.models.shelf_hmm.data import fitting_rows
from shelfwise.models.shelf_hmm.product_columns import ProductColumns
from shelfwise.models.shelf_hmm.settings import ShelfSettings
from shelfwise.retail.collection import ShelfFits
from shelfwise.retail.store.parts import FitsInMemory, Part, contents_of, restore_parts
from shelfwise.retail.store.pooled import PooledFits
from shelfwise.retail.upper_levels import in_blocks, learn_chain
from shelfwise.version import __version__


@dataclass(frozen=True)
class Job:
    """What is the same for every block. It travels to the workers."""

    model: ShelfSettings[Any, Any]
    sampling: Sampling
    seed: int
    train_until: str | None = None
    name: str = dataclasses.field(default_factory=lambda: uuid.uuid4().hex)
    upper: UpperLevels | None = None  # if the products are pooled

    def training(self, sales: Sales, inspections: Inspections | None) -> tuple[Sales, pd.DataFrame | None]:
        sales = sales if self.train_until is None else sales.until(self.train_until)
        known = matched(inspections, sales).rows if inspections and len(sales) else None
        return sales, known if known is not None and len(known) else None

    def fingerprint(self, training: Sales, inspections: pd.DataFrame | None) -> str:
        """Give a digest of all that a fit of these depends on."""
        settings = [__version__, self.model.to_json(), vars(self.sampling), self.seed, list(training.rows)]
        settings += [vars(training.calendar), training.from_first_sale, training.schedule, training.absent]
        if not all(x.__module__.startswith("shelfwise.") for x in map(type, (self.model, *self.model.terms))):
            settings.append(self.name)  # the user's own code may have changed since an earlier run
        if self.upper is None:
            tables = self._of_one_product(training)
        else:
            settings += [list(self.upper.means.items()), self.upper.convergence.problems]
            tables = [training.rows, training.activity]

        digest = hashlib.sha256(json.dumps(settings).encode())
        for rows in tables if inspections is None else [*tables, inspections]:
            digest.update(pd.util.hash_pandas_object(rows, index=False).to_numpy().tobytes())
        return digest.hexdigest()[:32]

    def _of_one_product(self, training: Sales) -> list[pd.DataFrame]:
        """Other products matter to its fit only through traffic, and the periods that they show to be closed."""
        product = ProductColumns.of(training)
        if choose_signals(self.model, product, choose_emission(self.model, product), ["traffic"]):
            return [fitting_rows(training), training.activity[["store", "date", "units"]]]
        return [fitting_rows(training)]


class Plan(NamedTuple):
    job: Job
    chain: ChainLevel | None
    blocks: list[list[str]]

    @classmethod
    def of(cls, job: Job, sales: ByProduct, inspections: Inspections | None, cores: int | None, progress: bool) -> Self:
        """Learn the upper levels, if the products have any, and split the products into blocks."""
        chain, stores = None, sales.series["product"].value_counts().sort_index()
        first, last = sales.calendar.number([sales.first_date, sales.last_date])

        def training(names: Sequence[str]) -> tuple[Sales, pd.DataFrame | None]:
            return job.training(sales.read(names), inspections and inspections.for_products(names))

        if job.model.pools and len(stores) > 1 and not job.model.takes_paper(sales.columns):
            end = last if job.train_until is None else min(last, sales.calendar.number([end_of(job.train_until)])[0])
            cells = (stores * (end - first + 1)).to_dict()
            chain = learn_chain(
                job.model, job.sampling, job.seed, cells, sales.calendar, training, resolve_cores(cores), progress
            )
        if chain is None or chain.joint is None:
            return cls(job, None, [[name] for name in sales.products])
        job = dataclasses.replace(job, upper=chain.joint.upper_levels)
        return cls(job, chain, in_blocks((stores * (last - first + 1)).to_dict()))


class Fitted(NamedTuple):
    """What came of one block."""

    parts: list[Part]
    failures: dict[str, str]


def fit_block(job: Job, sales: Sales, inspections: Inspections | None, cores: int) -> Fitted:
    training, known = job.training(sales, inspections)
    too_new = sorted({*sales.products} - {*training.products})
    failures = dict.fromkeys(too_new, f"It has no row up to {job.train_until}. Fit it when it has a history.")
    if not len(training):
        return Fitted([], failures)
    if job.upper is not None:
        blocks, uncoded = code_blocks(job.model, training, known)
        return Fitted([PooledFits.fit(job.model, block, job.upper) for block in blocks], failures | uncoded)
    data = job.model.read(training, inspections=known if known is None else Inspections(known))
    with one_of_many():
        return Fitted([job.model.fit_data(data, job.seed, cores, False, vars(job.sampling))], {})


def fit_or_reuse(
    job: Job, sales: Sales, inspections: Inspections | None, saved: bytes | None, cores: int
) -> tuple[Fitted, bool, bytes | None]:
    """Give the block's fits, whether they are the saved ones, and their file if that has changed."""
    training, known = job.training(sales, inspections)
    if not len(training):
        return fit_block(job, sales, inspections, cores), False, None
    fingerprint, fitted = job.fingerprint(training, known), None
    if saved is not None:
        with suppress(InputError):  # a damaged fit is made again
            header, groups = fit_file.decode(saved, "the saved fit")
            if header.get("fingerprint") == fingerprint:
                fitted = Fitted(restore_parts(header, groups, "the saved fit"), header.get("failures", {}))
    is_reused = fitted is not None
    fitted = fitted or fit_block(job, sales, inspections, cores)

    if job.upper is not None:
        header, groups = contents_of(*fitted)
        has_changed = not is_reused
    else:  # a product's own fit stands when only its stores' activity has changed, but its file must have the new one
        fit: Any = fitted.parts[0]
        has_changed = not is_reused or not fit.sales.activity.equals(training.activity)
        fit.data.sales = as_modelled(job.model, training)
        header, groups = fit.file_contents()
    return fitted, is_reused, fit_file.encode({**header, "fingerprint": fingerprint}, groups) if has_changed else None


def fit_in_memory(
    job: Job, sales: Sales, inspections: Inspections | None, cores: int | None, client: Any, progress: bool
) -> ShelfFits:
    by_product = ByProduct(sales)
    job, chain, blocks = Plan.of(job, by_product, inspections, cores, progress)

    def task(names: list[str]) -> tuple[Any, ...]:
        return job, by_product.read(names), inspections and inspections.for_products(names)

    parts, failures = list[Part](), dict[str, str]()
    with Workers(len(blocks), cores, client, progress) as workers:
        for names, outcome in workers.fit(fit_block, blocks, task):
            fitted = outcome.value or Fitted([], dict.fromkeys(names, str(outcome.error)))
            parts += fitted.parts
            failures |= fitted.failures
    if not parts:
        raise InputError(next(iter(failures.values())))
    return ShelfFits(FitsInMemory(parts, chain), failures)
