"""Pieces from which to make a `HiddenMarkov` variable's `transition` and `initial`."""

from typing import Any

import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from shelfwise.kernels.shelf.transitions import MIXING

_FAR = 1000.0  # in place of an infinite threshold, whose gradient would be NaN


def ordered_logit(thresholds: Any, shift: Any = 0.0) -> TensorVariable:
    """Probabilities (..., S) with P(state <= k) = sigmoid(thresholds[..., k] - shift), for rising thresholds.

    >>> ordered_logit([-1.0, 1.0]).eval(mode="FAST_COMPILE").round(3)
    array([0.269, 0.462, 0.269])
    """
    cuts = pt.as_tensor(thresholds) - pt.as_tensor(shift)[..., None]
    far = pt.full_like(cuts[..., :1], _FAR)
    lower, upper = pt.concatenate([-far, cuts], axis=-1), pt.concatenate([cuts, far], axis=-1)
    return pt.sigmoid(upper) * pt.sigmoid(-lower) * -pt.expm1(lower - upper)  # the difference, without cancellation


def steady_state(transition: Any) -> TensorVariable:
    """The long-run share of each state, (..., S), under matrices (..., S, S). A trace of mixing makes it unique."""
    matrix = pt.as_tensor(transition)
    states = matrix.shape[-1]
    balance = pt.eye(states) + 1 - (1 - MIXING) * matrix - MIXING / states
    return pt.maximum(pt.linalg.solve(balance.mT, pt.ones(states), b_ndim=1), MIXING / states)
