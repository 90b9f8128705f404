"""The options that every reader takes. `docs/input.md` explains each."""

import codecs
import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

from shelfwise.data.calendar import PERIODS, Period
from shelfwise.data.errors import InputError

SCHEDULES = ("infer", "columns", "ignore")
_CHOICES = {
    "date_order": (None, "dmy", "mdy", "ymd"),
    "decimal": (None, ".", ","),
    "period": (None, *PERIODS),
    "absent": ("auto", "zero", "missing"),
    "start": ("first_sale", "first_row"),
    "schedule": SCHEDULES,
    "returns": ("ignore", "net", "error"),
    "duplicates": ("error", "sum", "drop", "last"),
    "carry_price": (True, False),
    "stock_at": (None, "opening", "closing"),
}


@dataclass(frozen=True)
class ReadOptions:
    columns: Mapping[str, str] = dataclasses.field(default_factory=dict)  # our name -> the file's
    encoding: str | None = None
    sheet: str | None = None
    date_order: str | None = None
    decimal: str | None = None
    values: str | None = None
    period: Period | None = None
    absent: str = "auto"
    start: str = "first_sale"
    schedule: str = "infer"
    returns: str = "ignore"
    duplicates: str = "error"
    carry_price: bool = True
    unit_size: float | None = None
    max_gap: int = 1096
    stock_at: str | None = None

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> Self:
        known = [field.name for field in dataclasses.fields(cls)]
        for name in given.keys() - known:
            raise InputError(f"There is no reading option {name!r}. Choose from: {', '.join(known)}.")
        return cls(**{name: value for name, value in given.items() if value is not None})

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            require_choice(name, getattr(self, name), choices)
        for name in ("unit_size", "max_gap"):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, int | float) and 0 < value < float("inf")):
                raise InputError(f"{name} must be a positive number, not {value!r}.")
        if not isinstance(self.columns, Mapping):
            raise InputError("columns must map our names to the file's, as in {'units': 'Qty sold'}.")
        try:
            codecs.lookup(self.encoding or "utf-8")
        except LookupError:
            raise InputError(f"There is no encoding {self.encoding!r}. Try utf-8 or cp1252.") from None


def require_choice(name: str, value: object, choices: tuple[object, ...]) -> None:
    if value not in choices:
        named = ", ".join(repr(choice) for choice in choices if choice is not None)
        raise InputError(f"{name} must be one of {named}, not {value!r}.")


def option(name: str, value: object) -> str:
    """An option as it is written in Python and on the command line.

    >>> option("date_order", "dmy")
    "date_order='dmy' (--date-order dmy)"
    """
    return f"{name}={value!r} (--{name.replace('_', '-')} {value})"


def column_option(name: str) -> str:
    return f"columns={{{name!r}: 'NAME'}} (--column {name}=NAME)"
