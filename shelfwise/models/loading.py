"""Open a saved fit of any model."""

from pathlib import Path
from typing import Any

from shelfwise.core import fit_file, registry
from shelfwise.core.fit import Fit
from shelfwise.data.output import PathLike
from shelfwise.models.shelf_hmm.collection import ShelfFits
from shelfwise.models.shelf_hmm.filter_files import ShelfFolder


def load(path: PathLike) -> Fit[Any] | ShelfFits:
    """Open what `fit.save` wrote, or the `fits` folder of `shelfwise detect`. No code in the file is run."""
    if Path(path).is_dir():
        return ShelfFits.of_folder(ShelfFolder.open(Path(path))).warn_if_unconverged()
    header, groups = fit_file.read(path)
    if "products" in header:
        return ShelfFits.restore(header, groups, path).warn_if_unconverged()
    return registry.restore(header, groups, path).warn_if_unconverged()
