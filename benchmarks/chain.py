"""One night's scoring of a million simulated series, and what a series takes on disk.

Give a number to score only so many thousands of series. Each thousand takes 5 MB of the temporary folder.
"""

import dataclasses
import sys
import tempfile
from pathlib import Path

import pandas as pd
from common import announce, run_command

import shelfwise as sw
from shelfwise.retail.store.folder import ShelfFolder

LAST_FITTED = "2024-03-30"  # 90 days
THOUSANDS = int(sys.argv[1]) if sys.argv[1:] else 1000


def copies(rows, count):
    return pd.concat([rows.assign(product=rows["product"] + f"_{copy}") for copy in range(count)])


def enlarge(source, target, count):
    """Scoring costs the same whatever the values, so copied filters stand in for fitted ones."""
    small = ShelfFolder.open(source)
    large = ShelfFolder.new(target, small.calendar)
    for filters in map(small.read_filters, small.index["blocks"]):
        for copy in range(count):
            large.add_filters(
                dataclasses.replace(
                    filters, series=filters.series.assign(product=filters.series["product"] + f"_{copy}")
                )
            )
    large.index["products"] = {f"{name}_{copy}": {} for name in small for copy in range(count)}
    large.index["reading"] = small.index["reading"]
    large.commit()


def gigabytes(folder):
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file()) / 2**30


if __name__ == "__main__":
    announce()
    rows = sw.ShelfHMM(drift=True).simulate(periods=91, products=100, seed=0).sales.to_frame()
    rows = rows.filter(["date", "store", "product", "units", "price"])
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        rows[rows["date"] <= LAST_FITTED].to_parquet(scratch / "sales.parquet")
        run_command("detect", scratch / "sales.parquet", "--method", "fast", "--out", scratch / "out", "--quiet")
        enlarge(scratch / "out/fits", scratch / "large", THOUSANDS)
        night = rows[rows["date"] > LAST_FITTED]
        copies(night, THOUSANDS).to_csv(scratch / "night.csv", index=False)
        seconds, memory = run_command(
            "score", scratch / "large", scratch / "night.csv", "--out", scratch / "night", "--quiet"
        )
        print(
            f"{1000 * THOUSANDS:,} series, one day: {seconds:.0f} s, {memory:.2f} GB",
            f"({gigabytes(scratch / 'large'):.2f} GB of filters)",
        )
