"""Whether chains can be trusted, in plain words."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from html import escape
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from shelfwise.inference.mixing import mixing

MAX_RHAT, MIN_ESS, MAX_DIVERGENT, MIN_BFMI = 1.01, 400, 0.005, 0.3
MAX_PARETO_K = 0.7  # Vehtari et al. (2024)


@dataclass(frozen=True)
class Convergence:
    """A verdict on a fit's chains, and its grounds.

    Attributes:
        problems: A sentence for each, with what to try.
        max_rhat: The worst R-hat, which is near 1 when the chains agree.
        min_ess_bulk: The fewest effective draws of any parameter.
        min_ess_tail: The same for the ends of its interval.
        divergent_share: Of the draws, those in which the sampler lost its way.
        min_bfmi: How well the worst chain explores energy levels. Under 0.3 is poor.
        stray_chains: Those that ended in another, worse mode.
        approximate: Whether the draws are of an approximation, whose `table` has only means and sds.
        table: Each parameter's `mean`, `sd`, `r_hat`, `ess_bulk` and `ess_tail`.
        pareto_k: For a Gaussian that importance sampling has checked, how heavy the weights' tail is. Above 0.7 the
            posterior has tails that the Gaussian lacks.
    """

    problems: tuple[str, ...]
    max_rhat: float = np.nan
    min_ess_bulk: float = np.nan
    min_ess_tail: float = np.nan
    divergent_share: float = np.nan
    min_bfmi: float = np.nan
    stray_chains: tuple[int, ...] = ()
    approximate: bool = False
    table: pd.DataFrame | None = field(default=None, repr=False, compare=False)
    pareto_k: float = field(default=np.nan, compare=False)

    @classmethod
    def from_json(cls, saved: Mapping[str, Any]) -> Self:
        fields: dict[str, Any] = {key: tuple(x) if isinstance(x, list) else x for key, x in saved.items()}
        return cls(**fields)

    @property
    def converged(self) -> bool:
        """Whether there are no `problems`."""
        return not self.problems

    def __str__(self) -> str:
        if self.problems:
            return "Not converged. " + " ".join(self.problems)
        if not np.isnan(self.pareto_k):
            text = f"Approximate: a Gaussian at the mode, with a Pareto k of {self.pareto_k:.2f}"
            if self.pareto_k > MAX_PARETO_K:
                return f"{text}. That is above {MAX_PARETO_K}, so for the parameters' tails use method='nuts'."
            return f"{text}, so it is close to the posterior."
        if self.approximate:
            return "Approximate: the search for the mode converged, but no chains were run to check its shape."
        return (
            f"Converged: R-hat at most {self.max_rhat:.3f}, at least {self.min_ess_bulk:.0f} effective draws, "
            f"{self.divergent_share:.1%} divergent."
        )

    def _repr_html_(self) -> str:
        worst = ""
        if self.table is not None:
            worst = self.table.sort_values(list(self.table)[-1], ascending=False).head(8).round(3).to_html()
        return f"<p>{escape(str(self))}</p>{worst}"


def of_approximation(found_mode: bool, pareto_k: float = np.nan) -> Convergence:
    """Draws from an approximation are independent, so R-hat would pass whatever they were."""
    problems = () if found_mode else ("The search for the approximation's mode did not settle: try method='nuts'.",)
    return Convergence(problems, approximate=True, pareto_k=pareto_k)


def flat_draws(posterior: xr.Dataset) -> tuple[np.ndarray, list[str]]:
    """Every scalar in the posterior, (chain, draw, n), with labels like `effect[price]`."""
    columns, labels = [], []
    for name, variable in posterior.data_vars.items():
        dims = [dim for dim in variable.dims if dim not in ("chain", "draw")]
        values = variable.transpose("chain", "draw", *dims).values
        columns.append(values.reshape(*values.shape[:2], -1))
        cells = pd.MultiIndex.from_product([variable[dim].values for dim in dims]) if dims else [()]
        labels += [f"{name}[{', '.join(map(str, cell))}]" if cell else str(name) for cell in cells]
    return np.concatenate(columns, axis=2), labels


@np.errstate(invalid="ignore", divide="ignore")  # a chain that never moves has no R-hat, and so fails
def assess(posterior: xr.Dataset, sample_stats: xr.Dataset) -> Convergence:
    table = _parameter_table(posterior)
    rhat, bulk, tail = table["r_hat"].fillna(np.inf), table["ess_bulk"].fillna(0), table["ess_tail"].fillna(0)
    divergent = float(sample_stats["diverging"].mean()) if "diverging" in sample_stats else 0.0
    bfmi = _smallest_bfmi(sample_stats["energy"].values) if "energy" in sample_stats else np.nan
    stray = _stray_chains(sample_stats["lp"].values) if "lp" in sample_stats else ()
    problems = []
    if posterior.sizes["chain"] < 2:
        problems.append("One chain cannot show whether chains agree: use chains=4.")
    elif rhat.max() > MAX_RHAT:
        mend = "a simpler model (fewer states or covariates) or tighter priors" if rhat.max() > 1.1 else "more draws"
        problems.append(f"The chains disagree on {rhat.idxmax()} (R-hat {rhat.max():.3f}): try {mend}.")
    if stray:
        problems.append(
            f"Chain {', '.join(map(str, stray))} ended in another, worse mode: try another seed, and if it "
            "recurs, fewer states or tighter priors."
        )
    if bulk.min() < MIN_ESS:
        problems.append(f"{bulk.idxmin()} has only {bulk.min():.0f} effective draws, under {MIN_ESS}: try more draws.")
    if divergent >= MAX_DIVERGENT:
        problems.append(f"{divergent:.1%} of draws diverged: try target_accept=0.99, or tighter priors on scales.")
    if bfmi < MIN_BFMI:
        problems.append(f"The sampler explores energy levels poorly (BFMI {bfmi:.2f}): try tighter priors on scales.")
    figures = (float(rhat.max()), float(bulk.min()), float(tail.min()), divergent, bfmi)
    return Convergence(tuple(problems), *figures, stray_chains=stray, table=table)


def _parameter_table(posterior: xr.Dataset) -> pd.DataFrame:
    values, labels = flat_draws(posterior)
    columns = {"mean": values.mean(axis=(0, 1)), "sd": values.std(axis=(0, 1), ddof=1), **mixing(values)}
    return pd.DataFrame(columns, index=pd.Index(labels, name="parameter"))


def _smallest_bfmi(energy: np.ndarray) -> float:
    return float(((np.diff(energy, axis=1) ** 2).mean(axis=1) / energy.var(axis=1, ddof=1)).min())


def _stray_chains(log_density: np.ndarray) -> tuple[int, ...]:
    """Chains in one mode share a mean log density to well within its sd; one a whole sd lower is astray."""
    means, spread = log_density.mean(axis=1), np.median(log_density.std(axis=1))
    return tuple(np.flatnonzero(means.max() - means > max(spread, 3.0)).tolist())
