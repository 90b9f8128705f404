"""A hidden Markov model with its states summed out."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from numba import types
from pymc.distributions.shape_utils import change_dist_size
from pytensor.tensor import TensorVariable

from shelfwise.data.errors import InputError
from shelfwise.data.options import require_choice
from shelfwise.distributions.base import Distribution, as_tensor
from shelfwise.distributions.ops import LikelihoodOp, by_symbol
from shelfwise.inference.compat import drop_repeated_variables
from shelfwise.kernels import forward as kernel

IMPOSSIBLE = -1e30  # in place of ln 0, whose gradient would be NaN


class HiddenMarkov(Distribution):
    """`HiddenMarkov(name, *, initial, transition, emission, observed=, dims=)`: series shaped (..., T) from S states.

    Args:
        initial: The first period's state probabilities, (..., S).
        transition: (..., T, S, S), from and to, with rows that sum to one. Matrix t leads into period t, so the first
            is not used. (S, S) serves for all periods.
        emission: Any univariate `.dist()` that broadcasts to (..., T, S), with the state last as in `pm.Mixture`.
        missing: (..., T), true where there is no observation. NaN in `observed` means the same.
        start: Each series' first period, (...). `initial` holds there, and earlier periods are missing.
        length: The period at which each series has ended, (...). From there on it is missing.
        known_states: (..., T), the state where it is known and otherwise -1.
        allowed: (..., T, S), false for any state that is ruled out. Draws take no notice of this or of known states.
        forward: "numba", or "scan" for the equal `pytensor.scan`, which also runs on JAX.

    Draws are NaN where `missing` is true, and outside `start` and `length`. The log density has one value for each
    series. `hidden_states` gives those of each period, and the states.

    >>> import pymc as pm
    >>> chain = {"initial": [0.5, 0.5], "transition": [[0.9, 0.1], [0.2, 0.8]], "emission": pm.Poisson.dist([0.1, 5])}
    >>> series = HiddenMarkov.dist(**chain, shape=(3,), forward="scan")
    >>> round(float(pm.logp(series, [0, 0, 4]).eval(mode="FAST_COMPILE")), 3)
    -5.033
    """

    def __new__(cls, name: str, *, observed: Any = None, dims: Any = None, **arguments: Any) -> TensorVariable:
        if observed is not None and not isinstance(observed, pytensor.graph.Variable):
            observed = np.ma.masked_invalid(np.ma.asarray(observed, float)).filled(np.nan)
            if (blank := np.isnan(observed)).any():  # as a constant, so that PyMC does not impute them
                observed, missing = pt.constant(observed), as_tensor(arguments.get("missing", 0))
                arguments["missing"] = pt.or_(blank, pt.neq(missing, 0))
        elif observed is not None and observed.dtype.startswith("float"):
            arguments.setdefault("missing", 0)  # `pm.set_data` may bring NaN
        if observed is not None:
            arguments["shape"] = tuple(observed.shape)
        elif dims is not None:
            arguments["shape"] = tuple(pm.modelcontext(None).dim_lengths[x] for x in np.atleast_1d(dims).tolist())
        return super().__new__(
            cls, name, lengths=arguments.pop("shape", None), **arguments, observed=observed, dims=dims
        )

    @classmethod
    def dist(cls, *, shape: Any = None, **arguments: Any) -> TensorVariable:
        return super().dist(lengths=(shape,) if isinstance(shape, int) else shape, **arguments)

    @staticmethod
    def parts(
        *,
        initial: Any,
        transition: Any,
        emission: Any,
        lengths: Any,
        missing: Any = None,
        start: Any = None,
        length: Any = None,
        known_states: Any = -1,
        allowed: Any = True,
        forward: str = "numba",
    ) -> tuple[list[Any], dict[str, Any]]:
        require_choice("forward", forward, ("numba", "scan"))
        if getattr(getattr(getattr(emission, "owner", None), "op", None), "ndim_supp", None) != 0:
            raise InputError(
                "emission must be a univariate distribution made by .dist(), as in pm.Poisson.dist([1, 9])."
            )
        initial, transition = pt.as_tensor(initial, dtype="float64"), pt.atleast_Nd(pt.as_tensor(transition), n=3)
        if lengths is None:
            shapes = [emission.sum(axis=-1) if emission.ndim else emission, transition[..., 0, 0], initial[..., :1]]
            lengths = pt.extra_ops.broadcast_shape(*shapes)
        has_gaps = any(x is not None for x in (missing, start, length))
        missing, start = (0 if x is None else x for x in (missing, start))
        states, periods = initial.shape[-1], pt.arange(lengths[-1])
        start, known = pt.as_tensor(start, dtype="int64"), pt.as_tensor(known_states)[..., None]
        missing = pt.neq(as_tensor(missing), 0) | (periods < start[..., None])
        missing = missing if length is None else missing | (periods >= pt.as_tensor(length)[..., None])
        allowed = pt.neq(as_tensor(allowed), 0) & ((known < 0) | pt.eq(known, pt.arange(states)))
        emission = change_dist_size(emission, (*lengths, states))
        signature = "(s),(u,s,s),(t,s),(t),(),(v,s)->(t)"
        methods = {"dist": partial(_draw, has_gaps), "logp": partial(_logp, forward), "signature": signature}
        return [initial, transition, emission, missing, start, pt.atleast_2d(allowed)], methods


def chain_of(model: pm.Model, name: str | None) -> TensorVariable:
    """The observed `HiddenMarkov` variable of that name, or else the only one."""
    drop_repeated_variables(model)
    chains = [x for x in model.observed_RVs if "HiddenMarkov" in type(x.owner.op).__name__ and name in (None, x.name)]
    if len(chains) != 1:
        raise InputError(
            f"The model has {len(chains)} observed HiddenMarkov variables that match. Give the name of one."
        )
    return chains[0]


def log_emissions(value: Any, emission: Any, missing: Any, allowed: Any) -> TensorVariable:
    """(..., T, S). A missing period is alike in every state."""
    if value.dtype.startswith("float"):
        missing = missing | pt.isnan(value)
        least = pt.where(missing, np.inf, value).min()  # what stands in is not used, but must have a finite gradient
        value = pt.where(missing, pt.where(least < np.inf, least, 0), value).astype(emission.dtype)
    density = pt.where(missing[..., None], 0.0, pm.logp(emission, value[..., None]))
    return pt.where(allowed, pt.maximum(density, IMPOSSIBLE), IMPOSSIBLE)


def forward_scan(initial: Any, transition: Any, log_emission: Any, start: Any) -> TensorVariable:
    """The forward algorithm, for B series: (B, S), (B, T, S, S), (B, T, S) and (B,) -> their log likelihoods."""

    def step(log_transition: Any, log_emission: Any, has_begun: Any, log_alpha: Any, log_initial: Any) -> Any:
        """From ln p(earlier observations, last state) to ln p(observations so far, state)."""
        predicted = _log_sum_exp(log_alpha[:, :, None] + log_transition, axis=1)
        return pt.where(has_begun[:, None], predicted, log_initial) + log_emission

    has_begun = pt.arange(log_emission.shape[1])[:, None] > start
    log_alpha = pytensor.scan(
        step,
        sequences=[_log(transition).swapaxes(0, 1), log_emission.swapaxes(0, 1), has_begun],
        outputs_info=pt.zeros_like(initial + log_emission[:, 0]),
        non_sequences=_log(initial),
        return_updates=False,
    )
    return _log_sum_exp(log_alpha[-1], axis=1)


def _log(chance: Any) -> Any:
    return pt.where(chance > 0, pt.log(pt.where(chance > 0, chance, 1.0)), IMPOSSIBLE)


def _log_sum_exp(values: Any, axis: int) -> Any:
    peak = pytensor.gradient.disconnected_grad(values.max(axis=axis, keepdims=True))
    return pt.log(pt.exp(values - peak).sum(axis=axis)) + peak.squeeze(axis)


class ForwardPass(LikelihoodOp):
    """`forward_scan` in Numba, with the gradient from one backward pass."""

    input_dtypes, differentiable = ("float64", "float64", "float64", "int64"), 3

    def jittable(self) -> Callable[..., Any]:
        entry = by_symbol(kernel.log_likelihood_for_c, types.void(*[types.voidptr] * 9))

        def run(initial: Any, transition: Any, log_emission: Any, start: Any) -> Any:
            a, b, c = (
                np.ascontiguousarray(initial),
                np.ascontiguousarray(transition),
                np.ascontiguousarray(log_emission),
            )
            kernel.check_shapes(a, b, c, start.copy())
            value, by_a, by_b, by_c = np.empty(len(a)), np.zeros(a.shape), np.zeros(b.shape), np.zeros(c.shape)
            d, sizes = start.copy(), np.array(c.shape)
            entry(
                a.ctypes,
                b.ctypes,
                c.ctypes,
                d.ctypes,
                value.ctypes,
                by_a.ctypes,
                by_b.ctypes,
                by_c.ctypes,
                sizes.ctypes,
            )
            return value, by_a, by_b, by_c

        return run

    def compute(self, *inputs: Any) -> Any:
        arrays = [np.array(x, order="C") for x in inputs]
        kernel.check_shapes(*arrays)
        found = np.empty(len(arrays[0])), *map(np.zeros_like, arrays[:3])
        kernel.log_likelihood(*arrays, *found)
        return found


def _as_series(shape: Any, initial: Any, transition: Any, start: Any) -> tuple[Any, Any, Any]:
    """Broadcast to `shape`, which is (..., T, S), with all batch axes as one."""
    *batch, periods, states = shape
    return (
        pt.broadcast_to(initial, (*batch, states)).reshape((-1, states)),
        pt.broadcast_to(transition, (*batch, periods, states, states)).reshape((-1, periods, states, states)),
        pt.broadcast_to(start, batch).ravel(),
    )


def _logp(
    forward: str, value: Any, initial: Any, transition: Any, emission: Any, missing: Any, start: Any, allowed: Any
) -> Any:
    terms = log_emissions(value, emission, missing, allowed)
    shape = (*tuple(terms.shape)[:-1], initial.shape[-1])
    first, moves, start = _as_series(shape, initial, transition, start)
    terms = pt.broadcast_to(terms, shape).reshape((-1, *shape[-2:]))
    total = (
        forward_scan(first, moves, terms, start) if forward == "scan" else ForwardPass()(first, moves, terms, start)[0]
    )
    total = pt.where(total > IMPOSSIBLE / 2, total, -np.inf).reshape(shape[:-2], ndim=len(shape) - 2)
    sums = [(abs(x.sum(axis=-1) - 1) < 1e-6).all() & (x >= 0).all() for x in (initial, transition)]
    return pm.distributions.dist_math.check_parameters(total, *sums, msg="initial and each row of transition sum to 1")


def _draw(
    has_gaps: bool, initial: Any, transition: Any, emission: Any, missing: Any, start: Any, allowed: Any, size: Any
) -> Any:
    """States by inverting one uniform number a period, and then each state's own draw of the emission."""

    def step(transition: Any, uniform: Any, has_begun: Any, state: Any, initial: Any) -> Any:
        chances = pt.where(has_begun[:, None], transition[pt.arange(state.shape[0]), state], initial)
        drawn = (uniform[:, None] >= chances.cumsum(axis=1)[:, :-1]).sum(axis=1)
        return state.type.filter_variable(drawn)  # a scan whose types differ cannot be unpickled

    shape = tuple(emission.shape)
    first, moves, start = _as_series(shape, initial, transition, start)
    uniforms = pm.Uniform.dist(shape=(shape[-2], first.shape[0]))
    states = pytensor.scan(
        step,
        sequences=[moves.swapaxes(0, 1), uniforms, pt.arange(shape[-2])[:, None] > start],
        outputs_info=pt.zeros(uniforms.shape[1:], "int64"),
        non_sequences=first,
        return_updates=False,
    )
    values = pt.take_along_axis(emission, states.T.reshape((*shape[:-1], 1)), axis=-1)[..., 0]
    return pt.where(missing, np.nan, values.astype("float64")) if has_gaps else values
