"""Policies against brute force on a grid of shops, and the time for a thousand series and for a fast mover."""

import itertools
import time

import numpy as np
from common import announce
from scipy import stats

import shelfwise as sw

DEMANDS = [stats.poisson(0.2), stats.poisson(2), stats.poisson(8), stats.nbinom(1, 0.25)]


def grid():
    shortfalls, excesses = [], []
    for demand, lead, (review, pack), target in itertools.product(
        DEMANDS, (1, 7), ((1, 1), (1, 6), (7, 1)), (0.9, 0.98)
    ):
        shop = {"lead_time": lead, "review": review, "pack": pack, "open_orders": None}
        history, policy = demand.rvs(400_000, random_state=1), sw.reorder_policy(target=target, demand=demand, **shop)
        found, least, s = sw.replay_policy(*policy[:2], history=history, **shop), np.inf, policy.S + 3
        for gap in range(1, int(review * demand.mean()) + 12):  # for each, the least s that meets the target
            while s >= 0 and (rate := sw.replay_policy(s, s + gap, history=history, **shop)) >= target:
                least, s = min(least, rate.mean_stock), s - 1
            s += 1
        shortfalls.append(target - found)
        excesses.append(found.mean_stock / least - 1)
    print(f"{len(excesses)} cases: at most {max(shortfalls):.4f} below target, and {max(excesses):.1%} more stock")


def timed(name, call):
    started = time.perf_counter()
    call()
    print(f"{name}: {time.perf_counter() - started:.1f} s", flush=True)


if __name__ == "__main__":
    announce()
    grid()
    fit = sw.Demand().fit(sw.Demand().simulate(stores=20, products=50, cover=2, seed=0).data, method="fast", seed=0)
    for rules in ({}, {"steady": True}, {"steady": True, "open_orders": 1}):
        timed(f"1,000 series, {rules}", lambda x=rules: fit.reorder(target=0.95, lead_time=7, progress=False, **x))
    for limit in (1, None):
        shop = {"target": 0.95, "lead_time": 14, "demand": stats.poisson(1000), "open_orders": limit}
        timed(f"Poisson(1000), open_orders={limit}", lambda x=shop: sw.reorder_policy(**x))
