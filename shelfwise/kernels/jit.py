"""The two ways this package compiles a function with Numba."""

import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TypeVar, cast

import numba
from filelock import FileLock

Function = TypeVar("Function", bound=Callable[..., object])

# Fused multiply-add only: the other fast-math flags would break infinities and compensated sums.
_OPTIONS = {"cache": True, "nogil": True, "error_model": "numpy", "fastmath": {"contract"}}


def kernel(function: Function) -> Function:
    """Compile a function that may allocate arrays."""
    dispatcher = numba.njit(**_OPTIONS)(function)
    dispatcher.compile = compiling()(dispatcher.compile)
    return cast(Function, dispatcher)


def inner_kernel(function: Function, **options: object) -> Function:
    """Compile a function that only writes into the arrays it is given.

    Such a function needs no reference counts, whose atomic updates on every row taken from an array
    would cost more than the arithmetic on a short series.
    """
    return cast(Function, numba.njit(**{**_OPTIONS, "_nrt": False, **options})(function))


@contextmanager
def compiling() -> Iterator[None]:
    """Take turns with the user's other processes: the first compiles, and the rest read its cache."""
    # Another Python has caches of its own, so there is nothing to wait for.
    owner = f"{getattr(os, 'getuid', str)()}-{sys.implementation.cache_tag}"
    with FileLock(Path(tempfile.gettempdir()) / f"shelfwise-compile-{owner}.lock", is_singleton=True):
        yield
