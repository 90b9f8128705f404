"""How each fitted series' demand changes from one coming period to the next."""

import numpy as np
import pandas as pd

from shelfwise.core.demand import UncertainDemand
from shelfwise.data.calendar import Calendar
from shelfwise.data.errors import InputError
from shelfwise.data.files.sources import Source
from shelfwise.data.options import ReadOptions
from shelfwise.data.reader import parse
from shelfwise.data.tables import with_text_keys
from shelfwise.models.fill_rate.demands import Demands

_SERIES = ["store", "product"]
_PRIOR_UNITS = 20  # a series needs about this many sales on a weekday to differ from its store


def weekday_factors(periods: pd.DataFrame, series: pd.DataFrame, calendar: Calendar) -> np.ndarray:
    """(series, period of the week), from the period after the last one. 0 where a store never has a row."""
    if calendar.period not in ("hour", "day"):
        raise InputError(f"Sales by the {calendar.period} show no weekdays. Leave out weekdays.")
    week, numbers = 7 * calendar.periods_per_day, calendar.number(periods["date"])
    if np.ptp(numbers) < 2 * week - 1:
        raise InputError("Weekdays need at least two weeks of sales. Give more, or leave out weekdays.")
    usual = periods.groupby(_SERIES)["value"].transform("mean")
    rows = periods.assign(slot=(numbers - numbers.max() - 1) % week, usual=usual)
    sums = rows.groupby([*_SERIES, "slot"])[["value", "usual"]].sum()
    sold, usual = (
        sums[x].unstack().reindex(pd.MultiIndex.from_frame(series), columns=range(week)).fillna(0) for x in sums
    )
    of_store = sold.groupby("store").transform("sum") / usual.groupby("store").transform("sum")
    return np.asarray(((sold + _PRIOR_UNITS * of_store) / (usual + _PRIOR_UNITS)).fillna(0.0))


def forecast_means(source: Source, series: pd.DataFrame) -> list[np.ndarray]:
    """Each series' `mean` by date, from the shelf model's forecast."""
    parsed = parse(source, ReadOptions.of({}))
    parsed.require("date")
    parsed.name_missing_keys()
    parsed.require_numbers("mean")
    parsed.refuse(~(parsed.frame["mean"] >= 0), "mean", "this is blank or negative. Give a forecast's mean demand.")
    means = dict(iter(with_text_keys(parsed.frame).sort_values("date").groupby(_SERIES)["mean"]))
    for store, product in series.itertuples(index=False):
        if (store, product) not in means:
            parsed.log.fail(f"there is no forecast of product {product!r} in store {store!r}. Forecast every series.")
    return [means[key].to_numpy() for key in series.itertuples(index=False, name=None)]


def with_profile(demand: UncertainDemand, factors: np.ndarray) -> Demands:
    """The fitted spread includes the differences between periods, so those are taken out of it."""
    trading = factors[factors > 0] if factors.any() else np.ones(1)
    shape = 1 / ((1 + 1 / demand.shape) * trading.mean() ** 2 / (trading**2).mean() - 1).clip(1e-6)
    return Demands([UncertainDemand(demand.mean * factor, shape) for factor in factors])
