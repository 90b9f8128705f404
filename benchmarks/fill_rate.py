"""The exact fill rate's speed, the paper's experiment, censoring's bias, and policies replayed on real series."""

import contextlib
import itertools
import sys
import time
import warnings

import numpy as np
import pandas as pd
from common import announce, data_folder
from scipy import stats

import shelfwise as sw

LEAD_TIME, TARGETS = 1, (0.8, 0.9, 0.95)


def speed():
    cases = sw.studies.fill_rate_cases()
    distributions = {pair: stats.nbinom(*pair) for pair in zip(cases["r"], cases["theta"], strict=True)}
    work = {
        "1,360 calls": lambda: [
            sw.fill_rate(x.reorder_point, x.order_up_to, lead_time=x.lead_time, demand=distributions[x.r, x.theta])
            for x in cases.itertuples()
        ],
        "fill_rate_cases": sw.studies.fill_rate_cases,
        **{
            f"s = {s}, S = 5,000": lambda s=s: sw.fill_rate(s, 5000, lead_time=2, demand=stats.nbinom(2, 0.002))
            for s in (1155, 2499)
        },
    }
    for name, call in work.items():
        started = time.perf_counter()
        call()
        print(f"{name}: {time.perf_counter() - started:.2f} s")


def experiment():
    study = sw.studies.fill_rate_corrections(seed=0, progress=False)
    print(study, *(fit.summary().round(9) for fit in study.fits.values()), sep="\n")
    for by in ("waic", "lmd"):
        print(sw.compare(study.fits, by, seed=0, progress=False).round(2).to_string())


def case_study():
    """Sections 5 and 6.2, on public weekly sales in place of the paper's."""
    pasta = pd.read_csv(data_folder() / "pasta/daily_sales.csv.gz", parse_dates=["date"])
    pasta["date"] = pasta["date"].dt.to_period("W").dt.start_time
    pasta = pasta[pasta["date"].isin(np.unique(pasta["date"])[-174:-1])]  # 173 whole weeks
    pasta = pasta.groupby(["date", "product"], as_index=False)["units"].sum()
    for sales in (sw.read_sales(pasta), sw.read_sales(data_folder() / "vn2/sales.csv")):
        study = sw.studies.fill_rate_case_study(sales, seed=0, progress=False)
        points = study.figure(11)
        bias = (points["no_undershoot"] - points["achieved"]).groupby(points["no_undershoot"].round(1))
        print(study, bias.agg(["mean", "size"]).T.round(3), sep="\n")
        inverse = sw.FillRateCorrection(inverse=True).fit(study.training_cases, seed=0, progress=False)
        histories, rows = sales.to_frame().dropna(subset="units").groupby(["store", "product"])["units"], []
        for x, target in itertools.product(study.test_cases[:100].itertuples(), (0.75, 0.85)):
            history, lead = histories.get_group((x.store, x.product)).to_numpy(), {"lead_time": x.lead_time}
            with contextlib.suppress(sw.InputError):  # this S cannot meet the target
                points = [
                    sw.reorder_point(x.order_up_to, target=target, demand=history, method=method, **lead)
                    for method in ("no_undershoot", inverse)
                ]
                rows.append((target, *(sw.replay_policy(s, x.order_up_to, history=history, **lead) for s in points)))
        print(pd.DataFrame(rows, columns=["target", "s_0", "s_LR"]).groupby("target").agg(["mean", "size"]).round(3))


def censoring():
    truth = sw.Demand().simulate(stores=20, products=10, seed=0)
    print(f"{(truth.data.rows['units'] == truth.data.rows['stock']).mean():.0%} of periods ran out")
    for stockouts in ("ignore", "missing", "censored"):
        fit = sw.Demand(stockouts=stockouts).fit(truth.data, method="fast", seed=0)
        rows = fit.reorder(target=0.95, lead_time=2, steady=True, progress=False).merge(truth.parameters["series"])
        true = [
            sw.fill_rate(
                x.reorder_point, x.order_up_to, lead_time=2, demand=stats.nbinom(x.shape, x.shape / (x.shape + x.mean))
            )
            for x in rows.itertuples()
        ]
        print(
            f"{stockouts}: mean demand {(rows['mean_demand'] / rows['mean']).mean() - 1:+.1%}; "
            f"achieves {np.mean(true):.3f} of 0.95"
        )


def replayed(training, later, inspections):
    """Equation 1 and its correction get the plain moments of raw sales. Every method chooses its own (s, S)."""
    fit = sw.Demand().fit(training, inspections=inspections, method="fast", seed=0)
    histories = {key: rows["units"].to_numpy() for key, rows in later.groupby(["store", "product"])}
    moments = training.to_frame().groupby(["store", "product"])["units"].agg(["mean", "var"]).query("mean > 0")
    keys = [key for key in moments.index if key in histories and histories[key].any()]
    distributions = {
        key: stats.nbinom(m * m / (v - m), m / v) if v > m else stats.poisson(m)
        for key, m, v in moments.loc[keys].itertuples()
    }
    rows = []
    for target in TARGETS:
        policies = {
            name: {
                key: sw.reorder_policy(target=target, lead_time=LEAD_TIME, demand=distribution, method=name)[:2]
                for key, distribution in distributions.items()
            }
            for name in ("no_undershoot", "cubic", "exact")
        }
        with warnings.catch_warnings(action="ignore", category=sw.DataWarning):  # series that never sold are not scored
            for name in ("steady", "default") if target == TARGETS[-1] else ("steady",):  # the default takes minutes
                table = fit.reorder(target=target, lead_time=LEAD_TIME, steady=name == "steady", progress=False)
                table = table.set_index(["store", "product"]).loc[keys, ["reorder_point", "order_up_to"]]
                policies[name] = {key: policy for key, *policy in table.dropna().astype(int).itertuples()}
        for name, chosen in policies.items():
            runs = [
                sw.replay_policy(*policy, lead_time=LEAD_TIME, history=histories[key]) for key, policy in chosen.items()
            ]
            served = np.average(runs, weights=[histories[key].sum() for key in chosen])
            rows.append((target, name, len(runs), served, np.mean(runs), np.mean([run.mean_stock for run in runs])))
    print(pd.DataFrame(rows, columns=["target", "method", "series", "all demand", "mean series", "stock"]).round(3))


def real():
    parts = sw.read_sales(data_folder() / "carparts/monthly.csv", start="first_row")
    replayed(parts.until("2000-12-31"), parts.after("2000-12-31").to_frame().dropna(), None)
    sales = sw.read_sales(data_folder() / "vn2/sales.csv")
    labels = sw.read_inspections(data_folder() / "vn2/in_stock.csv", values="in_stock")
    end = sales.rows["date"].max() - pd.Timedelta(weeks=8)  # the last eight weeks have no real flags
    cut = end - pd.Timedelta(weeks=52)
    # Demand is unknown in a week that was out of stock, so the replay skips it.
    replayed(
        sales.until(cut),
        sales.until(end).after(cut).to_frame().merge(labels.to_frame()).query("not out_of_stock"),
        labels,
    )


if __name__ == "__main__":
    announce()
    for part in sys.argv[1:] or ["speed", "experiment", "case_study", "censoring", "real"]:
        globals()[part]()
