"""Sections 4 and 5 of Musalem et al. (2010), whose shampoo data are not public, on section 3.5's simulated design."""

import numpy as np
import pandas as pd
from common import announce
from substitution import MODEL, NAIVE

import shelfwise as sw
from shelfwise.models.substitution.simulate import serve

PERIOD, DISCOUNT, QUIET = ["date", "store"], 0.2, {"seed": 0, "progress": False}
MARGIN = np.linspace(0.5, 1.4, 10)  # by product, since the design has no costs


def show(title, table):
    print(f"\n{title}\n{table.round(3).to_string()}", flush=True)


def visits(day, true, rng):
    """A day's customers at the true parameters: their utilities, with nothing last, and their tastes for price."""
    count = int(day["customers"].iloc[0])
    tastes = [1, day["income"].iloc[0]] @ true["theta"] + rng.normal(0, [0, 0, *true["taste_sd"]], (count, 4))
    covariates = day.assign(purchase=1)[[*MODEL.fixed, *MODEL.random]].to_numpy()
    utilities = rng.gumbel(size=(count, len(day) + 1))
    utilities[:, :-1] += tastes @ covariates.T + rng.normal(0, true["shock_sd"], len(day))
    return utilities, tastes[:, -1]


def figure_1(fit, days):
    outcomes = fit.outcomes(**QUIET)
    true = days.groupby("out")[["lost", "demand"]].sum()
    found = outcomes.lost_by_products_out().set_index("products_out")
    show("Figure 1: the share of demand lost", found.assign(true=true["lost"] / true["demand"]))
    days = days.assign(
        found_lost=outcomes.lost_sales().set_index(PERIOD)["mean"],
        found_demand=outcomes.demand(PERIOD).set_index(PERIOD)["mean"],
    )
    for many, x in days.groupby(days["out"] > 5).sum().iterrows():  # the two figures in the paper's text
        print(f"Over five out, {many}: {x.found_lost / x.found_demand:.1%}; true {x.lost / x.demand:.1%}")


def table_5(fit, rows, true):
    """A forecast of the busiest store's days, against 400 runs of them."""
    rows, rng = rows[rows["store"] == rows.loc[rows["customers"].idxmax(), "store"]], np.random.default_rng(0)
    flows = np.zeros((len(MARGIN) + 1,) * 2)
    for day in [day for _, day in rows.groupby("date")] * 400:
        utilities = visits(day, true, rng)[0]
        np.add.at(flows, (utilities.argmax(axis=1), serve(utilities, day["stock"].to_numpy())[0]), 1 / 400)
    outcomes = fit.outcomes(rows, **QUIET)
    shares = outcomes.switching()["mean"].to_numpy().reshape(len(MARGIN), -1)
    demand, wanted = outcomes.demand()["mean"].to_numpy(), flows[:-1].sum(axis=1)
    margin_lost = outcomes.margin_lost(dict(zip(outcomes.products, MARGIN, strict=True)))["mean"].to_numpy()
    true_shares = flows[:-1] / wanted[:, None]
    table = {
        "first choice": (shares.diagonal(), true_shares.diagonal()),
        "nothing": (shares[:, -1], true_shares[:, -1]),
        "demand": (demand, wanted),
        "margin lost": (margin_lost / demand / MARGIN, 1 - true_shares[:, :-1] @ MARGIN / MARGIN),
    }
    columns = {name: pd.DataFrame(np.transpose(x), outcomes.products, ["found", "true"]) for name, x in table.items()}
    show(f"Table 5, for {rows['store'].iloc[0]}", pd.concat(columns, axis=1))
    error = np.abs(shares - true_shares)
    print(f"The {error.size} shares are off by {error.mean():.3f} on average and {error.max():.3f} at most")


def true_discounts(day, true, runs=4000):
    """The share of lost customers who buy the discounted product, the net fall in lost sales, and a day's profit.

    The net fall also counts the stock that a discount frees elsewhere, and the buyers whom it leaves an empty shelf.
    """
    rng, stock, cuts = np.random.default_rng(0), day["stock"].to_numpy(), np.diag([*DISCOUNT * day["price"], 0])
    margin, lost, (won, net, gain) = np.append(MARGIN, 0), 0, np.zeros((3, len(day)))
    for _ in range(runs):
        utilities, price_taste = visits(day, true, rng)
        before = serve(utilities, stock)[0]
        wants = utilities.argmax(axis=1) < len(day)
        is_lost = wants & (before == len(day))
        lost += is_lost.sum()
        for at, cut in enumerate(cuts[:-1]):
            after = serve(utilities - np.outer(price_taste, cut), stock)[0]
            won[at] += (after[is_lost] == at).sum()
            net[at] += is_lost.sum() - (after[wants] == len(day)).sum()
            gain[at] += (margin - cut)[after].sum() - margin[before].sum()
    table = {"true_recaptured": won / lost, "true_net": net / lost, "true_profit_change": gain / runs}
    return day.set_index("product")[["price", "stock"]].assign(**table)


def discounts(fit, rows, days, true, copies=30):
    """As the paper has: the day with most products out, and one with a single product out. Ties go to most demand."""
    days = days.sort_values(["out", "demand"])
    for date, store in (days.index[-1], days.query("out == 1").index[-1]):
        day = rows[(rows["date"] == date) & (rows["store"] == store)]
        margin = dict(zip(day["product"], MARGIN, strict=True))
        # The simulator keeps no shocks, so only a forecast has a truth. Copies of the day average over the shocks.
        plan = pd.concat(day.assign(date=date + pd.Timedelta(days=n)) for n in range(copies))
        past, forecast = (
            x.discounts(DISCOUNT, margin=margin).set_index("product")[["recaptured", "profit_change"]]
            for x in (fit.outcomes(store=store, date=date, **QUIET), fit.outcomes(plan, **QUIET))
        )
        table = past.join((forecast / [1, copies]).add_prefix("forecast_")).join(true_discounts(day, true))
        out = ", ".join(day.query("units == stock")["product"])
        show(
            f"Discounts in {store} on {date:%Y-%m-%d}, with a profit of {day['units'] @ MARGIN:.1f}; out: {out}", table
        )
        for name in forecast:
            error = (table[f"forecast_{name}"] - table[f"true_{name}"]).abs()
            print(f"The forecast's {name} is off by {error.max():.3f} at most")


def bayes_factor(fits, true):
    values = np.hstack([true["shock_sd"], true["theta"].ravel(), true["taste_sd"]])
    for name, fit in fits.items():
        table = fit.summary().assign(true=values)
        held = table["true"].between(table["lower"], table["upper"])
        show(f"Table 2, {name}: the intervals hold {held.sum()} of {len(held)}. {fit.convergence}", table)
    show("The difference is the log Bayes factor", sw.compare(fits, by="lmd", **QUIET))


if __name__ == "__main__":
    announce()
    truth = MODEL.simulate(stock=10, seed=10)  # the first data set of substitution.py
    fits = {name: model.fit(truth.data, **QUIET) for name, model in {"full": MODEL, "ignoring": NAIVE}.items()}
    rows = truth.data.to_frame().astype({"store": str, "product": str}).sort_values([*PERIOD, "product"])
    days = rows.assign(out=rows["units"] == rows["stock"]).merge(truth.truth)
    days = days.groupby(PERIOD)[["out", "lost", "demand"]].sum()
    figure_1(fits["full"], days)
    table_5(fits["full"], rows, truth.parameters)
    discounts(fits["full"], rows, days, truth.parameters)
    bayes_factor(fits, truth.parameters)
