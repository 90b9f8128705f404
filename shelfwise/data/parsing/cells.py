"""Numbers, flags and identifiers in the spellings that exports use."""

import re
import unicodedata
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from shelfwise.data.options import option
from shelfwise.data.output import FORMULA_START
from shelfwise.data.raw import Column, Raw

_MISSING = ("", "na", "n/a", "#n/a", "nan", "null", "none", "<na>", "-", "--", "\u2013", "\u2014", ".", "?")
_FAILED = ("#REF!", "#N/A", "#VALUE!", "#NAME?", "#DIV/0!", "#NUM!", "#NULL!")
_TRUE = ("1", "true", "yes", "y", "t", "ja", "oui", "si", "sí", "wahr", "vrai", "verdadero")
_FALSE = ("0", "false", "no", "n", "f", "nein", "non", "falsch", "faux", "falso")
_CURRENCY = r"(?i)\s*(?:(?:us|[rcas])?\p{Sc}|eur|usd|gbp|chf|cad|aud|jpy|cny|inr|[sdn][eko]k|pln|czk|kr\.?|zł|kč)\s*"
_GROUPED_BY_SPACE = r"(\d)[ '\x{2019}\x{00a0}\x{202f}\x{2009}](\d{3})"
_OTHER_MARK = {".": ",", ",": "."}


def _mask(array: Any) -> np.ndarray:
    return np.asarray(array.to_numpy(zero_copy_only=False), dtype=bool)


def _among(text: pa.Array, words: tuple[str, ...]) -> np.ndarray:
    return _mask(pc.is_in(pc.utf8_lower(text), pa.array(words, text.type)))


def _read_with(text: pa.Array, decimal: str) -> np.ndarray:
    """The numbers that `text` spells if `decimal` is the decimal mark, and NaN for the rest."""
    mark, group = re.escape(decimal), re.escape(_OTHER_MARK[decimal])
    whole = rf"\d+|[1-9]\d{{0,2}}(?:{group}\d{{3}})+|[1-9]\d?(?:{group}\d\d)+{group}\d{{3}}"
    fits = pc.match_substring_regex(text, rf"^-?(?:(?:{whole})(?:{mark}\d*)?|{mark}\d+)(?:[eE][+-]?\d+)?$")
    plain = pc.replace_substring(pc.replace_substring(text, _OTHER_MARK[decimal], ""), decimal, ".")
    return np.array(pc.if_else(fits, plain, pa.scalar(None, text.type)).cast(pa.float64()), dtype=float)


class Numbers:
    """A column's distinct values, read with either decimal mark."""

    def __init__(self, column: Column) -> None:
        self.column, size = column, len(column.values)
        is_text, text, others = column.split()
        if _mask(pc.match_substring_regex(text, r"[\x{ff10}-\x{ff19}]")).any():  # full-width digits
            text = pc.utf8_normalize(text, "NFKC")
        self.missing, self.is_money = np.zeros(size, dtype=bool), np.zeros(size, dtype=bool)
        self.missing[is_text] = _among(text, _MISSING)
        self.is_money[is_text] = _mask(pc.match_substring_regex(text, _CURRENCY))
        for pattern, replacement in (
            (_CURRENCY, ""),
            (r"^'?\+?", ""),
            (_GROUPED_BY_SPACE, r"\1\2"),
            (_GROUPED_BY_SPACE, r"\1\2"),
            (r"^(?:\((.+)\)|(.+)-|[\x{2212}\x{2013}](.+))$", r"-\1\2\3"),
        ):
            text = pc.replace_substring_regex(text, pattern, replacement)
        if others.dtype.kind not in "biuf":
            others = pd.to_numeric(others.astype(object), errors="coerce")
        self.readings = {mark: np.empty(size) for mark in _OTHER_MARK}
        for mark, values in self.readings.items():
            values[~is_text], values[is_text] = (others.to_numpy(dtype=float, na_value=np.nan), _read_with(text, mark))
            values[is_text] = np.where(_among(text, _TRUE), 1, np.where(_among(text, _FALSE), 0, values[is_text]))
            values[np.isinf(values)] = np.nan
        self.is_word = np.zeros(size, dtype=bool)
        self.is_word[is_text] = _among(text, _TRUE[1:] + _FALSE[1:])
        self.is_word[~is_text] = column.values.dtype.kind == "b"
        self._bad = {mark: np.isnan(values) & ~self.missing for mark, values in self.readings.items()}
        self.marks = [mark for mark, bad in self._bad.items() if not bad.any()]

    @property
    def ambiguous(self) -> np.ndarray:
        return np.asarray(np.abs(self.readings["."] - self.readings[","]) > 0)

    def decimal_mark(self, given: str | None, usual: str | None, whole: bool = False) -> str | None:
        """The decimal mark, if this column, the user or the rest of the file (`usual`) settles it."""
        if given or len(self.marks) < 2:
            return given if given in self.marks else None if given else next(iter(self.marks), None)
        if not self.ambiguous.any():
            return "."
        giving_whole = [mark for mark, values in self.readings.items() if not np.nanmax(values % 1)]
        return giving_whole[0] if whole and len(giving_whole) == 1 else usual

    def parse(self, raw: Raw, given: str | None, usual: str | None, *, whole: bool = False) -> np.ndarray:
        mark = self.decimal_mark(given, usual, whole)
        if mark is None and len(self.marks) == 2:
            mend = f"Say which is the decimal mark with {option('decimal', '.')} or {option('decimal', ',')}."
            raw.refuse(
                self.column, self.ambiguous, f"is ambiguous: its separator may mark thousands or decimals. {mend}"
            )
        if mark is None:
            raw.refuse(
                self.column, self._bad["."] & self._bad[","], "is not a number. Mend it, or leave the cell blank."
            )
            mark = given or min(self._bad, key=lambda mark: self.column.expand(self._bad[mark], False).sum())
            problem = f"is not a number with {mark!r} as the decimal mark. Use one decimal mark throughout."
            raw.refuse(self.column, self._bad[mark], problem)
        return self.column.expand(self.readings[mark], np.nan)

    def flags(self, raw: Raw) -> np.ndarray:
        values = np.where(np.isin(self.readings["."], (0, 1)), self.readings["."], self.readings[","])
        is_odd = ~np.isin(values, (0, 1)) & ~self.missing
        raw.refuse(self.column, is_odd, "is not a flag. Use 1/0, yes/no or true/false.")
        return self.column.expand(values, np.nan)


