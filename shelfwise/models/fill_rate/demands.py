"""Demand period by period, for a policy to face: alike in all, in a cycle such as the week, or as a forecast has it."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from shelfwise.core.demand import UncertainDemand, checked_demand, checked_mean, is_on_counts, quantile
from shelfwise.data.errors import InputError
from shelfwise.data.readers.amounts import amounts

LARGEST_DEMAND = 1e12
_WEEKDAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
_SDS_IN_90 = 3.29


@dataclass(frozen=True, eq=False)
class Demands:
    """`parts` repeat in turn. Under a fit each has a row per posterior draw; otherwise there is one row."""

    parts: list[Any]
    paths: np.ndarray | None = None  # (path, period) of a forecast, which are then strung end to end

    @classmethod
    def of(cls, demand: Any) -> Self:
        if isinstance(demand, cls):
            return demand
        demand = demand["demand"] if isinstance(demand, xr.Dataset) and "demand" in demand else demand
        if isinstance(demand, pd.DataFrame) and {"date", "mean", "lower", "upper"} <= set(demand):
            return cls(_of_forecast(demand))
        demand = _by_weekday(demand) if isinstance(demand, Mapping) and not isinstance(demand, xr.Dataset) else demand
        is_cycle = isinstance(demand, list | tuple) and any(
            hasattr(x, "cdf") or isinstance(x, UncertainDemand) for x in demand
        )
        parts = [[1.0] if np.isscalar(x) and x == 0 else x for x in demand] if is_cycle else [demand]
        found = cls([checked_demand(x) for x in parts], _paths(demand))
        if not found.means.any():
            raise InputError("Nothing is ever demanded, so there is no share of demand to serve, and no need of stock.")
        return found

    @cached_property
    def part_means(self) -> np.ndarray:
        """(part, row)."""
        means = [_mean(part) for part in self.parts]
        if len({len(x) for x in means} - {1}) > 1:
            raise InputError("The periods' demands have different numbers of draws. Give each the same.")
        return amounts("The mean demand", np.array(np.broadcast_arrays(*means)), most=LARGEST_DEMAND)

    @cached_property
    def means(self) -> np.ndarray:
        return np.asarray(self.part_means.mean(axis=0))

    @property
    def cycle(self) -> int:
        return len(self.parts) if self.paths is None else self.paths.shape[1]

    def typical(self, rows: int) -> Self:
        """Some of the rows, evenly spread by their means."""
        if len(self.means) <= rows:
            return self
        chosen = np.argsort(self.means)[((np.arange(rows) + 0.5) * len(self.means) / rows).astype(int)]
        parts = list(self.parts)
        for at, part in enumerate(parts):
            if isinstance(part, UncertainDemand) and len(part.mean) > 1:
                parts[at] = UncertainDemand(part.mean[chosen], part.shape[chosen])
        return type(self)(parts)

    def pmfs(self, size: int) -> np.ndarray:
        """(part, row, count), for counts below `size`."""
        return np.array(np.broadcast_arrays(*(np.atleast_2d(_pmf(part, size)) for part in self.parts)))

    def draw(self, periods: int, rng: np.random.Generator) -> np.ndarray:
        """(row, period), for about that many periods in all."""
        cycles = -(-periods // (len(self.means) * self.cycle))
        if self.paths is not None:
            return self.paths[rng.integers(len(self.paths), size=cycles)].reshape(1, -1)
        drawn = np.stack([_draw(part, (len(self.means), cycles), rng) for part in self.parts], axis=2)
        return np.asarray(drawn.reshape(len(self.means), -1).clip(0, LARGEST_DEMAND), np.int64)


@dataclass(frozen=True, eq=False)
class PathDemands(Demands):
    """A forecast's paths, strung end to end in `rows`. Neighbouring paths share their parameters, and so does a row."""

    rows: int = 1

    @classmethod
    def of_paths(cls, paths: np.ndarray, rows: int) -> Self:
        rows = min(rows, len(paths))
        kept = paths[: len(paths) // rows * rows].clip(0, LARGEST_DEMAND)
        return cls([], kept.astype(np.int64), rows)

    @cached_property
    def _histories(self) -> np.ndarray:
        assert self.paths is not None
        return self.paths.reshape(self.rows, -1)

    @cached_property
    def means(self) -> np.ndarray:
        return np.asarray(self._histories.mean(axis=1))

    def typical(self, rows: int) -> Self:
        return self

    def draw(self, periods: int, rng: np.random.Generator) -> np.ndarray:
        """Give each row once, after a lap that lets the stock settle. More periods would only repeat them."""
        return np.tile(self._histories, 2)


def _by_weekday(demand: Mapping[Any, Any]) -> list[Any]:
    named = {_WEEKDAYS[day] if day in range(7) else str(day)[:3].lower(): x for day, x in demand.items()}
    if set(named) != set(_WEEKDAYS):
        raise InputError("Demand by weekday needs all of Mon to Sun. Give 0 for a day on which the store is shut.")
    return [named[day] for day in _WEEKDAYS]


def _paths(demand: Any) -> np.ndarray | None:
    """Of draws that `checked_demand` has found to be of one series."""
    if not isinstance(demand, xr.DataArray) or demand.sizes.get("date", 1) == 1:
        return None
    values = demand.transpose(..., "date").values.reshape(-1, demand.sizes["date"])
    values = values[:, ~np.isnan(values).all(axis=0)]
    values = values[~np.isnan(values).any(axis=1)]
    return amounts("Each draw of demand", values, whole=True, most=LARGEST_DEMAND).astype(np.int64)


def _of_forecast(table: pd.DataFrame) -> list[UncertainDemand]:
    """A negative binomial for each date, with its mean and the spread that the 90% intervals show."""
    if table["date"].duplicated().any():
        raise InputError(
            "This forecast is of several series. Choose one store and product's rows, or its forecast_draws."
        )
    rows = table.sort_values("date")
    means = amounts("Each mean of the forecast", rows["mean"].to_numpy())
    excess = (((rows["upper"] - rows["lower"]) / _SDS_IN_90) ** 2 - means).sum()
    shape = np.array([(means**2).sum() / excess if excess > 0 else np.inf])
    return [UncertainDemand(np.array([mean]), shape) for mean in means]


def _mean(part: Any) -> np.ndarray:
    if isinstance(part, np.ndarray):
        return np.array([part @ np.arange(len(part))])
    if isinstance(part, UncertainDemand):
        return np.array(part.mean)
    mean = checked_mean(part)
    if not is_on_counts(part):
        raise InputError("demand must be on 0, 1, 2, ... Give a discrete distribution, such as SciPy's nbinom.")
    return np.array([mean])


def _pmf(part: Any, size: int) -> np.ndarray:
    if isinstance(part, np.ndarray):
        return np.pad(part, (0, size))[:size]
    return np.asarray(part.pmf(np.arange(size)))


def _draw(part: Any, size: tuple[int, int], rng: np.random.Generator) -> np.ndarray:
    if isinstance(part, np.ndarray):
        return rng.choice(len(part), size, p=part)
    if isinstance(part, UncertainDemand):
        mean, shape = part.mean[:, None], part.shape[:, None]
        if np.isinf(shape).all():
            return rng.poisson(mean, size)
        return rng.negative_binomial(shape, shape / (shape + mean), size)
    drawn = part.rvs(size=size, random_state=rng) if hasattr(part, "rvs") else quantile(part, rng.random(size))
    return np.asarray(drawn)
