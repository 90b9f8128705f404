"""A simulated chain of supermarkets. It moves real units about, and shares no code or assumption with the models."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from shelfwise.data.errors import InputError
from shelfwise.data.tables import KEYS
from shelfwise.inference.sampling import require_whole, resolve_seed

_WEEKDAYS = np.array([0.85, 0.8, 0.9, 0.95, 1.2, 1.4, 0.9])
_CATEGORIES, _LEAD_DAYS, _COVER_DAYS = 4, 2, 7
# Chances: a day, but for those of a scan or a delivery
_COUNT, _SWEEP, _CASE_FOUND, _SUPPLY_FAILS, _SUPPLY_RESUMES = 1 / 50, 0.001, 0.12, 0.002, 0.1
_WRONG_SCAN, _SHORT, _MISLAID = 0.015, 0.03, 0.06


class Supermarket:
    """Stores of mostly slow movers, which order whole cases twice a week from a stock book that is often wrong.

    What does not fit on the shelf waits in a back room, where some is mislaid. Units are stolen, or scanned as their
    neighbour. Some deliveries come a case short, and a supplier sometimes fails. A count, about every seven weeks,
    corrects the book.

    Args:
        stores: How many.
        products: How many, in four categories.
        late: The share of deliveries that are booked a day after they came.
        seed: The same whole number gives the same result. None takes a fresh one.

    >>> shop = sw.studies.Supermarket(stores=3, products=2, seed=1)
    """

    def __init__(self, *, stores: int = 6, products: int = 40, late: float = 0.0, seed: int | None = None) -> None:
        require_whole("stores", stores, 1)
        require_whole("products", products, 1)
        if not 0 <= late <= 1:
            raise InputError(f"late must be from 0 to 1, not {late!r}.")
        self._seed, self._late, self._day, shape = resolve_seed(seed), late, 0, (products, stores)
        rng, self._category = np.random.default_rng(self._seed), np.arange(products) % _CATEGORIES
        names = [f"product_{x + 1:02d}" for x in range(products)], [f"store_{x + 1}" for x in range(stores)]
        self._shelves = pd.MultiIndex.from_product(names, names=["product", "store"])
        self._rate = rng.lognormal(-0.4, 0.9, (products, 1)) * rng.lognormal(0, 0.4, shape)
        self._price = rng.lognormal(1, 0.5, (products, 1)).round(2)
        self._pack, self._order_day = rng.choice([4, 6, 12], (products, 1)), rng.integers(7, size=shape)
        self._room = np.ceil(np.maximum(1.25 * self._pack, 5 * self._rate))
        self._theft = rng.lognormal(-4.6, 0.7, _CATEGORIES)[self._category, None] * rng.lognormal(0, 0.5, stores)
        self._shelf, self._expected = self._room.copy(), 1.2 * self._rate
        self._book, self._due = self._shelf.copy(), np.zeros((_LEAD_DAYS, *shape))
        self._back, self._mislaid, self._unbooked = np.zeros((3, *shape))
        self._is_visited = np.zeros(shape, bool)
        self._has_failed, self._is_promoted = np.zeros((2, products, 1), bool)

    def run(self, days: int) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Trade for some more days. The first is 2024-01-01.

        Args:
            days: How many.

        Returns:
            The records, with `units`, `price`, `promotion`, `category`, the book's opening `stock`, what was
            `received`, and whether the stock was `counted`. Then the truth, with `demand`, the units `lost`, the
            opening `true_stock`, whether the shelf opened `out_of_stock`, and its `cause`.

        >>> records, truth = shop.run(100)
        >>> list(records)
        ['date', 'store', 'product', 'units', 'price', 'promotion', 'category', 'stock', 'received', 'counted']
        """
        require_whole("days", days, 1)
        dates = pd.date_range(pd.Timestamp("2024-01-01") + pd.Timedelta(days=self._day), periods=days)
        found = [self._trade() for _ in dates]
        keys = pd.DataFrame({"date": dates}).merge(self._shelves.to_frame(index=False), "cross")[KEYS]
        columns = {name: np.ravel([np.broadcast_to(x[name], self._book.shape) for x in found]) for name in found[0]}
        table = keys.assign(**columns).sort_values(["product", "store", "date"], ignore_index=True)
        hidden = ["demand", "lost", "true_stock", "out_of_stock", "cause"]
        return table.drop(columns=hidden), table[KEYS + hidden]

    def visit(self, shelves: pd.DataFrame) -> None:
        """Send someone before the next opening, who finds what is mislaid, counts the stock and corrects the book.

        Args:
            shelves: The `store` and `product` of each.

        >>> shop.visit(pd.DataFrame({"store": ["store_1"], "product": ["product_02"]}))
        """
        self._is_visited.flat[self._places(shelves)] = True

    def stock(self) -> pd.DataFrame:
        """Give tonight's stock as the book has it, in the form that `ShelfFit.orders` takes.

        Returns:
            `store`, `product`, `on_hand`, what is `due_1` tomorrow morning, and the `pack`.

        >>> list(shop.stock())
        ['store', 'product', 'on_hand', 'due_1', 'pack']
        """
        return self._shelves.to_frame(index=False)[["store", "product"]].assign(
            on_hand=self._book.ravel(),
            due_1=self._due[self._day % _LEAD_DAYS].ravel(),
            pack=np.broadcast_to(self._pack, self._book.shape).ravel(),
        )

    def order(self, orders: pd.DataFrame) -> None:
        """Send these orders tonight in place of all the stores' own. They arrive after one whole day.

        Args:
            orders: The `store`, `product` and `order` of each. A blank is none.

        >>> shop.order(shop.stock().assign(order=12))
        """
        due = self._due[(self._day - 1) % _LEAD_DAYS]
        places = self._places(orders)
        due[:] = 0
        due.flat[places] = orders["order"].fillna(0).to_numpy()

    def _places(self, shelves: pd.DataFrame) -> np.ndarray:
        places = self._shelves.get_indexer(pd.MultiIndex.from_frame(shelves[["product", "store"]]))
        if (places < 0).any():
            raise InputError("There is no {product!r} in {store!r}.".format_map(shelves.iloc[places.argmin()]))
        return np.asarray(places)

    def _trade(self) -> dict[str, np.ndarray]:
        """No draw depends on the stock, so that shops which differ only in their visits have the same luck."""
        rng, shape = np.random.default_rng([self._seed, self._day]), self._book.shape

        def happens(chance: float | np.ndarray) -> np.ndarray:
            return np.asarray(rng.random(shape) < chance)

        if self._day % 7 == 0:
            self._is_promoted = happens(0.1)[:, :1]
        self._has_failed = np.where(self._has_failed, ~happens(_SUPPLY_RESUMES)[:, :1], happens(_SUPPLY_FAILS)[:, :1])
        self._rate = self._rate * rng.lognormal(0, 0.015, (len(self._rate), 1))
        received, is_counted = self._stock_up(happens)
        book, in_store, shelf = self._book, self._shelf + self._back + self._mislaid, self._shelf
        causes = {"": shelf > 0, "not_on_shelf": in_store > 0, "phantom": book > 0, "supply": self._has_failed}

        busy = _WEEKDAYS[self._day % 7] * rng.lognormal(0, 0.1, shape[1]) * np.where(self._is_promoted, 1.9, 1)
        customers = rng.poisson(self._rate * busy)
        demand = customers + rng.binomial(customers, 0.2)
        sold = np.minimum(demand, shelf)
        misread = np.minimum(rng.binomial(demand, _WRONG_SCAN), sold)
        units = sold - misread + np.roll(misread, _CATEGORIES, axis=0)
        stolen = happens(self._theft) * rng.geometric(0.6, shape) + np.where(happens(_SWEEP), np.inf, 0)
        self._shelf, self._book = (shelf - sold - stolen).clip(0), book - units
        self._order(units)
        return {
            **{"units": units, "price": self._price, "promotion": self._is_promoted * 1},
            "category": np.char.add("aisle_", (self._category + 1).astype(str))[:, None],
            **{"stock": book, "received": received, "counted": is_counted * 1},
            **{"demand": demand, "lost": demand - sold, "true_stock": in_store, "out_of_stock": shelf == 0},
            "cause": np.select([*causes.values()], [*causes], "sold_out"),
        }

    def _stock_up(self, happens: Callable[[float], np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """The night's work. Gives what was booked in, and which shelves were counted."""
        sent = self._due[self._day % _LEAD_DAYS] * ~self._has_failed
        late = sent * happens(self._late)
        booked, self._unbooked = sent - late + self._unbooked, late
        self._back = self._back + (sent - self._pack * happens(_SHORT)).clip(0)
        mislaid = self._back * (happens(_MISLAID) & (sent > 0))
        found = (self._mislaid + mislaid) * (happens(_CASE_FOUND) | self._is_visited)
        self._back, self._mislaid = self._back - mislaid + found, self._mislaid + mislaid - found
        filled = np.minimum(self._back, self._room - self._shelf)
        self._shelf, self._back = self._shelf + filled, self._back - filled
        is_counted, self._is_visited = happens(_COUNT) | self._is_visited, np.zeros_like(self._is_visited)
        self._book = np.where(is_counted, self._shelf + self._back + self._mislaid - late, self._book + booked)
        return booked, is_counted

    def _order(self, units: np.ndarray) -> None:
        self._expected = np.where(self._book + units > 0, 0.97 * self._expected + 0.03 * units, self._expected)
        self._due[self._day % _LEAD_DAYS], cover = 0, _COVER_DAYS * self._expected * (1 + self._is_promoted / 2)
        short = cover + 1.5 * np.sqrt(cover) + 2 - self._book - self._due.sum(axis=0) - self._unbooked
        is_due = np.isin((self._day - self._order_day) % 7, (0, 3))
        self._due[self._day % _LEAD_DAYS] = np.ceil(short.clip(0) / self._pack) * self._pack * is_due
        self._day += 1
