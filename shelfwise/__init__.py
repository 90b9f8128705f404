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
    "ZeroSalesAudit": "models.audit",
    "audit_cost_rate": "models.audit",
    "audit_threshold": "models.audit",
    "oos_given_zeros": "models.audit",
    "periods_out": "models.audit",
    "SubstitutionLogit": "models.substitution",
    "SwapChoices": "models.substitution.swap_step",
    "read_category": "data.category",
    "Demand": "models.fill_rate",
    "FillRateCorrection": "models.fill_rate",
    "fill_rate": "models.fill_rate",
    "reorder_point": "models.fill_rate",
    "reorder_policy": "models.fill_rate",
    "replay_policy": "models.fill_rate",
    "Newsvendor": "models.newsvendor",
    "NewsvendorNetwork": "models.newsvendor",
    "SeasonSales": "models.newsvendor",
    "StockoutResponse": "models.newsvendor",
    "compare": "diagnostics.comparison",
    "compare_detectors": "diagnostics.paper_tables",
    "compare_variants": "diagnostics.paper_tables",
    "diagnose": "diagnostics.convergence",
    "posterior_check": "diagnostics.predictive",
    "prior_check": "diagnostics.predictive",
    "validate": "diagnostics.validation",
    "plots": "diagnostics",
    "studies": "models",
    "rivals": "models.shelf_hmm",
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
    from shelfwise.diagnostics import plots as plots
    from shelfwise.diagnostics.comparison import compare as compare
    from shelfwise.diagnostics.convergence import diagnose as diagnose
    from shelfwise.diagnostics.paper_tables import compare_detectors as compare_detectors
    from shelfwise.diagnostics.paper_tables import compare_variants as compare_variants
    from shelfwise.diagnostics.predictive import posterior_check as posterior_check
    from shelfwise.diagnostics.predictive import prior_check as prior_check
    from shelfwise.diagnostics.validation import validate as validate
    from shelfwise.inference.priors import Prior as Prior
    from shelfwise.models.loading import load as load
    from shelfwise.models.shelf_hmm import ShelfHMM as ShelfHMM
    from shelfwise.models.shelf_hmm import rivals as rivals


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'shelfwise' has no attribute {name!r}")
    home = f"shelfwise.{_HOMES[name]}"
    return (
        import_module(f"{home}.{name}")
        if name in ("plots", "rivals", "studies")
        else getattr(import_module(home), name)
    )


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
