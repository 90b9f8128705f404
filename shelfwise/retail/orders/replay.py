"""Shelves that are stocked by a policy's orders, and meet recorded sales as their demand."""

import dataclasses
from dataclasses import dataclass

import numpy as np
import pandas as pd

from shelfwise.data.errors import InputError
from shelfwise.data.readers.joining import read_later
from shelfwise.data.readers.position import Position, refuse_other_days, series_of
from shelfwise.data.readers.sales import SalesSource
from shelfwise.data.readers.stock import StockTable
from shelfwise.data.tables import COUNTS, KEYS, Sales, Table, in_order
from shelfwise.retail.orders.inputs import stock_of
from shelfwise.retail.orders.policy import Flows, Policy, Stock, run_stock
from shelfwise.retail.orders.schedule import is_order_day
from shelfwise.retail.orders.tonight import weekday_of
from shelfwise.retail.store.parts import FitStore

_SPARE_PERIODS = 63  # for an order that waits for a delivery day, or for a closed store


@dataclass(frozen=True, repr=False)
class Replay:
    """What a policy's orders would have done.

    Attributes:
        periods: `date`, `store`, `product`, the `order` placed before the period, and the units `received`; `demand`,
            `sold`, `lost`, `left`, `waste` and `cost`; and `is_covered`, from the first order's arrival on.
    """

    periods: pd.DataFrame

    @property
    def totals(self) -> pd.Series:
        """Over the periods that orders covered: `demand`, `sold`, `lost`, `waste`, `cost` and the `fill_rate`."""
        sums = self.periods.query("is_covered")[["demand", "sold", "lost", "waste", "cost"]].sum(min_count=1)
        return pd.Series({**sums, "fill_rate": sums["sold"] / sums["demand"] if sums["demand"] else np.nan})

    def __repr__(self) -> str:
        totals = self.totals
        words = "The orders met {fill_rate:.1%} of a demand of {demand:,.0f} units, and wasted {waste:,.0f}."
        return words.format_map(totals) + f" They cost {totals['cost']:,.1f}." * pd.notna(totals["cost"])


