"""Reorder points for a fill rate of 95%, set on one year of pasta's sales and replayed on the next."""

import warnings

import numpy as np
import pandas as pd
from common import announce, data_folder

import shelfwise as sw


def replayed(policies, later, lead_time):
    """The share of all demand served, the mean of the products' own shares, and the mean stock."""
    rates, demands = [], []
    for row in policies.dropna(subset="reorder_point").itertuples():
        history = later.for_product(row.product).rows["units"].dropna()
        rates.append(sw.replay_policy(row.reorder_point, row.order_up_to, lead_time=lead_time, history=history))
        demands.append(history.sum())
    stock = np.mean([rate.mean_stock for rate in rates])
    return {"all demand": np.average(rates, weights=demands), "mean product": np.mean(rates), "stock": stock}


if __name__ == "__main__":
    announce()
    warnings.simplefilter("ignore", sw.DataWarning)  # of single products' promotion flags
    sales, found = sw.read_sales(data_folder() / "pasta/daily_sales.csv.gz"), {}
    for year in (2014, 2015, 2016, 2017):
        earlier = sales.after(f"{year - 1}-12-31").until(f"{year}-12-31")
        later = sales.after(f"{year}-12-31").until(f"{year + 1}-12-31")
        fit = sw.Demand().fit(earlier, method="fast", seed=0)
        for lead_time in (1, 3, 7):
            for name, steady in (("default", False), ("steady", True)):
                policies = fit.reorder(target=0.95, lead_time=lead_time, steady=steady, progress=False)
                found[year + 1, lead_time, name] = replayed(policies, later, lead_time)
    print(pd.DataFrame(found).T.unstack().swaplevel(axis=1).sort_index(axis=1).round(3).to_string())
