"""What the benchmarks share."""

import os
import platform
import time
from importlib.metadata import version
from pathlib import Path

import numpy as np


def announce():
    packages = ", ".join(f"{name} {version(name)}" for name in ("pymc", "pytensor", "numba", "nutpie"))
    print(f"Python {platform.python_version()}, {packages}; {os.cpu_count()} cores, {platform.machine()}\n")


def seconds_per_call(functions, rounds=15, seconds=0.15):
    """The median time of each function. They take turns, so that a slow spell falls on all alike."""
    times = {name: [] for name in functions}
    for _ in range(rounds):
        for name, function in functions.items():
            function()
            calls, started = 0, time.perf_counter()
            while (elapsed := time.perf_counter() - started) < seconds:
                function()
                calls += 1
            times[name].append(elapsed / calls)
    return {name: float(np.median(values)) for name, values in times.items()}


def data_folder():
    folder = os.environ.get("SHELFWISE_DATA")
    if not folder:
        raise SystemExit("Set SHELFWISE_DATA to the folder of public data sets (see docs/benchmarks.md).")
    return Path(folder)
