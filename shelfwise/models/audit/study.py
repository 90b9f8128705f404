"""Section 5's simulation of periodic shelf control with shrinkage, with and without audits on zero sales."""

from collections.abc import Sequence
from functools import cache, partial

import numpy as np
import pandas as pd

from shelfwise.data.amounts import amount, amounts
from shelfwise.inference.sampling import require_whole, settle_seed
from shelfwise.kernels.jit import kernel
from shelfwise.models.audit.formulas import audit_threshold

_SHELVES = {1: (12, 24), 4: (36, 60), 7: (60, 96)}  # (s, S) for each hourly demand
_POLICIES = {"P1": None, "P2": 0.01, "P3": 0.05, "P4": 0.10}  # w, which is also P(OOS)
_CYCLE = 15  # hours between scheduled counts
COSTS = (0.25, 0.5, 0.75, 1.0, 1.25, 1.5, 1.75, 2.0)


@kernel
def run_shelves(demand: np.ndarray, shrinkage: np.ndarray, low: int, full: int, threshold: float) -> np.ndarray:
    """Steps 1 to 4 for runs shaped (run, hour). Gives each run's audits and lost sales."""
    totals = np.zeros((2, len(demand)))
    for run in range(len(demand)):
        stock, zeros = full, 0
        for hour in range(demand.shape[1]):
            if hour % _CYCLE == 0:
                totals[0, run] += 1
                stock = full if stock <= low else stock
            wanted, taken = demand[run, hour], shrinkage[run, hour]
            sold = wanted if wanted <= stock else round(stock * wanted / (wanted + taken))
            stock = max(stock - sold - taken, 0)
            totals[1, run] += wanted - sold
            zeros = 0 if sold else zeros + 1
            if zeros >= threshold:
                totals[0, run] += 1
                stock, zeros = full if stock <= low else stock, 0
    return totals


def audit_policies(
    *,
    costs: Sequence[float] = COSTS,
    runs: int = 1000,
    hours: int = 1080,
    shrinkage: float = 0.1,
    seed: int | None = None,
) -> pd.DataFrame:
    """Chuang's simulation study: a row per hourly `demand`, audit `cost` and `policy`, at a margin of 1.

    `cost_rate` is the mean cost per hour, and `saving` how much less that is than P1's. All policies face the
    same demand and shrinkage, so `saving_se` is small.
    """
    require_whole("runs", runs, 2)
    require_whole("hours", hours, 1)
    rng, rows = np.random.default_rng(settle_seed(seed)), []
    for rate, (low, full) in _SHELVES.items():
        demand, taken = (rng.poisson(mean, (runs, hours)) for mean in (rate, amount("shrinkage", shrinkage) * rate))
        outcome = cache(partial(run_shelves, demand, taken, low, full))
        p = np.exp(-rate)
        for cost in np.atleast_1d(amounts("costs", costs)):
            for policy, w in _POLICIES.items():
                chain = {"p": p, "w": w or 0, "prior_oos": w, "mean_nonzero": rate / (1 - p)}
                threshold = float(audit_threshold(cost=cost, margin=1, **chain)) if w else np.inf
                audits, lost = outcome(threshold) / hours
                cost_rate = cost * audits + lost
                saving = [cost, 1] @ outcome(np.inf) / hours - cost_rate
                figures = cost_rate.mean(), saving.mean(), saving.std(ddof=1) / runs**0.5, audits.mean(), lost.mean()
                rows.append((rate, cost, policy, threshold, *figures))
    columns = ["demand", "cost", "policy", "threshold", "cost_rate", "saving", "saving_se", "audits", "lost"]
    return pd.DataFrame(rows, columns=columns)
