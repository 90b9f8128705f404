"""Sales from a shelf that may be empty, whose demand moves. Both are summed out by one filter.

The filter follows West and Harrison's dynamic generalised linear model for the demand, and Kim (1994) for the
switching. Each of its predictions is a proper distribution given the past, so it is taken as the definition of the
model, and the likelihood is exact.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from numba import carray, types
from numba.extending import register_jitable
from pytensor.tensor import TensorVariable

from shelfwise.data.options import require_choice
from shelfwise.distributions.base import Distribution, as_tensor
from shelfwise.distributions.ops import LikelihoodOp, by_symbol
from shelfwise.distributions.switching_scan import switching_scan
from shelfwise.kernels import switching, switching_adjoint
from shelfwise.kernels.switching import BULK_SHARE, BULK_TIMES, BULK_UNITS, EPSILON, Parameters, Series


class SwitchingPoisson(Distribution):
    """`SwitchingPoisson(name, *, log_rate, run_out, stay_out, ..., observed=, dims=)`: counts shaped (series, period).

    A stocked shelf's count is Poisson. Its log rate is `log_rate`, plus n hidden parts times their `columns`, plus
    noise. Each part is an AR(1) process around zero. An empty shelf sells next to nothing.

    Args:
        log_rate: The known part of it. This and the next three broadcast to (series, period).
        run_out: The log odds that a stocked shelf is empty in this period. It is stocked before its first.
        stay_out: The log odds that an empty shelf still is.
        log_noise: ln of the sd of the noise, which is new in every period.
        columns: What each part is multiplied by, (series, period, n). They are data, and have no gradient.
        sd: Of each part in the long run, (series, n). By default there are no parts.
        kept: The share of each part that is left after a period, (series, n). With 1 the part is constant.
        restarts: (n,), true for a part that starts afresh wherever its column is zero, as a promotion's lift does.
        noise_power: The noise's sd is divided by (1 + rate) to this power. This and the next five are by series.
        bulk_share: The chance that a busy period has a bulk purchase, whose count is geometric. With a mean of m it is
            m / (1 + m) of this.
        bulk_times: The mean of such a count is this many times the usual one,
        bulk_units: plus this many units.
        epsilon: The share of its demand that an empty shelf sells.
        jump_sd: A sale that is far from ordinary may begin a lasting change. So with the chance that it was not
            ordinary, the first part takes a further step, which has this sd.
        missing: (series, period), true where there is no count. NaN in `observed` means the same.
        start: Each series' first period.
        stock: (series, period). A count that reaches it shows only that demand was at least so much.
        found: (series, period): 1 where the shelf is known to be empty, 0 where stocked, and otherwise -1. Draws take
            no notice of it.
        forward: "numba", or "scan" for the equal `pytensor.scan`.

    The log density has one value for each series.

    >>> import pymc as pm
    >>> level = {"columns": np.ones((1, 4, 1)), "sd": [0.3], "kept": [0.9]}
    >>> shelf = {"log_rate": np.log(5), "run_out": -3, "stay_out": 0, "log_noise": -2}
    >>> sales = SwitchingPoisson.dist(**level, **shelf, shape=(1, 4), forward="scan")
    >>> pm.logp(sales, [[4, 0, 0, 6]]).eval(mode="FAST_COMPILE").round(2)
    array([-8.49])
    """

    def __new__(cls, name: str, *, observed: Any = None, dims: Any = None, **arguments: Any) -> TensorVariable:
        if observed is not None and not isinstance(observed, pytensor.graph.Variable):
            observed = pt.constant(np.asarray(observed, float))  # so that PyMC does not impute the missing ones
        lengths = arguments.pop("shape") if observed is None else tuple(observed.shape)
        return super().__new__(cls, name, lengths=lengths, **arguments, observed=observed, dims=dims)

    @classmethod
    def dist(cls, *, shape: Any, **arguments: Any) -> TensorVariable:  # type: ignore[override]
        return super().dist(lengths=shape, **arguments)

    @staticmethod
    def parts(
        *,
        lengths: Any,
        log_rate: Any,
        run_out: Any,
        stay_out: Any,
        log_noise: Any,
        columns: Any = 1.0,
        sd: Any = (),
        kept: Any = 1.0,
        restarts: Any = False,
        noise_power: Any = 0.0,
        bulk_share: Any = 0.0,
        bulk_times: Any = 1.0,
        bulk_units: Any = 0.0,
        epsilon: Any = 0.005,
        jump_sd: Any = 0.0,
        missing: Any = False,
        start: Any = 0,
        stock: Any = None,
        found: Any = -1,
        forward: str = "numba",
    ) -> tuple[list[Any], dict[str, Any]]:
        require_choice("forward", forward, ("numba", "scan"))
        count, periods = lengths

        def spread(value: Any, *shape: Any, dtype: str = "float64") -> Any:
            value = as_tensor(value if isinstance(value, pytensor.graph.Variable) else np.asarray(value))
            return pt.broadcast_to(value.astype(dtype), (count, *shape))

        n = np.shape(sd)[-1] if isinstance(sd, list | tuple) else sd.shape[-1]
        by_period = [log_rate, run_out, stay_out, log_noise]
        by_series = [noise_power, bulk_share, bulk_times, bulk_units, epsilon, jump_sd]
        parameters = [
            pt.stack([spread(x, periods) for x in by_period], axis=1),
            spread(sd, n),
            spread(kept, n),
            pt.stack([spread(x) for x in by_series], axis=1),
            spread(columns, periods, n),
            spread(restarts, n, dtype="int8"),
            spread(missing, periods, dtype="int8"),
            spread(np.inf if stock is None else stock, periods),
            spread(found, periods, dtype="int8"),
            spread(start, dtype="int64"),
        ]
        logp = partial(_logp, forward, stock is not None)
        signature = "(p,t),(n),(n),(s),(t,n),(n),(t),(t),(t),()->(t)"
        return parameters, {"logp": logp, "random": _draw, "signature": signature, "dtype": "float64"}


def _logp(forward: str, has_stock: bool, value: Any, *parameters: Any) -> Any:
    *given, columns, restarts, missing, stock, found, start = parameters
    is_early = pt.arange(value.shape[-1]) < start[:, None]
    counts = pt.where(pt.neq(missing, 0) | is_early, np.nan, value)
    censored = (counts >= stock) & (counts > 0)
    found = pt.where(is_early, -1, found)
    if forward == "scan":
        series = Series(counts, censored if has_stock else None, found, start, columns, restarts[0])  # type: ignore[arg-type]
        return switching_scan(Parameters(*given), series).sum(axis=0)
    return SwitchingPass()(*given, counts, censored, found, start, columns, restarts[0])[0]


def _draw(*parameters: np.ndarray, rng: np.random.Generator, size: Any) -> np.ndarray:
    """Draw each period from the filter's prediction, and then filter it."""
    core_ndims = 2, 1, 1, 1, 2, 1, 1, 1, 1, 0
    cores = [np.shape(x)[np.ndim(x) - ndim :] for x, ndim in zip(parameters, core_ndims, strict=True)]
    batch = np.shape(parameters[0])[:-2] if size is None else tuple(size)
    count = int(np.prod(batch))
    predictors, sd, kept, scalars, columns, restarts, missing, stock, _, start = (
        np.array(np.broadcast_to(x, (*batch, *core)).reshape(count, *core))
        for x, core in zip(parameters, cores, strict=True)
    )
    gaussians, empty = switching.stationary(sd), np.zeros(count)
    share, times, units = scalars[:, [BULK_SHARE, BULK_TIMES, BULK_UNITS]].T

    counts = np.full(missing.shape, np.nan)
    for t in range(missing.shape[1]):
        given = Parameters(predictors[..., [t]].copy(), sd, kept, scalars)
        period = switching.unseen(columns[:, [t]], restarts[0] != 0)._replace(start=start - t)
        expected = switching.run_filter(given, period, gaussians.copy(), empty.copy())

        ordinary = expected.mean[:, 0]
        cases = [rng.random(count) < expected.p_empty[:, 0], rng.random(count) < share * ordinary / (1 + ordinary)]
        mean = np.select(cases, [scalars[:, EPSILON] * ordinary, times * ordinary + units], ordinary)
        shape = np.where(cases[0] | cases[1], 1.0, expected.shape[:, 0])
        sold = np.minimum(rng.poisson(rng.gamma(shape, mean / shape).clip(max=1e15)), stock[:, t])
        counts[:, t] = np.where((missing[:, t] != 0) | (t < start), np.nan, sold)

        seen = counts[:, [t]].copy()
        period = period._replace(counts=seen, censored=(seen >= stock[:, [t]]) & (seen > 0))
        switching.run_filter(given, period, gaussians, empty)
    return counts.reshape(*batch, -1)


