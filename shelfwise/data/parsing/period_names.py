"""Periods that are named rather than dated: a year with its week or month, or a bare number."""

import datetime as dt
import re

import numpy as np
import pandas as pd

from shelfwise.data.calendar import Period
from shelfwise.data.options import ReadOptions, option
from shelfwise.data.raw import Column, Raw

WEEK = "week|wk|w|kw|cw|woche|semaine|semana|sem|settimana|tydzien|s"
_KINDS: dict[Period, str] = {
    "week": WEEK,
    "day": "day|d|tag|jour|dia|giorno|dag",
    "month": "month|m|monat|mois|mes|mese|maand",
}
_NUMBERED = re.compile(rf"(?i)(?:({'|'.join(_KINDS.values())}|period|p|t)[\s._-]*)?(\d{{1,4}})(?:\.0)?")
_GAP = r"[\s./_,-]*"
_YEAR_FIRST = re.compile(rf"(?i)'?((?:19|20)\d\d)({_GAP})({WEEK})?{_GAP}(\d\d?)(?:\.0)?")
_WEEK_FIRST = re.compile(rf"(?i)'?({WEEK})?{_GAP}(\d\d?)[\s./_,-]+((?:19|20)\d\d)")


def year_and_week(text: str) -> tuple[int, int, bool] | None:
    """Also whether a word or letter says that it is a week."""
    if found := _YEAR_FIRST.fullmatch(text):
        is_whole = found[2] or found[3] or len(found[4]) == 2  # 20245 is a spreadsheet's day number
        return (int(found[1]), int(found[4]), bool(found[3])) if is_whole else None
    found = _WEEK_FIRST.fullmatch(text)
    return (int(found[3]), int(found[2]), bool(found[1])) if found else None


def numbered(text: str) -> tuple[str, int] | None:
    """The word before the number, in lower case, and the number."""
    found = _NUMBERED.fullmatch(text)
    return ((found[1] or "").lower(), int(found[2])) if found else None


def kind_of(name: str) -> Period | None:
    """What a heading or a prefix says that its periods are."""
    words = re.findall("[a-z]+", re.sub("([a-z])([A-Z])", r"\1 \2", name).lower())
    if re.search("week|woche|wk", "".join(words)):
        return "week"
    return next((kind for kind, names in _KINDS.items() if any(re.fullmatch(names, word) for word in words)), None)


def named_periods(raw: Raw, column: Column, texts: list[str], options: ReadOptions) -> tuple[np.ndarray, Period] | None:
    """The first day of each of the distinct `texts`, if they are weeks of a year or numbered periods."""
    kind = kind_of(column.name) or options.period
    if all(map(year_and_week, texts[:3])) and None not in (weeks := list(map(year_and_week, texts))):
        found = [week for week in weeks if week]
        if kind == "week" or any(is_marked or number > 12 for _, number, is_marked in found):
            return _mondays(raw, column, texts, found), "week"
    if not all(map(numbered, texts[:3])) or None in (parts := list(map(numbered, texts))):
        return None
    numbers, kind = np.array([x[1] for x in parts if x]), kind_of(parts[0][0] if parts[0] else "") or kind
    if options.first_date is None or kind not in _KINDS:
        needs = [option("first_date", "YYYY-MM-DD")] + [option("period", "day")] * (kind not in _KINDS)
        earliest = texts[numbers.argmin()]
        problem = f"is a numbered {kind or 'period'}, with no date. Give the date of the earliest, {earliest!r}"
        raw.refuse(column, np.ones(len(texts), bool), f"{problem}, with {' and '.join(needs)}.")
    assert kind is not None
    first, steps = np.datetime64(options.first_date, "D"), numbers - numbers.min()
    days = first.astype("datetime64[M]") + steps if kind == "month" else first + steps * (7 if kind == "week" else 1)
    return days.astype("datetime64[D]"), kind


def _mondays(raw: Raw, column: Column, texts: list[str], weeks: list[tuple[int, int, bool]]) -> np.ndarray:
    def monday(text: str, year: int, week: int) -> dt.date | None:
        week = 10 * week if re.fullmatch(r"\d{4}\.\d", text) and column.values.dtype.kind == "f" else week  # 2024.10
        return dt.date.fromisocalendar(year, week, 1) if 1 <= week <= dt.date(year, 12, 28).isocalendar().week else None

    days = np.array([monday(text, *week[:2]) for text, week in zip(texts, weeks, strict=True)], "datetime64[D]")
    raw.refuse(column, np.isnat(days), "is no week of the ISO calendar. Give the date on which each week begins.")
    return days


def with_year(date: Column, columns: dict[str, Column]) -> Column | None:
    """A column of weeks, months or days that has its year, and its month, in other `columns`, by squeezed heading."""
    years = ("year", "yr", "isoyear", "jahr", "annee", "ano", "anno", "jaar", "rok")
    year = next((columns[x] for x in years if x in columns), None)
    month = next((columns[x] for x in _KINDS["month"].split("|") if x in columns), None)
    kind = kind_of(date.name)
    texts = [date.cell(at) for at in range(min(len(date.codes), 50))]
    if year is None or kind is None or (kind == "day" and month is None):
        return None
    if not all(re.fullmatch(r"[^\d]*(\d\d?(\.0)?)?", text) for text in texts):
        return None
    parts = [year, month, date] if kind == "day" and month else [year, date]
    codes, distinct = pd.MultiIndex.from_arrays([part.codes for part in parts]).factorize()
    joined = ["-".join(part.value(code) for part, code in zip(parts, key, strict=True)) for key in distinct]
    return Column(date.name, codes.astype(np.int32), pd.Series(joined, dtype=object))