def usual_decimal(columns: list[Numbers], raw: Raw, like: str | None) -> str | None:
    """The decimal mark that the file shows elsewhere, or else that of a file `like` it."""
    shown = {numbers.marks[0] for numbers in columns if len(numbers.marks) == 1}
    if len(shown) == 1:
        return str(raw.log.conventions.setdefault("decimal", shown.pop()))
    if like and not shown:
        return like
    # Where commas part the cells, a bare 1.234 is a decimal; a quoted "1,234" still could be either.
    has_comma = any((numbers.readings["."] > numbers.readings[","]).any() for numbers in columns)
    return "." if raw.delimiter == "," and not shown and not has_comma else None


def _label(value: Any) -> str:
    if isinstance(value, float | np.floating) and np.isfinite(value) and value == round(value, 0):
        return str(int(value))
    text = unicodedata.normalize("NFC", str(value)).replace("\u00a0", " ")
    if text.startswith('="') and text.endswith('"') and text[2:-1].isdigit():  # how exports keep leading zeros
        return text[2:-1]
    return text[1:] if text.startswith("'") and re.match(FORMULA_START, text) else text


def parse_labels(column: Column) -> pd.Categorical:
    """Each cell as text, with sorted categories. Only an empty cell is missing."""
    is_text, text, others = column.split()
    labels = np.empty(len(is_text), dtype=object)
    labels[is_text], labels[~is_text] = ([_label(x) or None for x in text.to_pylist()], [_label(x) for x in others])
    codes, categories = pd.factorize(labels, sort=True)
    return pd.Categorical.from_codes(column.expand(codes.astype(np.int32), -1), pd.Index(categories, dtype=str))


def parse_identifiers(raw: Raw, column: Column, role: str) -> pd.Categorical:
    labels = parse_labels(column)
    raw.refuse_blanks(column, labels.codes < 0, role)
    names = pd.Series(labels.categories, dtype=str)
    if names.str.fullmatch(r"\d[.,]\d+E\+\d\d").any():
        mangled = column.values.astype(str).str.contains(r"\dE\+\d\d").to_numpy()
        raw.refuse(column, mangled, "is a long code that a spreadsheet has rounded. Export the column as text.")
    if names.isin(_FAILED).any():
        failed = column.values.astype(str).str.strip().isin(_FAILED).to_numpy()
        raw.refuse(column, failed, f"is a spreadsheet's error, not a {role}. Mend the formula.")
    if names.str.fullmatch(r"\d+\.0").all():  # whole numbers that passed through a column of floats
        in_order = labels.set_categories(sorted(names, key=lambda name: name[:-2]))
        return in_order.rename_categories(lambda name: name[:-2])
    if role != "ticket":
        alike = names[names.str.normalize("NFKC").str.casefold().str.rstrip(".").duplicated(keep=False)]
        if len(alike):
            first, second = alike.sort_values(key=lambda some: some.str.normalize("NFKC").str.casefold()).iloc[:2]
            raw.log.assume(f"Names that are nearly the same, such as {first!r} and {second!r}, are different {role}s.")
    return labels
