"""Dates and times in the spellings that exports use."""

import calendar
import datetime as dt
import re
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from shelfwise.data.options import ReadOptions, option
from shelfwise.data.raw import Column, Raw

_YEARS = range(1700, 2262)  # what pandas can hold in nanoseconds
_CLOCK = r"\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)?(?:\s*[ap]\.?m\.?)?|\d{1,2}\s*[ap]m"
_MOMENT = rf"(?i)^(?P<day>.*?)(?:(?:[\s,]+|T)(?P<clock>{_CLOCK})\s*(?P<zone>Z|UTC|GMT|[+-]\d\d(?::?\d\d)?)?)?$"
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\b[.,]?\s*")
_MONTHS = (
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
)
_EXCEL_EPOCH = dt.date(1899, 12, 30)
_NOT_A_DATE = "is not a date. Write dates as YYYY-MM-DD."


def _valid(year: int, month: int, day: int) -> dt.date | None:
    if year < 100:
        year += 2000 if year < 70 else 1900
    exists = year in _YEARS and 1 <= month <= 12 and 1 <= day <= calendar.monthrange(year, month)[1]
    return dt.date(year, month, day) if exists else None


def _day(text: str, order: str) -> dt.date | None:
    """The day that `text` names, reading bare numbers in `order` where their width does not settle it."""
    text = _WEEKDAY.sub("", text.lower().removeprefix("'"))
    if re.fullmatch(r"\d{5}(\.0*)?", text):
        return _EXCEL_EPOCH + dt.timedelta(float(text)) if 20_000 < float(text) < 80_000 else None
    if week := re.fullmatch(r"(\d{4})-?w(\d\d)", text):
        try:
            return dt.date.fromisocalendar(int(week[1]), int(week[2]), 1)
        except ValueError:
            return None
    if compact := re.fullmatch(r"(\d{4})(\d\d)(\d\d)?(\.0*)?", text):
        return _valid(int(compact[1]), int(compact[2]), int(compact[3] or 1)) if int(compact[1]) > 1900 else None
    words = [word for word in re.findall(r"[a-z]+", text) if word not in ("st", "nd", "rd", "th", "of")]
    digits = re.findall(r"[0-9]+", text)
    numbers, widths = [int(x[:9]) for x in digits], [len(x) for x in digits]
    if words:
        months = [at + 1 for at, name in enumerate(_MONTHS) if len(words[0]) > 2 and name.startswith(words[0])]
        if len(words) > 1 or not months or not (len(numbers) == 2 or widths == [4]):
            return None
        if len(numbers) == 1:
            return _valid(numbers[0], months[0], 1)
        year_first = widths[0] == 4 or (order == "ymd" and widths[1] != 4)
        return _valid(numbers[not year_first], months[0], numbers[year_first])
    if len(numbers) == 2 and widths.count(4) == 1:
        return _valid(numbers[widths.index(4)], numbers[1 - widths.index(4)], 1)
    if len(numbers) != 3 or (order == "ymd" and widths[2] == 4):
        return None
    order = "ymd" if widths[0] == 4 else order
    if widths[order.index("y")] not in (2, 4):
        return None
    return _valid(*(numbers[order.index(part)] for part in "ymd"))


def _seconds(clock: str) -> float:
    """Seconds since midnight, or NaN."""
    parts = re.fullmatch(r"(\d{1,2})(?:[:h](\d\d)?(?::(\d\d)(?:[.,]\d+)?)?|\.0)?\s*(?:([ap])\.?m\.?)?", clock.lower())
    if not parts:
        return np.nan
    hour, minute, second = (int(part or 0) for part in parts.groups()[:3])
    if hour > (12 if parts[4] else 23) or minute > 59 or second > 59:
        return np.nan
    return ((hour % 12 + 12 * (parts[4] == "p") if parts[4] else hour) * 60 + minute) * 60 + second


