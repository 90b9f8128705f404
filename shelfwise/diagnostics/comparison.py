"""Rank fits of the same data."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from shelfwise.core.fit import Fit, require_one_fit
from shelfwise.data.errors import ConvergenceWarning, InputError
from shelfwise.data.options import require_choice
from shelfwise.data.progress import tracked
from shelfwise.data.readers.inspections import InspectionSource, read_inspections
from shelfwise.data.tables import KEYS
from shelfwise.diagnostics.validation import validate
from shelfwise.inference.sampling import resolve_seed
from shelfwise.models.shelf_hmm.states.adjustment import log_odds
from shelfwise.retail.collection import ShelfFits
from shelfwise.retail.fit import ShelfFit

CRITERIA = ("lmd", "waic", "loo", "heldout", "inspections")


class Score(NamedTuple):
    """On the log scale: higher is better."""

    value: float
    se: float
    pointwise: np.ndarray | None = None
    parameters: float = np.nan  # the effective number
    doubt: str = ""


def _summed(pointwise: np.ndarray, parameters: float = np.nan, doubt: str = "") -> Score:
    return Score(float(pointwise.sum()), float(np.sqrt(pointwise.size * pointwise.var())), pointwise, parameters, doubt)


def waic(log_likelihood: np.ndarray) -> Score:
    """Watanabe's criterion from terms shaped (chain, draw, observation), as ArviZ 0.23 defines it."""
    terms = log_likelihood.reshape(-1, log_likelihood.shape[-1])
    blocks = np.array_split(terms, max(terms.shape[1] // 500, 1), axis=1)  # to keep temporary arrays small
    fit = np.concatenate([logsumexp(block, axis=0) for block in blocks]) - np.log(len(terms))
    penalty = np.concatenate([block.var(axis=0) for block in blocks])
    unsteady = int((penalty > 0.4).sum())
    doubt = f"{unsteady} terms vary too much over the posterior for WAIC; prefer loo." if unsteady else ""
    return _summed(fit - penalty, float(penalty.sum()), doubt)


def _loo(fit: Fit) -> Score:
    from shelfwise.core.idata import likelihood_groups
    from shelfwise.inference.compat import inference_data, psis_loo

    pointwise, parameters, unsteady = psis_loo(inference_data(likelihood_groups(fit)))
    doubt = f"{unsteady} observations have a high Pareto k; prefer heldout." if unsteady else ""
    return _summed(pointwise, parameters, doubt)


def _lmd(name: str, fit: Fit | ShelfFits, rng: np.random.Generator) -> Score:
    if any(x.convergence.approximate for x in (fit.values() if isinstance(fit, ShelfFits) else [fit])):
        raise InputError(f"{name!r} is approximate, and lmd needs true posterior draws. Fit it with method='nuts'.")
    value, error = fit.log_marginal_likelihood(rng)
    return Score(value, error, doubt="The Monte Carlo error is large, and may be understated." if error > 0.5 else "")


def _require_same(names: list[str], quantities: list[str], tables: list[pd.DataFrame]) -> None:
    for name, quantity, table in zip(names[1:], quantities[1:], tables[1:], strict=True):
        if quantity != quantities[0]:
            raise InputError(
                f"{names[0]!r} explains {quantities[0]} and {name!r} explains {quantity}, so their likelihoods "
                "cannot be compared. Fit both to the same quantity."
            )
        if not table.equals(tables[0]):
            raise InputError(
                f"{names[0]!r} and {name!r} are of different data ({len(tables[0]):,} and {len(table):,} terms). "
                "Fit both to the same rows and inspections."
            )


def _joined(scores: list[Score]) -> Score:
    """Of several products."""
    value, se, _, parameters, doubts = zip(*scores, strict=True)
    doubt = next(filter(None, doubts), "")
    if scores[0].pointwise is None:
        return Score(sum(value), float(np.linalg.norm(se)), doubt=doubt)
    return _summed(np.concatenate([x.pointwise for x in scores]), sum(parameters), doubt)


def _score(fit: Fit, by: str, data: Any) -> tuple[pd.DataFrame, Score]:
    """With the observations that it is of."""
    if by == "heldout":
        table, terms = fit.heldout_log_likelihood(data)
        return table, _summed(terms)
    if by == "waic":
        return fit.observations, waic(fit.pointwise_log_likelihood("earlier"))
    return fit.observations, _loo(fit)


def _of_findings(fit: Fit | ShelfFits, data: Any, inspections: InspectionSource) -> tuple[pd.DataFrame, Score]:
    """The log chance of each finding that the fit has not seen, given the sales up to it."""
    if not isinstance(fit, ShelfFit | ShelfFits):
        raise InputError("by='inspections' is for the shelf model. For audits, use by='heldout' with data=audits.")
    fits = fit.values() if isinstance(fit, ShelfFits) else [fit]
    scored = [validate(fit, data, inspections)] if data is not None else []
    if data is None:
        found = read_inspections(inspections, like=next(iter(fits)).sales)
        scored = [validate(x, x.sales, found) for x in fits if x.product in found.products or len(fits) == 1]
    rows = pd.concat([x.rows for x in scored], ignore_index=True)
    odds = log_odds(rows["p_oos"].to_numpy()) * np.where(rows["out_of_stock"], 1, -1)
    return rows[[*KEYS, "out_of_stock"]], _summed(-np.logaddexp(0, -odds))


def compare(
    fits: Mapping[str, Fit | ShelfFits],
    by: str = "loo",
    *,
    data: Any = None,
    inspections: InspectionSource | None = None,
    seed: int | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Rank fits of the same observations. Every criterion is on the log scale, where higher is better.

    Args:
        fits: By name. Each is one fit, or the shelf model's fits of many products.
        by: "lmd" (log marginal density, by bridge sampling), "waic", "loo", "heldout" (the log likelihood of `data`,
            each period given those before it), or "inspections" (that of their findings, given the sales up to each).
        data: For "heldout", observations that no fit has seen. For "inspections", their sales, if not the fitted.
        inspections: What was seen at the shelf. No probability counts as nearer than 0.001 to 0 or 1.
        seed: For bridge sampling.
        progress: Whether to show a progress bar.

    Returns:
        A row per name, best first, with `rank`, the criterion, `se`, `difference` from the best, `difference_se`,
        `parameters` (the effective number), `converged` and `warning`. For "lmd" the errors are Monte Carlo errors; for
        the others they are sampling errors over observations.

    >>> sales = sw.ShelfHMM().simulate(stores=4, periods=150, seed=1).sales
    >>> fits = {f"S = {n}": sw.ShelfHMM(n).fit(sales.until("2024-03-31"), method="fast", seed=1) for n in (1, 3)}
    >>> sw.compare(fits, by="heldout", data=sales.after("2024-03-31"))["rank"].to_dict()
    {'S = 3': 1, 'S = 1': 2}
    """
    require_choice("by", by, CRITERIA)
    if not isinstance(fits, Mapping) or not fits or isinstance(fits, ShelfFits):
        raise InputError("Give the fits by name, as in sw.compare({'two': fit2, 'three': fit3}).")
    if (by == "inspections") != (inspections is not None):
        raise InputError("by='inspections' and inspections= go together. Give both or neither.")
    if by != "inspections" and (by == "heldout") != (data is not None):
        raise InputError("by='heldout' and data=later_sales go together. Give both or neither.")
    members = {name: [*x.values()] if isinstance(x, ShelfFits) else [require_one_fit(x)] for name, x in fits.items()}
    quantities = ["findings" if by == "inspections" else own[0].observed_quantity for own in members.values()]
    if data is None and inspections is None:  # before any long work
        _require_same(list(fits), quantities, [pd.concat([x.observations for x in own]) for own in members.values()])
    rng, tables, scores = np.random.default_rng(resolve_seed(seed)), [], []
    for name, fit in tracked(fits.items(), len(fits), f"Scoring by {by}", progress and by != "heldout"):
        if inspections is not None:
            parts = [_of_findings(fit, data, inspections)]
        elif by == "lmd":
            parts = [(pd.concat([x.observations for x in members[name]]), _lmd(name, fit, rng))]
        else:
            later = fit.read(data) if isinstance(fit, ShelfFits) and data is not None else data
            parts = [_score(x, by, later) for x in members[name]]
        tables.append(pd.concat([table for table, _ in parts]))
        scores.append(_joined([score for _, score in parts]))
    _require_same(list(fits), quantities, tables)
    return _ranked(by, members, scores)


def _ranked(by: str, fits: Mapping[str, Sequence[Fit]], scores: list[Score]) -> pd.DataFrame:
    best, rows = max(scores, key=lambda score: score.value), []
    for (name, own), score in zip(fits.items(), scores, strict=True):
        doubts = [score.doubt, "The posterior is approximate." * any(x.convergence.approximate for x in own)]
        if score.pointwise is not None and best.pointwise is not None:
            spread = _summed(best.pointwise - score.pointwise).se
        else:
            spread = 0.0 if score is best else float(np.hypot(score.se, best.se))
            if best.value - score.value < 2 * spread:
                doubts.append("The Monte Carlo error is too large to rank it below the best; fit with more draws.")
            if any(doubts):
                warnings.warn(f"{name!r}: {' '.join(filter(None, doubts))}", ConvergenceWarning, stacklevel=3)
        if not (converged := all(x.converged for x in own)):
            doubts.append("The fit has not converged.")
            warnings.warn(f"{name!r} has not converged, so its {by} may be wrong.", ConvergenceWarning, stacklevel=3)
        difference, warning = best.value - score.value, " ".join(filter(None, doubts))
        rows.append((score.value, score.se, difference, spread, score.parameters, converged, warning))
    columns = [by, "se", "difference", "difference_se", "parameters", "converged", "warning"]
    table = pd.DataFrame(rows, index=pd.Index(list(fits), name="name"), columns=columns)
    table = table.sort_values("difference", kind="stable")
    table.insert(0, "rank", np.arange(1, len(table) + 1))
    return table
