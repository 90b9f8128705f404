"""The probability above which to send someone, from what a visit and a miss cost, or from a budget of visits."""

import math
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from shelfwise.data.errors import InputError
from shelfwise.inference.summaries import require_share

MOST_LIKELY = "most_likely"
LOWEST = 0.01
BUDGET_DAYS = 28


def check_threshold(threshold: object) -> None:
    if threshold != MOST_LIKELY:
        require_share(f"threshold, unless it is {MOST_LIKELY!r},", threshold)


def for_costs(visit: Any, miss: Any) -> float:
    """A visit pays when the chance of an empty shelf, times what missing it costs, is more than the visit costs."""
    if not (isinstance(visit, Real) and isinstance(miss, Real) and 0 < float(visit) < float(miss) < math.inf):
        raise InputError(
            f"Give both costs, with that of a visit above 0 and below that of a miss, not {visit!r} and {miss!r}."
        )
    return float(visit) / float(miss)


def check_budget(budget: float | None, threshold: float | str) -> None:
    if budget is not None and not (isinstance(budget, Real) and 0 < budget < math.inf):
        raise InputError(f"budget must be a positive number of shelves to visit in a day, not {budget!r}.")
    if budget is not None and isinstance(threshold, str):
        raise InputError(f"A budget needs a threshold that is a number, not {threshold!r}.")


def daily_peaks(detections: pd.DataFrame) -> pd.DataFrame:
    """Each shelf's highest `p_oos` among the alerts of each `date` with a row, or 0. One visit a day is enough."""
    days = detections[["store", "product"]].assign(date=detections["date"].dt.normalize())
    peaks = days.assign(p_oos=detections["p_oos"] * detections["alert"]).groupby(list(days), sort=False).max()
    return peaks.reset_index()[["date", "p_oos"]]


def for_budget(peaks: pd.DataFrame, budget: float, lowest: float) -> float:
    """The least threshold at which, on an average day of the last four weeks, at most `budget` shelves have an alert.

    It rests on every shelf that was scored, and not on those that someone chose to inspect.
    """
    recent = peaks[peaks["date"] > peaks["date"].max() - pd.Timedelta(days=BUDGET_DAYS)]
    allowed, ranked = int(budget * recent["date"].nunique()), np.sort(recent["p_oos"].to_numpy())[::-1]
    return max(float(ranked[allowed]), lowest) if allowed < len(ranked) else lowest
