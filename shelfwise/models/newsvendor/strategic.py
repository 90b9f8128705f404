"""Chapter 4: the price at which customers who foresee the clearance still buy now."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from shelfwise.models.newsvendor.shortfall import Shortfall

_PRICES_TRIED = 16
_JUMP = 2e-3  # of the valuation: a larger gap at the crossing is a jump, and not rounding


@dataclass(frozen=True)
class Equilibrium:
    """A price and an order that agree with what customers expect.

    Attributes:
        exists: Whether there is one. If not, the figures are NaN.
        price: In money.
        quantity: The units ordered for each shelf.
        profit: Expected, for one shelf.
        reason: Why there is none.
    """

    exists: bool
    price: float = np.nan
    quantity: float = np.nan
    profit: float = np.nan
    reason: str = ""


def rational_expectations(
    order_at: Callable[[float], tuple[float, float]],
    demand: Shortfall,
    valuation: float,
    patience: float,
    cost: float,
    clearance: float,
) -> Equilibrium:
    """The highest p with p = u - delta F(q) (u - v), where q is the best order at p."""
    from scipy.optimize import brentq

    if valuation <= cost * (1 + 1e-6):
        return Equilibrium(False, reason=f"Customers value a unit at {valuation:g}, and it costs {cost:g}.")
    order_at = cache(order_at)

    def slack(price: float) -> float:
        return valuation - patience * demand.cdf(order_at(price)[0]) * (valuation - clearance) - price

    prices = np.linspace(valuation, cost * (1 + 1e-6), _PRICES_TRIED)
    at = next((at for at, price in enumerate(prices) if slack(price) >= 0), None)
    if at is None:
        return Equilibrium(False, reason="At every price above cost, customers would rather wait for the clearance.")
    price = float(brentq(slack, prices[at], prices[at - 1], xtol=1e-5 * valuation) if at else valuation)
    if abs(slack(price)) > _JUMP * valuation:
        why = "above it customers wait, and below it they would pay more."
        return Equilibrium(False, reason=f"The best order jumps at a price of {price:.4g}: {why}")
    quantity, profit = order_at(price)
    if quantity <= 0:
        return Equilibrium(False, reason=f"At the {price:.4g} that customers would pay, it is best to stock nothing.")
    return Equilibrium(True, price, quantity, profit)
