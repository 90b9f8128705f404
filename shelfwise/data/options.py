"""The options that every reader takes. `docs/input.md` explains each."""

import codecs
import dataclasses
import datetime as dt
import re
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

from shelfwise.data.calendar import PERIODS, Period
from shelfwise.data.errors import InputError
from shelfwise.data.keywords import with_keywords
from shelfwise.data.tables import Table
from shelfwise.data.zones import checked_zones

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
    "sales_sign": (None, "positive", "negative"),
    "stock_at": (None, "opening", "closing"),
    "cancelled": ("skip", "keep"),
    "outliers": ("omit", "keep"),
}
# A table that is read `like` another takes these options of it. The other conventions settle only what is in doubt.
_BINDING = ("timezone", "day_ends", "max_gap", "pack_sizes")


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
    header: Sequence[str] | None = None
    first_date: str | None = None
    timezone: str | Mapping[str, str] | None = None
    day_ends: str | None = None
    sales_sign: str | None = None
    pack_sizes: Mapping[str, float] | None = None
    cancelled: str = "skip"
    outliers: str = "omit"
    like: Mapping[str, Any] = dataclasses.field(default_factory=dict)  # a `Reading.conventions`

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> Self:
        known = [field.name for field in dataclasses.fields(cls)]
        for name in given.keys() - known:
            raise InputError(f"There is no reading option {name!r}. Choose from: {', '.join(known)}.")
        given = {name: value for name, value in given.items() if value is not None}
        like = given.get("like", {})
        if not isinstance(like := like.reading.conventions if isinstance(like, Table) else like, Mapping):
            raise InputError("like must be a table that has been read, as from sw.read_sales.")
        settled: dict[str, Any] = {name: like[name] for name in _BINDING if name in like} | given | {"like": like}
        return cls(**settled)

    @property
    def conventions(self) -> dict[str, Any]:
        """Those that were given. Reading adds what the file shows."""
        names = (*_BINDING, "unit_size", "encoding", "date_order", "decimal")
        return {name: getattr(self, name) for name in names if getattr(self, name) != getattr(ReadOptions, name)}

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            require_choice(name, getattr(self, name), choices)
        for name in ("unit_size", "max_gap"):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, int | float) and 0 < value < float("inf")):
                raise InputError(f"{name} must be a positive number, not {value!r}.")
        if not isinstance(self.columns, Mapping):
            raise InputError("columns must map our names to the file's, as in {'units': 'Qty sold'}.")
        self._tidy()
        try:
            "".encode(codecs.lookup(self.encoding or "utf-8").name)
        except LookupError:
            raise InputError(f"There is no encoding {self.encoding!r}. Try utf-8 or cp1252.") from None

    def _tidy(self) -> None:
        tidy: dict[str, Any] = {"timezone": checked_zones(self.timezone)}
        if self.header is not None:
            names = self.header.split(",") if isinstance(self.header, str) else self.header
            tidy["header"] = [str(x).strip() for x in names]
        if self.pack_sizes is not None:
            tidy["pack_sizes"] = _checked_sizes(self.pack_sizes)
        if self.first_date is not None:
            try:
                first = dt.date.fromisoformat(str(self.first_date)[:10])
            except ValueError:
                first = dt.date.min
            if not 1700 < first.year < 2200:
                raise InputError(f"first_date must be a date, written as YYYY-MM-DD, not {self.first_date!r}.")
            tidy["first_date"] = first.isoformat()
        if self.day_ends is not None:
            if not (found := re.fullmatch(r"(0?\d|1[01])(?::([0-5]\d))?(?::00)?", str(self.day_ends))):
                raise InputError(f"day_ends must be a time before noon, such as '04:00', not {self.day_ends!r}.")
            tidy["day_ends"] = f"{int(found[1]):02d}:{found[2] or '00'}"
        for name, value in tidy.items():
            object.__setattr__(self, name, value)


def _checked_sizes(given: Any) -> dict[str, float]:
    """A mapping, or text as in "Box=12,COLA:Case=24"."""
    try:
        pairs = dict(part.rsplit("=", 1) for part in given.split(",")) if isinstance(given, str) else dict(given)
        sizes = {str(unit).strip(): float(size) for unit, size in pairs.items()}
    except (TypeError, ValueError):
        sizes = {}
    if not sizes or not all(0 < size < float("inf") for size in sizes.values()):
        raise InputError(f"pack_sizes must give each unit a positive size, as in 'Box=12', not {given!r}.")
    return sizes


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


def naming(role: str, heading: str) -> str:
    """The option that gives a column its role, ready to paste.

    >>> naming("product", "Item Ref")
    "columns={'product': 'Item Ref'} (--column product='Item Ref')"
    """
    return f"columns={{{role!r}: {heading!r}}} (--column {role}={shlex.quote(heading) if heading else ''})"


_DESCRIPTIONS = {
    "columns": """Our names for the file's headings, as in `{"units": "Qty sold"}`.""",
    "encoding": "Of a text file, if it is not Unicode or Western.",
    "sheet": "Which sheet of a workbook, or file of a zip.",
    "date_order": '"dmy", "mdy" or "ymd", where the dates do not show it.',
    "decimal": 'The decimal mark, "." or ",", where the numbers do not show it.',
    "values": 'What the cells of a wide table hold: "units", "tickets", "in_stock" or "out_of_stock".',
    "period": '"hour", "day", "week", "fortnight", "four_weeks", "month" or "quarter". By default the dates tell.',
    "absent": 'What a missing row means: "zero" sales, "missing" data, or "auto", zero if the store traded then.',
    "start": 'A series begins at its "first_sale", or at its "first_row".',
    "schedule": 'Whether to "infer" when a product was on sale, go by the "columns" alone, or "ignore" it.',
    "returns": '"ignore" leaves them out, "net" takes them off the sales, and "error" stops.',
    "duplicates": 'For repeated rows: "error", "sum", "last", or "drop" for exact copies.',
    "carry_price": "Whether a period with no sale and no price takes the last price.",
    "unit_size": "For goods sold by weight, the quantity that counts as one unit.",
    "max_gap": "The most days between dates that is not taken for a mistyped year.",
    "stock_at": 'Whether the stock was counted at "opening" or "closing".',
    "header": "The columns' names in order, for a file without a header.",
    "first_date": "The date of the earliest period, as YYYY-MM-DD, where periods are only numbered.",
    "timezone": """The shop's, as in "Europe/Paris", or a mapping from store to zone.""",
    "day_ends": 'A time such as "04:00". Sales before it count toward the day before.',
    "sales_sign": '"negative" for a ledger of stock movements, or "positive".',
    "pack_sizes": """How many singles a unit of measure holds, as in `{"Box": 12}`, or for one product "COLA:Box".""",
    "cancelled": 'Whether to "skip" or "keep" lines that are marked void, cancelled or failed.',
    "outliers": 'A wild value, a stray date or a partial week: "omit" names it and leaves it out; "keep" confirms it.',
    "like": "A table that has been read, whose order of dates, headings, units and time zone this one shares.",
}
with_reading_options = with_keywords(
    {name: (None if name in ("columns", "like") else x, _DESCRIPTIONS[name]) for name, x in vars(ReadOptions()).items()}
)
