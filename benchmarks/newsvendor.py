"""The newsvendor study's tables and propositions, and what the posterior's order gains over raw sales."""

import time
import warnings

import numpy as np
import pandas as pd
from common import announce
from scipy import stats

import shelfwise as sw

TERMS = {"price": 250, "wholesale": 100, "clearance": 25}


def tables():
    started = time.perf_counter()
    cases, distributions = (
        sw.studies.newsvendor_cases(progress=False),
        sw.studies.newsvendor_distributions(progress=False),
    )
    print(f"{len(cases):,} and {len(distributions)} cases in {time.perf_counter() - started:.0f} s")
    figures, shown = ["profit_gain", "order_change"], "response in [0.3, 0.6, 0.9]"
    alike = cases.query(f"sd == brand_sd == store_sd and {shown}")
    print(alike.pivot_table(figures, ["wholesale", "clearance", "sd"], "response").round(3))
    print(cases.query(shown).groupby("response")[figures].mean().round(3))
    print(distributions.query(shown).pivot_table(figures, "distribution", "response").round(3))
    claims = sw.studies.newsvendor_propositions()
    print(claims.pivot_table("holds", "claim", "wholesale", "sum"))


def orders(runs=20):
    """Each way of ordering is scored by its true expected profit, as a share of the best possible."""
    network = sw.Newsvendor(**TERMS, backlog=0.15, brand_switch=0.3, store_switch=0.15).network()
    demand, rows = stats.norm(350, 105), []
    best = network.best_orders(demand)["profit"].sum()
    for cover in (0.8, 1.1):
        for seed in range(runs):
            data = sw.SeasonSales().simulate(periods=20, cover=cover, seed=seed).data
            raw = [stats.norm(x.mean(), x.std()) for _, x in data.to_frame().groupby(["store", "product"])["units"]]
            with warnings.catch_warnings(action="ignore", category=sw.ConvergenceWarning):  # one chain has no R-hat
                fit = sw.SeasonSales().fit(data, chains=1, draws=500, tune=300, seed=seed, progress=False)
            chosen = {
                "raw sales, classic": sw.Newsvendor(**TERMS).network().best_orders(raw),
                "raw sales, true shares": network.best_orders(raw),
                "posterior": fit.best_orders(**TERMS, seasons=10_000, seed=seed),
            }
            profits = {
                name: network.expected_profit(np.array(x["quantity"]), demand)["profit"].sum()
                for name, x in chosen.items()
            }
            rows.append({"cover": cover, **{name: x / best for name, x in profits.items()}})
    print(pd.DataFrame(rows).groupby("cover").agg(["mean", "sem"]).round(4).to_string())


if __name__ == "__main__":
    announce()
    tables()
    orders()
