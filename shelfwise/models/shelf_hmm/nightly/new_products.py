"""A product that a night's file is the first to show gets a fit from the retailer's posterior and that file's rows."""

import dataclasses
import warnings

from shelfwise.core.fit import one_of_many
from shelfwise.data.errors import DataWarning, InputError
from shelfwise.data.progress import tracked
from shelfwise.data.tables import Sales, sold_in
from shelfwise.models.shelf_hmm.nightly.folder import ShelfFolder
from shelfwise.models.shelf_hmm.within import fit_within


def add_new_products(folder: ShelfFolder, later: Sales, progress: bool) -> list[str]:
    """Put their fits in the folder, and give their names. One that has not sold yet waits for a night when it does."""
    names = [x for x in later.rows.loc[sold_in(later.rows) > 0, "product"].unique() if x not in folder]
    if not names or len(folder) < 2 or not (peer := folder[next(iter(folder))]).model.pools:
        return []
    joint = getattr(folder.read_chain(), "joint", None)
    later = dataclasses.replace(later, calendar=folder.calendar, from_first_sale=peer.sales.from_first_sale)
    for name in tracked(names, len(names), "Fitting new products", progress):
        sales = later.for_product(name)
        try:
            data = peer.model.read(sales)
            with one_of_many():
                if joint is not None and data.is_moving:
                    fit = fit_within(data, joint.for_product(name, data.as_product.category, data.stores))
                else:
                    fit = peer.model.fit_data(data, peer.run.seed, 1, False, {"method": "fast"})
        except InputError as error:
            warnings.warn(f"New product {name!r} was not fitted. {error}", DataWarning, stacklevel=4)
            continue
        folder.keep_fit(fit)
        folder.index["products"][name] = fit.summary_row()
    return [name for name in names if name in folder]
