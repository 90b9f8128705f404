"""The substitution model on simulated data. Name the parts to run, or none for all."""

import dataclasses
import itertools
import sys
import time
import warnings

import numpy as np
import pandas as pd
from common import announce, seconds_per_call

import shelfwise as sw
from shelfwise.batch.workers import run_each
from shelfwise.models.substitution.data import SubstitutionData

MODEL = sw.SubstitutionLogit(fixed=["brand_1", "brand_2"], random=["purchase", "price"], store_traits=["income"])
NAIVE = dataclasses.replace(MODEL, ignore_stockouts=True)


def timed_fit(model, data, **options):
    posterior = SubstitutionData.read(model, data).posterior
    posterior.log_density(posterior.centre)  # compiles
    started = time.perf_counter()
    fit = model.fit(data, seed=0, progress=False, **options)
    seconds, table = time.perf_counter() - started, fit.convergence.table.loc[fit.summary()["parameter"]]
    ess = table["ess_bulk"].min()
    print(f"{seconds:.0f} s; population R-hat {table['r_hat'].max():.3f}, ESS {ess:.0f}, {ess / seconds:.2f} a second")
    print(fit)
    return fit


def design():
    for stock in (10, 60, 400):
        truth = MODEL.simulate(stock=stock, seed=stock)
        fit = timed_fit(MODEL, truth.data)
        lost = (
            fit.outcomes(seed=0, progress=False)
            .lost_sales()
            .merge(truth.truth.groupby(["date", "store"], as_index=False)["lost"].sum())
        )
        print(f"The intervals hold {lost['lost'].between(lost['lower'], lost['upper']).mean():.0%} of the lost sales.")
        stores = lost.groupby("store")[["mean", "lost"]].sum().query("lost > 0")
        some = lost[lost["lost"] > 0]
        print(
            f"Lost sales: correlation {lost['mean'].corr(lost['lost']):.3f}; in total {lost['mean'].sum():.0f} against "
            f"{lost['lost'].sum():.0f}; MAPE {(some['mean'] / some['lost'] - 1).abs().mean():.1%} by period, "
            f"{(stores['mean'] / stores['lost'] - 1).abs().mean():.1%} by store\n"
        )


def samplers():
    """Small enough for all three to converge, with random tastes and several sell-outs a period."""
    priors = {
        "theta": sw.Prior("Normal", mu=0, sigma=1),
        "taste_sd": sw.Prior("Gamma", alpha=16, beta=16),
        "shock_sd": sw.Prior("Gamma", alpha=25, beta=50),
    }
    model, means = (
        sw.SubstitutionLogit(fixed=["brand_1"], random=["purchase"], priors=priors),
        {"purchase": -1, "brand_1": 0.5},
    )
    data = model.simulate(products=5, stores=2, periods=5, customers=(20, 24), stock=5, means=means, seed=0).data
    tables = []
    for method in ("nuts", "gibbs", "paper"):
        with warnings.catch_warnings(action="ignore", category=sw.ConvergenceWarning):  # compiles
            model.fit(data, method=method, draws=4, tune=1, chains=1, seed=0, progress=False)
        tables.append(timed_fit(model, data, method=method, cores=1).convergence.table)
    for one, other in itertools.combinations(tables, 2):
        errors = (one["mean"] - other["mean"]) / np.hypot(*(x["sd"] / np.sqrt(x["ess_bulk"]) for x in (one, other)))
        print(
            f"{len(errors)} means, in Monte Carlo errors: {errors.abs().max():.1f} apart at most, sd {errors.std():.2f}"
        )


def gradient():
    calls = {}
    for customers in (100, 10_000, 1_000_000):
        rows = MODEL.simulate(customers=(100, 100), seed=0).data.to_frame().assign(customers=customers)
        posterior = SubstitutionData.read(MODEL, rows).posterior
        calls[customers] = lambda posterior=posterior: posterior.log_density(np.zeros(posterior.size))
    print("ms a gradient, by customers:", {name: round(x * 1000, 2) for name, x in seconds_per_call(calls).items()})


def repeat(seed):
    truth, rows = MODEL.simulate(seed=seed), []
    values = np.hstack([truth.parameters["shock_sd"], truth.parameters["theta"].ravel(), truth.parameters["taste_sd"]])
    for name, model in {"full": MODEL, "ignoring": NAIVE}.items():
        with warnings.catch_warnings(action="ignore", category=sw.ConvergenceWarning):  # one chain has no R-hat
            fit = model.fit(truth.data, seed=seed, chains=1, draws=400, tune=150, progress=False)
        rows.append(fit.summary().assign(model=name, truth=values))
    return pd.concat(rows)


def coverage():
    rows = pd.concat(x.value for x in run_each(repeat, ((str(seed), (seed,)) for seed in range(100, 112)), workers=2))
    rows = rows.assign(covered=rows["truth"].between(rows["lower"], rows["upper"]))
    print(rows.groupby(["model", "parameter"])[["truth", "mean", "covered"]].mean().round(2))
    print(rows.groupby("model")["covered"].mean())


def shampoo():
    truth = MODEL.simulate(products=24, stores=6, customers=(2000, 5000), stock=6, means={"purchase": -10.5}, seed=0)
    rows = truth.data.rows
    out = (rows["units"] == rows["stock"]).groupby([rows["store"], rows["date"]], observed=True).sum()
    print(f"Up to {out.max()} products out at once, {out.mean():.1f} on average")
    print(timed_fit(MODEL, truth.data).summary().round(2))


if __name__ == "__main__":
    announce()
    for part in sys.argv[1:] or ["design", "samplers", "gradient", "coverage", "shampoo"]:
        globals()[part]()
