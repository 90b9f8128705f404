"""Alerts on the bakery's export, and detection on a whole city, by the fast method.

Options after the script's name go to `shelfwise detect`, as in `--schedule ignore`.
"""

import sys
import tempfile
from pathlib import Path

import pandas as pd
from common import TRAIN_UNTIL, announce, data_folder, run_command
from sklearn.metrics import average_precision_score


def detected(sales, *options):
    with tempfile.TemporaryDirectory() as out:
        run_command("detect", data_folder() / sales, "--method", "fast", "--out", out, *options, *sys.argv[1:])
        return pd.read_csv(Path(out) / "probabilities.csv")


if __name__ == "__main__":
    announce()
    rows = detected("bakery/receipts.csv.zip")
    alerts = rows.groupby("product")["alert"].sum()
    print(rows["status"].value_counts().to_string())
    print(f"{alerts.sum():,} alerts, {alerts[['BAGUETTE GRAINE', 'VIK BREAD']].sum()} on the two weekend breads")
    for period in ("daily", "hourly"):
        rows = detected(f"freshretail/city_score/{period}_sales.csv.gz", "--train-until", TRAIN_UNTIL)
        rows = rows.merge(pd.read_csv(data_folder() / f"freshretail/city_score/{period}_shelf.csv.gz"))
        later = rows[rows["date"].str[:10] > TRAIN_UNTIL]
        print(f"{period}: average precision {average_precision_score(later['out_of_stock'], later['p_oos']):.3f}")
