"""Run a simulated shop on shelfwise's own orders, with default settings."""

import warnings

import pandas as pd

import shelfwise as sw


def follow_orders(shop, *, history, days, refit_every=7, model=None, seed=0, **settings):
    """Fit, score each night and order, as a retailer would. The orders arrive after one whole day.

    Gives the fill rate that they promised and the one achieved on the days that they covered, and the mean stock on
    the book in days of demand.
    """
    model = model or sw.ShelfHMM()
    records, orders, truths = [shop.run(history)[0]], [], []
    for day in range(days):
        if day % refit_every == 0:
            fits = model.fit(pd.concat(records), method="fast", seed=seed, progress=False)
        stock = shop.stock()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*series have a negative 'on_hand'", sw.DataWarning)
            orders.append(fits.orders(stock, lead_time=1, **settings, seed=seed + day))
        shop.order(orders[-1])
        tonight, truth = shop.run(1)
        fits.score(tonight, progress=False)
        records.append(tonight)
        truths.append(truth)
    truths.append(shop.run(1)[1])
    promised, achieved = pd.concat(orders), pd.concat(truths[1:])
    return {
        "promised": 1 - promised["lost"].sum() / promised["demand"].sum(),
        "achieved": 1 - achieved["lost"].sum() / achieved["demand"].sum(),
        "days of stock": pd.concat(records[2:])["stock"].mean() / achieved["demand"].mean(),
    }
