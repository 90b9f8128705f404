"""Open a saved fit of any model."""

from typing import TYPE_CHECKING, Any

from shelfwise.core import registry
from shelfwise.core.fit import Fit
from shelfwise.data.output import PathLike, as_path
from shelfwise.retail.collection import ShelfFits
from shelfwise.retail.store.folder import ShelfFolder
from shelfwise.retail.store.migrations import read_fit_file

if TYPE_CHECKING:
    from shelfwise.models.substitution.imputed_fit import ImputedFit


def load(path: PathLike) -> "Fit[Any] | ShelfFits | ImputedFit":
    """Open a saved fit, and warn if it had not converged. No code in the file is run.

    Args:
        path: A file that `fit.save` wrote, or the `fits` folder of `shelfwise detect`.

    Returns:
        The fit, or for several products a `ShelfFits`, or for several imputations an `ImputedFit`.

    >>> sales = sw.ShelfHMM().simulate(stores=2, periods=60, seed=1).sales
    >>> sw.ShelfHMM().fit(sales, method="fast", seed=1).save("milk.nc")
    >>> sw.load("milk.nc").stores
    ['store_1', 'store_2']
    """
    if as_path(path).is_dir():
        return ShelfFits.of_folder(ShelfFolder.open(as_path(path))).warn_if_unconverged()
    header, groups = read_fit_file(path)
    if "products" in header:
        return ShelfFits.restore(header, groups, path).warn_if_unconverged()
    if "imputations" in header:
        from shelfwise.models.substitution.imputed_fit import ImputedFit

        return ImputedFit.restore(header, groups, path).warn_if_unconverged()
    return registry.restore(header, groups, path).warn_if_unconverged()
