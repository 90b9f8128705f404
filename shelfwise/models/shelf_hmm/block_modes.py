"""Each product's own parameters at their mode, given the upper levels' means, for a whole block at once."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from shelfwise.inference.many_modes import Problems, find_modes
from shelfwise.models.shelf_hmm.coded_blocks import CodedBlock
from shelfwise.models.shelf_hmm.design.hierarchy import Key
from shelfwise.models.shelf_hmm.design.shelves import ShelfLikelihood, Shelves, mean_levels
from shelfwise.models.shelf_hmm.retailer import Retailer, hierarchy_of
from shelfwise.models.shelf_hmm.settings import ShelfSettings


class BlockModes(NamedTuple):
    """The vectors to filter under. In each, the doubt about the product's level and effects widens the shelf's own."""

    of_series: np.ndarray  # (series, K)
    of_new_store: np.ndarray  # (product, K)
    is_in_joint: np.ndarray  # by product: whether the upper levels' fit already had all its parameters
    converged: np.ndarray  # by product


class _Level(NamedTuple):
    """The retailer, or its categories, products or stores."""

    positions: np.ndarray  # of the parameters that vary at this level
    sd: np.ndarray  # of each one's prior
    known: np.ndarray  # (series, position): what the upper levels' fit found, or NaN
    group: np.ndarray  # by series. Those of one group share an offset that is not known.
    is_heavy: bool


def find_block_modes(model: ShelfSettings, block: CodedBlock, means: Mapping[Key, float]) -> BlockModes:
    """`means` are of the upper levels' posterior, on the scale of a point. What they lack is found for each product."""
    layout, product = block.layout, block.design.periods.products
    shelves = Shelves.of(layout, block.design)
    if model.calibrate is False:
        shelves = shelves.without_inspections()
    likelihood = ShelfLikelihood(layout, shelves)

    centre, levels = _levels(model, block, means)
    base = np.tile(centre, (len(product), 1))
    for level in levels.values():
        base[:, level.positions] += np.nan_to_num(level.known)
    problems, places = _problems(levels, product, base, likelihood)

    start, level_offset = np.zeros(len(problems.sd)), places["product"][:, 0]
    is_free = level_offset >= 0
    start[level_offset[is_free]] = (mean_levels(shelves, product) - _mean_by(product, base[:, 0]))[product[is_free]]
    curvature = likelihood.rough_curvature(problems.theta(start))
    offsets, converged = find_modes(problems, start, curvature)

    theta, information = problems.theta(offsets), np.diagonal(curvature, axis1=1, axis2=2)
    doubt = _doubt(levels["product"], information)
    without_stores, doubt_of_new = theta.copy(), doubt.copy()
    if "store" in levels:
        store = levels["store"]
        without_stores[:, store.positions] -= np.nan_to_num(store.known) + np.append(offsets, 0.0)[places["store"]]
        doubt += _doubt(store, information)
        doubt_of_new += _doubt(store, 0 * information)
    first = np.unique(product, return_index=True)[1]
    return BlockModes(
        layout.with_doubt(theta, doubt),
        layout.with_doubt(without_stores[first], doubt_of_new[first]),
        problems.total(np.ones(len(start))) == 0,
        converged,
    )


def _levels(
    model: ShelfSettings, block: CodedBlock, means: Mapping[Key, float]
) -> tuple[np.ndarray, dict[str, _Level]]:
    """Give the retailer's vector, with its prior's centre where it is not known, and the levels from the lowest up."""
    variables = {key[0] for key in means}
    names = [level for level in ("store", "product", "category") if f"{level}_offset" in variables]
    sample = block.product(next(iter(block.products)), np.arange(1))
    retailer = Retailer(model, [sample], hierarchy_of([sample], names, pooled=True))
    hierarchy, posterior = retailer.hierarchy, retailer.posterior
    known = np.array([means.get(key, np.nan) for key in hierarchy.keys])
    point = np.where(np.isnan(known), retailer.first_point(), known)
    sds = np.exp(point[posterior.log_sds][posterior.sd_of])

    product = block.design.periods.products
    members = {
        "store": block.design.periods.stores,
        "product": np.array(list(block.products), object)[product],
        "category": np.array([x.category for x in block.products.values()], object)[product],
    }
    levels = {}
    for name in names:
        offsets = _looked_up(means, f"{name}_offset", members[name], hierarchy.coords[f"{name}_parameter"])
        group = np.arange(len(product)) if name == "store" else product
        sd = sds[hierarchy.places[f"{name}_offset"][0]]
        levels[name] = _Level(hierarchy.positions(name), sd, offsets, group, is_heavy=name != "store")

    lacking = np.flatnonzero(np.isnan(known[hierarchy.retailer]))  # as of a column that no sampled product had
    unknown = np.full((len(product), len(lacking)), np.nan)
    levels["retailer"] = _Level(lacking, posterior.priors.spread[lacking], unknown, product, is_heavy=False)
    return point[hierarchy.retailer], levels


def _looked_up(means: Mapping[Key, float], variable: str, members: np.ndarray, labels: Sequence[str]) -> np.ndarray:
    number, names = pd.factorize(members)
    return np.array([[means.get((variable, name, label), np.nan) for label in labels] for name in names])[number]


def _problems(
    levels: Mapping[str, _Level], product: np.ndarray, base: np.ndarray, likelihood: ShelfLikelihood
) -> tuple[Problems, dict[str, np.ndarray]]:
    """Number the offsets that are not known. Also gives those numbers by level, (series, position), or -1."""
    places, count = {}, 0
    cells, numbers, owners, sds, is_heavy = [], [], [], [], []
    for name, level in levels.items():
        series, at = np.nonzero(np.isnan(level.known))
        shared = level.group[series] * len(level.positions) + at
        _, first, number = np.unique(shared, return_index=True, return_inverse=True)
        places[name] = np.full(level.known.shape, -1)
        places[name][series, at] = count + number
        cells.append(series * base.shape[1] + level.positions[at])
        numbers.append(count + number)
        owners.append(product[series[first]])
        sds.append(level.sd[at[first]])
        is_heavy.append(np.full(len(first), level.is_heavy))
        count += len(first)

    ones = np.ones(sum(map(len, cells)))
    problems = Problems(
        count=product[-1] + 1,
        of_series=product,
        of_offset=np.concatenate(owners),
        base=base,
        loadings=sparse.csr_array((ones, (np.concatenate(cells), np.concatenate(numbers))), shape=(base.size, count)),
        sd=np.concatenate(sds),
        is_heavy=np.concatenate(is_heavy),
        likelihood=likelihood.with_gradient,
    )
    return problems, places


def _doubt(level: _Level, information: np.ndarray) -> np.ndarray:
    """Give roughly the posterior variance of each series' offsets at this level, (series, K)."""
    of_group = np.zeros((level.group[-1] + 1, len(level.positions)))
    np.add.at(of_group, level.group, information[:, level.positions])
    doubt = np.zeros(information.shape)
    doubt[:, level.positions] = 1 / (level.sd**-2 + of_group[level.group])
    return doubt


def _mean_by(group: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.asarray(np.bincount(group, values) / np.bincount(group))
