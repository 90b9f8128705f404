"""The forward pass in `pytensor.scan`: slow, short, and differentiable on every back end, JAX included."""

from typing import Any

import pytensor
import pytensor.tensor as pt

# Stands in for ln 0, whose gradient would be NaN.
IMPOSSIBLE = -1e30


def log_sum_exp(values: Any, axis: int) -> Any:
    peak = pytensor.gradient.disconnected_grad(values.max(axis=axis, keepdims=True))
    return pt.log(pt.exp(values - peak).sum(axis=axis)) + peak.squeeze(axis)


def scan_log_likelihood(log_initial: Any, log_transition: Any, log_emission: Any, start: Any) -> Any:
    """The log likelihood of J chains with S states over T steps, shape (J,).

    Shapes: `log_initial` (J, S); `log_transition` (T, J, S, S), from and to; `log_emission` (T, J, S);
    `start` (J,), each chain's first step.
    """

    def step(transition: Any, emission: Any, begun: Any, earlier: Any, initial: Any) -> Any:
        """From ln p(steps before, previous state) to ln p(steps so far, state)."""
        predicted = log_sum_exp(earlier[:, :, None] + transition, axis=1)
        return pt.where(begun[:, None], predicted, initial) + emission

    begun = pt.arange(log_emission.shape[0])[:, None] > start
    joint = pytensor.scan(
        step,
        sequences=[log_transition, log_emission, begun],
        outputs_info=pt.zeros_like(log_emission[0]),
        non_sequences=log_initial,
        return_updates=False,
    )
    return log_sum_exp(joint[-1], axis=1)
