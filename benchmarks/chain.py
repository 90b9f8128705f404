"""The fast method on 100 and 1,000 simulated products, and one night's scoring of a million series.

The million's filters take 20 GB of the temporary folder. Give a number to score only so many thousands of series.
"""

import dataclasses
import os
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
    large.commit()


def gigabytes(folder):
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file()) / 2**30


if __name__ == "__main__":
    announce()
    rows = sw.ShelfHMM(emission="negative_binomial").simulate(periods=91, products=100, seed=0).sales.to_frame()
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        run_command("demo", "--method", "fast", "--out", scratch / "warm")
        for count in (1, 10):
            parts, out = scratch / f"sales_{count}", scratch / f"out_{count}"
            for _, product in copies(rows[rows["date"] <= LAST_FITTED], count).groupby("product"):
                product.to_parquet(parts, partition_cols=["product"], index=False)
            seconds, memory = run_command("detect", parts, "--method", "fast", "--out", out, "--quiet")
            rate = 100 * count * 3600 / seconds / os.cpu_count()
            print(
                f"{100 * count} products: {seconds:.0f} s, {memory:.2f} GB, {rate:,.0f} per core-hour",
                f"({gigabytes(out / 'fits'):.2f} GB of fits)",
                flush=True,
            )
        enlarge(scratch / "out_1/fits", scratch / "large", THOUSANDS)
        night = rows[rows["date"] > LAST_FITTED]
        copies(night.assign(product=night["product"] + "_0"), THOUSANDS).to_csv(scratch / "night.csv", index=False)
        seconds, memory = run_command(
            "score", scratch / "large", scratch / "night.csv", "--out", scratch / "night", "--quiet"
        )
        print(
            f"{1000 * THOUSANDS:,} series, one day: {seconds:.0f} s, {memory:.2f} GB",
            f"({gigabytes(scratch / 'large'):.2f} GB of filters)",
        )
