"""Open a saved fit of any model."""

import pkgutil
from importlib import import_module
from pathlib import Path
from typing import Any

from shelfwise.data.errors import InputError
from shelfwise.data.output import PathLike
from shelfwise.inference import fit_file


def load(path: PathLike) -> Any:
    """Open what `fit.save` wrote, or the `fits` folder of `shelfwise detect`. No code in the file is run."""
    if Path(path).is_dir():
        from shelfwise.models.shelf_hmm.chain.folder import FitsFolder

        return FitsFolder.open(Path(path)).as_fits().warn_if_unconverged()
    header, groups = fit_file.read(path)
    families = [module.name for module in pkgutil.iter_modules([str(Path(__file__).parent)]) if module.ispkg]
    if header["family"] not in families:
        raise InputError(f"{path}: this version has no model {header['family']!r}. Upgrade shelfwise.")
    return import_module(f"shelfwise.models.{header['family']}").restore(header, groups).warn_if_unconverged()
