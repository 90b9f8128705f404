"""From sales to fits."""

import dataclasses
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from shelfwise.data.errors import DataWarning, InputError
from shelfwise.data.inspections import InspectionSource, read_inspections
from shelfwise.data.joining import matched
from shelfwise.data.tables import Inspections, Sales
from shelfwise.inference.convergence import of_approximation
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
    sales = sales if sales.trading is None else dataclasses.replace(sales, trading=None)
    found: pd.DataFrame | None = inspections.rows if inspections else None
    problem, own_seed = pose(model, sales, found), seed_for(seed, sales.products[0])
    layout = problem.layout
    coords = {
        **layout.coords,
        "store": problem.coded.stores,
        "parameter_pair": layout.pairs if problem.correlated else [],
    }

    def assemble(draws: dict[str, np.ndarray], plan: Sampling, **rest: Any) -> ShelfFit:
        options = dataclasses.asdict(plan)
        run = Run(options.pop("method"), seed, options if plan.method == "nuts" else {"draws": plan.draws})
        posterior = labelled(draws, layout.dims, coords)
        return ShelfFit(model, sales, found, problem, posterior=posterior, run=run, **rest)

    if sampling.method == "fast":
        draws = problem.approximate(sampling.draws, np.random.default_rng(own_seed))
        return assemble(
            draws, sampling, sample_stats=xr.Dataset(), convergence=of_approximation(problem.mode.converged)
        )

    from shelfwise.models.shelf_hmm.nuts import SharedModel

    def attempt(plan: Sampling) -> ShelfFit:
        draws, statistics = SharedModel(problem).sample(plan, seed=own_seed, cores=cores, progress=progress)
        return assemble(draws, plan, sample_stats=statistics)

    sampling = sampling.for_size(int(problem.coded.panel.observed.sum()))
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
    client: Any,
) -> ShelfFits:
    count, cores = len(sales.products), settle_cores(cores)
    workers = min(cores, count)
    tasks = (
        (
            name,
            (
                model,
                dataclasses.replace(part, trading=None),
                inspections and inspections.for_product(name),
                sampling,
                seed,
                1 if client else cores // workers,
                False,
            ),
        )
        for name, part in sales.by_product()
    )
    outcomes = list(
        tracked(run_each(fit_product, tasks, workers=workers, client=client), count, "Fitting products", progress)
    )
    failures = {outcome.name: outcome.error for outcome in outcomes if outcome.error}
    if len(failures) == count:
        raise InputError(next(iter(failures.values())))
    return ShelfFits({outcome.name: outcome.value for outcome in outcomes if not outcome.error}, failures)
