"""Sales around midnight, and around the two nights on which clocks change."""

import numpy as np
import pandas as pd

from shelfwise.data.cleaning.periods import infer_calendar
from shelfwise.data.cleaning.repeats import add_up, sort_rows
from shelfwise.data.reader import Parsed
from shelfwise.data.tables import COUNTS, with_text_keys


def _in_hours(rows: pd.DataFrame, hours: pd.DataFrame) -> np.ndarray:
    found = rows["date"].isin(hours["date"]).to_numpy().copy()
    near, hours = (with_text_keys(x[["store", "date"]]).astype({"date": "datetime64[s]"}) for x in (rows[found], hours))
    found[found] = pd.MultiIndex.from_frame(near).isin(pd.MultiIndex.from_frame(hours))
    return found


def join_doubled_hours(parsed: Parsed) -> None:
    doubled = parsed.clock_changes[~parsed.clock_changes["is_skipped"].astype(bool)]
    if len(doubled) and _in_hours(parsed.frame, doubled).any():
        joins = sort_rows(parsed) & _in_hours(parsed.frame, doubled)
        parsed.log.count("rows added to the same hour, which came twice as clocks went back", joins.sum())
        parsed.frame = add_up(parsed.frame, np.cumsum(~joins), (*COUNTS, "store_tickets", "customers"))


def without_skipped_hours(parsed: Parsed, trading: pd.DataFrame | None) -> pd.DataFrame | None:
    """No zero stands for an hour that did not exist. Gives the `trading` periods without it."""
    skipped, frame = parsed.clock_changes[parsed.clock_changes["is_skipped"].astype(bool)], parsed.frame
    if not len(skipped):
        return trading
    unreal = _in_hours(frame, skipped) & ~(frame[frame.columns.intersection(COUNTS)] > 0).any(axis=1).to_numpy()
    parsed.log.count("rows left out for an hour that the clocks skipped", unreal.sum())
    parsed.frame = frame[~unreal].reset_index(drop=True)
    return None if trading is None else trading[~_in_hours(trading, skipped)].reset_index(drop=True)


def to_trading_days(parsed: Parsed) -> None:
    """Sales before `day_ends` count for the day before. Hours keep their own stamps."""
    ends, period, dates = parsed.options.day_ends, parsed.options.period, parsed.frame["date"]
    if ends is None or period == "hour" or (dates == dates.dt.normalize()).all():
        return
    if period is None and "ticket" not in parsed.frame and infer_calendar(parsed).period == "hour":
        return
    shift = pd.Timedelta(f"{ends}:00")
    parsed.frame["date"] = dates - shift
    parsed.clock_changes = parsed.clock_changes.assign(date=parsed.clock_changes["date"] - shift)
