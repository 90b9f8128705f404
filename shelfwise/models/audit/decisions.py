"""Thresholds and visits, from posterior draws. `chain` holds w, p and r, each shaped (draw, group)."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from shelfwise.inference.summaries import bounds
from shelfwise.models.audit.formulas import audit_cost_rate, audit_threshold, oos_given_zeros

Arrays = Mapping[str, Any]
_MOST_CANDIDATES = 200


def long_run_chain(chain: Arrays) -> dict[str, Any]:
    return {name: chain[name] for name in "wpr"}


def least_expected_cost(chain: Arrays, money: Arrays) -> pd.DataFrame:
    """For each group, the one threshold whose long-run cost is least on average over the posterior."""
    chain, rows = long_run_chain(chain), []
    for group, own_best in enumerate(audit_threshold(**money, **chain, rule="long_run").T):
        # Past every draw's own best threshold the average can still fall, but only towards never's.
        longest = 2 * own_best[np.isfinite(own_best)].max(initial=1)
        candidates = np.append(np.unique(np.geomspace(1, longest, _MOST_CANDIDATES).round()), np.inf)
        own_chain = {name: x[:, group, None] for name, x in chain.items()}
        own_money = {name: x[group] for name, x in money.items()}
        costs = audit_cost_rate(candidates, **own_chain, **own_money).mean(axis=0)
        best = costs.argmin() if costs.min() < costs[-1] * (1 - 1e-9) else -1
        rows.append((candidates[best], costs[best], costs[-1]))
    return pd.DataFrame(rows, columns=["threshold", "cost_rate", "cost_rate_unaudited"])


def threshold_table(chain: Arrays, money: Arrays, interval: float) -> pd.DataFrame:
    draws = audit_threshold(**money, **chain)
    lower, upper = bounds(draws, interval, np.ones(len(draws)))  # weighted quantiles do not interpolate towards inf
    median = np.quantile(draws, 0.5, axis=0, method="inverted_cdf")
    return least_expected_cost(chain, money).assign(break_even=median, break_even_lower=lower, break_even_upper=upper)


def savings(
    latest: pd.DataFrame, chain: Arrays, cost: np.ndarray, margin: np.ndarray, horizon: int, week: float
) -> pd.DataFrame:
    """`p_oos` and `expected_saving` for each series, whose own `p_oos` is used if `latest` has one.

    Restocking a shelf now makes it likelier by (r - w)^t to be stocked t periods later. A `week` has so many periods.
    """
    if "p_oos" in latest:
        empty = np.broadcast_to(latest["p_oos"].to_numpy(), chain["w"].shape)
    else:
        zeros = latest["zeros"].fillna(0).to_numpy()
        empty = oos_given_zeros(np.maximum(zeros, 1), **chain) * (zeros > 0)
    memory = chain["r"] - chain["w"]
    periods_saved = memory * (1 - memory**horizon) / (1 - memory)
    regained = empty * periods_saved * (1 - chain["p"]) * latest["mean_nonzero"].fillna(0).to_numpy()
    if "to_save" in latest:  # the measure of today's list
        regained = (latest["to_save"] * (latest["p_oos"] > 0)).to_numpy()[None]
    if "to_save" in latest and "cause" not in latest and len(latest):
        # Without a book that is a whole week's sales, and some shelves are refilled sooner. One share serves for all.
        regained = regained * periods_saved.mean() / week
    return latest.assign(p_oos=empty.mean(axis=0), expected_saving=margin * regained.mean(axis=0) - cost)
