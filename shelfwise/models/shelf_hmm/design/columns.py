"""One product's columns as `pm.Data`, in the table's own names and units, and the design matrices made of them."""

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from shelfwise.data.cleaning.promotions import PROMOTION
from shelfwise.distributions.base import require
from shelfwise.models.shelf_hmm.design.encoding import Design
from shelfwise.models.shelf_hmm.design.layout import Layout
from shelfwise.models.shelf_hmm.design.moving_layout import ALWAYS, LOG_EXPOSURE, PROMOTED, MovingLayout
from shelfwise.models.shelf_hmm.design.shelves import Shelves
from shelfwise.models.shelf_hmm.terms.base import ColumnTerm
from shelfwise.models.shelf_hmm.terms.periods import CALENDAR_COLUMNS

_CELL = ("store", "date")
_OF_THE_MODEL = {
    *("alpha", "beta", "tau", "rho", "transition", "sales", "store_parameters", "partial_correlation"),
    *("population_mean", "population_scale", "inspected", "missing", "start", "usual_price", "store_offset"),
    *("state", "to_state", "demand_state", "threshold", "demand_covariate", "transition_covariate", "parameter_pair"),
}


class Columns(NamedTuple):
    counts: Any  # n, or NaN
    exposure: Any  # N, or traffic relative to its mean
    design: dict[str, Any]  # each predictor's matrix: (store, date, column)
    inspected: Any
    missing: Any
    start: Any
    stock: Any  # or None
    promoted: Any  # 1.0 or 0.0
    product: Any = None  # the number of each series' product, and of its store
    store: Any = None


def add_shelves(layout: MovingLayout, shelves: Shelves) -> Columns:
    """Add several products' series to the model in context, with their terms' columns as one `pm.Data`."""
    cell, series = ("series", "date"), shelves.series
    counts = pm.Data("counts", np.zeros(series.counts.shape), dims=cell)
    counts.set_value(series.counts)  # pm.Data takes NaN only once it has been made
    columns = pm.Data("columns", shelves.columns[:, :ALWAYS].mT, dims=(*cell, "column"))
    return Columns(
        counts,
        exposure=pm.Data("exposure", np.exp(shelves.columns[:, LOG_EXPOSURE]), dims=cell),
        design={name: columns[..., at] for name, (at, _) in layout.predictors.items()},
        inspected=pm.Data("inspected", series.found.astype(int), dims=cell),
        missing=pm.Data("missing", np.isnan(series.counts).astype(int), dims=cell),
        start=pm.Data("start", series.start, dims="series"),
        stock=pm.Data("units_to_sell", shelves.stock, dims=cell) if layout.encoding.stock_columns else None,
        promoted=pm.Data("promoted", shelves.columns[:, PROMOTED], dims=cell),
    )


def data_values(layout: Layout, design: Design) -> dict[str, tuple[np.ndarray, tuple[str, ...]]]:
    """The values and dims of each `pm.Data`, by name.

    `weekday`, `month` and `hour` are numbered as in pandas, by date. A column of text holds each label's place among
    the sorted labels, or -1. A term that is not a function of one column is there as its own columns, NAME_signal.
    """
    encoding, (panel, periods) = layout.encoding, design
    found: dict[str, Any] = {encoding.count_column: (np.where(panel.observed > 0, panel.counts, np.nan), _CELL)}
    if exposure := encoding.exposure_column:
        found[exposure] = (panel.exposure * periods.usual.get(exposure, 1)).round().astype(int), _CELL
    for name, term, where in zip(encoding.names, encoding.terms, encoding.slices, strict=True):
        if not isinstance(term, ColumnTerm):
            own = np.moveaxis(panel.columns[:, where], 1, 2).copy()
            found[f"{name}_signal"] = (own, (*_CELL, f"{name}_term")) if own.shape[2] > 1 else (own[..., 0], _CELL)
        elif term.name in CALENDAR_COLUMNS:
            found[term.name] = periods[term.name][0].astype(int), ("date",)
        else:
            values = periods[term.name].astype(int if term.name in encoding.categories else float)
            found[_name_of(term.name, layout)] = values, _CELL
            found |= {"usual_price": (periods.usual["price"][:, 0], ("store",))} if term.name == "price" else {}
    if isinstance(layout, MovingLayout) and layout.has_promotions:
        found[PROMOTION] = periods[PROMOTION], _CELL
    if encoding.stock_columns:
        found["units_to_sell"] = panel.stock, _CELL
    return found | {
        "inspected": (panel.inspected.astype(int), _CELL),
        "missing": ((panel.observed == 0).astype(int), _CELL),
        "start": (panel.start, ("store",)),
    }


