"""Real processes on this machine: a Dask scheduler on loopback, and runs that are killed."""

import contextlib
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import pandas as pd
import pytest

import shelfwise as sw
from shelfwise import cli
from shelfwise.batch.workers import run_each

COMMAND, PRODUCTS = "detect sales.csv --method fast --quiet", 16


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    sales = sw.ShelfHMM().simulate(stores=3, periods=60, products=PRODUCTS, seed=0).sales
    with contextlib.chdir(folder := tmp_path_factory.mktemp("undisturbed")):
        sales.to_frame().to_csv("sales.csv", index=False)
        assert cli.run(f"{COMMAND} --out local --cores 1".split()) == 0
    return folder


@pytest.fixture
def expected(shelfwise, undisturbed):
    shutil.copytree(undisturbed, ".", dirs_exist_ok=True)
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
    assert finished < PRODUCTS and not Path("out/probabilities.csv").exists()
    assert f"{finished} unchanged" in shelfwise(f"{COMMAND} --out out --cores 2").out
    assert Path("out/probabilities.csv").read_bytes() == expected


def test_a_cluster_that_loses_a_worker_gives_the_same_results(expected):
    from distributed import Client, LocalCluster

    settings = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(**settings) as cluster, Client(cluster) as client:
        victim = next(iter(client.run(os.getpid).values()))
        process = start_and_wait_for_a_fit(f"--scheduler {cluster.scheduler_address}")
        os.kill(victim, signal.SIGKILL)
        assert len(list(Path("out/fits").glob("*.nc"))) < PRODUCTS
        assert process.wait(300) == 0
        fits = sw.ShelfHMM().fit("sales.csv", method="fast", seed=0, client=client, progress=False)
    assert Path("out/probabilities.csv").read_bytes() == expected
    pd.testing.assert_frame_equal(fits.detect(), sw.load("local/fits").detect())


def test_pooled_blocks_give_the_same_results_on_one_core_on_two_and_on_a_cluster(monkeypatch):
    from distributed import Client, LocalCluster

    monkeypatch.setattr("shelfwise.retail.upper_levels._BLOCK_CELLS", 400)
    monkeypatch.setattr("shelfwise.retail.upper_levels._MOST_CELLS", 1500)
    sales = sw.ShelfHMM(drift=True).simulate(stores=3, periods=60, products=12, seed=0).sales
    fit = partial(sw.ShelfHMM().fit, sales, method="fast", seed=0, progress=False)
    alone = fit(cores=1)
    assert len(list(alone.store.parts())) == 6 and alone.chain.products < 12
    pd.testing.assert_frame_equal(fit(cores=2).detect(), alone.detect())
    settings = {"n_workers": 1, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(**settings) as cluster, Client(cluster) as client:
        pd.testing.assert_frame_equal(fit(client=client).detect(), alone.detect())


@pytest.fixture
def scheduler(tmp_path):
    """A scheduler's own process on loopback, its address, and a way to add a worker's."""
    processes = []

    def start(*arguments, **options):
        command = [sys.executable, "-m", "dask", *arguments, "--host", "127.0.0.1", "--no-dashboard"]
        command += ["--dashboard-address", "127.0.0.1:0", "--scheduler-file", str(tmp_path / "scheduler.json")]
        processes.append(subprocess.Popen(command, stderr=subprocess.DEVNULL, **options))
        return processes[-1]

    process = start("scheduler", "--port", "0")
    while not (file := tmp_path / "scheduler.json").exists() or not file.read_text().endswith("}"):
        assert process.poll() is None
        time.sleep(0.05)
    yield process, json.loads(file.read_text())["address"], partial(start, "worker", "--no-nanny", "--nthreads", "1")
    for process in processes:
        process.kill()
        process.wait()


def test_a_lost_scheduler_stops_the_run_and_spoils_nothing(shelfwise, expected, scheduler):
    process, address, add_worker = scheduler
    add_worker()
    shelfwise(f"{COMMAND} --out out --cores 1 --seed 5")
    index, earlier = (
        Path("out/fits/index.json").read_bytes(),
        {x: x.stat().st_ino for x in Path("out/fits").glob("*.nc")},
    )
    command = [sys.executable, "-m", "shelfwise", *f"{COMMAND} --out out --scheduler {address}".split()]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as run:
        while all(path.stat().st_ino == inode for path, inode in earlier.items()):
            assert run.poll() is None
            time.sleep(0.01)
        process.kill()
        said = run.communicate(timeout=120)[1]
    assert run.returncode == 2 and "scheduler was lost" in said.splitlines()[-1]
    assert Path("out/fits/index.json").read_bytes() == index
    assert sw.load("out/fits").detect()["product"].nunique() == PRODUCTS
    assert "unchanged" in shelfwise(f"{COMMAND} --out out --cores 1").out
    assert Path("out/probabilities.csv").read_bytes() == expected


def test_workers_that_join_later_are_given_tasks_and_other_versions_are_refused(scheduler, monkeypatch):
    from distributed import Client

    _, address, add_worker = scheduler
    add_worker()
    with Client(address, set_as_default=False) as client:
        client.wait_for_workers(1)
        drawn = []
        tasks = (drawn.append(n) or (str(n), (0.01,)) for n in range(1000))
        outcomes = run_each(time.sleep, tasks, workers=1, client=client)
        next(outcomes)
        assert len(drawn) == 4
        add_worker("--nthreads", "5")
        client.wait_for_workers(2)
        time.sleep(1)  # for which a count of the workers stands
        next(outcomes)
        assert len(drawn) == 1 + 4 * 6
        outcomes.close()

        client.run(exec, "import shelfwise.version; shelfwise.version.__version__ = '0.0'")
        with pytest.raises(sw.InputError, match=r"worker tcp.* has shelfwise 0\.0"):
            next(run_each(abs, [("a", (1,))], workers=1, client=client))
        client.run_on_scheduler(exec, "import sys; sys.modules['shelfwise.version'] = None")
        with pytest.raises(sw.InputError, match="scheduler has no shelfwise"):
            next(run_each(abs, [("a", (1,))], workers=1, client=client))
