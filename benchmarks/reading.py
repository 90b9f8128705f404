"""Time and memory to read 1 and 10 million rows of CSV, in random order and with zero sales left out."""

import multiprocessing
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from common import announce, run_command
from pyarrow import csv as arrow_csv


def write(path, rows):
    rng, products = np.random.default_rng(0), rows // (100 * 200) * 5 // 4
    cell = rng.permutation(products * 100 * 200)[:rows]
    labels = {
        "date": (cell % 200, pd.date_range("2024-01-01", periods=200).strftime("%Y-%m-%d")),
        "store": (cell // 200 % 100, [f"{number:03d}" for number in range(100)]),
        "product": (cell // 20_000, [f"sku{number}" for number in range(products)]),
    }
    columns = {name: pa.array(list(names)).take(codes) for name, (codes, names) in labels.items()}
    arrow_csv.write_csv(
        pa.table({**columns, "units": rng.poisson(4, rows) + 1, "price": rng.integers(99, 9999, rows) / 100}), path
    )


if __name__ == "__main__":
    announce()
    with tempfile.TemporaryDirectory() as scratch:
        for rows in (1_000_000, 10_000_000):
            # Written by another process, since a child's peak memory starts from its parent's.
            writer = multiprocessing.Process(target=write, args=(Path(scratch) / "sales.csv", rows))
            writer.start()
            writer.join()
            seconds, memory = run_command("check", Path(scratch) / "sales.csv")
            print(f"{rows:,} rows: {seconds:.1f} s, {memory:.2f} GB\n", flush=True)
