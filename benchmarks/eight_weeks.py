"""Three simulated shops follow shelfwise's own orders for eight weeks, with default settings and a target of 95%.

    python benchmarks/eight_weeks.py [--village] [SEED ...]

The fresh shop is also run with `stock=False`, to show what its stock column is worth. The village shops have
no such column, and deliveries twice a week. They are set beside ordering up to so many days of a smoothed mean.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from common import announce

import shelfwise as sw

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.following import follow_orders
from tests.shops import FreshShop
from tests.village import Village, by_days_of_cover, by_shelfwise

RUN = {"history": 140, "days": 56, "target": 0.95}


def village(seed):
    """The rule's days of cover are tuned in hindsight, to the fill rate that shelfwise achieved."""
    with tempfile.TemporaryDirectory() as folder:
        ours = by_shelfwise(Village(seed=seed), Path(folder), RUN["days"], RUN["target"])
    rule = pd.DataFrame([by_days_of_cover(Village(seed=seed), RUN["days"], x) for x in np.arange(4, 20, 0.5)])
    return ours | {"the rule's days": np.interp(ours["achieved"], rule["achieved"].cummax(), rule["days of stock"])}


if __name__ == "__main__":
    announce()
    found = {}
    for seed in [int(x) for x in sys.argv[1:] if x[0] != "-"] or (1, 2):
        found["village", seed] = village(seed)
        if "--village" in sys.argv:
            continue
        found["fresh shop", seed] = follow_orders(FreshShop(seed=seed), shelf_life=2, **RUN)
        blind = sw.ShelfHMM(stock=False)
        found["fresh shop, stock=False", seed] = follow_orders(FreshShop(seed=seed), shelf_life=2, model=blind, **RUN)
        found["supermarket", seed] = follow_orders(sw.studies.Supermarket(stores=4, products=20, seed=seed), **RUN)
    print(pd.DataFrame(found).T.sort_index().round(3).to_string())
