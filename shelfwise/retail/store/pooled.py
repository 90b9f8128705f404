"""Products that were fitted in a block. Only their modes are kept, and a product's draws are made when it is opened."""

import dataclasses
import io
import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self, cast

import numpy as np
import pandas as pd
import xarray as xr

from shelfwise.core import registry
from shelfwise.data.availability.sell_outs import ceilings
from shelfwise.data.tables import Reading, Sales, with_text_keys
from shelfwise.inference.convergence import of_approximation
from shelfwise.kernels.shelf.arrays import Structure
from shelfwise.models.shelf_hmm.backends.moving import MovingBackend
from shelfwise.models.shelf_hmm.block_modes import find_block_modes
from shelfwise.models.shelf_hmm.chain_level import Joint, UpperLevels
from shelfwise.models.shelf_hmm.coded_blocks import CodedBlock
from shelfwise.models.shelf_hmm.data import ShelfData
from shelfwise.models.shelf_hmm.design.encoding import Encoding
from shelfwise.models.shelf_hmm.design.moving_layout import MovingLayout
from shelfwise.models.shelf_hmm.settings import ShelfSettings
from shelfwise.models.shelf_hmm.states.adjustment import Adjustment
from shelfwise.models.shelf_hmm.states.blocks import FittedBlock, FittedProduct
from shelfwise.models.shelf_hmm.states.parameters import PointParameters
from shelfwise.models.shelf_hmm.states.posterior import ShelfPosterior
from shelfwise.models.shelf_hmm.states.summaries import blind_to_sell_outs, ranges_by_product, summary_row
from shelfwise.models.shelf_hmm.within import fit_within, with_upper_levels


@dataclass(frozen=True, eq=False)
class PooledFits:
    model: ShelfSettings
    block: FittedBlock

    @classmethod
    def fit(cls, model: ShelfSettings, coded: CodedBlock, upper: UpperLevels) -> Self:
        layout, sales = coded.layout, coded.sales
        modes = find_block_modes(model, coded, upper.means)
        ranges = ranges_by_product(model, layout.encoding, coded.design.periods)
        blind = blind_to_sell_outs(sales, layout.encoding, {name: x.learned for name, x in coded.products.items()})
        piled = ceilings(sales.rows[sales.rows["product"].isin(blind)], layout.encoding.count_column)
        at_ceiling = piled["product"].value_counts().to_dict()

        products = {}
        for at, (name, product) in enumerate(coded.products.items()):
            method, verdict = upper.method, upper.convergence
            if not modes.is_in_joint[at]:
                method, verdict = "fast", with_upper_levels(of_approximation(modes.converged[at]), verdict)
            facts: dict[str, Any] = {"lower_bound": name in blind, "at_ceiling": int(at_ceiling.get(name, 0))}
            summary = summary_row(name, len(product.stores), layout, method, verdict, **facts)
            theta = np.vstack([modes.of_series[coded.series_of[name]], modes.of_new_store[at]]).astype(np.float32)
            parameters = PointParameters.of(product.stores, theta)
            products[name] = FittedProduct(product.learned, parameters, ranges[at], None, summary)
        inspections = _of_products(coded.inspections, list(products))
        return cls(model, FittedBlock(MovingBackend(layout), sales, inspections, products, Adjustment()))

    @property
    def sales(self) -> Sales:
        return self.block.sales

    def view(self, name: str, joint: Joint) -> ShelfPosterior:
        """Give one product's fit, with draws around its mode."""
        product, whole = self.block.products[name], cast(MovingLayout, self.block.backend.layout)
        layout = dataclasses.replace(whole, encoding=dataclasses.replace(whole.encoding, learned=product.learned))
        data = ShelfData(self.model, self.sales.for_product(name), _of_products(self.block.inspections, [name]), layout)
        own = joint.for_product(name, data.as_product.category, data.stores)
        fit = fit_within(data, own, cast(PointParameters, product.parameters), product.summary["converged"])
        fit.pooled_ranges = product.ranges
        return fit

    def file_contents(self) -> tuple[dict[str, Any], dict[str, xr.Dataset]]:
        block, sales, layout = self.block, self.sales, cast(MovingLayout, self.block.backend.layout)
        header = {
            "kind": self.model.kind,
            "model": self.model.to_json(),
            "block": {"encoding": layout.encoding.to_json(), "structure": layout.structure, "drift": layout.drift},
            "source": sales.reading.source,
            "conventions": dict(sales.reading.conventions),
            "schedule": sales.schedule,
            "absent": sales.absent,
        }
        facts = [
            json.dumps([list(x.parameters.fitted), x.learned, x.ranges, x.summary]) for x in block.products.values()
        ]
        tables = {"sales": sales.rows, "activity": sales.activity, "products": pd.DataFrame({"facts": facts})}
        if block.inspections is not None:
            tables["inspections"] = block.inspections
        arrays: dict[str, Any] = {name: (f"{name}_byte", _as_parquet(rows)) for name, rows in tables.items()}
        theta = np.vstack([cast(PointParameters, x.parameters).theta for x in block.products.values()])
        return header, {"block": xr.Dataset({**arrays, "theta": (("row", "parameter"), theta)})}

    @classmethod
    def restore(cls, header: Mapping[str, Any], groups: Mapping[str, xr.Dataset], path: object) -> Self:
        saved, coding = groups["block"], header["block"]
        tables = {
            str(name): pd.read_parquet(io.BytesIO(x.values.tobytes())) for name, x in saved.items() if x.ndim == 1
        }
        encoding = Encoding.from_json(coding["encoding"])
        sales = Sales(
            tables["sales"],
            encoding.calendar,
            from_first_sale=encoding.from_first_sale,
            absent=header["absent"],
            schedule=header["schedule"],
            whole_activity=with_text_keys(tables["activity"]),
            ignores_stock=not encoding.stock_columns,
            reading=Reading(header["source"], conventions=header["conventions"]),
        )
        products, theta, stop = {}, saved["theta"].values, 0
        for stores, learned, ranges, summary in map(json.loads, tables["products"]["facts"]):
            start, stop = stop, stop + len(stores) + 1
            parameters = PointParameters.of(stores, theta[start:stop])
            products[summary["product"]] = FittedProduct(learned, parameters, ranges, None, summary)
        backend = MovingBackend(MovingLayout(Structure(*coding["structure"]), encoding, coding["drift"]))
        block = FittedBlock(backend, sales, tables.get("inspections"), products, Adjustment())
        return cls(registry.model_of(header, path), block)


def _of_products(inspections: pd.DataFrame | None, products: list[str]) -> pd.DataFrame | None:
    if inspections is None:
        return None
    own = inspections[inspections["product"].isin(products)].reset_index(drop=True)
    return own if len(own) else None


def _as_parquet(rows: pd.DataFrame) -> np.ndarray:
    return np.frombuffer(rows.to_parquet(index=False, compression="zstd"), np.uint8)
