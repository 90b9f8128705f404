"""Which parameters of the default model each category, product and store has of its own, and how a point lists them."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from shelfwise.models.shelf_hmm.design.moving_layout import MovingLayout

Key = tuple[str, ...]  # names one number of the posterior: a variable, and its label in each dim
Groups = Mapping[str, Sequence[int]]  # by the name of an sd, the positions of the parameters that share it


@dataclass(frozen=True, eq=False)
class Hierarchy:
    """`varying` has an entry for each level that the model has, among "product", "category" and "store"."""

    layout: MovingLayout
    products: Sequence[str]
    categories: Sequence[str]
    stores: Sequence[str]
    category_of_product: np.ndarray
    product_of_series: np.ndarray
    store_of_series: np.ndarray
    varying: Mapping[str, Groups]

    @property
    def levels(self) -> list[str]:
        return [level for level in ("product", "category", "store") if level in self.varying]

    @property
    def series_dim(self) -> str:
        return "store" if len(self.products) == 1 else "series"

    def groups(self, level: str) -> list[str]:
        return list(self.varying[level])

    def positions(self, level: str) -> np.ndarray:
        """Give those of the parameters that vary at a level, in the order of its offsets."""
        return np.concatenate(list(self.varying[level].values()))

    def sd_of(self, level: str) -> np.ndarray:
        """Give the number of each such parameter's group."""
        return np.repeat(np.arange(len(self.varying[level])), [len(x) for x in self.varying[level].values()])

    def placing(self, level: str) -> np.ndarray:
        """Give the matrix that puts a level's offsets in their places in the parameter vector."""
        return np.eye(self.layout.size)[self.positions(level)]

    def members(self, level: str) -> np.ndarray:
        """Give the number of each series' product, category or store."""
        if level == "category":
            return np.asarray(self.category_of_product[self.product_of_series])
        return self.product_of_series if level == "product" else self.store_of_series

    @cached_property
    def dims(self) -> dict[str, tuple[str, ...]]:
        """The free variables, in the order of a point: the offsets, the retailer's parameters, and the sds."""
        dims: dict[str, tuple[str, ...]] = {f"{level}_offset": (level, f"{level}_parameter") for level in self.levels}
        dims |= {block: (f"{block}_term",) if labels else () for block, labels in self.layout.blocks.items()}
        for level in self.levels:
            dims |= dict.fromkeys(self.groups(level), ()) if level == "store" else {f"{level}_sd": (f"{level}_group",)}
        return dims

    @cached_property
    def coords(self) -> dict[str, list[str]]:
        coords = {**self.layout.coords, "store": list(self.stores)}
        for level in self.levels:
            coords[f"{level}_parameter"] = [self.layout.labels[at] for at in self.positions(level)]
        if "product" in self.levels:
            coords |= {"product": list(self.products), "product_group": self.groups("product")}
        if "category" in self.levels:
            coords |= {"category": list(self.categories), "category_group": self.groups("category")}
        return coords

    @cached_property
    def places(self) -> dict[str, np.ndarray]:
        """Where each variable lies in a point, in the variable's shape."""
        places, start = {}, 0
        for name, dims in self.dims.items():
            shape = [len(self.coords[dim]) for dim in dims]
            places[name] = start + np.arange(np.prod(shape, dtype=int)).reshape(shape)
            start += places[name].size
        return places

    @cached_property
    def keys(self) -> list[Key]:
        labels = {name: [self.coords[dim] for dim in dims] for name, dims in self.dims.items()}
        return [(name, *cell) for name, own in labels.items() for cell in itertools.product(*own)]

    @cached_property
    def is_logged(self) -> np.ndarray:
        """For each coordinate of a point, whether it is the logarithm of its variable."""
        return np.array([is_positive(key[0]) for key in self.keys])

    def split(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """Give each variable on its own scale, from points shaped (draw, size)."""
        values = points.copy()
        values[:, self.is_logged] = np.exp(points[:, self.is_logged])
        return {name: values[:, where] for name, where in self.places.items()}

    def join(self, draws: Mapping[str, np.ndarray]) -> np.ndarray:
        """Undo `split`."""
        points = np.hstack([np.reshape(draws[name], (len(draws[name]), -1)) for name in self.dims])
        points[:, self.is_logged] = np.log(points[:, self.is_logged])
        return points

    @cached_property
    def retailer(self) -> np.ndarray:
        """Where the retailer's parameter vector lies in a point."""
        return np.hstack([self.places[block] for block in self.layout.blocks])

    @cached_property
    def loadings(self) -> sparse.csr_array:
        """The matrix from a point's offsets and retailer's parameters to every series' parameter vector."""
        cells = np.arange(len(self.store_of_series) * self.layout.size).reshape(-1, self.layout.size)
        rows, columns = [cells.ravel()], [np.tile(self.retailer, len(cells))]
        for level in self.levels:
            rows.append(cells[:, self.positions(level)].ravel())
            columns.append(self.places[f"{level}_offset"][self.members(level)].ravel())
        at = np.concatenate(rows), np.concatenate(columns)
        return sparse.csr_array((np.ones(len(at[0])), at), shape=(cells.size, self.retailer[-1] + 1))

    def theta(self, draws: Mapping[str, Any]) -> np.ndarray:
        """Give every series' parameter vector under each draw, (draw, series, K)."""
        points = self.join(draws)[:, : self.loadings.shape[1]]
        return np.asarray((points @ self.loadings.T).reshape(len(points), -1, self.layout.size))


def is_positive(variable: str) -> bool:
    """Say whether a variable is an sd. Its logarithm is then what a point holds."""
    return variable.endswith(("_scale", "_sd")) and not variable.startswith("log_")
