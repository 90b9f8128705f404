"""Section 6's maximum likelihood, and its test of whether shelves get fixed at random."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit, log_expit, logit

from shelfwise.data.amounts import amount
from shelfwise.data.errors import InputError
from shelfwise.data.inspections import AuditSource, read_audits
from shelfwise.data.sales import SalesSource, read_sales
from shelfwise.models.audit.runs import zero_counts

_EDGE = 25.0  # of the log odds


@dataclass(frozen=True, eq=False, repr=False)
class MaximumLikelihood:
    """Estimates, and the likelihood ratio test of r = 1.

    r = 1 lies on the boundary, so `p_value` is from half a point mass and half a chi-square(1). The
    paper's `p_value_chi_square` is twice as large.
    """

    table: pd.DataFrame  # a row each for no fixes and random fixes
    statistic: float
    p_value: float
    p_value_chi_square: float

    def __repr__(self) -> str:
        return f"{self.table.round(4)}\nr = 1: likelihood ratio {self.statistic:.2f}, p = {self.p_value:.3g}"


def maximise(source: AuditSource, sales: SalesSource | None, p: float | None, with_prior: bool) -> MaximumLikelihood:
    from scipy import optimize, stats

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
        periods = zero_counts(read_sales(sales)).dropna(subset=["before", "sold"])
        p = (periods["sold"] == 0).mean() * (1 - hit_rate)
    p = amount("p", p, most=1)

    def loss(free: np.ndarray) -> float:
        chain = {
            "w": expit(free[0]),
            "p": expit(np.clip(logit(p), -_EDGE, _EDGE)),
            "r": expit(free[1]) if len(free) > 1 else None,
        }
        log_odds = empty_log_odds(zeros, **chain, xp=np) + logit(hit_rate) * with_prior
        return -float(counts.to_numpy() @ log_expit((2 * found - 1) * log_odds))

    def best(starts: list[list[float]]) -> optimize.OptimizeResult:
        bounds = [(-_EDGE, _EDGE)] * len(starts[0])
        return min(
            (optimize.minimize(loss, x, jac="3-point", bounds=bounds, tol=1e-12) for x in starts), key=lambda x: x.fun
        )

    null = best([[-4.0], [0.0]])
    free = best([[null.x[0], stays] for stays in (-1.0, 2.0, 5.0, _EDGE)])
    table = pd.DataFrame(
        {
            "w": expit([null.x[0], free.x[0]]),
            "p": p,
            "r": [1.0, expit(free.x[1])],
            **({"prior_oos": hit_rate} if with_prior else {}),
            "log_likelihood": [-null.fun, -free.fun],
        },
        index=["no fixes", "random fixes"],
    )
    statistic = max(2 * float(null.fun - free.fun), 0.0)
    tail = float(stats.chi2(1).sf(statistic))
    return MaximumLikelihood(table, statistic, tail / 2 if statistic > 1e-6 else 1.0, tail)
