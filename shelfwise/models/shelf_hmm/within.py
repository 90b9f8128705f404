"""One product's fit, as a part of its retailer's posterior."""

import dataclasses
from typing import Any

import numpy as np

from shelfwise.core.fit import Run
from shelfwise.inference.convergence import of_approximation
from shelfwise.inference.draws import labelled
from shelfwise.inference.multilevel_draws import given_others, pareto_k
from shelfwise.inference.sampling import seed_for
from shelfwise.models.shelf_hmm.chain_level import Joint
from shelfwise.models.shelf_hmm.data import ShelfData
from shelfwise.models.shelf_hmm.retailer import Retailer, hierarchy_of


def fit_within(data: ShelfData, joint: Joint) -> Any:
    """Take the product's draws from the joint posterior. What that lacks is drawn given each draw of the rest.

    The fit's variables are those of one product's model, with its category's and its own offsets added in.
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
        drawn = given_others(retailer.posterior, points, retailer.first_point(known["level",].mean()), rng)
        points, own = drawn.points, of_approximation(drawn.converged, pareto_k(drawn.misfit.sum(axis=1)))
        verdict = dataclasses.replace(own, problems=(*verdict.problems, *own.problems))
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
    return data.model.fit_type(data, posterior, statistics.drop_dims("product", errors="ignore"), run, verdict)
