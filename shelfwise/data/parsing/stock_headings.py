"""What each column of a table of stock holds, by its heading."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from shelfwise.data.parsing.dates import is_date_heading
from shelfwise.data.parsing.headers import squeezed
from shelfwise.data.parsing.synonyms import ON_HAND, ON_ORDER

_QUANTITY = "(qty|quantity|units?|stock)?"
_COMING = "(due|arriv(es|ing|al)|incoming|inbound|(in)?transit|deliver(y|ies)|expected|receipts?|eta|onorder)"
_EXPIRING = "(expir(ing|es|y))"
_SPAN = "(in)?(days?|weeks?|months?|periods?)?"
_DAYS = "(week)?days?"

# Whole headings, as `squeezed` gives them. The first that matches holds.
_KINDS = {
    # Not `last_count_date` and the like, which a running book has beside a figure that is today's
    "date": "(stock|inventory|snapshot|count|business|report|balance)?(date|datum|fecha|datetime|timestamp)|"
    "asof(date)?|day|countedon",
    "due_date": "(next|po|order)?(due|arrival|delivery|expected(delivery|arrival|receipt)?|eta|receipt|promised)"
    "(date|on)|eta|arrives(on)?|nextdelivery|liefer(datum|termin)",
    "expires": "(expir(es|y|ation)|exp|bestbefore|useby|sellby)(date|on|at)?|bbd|mhd|dlc",
    "on_order": f"{ON_ORDER}|(po|order|delivery){_QUANTITY[:-1]}",
    "reserved": f"{_QUANTITY}(reserved|allocated|committed|promised|blocked|damaged|quarantined?|onhold|expired)"
    f"{_QUANTITY}|reserviert",
    "available": f"{_QUANTITY}(available|free)(tosell|topromise|forsale)?{_QUANTITY}|atp",
    "quantity": "qty|quantity|units|counted|count|balance|(counted|count|balance)(qty|quantity|units)|"
    "(qty|quantity|units)counted",
    "pack": "(order|supplier|case)?(pack|case|carton|outer)(size|qty|quantity)?|unitsper(pack|case|carton|box)|"
    "order(multiple|increment)|(order)?qtymultiple|vpe",
    "minimum": "moq|minimum|min(imum)?(order|purchase)(qty|quantity|units)?|mindestbestellmenge",
    "lead_time": f"(supplier|vendor|delivery)?lead(time)?{_SPAN}|lieferzeit",
    "shelf_life": f"shelflife{_SPAN}",
    "order_days": f"order(ing)?{_DAYS}",
    "delivery_days": f"delivery{_DAYS}",
    "listed": "(is)?(listed|active|enabled|ranged|orderable)",
    "dropped": "(is)?(discontinued|delisted|inactive|disabled|obsolete|archived)",
    "status": "(item|product|sku|article|listing|lifecycle|range)?(status|state)|lifecycle",
    "lot": "(lot|batch|po|purchaseorder)(no|nr|number|id|code)?",
}
_DAYS_IN = {"day": 1.0, "week": 7.0, "month": 30.0}


class Heading(NamedTuple):
    kind: str  # one of the above; "stock"; "due" or "expiring"; or "" if it is not known
    period: int | None = None  # of units that are due or expiring, counted from 1
    date: str | None = None  # or their date, as it is written
    days: float | None = None  # in the unit of time that the heading names, if it names one


def read_headings(headings: Sequence[str]) -> list[Heading]:
    """Say what each holds. One at most is the stock."""
    kinds = [_read_heading(heading) for heading in headings]
    at = _position_of_stock([squeezed(heading) for heading in headings], kinds)
    if at is not None:
        kinds[at] = Heading("stock")
    return kinds


def _read_heading(heading: str) -> Heading:
    plain = squeezed(heading)
    unit = re.search("|".join(_DAYS_IN), heading.lower())
    days = _DAYS_IN[unit[0]] if unit else None
    dated = _dated(heading)
    for kind, words in (("due", _COMING), ("expiring", _EXPIRING)):
        numbered = re.fullmatch(rf"{_QUANTITY}{words}{_QUANTITY}{_SPAN}(?P<period>\d{{1,3}})", plain)
        if numbered and not dated:
            return Heading(kind, period=int(numbered["period"]), days=days)
    if dated:
        words, date = dated
        if re.fullmatch(f"({_QUANTITY}{_COMING}{_QUANTITY}(on|by)?)?", words):
            return Heading("due", date=date)
        if re.fullmatch(f"{_QUANTITY}{_EXPIRING}{_QUANTITY}(on|by)?", words):
            return Heading("expiring", date=date)
    for kind, pattern in _KINDS.items():
        if re.fullmatch(pattern, plain):
            return Heading(kind, days=days)
    return Heading("")


def _dated(heading: str) -> tuple[str, str] | None:
    """Split a heading such as "Due 24 May 2025" into its words and its date."""
    for start in re.finditer(r"(?<![^\W_])[^\W_]", heading):
        date = heading[start.start() :].replace("_", "-").strip(" )]")
        if re.search(r"\d{4}|\d\W\d+\W\d", date) and is_date_heading(date):
            return squeezed(heading[: start.start()]), date
    return None


def _position_of_stock(plain: list[str], kinds: list[Heading]) -> int | None:
    """Choose tonight's figure before the morning's, and a vague heading only if it is the one such."""

    def rank(at: int) -> tuple[bool, bool, int]:
        is_opening = bool(re.search("open|start|begin|bod", plain[at]))
        return is_opening, plain[at] not in ("stock", "onhand"), at

    if named := [at for at, name in enumerate(plain) if re.fullmatch(ON_HAND, name)]:
        return min(named, key=rank)
    vague = [at for at, heading in enumerate(kinds) if heading.kind in ("available", "quantity")]
    return vague[0] if len(vague) == 1 else None
