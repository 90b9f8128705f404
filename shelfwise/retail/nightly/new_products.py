"""A product that a night's file is the first to show gets a fit from the retailer's posterior and that file's rows."""

import dataclasses
import warnings

from shelfwise.core.fit import one_of_many
from shelfwise.data.errors import DataWarning, InputError
from shelfwise.data.progress import tracked
from shelfwise.data.tables import Sales, sold_in
from shelfwise.models.shelf_hmm.coded_blocks import code_blocks
from shelfwise.retail.store.folder import ShelfFolder
from shelfwise.retail.store.pooled import PooledFits


def add_new_products(folder: ShelfFolder, later: Sales, progress: bool) -> list[str]:
    """Put their fits in the folder, and give their names. One that has not sold yet waits for a night when it does."""
    names = [x for x in later.rows.loc[sold_in(later.rows) > 0, "product"].unique() if x not in folder]
    if not names or len(folder) < 2 or not (peer := folder.first_part).model.pools:
        return []
    model, joint = peer.model, getattr(folder.chain(), "joint", None)
    later = dataclasses.replace(later, calendar=folder.calendar, from_first_sale=peer.sales.from_first_sale)
    if joint is not None and not model.takes_paper(later.rows.columns):
        blocks, failures = code_blocks(model, later.for_products(names), None)
        for block in blocks:
            folder.keep_part(PooledFits.fit(model, block, joint.upper_levels))
    else:
        failures, seed = {}, folder[next(iter(folder))].run.seed
        for name in tracked(names, len(names), "Fitting new products", progress):
            try:
                with one_of_many():
                    data = model.read(later.for_product(name))
                    folder.keep_part(model.fit_data(data, seed, 1, False, {"method": "fast"}))
            except InputError as error:
                failures[name] = str(error)
    for name, reason in failures.items():
        warnings.warn(f"New product {name!r} was not fitted. {reason}", DataWarning, stacklevel=4)
    return [name for name in names if name in folder]
