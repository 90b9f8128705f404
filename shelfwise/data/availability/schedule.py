"""When each product was on sale in each store. `docs/on-sale.md` has the rules and their reasons.

A schedule is learned from the fitting periods, like a model's parameters. It then follows any periods in order,
so that nothing it says of one rests on a later one. Only a long run of zeros is judged in hindsight.
"""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from shelfwise.data.activity import CELL
from shelfwise.data.availability.closures import Closures, idle_hours
from shelfwise.data.availability.sell_outs import STOCK_COLUMNS, had_nothing_to_sell
from shelfwise.data.availability.statuses import Statuses, long_run, sells_elsewhere
from shelfwise.data.calendar import Calendar
from shelfwise.data.cleaning.periods import series_codes
from shelfwise.data.options import SCHEDULES
from shelfwise.data.tables import Sales, sold_in, with_text_keys
from shelfwise.kernels.schedule import CLOSED, INSISTED, NEVER, NOT_OFFERED, OFFERED, PRIOR, History, follow

OPEN, LISTED = FLAGS = ["_open", "_listed"]
_HEADINGS = {OPEN: ("open", "is_open", "store_open"), LISTED: ("listed", "is_listed")}
_FIRST_DAYS = 56  # that show the weekdays on which a series began


def flag_columns(rows: pd.DataFrame) -> dict[str, str]:
    """The user's columns that say when a store was open, or a product listed."""
    usable = [x for names in _HEADINGS.values() for x in names if x in rows and rows[x].dropna().isin([0, 1]).all()]
    return {flag: next(x for x in names if x in usable) for flag, names in _HEADINGS.items() if {*names} & {*usable}}


def with_flags(rows: pd.DataFrame) -> pd.DataFrame:
    """The rows with the FLAGS, which are NaN where nothing is said."""
    flags = dict.fromkeys(FLAGS, np.nan) | {flag: rows[x].astype(float) for flag, x in flag_columns(rows).items()}
    rows = rows.assign(**flags)
    return rows.assign(**{OPEN: rows[OPEN].mask(rows["store_tickets"] == 0, 0.0)}) if "store_tickets" in rows else rows


