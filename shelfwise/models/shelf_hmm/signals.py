"""Covariates made from the sales themselves, for what real shelves do and the paper's model does not know.

Those of a period use the series' own earlier counts, and other series' counts up to that period.

- **drift**: ln of the recent selling days' rate over the fitted days'.
- **traffic**: ln of the store's other products' units over their usual for the weekday and hour.
- **depletion**: `last_sale`, whether the last period had one; `day_so_far`, ln of the sales since the night, when most
  deliveries come, over a usual day's; `silence`, which rises to 1 with the days since a sale; `silent_days`, the share
  of recent days without one; and by the hour `early_finish`, how early recent days' sales ended.
- **supply**: the share of the product's other stores that have sold none for a day, less the usual share.

A slow mover is often silent with a full shelf, so its silence counts for little.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from shelfwise.data.calendar import Calendar
from shelfwise.kernels.shelf.memory import OWN_SIGNALS, Memory, own_signals, traffic_signal

SETTINGS = ("drift", "traffic", "depletion", "supply")
_USUALLY_SILENT, _USUALLY_EARLY = 0.05, 0.4  # where the smoothed shares begin
_OTHERS_USUALLY_SILENT = 0.1
_GIVEN_UP = 14  # days of silence, after which a store has more likely dropped the product than lost its supply


class Counted(NamedTuple):
    """J series over T periods."""

    numbers: np.ndarray  # (T,), on the calendar
    counts: np.ndarray
    exposure: np.ndarray  # 0 where the count says nothing
    store_units: np.ndarray  # of all products, or 0 if unknown
    product: np.ndarray  # (J,): a number for each

    def within(self, periods: slice) -> Self:
        return type(self)(*(x[..., periods].copy() for x in self[:-1]), self.product)  # type: ignore[call-arg]


@dataclass(frozen=True)
class Signals:
    used: Sequence[str] = ()  # of the SETTINGS
    # By fitted store: a selling day's mean sales and exposure, and any day's mean sales
    usual: Mapping[str, Sequence[float]] = dataclasses.field(default_factory=dict)

    @classmethod
    def learn(cls, used: Sequence[str], days: pd.DataFrame) -> Self:
        """`days` has the `sales` and `exposure` of each store and day, in order."""
        if not used:
            return cls()
        is_selling = days["sales"] > 0
        overall = days.loc[is_selling.groupby(level="store").cummax(), "sales"].groupby(level="store").mean()
        means = days[is_selling].groupby(level="store").mean().assign(overall=overall)
        return cls(tuple(used), {str(store): row.tolist() for store, row in means.iterrows()})

    @property
    def of_demand(self) -> tuple[str, ...]:
        return tuple(name for name in ("drift", "traffic") if name in self.used)

    def of_shelf(self, calendar: Calendar) -> tuple[str, ...]:
        depletion = OWN_SIGNALS[1 : 6 if calendar.period == "hour" else 5] if "depletion" in self.used else ()
        return (*depletion, *["supply"] * ("supply" in self.used))

    def starting(self, stores: Sequence[str], calendar: Calendar) -> Memory:
        """Before any period. A store that was not fitted is taken to be like the average one."""
        average = np.mean(list(self.usual.values()) or [[1.0, 1.0, 1.0]], axis=0)
        sales, exposure, overall = np.reshape([self.usual.get(x, average) for x in stores], (-1, 3)).T.copy()
        slots = calendar.periods_per_day + 7 if "traffic" in self.used else 0
        return Memory(
            fitted_rate=sales / exposure,
            weight=np.expm1(-overall) ** 2,
            is_peer=np.array([store in self.usual for store in stores], float),
            usual_sales=sales,
            usual_exposure=exposure,
            last_sale=np.zeros(len(stores)),
            day_sales=np.zeros(len(stores)),
            day_exposure=np.zeros(len(stores)),
            days_silent=np.zeros(len(stores)),
            silent_days=np.full(len(stores), _USUALLY_SILENT),
            early_finish=np.full(len(stores), _USUALLY_EARLY),
            traffic=np.zeros((len(stores), slots, 2)),
        )

    def follow(self, memory: Memory, calendar: Calendar, seen: Counted) -> tuple[np.ndarray, np.ndarray, Memory]:
        """Those of demand and those of the shelf, each (J, signal, T), and the memory afterwards."""
        found: dict[str, np.ndarray] = {}
        if self.used:
            memory, (weekday, hour) = copied(memory), calendar.slots(seen.numbers)
            own = own_signals(seen.counts, seen.exposure, hour, calendar.periods_per_day, memory)
            found |= zip(OWN_SIGNALS, own[..., :-1].swapaxes(0, 1), strict=True)
        if "supply" in self.used:
            found["supply"] = _others_silent(own[:, -1, 1:], memory, seen)
        if "traffic" in self.used:
            others = np.where(seen.exposure > 0, seen.store_units - seen.counts, 0.0)
            weekday = weekday * (calendar.period in ("hour", "day"))
            found["traffic"] = traffic_signal(others, hour, weekday, memory.traffic)
        none = seen.counts[:, None][:, :0]
        demand, shelf = (
            np.concatenate([none, *(found[name][:, None] for name in names)], axis=1)
            for names in (self.of_demand, self.of_shelf(calendar))
        )
        return np.ascontiguousarray(demand), np.ascontiguousarray(shelf), memory


def _others_silent(days_silent: np.ndarray, memory: Memory, seen: Counted) -> np.ndarray:
    """Shrunk as if one more store were as silent as usual, since one other store is weak evidence."""
    weight = (memory.weight * memory.is_peer)[:, None] * (seen.exposure > 0) * (days_silent < _GIVEN_UP)
    excess = weight * (np.minimum(days_silent, 1.0) ** 2 - _OTHERS_USUALLY_SILENT)

    def of_others(values: np.ndarray) -> np.ndarray:
        return np.asarray(pd.DataFrame(values).groupby(seen.product).sum().loc[seen.product].to_numpy() - values)

    return np.asarray(memory.is_peer[:, None] * of_others(excess) / (of_others(weight) + 1))


def copied(memory: Memory, series: np.ndarray | slice = slice(None)) -> Memory:
    return Memory(*(values[series].copy() for values in memory))


def units_by_store(activity: pd.DataFrame | None, stores: Sequence[str], dates: np.ndarray) -> np.ndarray:
    """(store, date), from an activity table. A store may be asked for more than once."""
    which, names = pd.factorize(np.asarray(stores, object))
    units = np.zeros((len(names) + 1, len(dates) + 1))  # the last row and column take what was not asked for
    if activity is not None:
        cells = pd.Index(names).get_indexer(activity["store"]), pd.DatetimeIndex(dates).get_indexer(activity["date"])
        units[cells] = activity["units"].to_numpy()
    return units[which, :-1]
