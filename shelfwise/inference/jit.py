"""The two ways this package compiles a function with Numba."""

from collections.abc import Callable
from typing import TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., object])

# Fused multiply-add only: the other fast-math flags would break infinities and compensated sums.
_OPTIONS = {"cache": True, "nogil": True, "error_model": "numpy", "fastmath": {"contract"}}


def kernel(function: Function) -> Function:
    """Compile a function that may allocate arrays."""
    return cast(Function, numba.njit(**_OPTIONS)(function))


def inner_kernel(function: Function, **options: object) -> Function:
    """Compile a function that only writes into the arrays it is given.

    Such a function needs no reference counts, whose atomic updates on every row taken from an array
    would cost more than the arithmetic on a short series.
    """
    return cast(Function, numba.njit(**{**_OPTIONS, "_nrt": False, **options})(function))
