"""Bayesian models for retail stockouts.

Names are imported on first use, because PyMC alone takes seconds to load.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from shelfwise.caches import redirect_unwritable_caches as _redirect_unwritable_caches
from shelfwise.version import __version__ as __version__

_redirect_unwritable_caches()

_HOMES = {
    "read_sales": "data.readers.sales",
    "read_inspections": "data.readers.inspections",
    "read_audits": "data.readers.inspections",
    "read_category": "data.readers.category",
    "fetch_freshretail": "data.readers.freshretail",
    "load_freshretail": "data.readers.freshretail",
    "ShelfHMM": "retail.api",
    "terms": "models.shelf_hmm",
    "rivals": "retail",
    "ZeroSalesAudit": "models.audit",
    "oos_given_zeros": "models.audit",
    "periods_out": "models.audit",
    "audit_threshold": "models.audit",
    "audit_cost_rate": "models.audit",
    "SubstitutionLogit": "models.substitution",
    "SwapChoices": "models.substitution.swap_step",
    "gibbs_steps": "models.substitution.paper_steps",
    "fill_rate": "models.fill_rate",
    "replay_policy": "models.fill_rate",
    "reorder_point": "models.fill_rate",
    "reorder_policy": "models.fill_rate",
    "Demand": "models.fill_rate",
    "FillRateCorrection": "models.fill_rate",
    "Newsvendor": "models.newsvendor",
    "NewsvendorNetwork": "models.newsvendor",
    "StockoutResponse": "models.newsvendor",
    "SeasonSales": "models.newsvendor",
    "Prior": "core.priors",
    "Model": "core.model",
    "Fit": "core.fit",
    "distributions": "",
    "load": "retail.loading",
    "diagnose": "diagnostics.convergence",
    "prior_check": "diagnostics.predictive",
    "posterior_check": "diagnostics.predictive",
    "inspection_check": "diagnostics.inspection",
    "compare": "diagnostics.comparison",
    "validate": "diagnostics.validation",
    "backtest": "diagnostics.backtests",
    "report": "reports.report",
    "plots": "diagnostics",
    "studies": "diagnostics",
    "InputError": "data.errors",
    "DataWarning": "data.errors",
    "ConvergenceWarning": "data.errors",
}
__all__ = list(_HOMES)

if TYPE_CHECKING:
    from shelfwise import distributions as distributions
    from shelfwise.core.fit import Fit as Fit
    from shelfwise.core.model import Model as Model
    from shelfwise.core.priors import Prior as Prior
    from shelfwise.data.errors import ConvergenceWarning as ConvergenceWarning
    from shelfwise.data.errors import DataWarning as DataWarning
    from shelfwise.data.errors import InputError as InputError
    from shelfwise.data.readers.category import read_category as read_category
    from shelfwise.data.readers.freshretail import fetch_freshretail as fetch_freshretail
    from shelfwise.data.readers.freshretail import load_freshretail as load_freshretail
    from shelfwise.data.readers.inspections import read_audits as read_audits
    from shelfwise.data.readers.inspections import read_inspections as read_inspections
    from shelfwise.data.readers.sales import read_sales as read_sales
    from shelfwise.diagnostics import plots as plots
    from shelfwise.diagnostics import studies as studies
    from shelfwise.diagnostics.backtests import backtest as backtest
    from shelfwise.diagnostics.comparison import compare as compare
    from shelfwise.diagnostics.convergence import diagnose as diagnose
    from shelfwise.diagnostics.inspection import inspection_check as inspection_check
    from shelfwise.diagnostics.predictive import posterior_check as posterior_check
    from shelfwise.diagnostics.predictive import prior_check as prior_check
    from shelfwise.diagnostics.validation import validate as validate
    from shelfwise.models.audit import ZeroSalesAudit as ZeroSalesAudit
    from shelfwise.models.audit import audit_cost_rate as audit_cost_rate
    from shelfwise.models.audit import audit_threshold as audit_threshold
    from shelfwise.models.audit import oos_given_zeros as oos_given_zeros
    from shelfwise.models.audit import periods_out as periods_out
    from shelfwise.models.fill_rate import Demand as Demand
    from shelfwise.models.fill_rate import FillRateCorrection as FillRateCorrection
    from shelfwise.models.fill_rate import fill_rate as fill_rate
    from shelfwise.models.fill_rate import reorder_point as reorder_point
    from shelfwise.models.fill_rate import reorder_policy as reorder_policy
    from shelfwise.models.fill_rate import replay_policy as replay_policy
    from shelfwise.models.newsvendor import Newsvendor as Newsvendor
    from shelfwise.models.newsvendor import NewsvendorNetwork as NewsvendorNetwork
    from shelfwise.models.newsvendor import SeasonSales as SeasonSales
    from shelfwise.models.newsvendor import StockoutResponse as StockoutResponse
    from shelfwise.models.shelf_hmm import terms as terms
    from shelfwise.models.substitution import SubstitutionLogit as SubstitutionLogit
    from shelfwise.models.substitution.paper_steps import gibbs_steps as gibbs_steps
    from shelfwise.models.substitution.swap_step import SwapChoices as SwapChoices
    from shelfwise.reports.report import report as report
    from shelfwise.retail import rivals as rivals
    from shelfwise.retail.api import ShelfHMM as ShelfHMM
    from shelfwise.retail.loading import load as load


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'shelfwise' has no attribute {name!r}")
    home = f"shelfwise.{_HOMES[name]}".rstrip(".")
    is_module = name in ("distributions", "plots", "rivals", "studies", "terms")
    return import_module(f"{home}.{name}") if is_module else getattr(import_module(home), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
