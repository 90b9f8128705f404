"""What would have sold, had the shelves been stocked: in empty periods, and in those that sold out."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby

import numpy as np
import pandas as pd
import xarray as xr

from shelfwise.data.tables import KEYS, with_text_keys
from shelfwise.inference.summaries import bounds
from shelfwise.kernels.chains import smooth
from shelfwise.kernels.counts import beyond
from shelfwise.models.shelf_hmm.backends.base import demand_mix
from shelfwise.models.shelf_hmm.states.baskets import Basket
from shelfwise.models.shelf_hmm.states.parameters import StoreView
from shelfwise.models.shelf_hmm.states.tables import PeriodTables, empty_path
from shelfwise.models.shelf_hmm.terms.own_sales import by_day

DEMAND = ["date", "store", "product", "sold", "lost", "demand", "p_oos", "status", "lower_bound"]  # as in demand.csv
_PATHS = 400  # behind an interval, where the filter runs under one vector of parameters
_FEW_DRAWS = 50  # enough for means alone


@dataclass(frozen=True, eq=False)
class DemandTables:
    """For the wanted rows of some `tables`."""

    tables: PeriodTables
    basket: Basket | None  # which turns the fit's tickets into units
    delisted_after: int | None = None

    def table(
        self, *, daily: bool, interval: float | None = None, rng: np.random.Generator | None = None
    ) -> pd.DataFrame:
        """Without an `rng` there is no interval."""
        parts, first_rows = [], []
        calendar = self.tables.encoded.design.periods.calendar
        for view in self._views(_FEW_DRAWS if rng is None else None):
            days = view.design.periods.numbers[view.periods] // (calendar.periods_per_day if daily else 1)
            starts = np.unique(days, return_index=True)[1]
            status = self._status[view.rows]
            sold = self._units_sold(view)
            is_counted = np.logical_or.reduceat(~np.isnan(sold), starts)

            def total(x: np.ndarray, starts: np.ndarray = starts, is_counted: np.ndarray = is_counted) -> np.ndarray:
                return np.where(is_counted, np.add.reduceat(np.nan_to_num(x), starts, axis=-1), np.nan)

            lost, p_oos = self._lost(view)
            if self.basket is not None:
                lost = lost * self.basket.units_per_ticket
            found = {"sold": total(sold), "lost": total(lost + 0 * sold), "demand": total(sold + lost)}
            if rng is not None and interval is not None:
                found["lower"], found["upper"] = self._interval(view, interval, rng, total if daily else None)
            found["status"] = np.where(np.logical_or.reduceat(status == "on_sale", starts), "on_sale", status[starts])
            found["p_oos"] = np.maximum.reduceat(p_oos, starts)  # a shelf that empties mostly stays so until closing
            parts.append(found)
            first_rows.append(view.rows[starts])
        keys = with_text_keys(self.tables.table[KEYS].iloc[np.concatenate(first_rows)]).reset_index(drop=True)
        table = keys.assign(**{name: np.concatenate([part[name] for part in parts]) for name in parts[0]})
        return table.assign(date=table["date"].dt.normalize()) if daily else table

    def draws(self, count: int, rng: np.random.Generator) -> xr.Dataset:
        parts = []
        for view in self._views():
            which = view.in_proportion(count)
            is_empty = empty_path(view, which, rng)
            demand = self._draw(view, which, is_empty, rng)
            found = {"p_oos": view.states("smoothed")[which, 0], "out_of_stock": is_empty}
            found |= {"demand": demand, "lost": demand - self._units_sold(view)}
            coords = {"date": view.design.periods.dates[view.periods], "store": view.design.periods.stores[0]}
            parts.append(xr.Dataset({name: (("draw", "date"), x) for name, x in found.items()}, coords))
        joined = xr.concat(parts, "store", join="outer", fill_value={"out_of_stock": False})
        return joined.transpose("draw", "store", "date")

    @cached_property
    def _counts(self) -> np.ndarray:
        return np.asarray(self.tables.table[self.tables.backend.layout.encoding.count_column].to_numpy(float))

    @cached_property
    def _sold_out(self) -> np.ndarray:
        return self.tables.encoded.design.periods.sold_out

    @cached_property
    def _status(self) -> np.ndarray:
        return self.tables.statuses.in_hindsight(self.delisted_after)[0]

    def _views(self, most: int | None = None) -> Iterator[StoreView]:
        products = self.tables.encoded.design.periods.products
        for product, views in groupby(self.tables.views(most), lambda view: products[view.position]):
            busy = self._busy(np.flatnonzero(products == product))
            for view in views:
                yield view._replace(chains=view.chains._replace(rate=view.chains.rate * busy))

    def _busy(self, series: np.ndarray) -> np.ndarray | float:
        """(T,): a factor for each day, by which one product's stocked `series` sold more than the moving level said.

        It is a gamma-Poisson estimate, whose prior has the variance that the stores' errors are seen to share.
        """
        backend, design = self.tables.backend, self.tables.encoded.design
        layout, periods = backend.layout, design.periods
        has_moving_level = getattr(layout, "drift", False) or "recent_effect" in layout.blocks
        series = series[self.tables.is_fitted[series]]
        if len(series) < 2 or layout.family.has_trials or not has_moving_level:
            return 1.0
        parameters = self.tables.parameters[series[0]]
        theta = {j: parameters.for_filter(periods.stores[j]).mean(axis=0, keepdims=True) for j in series.tolist()}
        sums = np.zeros((2, len(series), len(periods.numbers)))
        for at, (j, chains) in enumerate(backend.each_series(theta, design)):
            stocked = 1 - smooth(chains, 0, design.panel.start[j]).smoothed[0, 0]
            is_used = (periods.exposure[j] > 0) & ~self._sold_out[j]
            rate = demand_mix(chains.steady[0, 0]) @ chains.rate[0, 0, 1:]
            sums[:, at] = stocked * is_used * [periods.counts[j], rate * periods.exposure[j]]
        sold, expected = (by_day(periods, x) for x in sums)
        errors, pairs = ((x.sum(axis=0) ** 2).sum() - (x**2).sum() for x in (sold - expected, expected))
        if min(errors, pairs) <= 1e-9 * (expected**2).sum():  # nothing is shared
            return 1.0
        shared = errors / pairs  # the factor's variance
        noise = (((sold - expected) ** 2).sum() - shared * (expected**2).sum()) / expected.sum()  # 1 for a Poisson
        prior = max(noise, 1.0) / shared
        day = np.unique(periods.numbers // periods.calendar.periods_per_day, return_inverse=True)[1]
        return np.asarray((sold.sum(axis=0) + prior) / (expected.sum(axis=0) + prior))[day]

    def _sold(self, view: StoreView) -> np.ndarray:
        return np.asarray(self._counts[view.rows])

    def _units_sold(self, view: StoreView) -> np.ndarray:
        counts = self._sold(view)
        if self.basket is None:
            return counts
        units = self.tables.table["units"].to_numpy(float)[view.rows] if "units" in self.tables.table else np.nan
        return np.where(np.isnan(units + counts), counts * self.basket.units_per_ticket, units)

    def _lost(self, view: StoreView) -> tuple[np.ndarray, np.ndarray]:
        """For each of its rows, the expected loss, and the chance that there was nothing to sell at some time."""
        states, panel, at = view.states("smoothed"), view.design.panel, view.periods
        empty = states[:, 0] * (self._status[view.rows] == "on_sale")
        rate = np.einsum("ds,dst->dt", demand_mix(view.chains.steady[0]), view.chains.rate[0, :, 1:])
        lost, cut = empty * (rate * panel.exposure - panel.counts).clip(0)[:, at], view.design.periods.sold_out[0, at]
        for state in range(1, states.shape[1] if cut.any() else 0):
            means = self._beyond(view, np.arange(len(states)), state, at[cut], 0.0)[0]
            lost[:, cut] += states[:, state, cut] * (means - panel.counts[:, at[cut]])
        return view.average(lost, "smoothed"), np.where(cut, 1.0, view.average(empty, "smoothed").clip(0, 1))

    def _interval(
        self, view: StoreView, interval: float, rng: np.random.Generator, total: Callable[..., np.ndarray] | None
    ) -> np.ndarray:
        """A `total` over periods needs whole paths of states. One period's own interval does not."""
        if total is not None:
            which = view.in_proportion(len(view.draws) if len(view.draws) > 1 else _PATHS)
            return bounds(total(self._draw(view, which, empty_path(view, which, rng), rng)), interval)
        empty = view.states("smoothed")[:, 0]
        which = np.arange(len(empty)) if len(empty) > 1 else np.zeros(_PATHS, int)
        return bounds(self._draw(view, which, empty[which], rng), interval, view.weights("smoothed"))

    def _draw(self, view: StoreView, which: np.ndarray, empty: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Demand under some of the draws, (n, rows), given whether the shelf was `empty`, or the chance of that."""
        sold, at = self._sold(view), view.periods

        def choose(chances: np.ndarray, count: int) -> np.ndarray:
            return np.asarray(1 + (rng.random((len(which), 1, count)) > chances.cumsum(axis=1)[:, :-1]).sum(axis=1))

        state = choose(demand_mix(view.chains.steady[0, which])[..., None], len(at))
        would_sell = self.tables.backend.draw(
            rng, view.draws[None], view.design, view.chains, (0, which[:, None], state, at)
        )
        is_empty = empty if empty.dtype == bool else rng.random(empty.shape) < empty
        demand = np.where(is_empty & (self._status[view.rows] == "on_sale"), np.maximum(would_sell, sold), sold)
        if (cut := view.design.periods.sold_out[0, at]).any():
            stocked = view.states("smoothed")[which, 1:][..., cut] + 1e-300
            state = choose(stocked / stocked.sum(axis=1, keepdims=True), cut.sum())
            demand[:, cut] = self._beyond(view, which, state, at[cut], rng.random(state.shape))[1]
        if self.basket is None:
            return demand
        return np.asarray(self._units_sold(view) + self.basket.draw_units(np.nan_to_num(demand - sold), rng))

    def _beyond(
        self, view: StoreView, which: np.ndarray, state: np.ndarray | int, at: np.ndarray, uniforms: np.ndarray | float
    ) -> np.ndarray:
        """As `kernels.counts.beyond`, (2, n, period). Bulk purchases count in the mean, and not in the shape."""
        panel, shape = view.design.panel, self.tables.backend.shape(view.draws[None], view.design)
        mean = view.chains.rate[0, which[:, None], state, at] * panel.exposure[0, at]
        given = panel.counts[0, at], mean, shape[0, which[:, None], at], uniforms
        return beyond(*(x.flatten() for x in np.broadcast_arrays(*given))).reshape(2, *mean.shape)
