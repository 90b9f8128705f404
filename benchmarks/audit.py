"""The audit formulas' speed, what the long-run rule saves, the paper's study, and audits on FreshRetailNet."""

import sys
import time

import numpy as np
import pandas as pd
from common import TRAIN_UNTIL, announce, data_folder

import shelfwise as sw
from shelfwise.diagnostics.scores import calibration_curve
from shelfwise.models.audit.data import PRIOR_OOS_BY_PERIOD
from shelfwise.models.audit.runs import zero_counts

AUDITS = 3000


def speed():
    rng, size = np.random.default_rng(0), 10**6
    chain = {"p": rng.uniform(0.05, 0.9, size), "w": rng.uniform(0.005, 0.1, size), "r": rng.uniform(0.9, 1, size)}
    sw.audit_threshold(cost=1, margin=1, mean_nonzero=3, p=0.4, w=0.05)
    sw.studies.audit_policies(runs=2, seed=0)
    started = time.perf_counter()
    sw.audit_threshold(cost=1, margin=1, mean_nonzero=3, prior_oos=0.05, **chain)
    middle = time.perf_counter()
    study = sw.studies.audit_policies(seed=0)
    print(f"A million thresholds: {middle - started:.2f} s. The study: {time.perf_counter() - middle:.2f} s.")
    for values in ("cost_rate", "threshold"):
        print(study.pivot(index=["demand", "policy"], columns="cost", values=values).round(3))


def rules():
    rows = []
    for p, w, r, cost in ((0.4, 0.05, 1, 1), (0.4, 0.05, 0.9, 1), (0.8, 0.01, 1, 1), (0.4, 0.05, 0.9, 5)):
        chain, costs = {"p": p, "w": w, "r": r}, {}
        for name, rule in {"paper": {"prior_oos": w}, "filter": {}, "long run": {"rule": "long_run"}}.items():
            z = sw.audit_threshold(cost=cost, margin=1, mean_nonzero=3, **chain, **rule)
            run = sw.ZeroSalesAudit().simulate(stores=500, periods=2000, audit_after=z, seed=0, **chain)
            costs |= {f"{name} z": z, name: (cost * len(run.data) + run.truth["lost"].sum()) / len(run.truth)}
        rows.append({**chain, "cost": cost, **costs})
    print(pd.DataFrame(rows).round(4).to_string())


def labelled_zeros(pattern):
    """The sales, audits drawn from the first 60 days, and the labelled periods without a sale in the last 30."""
    sales = sw.read_sales(data_folder() / "freshretail" / pattern.format("sales"))
    labels = sw.read_inspections(data_folder() / "freshretail" / pattern.format("shelf")).to_frame()
    rows = zero_counts(sales).merge(labels).query("sold == 0").dropna(subset="before")
    rows = rows.assign(zeros=rows["before"].astype(int) + 1)
    is_later = rows["date"] >= pd.Timestamp(TRAIN_UNTIL) + pd.Timedelta(days=1)
    # Undated, because these audits restocked nothing
    audits = rows[~is_later].sample(min(AUDITS, (~is_later).sum()), random_state=0)
    return sales, audits[["store", "product", "zeros", "out_of_stock"]], rows[is_later]


