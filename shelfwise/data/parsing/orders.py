"""Exports of whole orders: fields that stand on an order's first line only, and rows that are no sale."""

import re

import numpy as np
import pandas as pd

from shelfwise.data.options import option
from shelfwise.data.parsing.cells import Numbers
from shelfwise.data.parsing.headers import squeezed
from shelfwise.data.raw import Column, Raw

_CALLED_OFF = (
    "void(ed)?|cancell?(ed)?|fail(ed|ure)|declined|rejected|aborted|deleted|storn(o|iert)|annul[eé]e?|"
    "an+ul+a[dt][oa]|cancelad[oa]"
)
_STATUS = "status|state$|type?$|result|outcome|estado|statut|stato"
_OF_SOMETHING_ELSE = "deliver|ship|promo|sync|print|mail|suppl|refund|return|export|stock|replen|purchase|event|audit"
_MARK = "(is|was|line|order|item)?(void(ed)?|cancell?ed|deleted|storno)(flag|ind|yn|(?P<when>at|on|date))?"


def tidy_orders(raw: Raw, roles: dict[str, int], skips_cancelled: bool) -> None:
    names = [squeezed(column.name) for column in raw.columns]
    is_shopify = "lineitemname" in names
    states = [
        at
        for at, name in enumerate(names)
        if re.fullmatch(_MARK, name) or (re.search(_STATUS, name) and not re.search(_OF_SOMETHING_ELSE, name))
    ]
    shared = [roles[role] for role in ("ticket", "date", "time", "store") if role in roles]
    types = [at for at, name in enumerate(names) if name.endswith(("type", "typ"))]
    if {"ticket", "date"} <= roles.keys():
        # Where every line is whole, a status that is blank is that line's own.
        has_headers = is_shopify or any(
            raw.columns[at].blank().any() for at in [*shared, roles.get("product", shared[0])]
        )
        if has_headers:
            _fill_down(raw, roles, shared + [at for at in states if at not in types])
    if is_shopify and "store" in roles and (blank := raw.columns[roles["store"]].blank()).any():
        raw.log.count("lines with no location, put in the store 'online'", blank.sum())
        own = raw.columns[roles["store"]]
        stores = np.where(blank, "online", own.expand(own.values.to_numpy(object), ""))
        raw.columns[roles["store"]] = Column.of(own.name, stores)
    _skip_other_rows(raw, roles, types)
    for at in states if skips_cancelled else ():
        if at not in roles.values() and (is_off := _called_off(raw.columns[at])).any():
            is_off |= _undone_by(is_off, raw, roles)
            raw.log.count("lines of cancelled orders skipped", is_off.sum())
            raw.keep(~is_off)
    if not len(raw.row_numbers):
        raw.log.fail(f"every order was cancelled, so nothing sold. Give other sales, or {option('cancelled', 'keep')}.")


def _called_off(column: Column) -> np.ndarray:
    """The rows that a status, a flag or a date of cancelling says were no sale."""
    if mark := re.fullmatch(_MARK, squeezed(column.name)):
        numbers = Numbers(column)
        if mark["when"]:
            return column.expand(~numbers.missing, False) & ~column.blank()
        if np.isin(numbers.readings["."][~numbers.missing], (0, 1)).all():
            return column.expand(numbers.readings["."] == 1, False)
    says_so = re.compile(rf"(?i)(?!.*\b(not?|non|partial\w*|requested)\b).*\b({_CALLED_OFF})\b")
    return column.expand(np.array([bool(says_so.match(str(x).replace("_", " "))) for x in column.values], bool), False)


def _undone_by(is_off: np.ndarray, raw: Raw, roles: dict[str, int]) -> np.ndarray:
    """Some tills mark only the negative line that takes a sale back. That sale is the last one like it."""
    undone = np.zeros_like(is_off)
    if "units" not in roles:
        return undone
    units = raw.columns[roles["units"]].expand(Numbers(raw.columns[roles["units"]]).readings["."], np.nan)
    keys = [raw.columns[roles[role]].codes for role in ("store", "product", "ticket") if role in roles]
    keys += [raw.columns[roles["date"]].codes] if "date" in roles and "ticket" not in roles else []
    lines = pd.Series(units).groupby([*keys, np.abs(units)]).ngroup().to_numpy() if (units[is_off] < 0).any() else units
    reversals = np.flatnonzero(is_off & (units < 0))
    near = np.flatnonzero(np.isin(lines, lines[reversals]) & (units > 0))
    for at in reversals:
        sales = near[(lines[near] == lines[at]) & ~undone[near]]
        undone[(sales[is_off[sales]] if is_off[sales].any() else sales)[-1:]] = True
    return undone


def _fill_down(raw: Raw, roles: dict[str, int], places: list[int]) -> None:
    """A line belongs to the order above if it repeats its number, or has neither a number nor a date."""
    order = np.argsort(raw.row_numbers, kind="stable")
    ticket, date = (raw.columns[roles[role]] for role in ("ticket", "date"))
    numbers = pd.Series(ticket.codes[order]).mask((ticket.blank() & date.blank())[order]).ffill()
    owner = (numbers != numbers.shift()).cumsum()
    for at in places:
        column = raw.columns[at]
        codes = column.codes.copy()
        codes[order] = pd.Series(codes[order]).mask(column.blank()[order]).groupby(owner).ffill().fillna(-1)
        raw.columns[at] = column._replace(codes=codes).take(np.arange(len(codes)))


def _skip_other_rows(raw: Raw, roles: dict[str, int], types: list[int]) -> None:
    """Payments, and totals of an order, are of types that never have a product."""
    if "product" not in roles or not types or not (blank := raw.columns[roles["product"]].blank()).any() or blank.all():
        return
    for column in (raw.columns[at] for at in types):
        is_other = ~np.isin(column.codes, column.codes[~blank]) & ~column.blank()
        kinds = sorted(map(str, column.take(is_other).values))
        if re.search(r"(?i)pay|tender|zahlung|paiement|pago|tax|total|shipping|tip", " ".join(kinds)):
            raw.log.count(f"rows with no product skipped, whose {column.name} is {' or '.join(kinds)}", is_other.sum())
            raw.keep(~is_other)
            return