@dataclass(frozen=True, eq=False)
class Schedule:
    """Of J series, as it stands after some period."""

    calendar: Calendar
    mode: str  # the reading option `schedule`
    from_first_sale: bool
    closures: Closures  # of each series' store
    idle: np.ndarray  # (J, H): the hours in which it is not offered
    usual_gap: np.ndarray  # of a series that sells only now and then, and otherwise 0
    history: History

    @classmethod
    def unknown(cls, count: int, calendar: Calendar, mode: str, from_first_sale: bool) -> Self:
        """For series of which nothing has been seen."""
        prior = PRIOR if mode == "infer" and calendar.period in ("hour", "day") else PRIOR[:0, :0]
        history = History(
            pattern=np.tile(prior, (count, 1, 1)),
            was_zero=np.zeros((count, prior.shape[1]), bool),
            day=np.full(count, NEVER),
            day_sold=np.zeros(count, bool),
            listed=np.full(count, np.nan),
            last_sale=np.full(count, NEVER),
            run_after=np.full(count, NEVER),
            zeros=np.zeros(count, np.int64),
        )
        idle = np.zeros((count, calendar.periods_per_day), bool)
        return cls(calendar, mode, from_first_sale, Closures.unknown(count, calendar), idle, np.zeros(count), history)

    @classmethod
    def _learn(cls, sales: Sales) -> Self:
        """For `sales.series`, before their first rows, and without their `usual_gap`."""
        calendar, series, stores = sales.calendar, series_numbers(sales.rows), pd.Index(sales.stores)
        schedule = cls.unknown(series[-1] + 1, calendar, sales.schedule, sales.from_first_sale)
        if sales.schedule != "infer":
            return schedule
        rows = _rows_of(sales)
        ran_dry = had_nothing_to_sell(rows)
        activity = _without_lone_stockouts(sales.activity, rows[ran_dry])
        closures = Closures.learn(activity, stores, calendar, sales.absent == "zero")
        store = stores.get_indexer(sales.rows["store"].iloc[np.flatnonzero(np.diff(series, prepend=-1))].astype(str))
        schedule = dataclasses.replace(schedule, closures=Closures(*(x[store] for x in closures)))
        period, sold = calendar.number(sales.rows["date"]), sold_in(sales.rows) > 0
        if calendar.period == "hour":
            days_sold = np.zeros(schedule.idle.shape)
            is_offered = sold | ran_dry
            np.add.at(days_sold, (series[is_offered], calendar.slots(period[is_offered])[1]), 1)
            schedule = dataclasses.replace(schedule, idle=idle_hours(days_sold))
        if schedule.history.pattern.size:
            first_sale = np.full(len(store), -NEVER)
            np.minimum.at(first_sale, series[sold], period[sold])
            age = period - first_sale[series]
            early = (age >= 0) & (age < _FIRST_DAYS * calendar.periods_per_day)
            schedule._learn_first_weekdays(with_flags(rows[early]), series[early], sales.activity)
        return schedule

    def _learn_first_weekdays(self, rows: pd.DataFrame, series: np.ndarray, activity: pd.DataFrame) -> None:
        """Filter the first weeks backwards. Only a clear answer is kept, since they will count again forwards."""
        status, listed = self._before_weekdays(rows, series, activity, self.mode)
        history, hours = History(*map(np.copy, self.history)), self.calendar.periods_per_day
        period = hours - 1 - self.calendar.number(rows["date"])
        backwards = [x[::-1].copy() for x in (series, period, sold_in(rows), status, listed)]
        follow(*backwards, history, hours, True, -1)  # type: ignore[call-arg, arg-type]
        is_offered = history.pattern.sum(axis=1) @ OFFERED.T > 0.1
        some_days = np.flatnonzero(~is_offered.all(axis=1))
        self.history.pattern[some_days] *= 0.1
        self.history.pattern[some_days, :, is_offered[some_days] @ 2 ** np.arange(7)] += 0.9 / len(PRIOR)

    def take(self, positions: np.ndarray) -> Self:
        """Some of the series, where -1 is one that was not learned from."""
        both = self.joined([self, self.unknown(1, self.calendar, self.mode, self.from_first_sale)])
        return both.with_arrays({name: values[positions] for name, values in both.arrays.items()})

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        return parts[0].with_arrays({name: np.concatenate([x.arrays[name] for x in parts]) for name in parts[0].arrays})

    @property
    def arrays(self) -> dict[str, np.ndarray]:
        return {**self.closures._asdict(), "idle": self.idle, "usual_gap": self.usual_gap, **self.history._asdict()}

    def with_arrays(self, arrays: dict[str, np.ndarray]) -> Self:
        closures = Closures._make(map(arrays.get, Closures._fields))
        history = History._make(map(arrays.get, History._fields))
        return dataclasses.replace(
            self, closures=closures, idle=arrays["idle"], usual_gap=arrays["usual_gap"], history=history
        )

    def follow(
        self, rows: pd.DataFrame, series: np.ndarray, activity: pd.DataFrame, mode: str = "infer"
    ) -> tuple[Statuses, Self]:
        """The statuses of later rows, which are in order of series and date and have the FLAGS; and the schedule then.

        `mode` is that of their own table, which can turn off what the schedule's own allows.
        """
        mode = max(self.mode, mode, key=SCHEDULES.index)
        status, listed = self._before_weekdays(rows, series, activity, mode)
        period, count, series = self.calendar.number(rows["date"]), sold_in(rows), np.array(series, np.int64)
        history = History(*map(np.copy, self.history))
        filtering = history if mode == "infer" else history._replace(pattern=history.pattern[:, :0, :0].copy())
        hours = self.calendar.periods_per_day
        runs = follow(series, period, count, status, listed, filtering, hours, self.from_first_sale, 1)
        products = np.arange(len(self.usual_gap)) + len(rows)  # a series without a row is nobody's peer
        products[series] = pd.factorize(rows["product"])[0]
        of_rows = series, period, count, status, listed, *runs
        statuses = Statuses(self.calendar, mode == "infer", *of_rows, self.history, self.usual_gap, products)
        return statuses, dataclasses.replace(self, history=history)

    def ahead(
        self, periods: np.ndarray, products: pd.Series, is_open: np.ndarray, listed: np.ndarray, is_shut: np.ndarray
    ) -> np.ndarray:
        """The status, by name, to expect in coming `periods`. The last three are (J, T): the FLAGS, and closures."""
        (weekday, hour), history = self.calendar.slots(periods), self.history
        if self.mode == "ignore":
            is_open = listed = np.full(listed.shape, np.nan)
        listed = pd.DataFrame(np.c_[history.listed, listed]).ffill(axis=1).to_numpy()[:, 1:]
        is_idle = self.idle[:, hour]
        if history.pattern.size:
            is_idle = is_idle | (history.pattern.sum(axis=1) @ OFFERED.T < 0.5)[:, weekday]
        has_stopped = history.zeros >= long_run(self.calendar)
        marks = pd.DataFrame({"stopped": has_stopped, "begun": history.run_after != NEVER})
        stopped, begun = marks.groupby(products.to_numpy()).transform("sum").to_numpy().T - 1
        found = {
            "closed": (is_open == 0) | ((self.closures.weekly[:, weekday, hour] | is_shut) & (is_open != 1)),
            "not_listed": (listed == 0) | (history.run_after == NEVER)[:, None],
            "on_sale": listed == 1,
            "not_offered": is_idle,
            "out_of_season": (has_stopped & ~sells_elsewhere(stopped, begun))[:, None] & (self.mode == "infer"),
        }
        return np.select(list(found.values()), list(found), "on_sale").astype(object)

    def _before_weekdays(
        self, rows: pd.DataFrame, series: np.ndarray, activity: pd.DataFrame, mode: str
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each row's status by the store's hours and the product's, and its `listed` flag."""
        is_open, listed = (np.where(mode == "ignore", np.nan, rows[flag].to_numpy(float)) for flag in FLAGS)
        status, zeros = np.zeros(len(rows), np.int8), np.flatnonzero(sold_in(rows) == 0)
        if mode == "infer" and zeros.size:
            own = rows[["store", "date"]].iloc[zeros]
            is_idle = self.idle[series[zeros], self.calendar.slots(self.calendar.number(own["date"]))[1]]
            shut, products = self.closures.shut(own, series[zeros], activity, self.calendar)
            ran_dry = had_nothing_to_sell(rows)[zeros]
            shut &= ~ran_dry | (products > 1)
            # If the user says that such a store was open, "nothing was offered" must not shut it by another name.
            is_insisted = ran_dry | (shut & (products > 1))
            status[zeros] = np.select(
                [shut & (is_open[zeros] != 1), is_insisted, is_idle], [CLOSED, INSISTED, NOT_OFFERED]
            )
        status[is_open == 0] = CLOSED
        return status, listed


def _rows_of(sales: Sales) -> pd.DataFrame:
    if sales.ignores_stock:
        return sales.rows.drop(columns=list(STOCK_COLUMNS), errors="ignore")
    return sales.rows


def _without_lone_stockouts(activity: pd.DataFrame, dry_rows: pd.DataFrame) -> pd.DataFrame:
    """Leave out the periods in which a store's only product had run dry. Their silence is no sign of a closure."""
    if dry_rows.empty:
        return activity
    dry_cells = pd.MultiIndex.from_frame(with_text_keys(dry_rows[CELL]))
    is_dry = pd.MultiIndex.from_frame(activity[CELL]).isin(dry_cells)
    return activity[~(is_dry & (activity["products"] == 1))]


def series_numbers(rows: pd.DataFrame) -> np.ndarray:
    """0, 1, 2, ... for the series of a table's rows."""
    return np.asarray(np.cumsum(np.diff(series_codes(rows), prepend=-1) != 0) - 1)


_learned: WeakKeyDictionary[Sales, tuple[Schedule, Statuses]] = WeakKeyDictionary()


def learn(sales: Sales) -> tuple[Schedule, Statuses]:
    """The schedule of `sales.series` before their first rows, and the statuses of the table's own rows."""
    if sales not in _learned:
        schedule = Schedule._learn(sales)
        statuses = schedule.follow(with_flags(_rows_of(sales)), series_numbers(sales.rows), sales.activity)[0]
        gaps = statuses.usual_gaps()
        _learned[sales] = dataclasses.replace(schedule, usual_gap=gaps), dataclasses.replace(statuses, usual_gap=gaps)
    return _learned[sales]


def statuses_of(sales: Sales) -> Statuses:
    return learn(sales)[1]
