import io
import os
import subprocess
import sys
import warnings

import pytest

import shelfwise as sw
from shelfwise.batch.workers import run_each
from shelfwise.inference.sampling import resolve_cores


def reciprocal(number):
    if number == 2:
        warnings.warn("two", sw.DataWarning, stacklevel=1)
    return 1 / number


@pytest.mark.parametrize("workers", [1, 2])
def test_a_failure_is_recorded_a_warning_is_passed_on_and_order_is_kept(workers):
    with pytest.warns(sw.DataWarning, match="two"):
        outcomes = list(run_each(reciprocal, ((str(n), (n,)) for n in range(12)), workers=workers))
    assert outcomes[0].error.startswith("ZeroDivisionError")
    assert [outcome.value for outcome in outcomes[1:]] == [1 / n for n in range(1, 12)]


def test_tasks_are_drawn_only_as_they_are_needed():
    tasks = ((str(n), (n,)) for n in range(3, 1000))
    outcomes = run_each(reciprocal, tasks, workers=2)
    next(outcomes)
    outcomes.close()
    assert len(list(tasks)) > 980


def test_a_script_without_a_main_guard_can_use_several_cores(tmp_path):
    script = tmp_path / "nightly.py"
    script.write_text(
        "import shelfwise as sw\n"
        "sales = sw.ShelfHMM().simulate(stores=2, periods=40, products=2, seed=0).sales\n"
        "print(list(sw.ShelfHMM().fit(sales, method='fast', cores=2, progress=False)))\n"
    )
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, check=True)
    assert done.stdout == "['product_1', 'product_2']\n"


def test_a_dead_worker_gets_a_plain_message():
    with pytest.raises(OSError, match="worker process died"):
        list(run_each(os._exit, [("a", (1,))], workers=2))


def test_cores_are_counted_within_a_containers_limit(monkeypatch):
    limit, real_open, exists = "/sys/fs/cgroup/cpu.max", open, os.path.exists
    monkeypatch.setattr("os.cpu_count", lambda: 64)
    monkeypatch.setattr("os.sched_getaffinity", lambda _: set(range(64)), raising=False)
    monkeypatch.setattr("os.path.exists", lambda path: path == limit or exists(path))
    monkeypatch.setattr(
        "builtins.open",
        lambda x, *rest, **more: io.StringIO("300000 100000") if x == limit else real_open(x, *rest, **more),
    )
    assert resolve_cores(None) == 3
