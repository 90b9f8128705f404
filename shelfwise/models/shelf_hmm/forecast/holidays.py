"""Coming days on which a store will be shut, as it was on such days before."""

import numpy as np
import pandas as pd

from shelfwise.data.availability.schedule import OPEN, flag_columns, series_numbers, statuses_of
from shelfwise.data.tables import Sales, with_text_keys
from shelfwise.kernels.schedule import CLOSED

_USUALLY = 0.75


def with_closures(future: pd.DataFrame, sales: Sales) -> pd.DataFrame:
    """Mark the coming rows as shut where they do not say, and the series' store always was on that date.

    That takes two earlier years, or one if the day is a holiday. On a holiday whose date moves, it takes a store that
    has been shut on most holidays. Days that a store is shut every week are no evidence of either.
    """
    column = flag_columns(future).get(OPEN, "store_open")
    is_holiday = _is_holiday(future)
    is_long = sales.rows["date"].min() + pd.Timedelta(days=730) <= future["date"].max()
    if sales.schedule != "infer" or sales.calendar.days > 1 or not (is_holiday.any() or is_long):
        return future
    shut, was_holiday = _days_shut(sales)

    asked = pd.MultiIndex.from_frame(with_text_keys(future[["store", "product"]]))
    series = pd.MultiIndex.from_frame(sales.series).get_indexer(asked)
    on_date = shut.groupby(_day_of_year(shut.index))
    years, share = on_date.count(), on_date.mean()
    date = years.index.get_indexer(_day_of_year(pd.DatetimeIndex(future["date"])))
    always = (date >= 0) & (share.to_numpy()[date, series] == 1) & (years.to_numpy()[date, series] + is_holiday >= 2)

    on_holidays = shut.where(was_holiday)
    is_habit = ((on_holidays.mean() >= _USUALLY) & (on_holidays.count() >= 2)).to_numpy()
    is_shut = (series >= 0) & (always | (is_holiday & is_habit[series]))
    given = future.reindex(columns=[column])[column].astype(float)
    return future.assign(**{column: given.mask(given.isna() & is_shut, 0.0)})


def _days_shut(sales: Sales) -> tuple[pd.DataFrame, np.ndarray]:
    """Give, by day and series: 1 if it was shut, 0 if open, or NaN for no evidence; and whether it was a holiday."""
    rows = sales.rows
    days = pd.date_range(rows["date"].min().normalize(), rows["date"].max().normalize())
    day, series = (rows["date"] - days[0]).dt.days.to_numpy(), series_numbers(rows)

    def on_any_row(is_marked: np.ndarray) -> np.ndarray:
        marked = np.zeros((len(days), series[-1] + 1), bool)
        marked[day[is_marked], series[is_marked]] = True
        return marked

    def in_any_store(marked: np.ndarray) -> np.ndarray:
        return np.asarray(pd.DataFrame(marked.T).groupby(sales.series["product"]).transform("any").to_numpy().T)

    is_open, has_row = on_any_row(statuses_of(sales).status != CLOSED), on_any_row(np.ones(len(rows), bool))
    has_opened = np.logical_or.accumulate(is_open)  # from then on, a day with no row was shut too
    goes_on = in_any_store(np.logical_or.accumulate(has_row[::-1])[::-1])
    shut = pd.DataFrame(np.where(has_opened & goes_on, ~is_open, np.nan), days)
    shut = shut.where(shut.groupby(days.day_of_week).transform("mean") < 0.5)
    return shut, in_any_store(on_any_row(_is_holiday(rows)))


def _is_holiday(rows: pd.DataFrame) -> np.ndarray:
    return np.asarray(pd.to_numeric(rows.reindex(columns=["holiday"])["holiday"], errors="coerce") == 1)


def _day_of_year(dates: pd.DatetimeIndex) -> np.ndarray:
    return np.asarray(100 * dates.month + dates.day)
