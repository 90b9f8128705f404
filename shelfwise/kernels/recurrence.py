"""The linear recurrence of which running totals, counters and exponential smoothing are all cases."""

import numpy as np

from shelfwise.kernels.jit import kernel


@kernel
def _recur(start: np.ndarray, kept: np.ndarray, added: np.ndarray) -> np.ndarray:
    out = np.empty(added.shape)
    for j in range(len(out)):
        value = start[j, 0]
        for t in range(added.shape[1]):
            out[j, t] = value = kept[j, t] * value + added[j, t]
    return out


def recur(start: np.ndarray, kept: np.ndarray, added: np.ndarray) -> np.ndarray:
    """x after each of T periods, (J, T), where x becomes `kept` * x + `added`, from a `start` shaped (J, 1)."""
    factors = np.empty((2, len(start), added.shape[1]))
    factors[0], factors[1] = kept, added
    return _recur(np.array(start, float), *factors)


def smoothed(start: np.ndarray, rate: np.ndarray, values: np.ndarray) -> np.ndarray:
    """`recur`, where x moves `rate` of the way to each of the `values`."""
    return recur(start, 1 - rate, rate * values)
