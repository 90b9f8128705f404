"""How this package compiles a function with Numba, and keeps the result."""

import hashlib
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from filelock import FileLock
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import register_jitable

from shelfwise.caches import cache_folder

Function = TypeVar("Function", bound=Callable[..., object])

# Fused multiply-add only: the other fast-math flags would break infinities and compensated sums.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}, "no_cfunc_wrapper": True}


def kernel_sources() -> list[Path]:
    return list(Path(__file__).parent.rglob("*.py"))


def source_digest(paths: Iterable[Path]) -> str:
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(paths))).hexdigest()[:16]


@cache
def kernel_cache() -> Path:
    """Numba notices a change to a kernel's own file, not to those it calls. So the folder is named after them all."""
    sources = source_digest(kernel_sources())
    checked = "-checked" * bool(numba.config.BOUNDSCHECK)
    folder = cache_folder(f"{sources}-{sys.implementation.cache_tag}-numba{numba.__version__}{checked}")
    folder.mkdir(parents=True, exist_ok=True)
    return folder


@contextmanager
def in_kernel_cache() -> Iterator[None]:
    """Numba settles where to keep a function when it is decorated. Other packages' functions stay where they were."""
    with global_compiler_lock:
        theirs, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(kernel_cache())
        try:
            yield
        finally:
            numba.config.CACHE_DIR = theirs


def kernel(function: Function) -> Function:
    """Compile a function that Python may call, and that may allocate arrays."""
    with in_kernel_cache():
        dispatcher = numba.njit(cache=True, **_OPTIONS)(function)
    compile_ = dispatcher.compile

    def in_turn(signature: Any) -> Any:
        with compiling(f"{function.__module__}.{function.__name__}", str(signature)):
            return compile_(signature)

    dispatcher.compile = in_turn
    return cast(Function, dispatcher)


def inner_kernel(function: Function, **options: object) -> Function:
    """Compile a function that only other kernels call, and that only writes into the arrays it is given.

    It needs no reference counts, whose atomic updates on every row taken from an array would cost more than the
    arithmetic on a short series. Nor does it need the wrapper for Python, which takes long to compile.
    """
    return cast(Function, register_jitable(**{**_OPTIONS, "_nrt": False, **options})(function))


def inlined(function: Function) -> Function:
    """For a function that only joins large ones, all of which Numba would otherwise optimise once more for it."""
    return cast(Function, numba.njit(inline="always")(function))


@contextmanager
def compiling(name: str, variant: str) -> Iterator[None]:
    """The first process to need this compiles it, and others wait to read its cache. After that, none waits."""
    done = kernel_cache() / f"{name}-{hashlib.sha256(variant.encode()).hexdigest()[:16]}.done"
    # Numba's own lock first, as when one kernel compiles another, or two threads could each hold what the other needs.
    with global_compiler_lock:
        if done.exists():
            yield
            return
        with FileLock(kernel_cache() / f"{name}.lock", is_singleton=True):
            yield
            done.touch()
