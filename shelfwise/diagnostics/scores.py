"""Scores of alerts and probabilities against the truth, on plain arrays."""

import numpy as np
import pandas as pd

from shelfwise.inference.summaries import share_with_interval


def _share(name: str, hits: np.ndarray, tries: np.ndarray, weight: np.ndarray) -> dict[str, float]:
    """Unequal weights widen the interval as fewer tries would (Kish's effective size)."""
    if not tries.any():
        return share_with_interval(name, 0, 0)
    share = weight[hits & tries].sum() / weight[tries].sum()
    size = weight[tries].sum() ** 2 / (weight[tries] ** 2).sum()
    return share_with_interval(name, round(share * round(size)), round(size)) | {name: float(share)}


def alert_scores(empty: np.ndarray, alert: np.ndarray, weight: np.ndarray | None = None) -> dict[str, float]:
    """Section 4.7's three rates: FP / (FP + TN), FP / (FP + TP) and TP / (TP + FN)."""
    weight = np.ones(len(empty)) if weight is None else weight
    either = weight @ alert + weight @ empty
    return {
        "inspections": len(empty),
        "empty": int(empty.sum()),
        "alerts": int(alert.sum()),
        **_share("type_i_error", alert, ~empty, weight),
        **_share("false_alarms", ~empty, alert, weight),
        **_share("power", alert, empty, weight),
        "f1": 2 * (weight @ (alert & empty)) / either if either else np.nan,
    }


def precision_recall(empty: np.ndarray, probability: np.ndarray, weight: np.ndarray | None = None) -> pd.DataFrame:
    """A row per distinct set of alerts, fewest first; an alert is a probability above `threshold`."""
    values, group = np.unique(-probability, return_inverse=True)
    alerts = np.bincount(group, weight).cumsum()
    true = np.bincount(group, empty if weight is None else empty * weight).cumsum()
    threshold = (-values + np.append(-values[1:], 0.0)) / 2
    recall = true / true[-1] if true[-1] else np.nan
    return pd.DataFrame(
        {"threshold": threshold, "alerts": alerts, "precision": true / alerts, "recall": recall, "lowest": -values}
    )


def average_precision(empty: np.ndarray, probability: np.ndarray, weight: np.ndarray | None = None) -> float:
    curve = precision_recall(empty, probability, weight)
    return float((np.diff(curve["recall"], prepend=0.0) * curve["precision"].to_numpy()).sum())


def calibration_curve(empty: np.ndarray, probability: np.ndarray, bins: int) -> pd.DataFrame:
    which = np.minimum((probability * bins).astype(int), bins - 1)
    rows = []
    for inside in (which == level for level in np.unique(which)):
        found = share_with_interval("found", int(empty[inside].sum()), int(inside.sum()))
        rows.append({"predicted": probability[inside].mean(), "inspections": int(inside.sum()), **found})
    return pd.DataFrame(rows)
