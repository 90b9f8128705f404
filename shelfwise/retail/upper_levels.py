"""The retailer's, the categories' and the stores' parameters, which are learned before the blocks are fitted."""

from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from shelfwise.batch.recording import recorded_warnings
from shelfwise.batch.workers import Workers
from shelfwise.core.fit import one_of_many
from shelfwise.data.calendar import Calendar
from shelfwise.data.tables import Sales
from shelfwise.inference.sampling import Sampling, seed_for
from shelfwise.models.shelf_hmm.chain_level import ChainLevel
from shelfwise.models.shelf_hmm.coded_blocks import code_blocks
from shelfwise.models.shelf_hmm.joint import JointData, JointModel
from shelfwise.models.shelf_hmm.retailer import Product
from shelfwise.models.shelf_hmm.settings import ShelfSettings

# The fast method learns them from a sample of the products, of about so many periods or series at most.
_MOST_CELLS, _MOST_SERIES = 80_000, 1500
_MOST_HOURS = 150_000  # since an hour says less than a day
_FEWEST_PRODUCTS = 8  # so that no one product speaks for the retailer
_BLOCK_CELLS = 200_000  # so that a block's arrays take about 0.2 GB

Training = Callable[[Sequence[str]], tuple[Sales, pd.DataFrame | None]]  # some products' sales and inspections to fit


def in_blocks(cells: Mapping[str, int]) -> list[list[str]]:
    """Split the products, in order, by the number of periods that each has in all its stores."""
    blocks, size = list[list[str]](), 0
    for name, own in cells.items():
        if not blocks or size + own > _BLOCK_CELLS:
            blocks.append([])
            size = 0
        blocks[-1].append(name)
        size += own
    return blocks


def learn_chain(
    model: ShelfSettings,
    sampling: Sampling,
    seed: int,
    cells: Mapping[str, int],
    calendar: Calendar,
    training: Training,
    cores: int,
    progress: bool,
) -> ChainLevel | None:
    """Fit the products together: by NUTS all of them, and by the fast method a sample. None if they are not two."""
    is_sampled = sampling.method == "fast"
    most_cells = _MOST_HOURS if calendar.period == "hour" else _MOST_CELLS
    of_one = most_cells / min(len(cells), _FEWEST_PRODUCTS) if is_sampled else np.inf
    products, size, series = list[Product](), 0, 0
    for product in _shuffled(model, cells, training, of_one):
        products.append(product)
        size += product.design.panel.counts.size
        series += len(product.design.panel.start)
        if is_sampled and len(products) >= _FEWEST_PRODUCTS and (size > most_cells or series > _MOST_SERIES):
            break
    if len(products) < 2:
        return None

    data = JointData(JointModel(model), products, "the retailer")
    with one_of_many():
        fit = data.model.fit_data(data, seed, cores, progress, vars(sampling))
    return ChainLevel.of_joint(fit, data.retailer.hierarchy)


def _shuffled(
    model: ShelfSettings, cells: Mapping[str, int], training: Training, most_cells: float
) -> Iterator[Product]:
    """Give the products that can be fitted, in an order that only their names decide, each with some of its stores."""
    order = sorted(cells, key=lambda name: seed_for(0, name))
    blocks = in_blocks({name: cells[name] for name in order})
    for names, outcome in Workers(1, 1, None).fit(_coded, blocks, lambda names: (model, *training(names), most_cells)):
        products = outcome.value or {}
        yield from (products[name] for name in names if name in products)


def _coded(
    model: ShelfSettings, sales: Sales, inspections: pd.DataFrame | None, most_cells: float, _cores: int
) -> dict[str, Product]:
    products = {}
    with recorded_warnings():  # each product's own fit will give them, and any error
        for block in code_blocks(model, sales, inspections)[0]:
            most_stores = most_cells / len(block.design.periods.numbers) + 1
            for name, series in block.series_of.items():
                # Products then share their sampled stores.
                order = np.argsort([seed_for(0, store) for store in block.products[name].stores])
                products[name] = block.product(name, series[np.sort(order[: int(min(most_stores, len(series)))])])
    return products
