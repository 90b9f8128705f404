"""Read today's stock, with what is on its way, what cannot be sold, and the supplier's terms."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from shelfwise.data.calendar import Calendar
from shelfwise.data.files.sources import Source
from shelfwise.data.options import ReadOptions
from shelfwise.data.parsing.headers import listing, squeezed
from shelfwise.data.parsing.stock_headings import Heading, read_headings
from shelfwise.data.raw import Log, Raw
from shelfwise.data.reader import open_table
from shelfwise.data.readers.stock_rows import MEANINGS, StockRows

_MAY_REPEAT = ("due", "expiring", "reserved", "taken_off", "lot", "listed", "dropped", "status", "quantity", "on_order")


@dataclass(frozen=True, eq=False)
class StockTable:
    """Quantities are in the file's own unit."""

    log: Log
    shelves: pd.DataFrame  # the keys; `on_hand`, `reserved`, `undated`, `listed`; and any `date` and SUPPLIER_TERMS
    due: pd.DataFrame  # `shelf` and `units`, with a `period` or a `date`
    expiring: pd.DataFrame  # likewise
    meanings: Mapping[str, str]  # by heading
    headings: Mapping[str, str]  # by kind

    @property
    def keys(self) -> list[str]:
        return [key for key in ("store", "product") if key in self.shelves]

    def describe(self) -> str:
        lines = [f"{self.log.source}: stock of {len(self.shelves):,} shelves", "columns:"]
        return "\n".join(lines + [f"  {heading}: {meaning}" for heading, meaning in self.meanings.items()])


def read_stock(source: Source, options: Mapping[str, Any], calendar: Calendar, *, on_hand: bool = True) -> StockTable:
    """Read it with the reading `options`. Spans of time are given in the `calendar`'s periods, and in days for hours.

    A table of open orders alone has nothing `on_hand`.
    """
    reading = ReadOptions.of(options)
    raw = open_table(source, reading)
    names = [column.name for column in raw.columns]
    headings = _settled(dict(zip(names, read_headings(names), strict=True)), raw, max(calendar.days, 1))
    if on_hand and Heading("stock") not in headings.values():
        raw.log.fail(f"there is no column 'stock'. {listing(names)} Give one that name.")
    rows = StockRows(raw, headings, reading, max(calendar.days, 1))
    shelves = rows.by_shelf()
    due, shelves["undated"] = rows.deliveries()
    by_kind = {heading.kind: name for name, heading in reversed(rows.headings.items())}
    return StockTable(raw.log, shelves, due, rows.lots(shelves), rows.meanings(), by_kind)


def _settled(headings: dict[str, Heading], raw: Raw, period_days: float) -> dict[str, Heading]:
    """Settle the columns whose meaning depends on the others, and refuse two of one meaning."""
    kinds = [heading.kind for heading in headings.values()]
    is_net = any(x.kind == "stock" and re.search("avail|free|atp", squeezed(name)) for name, x in headings.items())
    seen: dict[Any, str] = {}
    for name, heading in headings.items():
        if heading.kind == "quantity":
            is_delivery = "due_date" in kinds and "on_order" not in kinds
            heading = Heading("on_order" if is_delivery else "")
        if heading.kind == "reserved" and is_net:
            heading = Heading("taken_off")
        if heading.period is not None and heading.days not in (None, period_days):
            heading = Heading("")
        headings[name] = heading
        if heading.period == 0 or (heading.period and heading[:2] in seen):
            raw.log.fail(f"{name!r} must be of a period of its own. Count them from 1, which is the next.")
        if heading.kind and heading.kind not in _MAY_REPEAT and heading[:2] in seen:
            raw.log.fail(f"{seen[heading[:2]]!r} and {name!r} are both {MEANINGS[heading.kind]}. Remove one.")
        seen[heading[:2]] = name
    return headings
