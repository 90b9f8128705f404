"""Which column is what, and which row is the header."""

import re
import unicodedata
from collections.abc import Mapping, Sequence

from shelfwise.data.dates import is_date_heading
from shelfwise.data.options import column_option
from shelfwise.data.raw import Log

_ID_ENDINGS = ("", "id", "no", "nr", "nbr", "num", "number", "code", "key", "name")


def _identifiers(*stems: str, endings: Sequence[str] = _ID_ENDINGS) -> list[str]:
    return [stem + ending for ending in endings for stem in stems]


def _words(text: str) -> list[str]:
    return text.split()


# Compared without case, spaces or punctuation. Where a file has several, the earliest here wins.
SYNONYMS = {
    "date": _words(
        "date salesdate saledate businessdate transactiondate invoicedate orderdate inspectiondate auditdate "
        "datetime timestamp dt ds datum fecha weekstart weekending day period week month time"
    ),
    "time": _words("time timeofday saletime transactiontime hour"),
    "store": _identifiers("store", "shop", "branch", "outlet", "location", "site", "filiale", "tienda", "magasin"),
    "product": _identifiers(
        "product", "sku", "item", "article", "upc", "ean", "gtin", "plu", "barcode", "series", "artikel", "producto"
    )
    + _words("stockcode uniqueid"),
    "units": _words(
        "units unitssold unitsales salesunits quantity qty quantitysold qtysold soldqty salesqty salesquantity "
        "sold demand menge cantidad quantite volume sales"
    ),
    "tickets": _words("tickets producttickets ticketswithproduct itemtickets baskets"),
    "store_tickets": _words(
        "storetickets totaltickets alltickets storetransactions totaltransactions transactions traffic footfall"
    ),
    "ticket": _identifiers("ticket", "receipt", "transaction", "invoice", "basket", "order", endings=_ID_ENDINGS[1:-1])
    + _words("ticket receipt transaction invoice"),
    "price": _words("price unitprice sellprice sellingprice saleprice retailprice shelfprice preis precio prix"),
    "holiday": _words("holiday isholiday holidayflag"),
    "open": ["open"],
    "listed": ["listed"],
    "stock": _words("stock openingstock stockatopening onhand inventory"),
    "customers": _words("customers customercount shoppers visitors"),
    "out_of_stock": _words("outofstock oos isoos stockout empty shelfempty foundempty"),
    "in_stock": _words("instock available onshelf"),
    "zeros": _words("zeros z zerorun zeroperiods consecutivezeros"),
}
HEADER_SEARCH_ROWS = 60


def snake_case(heading: object) -> str:
    """How a column that has no fixed meaning is named.

    >>> snake_case(" Promo Flag ")
    'promo_flag'
    """
    text = unicodedata.normalize("NFC", str(heading)).strip()
    return re.sub(r"\W+", "_", text.lower()).strip("_") or text


def _squeezed(heading: object) -> str:
    """Without case, accents, punctuation or a unit in brackets."""
    plain = unicodedata.normalize("NFKD", re.sub(r"(?<=.)[(\[].*[)\]]", "", str(heading)).lower())
    return "".join(letter for letter in plain if letter.isalnum())


def _find_roles(headings: Sequence[object], named: Mapping[str, str]) -> dict[str, int]:
    snake, squeezed = [snake_case(x) for x in headings], [_squeezed(x) for x in headings]
    roles = {role: snake.index(snake_case(name)) for role, name in named.items() if snake_case(name) in snake}
    for role, synonyms in SYNONYMS.items():
        free = [(synonyms.index(x), x != snake[at], at) for at, x in enumerate(squeezed) if x in synonyms]
        free = [choice for choice in free if choice[-1] not in roles.values()]
        if free and role not in named:
            roles[role] = min(free)[-1]
    return roles


def date_headings(headings: Sequence[object]) -> list[int]:
    return [position for position, heading in enumerate(headings) if is_date_heading(heading)]


def serial_headings(headings: Sequence[str]) -> list[int]:
    """Dates that a spreadsheet has turned into its day numbers, from 1982 to 2064."""
    found = [position for position, heading in enumerate(headings) if re.fullmatch(r"[345]\d{4}", heading)]
    return found if len(found) > 1 else []


def header_score(cells: Sequence[object], named: Mapping[str, str]) -> int:
    """How much a row looks like a header: a point per known name, and two for a run of dates."""
    filled = [cell for cell in cells if cell is not None and str(cell).strip()]
    dates = len(date_headings(filled[:200]))
    return len(_find_roles(filled, named)) + (2 if dates >= 2 and dates >= len(filled[:200]) / 3 else 0)


def assign_roles(headings: Sequence[str], named: Mapping[str, str], log: Log) -> dict[str, int]:
    """The position of each column that has a fixed meaning."""
    snake = [snake_case(heading) for heading in headings]
    for position, name in enumerate(snake):
        if name and name in snake[:position]:
            log.fail("two columns have this name. Rename or remove one.", column=headings[position])
    for role, name in named.items():
        if role not in SYNONYMS:
            log.fail(f"{role!r} is not a column that can be named. Choose from: {', '.join(SYNONYMS)}.")
        if snake_case(name) not in snake:
            log.fail(f"there is no column {name!r} to use as {role}. {listing(headings)}")
    roles = _find_roles(headings, named)
    if len(set(roles.values())) < len(roles):
        log.fail("one column is named for two roles. Give each its own.")
    return roles


def listing(headings: Sequence[str]) -> str:
    shown = ", ".join(repr(heading[:30]) for heading in headings[:12])
    return f"The columns are: {shown}{', ...' if len(headings) > 12 else ''}."


def missing(role: str, headings: Sequence[str]) -> str:
    return f"no column is recognised as {role!r}. {listing(headings)} Name it with {column_option(role)}."
