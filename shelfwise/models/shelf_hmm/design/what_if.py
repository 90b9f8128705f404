"""The fitted design with some columns set to other values, in the user's own units."""

import dataclasses
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from shelfwise.data.errors import InputError
from shelfwise.data.parsing.headers import snake_case
from shelfwise.models.shelf_hmm.design.encoding import Design, Encoding
from shelfwise.models.shelf_hmm.terms import Term


def with_values(encoding: Encoding, design: Design, settings: Mapping[str, Any]) -> tuple[Design, list[Term]]:
    """Also gives the terms that read those columns. A setting is a value, or a function of the column's numbers."""
    sources, values = {x for term in encoding.terms for x in term.sources}, {}
    for name, value in ((snake_case(name), x) for name, x in settings.items()):
        if name not in sources:
            raise InputError(f"The fit has no covariate {name!r}. It has: {', '.join(sorted(sources)) or 'none'}.")
        numbers = value(design.periods[name]) if callable(value) else _number(encoding, name, value)
        if not np.isfinite(numbers).all() or (name == "price" and np.min(numbers) <= 0):
            needs = "positive, in the money of the sales table" if name == "price" else "a number"
            raise InputError(f"{name} must be {needs}, not {value!r}.")
        values[name] = np.full(design.panel.counts.shape, numbers, float)
    changed, terms = _replaced(design, values), [x for x in encoding.terms if values.keys() & x.sources]
    encoding.fill(changed, encoding.starting(list(design.periods.stores)), terms)
    return changed, terms


def with_only(encoding: Encoding, design: Design, terms: Collection[Term]) -> Design:
    """The other terms' columns are at zero, and what they alone read is blank."""
    read = {x for term in terms for x in term.sources}
    blank = np.full(design.panel.counts.shape, np.nan)
    changed = _replaced(design, {x: blank for term in encoding.terms for x in term.sources if x not in read})
    for term, where in zip(encoding.terms, encoding.slices, strict=True):
        changed.panel.columns[:, where] *= term in terms
    return changed


def _replaced(design: Design, values: Mapping[str, np.ndarray]) -> Design:
    periods = dataclasses.replace(design.periods, values={**design.periods.values, **values})
    return Design(design.panel._replace(columns=design.panel.columns.copy()), periods)


def _number(encoding: Encoding, name: str, value: Any) -> float:
    if name in encoding.levels:
        numbers = {label: number for number, label in encoding.levels[name].items()}
        label = f"{value:02d}" if name == "hour" and isinstance(value, int) else value
        if label not in numbers:
            raise InputError(f"{name} must be one of {', '.join(numbers)}, not {label!r}.")
        return numbers[label]
    return float(value) if isinstance(value, int | float | np.number | np.bool_) else np.nan
