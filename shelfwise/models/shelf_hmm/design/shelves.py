"""The default model's data as the filter takes them, and the filter's inputs for any values of the parameters."""

import dataclasses
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.special import expit

from shelfwise.data.cleaning.promotions import PROMOTION
from shelfwise.kernels import switching, switching_adjoint
from shelfwise.kernels.switching import (
    BULK_SHARE,
    BULK_TIMES,
    BULK_UNITS,
    EPSILON,
    JUMP_SD,
    LOG_NOISE,
    LOG_RATE,
    NOISE_POWER,
    RUN_OUT,
    STAY_OUT,
    Parameters,
    Series,
)
from shelfwise.models.shelf_hmm.design.encoding import Design
from shelfwise.models.shelf_hmm.design.moving_layout import ALWAYS, LOG_EXPOSURE, NO_NOISE, MovingLayout

_ROWS = {"demand": LOG_RATE, "run_out": RUN_OUT, "stay_out": STAY_OUT, "noise": LOG_NOISE}
_CELLS_AT_A_TIME = 8000  # so that their arrays stay in the processor's cache
_CURVATURE_A_PERIOD = 0.01  # a first guess for the sds and shares, which BFGS corrects


class Shelves(NamedTuple):
    columns: np.ndarray  # (J, C + 3, T): those of the terms, and then ALWAYS, PROMOTED and LOG_EXPOSURE
    series: Series
    stock: np.ndarray  # (J, T)

    @classmethod
    def of(cls, layout: MovingLayout, design: Design) -> Self:
        """Count each product in the multiple in which it sells, which is nearly always 1."""
        panel, multiple = design.panel, design.periods.multiple
        always = np.ones(panel.counts.shape)
        promoted = design.periods[PROMOTION] != 0 if layout.has_promotions else 0 * always
        added = np.stack([always, promoted, np.log(panel.exposure.clip(1e-300) / multiple)], axis=1)
        counts = np.where(panel.observed > 0, panel.counts / multiple, np.nan)
        stock = np.floor(panel.stock / multiple).clip(1)
        columns = np.concatenate([panel.columns, added], axis=1)
        return cls.of_arrays(layout, columns, counts, stock, panel.inspected, panel.start)

    @classmethod
    def of_arrays(
        cls,
        layout: MovingLayout,
        columns: np.ndarray,
        counts: np.ndarray,
        stock: np.ndarray,
        found: np.ndarray,
        start: np.ndarray,
    ) -> Self:
        of_parts = np.ascontiguousarray(columns[:, [part.column for part in layout.parts]].mT)
        restarts = np.array([part.restarts for part in layout.parts])
        series = Series(counts, counts >= stock, np.ascontiguousarray(found), start, of_parts, restarts)
        return cls(columns, series, stock)

    def take(self, rows: Any) -> "Shelves":
        series = Series._make([*(x[rows] for x in self.series[:-1]), self.series.restarts])
        return Shelves(self.columns[rows], series, self.stock[rows])

    def without_inspections(self) -> "Shelves":
        return self._replace(series=self.series._replace(found=np.full_like(self.series.found, -1)))


def mean_levels(shelves: Shelves, product: np.ndarray) -> np.ndarray:
    """Give ln of each product's mean sales in a period, from the number of each series' `product`."""
    counts = shelves.series.counts
    exposure = np.exp(shelves.columns[:, LOG_EXPOSURE]) * np.isfinite(counts)
    sold = np.bincount(product, np.nansum(counts, axis=1))
    periods = np.bincount(product, exposure.sum(axis=1))
    return np.asarray(np.log((sold + 0.5) / (periods + 0.5)))


def joined_layout(layouts: Sequence[MovingLayout]) -> MovingLayout:
    """Give the layout that has every term and column of these."""
    labels: dict[Any, dict[str, None]] = {}
    for layout in layouts:
        for term, own in zip(layout.encoding.terms, layout.encoding.labels, strict=True):
            labels.setdefault(term, {}).update(dict.fromkeys(own))
    encoding = dataclasses.replace(
        layouts[0].encoding,
        terms=tuple(labels),
        labels=[list(own) for own in labels.values()],
        flags=sorted({name for layout in layouts for name in layout.encoding.flags}),
        categories={name: x for layout in layouts for name, x in layout.encoding.categories.items()},
        stock_columns=sorted({name for layout in layouts for name in layout.encoding.stock_columns}),
    )
    return dataclasses.replace(layouts[0], encoding=encoding)


