"""Compiled code across upgrades, read-only folders and processes. Each run is a process with a copy of the package."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from filelock import FileLock

import shelfwise as sw
from shelfwise import caches

CALLEE = "from shelfwise.kernels.jit import kernel\n@kernel\ndef factor():\n    return {}\n"
CALLER = """
from shelfwise.kernels.callee import factor
from shelfwise.kernels.jit import kernel
@kernel
def scaled(x):
    return factor() * x.sum(axis=1), factor() + 0 * x
"""
OF_KERNEL = """
import numpy as np
from shelfwise.kernels.caller import scaled
print(scaled(np.ones((1, 1)))[0][0], sum(scaled.stats.cache_hits.values()))
"""
OF_OP = """
import shelfwise.inference.compat
import pytensor, pytensor.tensor as pt
from shelfwise.distributions.ops import LikelihoodOp
from shelfwise.inference.modes import NUMBA
class Scaled(LikelihoodOp):
    input_dtypes, differentiable = ("float64",), 1
    def jittable(self):
        def call(x):
            return scaled(x)
        return call
x = pt.dmatrix()
print(pytensor.function([x], Scaled()(x)[0], mode=NUMBA)(np.ones((1, 1)))[0])
"""


@pytest.fixture
def installed(tmp_path):
    """Runs a script with `tmp_path / "home"` as its home, and gives the words that it printed."""
    package = tmp_path / "shelfwise"
    shutil.copytree(Path(sw.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    (package / "kernels/callee.py").write_text(CALLEE.format(2.0))
    (package / "kernels/caller.py").write_text(CALLER)
    ours = ("NUMBA_", "PYTENSOR", "XDG_", "MPL", "PYTHONPATH")
    environment = {name: x for name, x in os.environ.items() if not name.startswith(ours)}
    environment |= {"HOME": str(tmp_path / "home"), "TMPDIR": str(tmp_path)}

    def run(script):
        (tmp_path / "script.py").write_text(script)
        command = [sys.executable, "script.py"]
        done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=300)
        assert done.returncode == 0, done.stderr
        return done.stdout.split()

    return run


def test_an_upgrade_of_a_callee_reaches_kernels_and_graphs_though_nothing_can_be_written(installed, tmp_path):
    # Files where folders belong, since permissions do not stop root
    for path in ("home", "shelfwise/kernels/__pycache__"):
        (tmp_path / path).touch()
    assert installed(OF_KERNEL + OF_OP) == ["2.0", "0", "2.0"]
    assert installed(OF_KERNEL) == ["2.0", "1"] and any(tmp_path.glob("shelfwise-*/pytensor/numba/*.nbi"))
    (tmp_path / "shelfwise/kernels/callee.py").write_text(CALLEE.format(3.0))
    assert installed(OF_KERNEL + OF_OP) == ["3.0", "0", "3.0"]


def test_a_warm_process_does_not_wait_for_one_that_compiles(installed, tmp_path):
    installed(OF_KERNEL)
    (done,) = tmp_path.glob("home/.cache/shelfwise/*/*scaled*.done")
    with FileLock(done.with_name("shelfwise.kernels.caller.scaled.lock")):
        assert installed(OF_KERNEL) == ["2.0", "1"]


def test_a_spare_folder_that_others_can_write_in_is_not_used(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    (usual := caches._spare_folder.__wrapped__()).chmod(0o777)
    assert caches._spare_folder.__wrapped__() != usual
