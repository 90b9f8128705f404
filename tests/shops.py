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


def selling_out(*, by="stock", cover=0.95, **settings):
    """A grocer's records, and its demand in the same form: by the hour, or by the day with or without the stock."""
    settings = {"hours": 12, "mean": 12.0, "outages": 0.02, **settings}
    rows, demand = grocer(cover=cover, **settings), sales_of(grocer(**settings | {"cover": 100, "outages": 0}))
    if by == "hour":
        return sales_of(rows), demand
    rows, demand = (
        x.assign(date=x["date"].dt.normalize()).groupby(["product", "store", "date"], as_index=False).sum()
        for x in (rows, demand)
    )
    full = rows.groupby(["product", "store"])["units"].transform("max")
    closing = {"closing_stock": (full - rows["units"]).mask(rows["out_of_stock"] > 0, 0)}
    return sales_of(rows).assign(**closing if by == "stock" else {}), demand


def sales_of(rows):
    return rows.drop(columns="out_of_stock")


def findings_of(rows):
    return rows[["date", "store", "product", "out_of_stock"]]


def supermarket(*, stores=6, products=40, days=365, categories=4, with_book=False, seed=0):
    """Mostly slow movers, ordered weekly from a stock book that unseen losses make wrong until the next count.

    Demand wanders, has promotions and a yearly season by category, and now and then a customer buys in bulk.
    """
    rng, shape = np.random.default_rng(seed), (products, stores)
    dates, category = pd.date_range("2024-01-01", periods=days), np.arange(products) % categories
    usual = rng.lognormal(-0.1, 1.0, (products, 1)) * rng.lognormal(0, 0.3, stores) * rng.lognormal(0, 0.3, shape)
    promotion = np.repeat(rng.random((products, days // 7 + 1)) < 0.1, 7, axis=1)[:, :days]
    phase = 2 * np.pi * (np.arange(days) / 365 + rng.random((categories, 1)))
    log_factor = (
        promotion * rng.normal(rng.uniform(0.4, 1.0, categories)[category], 0.15)[:, None]
        + (rng.uniform(0, 0.4, (categories, 1)) * np.cos(phase))[category]
        + rng.normal(0, 0.015, (products, days)).cumsum(axis=1)
        + np.log([0.85, 0.8, 0.9, 0.95, 1.2, 1.4, 0.9])[dates.day_of_week]
    )
    rate = usual[..., None] * np.exp(log_factor)[:, None] * rng.lognormal(0, 0.1, (stores, days))
    customers = rng.poisson(rate)
    wanted = customers + rng.binomial(customers, 0.2) + rng.binomial(customers, 0.003) * rng.integers(6, 25, rate.shape)

    pack, order_day = rng.choice([4, 6, 12], (products, 1)), rng.integers(7, size=shape)
    expected, due = 1.2 * usual, np.zeros((days + 2, *shape))
    stock = np.ceil(12 * expected + 3)
    book, units, is_empty = stock.copy(), np.zeros(rate.shape, int), np.zeros(rate.shape, bool)
    books = np.zeros(rate.shape)
    for day in range(days):
        stock, book = stock + due[day], book + due[day]
        books[..., day] = book
        is_empty[..., day] = stock == 0
        sold = units[..., day] = np.minimum(wanted[..., day], stock)
        stock, book = stock - sold, book - sold
        stock -= rng.binomial(stock.astype(int), np.where(rng.random(shape) < 0.002, 1.0, 0.002))
        book = np.where(rng.random(shape) < 1 / 45, stock, book)
        expected = np.where(book > 0, 0.95 * expected + 0.05 * sold, expected)
        cover = 9 * expected * (1 + promotion[:, day : day + 9].mean(axis=1, keepdims=True))
        short = cover + 2 * np.sqrt(cover) + 2 - book
        due[day + 2] = np.ceil(short.clip(0) / pack) * pack * (day % 7 == order_day) * (rng.random(shape) > 0.05)
    names = [[f"product_{x:02d}" for x in range(products)], [f"store_{x}" for x in range(stores)], dates]
    rows = pd.MultiIndex.from_product(names, names=["product", "store", "date"]).to_frame(index=False)
    return rows.assign(
        units=units.ravel(),
        promotion=np.broadcast_to(promotion[:, None], rate.shape).ravel() * 1,
        category=np.repeat([f"aisle_{x}" for x in category], stores * days),
        out_of_stock=is_empty.ravel(),
        **{"stock": books.ravel(), "received": np.moveaxis(due[:days], 0, -1).ravel()} if with_book else {},
    )


class FreshShop:
    """Goods that keep for `life` days and come every morning. It takes orders as `sw.studies.Supermarket` does.

    Its book is right. Left to itself it orders about what it lately sold, and so often sells out.
    """

    def __init__(self, *, stores=4, products=6, life=2, seed=0):
        self.rng, self.day = np.random.default_rng(seed), 0
        names = [f"product_{x}" for x in range(products)], [f"store_{x}" for x in range(stores)]
        self.shelves = pd.MultiIndex.from_product(names, names=["product", "store"]).to_frame(index=False)
        self.rate = (self.rng.lognormal(2.3, 0.6, (products, 1)) * self.rng.lognormal(0, 0.3, stores)).ravel()
        self.by_days_left = np.zeros((life, len(self.rate)))
        self.due = [self.rate.round(), self.rate.round()]
        self.usual = self.rate.copy()

    def run(self, days):
        """Give the records, with the opening `stock` and what was `received`; and the truth."""
        table = pd.concat([self._trade() for _ in range(days)], ignore_index=True)
        hidden = ["demand", "lost", "waste"]
        return table.drop(columns=hidden), table[["date", "store", "product", *hidden]]

    def stock(self):
        expiring = {f"expiring_{at + 1}": units for at, units in enumerate(self.by_days_left[:-1])}
        return self.shelves.assign(on_hand=self.by_days_left.sum(axis=0), due_1=self.due[0], **expiring)

    def order(self, orders):
        self.due[-1] = self.shelves.merge(orders, how="left")["order"].fillna(0).to_numpy()

    def _trade(self):
        date = pd.Timestamp("2024-01-01") + pd.Timedelta(days=self.day)
        self.by_days_left[-1] = received = self.due.pop(0)
        opening = self.by_days_left.sum(axis=0)
        self.rate = self.rate * self.rng.lognormal(0, 0.01, len(self.rate))
        weekday = [0.85, 0.8, 0.9, 0.95, 1.2, 1.4, 0.9][date.day_of_week]
        demand = self.rng.poisson(self.rate * weekday * self.rng.gamma(25, 1 / 25, len(self.rate)))
        units = np.minimum(demand, opening)
        left = np.diff((self.by_days_left.cumsum(axis=0) - units).clip(0), axis=0, prepend=0)  # the oldest sell first
        self.by_days_left = np.vstack([left[1:], np.zeros(len(units))])
        self.usual = 0.9 * self.usual + 0.1 * units
        self.due.append(np.ceil(1.1 * self.usual - 0.3 * self.by_days_left.sum(axis=0)).clip(0))
        self.day += 1
        records = {"units": units, "stock": opening, "received": received}
        return self.shelves.assign(date=date, **records, demand=demand, lost=demand - units, waste=left[0])
