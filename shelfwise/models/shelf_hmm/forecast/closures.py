"""The chance that a store is shut on a coming day, from what it did on such days before.

Each estimate is a share of earlier days, shrunk towards a more general one. So a holiday's own record outranks the
store's habit on holidays, which in turn stands in for a holiday that has no record.
"""

import numpy as np
import pandas as pd

from shelfwise.data.availability.schedule import OPEN, flag_columns, statuses_of
from shelfwise.data.cleaning.holidays import HOLIDAY, occasions
from shelfwise.data.tables import Sales, with_text_keys
from shelfwise.kernels.schedule import CLOSED

_LIKELY = 0.6  # over a half, since to miss an open day costs more than to stock for a shut one
_YEARS_OF_HABIT = 0.5  # the weight of the store's habit on holidays, beside one holiday's own years
_YEARS_OPEN = 1.0  # likewise of being open, beside an ordinary date's years. So one year alone shows nothing.
_KEPT_A_WEEK = 0.7  # of a weekday's weight. So it takes three weeks in a row to show a new closing day.
_NEXT_TO_NOTHING, _FEWEST_USUAL = 0.05, 5.0  # as a share of a store's usual units in a day; and those, at least


def with_closures(future: pd.DataFrame, sales: Sales) -> pd.DataFrame:
    """Mark the coming rows as shut where that is likely, unless they say themselves."""
    if sales.schedule != "infer" or sales.calendar.days > 1 or future.empty:
        return future
    past = _past_days(sales)
    coming = with_text_keys(future[["store"]]).assign(date=future["date"].dt.normalize(), occasion=occasions(future))
    days = coming.drop_duplicates().reset_index(drop=True)
    days["chance"] = np.fmax(_by_occasion(days, past), _by_weekday(days, past))
    is_shut = coming.merge(days, how="left")["chance"].to_numpy() > _LIKELY

    column = flag_columns(future).get(OPEN, "store_open")
    given = future.reindex(columns=[column])[column].astype(float)
    return future.assign(**{column: given.mask(given.isna() & is_shut, 0.0)}) if is_shut.any() else future


def _past_days(sales: Sales) -> pd.DataFrame:
    """Give each store's days from its first to its last: whether it was `closed`, or `quiet`; and the `occasion`."""
    rows, activity = sales.rows, sales.activity.query("products > 0")
    units = activity.groupby([activity["date"].dt.normalize(), "store"])["units"].sum().unstack().asfreq("D")
    is_open = pd.Series(statuses_of(sales).status != CLOSED, rows.index)
    is_open = is_open.groupby([rows["date"].dt.normalize(), rows["store"].astype(str)]).any().unstack()
    closed = units.isna() | is_open.reindex_like(units).eq(False)
    # A store that was shut for a week or more, as for a refit, shows nothing of its habits.
    spell = closed.apply(lambda own: own.groupby((~own).cumsum()).transform("sum")) * closed
    is_trading = units.ffill().notna() & units.bfill().notna() & (spell < 7)
    usual = units.mask(closed).rolling(7, center=True, min_periods=1).median()
    quiet = closed | ((units <= _NEXT_TO_NOTHING * usual) & (usual >= _FEWEST_USUAL))

    past = pd.DataFrame({"closed": closed.stack(), "quiet": quiet.stack()})[is_trading.stack()].reset_index()
    named = pd.DataFrame({"date": rows["date"].dt.normalize(), "occasion": occasions(rows)}).query("occasion != ''")
    by_date = named.drop_duplicates("date").set_index("date")["occasion"].astype(object)
    past["occasion"] = by_date.reindex(past["date"], fill_value="").to_numpy()
    past["has_rows"] = past["date"].isin(rows["date"].dt.normalize().unique())
    past["weekday"] = past["date"].dt.day_of_week
    past["is_weekly"] = past.groupby(["store", "weekday"])["closed"].transform("mean") >= 0.5
    if HOLIDAY in rows:  # a day or two without any row had none to be marked on
        rowless = past.groupby("store")["has_rows"].transform(
            lambda x: (~x).rolling(7, center=True, min_periods=1).sum()
        )
        is_unmarked = ~past["has_rows"] & (rowless <= 3)
        past.loc[is_unmarked, "occasion"] = past.loc[is_unmarked, "date"].dt.strftime("%m-%d")
    return past


def _by_occasion(days: pd.DataFrame, past: pd.DataFrame) -> np.ndarray:
    past = past[~past["is_weekly"]]  # such a day is no evidence of anything else
    holidays = past[past["occasion"] != ""]
    shut, count = _totals(days, holidays, ["store"])
    habit = shut / (count + 1)
    shut, count = _totals(days, holidays, ["store", "occasion"])
    on_holiday = (shut + _YEARS_OF_HABIT * habit) / (count + _YEARS_OF_HABIT)

    on_date = [x.assign(day=100 * x["date"].dt.month + x["date"].dt.day) for x in (days, past)]
    shut, count = _totals(on_date[0], on_date[1], ["store", "day"])
    every_year = shut / (count + _YEARS_OPEN)
    return np.where(days["occasion"] != "", np.fmax(on_holiday, every_year), every_year)


def _by_weekday(days: pd.DataFrame, past: pd.DataFrame) -> np.ndarray:
    weeks_ago = past.groupby(["store", "weekday"]).cumcount(ascending=False)
    weights = (1 - _KEPT_A_WEEK) * _KEPT_A_WEEK**weeks_ago
    shares = (weights * past["closed"]).groupby([past["store"], past["weekday"]]).sum()
    asked = pd.MultiIndex.from_arrays([days["store"], days["date"].dt.day_of_week])
    return np.asarray(shares.reindex(asked, fill_value=0.0).to_numpy(float))


def _totals(days: pd.DataFrame, past: pd.DataFrame, keys: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """Count, for each of the `days`, the past ones like it that were quiet, and all that were like it."""
    totals = past.groupby(keys, as_index=False).agg(shut=("quiet", "sum"), count=("quiet", "size"))
    own = days[keys].merge(totals, how="left").fillna(0)
    return own["shut"].to_numpy(float), own["count"].to_numpy(float)
