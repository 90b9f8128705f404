"""The public surface as it is today, in the form in which `surface.json` records the released one.

At a release, `python -m tests.released.surface` adds what is new to the record. It changes nothing that is there:
a default that is changed on purpose is edited by hand, and gets its upgrade step in CHANGELOG.md.
"""

import argparse
import contextlib
import inspect
import json
import shutil
import tempfile
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import shelfwise as sw
from scripts.public_surface import public_entries
from shelfwise.cli import run
from shelfwise.cli.arguments import build_parser

RECORD, SAVED = Path(__file__).with_name("surface.json"), Path(__file__).parent / "formats/1"
MONEY, PRICES = {"cost": 1, "margin": 1}, {"price": 250, "wholesale": 100, "clearance": 25}
QUIET = {"seed": 0, "progress": False}


@cache
def saved(name):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sw.ConvergenceWarning)  # the files hold few draws, to be small
        return sw.load(SAVED / name)


@cache
def returned():
    """An example of each kind of thing that the exported calls give back, whatever module it lives in."""
    fits, later = saved("shelf/several.nc"), sw.read_sales(SAVED / "shelf/later.csv")
    found = later.to_frame().assign(out_of_stock=lambda rows: rows["tickets"] < 4)
    audits = sw.ZeroSalesAudit().simulate(seed=0)
    return {
        "Sales": later,
        "ShelfFits": fits,
        "ShelfFit": fits["product_1"],
        "AuditFit": saved("audit.nc"),
        "SubstitutionFit": saved("substitution.nc"),
        "DemandFit": saved("demand.nc"),
        "CorrectionFit": saved("correction.nc"),
        "ResponseFit": saved("response.nc"),
        "SeasonFit": saved("season.nc"),
        "Outcomes": saved("substitution.nc").outcomes(draws=4, **QUIET),
        "Validation": sw.validate(fits["product_1"], later, found[["date", "store", "product", "out_of_stock"]]),
        "PredictiveCheck": sw.posterior_check(fits["product_1"], draws=4, seed=0),
        "Convergence": sw.diagnose(saved("audit.nc")),
        "ShelfSimulation": sw.ShelfHMM().simulate(stores=2, periods=30, seed=0),
        "AuditSimulation": audits,
        "MaximumLikelihood": sw.ZeroSalesAudit().maximum_likelihood(audits.data, p=0.4),
        "FittedRule": sw.rivals.ZeroSales().fit(later),
        "FillRate": sw.fill_rate(3, 12, lead_time=1, demand=stats.poisson(2)),
        "Policy": sw.reorder_policy(target=0.9, lead_time=1, demand=stats.poisson(2)),
        "Equilibrium": sw.Newsvendor(**PRICES).strategic_equilibrium(stats.norm(350, 50), valuation=90, patience=0.5),
    }


def resolve(name):
    """The thing that a recorded name, such as `sw.plots.timeline` or `ShelfFit.detect`, stands for."""
    first, *rest = name.split(".")
    thing = sw if first == "sw" else returned()[first]
    for part in rest:
        is_lazy = inspect.isdatadescriptor(slot := getattr(type(thing), part, None)) or hasattr(slot, "attrname")
        thing = slot if is_lazy else getattr(thing, part)
    return thing


def arguments(thing):
    """As `name`, `name=default`, `*` before those that are keywords only, `*args` and `**keywords`."""
    if not callable(thing) or (inspect.isclass(thing) and issubclass(thing, BaseException)):
        return None
    plain = [x.replace(annotation=x.empty) for x in inspect.signature(thing).parameters.values() if x.name != "self"]
    return [("* " if x.kind == x.KEYWORD_ONLY else "") + str(x) for x in plain]


def flags():
    commands = next(x for x in build_parser()._actions if isinstance(x, argparse._SubParsersAction)).choices
    return {
        f"{name} {flag}": {"default": str(x.default), "required": x.required, "choices": list(x.choices or ())}
        for name, command in commands.items()
        for x in command._actions
        for flag in x.option_strings or [x.dest]
    }