def is_date_heading(heading: Any) -> bool:
    if isinstance(heading, dt.date):
        return True
    text = re.sub(rf"[\sT]+({_CLOCK})$", "", str(heading).strip())
    is_plain_number = re.fullmatch(r"[\d.]{1,5}|\d+\.\d+", text)
    return not is_plain_number and len(text) < 40 and any(_day(text, order) for order in ("dmy", "mdy"))


def _as_text(column: Column) -> pa.Array:
    is_text, text, others = column.split()
    if is_text.all():
        return text
    merged = np.empty(len(is_text), dtype=object)
    merged[is_text], merged[~is_text] = text.to_pylist(), [str(value) for value in others]
    return pa.array(merged, pa.string())


def _distinct(texts: pa.Array) -> tuple[np.ndarray, list[str]]:
    encoded = pc.fill_null(texts, "").dictionary_encode()
    return encoded.indices.to_numpy(), encoded.dictionary.to_pylist()


def parse_dates(raw: Raw, column: Column, options: ReadOptions) -> np.ndarray:
    """Each cell as `datetime64[s]`, by the clock that it was written in."""
    raw.refuse_blanks(column, column.blank(), "date")
    if column.values.dtype.kind == "M":
        moments = pd.DatetimeIndex(column.values).tz_localize(None)
        raw.refuse(column, ~np.isin(moments.year, _YEARS), _NOT_A_DATE)
        return column.expand(moments.to_numpy().astype("datetime64[s]"), "NaT")
    parts = pc.extract_regex(_as_text(column), _MOMENT)
    (day_of, days), (clock_of, clocks) = (_distinct(pc.struct_field(parts, name)) for name in ("day", "clock"))
    seconds = np.array([_seconds(clock) if clock else 0.0 for clock in clocks])[clock_of]
    raw.refuse(column, np.isnan(seconds), "has no such time of day. Write times as HH:MM.")
    if seconds.any() and any(_distinct(pc.struct_field(parts, "zone"))[1]):
        raw.log.assume("Times are taken as written, and their zones ignored. They should be the store's local time.")
    midnights = _resolve_order(raw, column, days, day_of, options)[day_of].astype("datetime64[s]")
    return column.expand(midnights + seconds.astype("timedelta64[s]"), "NaT")


def _resolve_order(raw: Raw, column: Column, days: list[str], day_of: np.ndarray, options: ReadOptions) -> np.ndarray:
    orders = [options.date_order] if options.date_order else ["dmy", "mdy", "ymd"]
    readings = {order: np.array([_day(day, order) for day in days], dtype="datetime64[D]") for order in orders}
    whole = {order: dates for order, dates in readings.items() if not np.isnat(dates).any()}
    if not whole:
        order = min(readings, key=lambda order: np.isnat(readings[order])[day_of].sum())
        bad = np.isnat(readings[order])
        mixed = any(is_date_heading(day) for day in np.array(days)[bad])
        problem = f"is not a date in the order ({order}) of the others. Write dates as YYYY-MM-DD."
        raw.refuse(column, bad[day_of], problem if mixed else _NOT_A_DATE)
    # Two-digit years: a reading that spreads a few weeks over years has the year in the wrong place.
    # Swapping day and month moves a date by less than this margin, so that doubt is never settled here.
    spans = {order: int(np.ptp(dates).astype(int)) for order, dates in whole.items()}
    likely = [order for order in whole if spans[order] <= min(spans.values()) + 340]
    for other in likely[1:]:
        differs = (whole[likely[0]] != whole[other])[day_of]
        mend = f"Say which with {option('date_order', likely[0])} or {option('date_order', other)}."
        raw.refuse(
            column, differs, f"is ambiguous: nothing in the column shows the order of day, month and year. {mend}"
        )
    return whole[likely[0]]


def parse_times(raw: Raw, column: Column) -> np.ndarray:
    """Each cell as the time since midnight."""
    raw.refuse_blanks(column, column.blank(), "time")
    seconds = np.array([_seconds(clock.removeprefix("0 days ")) for clock in _as_text(column).to_pylist()])
    raw.refuse(column, np.isnan(seconds), "is not a time of day. Write times as HH:MM.")
    return column.expand(seconds, 0).astype("timedelta64[s]")
