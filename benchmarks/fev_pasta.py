"""fev-bench's task `hierarchical_sales_1D`, on the 63 of its 118 series that `pasta` has.

It forecasts the last ten windows of 28 days, without covariates. A series' score is twice its mean pinball loss, over
the mean past error of repeating last week.
"""

import numpy as np
import pandas as pd
from common import announce
from next_week import KEYS, read

import shelfwise as sw
from shelfwise.diagnostics.backtests import LEVELS, QUANTILES

WINDOWS, DAYS = 10, 28


def scaled_loss(rows, past):
    errors = rows[["sold"]].to_numpy() - rows[list(QUANTILES)].to_numpy()
    loss = 2 * np.maximum(LEVELS * errors, (LEVELS - 1) * errors).mean(axis=1)
    by_product = pd.Series(loss).groupby(rows["product"].to_numpy()).mean()
    naive_error = past.diff(7).abs().mean()
    return (by_product / naive_error).mean()


if __name__ == "__main__":
    announce()
    sales = read("pasta/daily_sales")[[*KEYS, "units"]]
    units = sales.pivot(index="date", columns="product", values="units").asfreq("D")
    origins = [units.index[-1] - pd.Timedelta(DAYS * window, "D") for window in range(WINDOWS, 0, -1)]
    found = sw.backtest(sw.ShelfHMM(), sales, periods=DAYS, origins=origins, seed=0, progress=False)
    for method, rows in found.rows.groupby("method"):
        scores = [scaled_loss(own, units.loc[:origin]) for origin, own in rows.groupby("origin")]
        print(f"{method}: {np.mean(scores):.3f}")