def _entry(
    predictors: Any,
    sd: Any,
    kept: Any,
    scalars: Any,
    counts: Any,
    censored: Any,
    found: Any,
    start: Any,
    columns: Any,
    restarts: Any,
    value: Any,
    by_predictors: Any,
    by_sd: Any,
    by_kept: Any,
    by_scalars: Any,
    sizes: Any,
) -> None:
    """Run the kernel as a C function, of its arrays' addresses. The `sizes` are J, T and n."""
    count, periods, n = carray(sizes, 3, np.int64)
    series = Series(
        carray(counts, (count, periods), np.float64),
        carray(censored, (count, periods), np.bool_),
        carray(found, (count, periods), np.int8),
        carray(start, count, np.int64),
        carray(columns, (count, periods, n), np.float64),
        carray(restarts, n, np.bool_),
    )
    given = _parameters((predictors, sd, kept, scalars), count, periods, n)
    gradient = _parameters((by_predictors, by_sd, by_kept, by_scalars), count, periods, n)
    switching_adjoint.add_gradient(given, series, carray(value, count, np.float64), gradient)


@register_jitable
def _parameters(addresses: Any, count: int, periods: int, n: int) -> Parameters:
    return Parameters(
        carray(addresses[0], (count, 4, periods), np.float64),
        carray(addresses[1], (count, n), np.float64),
        carray(addresses[2], (count, n), np.float64),
        carray(addresses[3], (count, 6), np.float64),
    )


