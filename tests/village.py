"""Simulated shops whose sales have no stock column, with deliveries twice a week, packs, promotions and holidays."""

import numpy as np
import pandas as pd

import shelfwise as sw

ORDER_NIGHTS, DELIVERY_DAYS = (5, 1), (0, 3)  # Saturday for Monday, and Tuesday for Thursday
HOLIDAYS = {"Fair": ([24, 80, 157], 1.8), "Feast": ([25, 100, 168], 0.0)}  # their days, and what they do to demand


class Village:
    """Until shelfwise takes over, each shelf is ordered up to so few days of its sales that it often sells out."""

    def __init__(self, *, stores=3, products=10, history=140, seed=0):
        rng, self.dates = np.random.default_rng(seed), pd.date_range("2024-01-01", periods=history + 70)
        names = [f"product_{x}" for x in range(products)], [f"store_{x}" for x in range(stores)]
        self.shelves = pd.MultiIndex.from_product(names, names=["product", "store"]).to_frame(index=False)
        usual = (rng.lognormal(1.7, 0.6, (products, 1)) * rng.lognormal(0, 0.25, stores)).reshape(-1, 1)
        self.pack = np.repeat(rng.choice([1, 4, 6], products), stores)
        self.minimum = self.pack * np.repeat(rng.choice([1, 2], products), stores)

        weeks = np.arange(len(self.dates)) // 7
        self.promotion = np.repeat(rng.random((products, weeks[-1] + 1)) < 0.12, stores, axis=0)[:, weeks]
        self.holiday = np.full(len(self.dates), "", object)
        factor = np.array([0.85, 0.8, 0.9, 0.95, 1.2, 1.4, 0.9])[self.dates.day_of_week]
        for name, (days, effect) in HOLIDAYS.items():
            days = [x for x in days if x < len(self.dates)]
            self.holiday[days] = name
            factor[days] *= effect
        lift = np.repeat(rng.lognormal(0.7, 0.2, (products, 1)), stores, axis=0) ** self.promotion
        drift = rng.lognormal(0, 0.01, self.promotion.shape).cumprod(axis=1)
        self.demand = rng.poisson(usual * factor * lift * drift * rng.gamma(25, 1 / 25, drift.shape))

        self.day, self.smoothed, self.on_hand = 0, usual[:, 0], np.ceil(5 * usual[:, 0])
        self.sold, self.left, self.due = np.zeros((3, *self.demand.shape))
        for _ in range(history):
            self.order_up_to(6)
            self.trade()

    def trade(self):
        day = self.day
        self.on_hand = self.on_hand + self.due[:, day]
        self.sold[:, day] = np.minimum(self.demand[:, day], self.on_hand)
        self.on_hand = self.left[:, day] = self.on_hand - self.sold[:, day]
        if self.holiday[day] != "Feast":
            self.smoothed = 0.9 * self.smoothed + 0.1 * self.sold[:, day]
        self.day += 1

    def order(self, units):
        """It comes on the first delivery day after tomorrow on which the shop is open."""
        days = range(self.day + 1, len(self.dates))
        arrival = next(x for x in days if self.dates[x].day_of_week in DELIVERY_DAYS and self.holiday[x] != "Feast")
        self.due[:, arrival] += units

    def order_up_to(self, days):
        if (self.day - 1) % 7 in ORDER_NIGHTS:
            short = days * self.smoothed - self.on_hand - self.due[:, self.day :].sum(axis=1)
            self.order(np.maximum(np.ceil(short / self.pack) * self.pack, self.minimum) * (short > 0))

    def rows(self, days):
        """Give the plan for these days, and the sales of those that have passed."""
        rows = self.shelves.merge(pd.DataFrame({"date": self.dates[days], "holiday": self.holiday[days]}), "cross")
        rows["promotion"] = self.promotion[:, days].ravel() * 1
        return rows.assign(units=self.sold[:, days].ravel()) if days.stop <= self.day else rows

    def stock(self):
        due = {f"due {self.dates[x]:%Y-%m-%d}": self.due[:, x] for x in range(self.day, self.day + 6)}
        return self.shelves.assign(on_hand=self.on_hand, **due, pack=self.pack, minimum=self.minimum)

    def outcome(self, days):
        """Of the last so many days, but for the first two, which no new order could reach."""
        span = slice(self.day - days + 2, self.day)
        wanted = self.demand[:, span].sum()
        return {"achieved": self.sold[:, span].sum() / wanted, "days of stock": self.left[:, span].sum() / wanted}


def by_days_of_cover(shop, days, cover):
    for _ in range(days):
        shop.order_up_to(cover)
        shop.trade()
    return shop.outcome(days)


def by_shelfwise(shop, folder, days, target):
    """Fit each week into one folder, and score and order each night. Nothing is `promised` while demand is in doubt."""
    orders, calendar = [], {"lead_time": 1, "order_days": "Sat,Tue", "delivery_days": "Mon,Thu"}
    for night in range(days):
        if night % 7 == 0:
            sales = shop.rows(slice(0, shop.day))
            list(sw.ShelfHMM().detect_each(sales, folder, method="fast", seed=0, progress=False))
            fits = sw.load(folder)
        if night == 0:
            fits.keep_plan(shop.rows(slice(shop.day, len(shop.dates))))
        orders.append(fits.orders(shop.stock(), target=target, seed=night, **calendar))
        shop.order(orders[-1]["order"].to_numpy())
        shop.trade()
        fits.score(shop.rows(slice(shop.day - 1, shop.day)), progress=False)
    promised = pd.concat(orders).query("not lower_bound")
    return {"promised": 1 - promised["lost"].sum() / promised["demand"].sum(), **shop.outcome(days)}
