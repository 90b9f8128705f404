"""Each store's list for today, on a page of its own. This draws no picture, so that a nightly run starts quickly."""

import re
from collections.abc import Collection, Iterable
from importlib.resources import files
from typing import NamedTuple

import jinja2
import pandas as pd

from shelfwise.data.calendar import Calendar
from shelfwise.models.shelf_hmm.states.today import ACTIONS

_MOST_ROWS = 25  # that fit on a sheet of A4 or Letter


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


def render_lists(today: pd.DataFrame, calendar: Calendar, last_date: pd.Timestamp, unreported: Unreported) -> str:
    by_store = dict.fromkeys([*unreported.missing, *unreported.incomplete], today.iloc[:0])
    by_store |= dict(iter(today.groupby("store")))
    return template("today.html.jinja").render(
        stores={name: by_store[name] for name in in_natural_order(by_store)},
        missing=in_natural_order(unreported.missing),
        incomplete=in_natural_order(unreported.incomplete),
        most=_MOST_ROWS,
        label=calendar.label,
        last_date=last_date,
        has_book=today["book"].notna().any(),
        has_money=today["money_lost"].notna().any(),
    )
