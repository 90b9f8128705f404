"""The linear predictors: columns times coefficients, whatever the columns mean."""

import numpy as np

from shelfwise.kernels import vector_math as vm
from shelfwise.kernels.jit import inner_kernel
from shelfwise.kernels.shelf.arrays import Positions


@inner_kernel
def fill_linear(theta: np.ndarray, at: Positions, x: np.ndarray, linear: np.ndarray) -> None:
    """From columns `x`, (C, T), to the rows of `linear` that have terms. The others are not to be read."""
    for row in range(len(linear)):
        out, first, end = linear[row], at.edges[row], at.edges[row + 1]
        if end > first:
            vm.fill(out, 0.0)
        whole = end - (end - first) % 4
        for k in range(first, whole, 4):  # since reading and writing `out` costs more than the arithmetic
            b, c = at.coefficients[k:], at.columns[k:]
            b0, b1, b2, b3 = theta[b[0]], theta[b[1]], theta[b[2]], theta[b[3]]
            x0, x1, x2, x3 = x[c[0]], x[c[1]], x[c[2]], x[c[3]]
            for t in range(out.size):
                out[t] += b0 * x0[t] + b1 * x1[t] + (b2 * x2[t] + b3 * x3[t])
        for k in range(whole, end):
            vm.add_scaled(out, theta[at.coefficients[k]], x[at.columns[k]])


@inner_kernel
def add_linear_gradient(at: Positions, x: np.ndarray, by_linear: np.ndarray, gradient: np.ndarray) -> None:
    """From the derivatives in the predictors, which are then cleared for the next series."""
    for row in range(len(by_linear)):
        for k in range(at.edges[row], at.edges[row + 1]):
            gradient[at.coefficients[k]] += vm.dot(by_linear[row], x[at.columns[k]])
        if at.edges[row + 1] > at.edges[row]:
            vm.fill(by_linear[row], 0.0)