def joined_shelves(whole: MovingLayout, products: Sequence[tuple[MovingLayout, Design]]) -> tuple[Shelves, np.ndarray]:
    """Stack several products' series, with zeros for a column that one lacks. Also gives the periods' numbers."""
    first = min(design.periods.numbers[0] for _, design in products)
    numbers = np.arange(first, max(design.periods.numbers[-1] for _, design in products) + 1)
    cells = sum(len(design.panel.start) for _, design in products), len(numbers)
    names = [
        (term, label) for term, own in zip(whole.encoding.terms, whole.encoding.labels, strict=True) for label in own
    ]
    place = {name: at for at, name in enumerate(names)}

    columns = np.zeros((cells[0], len(place) + 3, cells[1]))
    counts, stock = np.full(cells, np.nan), np.full(cells, np.inf)
    found, start = np.full(cells, -1, np.int8), np.empty(cells[0], np.int64)
    row = 0
    for layout, design in products:
        own, earlier = Shelves.of(layout, design), design.periods.numbers[0] - first
        rows, periods = slice(row, row + len(own.stock)), slice(earlier, earlier + own.stock.shape[1])
        terms = zip(layout.encoding.terms, layout.encoding.labels, strict=True)
        at = [place[term, label] for term, labels in terms for label in labels]
        columns[rows, [*at, -3, -2, -1], periods] = own.columns
        counts[rows, periods], stock[rows, periods] = own.series.counts, own.stock
        found[rows, periods], start[rows] = own.series.found, own.series.start + earlier
        row = rows.stop
    return Shelves.of_arrays(whole, columns, counts, stock, found, start), numbers


@dataclass(frozen=True, eq=False)
class Wiring:
    """What `model.py` passes to `SwitchingPoisson`, in NumPy and with its gradient. A test holds the two equal."""

    layout: MovingLayout

    @cached_property
    def _weights(self) -> np.ndarray:
        """The row of the predictors, the column and the position, of each parameter that multiplies a column."""
        coefficients = enumerate(self.layout.coefficients)
        return np.transpose([(_ROWS[x.predictor], x.column, at) for at, x in coefficients if x.predictor])

    @cached_property
    def _of_sds(self) -> np.ndarray:
        """(part, K): picks each part's log sd."""
        return np.eye(self.layout.size)[[part.log_sd for part in self.layout.parts]]

    @cached_property
    def _of_days(self) -> np.ndarray:
        """(part, K): picks each part's log days, or nothing for a part that is constant."""
        return np.array([[label == part.days for label in self.layout.labels] for part in self.layout.parts], float)

    @cached_property
    def _bulk(self) -> slice:
        start = self.layout.position("bulk_share")
        return slice(start, start + 3)

    def sd(self, theta: np.ndarray) -> np.ndarray:
        return np.asarray(np.exp(theta @ self._of_sds.T))

    def _fading(self, theta: np.ndarray) -> np.ndarray:
        return np.asarray(self.layout.period_days * np.exp(-theta @ self._of_days.T) * self._of_days.any(axis=1))

    def parameters(self, theta: np.ndarray, columns: np.ndarray) -> Parameters:
        """Give the filter's inputs, for a `theta` shaped (J, K)."""
        layout, (rows, at, positions) = self.layout, self._weights
        weights = np.zeros((len(theta), 4, columns.shape[1]))
        weights[:, LOG_RATE, LOG_EXPOSURE] = 1.0
        weights[:, LOG_NOISE, ALWAYS] = NO_NOISE
        weights[:, rows, at] = theta[:, positions]

        scalars = np.zeros((len(theta), 6))
        scalars[:, BULK_TIMES], scalars[:, EPSILON] = 1.0, layout.structure.epsilon
        if "noise_power" in layout.blocks:
            scalars[:, NOISE_POWER] = theta[:, layout.slices["noise_power"].start]
        if "log_jump_sd" in layout.blocks:
            scalars[:, JUMP_SD] = np.exp(theta[:, layout.slices["log_jump_sd"].start])
        if layout.structure.bulk:
            share, times, units = theta[:, self._bulk].T
            scalars[:, BULK_SHARE], scalars[:, BULK_TIMES], scalars[:, BULK_UNITS] = (
                expit(share),
                np.exp(times),
                np.exp(units),
            )
        return Parameters(weights @ columns, self.sd(theta), np.exp(-self._fading(theta)), scalars)

    def log_likelihood(self, theta: np.ndarray, shelves: Shelves) -> np.ndarray:
        given = self.parameters(theta, shelves.columns)
        filtered = switching.run_filter(given, shelves.series, switching.stationary(given.sd), np.zeros(len(theta)))
        return np.asarray(filtered.log_density.sum(axis=1))

    def with_gradient(self, theta: np.ndarray, shelves: Shelves) -> tuple[np.ndarray, np.ndarray]:
        layout, (rows, at, positions) = self.layout, self._weights
        given = self.parameters(theta, shelves.columns)
        value, by = switching_adjoint.log_likelihood(given, shelves.series)

        gradient = (by.sd * given.sd) @ self._of_sds + (by.kept * given.kept * self._fading(theta)) @ self._of_days
        gradient[:, positions] = (by.predictors @ shelves.columns.mT)[:, rows, at]
        if "noise_power" in layout.blocks:
            gradient[:, layout.slices["noise_power"].start] = by.scalars[:, NOISE_POWER]
        if "log_jump_sd" in layout.blocks:
            gradient[:, layout.slices["log_jump_sd"].start] = (by.scalars * given.scalars)[:, JUMP_SD]
        if layout.structure.bulk:
            by_logs = (by.scalars * given.scalars)[:, [BULK_SHARE, BULK_TIMES, BULK_UNITS]]
            by_logs[:, 0] *= 1 - given.scalars[:, BULK_SHARE]
            gradient[:, self._bulk] = by_logs
        return value, gradient

    def rough_curvature(self, theta: np.ndarray, shelves: Shelves) -> np.ndarray:
        """Guess each series' curvature from one pass, (J, K, K), by the outer products of its periods' gradients."""
        rows, at, positions = self._weights
        given = self.parameters(theta, shelves.columns)
        by = switching_adjoint.log_likelihood(given, shelves.series)[1]
        scores = np.nan_to_num(by.predictors[:, rows] * shelves.columns[:, at])
        periods = np.isfinite(shelves.series.counts).sum(axis=1, keepdims=True)
        identity = np.eye(self.layout.size)
        curvature = _CURVATURE_A_PERIOD * periods[..., None] * identity
        curvature[:, positions[:, None], positions] = scores @ scores.mT

        # However long the series, a part that lasts blurs the coefficient of its column by the variance of its mean.
        lasting = 2 / np.maximum((1 - given.kept) * periods, 2)
        of_parts = np.zeros((len(self.layout.parts), self.layout.size))
        for part, column in enumerate(x.column for x in self.layout.parts):
            of_parts[part, positions[(rows == LOG_RATE) & (at == column)]] = 1.0
        blur = (given.sd**2 * lasting) @ of_parts
        return np.asarray(np.linalg.solve(identity + curvature * blur[:, None], curvature))


