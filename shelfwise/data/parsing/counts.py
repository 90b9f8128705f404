"""Which column counts the units sold, by its numbers as well as its heading."""

import re
from itertools import permutations

import numpy as np

from shelfwise.data.options import naming
from shelfwise.data.parsing.cells import Numbers
from shelfwise.data.parsing.headers import squeezed
from shelfwise.data.parsing.measures import without_unit
from shelfwise.data.parsing.synonyms import FALLBACKS, PRICE, SYNONYMS
from shelfwise.data.raw import Column, Raw

_SAMPLE = 500  # rows
_SOLD, _QUANTITY, _UNUSUAL, _VAGUE = range(4)  # how surely a heading means the units sold
_NOT_SOLD = f"stock|return|refund|receiv|deliver|waste|hand|onorder|reorder|pack|case|size|min|max|per|{PRICE}"


def choose_count(raw: Raw, roles: dict[str, int]) -> int:
    """In place of `roles["units"]`, which its heading alone has chosen. Where two could be, reading stops."""
    first, names = roles["units"], [squeezed(column.name) for column in raw.columns]
    if names[first] not in SYNONYMS["units"]:
        return first
    free = [at for at in range(len(names)) if at == first or at not in roles.values()]
    rivals = [at for at in free if at == first or _may_count(names[at])]
    if len(rivals) == 1 and _rank(names[first]) < _VAGUE and not _says_money(raw.columns[first]):
        return first
    rows = np.unique(np.linspace(0, len(raw.row_numbers) - 1, _SAMPLE).astype(int))
    measures = [*free, *([roles["price"]] if "price" in roles else [])]
    values = {at: x for at in measures if np.isfinite(x := _numbers(raw.columns[at].take(rows))).any()}
    if raw.columns[first].name == "units" and first in values:
        return first
    prices = [at for at in values if re.search(PRICE, names[at])]
    rivals = [at for at in rivals if at in values and not _says_money(raw.columns[at])]
    if first in values and _rank(names[first]) == _VAGUE:
        for price, count in permutations(values.keys() - {first}, 2):
            if price in prices and count not in prices and _is_product(values[first], values[price], values[count]):
                money, each, units = (raw.columns[at].name for at in (first, price, count))
                raw.log.assume(f"Column {money!r} is {each!r} times {units!r}: it is money, and {units!r} the count.")
                return count
        is_multiple = any(_is_multiple(values[first], values[price]) for price in prices)
        if is_multiple or (len(rivals) > 1 and np.nanmax(values[first] % 1)):
            rivals = [at for at in rivals if at != first]
    if not rivals:
        if first in values:
            mend = (
                f"Give a column of units sold. If this is one, say so with {naming('units', raw.columns[first].name)}."
            )
            raw.log.fail(f"this is money, not a count of units. {mend}", column=raw.columns[first].name)
        return first  # whose cells are refused later, by row
    best, *others = sorted(rivals, key=lambda at: (_rank(names[at]), at != first))
    for other in others:
        is_close = _rank(names[other]) == _rank(names[best]) or (other == first and _rank(names[best]) == _UNUSUAL)
        if is_close and not np.array_equal(values[best], values[other], equal_nan=True):
            advice = " or ".join(naming("units", raw.columns[at].name) for at in (best, other))
            raw.log.fail(f"two columns could be the units sold. Say which with {advice}.")
    return best


def _may_count(name: str) -> bool:
    is_like_one = name in FALLBACKS["units"] or re.search("qty|quantit|menge|cantidad|pieces|units", name)
    return name in SYNONYMS["units"] or bool(is_like_one and len(name) > 1 and not re.search(_NOT_SOLD, name))


def _rank(name: str) -> int:
    if name in ("sales", "volume", "demand"):
        return _VAGUE
    if name in (*SYNONYMS["units"], *FALLBACKS["units"]) and re.search("sold|sales|vend|verkauf|absatz", name):
        return _SOLD
    return _QUANTITY if name in SYNONYMS["units"] else _UNUSUAL


def _says_money(column: Column) -> bool:
    return bool(re.search(r"[$€£¥₹%]|\b(USD|EUR|GBP|INR|CHF|CAD|AUD)\b", column.name))


def _numbers(column: Column) -> np.ndarray:
    found = Numbers(without_unit(column)[0])
    return column.expand(np.where(found.is_word, np.nan, found.readings[[*found.marks, "."][0]]), np.nan)


def _is_product(total: np.ndarray, price: np.ndarray, count: np.ndarray) -> bool:
    """On most rows, since some may have a discount."""
    telling = (np.abs(total) > 0) & (np.abs(price * count) > 0)
    agree = np.isclose(total, price * count, rtol=0.001, atol=0.011)[telling]
    return bool(telling.any() and agree.mean() > 0.6 and (price[telling] != 1).any())


def _is_multiple(total: np.ndarray, price: np.ndarray) -> bool:
    """Of the price on every row, and by no accident: a count is a multiple of a price p about once in p times."""
    telling = (total > 0) & (price > 0)
    times, chance = total[telling] / price[telling], -np.log(price[telling].clip(1))
    return bool(np.allclose(times, times.round(), rtol=0, atol=0.005) and len(set(times)) > 2 and chance.sum() < -7)