def _name_of(column: str, layout: Layout) -> str:
    """A column that has the name of one of the model's own variables becomes NAME_column."""
    is_taken = column in {*_OF_THE_MODEL, *layout.coords} or column.removesuffix("_scale") in layout.blocks
    return (
        f"{column}_column"
        if is_taken or column.removesuffix("_signal") in {*layout.encoding.names} - {column}
        else column
    )


def add_columns(layout: Layout, design: Design) -> Columns:
    """Add them to the model in context."""
    encoding, values, data = layout.encoding, data_values(layout, design), {}
    counts = pm.Data(encoding.count_column, np.zeros(design.panel.counts.shape), dims=_CELL)
    counts.set_value(values.pop(encoding.count_column)[0])  # pm.Data takes NaN only once it has been made
    for name, (own, labelled) in values.items():
        variable, axes = pm.Data(name, own, dims=labelled), labelled[:2]
        message = f"{name} and {counts.name} differ in their {' or '.join(f'{dim}s' for dim in axes)}."
        is_alike = pt.eq(variable.shape[: len(axes)], counts.shape[[_CELL.index(x) for x in axes]])
        data[name] = require(variable, is_alike, message)

    cells, blocks = pt.zeros((*tuple(counts.shape), 1)), []
    for name, term in zip(encoding.names, encoding.terms, strict=True):
        if isinstance(term, ColumnTerm):
            given = data[_name_of(term.name, layout)]
            given = given / data["usual_price"][:, None] if term.name == "price" else given
            constants = {key: np.asarray(for_any) for key, (_, for_any) in encoding.learned[name].items()}
            blocks.append(cells + term.basis(given, constants, encoding.levels.get(term.name)))
        else:
            blocks.append(pt.atleast_Nd(data[f"{name}_signal"], n=3, left=False))

    def matrix(columns: np.ndarray) -> Any:
        own = [(block, columns[(columns >= at.start) & (columns < at.stop)] - at.start) for block, at in by_term]
        parts = [block[..., at[0] : at[-1] + 1] for block, at in own if at.size] or [cells[..., :0]]
        return pt.specify_shape(pt.concatenate(parts, axis=-1), (None, None, len(columns)))

    by_term, exposure = list(zip(blocks, encoding.slices, strict=True)), encoding.exposure_column
    relative = data[exposure] if exposure else pt.ones(())
    if exposure and exposure in design.periods.usual:
        relative /= design.periods.usual[exposure][0, 0]
    matrices = {name: matrix(columns) for name, (columns, _) in layout.predictors.items()}
    promoted = pt.neq(data[PROMOTION], 0).astype(float) if PROMOTION in data else cells[..., 0]
    evidence = data["inspected"], data["missing"], data["start"], data.get("units_to_sell")
    store = pt.arange(counts.shape[0])
    columns = Columns(counts, relative, matrices, *evidence, promoted, product=0 * store, store=store)
    return _in_multiples(columns, design.periods.multiple.max())


def _in_multiples(columns: Columns, multiple: float) -> Columns:
    """Count a product that sells by the six in sixes. Its rate stays in units."""
    if multiple == 1:
        return columns
    stock = None if columns.stock is None else pt.maximum(pt.floor(columns.stock / multiple), 1)
    return columns._replace(counts=columns.counts / multiple, exposure=columns.exposure / multiple, stock=stock)
