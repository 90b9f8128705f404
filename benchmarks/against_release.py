"""Today's code beside an earlier commit's, in processor time: `against_release.py [COMMIT] [CASE ...]`.

The two run at the same moment on a core each, so that a slow spell falls on both alike. Each case is run twice, and the
first run, which compiles, is not counted.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import pandas as pd
from common import TRAIN_UNTIL, announce, data_folder, seconds_per_call
from sklearn.metrics import average_precision_score

import shelfwise as sw

ROOT = Path(__file__).resolve().parents[1]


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


def detection(period, ending):
    sales = sw.read_sales(data_folder() / f"freshretail/{period}_sales.{ending}")
    fit = partial(sw.ShelfHMM().fit, method="fast", seed=0, cores=1, progress=False)
    fit(sales.for_product(sales.products[0])).detect()
    seconds, found = yield lambda: fit(sales.until(TRAIN_UNTIL)).detect(sales.after(TRAIN_UNTIL))
    labels = pd.read_csv(data_folder() / f"freshretail/{period}_shelf.{ending}", parse_dates=["date"])
    rows = found.merge(labels.astype({"store": str, "product": str}))
    yield {
        "fast fit and detection, s": seconds,
        "average precision": average_precision_score(rows["out_of_stock"], rows["p_oos"]),
    }


CASES = {
    "shelf": lambda: default_fit(sw.ShelfHMM()),
    "daily": lambda: detection("daily", "csv"),
    "hourly": lambda: detection("hourly", "csv.gz"),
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