# Calls on fits saved in format 1, whose numbers are recorded too
EXACT = [
    *(
        f"{fit}.{call}"
        for fit, later in (("ShelfFit", "Sales"), ("ShelfFits", "Sales"), ("zeros", "zeros_later"))
        for call in (
            *(f"{name}({sales})" for name in ("detect", "alerts", "state_probabilities") for sales in ("", later)),
            "oos_probability(kind='smoothed', interval=0.9)",
            "most_likely_path()",
            "demand(seed=0)",
            "transition_probabilities()",
            "purchase_probabilities()",
            "steady_state()",
            "store_scores()",
            "summary()",
        )
    ),
    "ShelfFits.verdicts()",
    *(
        f"{name}Fit.{call}"
        for name in ("Shelf", "Audit", "Substitution", "Demand", "Correction", "Response", "Season")
        for call in ("summary()", "observations")
    ),
    "AuditFit.learned()",
    "AuditFit.oos_given_zeros([1, 5])",
    "AuditFit.threshold_distribution(**MONEY, mean_nonzero=3)",
    "AuditFit.thresholds(**MONEY, mean_nonzero=3)",
    "AuditFit.hit_rate('zeros')",
    "DemandFit.learned()",
    "DemandFit.reorder(target=0.9, lead_time=1, draws=10, progress=False, steady=True, open_orders=1)",
    "CorrectionFit.predict([0.7, 0.8])",
    "ResponseFit.shares()",
    "SeasonFit.shares()",
    "SeasonFit.best_orders(**PRICES, seasons=500, seed=0)",
    "Outcomes.second_choices()",
    "Outcomes.elasticities()",
    "Outcomes.sell_outs()",
    "Convergence.table",
    "Validation.overall",
]
# Calls of which only the columns are recorded
OTHERS = [
    "Sales.to_frame()",
    "Sales.series",
    "AuditFit.visits(AuditSimulation.sales, cost=0, margin=1)",
    *(f"Outcomes.{name}()" for name in ("lost_sales", "demand", "fill_rate", "lost_by_products_out", "switching")),
    "Outcomes.margin_lost(1)",
    "Outcomes.discounts(margin=1)",
    *(f"Validation.{call}" for call in ("rows", "by('store')", "precision_recall()", "calibration()")),
    "Validation.gain_over(Validation, daily_revenue=1, visit=1)",
    "PredictiveCheck.table",
    "MaximumLikelihood.table",
    "ShelfSimulation.truth",
    "ShelfSimulation.parameters",
    "ShelfSimulation.population",
    "AuditSimulation.truth",
    *(f"FittedRule.{name}()" for name in ("detect", "alerts", "oos_probability")),
    *(
        f"sw.{name}().simulate(seed=0).{part}"
        for name in ("SubstitutionLogit", "Demand", "FillRateCorrection", "StockoutResponse", "SeasonSales")
        for part in ("data", "truth")
    ),
    "sw.compare({'it': DemandFit}, 'waic', progress=False)",
    "sw.Newsvendor(**PRICES).profit_parts(300, stats.norm(350, 50))",
    "sw.Newsvendor(**PRICES).network().best_orders(stats.norm(350, 50), seasons=64)",
    "sw.studies.audit_policies(runs=2, hours=20, seed=0)",
    "sw.studies.fill_rate_cases(seed=0)",
    "sw.studies.newsvendor_distributions(progress=False)",
    "sw.studies.newsvendor_propositions()",
]


def table_of(call):
    names = {**globals(), **returned(), "zeros": saved("zeros/fits"), "zeros_later": SAVED / "zeros/later.csv"}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sw.ConvergenceWarning)  # as in `saved`
        table = eval(call, names)
    return table.to_frame().T if isinstance(table, pd.Series) else getattr(table, "rows", table)


def digest(table, with_numbers):
    """The columns in order, each with a sum of its numbers in which their order counts."""
    weights = np.linspace(1, 2, len(table))
    return {
        str(name): float(np.nan_to_num(values.to_numpy(float, na_value=np.nan), posinf=0) @ weights)
        if with_numbers and values.dtype.kind in "biuf"
        else None
        for name, values in table.items()
    }


def written():
    """The digest of every CSV file that the commands write. Those of `score` are from fits saved in format 1."""
    fast = "--method fast --quiet --cores 1"
    lines = {
        "score": "score shelf/fits shelf/later.csv --quiet",
        "score_zeros": "score zeros/fits zeros/later.csv --quiet",
        "detect": f"detect sales.csv --states 2 {fast}",
        "audit": f"audit sales.csv --cost 0 --margin 1 {fast}",
        "reorder": f"reorder sales.csv --target 0.9 --lead-time 1 {fast}",
    }
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        shutil.copytree(SAVED, ".", dirs_exist_ok=True)
        returned()["AuditSimulation"].sales.to_frame().to_csv("sales.csv", index=False)
        for name, line in lines.items():
            assert run([*line.split(), "--out", f"out/{name}"]) == 0
        return {
            f"{path.parent.name}/{path.name}": digest(pd.read_csv(path), path.parent.name.startswith("score"))
            for path in sorted(Path("out").glob("*/*.csv"))
        }


def variables():
    """The posterior's variables and their dimensions in the saved fits."""
    found = {}
    for name, fit in returned().items():
        if name.endswith("Fit"):
            found[name] = {str(x): list(values.dims) for x, values in fit.posterior.items()}
    return found


def documented():
    """Exports, what the API reference lists under them, and what the things that they return hold."""
    names = [f"sw.{name}" for name in sw.__all__]
    members = {entry.name.rpartition(".")[2] for entry in public_entries() if entry.is_member}
    members |= {"stores", "products", "reading", "by_product", "posterior", "sample_stats", "model", "failures"}
    for owner in [*names, *returned()]:
        thing = resolve(owner)
        fields = getattr(thing, "__dataclass_fields__", getattr(thing, "_fields", ()))
        own = {*members, *getattr(thing, "__all__", ()), *(fields if owner in returned() and owner != "Sales" else ())}
        own |= set(vars(thing)) if owner == "FillRate" else set()
        names += [f"{owner}.{name}" for name in sorted(own) if name in dir(thing)]
    return names


def today():
    return {
        "names": {name: arguments(resolve(name)) for name in documented()},
        "flags": flags(),
        "tables": {call: digest(table_of(call), call in EXACT) for call in EXACT + OTHERS},
        "files": written(),
        "variables": variables(),
    }


if __name__ == "__main__":
    record = json.loads(RECORD.read_text()) if RECORD.exists() else {}
    parts = []
    for part, entries in today().items():
        lines = (f"  {json.dumps(key)}: {json.dumps(x)}" for key, x in {**entries, **record.get(part, {})}.items())
        parts.append(f' "{part}": {{\n' + ",\n".join(lines) + "\n }")
    RECORD.write_text("{\n" + ",\n".join(parts) + "\n}\n")
