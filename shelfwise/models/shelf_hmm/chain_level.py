"""What a retailer's products have in common: `fits.chain`."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product as every_combination
from statistics import NormalDist
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr

from shelfwise.core.fit import Fit, Run
from shelfwise.inference.convergence import Convergence
from shelfwise.inference.draws import joined
from shelfwise.inference.summaries import require_share
from shelfwise.models.shelf_hmm.design.hierarchy import Hierarchy, Key, is_positive

SDS = ["product_sd", "category_sd", "store_sd"]


class UpperLevels(NamedTuple):
    """What the fit of a block needs of the `Joint`."""

    means: Mapping[Key, float]  # on the scale of a point
    method: str
    convergence: Convergence


class Joint(NamedTuple):
    """The posterior of the retailer, and of the products from which it was learned."""

    posterior: xr.Dataset
    sample_stats: xr.Dataset
    run: Run
    convergence: Convergence

    def for_product(self, name: str, category: str, stores: Sequence[str]) -> "Joint":
        """Leave out the other products, categories and stores."""
        wanted = {"product": [name], "category": [category], "store": stores}

        def of_these(draws: xr.Dataset) -> xr.Dataset:
            return draws.isel(
                {dim: np.isin(draws[dim].values, own) for dim, own in wanted.items() if dim in draws.dims}
            )

        return self._replace(posterior=of_these(self.posterior), sample_stats=of_these(self.sample_stats))

    @property
    def upper_levels(self) -> UpperLevels:
        means = {key: (np.log(x) if is_positive(key[0]) else x).mean().item() for key, x in self.by_key().items()}
        return UpperLevels(means, self.run.method, self.convergence)

    def by_key(self) -> dict[Key, np.ndarray]:
        """Give the draws of each number in the posterior."""
        draws: dict[Key, np.ndarray] = {}
        for name, values in joined(self.posterior).items():
            labels = [self.posterior.variables[dim].values.tolist() for dim in self.posterior.variables[name].dims[2:]]
            keys = [(name, *cell) for cell in every_combination(*labels)]
            draws.update(zip(keys, values.reshape(len(values), len(keys)).T, strict=True))
        return draws


@dataclass(frozen=True, eq=False, repr=False)
class ChainLevel:
    """The upper levels of many products' fits, by retailer, category and store: `fits.chain`.

    The paper's model has no such levels, so for its fits this only averages the products' own parameters.

    Attributes:
        converged: Whether the fit of these levels converged.
        products: How many they were learned from.

    >>> sales = sw.ShelfHMM(emission="negative_binomial").simulate(stores=3, products=2, periods=90, seed=1).sales
    >>> chain = sw.ShelfHMM().fit(sales, method="fast", seed=1, cores=1, progress=False).chain
    """

    converged: bool
    products: int
    rows: pd.DataFrame  # level, name, parameter, mean, sd, and in the retailer's rows the SDS
    joint: Joint | None = None

    @classmethod
    def of_joint(cls, fit: Fit, hierarchy: Hierarchy) -> Self:
        draws, labels = fit.draws(), np.array(hierarchy.layout.labels)
        retailer = hierarchy.join(draws)[:, hierarchy.retailer]
        tables = [_rows("chain", ["all"], labels, retailer[:, None]).assign(**dict.fromkeys(SDS, 0.0))]
        for level in hierarchy.levels:
            at, offsets = hierarchy.positions(level), draws[f"{level}_offset"]
            if level == "store":
                sds = np.transpose([draws[name] for name in hierarchy.groups(level)])
                tables.append(_rows(level, hierarchy.stores, labels[at], offsets))
            else:
                sds = draws[f"{level}_sd"]
            if level == "category":
                tables.append(_rows(level, hierarchy.categories, labels[at], retailer[:, None, at] + offsets))
            tables[0].loc[at, f"{level}_sd"] = sds.mean(axis=0)[hierarchy.sd_of(level)]

        rows = pd.concat(tables, ignore_index=True)
        rows = rows[~rows["parameter"].str.partition("(")[0].str.endswith("_scale")].reset_index(drop=True)
        posterior = xr.Dataset(fit.posterior.data_vars, fit.posterior.coords)
        joint = Joint(posterior, fit.sample_stats, fit.run, dataclasses.replace(fit.convergence, table=None))
        return cls(fit.converged, len(hierarchy.products), rows, joint)

    @classmethod
    def of_separate(cls, parameters: Sequence[pd.DataFrame], converged: bool) -> Self:
        """Average products that were fitted apart, from each one's draws with a column for each parameter."""
        by_product = pd.concat([draws.agg(["mean", "var"]).T for draws in parameters]).groupby(level=0, sort=False)
        between, count = by_product["mean"].std().fillna(0.0), by_product.size()
        sd = np.sqrt(np.maximum(between**2, by_product["var"].mean()) / count)
        rows = pd.DataFrame({"mean": by_product["mean"].mean(), "sd": sd, "product_sd": between})
        rows = (
            rows.rename_axis("parameter").reset_index().assign(level="chain", name="all", category_sd=0.0, store_sd=0.0)
        )
        return cls(converged, len(parameters), rows)

    @cached_property
    def _counts(self) -> pd.Series:
        return self.rows.groupby("level")["name"].nunique()

    def __repr__(self) -> str:
        groups = [
            f"{self._counts[x]:,} {name}"
            for x, name in (("category", "categories"), ("store", "stores"))
            if x in self._counts
        ]
        text = f"ChainLevel of {', '.join([f'{self.products:,} products', *groups])}."
        if self.joint is not None:
            return f"{text} {self.joint.convergence}"
        return text if self.converged else f"{text} Not converged."

    def summary(self, *, interval: float = 0.95) -> pd.DataFrame:
        """Summarise the parameters of the retailer and of each category, and what each store adds to them.

        Args:
            interval: The probability between `lower` and `upper`, in a Normal with the posterior's mean and sd.

        Returns:
            `level` ("chain", "category" or "store"), the group's `name`, `parameter`, and its `mean`, `lower` and
            `upper`; and in the chain's rows the sds between groups, `product_sd`, `category_sd` and `store_sd`.

        >>> chain.summary().query("parameter == 'effect(price)'")[["level", "mean"]].head(1).round(1)
           level  mean
        1  chain  -0.2
        """
        require_share("interval", interval)
        mean, width = self.rows["mean"], NormalDist().inv_cdf((1 + interval) / 2) * self.rows["sd"]
        table = self.rows.assign(lower=mean - width, upper=mean + width)
        return table[["level", "name", "parameter", "mean", "lower", "upper", *SDS]]

    def file_contents(self) -> tuple[dict[str, Any], dict[str, xr.Dataset]]:
        header = {"converged": self.converged, "products": self.products, "rows": self.rows.to_dict("list")}
        if self.joint is None:
            return header, {}
        verdict = {key: x for key, x in vars(self.joint.convergence).items() if key != "table"}
        header |= {"run": dataclasses.asdict(self.joint.run), "convergence": verdict}
        return header, {"posterior": self.joint.posterior, "sample_stats": self.joint.sample_stats}

    @classmethod
    def restore(cls, header: Mapping[str, Any], groups: Mapping[str, xr.Dataset]) -> Self:
        rows = pd.DataFrame(header["rows"])
        if not groups:
            return cls(header["converged"], header["products"], rows)
        verdict = Convergence.from_json(header["convergence"])
        joint = Joint(groups["posterior"], groups["sample_stats"], Run(**header["run"]), verdict)
        return cls(header["converged"], header["products"], rows, joint)


def level_cells(level: str, names: Sequence[str], labels: Any) -> pd.DataFrame:
    return pd.MultiIndex.from_product([[level], names, labels], names=["level", "name", "parameter"]).to_frame(False)


def _rows(level: str, names: Sequence[str], labels: np.ndarray, draws: np.ndarray) -> pd.DataFrame:
    return level_cells(level, names, labels).assign(mean=draws.mean(axis=0).ravel(), sd=draws.std(axis=0).ravel())
