"""Numbers that a user gives: once, as an array, or for each product."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from shelfwise.data.errors import InputError
from shelfwise.data.files.sources import Source, is_frame
from shelfwise.data.options import ReadOptions
from shelfwise.data.parsing.headers import listing
from shelfwise.data.parsing.weekdays import HOW_TO_WRITE, weekday_set, weekdays_in
from shelfwise.data.raw import Column, Raw
from shelfwise.data.reader import ROW, Parsed, parse
from shelfwise.data.tables import with_text_keys

PerSeries: TypeAlias = float | Mapping[str, float] | Source
Weekdays: TypeAlias = Sequence[str] | Mapping[str, Sequence[str]] | Source


def amounts(name: str, given: Any, *, least: float = 0, most: float = np.inf, whole: bool = False) -> np.ndarray:
    """`given` as an array of finite numbers from `least` to `most`."""
    kind = "a whole number" if whole else "a probability" if (least, most) == (0, 1) else "a number"
    wanted = f"{kind} from {least:g} to {most:g}" if np.isfinite(most) else f"{kind} of at least {least:g}"
    if np.asarray(given).dtype.kind not in "iuf":
        raise InputError(f"{name} must be {wanted}, not {given!r}.")
    values = np.asarray(given, float)
    good = np.isfinite(values) & (values >= least) & (values <= most)
    if whole:
        good &= values == np.round(values)
    if not good.all():
        raise InputError(f"{name} must be {wanted}, not {values[~good].flat[0]:g}.")
    return values


def amount(name: str, given: Any, **limits: Any) -> float:
    """`amounts` for a single number."""
    if np.ndim(given):
        raise InputError(f"{name} must be one number, not several.")
    return float(amounts(name, given, **limits))


def is_table(given: Any) -> bool:
    return isinstance(given, str | os.PathLike) or is_frame(given)


def per_series(
    series: pd.DataFrame, name: str, given: PerSeries, default: float = np.nan, like: Any = None, **limits: Any
) -> np.ndarray:
    """A value for each row of `series`, from a number, a mapping by product, or a table with a `name` column.

    Without a `default`, the table must have every series. `like` is the reading option. A column `net_cost`,
    of a stockout after substitution, takes the place of a margin or a shortage cost.
    """
    if isinstance(given, Mapping | pd.Series):
        given = pd.DataFrame(list(given.items()), columns=["product", name])
    if not is_table(given):
        return np.full(len(series), amount(name, given, **limits))
    parsed = parse(given, ReadOptions.of({"like": like}))
    if name in ("margin", "shortage") and "net_cost" in parsed.frame:
        parsed.frame[name] = _net_cost(parsed)
    values = of_each(series, parsed, name).fillna(default)
    parsed.refuse(~(parsed.frame[name] >= 0), name, "this is blank or negative. Give a number of at least 0.")
    return amounts(f"{parsed.log.source}: {name}", _for_every(series, parsed, name, values), **limits)


def weekdays_per_series(series: pd.DataFrame, name: str, given: Any, like: Any = None) -> np.ndarray:
    """Give a set of weekdays for each row of `series`: from text such as "Mon,Thu", a list, a mapping or a table."""
    if isinstance(given, list | tuple):
        given = ",".join(map(str, given))
    if isinstance(given, str) and (days := weekday_set(given)):
        return np.full(len(series), days)
    if isinstance(given, Mapping | pd.Series):
        texts = {product: x if isinstance(x, str) else ",".join(map(str, x)) for product, x in given.items()}
        given = pd.DataFrame(texts.items(), columns=["product", name])
    if not is_table(given) or (isinstance(given, str) and not Path(given).exists()):
        raise InputError(f"{name} must name weekdays, or be a table of them, not {given!r}. {HOW_TO_WRITE}")

    parsed = parse(given, ReadOptions.of({"like": like}))
    if name not in parsed.frame:
        parsed.log.fail(f"there is no column {name!r}. {listing(parsed.headings)} Add it.")
    column = Column.of(parsed.log.columns[name], parsed.frame[name])
    parsed.frame[name] = weekdays_in(Raw([column], parsed.frame[ROW].to_numpy(), parsed.log), column)
    parsed.refuse(parsed.frame[name].isna(), name, f"this is blank. {HOW_TO_WRITE}")
    return _for_every(series, parsed, name, of_each(series, parsed, name))


def _for_every(series: pd.DataFrame, parsed: Parsed, name: str, values: pd.Series) -> np.ndarray:
    if values.isna().any():
        keys = series.columns.intersection(parsed.frame.columns).intersection(["store", "product"])
        absent = ", ".join(f"{key} {series[key].iloc[values.isna().argmax()]!r}" for key in keys)
        parsed.log.fail(f"there is no {name} for {absent}. Add a row for it.")
    return np.asarray(values.to_numpy())


def _net_cost(parsed: Parsed) -> pd.Series:
    """At least the margin of those who leave. To gain by a stockout, the neighbours would have to be ordered for it."""
    given = parsed.frame.filter(["net_cost", "margin", "kept"])
    for name in given:
        parsed.require_numbers(name)
    if given.shape[1] < 3:
        return given["net_cost"].clip(lower=0)
    parsed.refuse(given["margin"].isna() & given["kept"].notna(), "margin", "this is blank. Fill it in.")
    return given["net_cost"].clip(lower=(given["margin"] * (1 - given["kept"])).fillna(0))


def of_each(series: pd.DataFrame, parsed: Parsed, name: str) -> pd.Series:
    """A column of a table by store, product or both, for each row of `series`. NaN where it has none."""
    frame, keys = parsed.frame, [key for key in ("store", "product") if key in parsed.frame]
    parsed.require_numbers(name)
    if not keys:
        parsed.log.fail(f"no column says which product or store each {name} is for. Add one.")
    if not set(keys) <= set(series):
        parsed.log.fail(f"{name} is given by {' and '.join(keys)}, but the answer is not. Give one number.")
    parsed.refuse(frame.duplicated(keys), keys[-1], f"{{{keys[-1]}}} is listed twice. Keep one row.")
    return with_text_keys(series[keys]).merge(with_text_keys(frame[[*keys, name]]), how="left")[name]


def read_numbers(
    source: Source, names: Sequence[str], *, most: float = np.inf, whole: bool = False
) -> tuple[pd.DataFrame, str]:
    """A table with these columns of numbers from 0 to `most` and any store or product, and the source's name."""
    parsed = parse(source, ReadOptions.of({}))
    frame, kind = parsed.frame, "a count" if whole else f"a number from 0 to {most:g}"
    for name in names:
        parsed.require_numbers(name)
        is_wrong = ~frame[name].between(0, most) | (whole & (frame[name] % 1 != 0))
        parsed.refuse(is_wrong, name, f"{{{name}:g}} is not {kind}. Mend it.")
    return with_text_keys(frame[[*frame.columns.intersection(["store", "product"]), *names]]), parsed.log.source
