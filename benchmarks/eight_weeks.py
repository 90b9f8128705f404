"""Two simulated shops follow shelfwise's own orders for eight weeks, with default settings and a target of 95%.

    python benchmarks/eight_weeks.py [SEED ...]

The fresh shop is also run with `stock=False`, to show what its stock column is worth.
"""

import sys
from pathlib import Path

import pandas as pd
from common import announce

import shelfwise as sw

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.following import follow_orders
from tests.shops import FreshShop

RUN = {"history": 140, "days": 56, "target": 0.95}

if __name__ == "__main__":
    announce()
    found = {}
    for seed in map(int, sys.argv[1:] or (1, 2)):
        found["fresh shop", seed] = follow_orders(FreshShop(seed=seed), shelf_life=2, **RUN)
        blind = sw.ShelfHMM(stock=False)
        found["fresh shop, stock=False", seed] = follow_orders(FreshShop(seed=seed), shelf_life=2, model=blind, **RUN)
        found["supermarket", seed] = follow_orders(sw.studies.Supermarket(stores=4, products=20, seed=seed), **RUN)
    print(pd.DataFrame(found).T.sort_index().round(3))
