"""How the filter's log odds at inspected shelves change with the dynamics that a chain shares."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

from shelfwise.data.availability.schedule import statuses_of
from shelfwise.data.errors import InputError
from shelfwise.data.tables import KEYS, with_text_keys
from shelfwise.kernels.chains import FilterState
from shelfwise.kernels.shelf.arrays import NOT_INSPECTED, Panel
from shelfwise.models.shelf_hmm.backends.kernel import KernelBackend
from shelfwise.models.shelf_hmm.design.encoding import Design
from shelfwise.models.shelf_hmm.design.grid import FINDING, with_findings, with_statuses
from shelfwise.models.shelf_hmm.design.layout import Layout
from shelfwise.models.shelf_hmm.results import ShelfFit
from shelfwise.models.shelf_hmm.states.adjustment import KNOTS, Adjustment, log_odds, nearness, of_other_stores

CURVE_SD, SHIFT_SD = 0.3, 0.5
_DRAWS, _STEP, _NEWTON_STEPS = 100, 0.01, 10


class Inspected(NamedTuple):
    """One product's inspections, with the sales that led up to each. The filter is not told of any inspection."""

    rows: pd.DataFrame  # the KEYS, out_of_stock, the filter's p_oos, and what `of_other_stores` gives
    layout: Layout
    theta: np.ndarray  # (J, K)
    design: Design
    belief: np.ndarray  # (J, S), as a filter carries it
    cells: tuple[np.ndarray, np.ndarray]

    def log_odds(self, adjustment: Adjustment) -> np.ndarray:
        draws = (self.theta + adjustment.shift_of(self.layout.labels)).astype(np.float32)[:, None].copy()
        carried = FilterState(self.belief[:, None].copy(), np.zeros((len(draws), 0)))
        return log_odds(KernelBackend(self.layout).filter(draws, self.design, carried)[0][:, 0][self.cells])


def inspected(fit: ShelfFit, inspections: pd.DataFrame, days: int | None = 3) -> Inspected:
    """A filter soon forgets, so only the last `days` before each inspection are kept. None keeps whole series."""
    sales, layout = fit.sales, fit.data.layout
    if fit.data.needs_graph:
        raise InputError("Calibration by inspections needs a likelihood that is made of terms. Set calibrate=False.")
    design, cells, _ = fit.data.encoding.encode(with_statuses(sales.rows, statuses_of(sales)), None, sales.activity)
    parameters, panel = fit.adjusted(Adjustment()).parameters, design.panel
    draws = [parameters.of_store(store, _DRAWS) for store in design.periods.stores]
    draws_of_all = np.stack([x[: min(map(len, draws))] for x in draws]).astype(np.float32)
    filtered = KernelBackend(layout).filter(draws_of_all, design)[0]

    found = with_findings(with_text_keys(sales.rows[KEYS]), inspections)
    is_used = found[FINDING].notna().to_numpy() & (panel.observed[cells] > 0)
    store, period = (axis[is_used] for axis in cells)
    rows = found[is_used].rename(columns={FINDING: "out_of_stock"}).assign(p_oos=filtered[store, 0, period])
    total, number = (x[store, period] for x in of_other_stores(filtered[:, 0], design))
    slot = sales.calendar.slots(design.periods.numbers[period])[1]
    rows = rows.assign(other_stores=total, share_counted=number, slot=slot, slots=sales.calendar.periods_per_day)
    theta = draws_of_all.mean(axis=1, dtype=float)
    if days is None:
        return Inspected(rows, layout, theta, design, 0 * filtered[..., 0], (store, period))

    length = max(days * sales.calendar.periods_per_day, 7)
    periods = (period[:, None] + np.arange(-length, 1)).clip(0)
    start = (panel.start[store] - period + length).clip(0)

    def stretches(values: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(np.moveaxis(values[store[:, None], ..., periods], 1, -1))

    short = Panel(*(start if x is panel.start else stretches(x) for x in panel))
    short.observed[:, 0], short.inspected[:] = 0.0, NOT_INSPECTED
    belief = filtered[store, :, periods[:, 0]] * (start == 0)[:, None]
    stretched = Design(short, design.periods.take(store, slice(0)))  # each series has its own dates
    return Inspected(
        rows, layout, theta[store], stretched, belief, (np.arange(len(store)), np.full(len(store), length))
    )


class Linearised(NamedTuple):
    """Near `shift`, the log odds at the inspections are `log_odds` + `slopes` @ (another shift - `shift`)."""

    labels: list[str]
    shift: np.ndarray
    log_odds: np.ndarray
    slopes: np.ndarray
    covariance: np.ndarray  # of the shift, in the Gaussian at the mode


def shared_labels(parts: Sequence[Inspected]) -> list[str]:
    """The parameters of running out and staying out. Demand is each product's own, and its sales show it."""
    return list(dict.fromkeys(x for part in parts for x in part.layout.labels if "stay_out" in x or "run_out" in x))


def linearise(parts: Sequence[Inspected], *, spread: float | None = None, curve: bool = True) -> Linearised:
    """At the mode of `calibration_model`, found by Gauss-Newton steps. `spread` fixes the sd of the shifts' prior."""
    labels, rows = shared_labels(parts), pd.concat([part.rows for part in parts])
    size, empty = len(labels), rows["out_of_stock"].to_numpy()

    def at_mean(shift: np.ndarray) -> np.ndarray:
        adjustment = Adjustment(dict(zip(labels, shift, strict=True)))
        return np.concatenate([part.log_odds(adjustment) for part in parts])

    def loss(values: np.ndarray) -> float:
        odds = at_mean(values[:size]) + averaging + bends @ values[size:]
        return float((np.logaddexp(0, odds) - empty * odds).sum() + precision @ values**2 / 2)

    values, sd = np.zeros(size + len(KNOTS) * curve), spread or SHIFT_SD
    averaging = log_odds(rows["p_oos"].to_numpy()) - at_mean(values[:size])  # what the spread of the draws adds
    for _ in range(_NEWTON_STEPS):
        shift, plain = values[:size], at_mean(values[:size])
        slopes = np.transpose([at_mean(shift + step) - plain for step in _STEP * np.eye(size)]) / _STEP
        bends = nearness(plain + averaging)[:, : len(values) - size]
        design, chance = np.hstack([slopes, bends]), expit(plain + averaging + bends @ values[size:])
        precision = np.repeat([sd**-2, CURVE_SD**-2], [size, len(values) - size])
        covariance = np.linalg.inv((design.T * chance * (1 - chance)) @ design + np.diag(precision))
        step, before = covariance @ (design.T @ (empty - chance) - precision * values), loss(values)
        while loss(values + step) > before and abs(step).max() > _STEP / 10:
            step /= 2
        values = values + step
        sd = spread or np.sqrt((values[:size] @ values[:size] + np.trace(covariance[:size, :size])) / size)
        if abs(step).max() < _STEP:
            break
    return Linearised(labels, shift, plain + averaging, slopes, covariance[:size, :size])
