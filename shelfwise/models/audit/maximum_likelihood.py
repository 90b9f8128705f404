"""Section 6's maximum likelihood, and its test of whether shelves get fixed at random."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit, log_expit, logit

from shelfwise.data.errors import InputError
from shelfwise.data.readers.amounts import amount
from shelfwise.data.readers.inspections import AuditSource, read_audits
from shelfwise.data.readers.sales import SalesSource, read_sales
from shelfwise.data.tables import Audits, Sales
from shelfwise.models.audit.runs import zero_counts, zero_runs

_EDGE = 25.0  # of the log odds


@dataclass(frozen=True, eq=False, repr=False)
class MaximumLikelihood:
    """Estimates, and the likelihood ratio test of r = 1.

    The paper plugs in a biased p, so that its test rejects a true r = 1 almost always. `p_value` is from the likelihood
    of the audits and the sales together, with p free. r = 1 lies on the boundary, so in large samples the null
    distribution is half a point mass and half a chi-square(1). With p free that rejects too often at a shop's size, so
    `p_value` then uses the whole chi-square(1). With a given p, it is `p_value_boundary`.

    Attributes:
        table: The estimates with p plugged in, by the model's formula: a row each for no fixes and random fixes.
        statistic: Their likelihood ratio.
        p_value: The test to use.
        p_value_chi_square: `statistic` against the whole chi-square(1).
        p_value_paper: The paper's test, whatever the model's formula: Proposition 4 against Proposition 1, with p
            plugged in and the audits' hit rate as P(OOS), by the whole chi-square(1).
        joint_table: The estimates behind `p_value`.
        joint_statistic: Their likelihood ratio.
        p_value_boundary: `statistic` against the half-and-half mixture.
    """

    table: pd.DataFrame
    statistic: float
    p_value: float
    p_value_chi_square: float
    p_value_paper: float
    joint_table: pd.DataFrame
    joint_statistic: float
    p_value_boundary: float

    def __repr__(self) -> str:
        test = f"r = 1: likelihood ratio {self.joint_statistic:.2f}, p = {self.p_value:.3g}"
        return f"{self.joint_table.round(4)}\n{test} (the paper's plug-in test: p = {self.p_value_paper:.3g})"


def _run_terms(sales: Sales, audits: Audits) -> Callable[[float, float, float], float]:
    """The log likelihood of the runs of zeros in w, p and r. Audits without dates cut runs at unknown places, so
    only each run's first period then counts.
    """
    runs = zero_runs(sales, audits.to_frame())
    if "date" not in audits.rows:
        runs = runs.assign(ended=runs["zeros"] == 0, zeros=runs["zeros"].clip(upper=1))
    counts = np.zeros((runs["zeros"].max() + 1, 2))
    np.add.at(counts, (runs["zeros"], runs["ended"].astype(int)), 1)

    def terms(w: float, p: float, r: float) -> float:
        empty, stocked, log_chance, total = 0.0, 1.0, 0.0, 0.0
        for cut_short, ended in counts.tolist():
            empty, stocked = r * empty + w * stocked, (1 - r) * empty + (1 - w) * stocked
            total += (cut_short + ended) * log_chance + ended * math.log(max(stocked * (1 - p), 1e-300))
            zero = empty + p * stocked
            empty, stocked, log_chance = empty / zero, p * stocked / zero, log_chance + math.log(zero)
        return total

    return terms


def _test(
    loss: Callable[[np.ndarray, float | None], float], starts: list[list[float]]
) -> tuple[np.ndarray, np.ndarray]:
    """Parameters with r last, and the log likelihood: a row for r = 1 and one for r free. `loss` takes log odds."""
    from scipy import optimize

    def best(function: Callable[[np.ndarray], float], starts: list[list[float]]) -> optimize.OptimizeResult:
        bounds = [(-_EDGE, _EDGE)] * len(starts[0])
        found = (optimize.minimize(function, x, jac="3-point", bounds=bounds, tol=1e-12) for x in starts)
        return min(found, key=lambda x: x.fun)

    null = best(lambda x: loss(x, None), starts)
    free = best(lambda x: loss(x[:-1], expit(x[-1])), [[*null.x, stays] for stays in (-1.0, 2.0, 5.0, _EDGE)])
    return expit([[*null.x, np.inf], free.x]), -np.array([null.fun, free.fun])


def _p_value(log_likelihoods: np.ndarray) -> tuple[float, float, float]:
    """The likelihood ratio, its p-value by the chi-square(1), and that on the boundary."""
    from scipy import stats

    statistic = max(2 * float(log_likelihoods[1] - log_likelihoods[0]), 0.0)
    whole = float(stats.chi2(1).sf(statistic))
    return statistic, whole, whole / 2 if statistic > 1e-6 else 1.0


def maximise(
    source: AuditSource, sales: SalesSource | None, p: float | None, with_prior: bool, prior_oos: float | None
) -> MaximumLikelihood:
    from shelfwise.distributions import empty_log_odds

    audits = read_audits(source)
    counts = audits.rows.groupby(["zeros", "out_of_stock"]).size()
    zeros, found = (counts.index.get_level_values(level).to_numpy(float, copy=True) for level in (0, 1))
    hit_rate = audits.rows["out_of_stock"].mean()
    if hit_rate in (0, 1):
        raise InputError(f"{audits.reading.source}: every audit found the same, so there is no maximum. Use fit().")
    if (sales is None) == (p is None):
        raise InputError("The paper takes p from the sales. Give sales= or p=, and not both.")
    if sales is not None:
        sales = read_sales(sales)
        periods = zero_counts(sales).dropna(subset=["before", "sold"])
        p = (periods["sold"] == 0).mean() * (1 - hit_rate)
    plugged = amount("p", p, most=1)
    start = float(np.clip(logit(plugged), -_EDGE, _EDGE))

    def of_audits(w: float, p: float, r: float | None, prior: float = 0.0) -> float:
        log_odds = empty_log_odds(zeros, w=w, p=p, r=r, xp=np) + prior
        return float(counts.to_numpy() @ log_expit((2 * found - 1) * log_odds))

    def plug_in(prior: float) -> tuple[np.ndarray, np.ndarray]:
        return _test(lambda x, r: -of_audits(expit(x[0]), expit(start), r, logit(prior)), [[-4.0], [0.0]])

    prior, index = (prior_oos or hit_rate) if with_prior else 0.5, ["no fixes", "random fixes"]
    papers = plug_in(hit_rate)
    values, heights = papers if prior == hit_rate else plug_in(prior)
    columns = {"w": values[:, 0], "p": plugged, "r": values[:, 1], **({"prior_oos": prior} if with_prior else {})}
    table = joint = pd.DataFrame({**columns, "log_likelihood": heights}, index)
    statistic, whole, boundary = _p_value(heights)
    joint_statistic, p_value = statistic, boundary
    if isinstance(sales, Sales):
        of_runs = _run_terms(sales, audits)

        def loss(x: np.ndarray, r: float | None) -> float:
            w, p = expit(x).tolist()
            return -of_audits(w, p, r) - of_runs(w, p, 1.0 if r is None else float(r))

        values, heights = _test(loss, [[-4.0, start], [-2.0, start]])
        joint = pd.DataFrame(values, index, ["w", "p", "r"]).assign(log_likelihood=heights)
        joint_statistic, _, halved = _p_value(heights)
        p_value = min(2 * halved, 1.0)
    return MaximumLikelihood(table, statistic, p_value, whole, _p_value(papers[1])[1], joint, joint_statistic, boundary)
