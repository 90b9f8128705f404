"""Which column is what, and which row is the header."""

import re
import unicodedata
from collections import Counter
from collections.abc import Mapping, Sequence

from shelfwise.data.options import naming
from shelfwise.data.parsing.dates import is_date_heading
from shelfwise.data.parsing.period_names import numbered
from shelfwise.data.parsing.synonyms import EXPORTS, FALLBACKS, NAMED_COLUMNS, SYNONYMS
from shelfwise.data.raw import Log

HEADER_SEARCH_ROWS = 60
_FALLBACK_HEADINGS = {heading for headings in FALLBACKS.values() for heading in headings if len(heading) > 2}


def snake_case(heading: object) -> str:
    """How a column that has no fixed meaning is named.

    >>> snake_case(" Promo Flag ")
    'promo_flag'
    """
    text = unicodedata.normalize("NFC", str(heading)).strip()
    return re.sub(r"\W+", "_", text.lower()).strip("_") or text


def column_names(headings: Sequence[object]) -> list[str]:
    """`snake_case`, with the signs spelled out in any that only a sign tells apart.

    >>> column_names(["% waste", "Waste", "Tax %"])
    ['percent_waste', 'waste', 'tax']
    """

    def spelled(sign: re.Match[str]) -> str:
        return f" {unicodedata.name(sign[0], '').removesuffix(' SIGN')} "

    names = [snake_case(x) for x in headings]
    times = Counter(names)
    return [
        snake_case(re.sub(r"[^\w\s().,:-]", spelled, str(heading))) if times[name] > 1 else name
        for heading, name in zip(headings, names, strict=True)
    ]


def position_of(name: str, headings: Sequence[object]) -> int | None:
    """Of the column that a user means by `name`."""
    for wanted, among in ((name, [str(x) for x in headings]), (snake_case(name), column_names(headings))):
        if name and wanted in among:
            return among.index(wanted)
    return None


def squeezed(heading: object) -> str:
    """Without case, accents, punctuation or a unit in brackets."""
    plain = unicodedata.normalize("NFKD", re.sub(r"(?<=.)[(\[].*[)\]]", "", str(heading)).lower().replace("ł", "l"))
    return "".join(letter for letter in plain if letter.isalnum())


def find_roles(headings: Sequence[object], named: Mapping[str, str]) -> dict[str, int]:
    """A role that is `named` as "" has no column."""
    snake, plain = column_names(headings), [squeezed(x) for x in headings]
    roles = {role: at for role, name in named.items() if (at := position_of(name, headings)) is not None}
    for signature, own in EXPORTS.values():
        if signature <= set(plain):
            places = {role: plain.index(x) for role, x in own.items() if x in plain and role not in named}
            roles |= {role: at for role, at in places.items() if at not in roles.values()}
    for role, synonyms in SYNONYMS.items():
        free = [(synonyms.index(x), x != snake[at], at) for at, x in enumerate(plain) if x in synonyms]
        free = [choice for choice in free if choice[-1] not in roles.values()]
        if free and role not in named and role not in roles:
            roles[role] = min(free)[-1]
    return roles


def date_headings(headings: Sequence[object]) -> list[int]:
    return [position for position, heading in enumerate(headings) if is_date_heading(heading)]


def _numbered_headings(headings: Sequence[str]) -> list[int]:
    """A run such as d_1, d_2, d_3, or a spreadsheet's day numbers from 1982 to 2064."""
    serials = [position for position, heading in enumerate(headings) if re.fullmatch(r"[345]\d{4}", heading)]
    found = {position: x for position, heading in enumerate(headings) if (x := numbered(heading))}
    words, numbers = {word for word, _ in found.values()}, [number for _, number in found.values()]
    is_run = len(words) == 1 and len(numbers) > 1 and numbers == list(range(numbers[0], numbers[0] + len(numbers)))
    return serials if len(serials) > 1 else list(found) if is_run and not 1900 < numbers[0] < 2100 else []


def period_headings(headings: Sequence[str]) -> list[int]:
    return date_headings(headings) or _numbered_headings(headings)


def header_score(cells: Sequence[object], named: Mapping[str, str]) -> int:
    """How much a row looks like a header: a point per known name, and two for a run of dates."""
    filled = [cell for cell in cells if cell is not None and str(cell).strip()]
    dates = len(date_headings(filled[:200]))
    known = len(find_roles(filled, named)) + len(_FALLBACK_HEADINGS.intersection(map(squeezed, filled[:200])))
    return known + (2 if dates >= 2 and dates >= len(filled[:200]) / 3 else 0)


def assign_roles(headings: Sequence[str], named: Mapping[str, str], log: Log) -> dict[str, int]:
    """The position of each column that has a fixed meaning."""
    snake = column_names(headings)
    for position, name in enumerate(snake):
        if name and name in snake[:position]:
            log.fail("two columns have this name. Rename or remove one.", column=headings[position])
    for role, name in named.items():
        if role not in (*SYNONYMS, *NAMED_COLUMNS):
            log.fail(
                f"{role!r} is not a column that can be named. Choose from: {', '.join([*SYNONYMS, *NAMED_COLUMNS])}."
            )
        if name and position_of(name, headings) is None:
            log.fail(f"there is no column {name!r} to use as {role}. {listing(headings)}")
    roles = find_roles(headings, named)
    if len(set(roles.values())) < len(roles):
        log.fail("one column is named for two roles. Give each its own.")
    return roles


def listing(headings: Sequence[str]) -> str:
    shown = ", ".join(repr(heading[:30]) for heading in headings[:12])
    return f"The columns are: {shown}{', ...' if len(headings) > 12 else ''}."


def missing(role: str, headings: Sequence[str]) -> str:
    return f"no column is recognised as {role!r}. {listing(headings)} Name it with {naming(role, 'NAME')}."
