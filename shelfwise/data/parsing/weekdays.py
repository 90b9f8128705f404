"""Sets of weekdays, as people write them: "Mon, Thu", or "Monday to Friday". In a set, bit 0 is Monday."""

import re

import numpy as np

from shelfwise.data.raw import Column, Raw

NAMES = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
HOW_TO_WRITE = "Write them as in 'Mon,Thu' or 'Mon-Fri'."
_WORDS = {"daily": "mon-sun", "everyday": "mon-sun", "every day": "mon-sun", "weekdays": "mon-fri"}


def weekday_set(text: str) -> int | None:
    """Give the set that this text names, or None if it names none.

    >>> bin(weekday_set("Mon, Thu-Fri"))
    '0b11001'
    """
    text = text.strip().lower()
    text = re.sub(r"\s*(?:-|\u2013|\bto\b)\s*", "-", _WORDS.get(text, text))
    days = 0
    for part in re.findall(r"[\w-]+", text):
        if part == "and":
            continue
        ends = [_weekday(word) for word in part.split("-")]
        if len(ends) > 2 or min(ends) < 0:
            return None
        for step in range((ends[-1] - ends[0]) % 7 + 1):
            days |= 1 << (ends[0] + step) % 7
    return days or None


def weekdays_in(raw: Raw, column: Column) -> np.ndarray:
    """Give each cell's set, or NaN for a blank."""
    texts = [column.value(code) for code in range(len(column.values))]
    sets = np.array([weekday_set(text) or np.nan for text in texts], float)
    raw.refuse(column, np.isnan(sets) & np.array(texts, object).astype(bool), f"names no weekdays. {HOW_TO_WRITE}")
    return column.expand(sets, np.nan)


def _weekday(word: str) -> int:
    begun = [at for at, name in enumerate(NAMES) if len(word) > 1 and f"{name.lower()}s".startswith(word)]
    return begun[0] if begun else -1
