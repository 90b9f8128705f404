"""Many products' fits, as the groups that ArviZ takes."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from shelfwise.models.shelf_hmm.chain_level import Joint
from shelfwise.retail.fit import ShelfFit


def joint_idata(fits: Mapping[str, ShelfFit], joint: Joint | None) -> Any:
    from shelfwise.core.idata import OBSERVED
    from shelfwise.inference.compat import inference_data
    from shelfwise.inference.groups import by_observation

    every = list(fits.values())
    if joint is None:
        groups = {
            name: _by_product({x.product: getattr(x, name) for x in every}) for name in ("posterior", "sample_stats")
        }
    else:
        posterior = _with_every_product(joint.posterior, [fit for fit in every if fit.data.is_pooled])
        groups = {"posterior": posterior, "sample_stats": joint.sample_stats.drop_dims("product", errors="ignore")}
    first = every[0]
    facts = {"method": first.run.method, "approximate": int(first.convergence.approximate), "model": repr(first.model)}
    groups["posterior"] = groups["posterior"].assign_attrs(facts)

    observations = pd.concat([fit.observations for fit in every], ignore_index=True)
    keys, terms = observations.drop(columns="value"), [fit.pointwise_log_likelihood("others") for fit in every]
    groups["log_likelihood"] = by_observation(OBSERVED, np.concatenate(terms, axis=2), keys)
    groups["observed_data"] = by_observation(OBSERVED, observations["value"].to_numpy(), keys)
    return inference_data({name: group for name, group in groups.items() if group})


def _by_product(parts: Mapping[str, Any]) -> Any:
    """Join them along a dim `product`. What a product lacks is NaN."""
    plain = [xr.Dataset(x.data_vars, x.coords) if isinstance(x, xr.Dataset) else x for x in parts.values()]
    joined = xr.concat(plain, pd.Index(list(parts), dtype=object, name="product"), join="outer")
    return joined.transpose("chain", "draw", ..., missing_dims="ignore")


def _with_every_product(posterior: xr.Dataset, fits: list[ShelfFit]) -> xr.Dataset:
    """Add each product's parameter vector, and the offsets of those that were outside the retailer's sample."""
    vectors, offsets = {}, {}
    for fit in fits:
        hierarchy = fit.data.hierarchy
        values = hierarchy.join(fit.draws())[:, hierarchy.retailer].reshape(
            fit.posterior.sizes["chain"], -1, hierarchy.layout.size
        )
        coords = {"chain": posterior["chain"], "draw": posterior["draw"], "parameter": hierarchy.layout.labels}
        vectors[fit.product] = xr.DataArray(values, coords)
        if fit.product in posterior["product"]:
            offsets[fit.product] = posterior["product_offset"].sel(product=fit.product, drop=True)
        else:
            offsets[fit.product] = _offset(vectors[fit.product], posterior, fit.data.as_product.category)
    labels = list(dict.fromkeys(label for fit in fits for label in fit.data.layout.labels))
    parameters = _by_product(vectors).sel(parameter=labels)
    return posterior.drop_dims("product").assign(product_offset=_by_product(offsets), product_parameters=parameters)


def _offset(vector: xr.DataArray, posterior: xr.Dataset, category: str) -> xr.DataArray:
    """Give a product's parameters less its category's, or less the retailer's if that category was not sampled."""
    labels = posterior["product_parameter"].values
    retailer = []
    for label in labels:
        block, _, term = label.removesuffix(")").partition("(")
        retailer.append(posterior[block].sel({f"{block}_term": term} if term else {}).values)
    offset = vector.reindex(parameter=labels).rename(parameter="product_parameter") - np.stack(retailer, axis=-1)
    if category in posterior.coords.get("category", ()):
        offset -= posterior["category_offset"].sel(category=category, category_parameter=labels).values
    return offset
