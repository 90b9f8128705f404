"""Inspections that followed the alerts, weighted to stand for all shelves.

Unweighted, they make a detector look as if it missed little, since few shelves without an alert were visited.
"""

import numpy as np
import pandas as pd
from scipy import stats

_EDGES = (0.05, 0.2, 0.5, 0.8)
_STRATA = len(_EDGES) + 1
_TOO_MANY, _UNLIKELY = 1.5, 1e-4  # times the share of alerts that chance would give, and the chance of that


def _strata(rows: pd.DataFrame) -> np.ndarray:
    return np.asarray(np.searchsorted(_EDGES, rows["p_oos"]) + _STRATA * rows["alert"].to_numpy(int))


def census(detections: pd.DataFrame, inspections: pd.DataFrame) -> np.ndarray:
    """How many shelves of each stratum could have been visited: those of the products and periods inspected."""
    could = detections["date"].isin(inspections["date"]) & detections["product"].isin(inspections["product"])
    return np.bincount(_strata(detections[could]), minlength=2 * _STRATA)


def weighted(rows: pd.DataFrame, shelves: np.ndarray) -> pd.DataFrame:
    """With a `weight` if alerts are overrepresented beside the `census`. It is NaN if only alerts were visited."""
    alerts, share = int(rows["alert"].sum()), shelves[_STRATA:].sum() / shelves.sum()
    if alerts <= _TOO_MANY * share * len(rows) or stats.binom.sf(alerts - 1, len(rows), share) > _UNLIKELY:
        return rows
    if alerts == len(rows):
        return rows.assign(weight=np.nan)
    strata = _strata(rows)
    visited = np.bincount(strata, minlength=shelves.size)
    weight = shelves[strata] / visited[strata]
    for half in (strata < _STRATA, strata >= _STRATA):  # a stratum with no visit is spread over the others of its half
        first = strata[half][0] // _STRATA * _STRATA
        weight[half] *= shelves[first : first + _STRATA].sum() / weight[half].sum()
    return rows.assign(weight=weight / weight.mean())