class SwitchingPass(LikelihoodOp):
    """`switching_scan` in Numba, with the gradient from one backward pass."""

    input_dtypes = (*["float64"] * 5, "bool", "int8", "int64", "float64", "bool")
    differentiable = 4

    def compute(self, *inputs: np.ndarray) -> Any:
        arrays = [np.array(x, order="C") for x in inputs]
        value, gradient = switching_adjoint.log_likelihood(Parameters(*arrays[:4]), Series(*arrays[4:]))
        return value, *gradient

    def jittable(self) -> Callable[..., Any]:
        entry = by_symbol(_entry, types.void(*[types.voidptr] * 16))

        def run(
            predictors: Any,
            sd: Any,
            kept: Any,
            scalars: Any,
            counts: Any,
            censored: Any,
            found: Any,
            start: Any,
            columns: Any,
            restarts: Any,
        ) -> Any:
            value, by_predictors = np.empty(len(start)), np.zeros(predictors.shape)
            by_sd, by_kept, by_scalars = np.zeros(sd.shape), np.zeros(kept.shape), np.zeros(scalars.shape)
            if counts.shape != columns.shape[:2]:
                raise ValueError("The counts and the columns differ in their series or periods.")
            entry(
                predictors.copy().ctypes,
                sd.copy().ctypes,
                kept.copy().ctypes,
                scalars.copy().ctypes,
                counts.copy().ctypes,
                censored.copy().ctypes,
                found.copy().ctypes,
                start.copy().ctypes,
                columns.copy().ctypes,
                restarts.copy().ctypes,
                value.ctypes,
                by_predictors.ctypes,
                by_sd.ctypes,
                by_kept.ctypes,
                by_scalars.ctypes,
                np.array(columns.shape).ctypes,
            )
            return value, by_predictors, by_sd, by_kept, by_scalars

        return run
