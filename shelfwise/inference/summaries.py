"""Posterior means and intervals, as tables."""

from collections.abc import Mapping, Sequence
from html import escape

import numpy as np
import pandas as pd

from shelfwise.data.errors import InputError


def require_share(name: str, value: object) -> None:
    if not isinstance(value, int | float | np.floating) or not 0 < value < 1:
        raise InputError(f"{name} must be a number between 0 and 1, not {value!r}.")


def bounds(draws: np.ndarray, interval: float, weights: np.ndarray | None = None) -> np.ndarray:
    """The ends of the equal-tailed interval over the first axis, stacked."""
    require_share("interval", interval)
    tails = [(1 - interval) / 2, (1 + interval) / 2]
    if weights is None:
        return np.asarray(np.quantile(draws, tails, axis=0))
    return np.asarray(np.quantile(draws, tails, axis=0, weights=weights, method="inverted_cdf"))


def log_mean(log_values: np.ndarray) -> np.ndarray:
    """ln of the mean of exp over the first axis."""
    peak = np.nan_to_num(log_values.max(axis=0), neginf=0.0)
    with np.errstate(divide="ignore"):
        return np.asarray(peak + np.log(np.exp(log_values - peak).mean(axis=0)))


def facts_html(title: str, facts: Mapping[str, object]) -> str:
    """How a result looks in a notebook."""
    cell = 'style="text-align:left"'
    rows = "".join(
        f"<tr><th {cell}>{escape(key)}</th><td {cell}>{escape(str(x))}</td></tr>" for key, x in facts.items()
    )
    return f"<b>{escape(title)}</b><table>{rows}</table>"


def summary_table(draws: np.ndarray, axes: Mapping[str, Sequence[object]], interval: float) -> pd.DataFrame:
    """A row per cell of `draws`, shaped (draw, *axes), with its mean, lower and upper."""
    flat = draws.reshape(len(draws), -1)
    lower, upper = bounds(flat, interval)
    cells = pd.MultiIndex.from_product(list(axes.values()), names=list(axes)).to_frame(index=False)
    return cells.assign(mean=flat.mean(axis=0), lower=lower, upper=upper)


def share_with_interval(name: str, hits: int, tries: int, interval: float = 0.95) -> dict[str, float]:
    """A share with Wilson's interval, all NaN if there were no tries."""
    from scipy import stats

    ends = stats.binomtest(hits, tries).proportion_ci(interval, "wilson") if tries else (np.nan, np.nan)
    return {name: hits / tries if tries else np.nan, f"{name}_lower": ends[0], f"{name}_upper": ends[1]}
