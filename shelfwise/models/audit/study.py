"""Section 5's simulation of periodic shelf control with shrinkage, with and without audits on zero sales."""

from collections.abc import Sequence
from functools import cache, partial

import numpy as np
import pandas as pd

from shelfwise.data.readers.amounts import amount, amounts
from shelfwise.inference.sampling import require_whole, resolve_seed
from shelfwise.kernels.recursion import run_shelves
from shelfwise.models.audit.formulas import audit_threshold

_SHELVES = {1: (12, 24), 4: (36, 60), 7: (60, 96)}  # (s, S) for each hourly demand
_POLICIES = {"P1": None, "P2": 0.01, "P3": 0.05, "P4": 0.10}  # w, which is also P(OOS)
COSTS = (0.25, 0.5, 0.75, 1.0, 1.25, 1.5, 1.75, 2.0)


def audit_policies(
    *,
    costs: Sequence[float] = COSTS,
    runs: int = 1000,
    hours: int = 1080,
    shrinkage: float = 0.1,
    seed: int | None = None,
) -> pd.DataFrame:
    """Run the audit paper's simulation study (section 5), at a margin of 1.

    Args:
        costs: Of a visit, each to be tried.
        runs: How many shelves to simulate.
        hours: How long each runs.
        shrinkage: The units that vanish unrecorded, as a share of demand.
        seed: The same whole number gives the same result. None takes a fresh one.

    Returns:
        A row per hourly `demand`, `cost` and `policy`, with its `threshold`, and per hour, `audits`, units `lost` and
        `cost_rate`. `saving` is how much less that is than P1's. All policies face the same demand and shrinkage, so
        `saving_se` is small.

    >>> sw.studies.audit_policies(costs=[1], runs=100, seed=1).shape
    (12, 9)
    """
    require_whole("runs", runs, 2)
    require_whole("hours", hours, 1)
    rng, rows = np.random.default_rng(resolve_seed(seed)), []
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
