"""Today's code beside an earlier commit's, in processor time: `against_release.py [COMMIT] [CASE ...]`.

The two run at the same moment on a core each, so that a slow spell falls on both alike. Each case is run twice, and the
first run, which compiles, is not counted.
"""

import io
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from contextlib import redirect_stdout
from functools import partial
from pathlib import Path

import pandas as pd
from common import TRAIN_UNTIL, announce, data_folder, seconds_per_call
from sklearn.metrics import average_precision_score

import shelfwise as sw
from shelfwise.cli import run

ROOT = Path(__file__).resolve().parents[1]
OUTPUTS = ("probabilities.csv", "fits.csv")


def processor_seconds(call):
    started = time.process_time()
    result = call()
    return time.process_time() - started, result


def default_fit(model, seeds=1, **size):
    """A run is now and then repeated at three times the length, so quick fits are timed over several seeds."""
    data = model.simulate(**size, seed=0).data
    fit = partial(model.fit, data, cores=1, progress=False)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # these few draws are only for compiling
        fit(draws=10, tune=10, chains=1, extend=False)
    seconds, fits = yield lambda: [fit(seed=seed) for seed in range(seeds)]
    yield {"default fit, s": seconds / seeds}
    if isinstance(model, sw.ShelfHMM):
        log_density, points = fits[0].unconstrained()
        yield {"gradient, ms": 1e3 * seconds_per_call({"": lambda: log_density(points[0, 0])})[""]}


def detection(folder, period, method, every=1):
    """`shelfwise detect` from file to report, on the products of a FreshRetailNet folder or some of them."""
    (source,), (shelves,) = ((data_folder() / folder).glob(f"{period}_{x}.csv*") for x in ("sales", "shelf"))
    rows, labels = (pd.read_csv(x, dtype={"store": str, "product": str}) for x in (source, shelves))
    products = sorted(rows["product"].unique())[::every]
    with tempfile.TemporaryDirectory() as scratch:

        def detect(name, chosen):
            rows[rows["product"].isin(chosen)].to_csv(file := Path(scratch, f"{name}.csv"), index=False)
            options = f"--method {method} --train-until {TRAIN_UNTIL} --cores 1 --quiet --out".split()
            return lambda: quietly(["detect", str(file), *options, str(Path(scratch, name))])

        detect("warm", products[:1])()
        seconds, _ = yield detect("out", products)
        found, fits = (pd.read_csv(Path(scratch, "out", x), dtype={"store": str, "product": str}) for x in OUTPUTS)
        size = sum(x.stat().st_size for x in Path(scratch).glob("out/fits/*.nc")) / 2**20
    found, labels = (x.assign(date=pd.to_datetime(x["date"])) for x in (found, labels))
    later = found[found["date"].dt.normalize() > TRAIN_UNTIL].merge(labels)
    yield {
        "a product, s": seconds / len(products),
        "a product's file, MB": size / len(products),
        "share converged": fits["converged"].mean(),
        "average precision": average_precision_score(later["out_of_stock"], later["p_oos"]),
    }


def quietly(arguments):
    with redirect_stdout(io.StringIO()):
        return run(arguments)


def first_run():
    """The demo with empty caches and then again, with the processor time of its workers."""
    figures = {}
    with tempfile.TemporaryDirectory() as scratch:
        command = [sys.executable, "-m", "shelfwise", "demo", "--method", "fast", "--out"]
        options = {"env": os.environ | {"NUMBA_CACHE_DIR": scratch}, "cwd": scratch, "capture_output": True}
        yield lambda: None
        for name in ("cold", "warm"):
            before = sum(os.times()[2:4])
            subprocess.run([*command, name], check=True, **options)
            figures[f"demo, {name}, s"] = sum(os.times()[2:4]) - before
    yield figures


CASES = {
    "shelf": lambda: default_fit(sw.ShelfHMM()),
    "daily": lambda: detection("freshretail/city_score", "daily", "fast"),
    "hourly": lambda: detection("freshretail/city_score", "hourly", "fast"),
    "nuts": lambda: detection("freshretail", "daily", "nuts", every=2),
    "first_run": first_run,
    "audit": lambda: default_fit(sw.ZeroSalesAudit(), 10, periods=1500),
    "demand": lambda: default_fit(sw.Demand(), 5),
    "correction": lambda: default_fit(sw.FillRateCorrection(), 5),
    "response": lambda: default_fit(sw.StockoutResponse(), 5),
    "season": lambda: default_fit(sw.SeasonSales()),
    "substitution": lambda: default_fit(
        sw.SubstitutionLogit(fixed=["brand_1", "brand_2"], random=["purchase", "price"]), stores=6
    ),
}


def serve(names):
    """A case yields the call to time, and then its figures. Timing waits for a line, when the other side is ready."""
    for name in names:
        case = CASES[name]()
        call = next(case)
        print(flush=True)
        input()
        figures = case.send(processor_seconds(call))
        print(json.dumps(figures | next(case, {})), flush=True)


def compare(commit, names):
    with tempfile.TemporaryDirectory() as earlier:
        archive = subprocess.run(["git", "archive", commit, "shelfwise"], cwd=ROOT, check=True, capture_output=True)
        subprocess.run(["tar", "-x", "-C", earlier], input=archive.stdout, check=True)
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        alone = {**os.environ, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}  # idle BLAS threads spin
        command = [sys.executable, __file__, "--serve", *names]
        sides = [subprocess.Popen(command, env=alone | {"PYTHONPATH": str(x)}, **pipes) for x in (earlier, ROOT)]
        for name in names:
            if not all(side.stdout.readline() for side in sides):
                raise SystemExit(f"{name} failed")
            for side in sides:
                print(file=side.stdin, flush=True)
            before, now = (json.loads(side.stdout.readline()) for side in sides)
            for figure, value in now.items():
                ratio = value / before[figure]
                print(f"{name:13} {figure:26} {before[figure]:8.3f} {value:8.3f}  {ratio:.2f} x", flush=True)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--serve"]:
        serve(sys.argv[2:])
    else:
        announce()
        compare(sys.argv[1] if sys.argv[1:] else "1088064", sys.argv[2:] or list(CASES))