class Shelves:
    """Those of a table of stock, over the periods of some later sales. An hour belongs to its day's period."""

    def __init__(self, fits: FitStore, sales: SalesSource, stock: StockTable, policies: list[Policy]) -> None:
        fitted = [(block.sales, block.encoding.sources) for block in fits.blocks()]
        self.calendar, self.series, self.policies = fitted[0][0].calendar, series_of(stock), policies
        self.sales, hours = read_later(sales, self.calendar, like=fitted[0][0]), self.calendar.periods_per_day
        self.covariates = sorted({x for _, own in fitted for x in own} | {"open", "listed"})
        self.rows, source = self.sales.to_frame(), self.sales.reading.source
        self.first = int(self.calendar.day_number([own.rows["date"].max() for own, _ in fitted]).max()) + 1
        self.period = self.calendar.day_number(self.rows["date"]) - self.first
        if self.period.min() < 0:
            start = self.calendar.label(self.calendar.dates(np.array([self.first * hours]))[0])
            raise InputError(f"{source}: a replay needs sales that were not fitted. Give those from {start} on.")
        unit_size = fitted[0][0].reading.conventions.get("unit_size")
        position = Position.of(stock, self.calendar, self.first * hours - 1, unit_size)
        refuse_other_days(position.source, position.dates, self.calendar, self.first * hours - 1)
        if np.isnan(position.on_hand).any():
            first = "{product!r} in {store!r}".format_map(self.series.iloc[np.isnan(position.on_hand).argmax()])
            raise InputError(f"{position.source}: the stock on hand of {first} is blank. Fill it in.")
        self.periods, self.quantity = int(self.period.max()) + 1, "units" if "units" in self.rows else "tickets"
        self.shelf = pd.MultiIndex.from_frame(self.series).get_indexer(
            pd.MultiIndex.from_frame(self.rows[[*self.series]])
        )
        self.demand = np.zeros((len(self.series) + 1, self.periods))  # the last row takes shelves that are not replayed
        np.add.at(self.demand, (self.shelf, self.period), self.rows[self.quantity].fillna(0).to_numpy())
        self.on_hand, self.listed = position.for_sale, position.listed
        longest = self.periods + max(x.horizon for x in policies) + _SPARE_PERIODS
        self.stocks = [stock_of(position, at, x, longest, self.on_hand[at]) for at, x in enumerate(policies)]
        self.orders = np.zeros((len(self.series), self.periods))
        self.next_review = np.zeros(len(self.series), int)
        self.first_arrival = np.full(len(self.series), self.periods)

    def under_review(self, period: int) -> list[int]:
        """Give the shelves that are ordered for on the night before it, unless that would arrive after the end."""
        tonight = weekday_of(self.calendar, (self.first + period) * self.calendar.periods_per_day - 1)
        return [
            at
            for at, policy in enumerate(self.policies)
            if period >= self.next_review[at]
            and is_order_day(policy, tonight)
            and period + policy.lead_time < self.periods
        ]

    def stock_at(self, at: int, period: int) -> Stock:
        stock, flows = self.stocks[at], run_stock(self.stocks[at], self.demand[at])
        gone = (flows.sold + flows.wasted)[:period].sum()
        return Stock(*(np.diff((x.cumsum()[period:] - gone).clip(0), prepend=0) for x in stock[:2]))

    def place(self, at: int, period: int, order: float, lead_time: int) -> None:
        policy = self.policies[at]
        self.orders[at, period] = order
        self.stocks[at] = self.stocks[at].plus(order, period + lead_time, policy.shelf_life)
        self.next_review[at] = period + policy.review
        self.first_arrival[at] = min(self.first_arrival[at], period + lead_time)

    def covariates_from(self, period: int) -> Table:
        return Table(in_order(self.rows.loc[self.period >= period].filter([*KEYS, *self.covariates])))

    def sales_before(self, period: int) -> Sales | None:
        """As the replayed shelves would have recorded them."""
        if not period:
            return None
        flows, rows = self._flows(), self.rows
        wanted, opening = rows[self.quantity], np.vstack([flows.sold + flows.left, np.full(self.periods, np.inf)])
        earlier = wanted.fillna(0).groupby([rows["store"], rows["product"], self.period]).cumsum() - wanted.fillna(0)
        stock = (opening[self.shelf, self.period] - earlier).clip(lower=0)
        share = (np.minimum(stock, wanted) / wanted).where(wanted > 0, 1.0)
        rows = rows.assign(**{x: np.ceil((rows[x] * share).round(6)) for x in COUNTS if x in rows})
        stock, out = (x.where(stock < np.inf) for x in (stock, (stock <= wanted) * 1.0))
        rows = rows.assign(stock=stock, out_of_stock=out, in_stock=1 - out, counted=1.0, received=0.0)
        rows = rows[self.period < period]
        if rows.empty:
            return None
        return dataclasses.replace(self.sales.until(rows["date"].max()), rows=in_order(rows), whole_activity=None)

    def _flows(self) -> Flows:
        return Flows(*map(np.array, zip(*map(run_stock, self.stocks, self.demand), strict=True)))

    def replay(self) -> Replay:
        (sold, left, wasted), demand, each = self._flows(), self.demand[:-1], pd.DataFrame(self.policies)
        received = np.array([x.arriving[: self.periods] for x in self.stocks])
        received[:, 0] -= self.on_hand
        holding, shortage, waste = each[["holding", "shortage", "waste"]].to_numpy().T[..., None]
        found = {"order": self.orders, "received": received, "demand": demand, "sold": sold, "lost": demand - sold}
        found |= {"left": left, "waste": wasted, "cost": holding * left + shortage * (demand - sold) + waste * wasted}
        found["is_covered"] = np.arange(self.periods) >= self.first_arrival[:, None]
        dates = self.calendar.dates((self.first + np.arange(self.periods)) * self.calendar.periods_per_day)
        table = self.series.merge(pd.DataFrame({"date": pd.DatetimeIndex(dates).normalize()}), "cross")[KEYS]
        return Replay(table.assign(**{name: x.ravel() for name, x in found.items()}))
