"""The default model's posterior for some products, and the two ways to draw from it.

The density here is that of `model.py`, with the kernel's gradient in place of PyTensor's. So it needs no compiling.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr

from shelfwise.core.model import Sample
from shelfwise.core.priors import Prior
from shelfwise.inference.convergence import of_approximation
from shelfwise.inference.draws import labelled
from shelfwise.inference.multilevel import Multilevel
from shelfwise.inference.multilevel_draws import GaussianDraws, around, pareto_k
from shelfwise.inference.multilevel_mode import Mode, find_mode
from shelfwise.inference.sampling import Sampling, resolve_cores, sample_nuts
from shelfwise.models.shelf_hmm import priors
from shelfwise.models.shelf_hmm.design.encoding import Design
from shelfwise.models.shelf_hmm.design.hierarchy import Hierarchy
from shelfwise.models.shelf_hmm.design.moving_layout import MovingLayout
from shelfwise.models.shelf_hmm.design.shelves import (
    ShelfLikelihood,
    Shelves,
    joined_layout,
    joined_shelves,
    mean_levels,
)
from shelfwise.models.shelf_hmm.settings import ShelfSettings

if TYPE_CHECKING:
    import pymc as pm


class Product(NamedTuple):
    name: str
    category: str
    layout: MovingLayout
    design: Design


def hierarchy_of(products: Sequence[Product], levels: Collection[str] | None = None, *, pooled: bool) -> Hierarchy:
    """Give it the `levels`, or by default each of which the data have two groups or more."""
    layout = joined_layout([x.layout for x in products]) if len(products) > 1 else products[0].layout
    category_of_product, categories = pd.factorize(np.array([x.category for x in products], object), sort=True)
    store_of_series, stores = pd.factorize(np.concatenate([x.design.periods.stores for x in products]), sort=True)
    product_of_series = np.repeat(np.arange(len(products)), [len(x.design.periods.stores) for x in products])
    if levels is None:
        groups = {"product": products, "category": categories, "store": stores}
        levels = [level for level, own in groups.items() if len(own) > 1]
    return Hierarchy(
        layout,
        [x.name for x in products],
        list(categories),
        list(stores),
        category_of_product,
        product_of_series,
        store_of_series,
        {level: priors.varying(layout, level, pooled=pooled) for level in levels},
    )


@dataclass(eq=False)
class Retailer:
    """Some products under one `hierarchy`. It is also the `Density` of its posterior, on the scale of a point."""

    settings: ShelfSettings
    products: Sequence[Product]
    hierarchy: Hierarchy

    def __post_init__(self) -> None:
        self.size = len(self.hierarchy.keys)

    @classmethod
    def of(cls, settings: ShelfSettings, products: Sequence[Product]) -> Self:
        return cls(settings, products, hierarchy_of(products, pooled=len(products) > 1))

    @cached_property
    def _joined(self) -> tuple[Shelves, np.ndarray]:
        return joined_shelves(self.hierarchy.layout, [(x.layout, x.design) for x in self.products])

    @property
    def shelves(self) -> Shelves:
        return self._joined[0]

    @property
    def fitted_shelves(self) -> Shelves:
        return self.shelves.without_inspections() if self.settings.calibrate is False else self.shelves

    @cached_property
    def _product_levels(self) -> np.ndarray:
        return mean_levels(self.shelves, self.hierarchy.product_of_series)

    @cached_property
    def priors(self) -> dict[str, Prior]:
        rows = max(int(np.isfinite(self.shelves.series.counts).sum()), 1)
        return priors.resolve(self.hierarchy, np.median(self._product_levels), rows, dict(self.settings.priors))

    @cached_property
    def posterior(self) -> Multilevel:
        hierarchy, top = self.hierarchy, priors.as_vector(self.hierarchy, self.priors)
        sd_of, is_heavy, sds = [np.empty(0, int)], [np.empty(0, bool)], 0
        for level in hierarchy.levels:
            offsets = hierarchy.places[f"{level}_offset"]
            sd_of.append(np.tile(sds + hierarchy.sd_of(level), len(offsets)))
            is_heavy.append(np.full(offsets.size, level != "store"))
            sds += len(hierarchy.groups(level))
        likelihood, scale = ShelfLikelihood(hierarchy.layout, self.fitted_shelves), top.spread[: hierarchy.layout.size]
        return Multilevel(likelihood, hierarchy.loadings, np.hstack(sd_of), np.hstack(is_heavy), top, scale)

    def first_point(self, level: float | None = None) -> np.ndarray:
        """Give the priors' centres, with each product at its mean sales. `level` is the retailer's, if known."""
        hierarchy, posterior = self.hierarchy, self.posterior
        point = np.concatenate([np.zeros(posterior.offsets.stop), posterior.priors.centre])
        level = np.median(self._product_levels) if level is None else level
        point[hierarchy.places["level"]] = level
        if "product" in hierarchy.levels:
            point[hierarchy.places["product_offset"][:, 0]] = self._product_levels - level
        return point

    def mode(self, cores: int | None, progress: bool) -> Mode:
        if "_mode" not in vars(self):
            assert isinstance(self.posterior.likelihood, ShelfLikelihood)
            self.posterior.likelihood.threads = resolve_cores(cores)
            self._mode = find_mode(self.posterior, self.first_point(), progress and len(self.products) > 1)
        return self._mode

    def sample(self, sampling: Sampling, seed: int, cores: int | None, progress: bool) -> Sample:
        mode = self.mode(cores, progress)
        if sampling.method == "fast":
            drawn = around(mode, sampling.draws, np.random.default_rng(seed))
            return self.as_sample(drawn)
        density = _Whitened(self.hierarchy, mode)
        draws, statistics = sample_nuts(density, sampling, seed=seed, cores=cores, progress=progress)
        return Sample(labelled(draws, sampling.chains, self.hierarchy.dims, self.hierarchy.coords), statistics)

    def as_sample(self, drawn: GaussianDraws) -> Sample:
        """Label a Gaussian's draws. Among several products, each one's own Pareto k is among the statistics."""
        hierarchy, statistics = self.hierarchy, xr.Dataset()
        if len(self.products) > 1:
            misfit = pd.DataFrame(drawn.misfit.T).groupby(hierarchy.product_of_series).sum().to_numpy()
            shapes = "product", [pareto_k(own) for own in misfit]
            statistics = xr.Dataset({"pareto_k": shapes}, {"product": np.array(hierarchy.products, object)})
        posterior = labelled(hierarchy.split(drawn.points), 1, hierarchy.dims, hierarchy.coords)
        return Sample(posterior, statistics, of_approximation(drawn.converged, pareto_k(drawn.log_weights)))

    def start(self, rng: np.random.Generator) -> np.ndarray:
        return np.asarray(rng.normal(self.first_point(), 0.1))

    def log_density(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        return self.posterior.log_density(point)

    def constrain(self, points: np.ndarray) -> dict[str, np.ndarray]:
        return self.hierarchy.split(points)

    def unconstrain(self, draws: Mapping[str, np.ndarray]) -> np.ndarray:
        return self.hierarchy.join(draws)

    @property
    def coords(self) -> dict[str, Any]:
        layout = self.hierarchy.layout
        dates = layout.encoding.calendar.dates(self._joined[1])
        coords = {**self.hierarchy.coords, "date": pd.DatetimeIndex(dates).to_numpy()}
        series = [f"{x.name} in {store}" for x in self.products for store in x.design.periods.stores]
        return coords | {"series": series, "column": [label for own in layout.encoding.labels for label in own]}

    def build(self, forward: str) -> "pm.Model":
        """Build the PyMC model of several products."""
        import pymc as pm

        from shelfwise.models.shelf_hmm.design.columns import add_shelves
        from shelfwise.models.shelf_hmm.model import retailer_model

        with pm.Model(coords=self.coords) as model:
            hierarchy = self.hierarchy
            columns = add_shelves(hierarchy.layout, self.fitted_shelves)
            columns = columns._replace(product=hierarchy.product_of_series, store=hierarchy.store_of_series)
            retailer_model(hierarchy, self.priors, columns, forward)
        return model


class _Whitened:
    """The posterior in coordinates in which the Gaussian at its mode is standard Normal."""

    def __init__(self, hierarchy: Hierarchy, mode: Mode) -> None:
        self.hierarchy, self.mode, self.size = hierarchy, mode, mode.posterior.size
        self.log_density: Callable[..., Any] = np.errstate(all="ignore")(mode.log_density)

    def start(self, rng: np.random.Generator) -> np.ndarray:
        return rng.standard_normal(self.size)

    def constrain(self, points: np.ndarray) -> dict[str, np.ndarray]:
        return self.hierarchy.split(np.array([self.mode.from_standard(point)[0] for point in points]))
