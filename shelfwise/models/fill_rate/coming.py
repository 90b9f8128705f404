"""The demand that reorder points are set for: paths of the shelf model's forecast, as for `ShelfFit.orders`."""

import dataclasses
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from shelfwise.data.calendar import Calendar
from shelfwise.data.errors import InputError
from shelfwise.data.readers.future import read_future
from shelfwise.data.tables import sold_in
from shelfwise.models.fill_rate.data import DemandData
from shelfwise.models.shelf_hmm.forecast.forecasts import SeriesForecast, Simulating, lookahead
from shelfwise.retail.api import ShelfHMM
from shelfwise.retail.collection import ShelfFits
from shelfwise.retail.fit import ShelfFit
from shelfwise.retail.forecasting import forecast_fits

_MOST_DAYS = 364
_HISTORIES_A_PATH = 13  # four weeks to a year: a shorter history says too little of how far the level moves


def as_shelf_fits(given: Any) -> ShelfFits | None:
    """Give the shelf model's fits as a collection, or None for anything else."""
    return ShelfFits.of(given) if isinstance(given, ShelfFit | ShelfFits) else None


def last_period(fits: ShelfFits) -> int:
    """Give the number of the last period that was fitted or scored."""
    if fits.folder is not None:
        return int(fits.folder.calendar.number([fits.folder.current().last_confirmed()])[0])
    return max(block.history(None).last_period for block in fits.store.blocks())


def series_with_history(data: DemandData) -> pd.DataFrame:
    """Give the series that have sold for long enough to tell today's demand from their mean."""
    periods, calendar = data.tables["periods"], data.calendar
    first = periods[periods["value"] > 0].groupby(["store", "product"], as_index=False)["date"].min()
    ages = data.last_period - calendar.number(first["date"]) + 1
    return first.loc[ages > calendar.periods_in(daily=28, weekly=12, monthly=12), ["store", "product"]]


def fit_shelves(data: DemandData, seed: int, cores: int | None, progress: bool) -> ShelfFits:
    """Fit the default shelf model, by the fast method, to the products of a demand fit that have sold."""
    sales = data.sales
    has_sold = pd.Series(sold_in(sales.rows) > 0).groupby(sales.rows["product"], observed=True).transform("any")
    sales = dataclasses.replace(sales, rows=sales.rows[has_sold].reset_index(drop=True))
    model = ShelfHMM(emission=data.model.distribution)
    return model.fit_each(sales, method="fast", seed=seed, cores=cores, progress=progress)


def standing_forecasts(
    fits: ShelfFits,
    series: pd.DataFrame,
    data: DemandData,
    longest_wait: float,
    seed: int,
    cores: int | None,
    progress: bool,
) -> Iterator[SeriesForecast]:
    """Forecast whole weeks of those `series` that have a fit, with promotions as often as in the past year.

    A policy stands for up to a month, and so the paths last, if the history is long enough. They always hold twice the
    `longest_wait` for a delivery, which is in periods.
    """
    calendar = data.calendar
    fitted_calendar = fits.store.like.calendar
    if fitted_calendar.period != calendar.period:
        raise InputError(
            f"The sales are by the {calendar.noun}, and the fits by the {fitted_calendar.noun}. Give both by the same."
        )
    hours = fitted_calendar.periods_per_day
    history = np.ptp(calendar.day_number(data.sales.rows["date"])) + 1
    standing = min(history // _HISTORIES_A_PATH, lookahead(calendar))
    days = int(min(max(standing, np.ceil(2 * longest_wait / hours)), _MOST_DAYS))
    if calendar.days <= 1:
        days += -days % 7
    coming = partial(_rows_to_forecast, series, days * hours)
    return forecast_fits(
        fits.store, fits.folder, coming, None, Simulating(seed, promotions_recur=True), progress, cores
    )


def _rows_to_forecast(
    series: pd.DataFrame, periods: int, calendar: Calendar, last: int, known: pd.DataFrame, _: Any
) -> pd.DataFrame:
    asked = known.merge(series)
    if asked.empty:
        name = "{product!r} in {store!r}".format_map(series.iloc[0])
        raise InputError(f"The fits have no {name}, or any other series of the sales. Check the names.")
    return read_future(periods, calendar, last, asked, {})