def scored(fit, later):
    zeros = np.unique(later["zeros"])
    table = pd.concat(fit.oos_given_zeros(part) for part in np.array_split(zeros, len(zeros) // 20 + 1))
    return later.merge(table, how="left")["mean"].to_numpy()


def calibration(found, empty):
    curve = calibration_curve(empty, found, 10)
    gap = np.average((curve["predicted"] - curve["found"]).abs(), weights=curve["inspections"])
    return f"mean {found.mean():.3f}, gap {gap:.3f}, Brier {np.mean((found - empty) ** 2):.3f}"


def defaults():
    """The command's P(OOS) is chosen on city_learn, and scored on city_score."""
    for city in ("city_learn", "city_score"):
        for period, name in (("hour", "hourly"), ("day", "daily")):
            sales, audits, later = labelled_zeros(f"{city}/{name}_{{}}.csv.gz")
            training, later = sales.until(TRAIN_UNTIL), later[~later["delisted"]]  # `visits` ranks none of those
            empty, filtered, paper = later["out_of_stock"].to_numpy(), {"formula": "filter"}, {"formula": "paper"}
            print(f"{city} by the {period}: {len(later):,} zeros, {empty.mean():.3f} empty")
            rivals = {"filter": (filtered, None), "default": ({}, None)}
            if period == "hour":
                rivals |= {"filter, audits": (filtered, audits), "paper, audits": (paper, audits)}
            for label, (settings, given) in rivals.items():
                fit = sw.ZeroSalesAudit(**settings).fit(given, sales=training, method="fast", seed=0)
                found = scored(fit, later)
                print(f"  {label}: {calibration(found, empty)}", flush=True)
                if label == "filter" and city == "city_learn":
                    tenths = np.arange(1, 10)[:, None] / 10
                    weighted = tenths * found / (tenths * found + (1 - tenths) * (1 - found))
                    print("  the best P(OOS):", tenths[((weighted - empty) ** 2).mean(axis=1).argmin(), 0])


def real():
    sales, audits, later = labelled_zeros("hourly_{}.csv.gz")
    training, empty, scores = sales.until(TRAIN_UNTIL), later["out_of_stock"].to_numpy(), {}
    for formula in ("filter", "paper"):
        for name, (pool, given) in {"audits": (None, None), "audits and sales": ("series", training)}.items():
            fit = sw.ZeroSalesAudit(formula=formula, pool=pool).fit(audits, sales=given, seed=0, progress=False)
            scores[f"{formula}, {name}"] = scored(fit, later)
            print(
                formula,
                name,
                fit.convergence,
                {x: round(float(fit.posterior[x].mean()), 3) for x in fit.data.parameters},
            )
    chain = sw.ZeroSalesAudit(pool="series").fit(sales=training, method="fast", seed=0).summary()
    chain = later.merge(
        chain.pivot(index=["store", "product"], columns="parameter", values="mean").reset_index(), how="left"
    )
    for name, prior in {
        "filter, sales": None,
        "paper, sales, the command's P(OOS)": PRIOR_OOS_BY_PERIOD["hour"],
        "paper, sales, P(OOS) the hit rate": audits["out_of_stock"].mean(),
    }.items():
        scores[name] = sw.oos_given_zeros(later["zeros"], **{x: chain[x] for x in "wpr"}, prior_oos=prior)
    hmm = sw.ShelfHMM().fit(training, method="fast", seed=0, progress=False)
    scores["HMM"] = later.merge(hmm.oos_probability(sales.after(TRAIN_UNTIL)), how="left")["p_oos"].to_numpy()

    def hits(alarm):
        """Audit once in each run of zeros, at its first alarm."""
        run = (later["zeros"].diff() != 1).cumsum().to_numpy()
        first = np.flatnonzero(alarm)[np.unique(run[alarm], return_index=True)[1]]
        return len(first), empty[first].mean()

    budget, rate = hits(later["zeros"].to_numpy() >= 6)
    print(f"{len(later):,} zero-sale hours, {empty.mean():.3f} empty. After 6 zeros: {budget} audits, {rate:.3f} hits")
    for name, found in scores.items():
        tried = [hits(found > level) for level in np.quantile(found, np.linspace(0.3, 0.99, 200))]
        count, rate = min(tried, key=lambda x: abs(x[0] - budget))
        print(f"{name}: {calibration(found, empty)}; {count} audits, {rate:.3f} hits")


if __name__ == "__main__":
    announce()
    for part in sys.argv[1:] or ["speed", "rules", "real", "defaults"]:
        globals()[part]()
