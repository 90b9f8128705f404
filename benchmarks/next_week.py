"""Next week's forecast at four retailers, beside AutoETS and Chronos-2.

python benchmarks/next_week.py [NAME ...] [--no-peers] [--no-refit]

The peers come with the `peers` extra.
"""

import sys
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from common import announce, data_folder

import shelfwise as sw
from shelfwise.diagnostics.backtests import LEVELS, QUANTILES, Backtest

KEYS, HISTORY, WEEK = ["date", "store", "product"], 730, 7


class Contest(NamedTuple):
    first: str  # of four origins
    step: int
    known: list[str]


CONTESTS = {
    "pasta": Contest("2018-02-11", 84, ["promotion"]),
    "bakeries": Contest("2018-06-10", 98, ["promotion", "holiday", "school_holiday"]),
    "m5": Contest("2016-03-27", 7, ["price", "snap", "holiday"]),
    "city_score": Contest("2024-05-26", 7, ["holiday", "price"]),
}


def read(path):
    return pd.read_csv(data_folder() / f"{path}.csv.gz", dtype=dict.fromkeys(KEYS[1:], str), parse_dates=["date"])


def sales_and_shelves(name):
    if name == "m5":
        sales = pd.read_parquet(data_folder() / "m5/daily_sales.parquet")
        every_fifteenth = sorted(sales["product"].unique())[::15]
        return sales[sales["product"].isin(every_fifteenth)], None
    if name != "city_score":
        return read(f"{name}/daily_sales"), None
    sales, covariates, shelves = (read(f"freshretail/{name}/daily_{x}") for x in ("sales", "covariates", "shelf"))
    sales = sales.merge(covariates[[*KEYS, "price"]])
    sales["price"] = sales["price"].where(sales.groupby("product")["price"].transform("max") > 0)  # gifts have none
    return sales, shelves[KEYS].assign(out_of_stock=shelves["hours_out"] > 0)


def auto_ets(past, coming):
    from statsforecast.models import AutoETS

    parts = []
    for key, own in past.groupby("id"):
        found = AutoETS(season_length=WEEK).forecast(own["units"].to_numpy(float), WEEK, level=[20, 40, 60, 80])
        names = [*(f"lo-{x}" for x in (80, 60, 40, 20)), "mean", *(f"hi-{x}" for x in (20, 40, 60, 80))]
        quantiles = {q: found[x] for q, x in zip(QUANTILES, names, strict=True)}
        parts.append(coming.loc[coming["id"] == key, ["id", "date"]].assign(mean=found["mean"], **quantiles))
    return pd.concat(parts)


def chronos(past, coming):
    from chronos import Chronos2Pipeline

    names = {"id_column": "id", "timestamp_column": "date", "target": "units"}
    pipeline = Chronos2Pipeline.from_pretrained("amazon/chronos-2", device_map="cpu")
    found = pipeline.predict_df(past, coming, prediction_length=WEEK, quantile_levels=LEVELS.tolist(), **names)
    return found.rename(columns={"predictions": "mean"} | dict(zip(map(str, LEVELS), QUANTILES, strict=True)))


def by_peer(peer, sales, known, scored):
    """For the rows that shelfwise was scored on. A day with no row sold nothing."""
    parts, cells = [], sales.assign(id=sales["product"] + "/" + sales["store"]).set_index(["id", "date"])
    for origin, rows in scored.assign(id=scored["product"] + "/" + scored["store"]).groupby("origin"):
        days = pd.date_range(end=origin + pd.Timedelta(WEEK, "D"), periods=HISTORY + WEEK)
        grid = pd.MultiIndex.from_product(
            [rows["id"].unique(), days[days >= sales["date"].min()]], names=["id", "date"]
        )
        table = cells[["units", *known]].reindex(grid).fillna(0.0).astype(float).reset_index()
        found = peer(table[table["date"] <= origin], table[table["date"] > origin].drop(columns="units"))
        found = found[["id", "date"]].assign(**{x: np.maximum(found[x].to_numpy(), 0) for x in ["mean", *QUANTILES]})
        parts.append(rows[["origin", *KEYS, "id", "sold"]].merge(found).assign(method=peer.__name__))
    return pd.concat(parts)


if __name__ == "__main__":
    announce()
    for name in [x for x in sys.argv[1:] if x[0] != "-"] or CONTESTS:
        (first, step, known), (sales, shelves) = CONTESTS[name], sales_and_shelves(name)
        sales = sales.filter([*KEYS, "units", "category", *known])
        added = [x for x in known if x in ("school_holiday", "snap")]  # the others are covariates by their names
        options = {"origins": pd.date_range(first, periods=4, freq=f"{step}D"), "refit": "--no-refit" not in sys.argv}
        with warnings.catch_warnings(action="ignore", category=sw.DataWarning):  # of prices beyond those fitted
            model = sw.ShelfHMM(terms=[sw.terms.Covariate(x) for x in added])
            options |= {"history": HISTORY, "known": known, "inspections": shelves}
            found = sw.backtest(model, sales, seed=0, progress=False, **options)
        ours = found.rows.query("method == 'shelfwise'")
        peers = [] if "--no-peers" in sys.argv else [by_peer(x, sales, known, ours) for x in (auto_ets, chronos)]
        found = Backtest(pd.concat([found.rows, *peers], ignore_index=True), found.converged)
        by_origin = found.by("origin").pivot(index="method", columns="origin", values=["wql", "wape"])
        print(f"\n{name}\n{found.table.round(3)}\n{by_origin.round(3).to_string(header=False)}", flush=True)
