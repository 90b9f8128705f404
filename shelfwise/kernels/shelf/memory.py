"""What a series remembers of its past sales, and the signals read from that. `models.shelf_hmm.signals` explains them.

With weeks or months, a "day" here is one period.
"""

import math
from typing import NamedTuple

import numpy as np

from shelfwise.kernels.jit import kernel

OWN_SIGNALS = ("drift", "last_sale", "day_so_far", "silence", "silent_days", "early_finish", "days_silent")

_LEVEL_RATE = 1 - 0.5 ** (1 / 5)  # a half-life of five selling days
_HABIT_RATE = 0.1
_TRAFFIC_RATE, _WEEKDAY_RATE = 0.07, 0.15
_FEW_UNITS = 3.0  # a shortfall or a count of this size is still mostly noise
_MOST_DRIFT, _MOST_TRAFFIC = 3.0, 1.0


class Memory(NamedTuple):
    """Of J series. The first three are set in fitting, and the rest move with each period."""

    fitted_rate: np.ndarray  # sales per exposure on a selling day
    weight: np.ndarray  # from 0 to 1: how surprising a day with no sale is
    is_peer: np.ndarray  # 1.0 for a store whose silence is news to the product's other stores
    usual_sales: np.ndarray  # smoothed over selling days
    usual_exposure: np.ndarray
    last_sale: np.ndarray  # 1.0 if the last period had one
    day_sales: np.ndarray
    day_exposure: np.ndarray
    days_silent: np.ndarray
    silent_days: np.ndarray
    early_finish: np.ndarray
    traffic: np.ndarray  # (J, hour and then weekday, 2): the usual log units of other products, and the periods seen


@kernel
def own_signals(counts: np.ndarray, exposure: np.ndarray, hour: np.ndarray, hours: int, memory: Memory) -> np.ndarray:
    """(J, OWN_SIGNALS, T + 1), as they stand before each period and after the last. `memory` moves on.

    `exposure` is 0 where the count is unknown, and `hour` is each period's place among the day's `hours`.
    """
    series, steps = counts.shape
    out, m = np.empty((series, len(OWN_SIGNALS), steps + 1)), memory
    for j in range(series):
        for t in range(steps + 1):
            drift = math.log(m.usual_sales[j] / m.usual_exposure[j] / m.fitted_rate[j])
            out[j, 0, t] = min(max(drift, -_MOST_DRIFT), _MOST_DRIFT)
            out[j, 1, t] = m.last_sale[j]
            out[j, 2, t] = math.log((m.day_sales[j] + 1) / (m.usual_sales[j] + 1))
            out[j, 3, t] = -m.weight[j] * math.expm1(-m.days_silent[j])
            out[j, 4, t] = m.weight[j] * m.silent_days[j]
            out[j, 5, t] = m.weight[j] * m.early_finish[j]
            out[j, 6, t] = m.days_silent[j]
            if t == steps:
                break
            if hour[t] == 0:
                m.day_sales[j] = m.day_exposure[j] = 0.0
            m.last_sale[j] = exposure[j, t] > 0 and counts[j, t] > 0
            if exposure[j, t] > 0:
                m.day_sales[j] += counts[j, t]
                m.day_exposure[j] += exposure[j, t]
                m.days_silent[j] = 0.0 if counts[j, t] > 0 else m.days_silent[j] + 1 / hours
            if hour[t] == hours - 1 and m.day_exposure[j] > 0:
                missed = -math.expm1(-m.days_silent[j] * m.usual_sales[j] / _FEW_UNITS)
                m.early_finish[j] += _HABIT_RATE * (missed - m.early_finish[j])
                m.silent_days[j] += _HABIT_RATE * ((m.day_sales[j] == 0) - m.silent_days[j])
                if m.day_sales[j] > 0:  # a day with no sale may be a stockout, which must not lower the level
                    m.usual_sales[j] += _LEVEL_RATE * (m.day_sales[j] - m.usual_sales[j])
                    m.usual_exposure[j] += _LEVEL_RATE * (m.day_exposure[j] - m.usual_exposure[j])
    return out


@kernel
def traffic_signal(others: np.ndarray, hour: np.ndarray, weekday: np.ndarray, traffic: np.ndarray) -> np.ndarray:
    """(J, T): ln of the `others`' units over what is usual for the hour and weekday. `traffic` moves on.

    Where no other product sold there may be none in the table, so that says nothing.
    """
    out, hours = np.zeros(others.shape), traffic.shape[1] - 7
    for j in range(others.shape[0]):
        for t in range(others.shape[1]):
            if others[j, t] > 0:
                by_hour, by_day = traffic[j, hour[t]], traffic[j, hours + weekday[t]]
                surprise = math.log(others[j, t] + _FEW_UNITS) - by_hour[0] - by_day[0]
                if by_hour[1]:
                    out[j, t] = min(max(surprise, -_MOST_TRAFFIC), _MOST_TRAFFIC)
                    by_day[1] += 1
                    by_day[0] += out[j, t] * max(_WEEKDAY_RATE / hours, 1 / (by_day[1] + hours))
                by_hour[1] += 1
                by_hour[0] += surprise * max(_TRAFFIC_RATE, 1 / by_hour[1])
    return out
