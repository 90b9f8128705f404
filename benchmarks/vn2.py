"""Six weeks of orders in the VN2 inventory challenge, beside the organiser's benchmark.

    python benchmarks/vn2.py [WEEKS]

As in the challenge, each week's whole demand is seen afterwards, met or not. With WEEKS, everything moves so many weeks
earlier, and starts from the same stock.
"""

import sys

import numpy as np
import pandas as pd
from common import announce, data_folder

import shelfwise as sw

SERIES, LEARNED, WEEKS, LEAD_TIME, HOLDING, SHORTAGE = ["store", "product"], 157, 8, 2, 0.2, 1.0


def weekly_costs(policy, demand, start):
    """Run a `policy`, which gives the orders from the week's number, the stock on hand, and what is due."""
    on_hand, due, costs = start["on_hand"].to_numpy(float), [start[f"due_{x}"].to_numpy(float) for x in (1, 2)], []
    for week, wanted in enumerate(demand.T):
        due.append(policy(week, on_hand, due) if week + LEAD_TIME < WEEKS else 0.0)
        on_hand = on_hand + due.pop(0)
        sold = np.minimum(on_hand, wanted)
        on_hand = on_hand - sold
        costs.append(HOLDING * on_hand.sum() + SHORTAGE * (wanted - sold).sum())
    return costs


def organiser(sales, in_stock, learned):
    """Order up to four weeks of a 13-week mean, with the retailer's seasonal factors."""
    of_year = pd.DatetimeIndex(sales.columns).isocalendar().week.to_numpy(int).clip(max=52)
    seen = sales.where(in_stock).to_numpy(float)
    factors = pd.Series(np.nanmean(seen[:, :learned], axis=0)).groupby(of_year[:learned]).mean()

    def policy(week, on_hand, due):
        now = learned + week
        recent = seen[:, now - 13 : now] / factors[of_year[now - 13 : now]].to_numpy()
        level = pd.DataFrame(recent).mean(axis=1).fillna(0).to_numpy()
        ahead = factors[(of_year[now] + np.arange(4) - 1) % 52 + 1].sum()
        return (level * ahead - on_hand - sum(due)).clip(0).round()

    return policy


def shelfwise(sales, dates, series):
    """Fit once, up to the first of the `dates`, and score each later week. An order that is withheld is none."""
    fits = sw.ShelfHMM().fit(sales.until(dates[0]), method="fast", seed=0, progress=False)

    def policy(week, on_hand, due):
        if week:
            fits.score(sales.after(dates[week - 1]).until(dates[week]), progress=False)
        stock = series.assign(on_hand=on_hand, due_1=due[0], due_2=due[1])
        orders = fits.orders(stock, lead_time=LEAD_TIME, holding=HOLDING, shortage=SHORTAGE, seed=week)
        return orders["order"].fillna(0).to_numpy()

    return policy


if __name__ == "__main__":
    announce()
    folder, learned = data_folder() / "vn2", LEARNED - int(next(iter(sys.argv[1:]), 0))
    start, products = (
        pd.read_csv(folder / f"{x}.csv", dtype=dict.fromkeys(SERIES, str)) for x in ("initial_state", "products")
    )
    start = start.rename(columns={"arrives_week1": "due_1", "arrives_week2": "due_2"})
    rows = sw.read_sales(folder / "sales.csv").to_frame()
    rows = rows.merge(sw.read_inspections(folder / "in_stock.csv", values="in_stock").to_frame())
    rows = rows.merge(products[SERIES].assign(category=products["Department"]))
    wide = rows.pivot(index=SERIES, columns="date", values=["units", "out_of_stock"])
    wide = wide.loc[pd.MultiIndex.from_frame(start[SERIES])].astype(float)
    policies = {
        "organiser": organiser(wide["units"], wide["out_of_stock"] == 0, learned),
        "shelfwise": shelfwise(sw.read_sales(rows), wide["units"].columns[learned - 1 :], start[SERIES]),
    }
    demand = wide["units"].to_numpy()[:, learned : learned + WEEKS]
    table = pd.DataFrame({name: weekly_costs(policy, demand, start) for name, policy in policies.items()})
    print(pd.DataFrame({"weeks 1 and 2": table[:LEAD_TIME].sum(), "weeks 3 to 8": table[LEAD_TIME:].sum()}).round(1))
