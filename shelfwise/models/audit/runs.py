"""Sales as runs of zeros, each of which begins at a shelf known to be stocked."""

import numpy as np
import pandas as pd

from shelfwise.data.availability.schedule import statuses_of
from shelfwise.data.tables import COUNTS, KEYS, Sales, with_text_keys

SERIES = ["store", "product"]


def zero_counts(sales: Sales, audits: pd.DataFrame | None = None) -> pd.DataFrame:
    """Each period's `sold`, `audited`, `delisted`, and `before`: the zeros since the last sale or dated audit.

    `before` is NaN where that is not known: up to a first sale, from a period without a count to the next, and out
    of season. Other periods in which a product was not on sale are passed over, as absent rows of a closed store are.
    """
    statuses = statuses_of(sales)
    rows = with_text_keys(sales.rows[KEYS]).reset_index(drop=True)
    sold = sales.rows[next(name for name in COUNTS if name in sales.rows)].to_numpy()
    status, delisted = statuses.in_hindsight()
    rows = rows.assign(sold=np.where(statuses.seasonal, np.nan, sold), delisted=delisted, status=status)
    number, series = statuses.period - np.cumsum(statuses.off_sale), statuses.series
    # The last period stays if it was not offered, since no visit is then due.
    is_latest = rows[rows["status"] != "closed"].drop_duplicates(SERIES, keep="last").index
    kept = ~statuses.off_sale | rows.index.isin(is_latest)
    rows["sold"] = rows["sold"].mask(statuses.off_sale)
    rows, number, series = rows[kept].reset_index(drop=True), number[kept], series[kept]
    sold, audited = rows["sold"].to_numpy(), np.zeros(len(rows), bool)
    if audits is not None and "date" in audits:
        visits = pd.MultiIndex.from_frame(audits[SERIES].assign(number=sales.calendar.number(audits["date"])))
        audited = pd.MultiIndex.from_frame(rows[SERIES].assign(number=sales.calendar.number(rows["date"]))).isin(visits)
    broken = np.diff(series, prepend=-1) != 0
    if sales.absent == "missing":  # otherwise a gap is a closed store, in which nothing happens
        broken |= np.diff(number, prepend=0) != 1
    known = (sold > 0) | audited
    begins = broken | np.roll(known | np.isnan(sold), 1)
    position = np.arange(len(rows))
    first = np.maximum.accumulate(np.where(begins, position, 0))
    before = np.where((np.roll(known, 1) & ~broken)[first], position - first, np.nan)
    return rows.assign(audited=audited, before=before, is_last=np.roll(begins, -1))


def zero_runs(sales: Sales, audits: pd.DataFrame | None = None) -> pd.DataFrame:
    """A row per run: the `date` that it ends, its `zeros`, and whether it `ended` in a sale.

    A final run long enough to mean that the product was delisted is left out.
    """
    periods = zero_counts(sales, audits)
    ends = periods[periods["is_last"] & periods["before"].notna() & ~periods["delisted"]]
    runs = ends[KEYS].assign(zeros=(ends["before"] + (ends["sold"] == 0)).astype(int), ended=ends["sold"] > 0)
    return runs[runs["ended"] | (runs["zeros"] > 0)].reset_index(drop=True)


def latest_runs(sales: Sales, audits: pd.DataFrame | None = None) -> pd.DataFrame:
    """A row per series: its last `date`, the `zeros` up to then or NaN, `delisted`, `status` and `mean_nonzero`."""
    periods = zero_counts(sales, audits)
    last = periods.drop_duplicates(SERIES, keep="last")
    zeros = (last["before"] + 1).where(last["sold"] == 0).mask((last["sold"] > 0) | last["audited"], 0.0)
    latest = last[[*KEYS, "audited", "delisted", "status"]].assign(zeros=zeros)
    return latest.merge(nonzero_sales(sales).drop(columns="periods"), how="left")


def nonzero_sales(sales: Sales) -> pd.DataFrame:
    """For each series, how many `periods` had a sale, and their `mean_nonzero` (the paper's mu+)."""
    sold = sales.rows[next(name for name in COUNTS if name in sales.rows)]
    by_series = sold[sold > 0].groupby([sales.rows[key] for key in SERIES], observed=True)
    return with_text_keys(by_series.agg(periods="size", mean_nonzero="mean").reset_index())
