"""Montoya and Gonzalez's Tables 2 and 3, on any data."""

import dataclasses
import itertools
import warnings
from collections.abc import Mapping
from typing import Any

import pandas as pd

from shelfwise.data.errors import DataWarning, InputError
from shelfwise.data.progress import tracked
from shelfwise.data.readers.inspections import InspectionSource, read_inspections
from shelfwise.data.readers.sales import SalesSource, read_sales
from shelfwise.data.tables import Sales, has_values
from shelfwise.diagnostics.comparison import compare
from shelfwise.diagnostics.validation import Validation, validate
from shelfwise.models.shelf_hmm.states.thresholds import MOST_LIKELY
from shelfwise.retail import rivals
from shelfwise.retail.api import ShelfHMM

_RATES = ["type_i_error", "false_alarms", "power"]


def _split(source: SalesSource, train_until: object) -> tuple[Sales, Sales]:
    sales = read_sales(source)
    training, later = sales.until(train_until), sales.after(train_until)
    if not len(training) or not len(later):
        raise InputError(f"train_until={train_until!r} leaves nothing on one side. Choose a date inside the sales.")
    return training, later


def compare_detectors(
    sales: SalesSource,
    inspections: InspectionSource,
    *,
    train_until: object,
    model: ShelfHMM | None = None,
    matched: bool = False,
    **fitting: Any,
) -> pd.DataFrame:
    """Make the shelf paper's Table 3: the model against its rivals. No detector is given any inspection.

    Args:
        sales: As `read_sales` takes them.
        inspections: The truth to score against.
        train_until: The last date to fit. Later ones are scored.
        model: By default `ShelfHMM()`. It alerts by the paper's rule.
        matched: Whether to give section 5.2's comparison instead, in which the model's threshold is set to match each
            rival's type I error, and then its false alarms.
        **fitting: The options of `ShelfHMM.fit_each`.

    Returns:
        A row per `detector` and `incidence` group, with `type_i_error`, `false_alarms`, `power` and `f1`. If
        `matched`, a row per rival and rate, with the rival's three rates and the model's, as in `model_power`.

    >>> truth = sw.ShelfHMM().simulate(stores=3, periods=120, seed=1)
    >>> options = {"train_until": "2024-03-31", "method": "fast", "seed": 1, "progress": False}
    >>> table = sw.studies.compare_detectors(truth.sales, truth.inspections(), **options)
    """
    training, later = _split(sales, train_until)
    inspections, model = read_inspections(inspections), model or ShelfHMM()
    one_state = rivals.one_state_version(model).fit_each(training, **fitting)
    rules = {f"low probability, {level:.0%}": rivals.LowProbability(level) for level in (0.01, 0.05)}
    runs = {f"zero run, {level:.0%}, Z = {z}": rivals.ZeroRun(z, level) for level in (0.01, 0.05) for z in (1, 2)}
    detectors = {
        "zero sales": rivals.ZeroSales().fit(training),
        **{name: rule.on(one_state) for name, rule in {**rules, **runs}.items()},
        "process control": rivals.ProcessControl().fit(training),
    }
    results = {name: validate(detector, later, inspections) for name, detector in detectors.items()}
    fits = model.fit_each(training, **fitting)
    results["hidden Markov model"] = validate(fits, later, inspections, threshold=MOST_LIKELY)
    if matched:
        return _at_matched_rates(results.pop("hidden Markov model"), results)
    tables = {name: pd.concat([x.by("incidence"), x.overall.to_frame("all").T]) for name, x in results.items()}
    return pd.concat(tables, names=["detector", "incidence"])[[*_RATES, "f1"]]


def _at_matched_rates(model: Validation, rivals: Mapping[str, Validation]) -> pd.DataFrame:
    """The model takes the threshold of most power among those whose rate is no worse than the rival's."""
    curve, stocked = model.precision_recall(), (~model.rows["out_of_stock"]).sum()
    wrong = 1 - curve["precision"]
    rates = pd.DataFrame({"type_i_error": curve["alerts"] * wrong / stocked, "false_alarms": wrong})
    rates["power"], rows = curve["recall"], {}
    for (name, rival), rate in itertools.product(rivals.items(), _RATES[:2]):
        within = rates[rates[rate] <= rival.overall[rate] + 1e-12].nlargest(1, "power").mean()
        rows[name, rate] = pd.concat([rival.overall[_RATES], within.add_prefix("model_")])
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis(["detector", "matched"])


def compare_variants(
    sales: SalesSource,
    inspections: InspectionSource,
    *,
    train_until: object,
    model: ShelfHMM | None = None,
    **fitting: Any,
) -> pd.DataFrame:
    """Make the shelf paper's Table 2: 13 variants of the model, of which six need prices.

    As in the paper, the lowest state raises the alert where none is fixed as out of stock, and one state alerts by the
    1% rule.

    Args:
        sales: As `read_sales` takes them.
        inspections: The truth to score against.
        train_until: The last date to fit. Later ones are scored.
        model: The one to vary. By default `ShelfHMM()`.
        **fitting: The options of `ShelfHMM.fit_each`.

    Returns:
        A row per `states`, `oos_state` and `price_in_transitions`, with `type_i_error`, `false_alarms`, `power` and
        `converged`. `heldout`, and under NUTS `lmd`, are summed over products, and each has an `_se`.

    >>> truth = sw.ShelfHMM().simulate(stores=2, periods=100, seed=1)
    >>> options = {"train_until": "2024-03-31", "method": "fast", "seed": 1, "progress": False}
    >>> len(sw.studies.compare_variants(truth.sales, truth.inspections(), **options))
    13
    """
    training, later = _split(sales, train_until)
    inspections, model = read_inspections(inspections), model or ShelfHMM()
    if not model.takes_paper(training.rows.columns):  # its two-state variant would be the default model
        model = dataclasses.replace(model, paper=True)
    pricing = (False, True) if has_values(training, "price") else (False,)
    variants = [(1, False, False), *itertools.product((2, 3, 4), (False, True), pricing)]
    shown, rows = fitting.pop("progress", True), {}
    for states, oos, priced in tracked(variants, len(variants), "Fitting variants", shown):
        variant = dataclasses.replace(model, states=states, oos_state=oos, transition_covariates=["price"] * priced)
        fits = variant.fit_each(training, progress=False, **fitting)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "This model has no out-of-stock state", DataWarning)  # asked for here
            if states == 1:
                found = validate(rivals.LowProbability(0.01).on(fits), later, inspections)
            else:
                found = validate(fits, later, inspections, threshold=MOST_LIKELY)
        row = found.overall[_RATES].to_dict()
        for by in ("heldout",) if fitting.get("method") == "fast" else ("lmd", "heldout"):
            data, seed = later if by == "heldout" else None, fitting.get("seed")
            score = compare({f"S = {states}": fits}, by, data=data, seed=seed, progress=False).iloc[0]
            row |= {by: score[by], f"{by}_se": score["se"]}
        rows[states, oos, priced] = {**row, "converged": fits.converged}
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis(["states", "oos_state", "price_in_transitions"])
