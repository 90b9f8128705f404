"""Dates and times in the spellings that exports use."""

import calendar
import datetime as dt
import re
import unicodedata
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from shelfwise.data.calendar import Period
from shelfwise.data.options import ReadOptions, option
from shelfwise.data.parsing.period_names import named_periods, year_and_week
from shelfwise.data.raw import Column, Raw
from shelfwise.data.zones import offset_seconds

_YEARS = range(1700, 2262)  # what pandas can hold in nanoseconds
_CLOCK = r"\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)?(?:\s*[ap]\.?m\.?)?|\d{1,2}\s*[ap]m"
_MOMENT = (
    rf"(?i)^(?P<day>.*?)(?:(?:[\s,]+|T)(?P<clock>{_CLOCK})\s*(?P<zone>Z|UTC|GMT|(?:UTC|GMT)?[+-]\d\d?(?::?\d\d)?)?)?$"
)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\b[.,]?\s*")
_MONTHS = (  # in English, German, French, Spanish, Italian, Portuguese and Dutch
    "january januar janvier enero gennaio janeiro januari",
    "february februar fevrier febrero febbraio fevereiro februari",
    "march marz mrz mars marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)
_MONTH_AND_YEAR = re.compile(r"(?i)[^\W\d]{3,}[\s.'/_-]*(\d\d)")
_QUARTER = re.compile(r"(\d{4})[\s/_-]*q([1-4])|q([1-4])[\s/_-]*(\d{4})", re.IGNORECASE)
_MOST_NAMED = 10_000  # distinct weeks or numbered days
_NOT_A_DATE = "is not a date. Write dates as YYYY-MM-DD."


def _valid(year: int, month: int, day: int) -> dt.date | None:
    if year < 100:
        year += 2000 if year < 70 else 1900
    exists = year in _YEARS and 1 <= month <= 12 and 1 <= day <= calendar.monthrange(year, month)[1]
    return dt.date(year, month, day) if exists else None


def _day(text: str, order: str, day_zero: str = Raw.day_zero) -> dt.date | None:
    """The day that `text` names, reading bare numbers in `order` where their width does not settle it."""
    text = "".join(x for x in unicodedata.normalize("NFKD", text.lower()) if not unicodedata.combining(x))
    text = _WEEKDAY.sub("", re.sub(r"^(\d{4})m(?=\d\d?$)", r"\1-", text.removeprefix("'")))
    if re.fullmatch(r"\d{5}(\.0*)?", text):
        return dt.date.fromisoformat(day_zero) + dt.timedelta(float(text)) if 20_000 < float(text) < 80_000 else None
    if week := re.fullmatch(r"(\d{4})-?w(\d\d)", text):
        try:
            return dt.date.fromisocalendar(int(week[1]), int(week[2]), 1)
        except ValueError:
            return None
    if quarter := _QUARTER.fullmatch(text):
        return _valid(int(quarter[1] or quarter[4]), 3 * int(quarter[2] or quarter[3]) - 2, 1)
    if compact := re.fullmatch(r"(\d{4})(\d\d)(\d\d)?(\.0*)?", text):
        return _valid(int(compact[1]), int(compact[2]), int(compact[3] or 1)) if int(compact[1]) > 1900 else None
    words = [word for word in re.findall(r"[a-z]+", text) if word not in ("st", "nd", "rd", "th", "of", "de")]
    digits = re.findall(r"[0-9]+", text)
    numbers, widths = [int(x[:9]) for x in digits], [len(x) for x in digits]
    if words:
        names = enumerate(_MONTHS, 1)
        months = [at for at, spellings in names if len(words[0]) > 2 and f" {words[0]}" in f" {spellings}"]
        has_year = len(numbers) == 2 or widths == [4] or _MONTH_AND_YEAR.fullmatch(text)
        if len(words) > 1 or len(months) != 1 or not has_year:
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
    if dotted := re.fullmatch(r"(\d\d?)[.,]([0-5]\d?)(?:\.([0-5]\d))?", clock):  # a spreadsheet makes 9.50 into 9.5
        clock = f"{dotted[1]}:{dotted[2]:0<2}:{dotted[3] or '00'}"
    clock = re.sub(r"(?i)\s*(uhr|[-\u2013]\s*\d\d?[:h]\d\d)$", "", clock)  # a span counts from its start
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
    is_plain_number = re.fullmatch(rf"[\d.]{{1,5}}|\d+\.\d+|{_CLOCK}", text)
    if is_plain_number or len(text) >= 40:
        return False
    return any(_day(text, order) for order in ("dmy", "mdy")) or 1 <= (year_and_week(text) or (0, 0))[1] <= 53


def holds_dates(column: Column) -> bool:
    """Whole dates, by its first values. Prices, codes and numbers of weeks must not pass."""
    if column.values.dtype.kind == "M":
        return True
    texts = [text for text in map(column.value, range(min(len(column.values), 20))) if text]
    days = [(re.fullmatch(_MOMENT, text) or {"day": ""})["day"] for text in texts]
    is_whole = r"(?i)(19|20)\d{6}|.*\d+(st|nd|rd|th)?[\s./-]+\w+[\s,./-]+\d+.*|.*[^\W\d]\.? \d+[a-z]*,? \d{4}"
    return bool(days) and all(re.fullmatch(is_whole, day) and is_date_heading(day) for day in days)


def snapped(seconds: np.ndarray) -> np.ndarray:
    """To the second; or to the hour if all are that near one, as hours stored to four places of a day are."""
    hours = np.round(seconds / 3600) * 3600
    are_hours = (abs(seconds - hours) <= 5).all() and not ((hours % 86_400 == 0) & (seconds < hours - 0.5)).all()
    return np.asarray(hours if are_hours else seconds.round())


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


class Stamps(NamedTuple):
    """For each distinct value of a column of dates."""

    written: np.ndarray  # datetime64[s], by the clock that it was written in
    offsets: np.ndarray | None = None  # in seconds from UTC, or NaN
    period: Period | None = None  # if the spelling says


def parse_dates(raw: Raw, column: Column, options: ReadOptions) -> Stamps:
    raw.refuse_blanks(column, column.blank(), "date")
    if column.values.dtype.kind == "M":
        given = pd.DatetimeIndex(column.values)
        raw.refuse(column, ~np.isin(given.to_numpy("datetime64[Y]").astype(int) + 1970, _YEARS), _NOT_A_DATE)
        moments = given.tz_localize(None)
        zoned = None if given.tz is None else (moments - given.tz_convert(None)).total_seconds().to_numpy()
        return Stamps(moments.to_numpy().astype("datetime64[s]"), zoned)
    texts = _as_text(column)
    if len(texts) <= _MOST_NAMED and (named := named_periods(raw, column, texts.to_pylist(), options)):
        return Stamps(named[0].astype("datetime64[s]"), None, named[1])
    if pc.all(pc.match_substring_regex(texts, r"^[2-7]\d{4}(\.\d*)?$")).as_py():  # a spreadsheet's days, with fractions
        seconds = snapped(texts.cast(pa.float64()).to_numpy() * 86_400)
        return Stamps(np.datetime64(raw.day_zero, "s") + seconds.astype("timedelta64[s]"))
    parts = pc.extract_regex(texts, _MOMENT)
    (day_of, days), (clock_of, clocks), (zone_of, zones) = (
        _distinct(pc.struct_field(parts, x)) for x in ("day", "clock", "zone")
    )
    seconds = np.array([_seconds(clock) if clock else 0.0 for clock in clocks])[clock_of]
    raw.refuse(column, np.isnan(seconds), "has no such time of day. Write times as HH:MM.")
    midnights = _resolve_order(raw, column, days, day_of, options)
    if all(map(_MONTH_AND_YEAR.fullmatch, days)):
        gaps, numbers = np.diff(np.sort(midnights)).astype(int), [int(day[-2:]) for day in days]
        is_doubtful = max(numbers) <= 31 and (len(days) < 2 or np.median(gaps) > 100)
        raw.refuse(column, np.full(len(texts), is_doubtful), "may be a day or a month. Write it with its whole year.")
    offsets = np.array([offset_seconds(zone) for zone in zones])[zone_of] if any(zones) else None
    period: Period | None = "quarter" if all(map(_QUARTER.fullmatch, days)) else None
    return Stamps(midnights[day_of].astype("datetime64[s]") + seconds.astype("timedelta64[s]"), offsets, period)


def _resolve_order(raw: Raw, column: Column, days: list[str], day_of: np.ndarray, options: ReadOptions) -> np.ndarray:
    orders = [options.date_order] if options.date_order else ["dmy", "mdy", "ymd"]
    readings = {
        order: np.array([_day(day, order, raw.day_zero) for day in days], dtype="datetime64[D]") for order in orders
    }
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
    likely = [options.like["date_order"]] if options.like.get("date_order") in likely else likely
    if len(likely) == 1 and len(orders) > 1 and any(re.match(r"\d\d?\W\d\d?\W", day) for day in days):
        raw.log.conventions["date_order"] = likely[0]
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
    clocks = [clock.removeprefix("0 days ") for clock in _as_text(column).to_pylist()]
    if all(re.fullmatch(r"0([.,]\d+)?", x) for x in clocks) and any(len(x) > 4 or x[2:3] > "5" for x in clocks):
        seconds = snapped(np.array([float(x.replace(",", ".")) for x in clocks]) * 86_400)  # fractions of a day
    else:
        if all(re.fullmatch(r"\d{1,6}", x) for x in clocks) and max(map(len, clocks)) > 2:  # 1631, or 163105
            width = 4 if max(map(len, clocks)) <= 4 else 6
            clocks = [":".join(re.findall("..", x.zfill(width))) for x in clocks]
        elif any(re.fullmatch(r"\d\d?[.,][6-9]\d*", x) for x in clocks):  # hours with decimals
            hours = pd.to_numeric(pd.Series(clocks).str.replace(",", "."), errors="coerce")
            clocks = [f"{int(x)}:{int(x % 1 * 60):02d}" if 0 <= x < 24 else "" for x in hours]
        seconds = np.array([_seconds(clock) for clock in clocks])
    raw.refuse(column, np.isnan(seconds), "is not a time of day. Write times as HH:MM.")
    return column.expand(seconds, 0).astype("timedelta64[s]")
