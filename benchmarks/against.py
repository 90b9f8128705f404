"""Times beside those of another commit, through the command and through Python, on one core. The two take turns.

python benchmarks/against.py [COMMIT [PART ...]]

`m5` is run whole by this commit, and by the other on every twentieth product, whose time is scaled up.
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


class Version:
    def __init__(self, code, home, every):
        self.code, self.home, self.every = code, home, every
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
    sales = sales[sales["product"].isin(sales["product"].unique()[:: version.every])]
    sales.to_parquet(version.home / "m5.parquet")
    sales[["store", "product"]].drop_duplicates().assign(on_hand=3).to_csv(version.home / "stock.csv", index=False)
    version.compile(sales)
    commands = {
        "detect": f"m5.parquet {FAST}",
        "forecast": "out/fits --periods 7 --cores 1",
        "order": "out/fits --stock stock.csv --lead-time 2 --target 0.95 --cores 1",
    }
    for name, arguments in commands.items():
        yield f"m5: {name}", version.every * version.command(f"{name} {arguments} --out out")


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
        versions = Version(scratch, scratch / "then", every=20), Version(ROOT, scratch / "now", every=1)
        for part in parts or ["m5", "city", "hours", "demo"]:
            for (what, then), (_, now) in zip(*map(globals()[part], versions), strict=True):
                print(f"{what}: {then:.1f} s then, {now:.1f} s now; {then / now:.1f} times as fast", flush=True)
