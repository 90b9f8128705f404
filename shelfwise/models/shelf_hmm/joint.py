"""Many products under the default model, as one fit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from shelfwise.core.dataset import Dataset
from shelfwise.core.fit import Fit, Predictive
from shelfwise.core.model import Model, Sample
from shelfwise.inference.sampling import Sampling
from shelfwise.models.shelf_hmm.data import ShelfData
from shelfwise.models.shelf_hmm.forecast.paths import replicates
from shelfwise.models.shelf_hmm.retailer import Product, Retailer
from shelfwise.models.shelf_hmm.settings import ShelfSettings

if TYPE_CHECKING:
    import pymc as pm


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
