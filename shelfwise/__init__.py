"""Bayesian models for retail stockouts.

Names are imported on first use, because PyMC alone takes seconds to load.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

_HOMES = {
    "ConvergenceWarning": "data.errors",
    "DataWarning": "data.errors",
    "InputError": "data.errors",
    "Prior": "inference.priors",
    "ShelfHMM": "models.shelf_hmm",
    "load": "models.loading",
    "load_freshretail": "data.freshretail",
    "read_audits": "data.inspections",
    "read_inspections": "data.inspections",
    "read_sales": "data.sales",
}
__all__ = list(_HOMES)

if TYPE_CHECKING:
    from shelfwise.data.errors import ConvergenceWarning as ConvergenceWarning
    from shelfwise.data.errors import DataWarning as DataWarning
    from shelfwise.data.errors import InputError as InputError
    from shelfwise.data.freshretail import load_freshretail as load_freshretail
    from shelfwise.data.inspections import read_audits as read_audits
    from shelfwise.data.inspections import read_inspections as read_inspections
    from shelfwise.data.sales import read_sales as read_sales
    from shelfwise.inference.priors import Prior as Prior
    from shelfwise.models.loading import load as load
    from shelfwise.models.shelf_hmm import ShelfHMM as ShelfHMM


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'shelfwise' has no attribute {name!r}")
    return getattr(import_module(f"shelfwise.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
