"""Which covariate columns a name stands for, and how each is centred and scaled."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import pandas as pd

from shelfwise.data.errors import InputError
from shelfwise.data.headers import snake_case
from shelfwise.data.tables import COUNTS, KEYS, Sales
from shelfwise.models.shelf_hmm.encoding import CALENDAR_TERMS, PRICE_STEP, Term

_MOST_CATEGORIES = 30
_CALENDAR_PERIODS = {"hour": ("hour",), "weekday": ("hour", "day"), "month": ("hour", "day", "week", "month")}


def default_covariates(sales: Sales) -> list[str]:
    columns = [name for name in ("price", "holiday") if has_values(sales, name)]
    return columns + [name for name in ("weekday", "hour") if sales.calendar.period in _CALENDAR_PERIODS[name]]


def has_values(sales: Sales, column: str) -> bool:
    return column in sales.rows and bool(sales.rows[column].notna().any())


def terms_for(names: Sequence[str], sales: Sales, *, centre_flags: bool) -> tuple[Term, ...]:
    """Flags are centred for demand, so the level is an average period's; in transitions 0 stays 0."""
    terms: list[Term] = []
    for name in dict.fromkeys(map(snake_case, names)):
        found = _calendar_terms(name, sales) if name in CALENDAR_TERMS else _column_terms(name, sales)
        for term, is_flag in found:
            terms.append(term if centre_flags or not is_flag else dataclasses.replace(term, centre=0.0))
    return tuple(terms)


def _calendar_terms(name: str, sales: Sales) -> list[tuple[Term, bool]]:
    calendar = sales.calendar
    if calendar.period not in _CALENDAR_PERIODS[name]:
        raise InputError(f"{name!r} cannot be a covariate of sales by {calendar.period}. Leave it out.")
    attribute, labels = CALENDAR_TERMS[name]
    if name == "hour":
        labels = {hour: labels[hour] for hour in range(calendar.first_hour, calendar.last_hour + 1)}
    values = getattr(sales.rows["date"].dt, attribute).to_numpy()
    return [
        (Term(f"{name}={label}", name, label, float(np.mean(values == number)), 1.0, list(labels.values())), True)
        for number, label in list(labels.items())[1:]
    ]


def _column_terms(name: str, sales: Sales) -> list[tuple[Term, bool]]:
    source, rows = sales.reading.source, sales.rows
    if name in (*KEYS, *COUNTS) or not has_values(sales, name):
        usable = [*(column for column in rows if column not in (*KEYS, *COUNTS, name)), *CALENDAR_TERMS]
        raise InputError(f"{source}: there is no covariate {name!r}. Choose from: {', '.join(usable)}.")
    if name == "price":
        return [(Term(name, name, centre=1.0, scale=PRICE_STEP), False)]
    values = rows[name].dropna()
    if pd.api.types.is_numeric_dtype(values):
        is_flag = bool(values.isin([0, 1]).all())
        scale = 1.0 if is_flag else float(values.std(ddof=0)) or 1.0
        return [(Term(name, name, centre=float(values.mean()), scale=scale), is_flag)]
    shares = values.astype(str).value_counts(normalize=True).sort_index()
    if len(shares) > _MOST_CATEGORIES:
        example = shares.index[-1]
        raise InputError(
            f"{source}: covariate {name!r} is text, such as {example!r}, with {len(shares)} different values. "
            f"Make it all numbers, or group it into at most {_MOST_CATEGORIES} categories."
        )
    return [(Term(f"{name}={label}", name, label, float(share), 1.0, list(shares.index)), True) for label, share in shares.iloc[1:].items()]
