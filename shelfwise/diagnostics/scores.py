"""Scores of alerts and probabilities against the truth, on plain arrays."""

import numpy as np
import pandas as pd

from shelfwise.inference.summaries import share_with_interval


def alert_scores(empty: np.ndarray, alert: np.ndarray) -> dict[str, float]:
    """Section 4.7's three rates: FP / (FP + TN), FP / (FP + TP) and TP / (TP + FN)."""
    true, false, found = int((alert & empty).sum()), int((alert & ~empty).sum()), int(empty.sum())
    return {
        "inspections": len(empty),
        "empty": found,
        "alerts": true + false,
        **share_with_interval("type_i_error", false, len(empty) - found),
        **share_with_interval("false_alarms", false, true + false),
        **share_with_interval("power", true, found),
        "f1": 2 * true / (true + false + found) if true + false + found else np.nan,
    }


def precision_recall(empty: np.ndarray, probability: np.ndarray) -> pd.DataFrame:
    """A row per distinct set of alerts, fewest first; an alert is a probability above `threshold`."""
    values, group = np.unique(-probability, return_inverse=True)
    alerts, true = np.bincount(group).cumsum(), np.bincount(group, empty).cumsum()
    threshold = (-values + np.append(-values[1:], 0.0)) / 2
    recall = true / true[-1] if true[-1] else np.nan
    return pd.DataFrame(
        {"threshold": threshold, "alerts": alerts, "precision": true / alerts, "recall": recall, "lowest": -values}
    )


def average_precision(empty: np.ndarray, probability: np.ndarray) -> float:
    curve = precision_recall(empty, probability)
    return float((np.diff(curve["recall"], prepend=0.0) * curve["precision"].to_numpy()).sum())


def calibration_curve(empty: np.ndarray, probability: np.ndarray, bins: int) -> pd.DataFrame:
    which = np.minimum((probability * bins).astype(int), bins - 1)
    rows = []
    for inside in (which == level for level in np.unique(which)):
        found = share_with_interval("found", int(empty[inside].sum()), int(inside.sum()))
        rows.append({"predicted": probability[inside].mean(), "inspections": int(inside.sum()), **found})
    return pd.DataFrame(rows)
