"""Exports of whole orders: fields that stand on an order's first line only, and rows that are no sale."""

import re

import numpy as np
import pandas as pd

from shelfwise.data.parsing.headers import squeezed
from shelfwise.data.raw import Column, Raw

_CALLED_OFF = r"(?i)\s*(void(ed)?|cancell?ed)\s*"


def tidy_orders(raw: Raw, roles: dict[str, int]) -> None:
    names = [squeezed(column.name) for column in raw.columns]
    is_shopify = "lineitemname" in names
    states = [at for at, name in enumerate(names) if name in ("status", "financialstatus", "cancelledat")]
    shared = [roles[role] for role in ("ticket", "date", "time", "store") if role in roles]
    if {"ticket", "date"} <= roles.keys() and any(raw.columns[at].blank().any() for at in shared + states):
        _fill_down(raw, roles, shared + states)
    if is_shopify and "store" in roles and (blank := raw.columns[roles["store"]].blank()).any():
        raw.log.count("lines with no location, put in the store 'online'", blank.sum())
        own = raw.columns[roles["store"]]
        stores = np.where(blank, "online", own.expand(own.values.to_numpy(object), ""))
        raw.columns[roles["store"]] = Column.of(own.name, stores)
    types = [at for at, name in enumerate(names) if name.endswith(("type", "typ"))]
    has_other_rows = _skip_other_rows(raw, roles, types)
    for at in states if is_shopify or has_other_rows else ():
        column = raw.columns[at]
        is_off = column.expand(np.array([bool(re.fullmatch(_CALLED_OFF, str(x))) for x in column.values], bool), False)
        is_off |= (names[at] == "cancelledat") & ~column.blank()
        raw.log.count("lines of cancelled orders skipped", is_off.sum())
        raw.keep(~is_off)
    if not len(raw.row_numbers):
        raw.log.fail("every order was cancelled, so nothing sold. Give other sales.")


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


def _skip_other_rows(raw: Raw, roles: dict[str, int], types: list[int]) -> bool:
    """Payments, and totals of an order, are of types that never have a product."""
    if "product" not in roles or not types or not (blank := raw.columns[roles["product"]].blank()).any() or blank.all():
        return False
    for column in (raw.columns[at] for at in types):
        is_other = ~np.isin(column.codes, column.codes[~blank]) & ~column.blank()
        kinds = sorted(map(str, column.take(is_other).values))
        if re.search(r"(?i)pay|tender|zahlung|paiement|pago|tax|total|shipping|tip", " ".join(kinds)):
            raw.log.count(f"rows with no product skipped, whose {column.name} is {' or '.join(kinds)}", is_other.sum())
            raw.keep(~is_other)
            return True
    return False
