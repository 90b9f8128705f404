"""Pieces from which to make a `HiddenMarkov` variable's `transition` and `initial`."""

from typing import Any

import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from shelfwise.kernels.shelf.transitions import MIXING

_FAR = 1000.0  # in place of an infinite threshold, whose gradient would be NaN


def ordered_logit(thresholds: Any, shift: Any = 0.0) -> TensorVariable:
    """Make transition probabilities that covariates can shift, as in the shelf paper's equation 2.

    Args:
        thresholds: Rising values, (..., S - 1).
        shift: What the covariates add. A higher one favours higher states.

    Returns:
        Probabilities (..., S), with P(state <= k) = sigmoid(thresholds[..., k] - shift).

    >>> ordered_logit([-1.0, 1.0]).eval(mode="FAST_COMPILE").round(3)
    array([0.269, 0.462, 0.269])
    """
    thresholds = pt.as_tensor(thresholds)
    cuts = thresholds - pt.as_tensor(shift)[..., None]
    one, far = (pt.full((*tuple(x.shape)[:-1], 1), value) for x, value in ((cuts, 1.0), (thresholds, _FAR)))
    # sigmoid(b) - sigmoid(a) = sigmoid(b) sigmoid(-a) (1 - exp(a - b)), which loses no digits
    below, above = pt.concatenate([pt.sigmoid(cuts), one], axis=-1), pt.concatenate([one, pt.sigmoid(-cuts)], axis=-1)
    gaps = pt.concatenate([-far, thresholds], axis=-1) - pt.concatenate([thresholds, far], axis=-1)
    return below * above * -pt.expm1(gaps)


def steady_state(transition: Any) -> TensorVariable:
    """Give the long-run share of periods in each state. A trace of mixing makes it unique.

    Args:
        transition: Matrices (..., S, S), with rows that sum to one.

    Returns:
        Probabilities, (..., S).

    >>> steady_state([[0.6, 0.4], [0.1, 0.9]]).eval(mode="FAST_COMPILE").round(3)
    array([0.2, 0.8])
    """
    matrix = pt.as_tensor(transition)
    states = matrix.shape[-1]
    balance = pt.eye(states) + 1 - (1 - MIXING) * matrix - MIXING / states
    return pt.maximum(pt.linalg.solve(balance.mT, pt.ones(states), b_ndim=1), MIXING / states)
