"""Exponentials, logarithms and sums over whole rows, written so that LLVM turns them into SIMD code.

Numba calls the C library once per element, which took most of the time of a forward pass; the vector
library it can use instead (SVML) is for Intel builds only. These agree with NumPy to a few units in the
last place.
"""

import math
from functools import partial
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from shelfwise.kernels.jit import inner_kernel

# ln 2 in two parts; the first has so few bits that a whole number times it is exact.
_LN2_HIGH = math.floor(math.log(2) * 2**32) / 2**32
_LN2_LOW = 1.9082149292705877e-10
_ROUNDER = 1.5 * 2**52  # adding it rounds to a whole number, left in the low bits
_EXP_LIMIT = 700.0
_EXP_SERIES = tuple(1 / math.factorial(power) for power in range(1, 13))  # of (e^x - 1) / x
_ATANH_SERIES = tuple(2 / power for power in range(1, 24, 2))
_SQRT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))

_scalar_kernel = partial(inner_kernel, forceinline=True)
_sum_kernel = partial(inner_kernel, fastmath={"contract", "reassoc"})


def _reinterpret(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.bitcast(arguments[0], context.get_value_type(signature.return_type))


@intrinsic
def _to_bits(_: Any, value: Any = None) -> Any:
    return types.int64(types.float64), _reinterpret


@intrinsic
def _from_bits(_: Any, bits: Any = None) -> Any:
    return types.float64(types.int64), _reinterpret


@_scalar_kernel
def _polynomial(c: tuple[float, ...], x: float) -> float:
    """Of twelve coefficients, by Estrin's scheme, whose steps need not wait for one another as Horner's do."""
    square = x * x
    fourth = square * square
    low = c[0] + c[1] * x + (c[2] + c[3] * x) * square
    middle = c[4] + c[5] * x + (c[6] + c[7] * x) * square
    high = c[8] + c[9] * x + (c[10] + c[11] * x) * square
    return low + (middle + high * fourth) * fourth


@_scalar_kernel
def exp(x: float) -> float:
    """e^x, flushed to zero below e^-700 and capped at e^700."""
    bounded = _EXP_LIMIT if x > _EXP_LIMIT else (-_EXP_LIMIT if x < -_EXP_LIMIT else x)
    rounded = bounded * (1 / math.log(2)) + _ROUNDER
    power = rounded - _ROUNDER
    rest = bounded - power * _LN2_HIGH - power * _LN2_LOW
    value = (1.0 + rest * _polynomial(_EXP_SERIES, rest)) * _from_bits((_to_bits(rounded) + 1023) << 52)
    return 0.0 if x < -_EXP_LIMIT else value


@_scalar_kernel
def _twice_atanh(ratio: float) -> float:
    return ratio * _polynomial(_ATANH_SERIES, ratio * ratio)


@_scalar_kernel
def log(x: float) -> float:
    """ln x, for a positive, finite, normal x."""
    bits = _to_bits(x)
    power = (bits - _SQRT_HALF_BITS) >> 52
    mantissa = _from_bits(bits - (power << 52))
    return power * math.log(2) + _twice_atanh((mantissa - 1.0) / (mantissa + 1.0))


@_scalar_kernel
def log1p_unit(x: float) -> float:
    """ln(1 + x), for x in [0, 1]."""
    high = x > math.sqrt(2) - 1
    series = _twice_atanh((x - 1.0 if high else x) / (x + 3.0 if high else x + 2.0))
    return series + math.log(2) if high else series


@_sum_kernel
def total(row: np.ndarray) -> float:
    result = 0.0
    for t in range(row.size):
        result += row[t]
    return result


@_sum_kernel
def dot(left: np.ndarray, right: np.ndarray) -> float:
    result = 0.0
    for t in range(left.size):
        result += left[t] * right[t]
    return result


@inner_kernel
def fill(row: np.ndarray, value: float) -> None:
    for t in range(row.size):
        row[t] = value


@inner_kernel
def add_scaled(row: np.ndarray, factor: float, other: np.ndarray) -> None:
    """row += factor * other."""
    for t in range(row.size):
        row[t] += factor * other[t]


@inner_kernel
def divide_rows(rows: np.ndarray, start: int | np.int64, divisor: np.ndarray) -> None:
    """rows[:, start:] /= divisor, which is overwritten."""
    for t in range(divisor.size):
        divisor[t] = 1.0 / divisor[t]
    for k in range(rows.shape[0]):
        row = rows[k, start:]
        for t in range(divisor.size):
            row[t] *= divisor[t]
