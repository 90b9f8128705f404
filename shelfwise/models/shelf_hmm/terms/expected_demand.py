"""Each period's demand as the default model's filter expects it, with fixed parameters, for terms that need no fit."""

from typing import Any

import numpy as np

from shelfwise.kernels import switching
from shelfwise.kernels.switching import FOUND_EMPTY, Filtered, Parameters, Series
from shelfwise.models.shelf_hmm.terms.base import State
from shelfwise.models.shelf_hmm.terms.own_sales import known_counts
from shelfwise.models.shelf_hmm.terms.periods import Periods

# Each part's sd, and the days for which it lasts. They are near the priors of `model.py`.
_LEVELS = {"usual": (0.4, np.inf), "slow": (0.25, 100.0), "fast": (0.15, 4.0)}
_EFFECT_SDS = {"weekday": 0.25, "hour": 0.7, "promotion": 0.8, "holiday": 0.5, "price": 3.0}
_SHAPES = (3.0, 10.0, 30.0, 100.0)  # of the noise, to choose from
_SCALARS = 0.0, 0.004, 2.0, 3.0, 0.005, 0.3  # as in `Parameters`
_BY_DAY, _BY_HOUR = (-4.5, 1.0), (-3.0, 2.5)  # the log odds of running out, and of staying out


def learn(periods: Periods) -> dict[str, Any]:
    """Give each store's mean rate, and last any other's; each number's mean; and the likeliest shape of the noise."""
    sold, exposure = known_counts(periods).sum(axis=1), periods.exposure.sum(axis=1)
    overall = (sold.sum() + 0.5) / (exposure.sum() + 0.5)
    rates = (sold + 1) / (exposure + 1 / overall)
    centres = {f"centre {name}": x[periods.has_row].mean() for name, x in _numbers(periods).items()}

    def log_likelihood(shape: float) -> float:
        state = {"fitted_rate": rates[:, None], "shape": np.array([[shape]]), **centres}
        return float(follow(periods, state)[0].log_density.sum())

    return {"fitted_rate": np.append(rates, overall), "shape": max(_SHAPES, key=log_likelihood), **centres}


def follow(periods: Periods, state: State) -> tuple[Filtered, State]:
    """Filter the periods, and give the state after them. The first three `parts` are the levels."""
    columns = _columns(periods, state)
    cells, parts = periods.counts.shape, [name.partition(" ")[0] for name in columns]
    sd, days = np.transpose([_LEVELS.get(name) or (_EFFECT_SDS[name], np.inf) for name in parts])
    kept = np.exp(-min(periods.calendar.days, 1) / days)

    log_rate = np.log(state["fitted_rate"] * np.where(periods.exposure > 0, periods.exposure, 1))
    dynamics = _BY_HOUR if periods.calendar.period == "hour" else _BY_DAY
    predictors = np.stack(np.broadcast_arrays(log_rate, *dynamics, -np.log(state["shape"]) / 2), axis=1)
    given = Parameters(predictors, *(np.tile(x, (cells[0], 1)) for x in (sd, kept, _SCALARS)))

    # A period in which the book or an inspection says that there was nothing to sell shows no demand.
    had_nothing = ((periods.stock == 0) | (periods.found == FOUND_EMPTY)) & (periods.counts == 0)
    counts = np.where((periods.exposure > 0) & ~had_nothing, periods.counts, np.nan)
    found = np.where((periods.found == FOUND_EMPTY) & ~had_nothing, -1, periods.found).astype(np.int8)
    values = np.stack([np.broadcast_to(x, cells) for x in columns.values()], axis=-1, dtype=float)
    arrays = counts, periods.sold_out, found, np.zeros(cells[0], np.int64), values, np.zeros(len(parts), bool)

    gaussians = state["gaussians"].copy() if "gaussians" in state else _first_gaussians(given.sd, list(columns), state)
    empty = state["empty"][:, 0].copy() if "empty" in state else np.zeros(cells[0])
    series = Series(*map(np.ascontiguousarray, arrays))
    filtered = switching.run_filter(given, series, gaussians, empty, with_parts=True)
    return filtered, {**state, "gaussians": gaussians, "empty": empty[:, None]}


def saved_levels(state: State) -> tuple[np.ndarray, np.ndarray]:
    """Give the slow and the fast level, from the smoothed sales that formats up to 4 kept in place of a filter."""
    fast, slow = (state[f"{speed}_exposure"] * state["fitted_rate"] for speed in ("fast", "slow"))
    slowly = (state["slow_sales"] + 2) / (slow + 2)
    lately = (state["fast_sales"] + 16) / (fast + 16 / slowly)
    return np.log(slowly), np.log(lately / slowly)


def _first_gaussians(sd: np.ndarray, names: list[str], state: State) -> np.ndarray:
    """Start from nothing; or in formats up to 4, from the levels and the effects that were saved, which are surer."""
    if "slow_sales" not in state:
        return switching.stationary(sd)
    means = dict(zip(("slow", "fast"), saved_levels(state), strict=True))
    means |= {name: np.log(state[name]) for name in names if name in state}
    means |= {name: state[f"effect {name}"] for name in names if f"effect {name}" in state}
    gaussians = switching.stationary(sd * [1.0 if name == "fast" else 0.3 for name in names])
    for name, mean in means.items():
        gaussians[:, :, -1, names.index(name)] = mean
    return gaussians


def _numbers(periods: Periods) -> dict[str, np.ndarray]:
    names = [name for name in _EFFECT_SDS if name in periods.values and name not in periods.levels]
    return {name: periods[name] / periods.usual["price"] if name == "price" else periods[name] for name in names}


def _columns(periods: Periods, state: State) -> dict[str, Any]:
    calendar = periods.calendar
    weekday, hour = calendar.slots(periods.numbers)
    columns: dict[str, Any] = dict.fromkeys(_LEVELS, 1.0)
    if calendar.days <= 1:
        columns |= {f"weekday {day}": weekday == day for day in range(7)}
    if calendar.periods_per_day > 1:
        columns |= {f"hour {at}": hour == at for at in range(calendar.periods_per_day)}
    return columns | {name: x - state.get(f"centre {name}", x) for name, x in _numbers(periods).items()}
