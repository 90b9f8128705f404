"""Times beside those of another commit, through the command and through Python, on one core. The two take turns.

python benchmarks/against.py [COMMIT [PART ...]]

This commit's `detect` takes all of `m5`. The other's takes every twentieth product, and its time is scaled up. Both
forecast and order for that twentieth.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd
from common import announce, data_folder

ROOT = Path(__file__).parents[1]
TIMED = "import time, shelfwise as sw\n{}\nstart = time.perf_counter()\n{}\nprint(time.perf_counter() - start)"
FAST = "--method fast --seed 0 --cores 1 --quiet"
SAMPLED = 20


class Version:
    def __init__(self, code, home, takes_all):
        self.code, self.home, self.takes_all = code, home, takes_all
        self.home.mkdir()

    def run(self, *arguments, **environment):
        environment, start = os.environ | environment | {"PYTHONPATH": str(self.code)}, time.perf_counter()
        done = subprocess.run([sys.executable, *arguments], cwd=self.home, env=environment, capture_output=True)
        if done.returncode > 1:
            raise SystemExit(done.stderr.decode())
        return time.perf_counter() - start, done.stdout

    def command(self, line, **environment):
        return self.run("-m", "shelfwise", *line.split(), **environment)[0]

    def calls(self, setup, timed):
        return float(self.run("-c", TIMED.format(setup, timed))[1].split()[-1])

    def compile(self, sales):
        """Run the commands on three products first, so that no time is of compiling."""
        sales[sales["product"].isin(sales["product"].unique()[:3])].to_parquet(self.home / "few.parquet")
        self.command(f"detect few.parquet --out few {FAST}")
        self.command("forecast few/fits --periods 7 --out few")


def demo(version):
    yield "the first demo", version.command("demo --method fast --out demo", NUMBA_CACHE_DIR=str(version.home / "new"))


def m5(version):
    sales = pd.read_parquet(data_folder() / "m5/daily_sales.parquet")
    sample = sales[sales["product"].isin(sales["product"].unique()[::SAMPLED])]
    sample.to_parquet(version.home / "sample.parquet")
    sample[["store", "product"]].drop_duplicates().assign(on_hand=3).to_csv(version.home / "stock.csv", index=False)
    version.compile(sample)
    seconds = version.command(f"detect sample.parquet {FAST} --out out")
    if version.takes_all:
        sales.to_parquet(version.home / "whole.parquet")
        yield "m5: detect", version.command(f"detect whole.parquet {FAST} --out whole")
    else:
        yield "m5: detect", SAMPLED * seconds
    yield "a twentieth of it: detect", seconds
    yield "forecast", version.command("forecast out/fits --periods 7 --cores 1 --out out")
    yield "order", version.command("order out/fits --stock stock.csv --lead-time 2 --target 0.95 --cores 1 --out out")


def city(version):
    sales = pd.read_csv(data_folder() / "freshretail/city_score/daily_sales.csv.gz")
    sales.to_parquet(version.home / "city.parquet")
    sales[sales["date"] <= "2024-06-18"].to_parquet(version.home / "earlier.parquet")
    version.compile(sales)
    yield "the city by the day: detect", version.command(f"detect earlier.parquet --out city {FAST}")
    yield "with seven more days", version.command(f"detect city.parquet --out city {FAST}")
    calls = "fits = sw.ShelfHMM().fit(sales, method='fast', seed=0, cores=1); fits.detect(); fits.forecast(7, cores=1)"
    yield "fit, detect and forecast in Python", version.calls("sales = sw.read_sales('city.parquet')", calls)


def hours(version):
    path = (data_folder() / "freshretail/city_score/hourly_sales.csv.gz").resolve()
    version.compile(pd.read_csv(path))
    yield "the city by the hour: detect", version.command(f"detect {path} --out hours {FAST}")


if __name__ == "__main__":
    announce()
    commit, *parts = sys.argv[1:] or ["7ca1040"]
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        subprocess.run(["git", "archive", "--output", scratch / "then.tar", commit, "shelfwise"], cwd=ROOT, check=True)
        subprocess.run(["tar", "xf", "then.tar"], cwd=scratch, check=True)
        versions = Version(scratch, scratch / "then", takes_all=False), Version(ROOT, scratch / "now", takes_all=True)
        for part in parts or ["m5", "city", "hours", "demo"]:
            for (what, then), (_, now) in zip(*map(globals()[part], versions), strict=True):
                print(f"{what}: {then:.1f} s then, {now:.1f} s now; {then / now:.1f} times as fast", flush=True)
