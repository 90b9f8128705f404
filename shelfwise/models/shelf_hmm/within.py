"""One product's fit, as a part of its retailer's posterior."""

import dataclasses

import numpy as np

from shelfwise.core.fit import Run
from shelfwise.inference.convergence import Convergence, of_approximation
from shelfwise.inference.draws import labelled
from shelfwise.inference.multilevel_draws import given_others, pareto_k
from shelfwise.inference.sampling import seed_for
from shelfwise.models.shelf_hmm.chain_level import Joint
from shelfwise.models.shelf_hmm.data import ShelfData
from shelfwise.models.shelf_hmm.retailer import Retailer, hierarchy_of
from shelfwise.models.shelf_hmm.states.parameters import PointParameters
from shelfwise.models.shelf_hmm.states.posterior import ShelfPosterior


def with_upper_levels(own: Convergence, upper: Convergence) -> Convergence:
    """A product's fit has converged only if the levels above it have too."""
    return dataclasses.replace(own, problems=(*upper.problems, *own.problems))


def fit_within(
    data: ShelfData, joint: Joint, point: PointParameters | None = None, found_mode: bool = True
) -> ShelfPosterior:
    """Take the product's draws from the joint posterior. What that lacks is drawn given each draw of the rest.

    The fit's variables are those of one product's model, with its category's and its own offsets added in.
    Its `point` is the mode that a block's fit reached, and `found_mode` says whether that had settled.
    """
    product, known = data.as_product, joint.by_key()
    levels = [level for level in ("product", "category", "store") if f"{level}_offset" in joint.posterior]
    retailer = Retailer(data.model, [product], hierarchy_of([product], levels, pooled=True))
    hierarchy, unknown = retailer.hierarchy, np.full_like(known["level",], np.nan)
    points = np.transpose([known.get(key, unknown) for key in hierarchy.keys])
    points[:, hierarchy.is_logged] = np.log(points[:, hierarchy.is_logged])

    run, verdict, statistics = joint.run, joint.convergence, joint.sample_stats
    if np.isnan(points).any():
        rng = np.random.default_rng(seed_for(run.seed, product.name))
        start = np.where(np.isnan(points[0]), retailer.first_point(known["level",].mean()), points.mean(axis=0))
        if point is not None:
            gap = (point.theta[:-1] - retailer.posterior.theta(start)).mean(axis=0)
            start[hierarchy.places["product_offset"][0]] += gap[hierarchy.positions("product")]
        drawn = given_others(retailer.posterior, points, start, rng)
        has_settled = drawn.converged and (found_mode or not verdict.converged)
        own = of_approximation(has_settled, pareto_k(drawn.misfit.sum(axis=1)))
        points, verdict = drawn.points, with_upper_levels(own, verdict)
        run, statistics = Run("fast", run.seed, {"draws": len(points)}), statistics[[]]
    elif "pareto_k" in statistics:
        verdict = dataclasses.replace(verdict, pareto_k=statistics["pareto_k"].sel(product=product.name).item())

    for level in set(levels) - {"store"}:
        points[:, hierarchy.retailer] += points[:, hierarchy.places[f"{level}_offset"][0]] @ hierarchy.placing(level)
    data.is_pooled, data.has_store_offsets = True, "store" in levels
    draws, view = hierarchy.split(points), data.hierarchy
    posterior = labelled(
        {name: draws[name] for name in view.dims}, joint.posterior.sizes["chain"], view.dims, view.coords
    )
    statistics = statistics.drop_dims("product", errors="ignore")
    fit: ShelfPosterior = data.model.fit_type(data, posterior, statistics, run, verdict)
    fit.point = point
    return fit
