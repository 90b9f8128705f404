"""From sales to fits."""

import dataclasses
import warnings
from typing import TYPE_CHECKING

import pandas as pd

from shelfwise.data.errors import DataWarning, InputError
from shelfwise.data.inspections import InspectionSource, read_inspections
from shelfwise.data.joining import matched
from shelfwise.data.tables import Inspections, Sales
from shelfwise.inference.fit import Run, labelled
from shelfwise.inference.many import run_each, seed_for
from shelfwise.inference.progress import tracked
from shelfwise.inference.sampling import Sampling, settle_cores
from shelfwise.models.shelf_hmm.collection import ShelfFits
from shelfwise.models.shelf_hmm.fit import ShelfFit
from shelfwise.models.shelf_hmm.posing import pose

if TYPE_CHECKING:
    from shelfwise.models.shelf_hmm.model import ShelfHMM


def inspections_for(sales: Sales, source: InspectionSource | None) -> Inspections | None:
    """The inspections that fall in the periods of `sales`, one for each, dated as those periods are."""
    if source is None:
        return None
    given = read_inspections(source)
    used = matched(given, sales)
    if len(used) < len(given):
        warnings.warn(
            f"{given.reading.source}: {len(given) - len(used):,} of {len(given):,} inspections are left out of the "
            "fit. They match no store, product and period of the sales, or are not the last in their period.",
            DataWarning,
            stacklevel=3,
        )
    return used


def fit_product(
    model: "ShelfHMM",
    sales: Sales,
    inspections: Inspections | None,
    sampling: Sampling,
    seed: int,
    cores: int | None,
    progress: bool,
) -> ShelfFit:
    from shelfwise.models.shelf_hmm.nuts import SharedModel

    found: pd.DataFrame | None = inspections.rows if inspections else None
    problem = pose(model, sales, found)
    layout, shared = problem.layout, SharedModel(problem)
    coords = {**layout.coords, "store": problem.coded.stores, "parameter_pair": layout.pairs}

    def attempt(plan: Sampling) -> ShelfFit:
        draws, statistics = shared.sample(plan, seed=seed_for(seed, sales.products[0]), cores=cores, progress=progress)
        return ShelfFit(
            model,
            dataclasses.replace(sales, trading=None),
            found,
            problem,
            posterior=labelled(draws, layout.dims, coords),
            sample_stats=statistics,
            run=Run("nuts", seed, dataclasses.asdict(plan)),
        )

    fit = attempt(sampling)
    longer = sampling.extended(fit.convergence)
    return fit if longer is None else attempt(longer)


def fit_products(
    model: "ShelfHMM",
    sales: Sales,
    inspections: Inspections | None,
    sampling: Sampling,
    seed: int,
    cores: int | None,
    progress: bool,
) -> ShelfFits:
    count, cores = len(sales.products), settle_cores(cores)
    workers = min(cores, count)
    tasks = (
        (name, (model, dataclasses.replace(part, trading=None), inspections and inspections.for_product(name), sampling, seed, cores // workers, False))
        for name, part in sales.by_product()
    )
    outcomes = sorted(tracked(run_each(fit_product, tasks, workers=workers), count, "Fitting products", progress), key=lambda x: x.name)
    failures = {outcome.name: outcome.error for outcome in outcomes if outcome.error}
    if len(failures) == count:
        raise InputError(next(iter(failures.values())))
    for name, error in failures.items():
        warnings.warn(f"Product {name!r} was not fitted. {error}", DataWarning, stacklevel=3)
    return ShelfFits({outcome.name: outcome.value for outcome in outcomes if not outcome.error}, failures)
