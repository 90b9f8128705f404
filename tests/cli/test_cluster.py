"""Real processes on this machine: a Dask scheduler on loopback, and runs that are killed."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd
import pytest

import shelfwise as sw

COMMAND = "detect sales.csv --method fast --quiet"


@pytest.fixture
def expected(shelfwise):
    sw.ShelfHMM().simulate(stores=3, periods=60, products=24, seed=0).sales.to_frame().to_csv("sales.csv", index=False)
    shelfwise(f"{COMMAND} --out local --cores 1")
    return Path("local/probabilities.csv").read_bytes()


def start_and_wait_for_a_fit(options):
    process = subprocess.Popen([sys.executable, "-m", "shelfwise", *f"{COMMAND} --out out {options}".split()])
    while not any(Path("out/fits").glob("*.nc")):
        assert process.poll() is None
        time.sleep(0.01)
    return process


def test_a_killed_run_resumes(shelfwise, expected):
    process = start_and_wait_for_a_fit("--cores 1")
    process.kill()
    process.wait()
    finished = len(list(Path("out/fits").glob("*.nc")))
    assert finished < 24 and not Path("out/probabilities.csv").exists()
    assert f"{finished} unchanged" in shelfwise(f"{COMMAND} --out out --cores 2").out
    assert Path("out/probabilities.csv").read_bytes() == expected


def test_a_cluster_that_loses_a_worker_gives_the_same_results(expected):
    from distributed import Client, LocalCluster

    settings = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(**settings) as cluster, Client(cluster) as client:
        victim = next(iter(client.run(os.getpid).values()))
        process = start_and_wait_for_a_fit(f"--scheduler {cluster.scheduler_address}")
        os.kill(victim, signal.SIGKILL)
        assert len(list(Path("out/fits").glob("*.nc"))) < 24
        assert process.wait(300) == 0
        fits = sw.ShelfHMM().fit("sales.csv", method="fast", seed=0, client=client, progress=False)
    assert Path("out/probabilities.csv").read_bytes() == expected
    pd.testing.assert_frame_equal(fits.detect(), sw.load("local/fits").detect())
