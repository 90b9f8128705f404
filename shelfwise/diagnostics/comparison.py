"""Rank fits of the same data."""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from shelfwise.core.fit import Fit, require_one_fit
from shelfwise.data.errors import ConvergenceWarning, InputError
from shelfwise.data.options import require_choice
from shelfwise.inference.progress import tracked
from shelfwise.inference.sampling import resolve_seed

CRITERIA = ("lmd", "waic", "loo", "heldout")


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


def _lmd(name: str, fit: Fit, rng: np.random.Generator) -> Score:
    if fit.convergence.approximate:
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


def compare(
    fits: Mapping[str, Fit], by: str = "loo", *, data: Any = None, seed: int | None = None, progress: bool = True
) -> pd.DataFrame:
    """Rank fits of the same observations. Every criterion is on the log scale, where higher is better.

    Args:
        fits: By name.
        by: "lmd" (log marginal density, by bridge sampling), "waic", "loo", or "heldout" (the log likelihood of `data`,
            each period given those before it).
        data: For "heldout", observations that no fit has seen.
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
    if not isinstance(fits, Mapping) or not fits:
        raise InputError("Give the fits by name, as in sw.compare({'two': fit2, 'three': fit3}).")
    if (by == "heldout") != (data is not None):
        raise InputError("by='heldout' and data=later_sales go together. Give both or neither.")
    names, members = list(fits), [require_one_fit(fit) for fit in fits.values()]
    quantities, rng = [fit.observed_quantity for fit in members], np.random.default_rng(resolve_seed(seed))
    if by == "heldout":
        tables, terms = zip(*(fit.heldout_log_likelihood(data) for fit in members), strict=True)
        _require_same(names, quantities, list(tables))
        scores = [_summed(pointwise) for pointwise in terms]
    else:
        _require_same(names, quantities, [fit.observations for fit in members])
        each = tracked(fits.items(), len(names), f"Scoring by {by}", progress)
        if by == "lmd":
            scores = [_lmd(name, fit, rng) for name, fit in each]
        else:
            scores = [_loo(fit) if by == "loo" else waic(fit.pointwise_log_likelihood("earlier")) for _, fit in each]
    return _ranked(by, names, members, scores)


def _ranked(by: str, names: list[str], fits: list[Fit], scores: list[Score]) -> pd.DataFrame:
    best, rows = max(scores, key=lambda score: score.value), []
    for name, fit, score in zip(names, fits, scores, strict=True):
        doubts = [score.doubt, "The posterior is approximate." * fit.convergence.approximate]
        if score.pointwise is not None and best.pointwise is not None:
            spread = _summed(best.pointwise - score.pointwise).se
        else:
            spread = 0.0 if score is best else float(np.hypot(score.se, best.se))
            if best.value - score.value < 2 * spread:
                doubts.append("The Monte Carlo error is too large to rank it below the best; fit with more draws.")
            if any(doubts):
                warnings.warn(f"{name!r}: {' '.join(filter(None, doubts))}", ConvergenceWarning, stacklevel=3)
        if not fit.converged:
            doubts.append("The fit has not converged.")
            warnings.warn(f"{name!r} has not converged, so its {by} may be wrong.", ConvergenceWarning, stacklevel=3)
        difference, warning = best.value - score.value, " ".join(filter(None, doubts))
        rows.append((score.value, score.se, difference, spread, score.parameters, fit.converged, warning))
    columns = [by, "se", "difference", "difference_se", "parameters", "converged", "warning"]
    table = pd.DataFrame(rows, index=pd.Index(names, name="name"), columns=columns)
    table = table.sort_values("difference", kind="stable")
    table.insert(0, "rank", np.arange(1, len(table) + 1))
    return table
