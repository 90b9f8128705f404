"""The paper's two stores and two brands, all alike."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from shelfwise.data.errors import InputError
from shelfwise.data.options import require_choice
from shelfwise.data.readers.amounts import amount, amounts
from shelfwise.inference.sampling import require_whole, resolve_seed
from shelfwise.models.newsvendor import spillover
from shelfwise.models.newsvendor.network import SHARES, NewsvendorNetwork, check_terms, even_switching
from shelfwise.models.newsvendor.shortfall import Shortfall, shortfall
from shelfwise.models.newsvendor.strategic import Equilibrium, rational_expectations

Method = Literal["exact", "equation_3"]
Three = tuple[Shortfall, Shortfall, Shortfall]
_COARSE = 17  # quantities tried before refining, since the profit need not be concave


class Order(NamedTuple):
    """An order for a season.

    Attributes:
        quantity: The units for each shelf.
        profit: The money truly expected for one store and brand, whatever method chose the quantity.
    """

    quantity: float
    profit: float  # truly expected, for one store and brand, whatever method chose the quantity


def _three(demand: Any) -> Three:
    if isinstance(demand, tuple | list) and len(demand) == 3 and not np.isscalar(demand[0]):
        return shortfall(demand[0]), shortfall(demand[1]), shortfall(demand[2])
    return (one := shortfall(demand)), one, one


def _best(profit: Callable[[float], float], curves: Three) -> float:
    from scipy.optimize import minimize_scalar

    grid = np.linspace(0, sum(x.quantile(1 - 1e-6) - x.quantile(1e-6) for x in curves) + curves[0].mean, 4)
    grid = np.unique([*grid, *curves[0].quantile(np.linspace(1e-3, 1 - 1e-3, _COARSE - 4))])
    at = int(np.argmax([profit(x) for x in grid]))
    span = grid[max(at - 1, 0)], grid[min(at + 1, len(grid) - 1)]
    found = minimize_scalar(lambda x: -profit(x), bounds=span, options={"xatol": 1e-6 * grid[-1] + 1e-12}).x
    whole = curves[0].discrete and not (curves[0].knots % 1).any()
    return float(max([np.floor(found), np.ceil(found)] if whole else [grid[at], found], key=profit))


@dataclass(frozen=True, kw_only=True)
class Newsvendor:
    """Two stores that each order two brands once for a season. Results are for one store and brand.

    `demand` is a SciPy distribution, a pmf, draws or a `Demand` fit, independent at the four shelves; or three of
    those, for this shelf, the other brand here, and this brand at the other store.

    Args:
        price: p.
        wholesale: w.
        clearance: v, for what is left.
        backlog: alpha, the share of customers turned away who wait for a later delivery.
        brand_switch: beta, the share who try the other brand.
        store_switch: gamma, the share who try the other store.
        backlog_cost: k, for each who waits.
        holding: h, as a share of the wholesale price.
        depletion: phi, the mean share of the order in stock: n / (n + 1) if it falls as 1 - t^n.

    >>> from scipy import stats
    >>> shop = sw.Newsvendor(price=250, wholesale=100, clearance=25, backlog=0.1, brand_switch=0.1, store_switch=0.1)
    >>> demand = stats.norm(350, 150)
    """

    price: float
    wholesale: float
    clearance: float
    backlog: float = 0.0
    brand_switch: float = 0.0
    store_switch: float = 0.0
    backlog_cost: float = 0.0
    holding: float = 0.0
    depletion: float = 0.5

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            limits = {"least": -1e18} if name == "clearance" else {"most": 1} if name in (*SHARES, "depletion") else {}
            object.__setattr__(self, name, amount(name, value, **limits))
        check_terms(self.price, self.wholesale, self.clearance, self.backlog + self.brand_switch + self.store_switch)

    @property
    def unit_cost(self) -> float:
        """With holding. Equation 3 leaves the quantity out of that cost; equation 1 is right."""
        return self.wholesale * (1 + self.depletion * self.holding)

    def _units(
        self, curves: Three, quantity: float, elsewhere: float, method: str
    ) -> tuple[float, float, float, float]:
        """Expected first-choice sales, backlogged customers, switchers served, and units cleared."""
        own, brand, store = curves
        short = float(own(quantity))
        sources = [(self.brand_switch, brand, quantity), (self.store_switch, store, elsewhere)]
        left = quantity - own.mean + short
        if method == "exact":
            switchers = spillover.served(own, quantity, sources)
        else:
            switchers = min(left, sum(share * float(demand(stock)) for share, demand, stock in sources))
        return own.mean - short, self.backlog * short, switchers, left - switchers

    def _money(self, quantity: Any, sold: Any, waiting: Any, switchers: Any, cleared: Any) -> dict[str, Any]:
        return {
            "sales": self.price * sold,
            "backlog": (self.price - self.wholesale - self.backlog_cost) * waiting,
            "switchers": self.price * switchers,
            "clearance": self.clearance * cleared,
            "purchase": -self.wholesale * quantity,
            "holding": (self.wholesale - self.unit_cost) * quantity,
        }

    def _profit(self, curves: Three, quantity: float, method: str = "exact", elsewhere: float | None = None) -> float:
        units = self._units(curves, quantity, quantity if elsewhere is None else elsewhere, method)
        return float(sum(self._money(quantity, *units).values()))

    def expected_profit(self, q: ArrayLike, demand: Any, *, method: Method = "exact") -> Any:
        """Give one shelf's expected profit when all four order alike.

        Args:
            q: The units ordered for each shelf: a number, or an array to try.
            demand: Units wanted in a season, in any form that the class describes.
            method: "exact", or "equation_3", which takes the minimum of expectations where the expectation of a minimum
                is due, and so overstates what switching gains.

        Returns:
            Money, in the shape of `q`.

        >>> round(shop.expected_profit(396, demand), -1)
        41900.0
        """
        require_choice("method", method, ("exact", "equation_3"))
        curves, quantities = _three(demand), amounts("q", q)
        profits = np.reshape([self._profit(curves, float(x), method) for x in quantities.flat], quantities.shape)
        return profits if quantities.ndim else float(profits)

    def profit_parts(self, q: float, demand: Any) -> pd.Series:
        """Split the expected profit by where it comes from.

        Args:
            q: The units ordered for each shelf.
            demand: Units wanted in a season, in any form that the class describes.

        Returns:
            The money from `sales`, `backlog`, `switchers` and `clearance`, and as negative amounts, `purchase` and
            `holding`. They sum to the expected profit.

        >>> shop.profit_parts(400, demand)[["sales", "switchers", "purchase"]].round(-2).to_dict()
        {'sales': 78100.0, 'switchers': 1200.0, 'purchase': -40000.0}
        """
        return pd.Series(self._money(q := amount("q", q), *self._units(_three(demand), q, q, "exact")), name="expected")

    def fill_rate(self, q: float, demand: Any, *, responses: bool = False) -> float:
        """Give the share of this shelf's own customers who are served.

        Args:
            q: The units ordered for each shelf.
            demand: Units wanted in a season, in any form that the class describes.
            responses: Whether those who wait or switch count too, wherever they end up. The other brand is then taken
                to sell alike in both stores.

        Returns:
            A share, from 0 to 1.

        >>> round(shop.fill_rate(400, demand), 2), round(shop.fill_rate(400, demand, responses=True), 2)
        (0.89, 0.92)
        """
        curves, q = _three(demand), amount("q", q)
        if not curves[0].mean:
            raise InputError("Nothing is ever demanded, so there is no share of demand to serve.")
        (own, brand, store), (served, waiting, *_) = curves, self._units(curves, q, q, "exact")
        shares = self.brand_switch, self.store_switch
        for shelf, share, rivals in ((brand, *shares), (store, *shares[::-1])) if responses else ():
            # Switchers from the fourth shelf want the same stock, and either group is as likely to come first.
            ours, theirs = [(share, own, q)], [(rivals, brand, q)]
            first, both, others = (spillover.served(shelf, q, x) for x in (ours, ours + theirs, theirs))
            served += (first + both - others) / 2
        return min((served + waiting * responses) / own.mean, 1.0)

    def supplier_profit(self, q: float, demand: Any, *, production_cost: float) -> float:
        """Give the supplier's expected profit, from the orders and backlogs of all four shelves (equation 5).

        Args:
            q: The units ordered for each shelf.
            demand: Units wanted in a season, in any form that the class describes.
            production_cost: The money that a unit costs to make.

        Returns:
            Money.

        >>> round(shop.supplier_profit(400, demand, production_cost=60), -2)
        64600.0
        """
        q, unit_margin = amount("q", q), self.wholesale - amount("production_cost", production_cost)
        return 4 * unit_margin * (q + self.backlog * float(_three(demand)[0](q)))

    def profit_distribution(self, q: float, demand: Any, *, draws: int = 10_000, seed: int | None = None) -> np.ndarray:
        """Simulate seasons, to show the risk behind the expected profit.

        Args:
            q: The units ordered for each shelf.
            demand: Units wanted in a season, in any form that the class describes.
            draws: How many seasons.
            seed: The same whole number gives the same result. None takes a fresh one.

        Returns:
            One shelf's profit in each.

        >>> chance_of_loss = (shop.profit_distribution(400, demand, seed=1) < 0).mean()
        >>> round(float(chance_of_loss), 2)
        0.07
        """
        require_whole("draws", draws, 1)
        q, rng = amount("q", q), np.random.default_rng(resolve_seed(seed))
        wanted = np.array([curve.quantile(rng.random(draws)) for curve in _three(demand)])
        short, left = np.maximum(wanted - q, 0), np.maximum(q - wanted[0], 0)
        switchers = np.minimum(left, self.brand_switch * short[1] + self.store_switch * short[2])
        money = self._money(q, q - left, self.backlog * short[0], switchers, left - switchers)
        return np.sum(np.broadcast_arrays(*money.values()), axis=0)

    def best_order(
        self, demand: Any, *, method: Method | Literal["proposition_1"] = "exact", responses: Any = None
    ) -> Order:
        """Find the quantity that is best when all four shelves order it.

        Args:
            demand: Units wanted in a season, in any form that the class describes.
            method: "exact"; or as the dissertation has it, "equation_3" or "proposition_1".
            responses: A `StockoutResponse` fit. The profit is then averaged over its posterior of the three shares.

        Returns:
            An `Order`, with its `quantity` and `profit`.

        >>> round(shop.best_order(demand).quantity)
        395
        """
        require_choice("method", method, ("exact", "equation_3", "proposition_1"))
        curves, shops = _three(demand), [self]
        if responses is not None:
            if not hasattr(responses, "share_draws") or method == "proposition_1":
                raise InputError("responses takes a StockoutResponse fit, with the method 'exact' or 'equation_3'.")
            shops = [dataclasses.replace(self, **dict(zip(SHARES, x, strict=True))) for x in responses.share_draws(100)]

        def profit(quantity: float, method: str = method) -> float:
            return sum(shop._profit(curves, quantity, method) for shop in shops) / len(shops)

        quantity = self._proposition_1(curves[0]) if method == "proposition_1" else _best(profit, curves)
        return Order(quantity, profit(quantity, "exact"))

    def _proposition_1(self, own: Shortfall) -> float:
        """Case (a)'s critical ratio, or where that leaves too little for switchers, case (b)'s balance."""
        from scipy.optimize import brentq

        switching = self.brand_switch + self.store_switch
        of_backlog = self.backlog * (self.price - self.wholesale - self.backlog_cost)
        kept = of_backlog + switching * (self.price - self.clearance)
        under, over = self.price - self.unit_cost - kept, self.unit_cost - self.clearance
        quantity = float(own.quantile(under / (under + over))) if under > 0 else 0.0

        def spare(quantity: float) -> float:
            return quantity - own.mean + (1 - switching) * float(own(quantity))

        return quantity if spare(quantity) >= 0 or not switching else float(brentq(spare, quantity, 2 * own.mean))

    def equilibrium_order(self, demand: Any) -> Order:
        """Find the quantity of each brand from which neither store gains by moving alone.

        Args:
            demand: Units wanted in a season, in any form that the class describes.

        Returns:
            An `Order`. It is larger than `best_order`, since each store counts on the other's customers.

        >>> round(shop.equilibrium_order(demand).quantity)
        404
        """
        from scipy.optimize import brentq

        curves = _three(demand)

        def gap(elsewhere: float) -> float:
            return _best(lambda own: self._profit(curves, own, "exact", elsewhere), curves) - elsewhere

        # The more the other store holds, the fewer of its customers come, and the less this one wants.
        most = gap(0.0)
        near = brentq(gap, 0, 1.01 * most + 1, xtol=1e-6 * most) if most else 0.0
        quantity = near + gap(near)
        return Order(quantity, self._profit(curves, quantity))

    def strategic_equilibrium(self, demand: Any, *, valuation: float, patience: float) -> Equilibrium:
        """Find chapter 4's price and quantity, when customers may wait for the clearance. The shop's `price` is not
        used.

        Args:
            demand: Units wanted in a season, in any form that the class describes.
            valuation: The money that a unit is worth to a customer (u).
            patience: What a later purchase is worth beside one now, from 0 to 1 (delta).

        Returns:
            An `Equilibrium`.

        >>> round(shop.strategic_equilibrium(demand, valuation=360, patience=0.6).price)
        239
        """
        curves = _three(demand)

        def order_at(price: float) -> Order:
            return dataclasses.replace(self, price=price).best_order(curves)

        terms = amount("valuation", valuation), amount("patience", patience, most=1), self.unit_cost, self.clearance
        return rational_expectations(order_at, curves[0], *terms)

    def network(self, stores: int = 2, brands: int = 2) -> NewsvendorNetwork:
        """Extend these terms to more stores and brands, over which the switchers spread evenly.

        Args:
            stores: How many.
            brands: How many in each.

        Returns:
            A `NewsvendorNetwork`.

        >>> shop.network(stores=3, brands=2)
        NewsvendorNetwork of 6 shelves in 3 stores
        """
        require_whole("stores", stores, 1)
        require_whole("brands", brands, 1)
        names = [(f"store_{s + 1}", f"brand_{b + 1}") for s in range(stores) for b in range(brands)]
        shelves = pd.DataFrame(names, columns=["store", "product"])
        brand, store = even_switching(shelves)
        terms = {name: x for name, x in vars(self).items() if not name.endswith("_switch")}
        return NewsvendorNetwork(shelves.assign(**terms), self.brand_switch * brand + self.store_switch * store)