class ShelfLikelihood:
    """The `Likelihood` of some shelves. They are taken in blocks, on up to so many `threads`."""

    def __init__(self, layout: MovingLayout, shelves: Shelves, threads: int = 1) -> None:
        count, periods = shelves.stock.shape
        size = max(_CELLS_AT_A_TIME // periods, 1)
        self.wiring, self.threads = Wiring(layout), threads
        self.rows = [slice(start, start + size) for start in range(0, count, size)]
        self.blocks = [shelves.take(rows) for rows in self.rows]

    def value(self, theta: np.ndarray) -> np.ndarray:
        return np.concatenate(self._each(self.wiring.log_likelihood, theta))

    def with_gradient(self, theta: np.ndarray, wanted: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Both are zero for a series that is not `wanted`."""
        wanted = np.ones(len(theta), bool) if wanted is None else wanted
        value, gradient = np.zeros(len(theta)), np.zeros(theta.shape)
        if parts := self._each(self.wiring.with_gradient, theta, wanted):
            value[wanted], gradient[wanted] = map(np.concatenate, zip(*parts, strict=True))
        return value, gradient

    def rough_curvature(self, theta: np.ndarray) -> np.ndarray:
        return np.concatenate(self._each(self.wiring.rough_curvature, theta))

    def _each(
        self, function: Callable[[np.ndarray, Shelves], Any], theta: np.ndarray, wanted: np.ndarray | None = None
    ) -> list[Any]:
        @np.errstate(all="ignore")  # a sampler's trial step may overflow, and is then rejected
        def of_block(at: int) -> Any:
            rows, block = self.rows[at], self.blocks[at]
            if wanted is None or wanted[rows].all():
                return function(theta[rows], block)
            return function(theta[rows][wanted[rows]], block.take(wanted[rows]))

        chosen = [at for at, rows in enumerate(self.rows) if wanted is None or wanted[rows].any()]
        if min(self.threads, len(chosen)) <= 1:
            return list(map(of_block, chosen))
        with ThreadPoolExecutor(self.threads) as pool:
            return list(pool.map(of_block, chosen))
