"""Sales as runs of zeros, each of which begins at a shelf known to be stocked."""

import numpy as np
import pandas as pd

from shelfwise.data.delisting import in_final_run, shortest_run
from shelfwise.data.tables import COUNTS, KEYS, Sales, with_text_keys

SERIES = ["store", "product"]


def zero_counts(sales: Sales, audits: pd.DataFrame | None = None) -> pd.DataFrame:
    """Each period's `sold`, `audited`, `delisted`, and `before`: the zeros since the last sale or dated audit.

    `before` is NaN where that is not known: up to a first sale, and from a period without a count to the next.
    """
    rows = with_text_keys(sales.rows[KEYS]).reset_index(drop=True)
    sold = sales.rows[next(name for name in COUNTS if name in sales.rows)].to_numpy()
    number, audited = sales.calendar.number(rows["date"]), np.zeros(len(rows), bool)
    if audits is not None and "date" in audits:
        visits = pd.MultiIndex.from_frame(audits[SERIES].assign(number=sales.calendar.number(audits["date"])))
        audited = pd.MultiIndex.from_frame(rows[SERIES].assign(number=number)).isin(visits)
    series = sales.rows.groupby(SERIES, observed=True).ngroup().to_numpy()
    broken = np.diff(series, prepend=-1) != 0
    if sales.absent == "missing":  # otherwise a gap is a closed store, in which nothing happens
        broken |= np.diff(number, prepend=0) != 1
    known = (sold > 0) | audited
    begins = broken | np.roll(known | np.isnan(sold), 1)
    position = np.arange(len(rows))
    first = np.maximum.accumulate(np.where(begins, position, 0))
    before = np.where((np.roll(known, 1) & ~broken)[first], position - first, np.nan)
    delisted = in_final_run(sales.rows, shortest_run(sales.calendar, None))
    return rows.assign(sold=sold, audited=audited, delisted=delisted, before=before, is_last=np.roll(begins, -1))


def zero_runs(sales: Sales, audits: pd.DataFrame | None = None) -> pd.DataFrame:
    """A row per run: the `date` that it ends, its `zeros`, and whether it `ended` in a sale.

    A final run long enough to mean that the product was delisted is left out.
    """
    periods = zero_counts(sales, audits)
    ends = periods[periods["is_last"] & periods["before"].notna() & ~periods["delisted"]]
    runs = ends[KEYS].assign(zeros=(ends["before"] + (ends["sold"] == 0)).astype(int), ended=ends["sold"] > 0)
    return runs[runs["ended"] | (runs["zeros"] > 0)].reset_index(drop=True)


def latest_runs(sales: Sales, audits: pd.DataFrame | None = None) -> pd.DataFrame:
    """A row per series: its last `date`, the `zeros` up to then (NaN if not known), `delisted`, `mean_nonzero`."""
    periods = zero_counts(sales, audits)
    last = periods.drop_duplicates(SERIES, keep="last")
    zeros = (last["before"] + 1).where(last["sold"] == 0).mask((last["sold"] > 0) | last["audited"], 0.0)
    latest = last[[*KEYS, "audited", "delisted"]].assign(zeros=zeros)
    return latest.merge(nonzero_sales(sales).drop(columns="periods"), how="left")


def nonzero_sales(sales: Sales) -> pd.DataFrame:
    """For each series, how many `periods` had a sale, and their `mean_nonzero` (the paper's mu+)."""
    sold = sales.rows[next(name for name in COUNTS if name in sales.rows)]
    by_series = sold[sold > 0].groupby([sales.rows[key] for key in SERIES], observed=True)
    return with_text_keys(by_series.agg(periods="size", mean_nonzero="mean").reset_index())
