"""Each store's list for today, on a page of its own. This draws no picture, so that a nightly run starts quickly."""

import re
from collections.abc import Collection, Iterable
from importlib.resources import files
from typing import NamedTuple

import jinja2
import pandas as pd

from shelfwise.data.calendar import Calendar
from shelfwise.models.shelf_hmm.states.today import ACTIONS

_MOST_LINES, _LETTERS_A_LINE = 27, 27  # of products' names, that fit on a sheet of A4 or Letter
_MOST_ROWS = 25


class Unreported(NamedTuple):
    """The stores that sent nothing for the last day, and those that sent only some of their rows."""

    missing: Collection[str]
    incomplete: Collection[str]


def template(name: str) -> jinja2.Template:
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    return environment.from_string(files(__package__).joinpath(name).read_text("utf-8"), {"actions": ACTIONS})


def in_natural_order(names: Iterable[str]) -> list[str]:
    """Store 9 comes before store 10."""
    return sorted(names, key=lambda name: re.sub(r"[0-9]+", lambda number: number[0].zfill(20), name.casefold()))


def render_lists(
    today: pd.DataFrame,
    calendar: Calendar,
    last_date: pd.Timestamp,
    unreported: Unreported,
    stores: Collection[str] = (),
    products: pd.DataFrame | None = None,
) -> str:
    """Give all these `stores` a page, and any other that has an alert. `products` has descriptions and aisles."""
    today = today.assign(description="", aisle="") if products is None else today.merge(products, how="left")
    today = today.fillna({"description": "", "aisle": ""})
    by_store = dict.fromkeys([*stores, *unreported.missing, *unreported.incomplete], today.iloc[:0])
    by_store |= dict(iter(today.groupby("store")))
    return template("today.html.jinja").render(
        stores={name: (_first_sheet(by_store[name]), len(by_store[name])) for name in in_natural_order(by_store)},
        has_aisles=(today["aisle"] != "").any(),
        missing=in_natural_order(unreported.missing),
        incomplete=in_natural_order(unreported.incomplete),
        label=calendar.label,
        last_date=last_date,
        has_book=today["book"].notna().any(),
        has_money=today["money_lost"].notna().any(),
    )


def _first_sheet(rows: pd.DataFrame) -> pd.DataFrame:
    """No name is cut short, so the longer they are, the fewer fit."""
    letters = rows["product"].astype(str).str.len() + rows["description"].astype(str).str.len()
    lines = 1 + letters // _LETTERS_A_LINE
    return rows.head(min(max((lines.cumsum() <= _MOST_LINES).sum(), 1), _MOST_ROWS))
