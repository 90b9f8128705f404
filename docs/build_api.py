"""Write api.md from the docstrings."""

import inspect
import re
from functools import cached_property
from pathlib import Path
from pkgutil import resolve_name

import shelfwise as sw

PAGE = Path(__file__).with_name("api.md")
RETURNED = [
    "data.tables:Table",
    "core.simulation:Simulation",
    "models.shelf_hmm.results:ShelfFit",
    "models.shelf_hmm.collection:ShelfFits",
    "models.shelf_hmm.calibration:CalibrationFit",
    "core.grouped:GroupedFit",
    "models.audit.results:AuditFit",
    "models.audit.maximum_likelihood:MaximumLikelihood",
    "models.substitution.results:SubstitutionFit",
    "models.substitution.outcomes:Outcomes",
    "models.fill_rate.methods:FillRate",
    "models.fill_rate.decisions:Policy",
    "models.fill_rate.results:DemandFit",
    "models.fill_rate.correction:CorrectionFit",
    "models.newsvendor.strategic:Equilibrium",
    "models.newsvendor.results:ResponseFit",
    "models.newsvendor.results:SeasonFit",
    "diagnostics.validation:Validation",
    "diagnostics.predictive:PredictiveCheck",
]
# Documented for those who add a model, and no part of the public surface
FOR_AUTHORS = {
    *("by_group", "corrected", "describe", "heldout_log_likelihood", "log_marginal_likelihood", "name", "of"),
    *("observed_quantity", "prior_predictive", "predictive", "restore", "saved_parts", "share_draws", "unconstrained"),
    *("density", "fit_data", "group_draws", "labels", "refine", "sample", "sampling"),
    *("define_as_sampled", "kept", "read", "scored_draws", "standalone", "with_element"),
    *("adjusted", "adjustment"),
}


def signature(thing):
    try:
        parameters = inspect.signature(thing).parameters.values()
    except (TypeError, ValueError):
        return ""
    return str(inspect.Signature([x.replace(annotation=x.empty) for x in parameters if x.name != "self"]))


def as_markdown(docstring):
    text = re.sub(r"^>>> .*?(?=\n\n|\Z)", r"```pycon\n\g<0>\n```", inspect.cleandoc(docstring), flags=re.M | re.S)
    text = re.sub(r"^(Args|Attributes):\n", "", text, flags=re.M)
    return re.sub(r"^ {4}(\w+): ", r"- `\1`: ", text, flags=re.M).replace("\n        ", "\n  ")


def entry(name, thing, called=True):
    parts = [f"### {name}"]
    if inspect.ismodule(thing):
        own = [x for x, y in vars(thing).items() if inspect.isclass(y) and y.__module__ == thing.__name__ and y.__doc__]
        members = {x: getattr(thing, x) for x in getattr(thing, "__all__", own) if x[0] != "_"}
    else:
        members = {x: y for x, y in vars(thing).items() if x[0] != "_" and x not in FOR_AUTHORS}
        parts += [f"`{name}{signature(thing)}`"] * (called and bool(signature(thing)))
    parts += [as_markdown(thing.__doc__)] if thing.__doc__ else []
    for label, member in members.items():
        is_attribute = isinstance(member, property | cached_property)
        if (is_attribute or inspect.isfunction(member) or inspect.ismodule(thing)) and member.__doc__:
            parts += [f"**`.{label}{'' if is_attribute else signature(member)}`**", as_markdown(member.__doc__)]
    return "\n\n".join(parts)


def page():
    exported = [entry(f"sw.{name}", getattr(sw, name)) for name in sw.__all__]
    returned = [entry(path.split(":")[1], resolve_name(f"shelfwise.{path}"), called=False) for path in RETURNED]
    head = "# API reference\n\n`make api` writes this page from the docstrings.\n\n## Exported names"
    return "\n\n".join([head, *exported, "## What they return", *returned]) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
