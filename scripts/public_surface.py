"""Which names are public: the one list behind the reference, the check of docstrings and the record of a release."""

import inspect
from collections.abc import Iterator
from functools import cached_property
from pkgutil import resolve_name
from typing import Any, NamedTuple

import shelfwise as sw
import shelfwise.inference.compat  # before PyMC, for what it keeps ArviZ 0.23 from announcing

# What the exported calls give back. Users do not make these themselves.
RETURNED = [
    "data.tables:Table",
    "core.simulation:Simulation",
    "core.grouped:GroupedFit",
    "inference.convergence:Convergence",
    "models.shelf_hmm.simulate:ShelfSimulation",
    "retail.fit:ShelfFit",
    "retail.collection:ShelfFits",
    "retail.saved_calibration:CalibrationFit",
    "models.shelf_hmm.chain_level:ChainLevel",
    "retail.rivals:FittedRule",
    "models.audit.results:AuditFit",
    "models.audit.maximum_likelihood:MaximumLikelihood",
    "models.substitution.results:SubstitutionFit",
    "models.substitution.imputed_fit:ImputedFit",
    "models.substitution.outcomes:Outcomes",
    "models.fill_rate.methods:FillRate",
    "models.fill_rate.decisions:Policy",
    "models.fill_rate.results:DemandFit",
    "models.fill_rate.correction:CorrectionFit",
    "models.fill_rate.study:CorrectionStudy",
    "models.newsvendor.profit:Order",
    "models.newsvendor.strategic:Equilibrium",
    "models.newsvendor.results:ResponseFit",
    "models.newsvendor.results:SeasonFit",
    "retail.orders.replay:Replay",
    "diagnostics.backtests:Backtest",
    "reports.report:Report",
    "diagnostics.validation:Validation",
    "diagnostics.predictive:PredictiveCheck",
]
# Members by which the parts of the package call one another. Any other must be documented.
INTERNAL = {
    *("by_group", "corrected", "describe", "heldout_log_likelihood", "log_marginal_likelihood", "name", "of"),
    *("observed_quantity", "prior_predictive", "predictive", "restore", "saved_parts", "share_draws", "unconstrained"),
    *("density", "fit_data", "group_draws", "labels", "sample", "sampling"),
    *("read", "scored_draws", "standalone", "with_element", "predictive_of_prior"),
    *("adjusted", "adjustment", "store", "point", "pooled_ranges", "parameters", "paths"),
    *("competence", "dist", "facts", "file_contents", "from_json", "of_folder", "parts", "sampled", "size", "to_json"),
    *("require_oos_state", "summary_row", "warn_if_at_prior", "warn_if_unconverged"),
    *("fit_of_draws", "sampled_fit", "changes_in", "detected", "tables", "moments", "prior_model"),
    *("prior_moments", "basis", "block", "check", "coefficients", "follow", "has_memory", "is_built_in", "key"),
    *("predictors", "sources", "steps", "take", "pools", "ceilings"),
    *("uses_stock", "units_per_count", "differs_by", "takes_paper", "prefers_binomial"),
    *("only_in_paper", "of_joint", "of_separate"),
}
_PARTS = {
    "ShelfSettings",
    "ShelfModel",
    "ShelfPosterior",
    "ShelfResults",
    "ShelfOperations",
    "Answering",
}  # bases that only spread a class over files


class Entry(NamedTuple):
    name: str
    thing: Any
    is_member: bool = False
    is_returned: bool = False


def is_public_member(owner: type, name: str) -> bool:
    base = {"define": sw.Model, **dict.fromkeys(("learn", "columns", "step"), sw.terms.Term)}.get(name)
    is_override = base is not None and owner is not base and issubclass(owner, base)
    return name[0] != "_" and name not in INTERNAL and not is_override


def _with_members(name: str, thing: Any, is_returned: bool = False) -> Iterator[Entry]:
    yield Entry(name, thing, is_returned=is_returned)
    if inspect.ismodule(thing):
        for label in thing.__all__:
            yield from _with_members(f"{name}.{label}", getattr(thing, label), is_returned=label == "Periods")
    elif inspect.isclass(thing):
        for owner in (x for x in thing.__mro__ if x is thing or x.__name__[0] == "_" or x.__name__ in _PARTS):
            for label, member in vars(owner).items():
                is_code = inspect.isroutine(member) or isinstance(member, property | cached_property)
                if is_code and is_public_member(thing, label):
                    yield Entry(f"{name}.{label}", member, is_member=True)


def public_entries() -> Iterator[Entry]:
    for name in sw.__all__:
        yield from _with_members(f"sw.{name}", getattr(sw, name), is_returned=name == "Fit")
    for path in RETURNED:
        yield from _with_members(path.partition(":")[2], resolve_name(f"shelfwise.{path}"), is_returned=True)
