"""Detection on FreshRetailNet's daily sales, without labels: NUTS against the fast method.

Give an output folder of `shelfwise detect` to score that instead.
"""

import sys
import tempfile
from pathlib import Path

import pandas as pd
from common import TRAIN_UNTIL, announce, data_folder, run_command
from sklearn.metrics import average_precision_score, f1_score


def scores(out):
    rows = pd.read_csv(out / "probabilities.csv").merge(pd.read_csv(data_folder() / "freshretail/daily_shelf.csv"))
    later, fits = rows[rows["date"] > TRAIN_UNTIL], pd.read_csv(out / "fits.csv")
    precision = average_precision_score(later["out_of_stock"], later["p_oos"])
    f1 = f1_score(later["out_of_stock"], later["p_oos"] > 0.5)
    return f"average precision {precision:.3f}, F1 {f1:.3f}; {fits['converged'].sum()} of {len(fits)} converged"


if __name__ == "__main__":
    if sys.argv[1:]:
        raise SystemExit(print(scores(Path(sys.argv[1]))))
    announce()
    sales = data_folder() / "freshretail/daily_sales.csv"
    with tempfile.TemporaryDirectory() as scratch:
        run_command("demo", "--out", Path(scratch) / "warm")
        for method, seed in (("fast", 0), ("nuts", 0), ("nuts", 1), ("nuts", 2)):
            out, options = Path(scratch, f"{method}{seed}"), ("--method", method, "--seed", seed)
            seconds, _ = run_command("detect", sales, "--train-until", TRAIN_UNTIL, *options, "--out", out)
            print(f"{method}, seed {seed}: {seconds:.1f} s, {scores(out)}", flush=True)
