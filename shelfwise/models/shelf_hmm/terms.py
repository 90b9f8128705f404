"""Which covariate columns a name stands for, and how each is centred and scaled."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import pandas as pd

from shelfwise.data.errors import InputError
from shelfwise.data.headers import snake_case
from shelfwise.data.tables import COUNTS, KEYS, Sales
from shelfwise.models.shelf_hmm.encoding import CALENDAR_TERMS, PRICE_STEP, Term, calendar_labels, labels_of

_MOST_CATEGORIES = 30
_CALENDAR_PERIODS = {"hour": ("hour",), "weekday": ("hour", "day"), "month": ("hour", "day", "week", "month")}


def default_covariates(sales: Sales) -> list[str]:
    columns = [name for name in ("price", "holiday") if has_values(sales, name)]
    return columns + [name for name in ("weekday", "hour") if sales.calendar.period in _CALENDAR_PERIODS[name]]


def has_values(sales: Sales, column: str) -> bool:
    return column in sales.rows and bool(sales.rows[column].notna().any())


def in_every_store(sales: Sales, column: str) -> bool:
    return column in sales.rows and bool(sales.rows.groupby("store", observed=True)[column].count().all())


def terms_for(names: Sequence[str], sales: Sales, *, centre_flags: bool) -> tuple[Term, ...]:
    """Flags are centred for demand, so the level is an average period's; in transitions 0 stays 0."""
    terms: list[Term] = []
    for name in dict.fromkeys(map(snake_case, names)):
        terms += _calendar_terms(name, sales) if name in CALENDAR_TERMS else _column_terms(name, sales, centre_flags)
    return tuple(terms)


def _contrasts(name: str, categories: list[str], labels: np.ndarray) -> list[Term]:
    terms = [Term(f"{name}={label}", name, label, categories=categories) for label in categories[1:]]
    return [dataclasses.replace(term, centre=float(term.contrast(labels).mean())) for term in terms]


def _calendar_terms(name: str, sales: Sales) -> list[Term]:
    calendar = sales.calendar
    if calendar.period not in _CALENDAR_PERIODS[name]:
        raise InputError(f"{name!r} cannot be a covariate of sales by {calendar.period}. Leave it out.")
    categories = list(CALENDAR_TERMS[name][1].values())
    if name == "hour":
        categories = categories[calendar.first_hour : calendar.last_hour + 1]
    return _contrasts(name, categories, calendar_labels(name, sales.rows["date"]))


def _column_terms(name: str, sales: Sales, centre_flags: bool) -> list[Term]:
    source, rows = sales.reading.source, sales.rows
    if name in (*KEYS, *COUNTS) or not has_values(sales, name):
        usable = [*(column for column in rows if column not in (*KEYS, *COUNTS, name)), *CALENDAR_TERMS]
        raise InputError(f"{source}: there is no covariate {name!r}. Choose from: {', '.join(usable)}.")
    if name == "price":
        return [Term(name, name, centre=1.0, scale=PRICE_STEP)]
    values = rows[name].dropna()
    if pd.api.types.is_numeric_dtype(values):
        if values.isin([0, 1]).all():
            return [Term(name, name, centre=float(values.sum() / len(rows)) * centre_flags, is_flag=True)]
        return [Term(name, name, centre=float(values.mean()), scale=float(values.std(ddof=0)) or 1.0)]
    categories = np.unique(labels_of(rows[name])).tolist()
    looks_numeric = values.astype(str).str.fullmatch(r"-?\d+[.,][\d.,]+").any()
    if len(categories) > _MOST_CATEGORIES or looks_numeric:
        raise InputError(
            f"{source}: covariate {name!r} was read as text, with {len(categories)} values such as {categories[-1]!r}. "
            f"Make it all numbers with one decimal mark (--decimal), or at most {_MOST_CATEGORIES} categories."
        )
    return _contrasts(name, categories, labels_of(rows[name]))
