"""The paper's two stores and two brands, all alike."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from shelfwise.data.amounts import amount, amounts
from shelfwise.data.errors import InputError
from shelfwise.data.options import require_choice
from shelfwise.inference.sampling import require_whole, resolve_seed
from shelfwise.models.newsvendor import spillover
from shelfwise.models.newsvendor.network import SHARES, NewsvendorNetwork, check_terms, even_switching
from shelfwise.models.newsvendor.shortfall import Shortfall, shortfall
from shelfwise.models.newsvendor.strategic import Equilibrium, rational_expectations

Method = Literal["exact", "equation_3"]
Three = tuple[Shortfall, Shortfall, Shortfall]
_COARSE = 17  # quantities tried before refining, since the profit need not be concave


class Order(NamedTuple):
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
    >>> shop = Newsvendor(price=250, wholesale=100, clearance=25, backlog=0.1, brand_switch=0.1, store_switch=0.1)
    >>> round(shop.expected_profit(396, stats.norm(350, 150)), -1)
    41900.0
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
        short, sources = (
            float(own(quantity)),
            [(self.brand_switch, brand, quantity), (self.store_switch, store, elsewhere)],
        )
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
        """When all four shelves order `q`, which may be an array.

        "equation_3" takes the minimum of expectations where the expectation of a minimum is due, and so
        overstates what switching gains.
        """
        require_choice("method", method, ("exact", "equation_3"))
        curves, quantities = _three(demand), amounts("q", q)
        profits = np.reshape([self._profit(curves, float(x), method) for x in quantities.flat], quantities.shape)
        return profits if quantities.ndim else float(profits)

    def profit_parts(self, q: float, demand: Any) -> pd.Series:
        """The expected money from each source, and spent on each cost. They sum to the expected profit."""
        return pd.Series(self._money(q := amount("q", q), *self._units(_three(demand), q, q, "exact")), name="expected")

    def fill_rate(self, q: float, demand: Any, *, responses: bool = False) -> float:
        """The share of demand served from its own shelf; with `responses`, also by waiting or switching.

        Only this shelf's own customers count, wherever they end up. The other brand is taken to sell alike in both
        stores.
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
        """Equation 5, from the orders and backlogs of all four shelves."""
        q, unit_margin = amount("q", q), self.wholesale - amount("production_cost", production_cost)
        return 4 * unit_margin * (q + self.backlog * float(_three(demand)[0](q)))

    def profit_distribution(self, q: float, demand: Any, *, draws: int = 10_000, seed: int | None = None) -> np.ndarray:
        """The profits of simulated seasons."""
        require_whole("draws", draws, 1)
        q, rng = amount("q", q), np.random.default_rng(resolve_seed(seed))
        wanted = np.array([curve.quantile(rng.random(draws)) for curve in _three(demand)])
        short, left = np.maximum(wanted - q, 0), np.maximum(q - wanted[0], 0)
        switchers = np.minimum(left, self.brand_switch * short[1] + self.store_switch * short[2])
        return np.sum(
            np.broadcast_arrays(
                *self._money(q, q - left, self.backlog * short[0], switchers, left - switchers).values()
            ),
            axis=0,
        )

    def best_order(
        self, demand: Any, *, method: Method | Literal["proposition_1"] = "exact", responses: Any = None
    ) -> Order:
        """The `quantity` that is best when all four shelves order it, and its `profit`.

        With `responses`, a `StockoutResponse` fit, the profit is averaged over its posterior of the three shares.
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
        kept = self.backlog * (self.price - self.wholesale - self.backlog_cost) + switching * (
            self.price - self.clearance
        )
        under, over = self.price - self.unit_cost - kept, self.unit_cost - self.clearance
        quantity = float(own.quantile(under / (under + over))) if under > 0 else 0.0

        def spare(quantity: float) -> float:
            return quantity - own.mean + (1 - switching) * float(own(quantity))

        return quantity if spare(quantity) >= 0 or not switching else float(brentq(spare, quantity, 2 * own.mean))

    def equilibrium_order(self, demand: Any) -> Order:
        """The `quantity` of each brand from which neither store gains by moving alone, and its `profit`."""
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
        """Chapter 4's price and quantity, when customers who value a unit at `valuation` (u) may wait for clearance.

        `patience` is delta, what a later purchase is worth beside one now. This shop's own `price` is not used.
        """
        curves = _three(demand)

        def order_at(price: float) -> Order:
            return dataclasses.replace(self, price=price).best_order(curves)

        terms = amount("valuation", valuation), amount("patience", patience, most=1), self.unit_cost, self.clearance
        return rational_expectations(order_at, curves[0], *terms)

    def network(self, stores: int = 2, brands: int = 2) -> NewsvendorNetwork:
        """These terms at more stores and brands, over which the switchers spread evenly."""
        require_whole("stores", stores, 1)
        require_whole("brands", brands, 1)
        shelves = pd.DataFrame(
            [(f"store_{s + 1}", f"brand_{b + 1}") for s in range(stores) for b in range(brands)],
            columns=["store", "product"],
        )
        brand, store = even_switching(shelves)
        terms = {name: x for name, x in vars(self).items() if not name.endswith("_switch")}
        return NewsvendorNetwork(shelves.assign(**terms), self.brand_switch * brand + self.store_switch * store)
