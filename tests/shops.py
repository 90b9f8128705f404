"""A simulated grocer that keeps real stock, and so shares no code or assumption with the shelf model."""

import numpy as np
import pandas as pd


def grocer(*, stores=4, products=3, days=60, hours=1, mean=8.0, cover=1.3, outages=0.05, growth=0.0, seed=0):
    """Each night a shelf is filled to `cover` times its mean sales, unless the product's supply has failed."""
    rng, shape = np.random.default_rng(seed), (products, stores, days)
    level = mean * rng.lognormal(0, 0.2, (products, stores, 1)) * np.exp(growth * np.arange(days))
    has_failed = (rng.random((products, 1, days)) < outages) & (rng.random(shape) < 0.9) & (np.arange(days) > 0)
    stock = np.ceil(cover * level) * ~(has_failed | (rng.random(shape) < outages / 5))
    busy = rng.lognormal(0, 0.25, (1, stores, days))
    wanted = rng.poisson((level * busy / hours)[..., None], (*shape, hours))
    so_far = np.minimum(wanted.cumsum(axis=-1), stock[..., None])
    units = np.diff(so_far, prepend=0, axis=-1)
    dates = pd.date_range("2024-01-01", periods=days).to_numpy()[:, None]
    dates = dates + (np.arange(hours) + 9 * (hours > 1)) * np.timedelta64(1, "h")
    names = [[f"product_{x}" for x in range(products)], [f"store_{x}" for x in range(stores)], dates.ravel()]
    rows = pd.MultiIndex.from_product(names, names=["product", "store", "date"]).to_frame(index=False)
    return rows.assign(units=units.ravel(), out_of_stock=(so_far - units == stock[..., None]).ravel())


def sales_of(rows):
    return rows.drop(columns="out_of_stock")


def findings_of(rows):
    return rows[["date", "store", "product", "out_of_stock"]]
