"""Many products under the default model, as one fit."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from shelfwise.batch.recording import recorded_warnings
from shelfwise.batch.workers import Workers
from shelfwise.core.dataset import Dataset
from shelfwise.core.fit import Fit, Predictive, one_of_many
from shelfwise.core.model import Model, Sample
from shelfwise.data.progress import tracked
from shelfwise.data.tables import Inspections, Sales
from shelfwise.inference.sampling import Sampling, seed_for
from shelfwise.models.shelf_hmm.chain_level import ChainLevel
from shelfwise.models.shelf_hmm.data import ShelfData
from shelfwise.models.shelf_hmm.forecast.paths import replicates
from shelfwise.models.shelf_hmm.retailer import Product, Retailer
from shelfwise.models.shelf_hmm.settings import ShelfSettings

if TYPE_CHECKING:
    import pymc as pm

# The fast method learns the upper levels from a sample of the products, of about so many periods or series at most.
_MOST_CELLS, _MOST_SERIES = 150_000, 1500
_FEWEST_PRODUCTS = 8  # so that no one product speaks for the retailer


class JointData(Dataset):
    def __init__(self, model: "JointModel", products: Sequence[Product], source: str) -> None:
        super().__init__(model, {}, {"source": source})
        self.retailer = Retailer.of(model.settings, sorted(products, key=lambda x: x.name))


@dataclass(frozen=True, repr=False)
class JointModel(Model[JointData, Fit]):
    """The route from data to a fit that every model shares, for the `Retailer` of these `settings`."""

    settings: ShelfSettings

    def __repr__(self) -> str:
        return repr(self.settings)

    def read(self, data: JointData, **others: Any) -> JointData:
        return data

    def define(self, data: JointData, forward: str = "numba") -> "pm.Model":
        return data.retailer.build(forward)

    def sampling(self, data: JointData, options: Mapping[str, Any]) -> Sampling:
        return Sampling(**options).for_size(0, careful=0.85)

    def density(self, data: JointData) -> Retailer:
        return data.retailer

    def sample(self, data: JointData, sampling: Sampling, seed: int, cores: int | None, progress: bool) -> Sample:
        return data.retailer.sample(sampling, seed, cores, progress)

    def labels(self, data: JointData) -> tuple[Mapping[str, Any], Mapping[str, Any]]:
        return data.retailer.hierarchy.dims, data.retailer.hierarchy.coords


def joint_data(products: Sequence[ShelfData]) -> JointData:
    return JointData(JointModel(products[0].model), [x.as_product for x in products], products[0].source)


def joint_prior_predictive(products: Sequence[ShelfData], draws: int, rng: np.random.Generator) -> Predictive:
    """Simulate every product's sales from the priors of their one model."""
    from shelfwise.inference.evaluate import prior_draws

    products, data = sorted(products, key=lambda x: x.sales.products[0]), joint_data(products)
    hierarchy, values = data.retailer.hierarchy, []
    theta = hierarchy.theta(prior_draws(data.model.standalone(data), draws, rng))
    for at, own in enumerate(products):
        positions = [hierarchy.layout.labels.index(label) for label in own.layout.labels]
        counts = replicates(
            rng, own.backend({}), theta[:, hierarchy.product_of_series == at][..., positions], own.design
        )
        values.append(np.minimum(counts, own.design.panel.stock)[:, own.design.informative])
    return Predictive(pd.concat([x.observations for x in products], ignore_index=True), np.hstack(values))


def _read(model: ShelfSettings, sales: Sales, inspections: Inspections | None, most_cells: float) -> Product | None:
    with recorded_warnings():  # the product's own fit will give them
        data: ShelfData = model.read(sales, inspections=inspections or None)
    if not data.is_moving:
        return None
    count, periods = data.design.panel.counts.shape
    order = np.argsort([seed_for(0, store) for store in data.stores])  # so that products share their sampled stores
    chosen = np.sort(order[: int(min(most_cells / periods + 1, count))])
    return data.as_product._replace(design=data.design.take(chosen))


def learn_chain(
    model: ShelfSettings[ShelfData, Any],
    sampling: Sampling,
    seed: int,
    names: Sequence[str],
    training: Callable[[str], tuple[Sales, Inspections | None]],
    workers: Workers,
) -> ChainLevel | None:
    """Fit the products together: by NUTS all of them, and by the fast method a sample. None if they are not two."""
    is_sampled = sampling.method == "fast"
    of_one = _MOST_CELLS / min(len(names), _FEWEST_PRODUCTS) if is_sampled else np.inf
    tasks = ((name, (model, *training(name), of_one)) for name in sorted(names, key=lambda name: seed_for(0, name)))
    products: list[Product] = []
    cells = series = 0
    for outcome in tracked(workers.run(_read, tasks), len(names), "Reading products to pool", workers.progress):
        if outcome.value is not None:  # a product's own fit will report an error
            products.append(outcome.value)
            cells += outcome.value.design.panel.counts.size
            series += len(outcome.value.design.panel.start)
        if is_sampled and len(products) >= _FEWEST_PRODUCTS and (cells > _MOST_CELLS or series > _MOST_SERIES):
            break
    if len(products) < 2:
        return None

    data = JointData(JointModel(model), products, "the retailer")
    with one_of_many():
        fit = data.model.fit_data(data, seed, workers.cores, workers.progress, vars(sampling))
    return ChainLevel.of_joint(fit, data.retailer.hierarchy)
