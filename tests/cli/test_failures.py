"""What happens when something other than the data goes wrong."""

import os
import subprocess
import sys
import threading
import time
import warnings
from pathlib import Path

import cloudpickle
import numpy as np
import pytest
import xarray as xr

import shelfwise as sw
from shelfwise.batch.workers import run_each
from shelfwise.core import fit_file
from shelfwise.data.output import replacing

PLAIN = Path(__file__).parents[1] / "cases/plain.csv"


def test_a_crash_has_its_own_exit_code(shelfwise, monkeypatch):
    monkeypatch.setattr("shelfwise.cli.detection.check", lambda _: 1 / 0)
    assert "ZeroDivisionError" in shelfwise(f"check {PLAIN}", 3).err


def test_detect_does_its_work_when_nobody_reads_its_messages(tmp_path):
    reading, writing = os.pipe()
    os.close(reading)
    command = [sys.executable, "-m", "shelfwise", "detect", PLAIN, "--method", "fast", "--out", tmp_path]
    assert subprocess.run(command, stdout=writing, stderr=writing).returncode == 0
    os.close(writing)
    assert (tmp_path / "report.html").is_file()


def test_a_dead_worker_is_not_blamed_on_the_file_being_written(tmp_path):
    with pytest.raises(OSError, match=r"^A worker process died"), replacing(tmp_path / "alerts.csv"):
        list(run_each(os._exit, [("tea", (1,))], workers=2))


@pytest.mark.skipif(sys.platform != "linux", reason="it looks for processes under /proc")
def test_workers_end_with_a_parent_that_is_terminated():
    script = """
import os, time
from shelfwise.inference.processes import process_pool
with process_pool(1) as pool:
    print(pool.submit(os.getpid).result(), flush=True)
    pool.submit(time.sleep, 600).result()
"""
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as parent:
        status = Path(f"/proc/{int(parent.stdout.readline())}/status")
        parent.terminate()
    for _ in range(600):
        try:
            if "zombie" in status.read_text():
                return
        except OSError:
            return
        time.sleep(0.1)
    pytest.fail("the worker lives on")


BOTH_RUNNING = threading.Barrier(2)


def warn_beside_another(name):
    BOTH_RUNNING.wait(60)
    warnings.warn(name, sw.DataWarning, stacklevel=1)
    BOTH_RUNNING.wait(60)
    if name == "rye":
        raise TimeoutError("no answer")


@pytest.mark.filterwarnings("always::shelfwise.DataWarning")
def test_threads_of_a_cluster_keep_their_own_warnings_and_errors():
    from distributed import Client

    settings = {"n_workers": 1, "threads_per_worker": 2, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with Client(processes=False, protocol="tcp", **settings) as client, pytest.warns(sw.DataWarning):
        tea, rye = run_each(warn_beside_another, [(x, (x,)) for x in ("tea", "rye")], workers=1, client=client)
    assert [text for text, _ in (*tea.warned, *rye.warned)] == ["tea", "rye"] and len(tea.warned) == 1
    assert (tea.error, rye.error) == (None, "TimeoutError: no answer")


def test_a_path_may_start_at_home_and_a_name_may_hold_a_slash(fast_fit, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    fast_fit.save("~/milk.nc")
    assert (tmp_path / "milk.nc").is_file() and sw.load("~/milk.nc").stores == fast_fit.stores
    draws = xr.Dataset({"lift/fall": ("store/shelf", [1.0, 2.0])}, {"store/shelf": ["a", "b"]})
    fit_file.write("~/odd.nc", {}, {"posterior": draws})
    xr.testing.assert_identical(fit_file.read("~/odd.nc")[1]["posterior"], draws)


def test_the_posterior_gives_its_deterministics_by_name(fast_fit):
    np.testing.assert_allclose(fast_fit.posterior["transition"].sum("to_state"), 1)
    with pytest.raises(KeyError):
        fast_fit.posterior["no such variable"]


def test_a_pickled_model_keeps_its_logp_where_shelfwise_was_not_imported():
    import pymc as pm

    chain = {"initial": [0.5, 0.5], "transition": [[0.9, 0.1], [0.2, 0.8]], "forward": "scan"}
    with pm.Model() as model:
        sw.distributions.HiddenMarkov("sales", **chain, emission=pm.Poisson.dist([0.1, 5]), observed=[0, 0, 4])
    script = "import pickle, sys; print(pickle.load(sys.stdin.buffer).logp().eval(mode='FAST_COMPILE'))"
    done = subprocess.run([sys.executable, "-c", script], input=cloudpickle.dumps(model), capture_output=True)
    assert float(done.stdout or "nan") == pytest.approx(float(model.logp().eval(mode="FAST_COMPILE"))), done.stderr
