"""How a shop orders: its lead time, how often, in what packs, and how many orders at once."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from shelfwise.core.demand import quantile
from shelfwise.data.calendar import Calendar
from shelfwise.data.errors import InputError
from shelfwise.data.options import require_choice
from shelfwise.data.readers.amounts import amount, amounts

LARGEST_STOCK, LONGEST_LEAD = 10**7, 10**5
UNITS = ("periods", "hours", "days", "weeks")
_LEADS = 2**14  # that stand for a random lead time


def whole(name: str, value: Any, least: int = 0, most: int = LARGEST_STOCK) -> int:
    return int(amount(name, amount(name, value, least=least, whole=True), least=least, most=most))


@dataclass(frozen=True, eq=False)
class Ordering:
    leads: np.ndarray  # equally likely lead times, in periods
    review: int = 1
    pack: int = 1
    open_orders: int | None = 1

    @classmethod
    def of(cls, lead_time: Any, review: Any = 1, pack: Any = 1, open_orders: Any = 1, scale: float = 1.0) -> Self:
        """`scale` is the periods in one unit of `lead_time`."""
        leads = amounts("lead_time", (_lead_times(lead_time) * scale).round(6), most=LONGEST_LEAD)
        limit = None if open_orders is None else whole("open_orders, unless it is None,", open_orders, 1)
        leads = leads[:1] if np.ptp(leads) == 0 else leads
        return cls(leads, whole("review", review, 1, LONGEST_LEAD), whole("pack", pack, 1), limit)

    @property
    def lead_time(self) -> int | None:
        """If it is fixed and whole."""
        return int(self.leads[0]) if len(self.leads) == 1 and self.leads[0] % 1 == 0 else None

    @property
    def is_plain(self) -> bool:
        """As in the paper, but perhaps for the number of open orders."""
        return self.lead_time is not None and self.review == self.pack == 1

    @property
    def rules(self) -> tuple[int, int, int]:
        return self.review, self.pack, self.open_orders or 2**62

    def quantity(self, s: int, full: int, stock: int, on_order: int) -> int:
        """To order at a review. Whatever is on order counts as one open order."""
        if stock + on_order > s or (on_order and self.open_orders == 1):
            return 0
        return -((stock + on_order - full) // self.pack) * self.pack


def _lead_times(given: Any) -> np.ndarray:
    shares = (np.arange(_LEADS) + 0.5) / _LEADS
    if hasattr(given, "cdf"):
        return amounts("Each lead_time", quantile(given, shares))
    if isinstance(given, Mapping):
        chances = amounts("The chance of each lead_time", list(given.values()), most=1)
        if abs(chances.sum() - 1) > 1e-6:
            raise InputError(f"The chances of the lead times sum to {chances.sum():g}. Make them sum to 1.")
        return amounts("lead_time", list(given))[np.searchsorted(chances.cumsum(), shares)]
    if not np.size(given):
        raise InputError("lead_time is empty. Give a number, a distribution, or the lead times seen so far.")
    return amounts("lead_time", given).ravel()


def periods_in(unit: str, calendar: Calendar) -> float:
    """By the hour, a day has as many periods as opening hours, and hours count only while the store is open."""
    require_choice("lead_time_unit", unit, UNITS)
    if unit in ("periods", f"{calendar.period}s"):
        return 1.0
    days = {"hours": 1 / 24, "days": 1, "weeks": 7}[unit]
    return days / calendar.days
