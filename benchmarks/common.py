"""What the benchmarks share."""

import os
import platform
import subprocess
import sys
import tempfile
import time
from importlib.metadata import version
from pathlib import Path

import numpy as np

TRAIN_UNTIL = "2024-05-26"  # for FreshRetailNet: the first 60 of its 90 days
# A process inherits the peak memory of the one that starts it, so a small one does that.
_STARTER = """
import pathlib, resource, subprocess, sys
code = subprocess.call(sys.argv[2:])
pathlib.Path(sys.argv[1]).write_text(str(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss))
sys.exit(code)
"""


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


def run_command(*arguments):
    """Run shelfwise as a user would. Gives the seconds, and the most memory that any one process held, in GB."""
    command = [sys.executable, "-m", "shelfwise", *map(str, arguments)]
    with tempfile.NamedTemporaryFile() as peak:
        started = time.perf_counter()
        if subprocess.run([sys.executable, "-c", _STARTER, peak.name, *command]).returncode:
            raise SystemExit(f"shelfwise {arguments[0]} failed")
        return time.perf_counter() - started, int(peak.read()) / 2**20
