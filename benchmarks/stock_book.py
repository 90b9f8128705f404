"""What a stock book adds, in a simulated supermarket: to detection, to causes, and to the sales that visits recover.

python benchmarks/stock_book.py [detection] [visits]
"""

import copy
import sys
import warnings

import numpy as np
import pandas as pd
from common import announce
from sklearn.metrics import average_precision_score

import shelfwise as sw

SERIES, KEYS, BOOK = ["store", "product"], ["date", "store", "product"], ["stock", "received", "counted"]
FITTED, SCORED, SEEDS = 240, 120, (1, 2)
VISITS, WEEKS = (1, 3), 10  # a day, among 180 shelves
LISTS = ("no visits", "the rule", "the rule, with the book", "shelfwise")


def fitted(records):
    sales = sw.read_sales(records, **{"stock_at": "opening"} if "stock" in records else {})
    return sw.ShelfHMM().fit(sales, method="fast", seed=0, progress=False)


def rule(records, since_visit=False):
    """The days without a sale, times the mean with a half-life of 14 days as it stood at the last sale."""
    rows = records.sort_values(["product", "store", "date"])
    series, is_sold = rows.groupby(SERIES).ngroup(), rows["units"] > 0
    rate = rows["units"].groupby(series).ewm(halflife=14).mean().droplevel(0).where(is_sold).groupby(series).ffill()
    restarts = is_sold | (since_visit & (rows["counted"] > 0))
    return (~is_sold).groupby([series, restarts.cumsum()]).cumsum() * rate.fillna(0)


def detection(seed):
    records, truth = sw.studies.Supermarket(products=30, seed=seed).run(FITTED + SCORED)
    late, late_truth = sw.studies.Supermarket(products=30, late=1, seed=seed).run(FITTED + SCORED)
    is_later, rng = records["date"] >= records["date"].min() + pd.Timedelta(days=FITTED), np.random.default_rng(seed)

    def precision(score, records=records, truth=truth):
        chosen = {"book above zero": is_later & (records["stock"] > 0), "all": is_later}
        return {name: average_precision_score(truth["out_of_stock"][x], score[x]) for name, x in chosen.items()}

    def detected(rows):
        found = fitted(rows[~is_later]).detect(rows[is_later])
        return records[KEYS].merge(found, how="left").fillna({"p_oos": 0})

    is_monday, whole = records["date"].dt.day_of_week == 0, detected(records)
    others = {
        "sales alone": records.drop(columns=BOOK),
        "stock alone": records.drop(columns=BOOK[1:]),
        "deliveries alone": records.drop(columns=BOOK[::2]),
        "a weekly book": records.drop(columns="counted").assign(stock=records["stock"].where(is_monday)),
        "a book of noise": records.assign(**{x: rng.permutation(records[x]) for x in BOOK}),
    }
    table = {
        "the rule": precision(rule(records)),
        "an empty book, then the rule": precision(rule(records) + 1e3 * records.eval("stock <= 0 and units == 0")),
        "the whole book": precision(whole["p_oos"]),
        **{name: precision(detected(rows)["p_oos"]) for name, rows in others.items()},
        "every delivery booked late": precision(detected(late)["p_oos"], late, late_truth),
    }
    is_alert = whole["alert"].eq(True)
    causes = pd.crosstab(whole["cause"][is_alert], truth["cause"][is_alert].replace("", "stocked").rename("true"))
    return pd.DataFrame(table).T, causes


def visits(seed, count):
    """The units lost under each list. With the book, the rule skips an empty one, and starts again after a count."""
    start = sw.studies.Supermarket(products=30, seed=seed)
    history, lost = start.run(FITTED)[0], {}
    for name in LISTS:
        shop, records, lost[name] = copy.deepcopy(start), history, 0
        fits = fitted(history) if name == "shelfwise" else None
        for _ in range(7 * WEEKS):
            night, truth = shop.run(1)
            records, lost[name] = pd.concat([records, night], ignore_index=True), lost[name] + truth["lost"].sum()
            if name == "shelfwise":
                shop.visit(fits.score(night, cores=1, progress=False).detections.nlargest(count, "to_save"))
            elif name != "no visits":
                score = rule(records) if name == "the rule" else rule(records, True) * (records["stock"] > 0)
                shop.visit(records.assign(score=score).tail(len(night)).nlargest(count, "score"))
    return lost


if __name__ == "__main__":
    announce()
    warnings.simplefilter("ignore", sw.DataWarning)  # of products with few sales
    if "detection" in (parts := sys.argv[1:] or ["detection", "visits"]):
        tables, causes = zip(*map(detection, SEEDS), strict=True)
        print((sum(tables) / len(SEEDS)).round(3), pd.concat(causes).groupby(level=0).sum(), sep="\n", flush=True)
    for count in VISITS if "visits" in parts else ():
        lost = pd.DataFrame([visits(seed, count) for seed in SEEDS]).sum()
        print(
            f"\nUnits recovered by {count} a day, of {lost.iloc[0]:,.0f} lost:\n{lost.iloc[0] - lost[1:]}", flush=True
        )
