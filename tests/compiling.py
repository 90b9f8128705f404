"""Most of the suite's time is compiling, which slows down as one process gathers thousands of compiled functions."""

import gc
from ctypes import c_void_p, cast

import pytensor
from llvmlite.binding import ExecutionEngine
from numba.core.registry import cpu_target

from tests import linking


def _find_module(engine, pointer):
    """By its address. llvmlite's own method goes through every module so far, in Python, twice for each new one."""
    by_address, seen = vars(engine).setdefault("_index", ({}, set()))
    for module in engine._modules - seen:
        seen.add(module)
        by_address[cast(module._ptr, c_void_p).value] = module
    return by_address.get(cast(pointer, c_void_p).value)


def keep_compiling_quick():
    ExecutionEngine._find_module_ptr = _find_module
    if linking.IS_SUPPORTED:
        cpu_target.target_context.codegen()._library_class = linking.Library
    pytensor.config.traceback__limit = 0  # or every variable of every graph records where it was made
    gc.set_threshold(50_000, 20, 20)  # Numba and PyTensor make millions of small objects that stay alive
