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


def forecast_means(source: Source, series: pd.DataFrame, calendar: Calendar) -> list[np.ndarray | None]:
    """Each series' `mean` by date, from the shelf model's forecast, or None if it has none."""
    parsed = parse(source, ReadOptions.of({"columns": {"units": ""}}))
    frame = parsed.frame
    parsed.require("date")
    parsed.name_missing_keys()
    parsed.require_numbers("mean")
    parsed.refuse(~(frame["mean"] >= 0), "mean", "this is blank or negative. Give a forecast's mean demand.")
    if "quantity" in frame:
        mend = "Forecast from sales that have a column of units."
        parsed.refuse(
            frame["quantity"] == "tickets", "quantity", f"this forecasts tickets, and orders need units. {mend}"
        )
    numbers = np.unique(calendar.number(frame["date"]))
    if not calendar.holds(frame["date"]).all() or (len(numbers) > 1 and np.diff(numbers).min() > 1):
        parsed.log.fail(
            f"the sales are by the {calendar.noun}, and this is not. Forecast from a fit of the same periods."
        )
    means = dict(iter(with_text_keys(frame).sort_values("date").groupby(_SERIES)["mean"]))
    found = [means[key].to_numpy() if key in means else None for key in series.itertuples(index=False, name=None)]
    if lacking := [at for at, x in enumerate(found) if x is None]:
        problem = "there is no forecast of product {product!r} in store {store!r}".format_map(series.iloc[lacking[0]])
        if len(lacking) == len(series):
            parsed.log.fail(f"{problem}, or of any other series. Check the names.")
        parsed.log.assume(f"For {len(lacking):,} series the fitted demand stands in: {problem}.", warn=True)
    return found


def with_profile(demand: UncertainDemand, factors: np.ndarray) -> Demands:
    """The fitted spread includes the differences between periods, so those are taken out of it."""
    trading = factors[factors > 0] if factors.any() else np.ones(1)
    shape = 1 / ((1 + 1 / demand.shape) * trading.mean() ** 2 / (trading**2).mean() - 1).clip(1e-6)
    return Demands([UncertainDemand(demand.mean * factor, shape) for factor in factors])
