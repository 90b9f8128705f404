"""The rows of a table of stock, read by what their headings mean and gathered by shelf."""

import dataclasses
import re

import numpy as np
import pandas as pd

from shelfwise.data.options import ReadOptions
from shelfwise.data.parsing.cells import Numbers
from shelfwise.data.parsing.dates import parse_dates
from shelfwise.data.parsing.headers import listing, squeezed
from shelfwise.data.parsing.stock_headings import Heading
from shelfwise.data.parsing.weekdays import weekdays_in
from shelfwise.data.raw import Column, Raw
from shelfwise.data.reader import ROW, parse_raw
from shelfwise.data.tables import with_text_keys

SUPPLIER_TERMS = ("pack", "minimum", "lead_time", "shelf_life", "order_days", "delivery_days")

# In a table of stock, "Available" and "Quantity" are neither a flag nor sales.
_NO_ROLES = dict.fromkeys(("date", "units", "in_stock", "out_of_stock", "price", "ticket"), "")
_QUANTITIES = ("stock", "on_order", "reserved", "available", "quantity", "minimum", "due", "expiring")
_DATES = ("date", "due_date", "expires")
_DROPPED = "discontinued|delisted|deranged|dropped|inactive|disabled|obsolete|archived|deleted|blocked|eol|endoflife|no"
_LISTED = "active|listed|ranged|current|live|new|enabled|normal|regular|yes"
_MAY_MATTER = (
    "due|order|transit|deliver|arriv|inbound|incoming|eta|reserv|alloc|commit|expir|pack|case|lead|disconti|delist"
)
_ONLY_A_RECORD = "last|previous|reorder|point|upto|price|cost|value"
MEANINGS = {
    "stock": "on hand",
    "date": "when the figures held",
    "due_date": "when the units on order arrive",
    "expires": "the last day on which the units on hand can be sold",
    "on_order": "on order",
    "reserved": "on hand, but not for sale",
    "taken_off": "not for sale, and already left out of what is available",
    "available": "the part of the stock that is for sale",
    "pack": "the pack, of which an order is a multiple",
    "minimum": "the smallest order",
    "lead_time": "the lead time",
    "shelf_life": "the shelf life",
    "order_days": "the weekdays of orders",
    "delivery_days": "the weekdays of deliveries",
    "listed": "whether it is still listed",
    "dropped": "whether it is no longer listed",
    "status": "whether it is still listed",
    "lot": "tells a shelf's rows apart",
}


class StockRows:
    """The table's rows as they stand. A shelf may have several, for its deliveries or its lots."""

    def __init__(self, raw: Raw, headings: dict[str, Heading], options: ReadOptions, period_days: float) -> None:
        self.log, self.headings, self.options = raw.log, headings, options
        self.whole = dataclasses.replace(raw, columns=list(raw.columns))

        # The common reader takes the keys and the quantities, which may be in packs. It would take dates for sales.
        is_apart = {name: x.kind not in ("", *_QUANTITIES) for name, x in headings.items()}
        renamed = {name: f"due on {name}" if x.date == name else name for name, x in headings.items()}
        raw.columns = [x._replace(name=renamed[x.name]) for x in raw.columns if not is_apart[x.name]]
        roles = _NO_ROLES | {"stock": next(iter(self.of_kind("stock")), "")} | dict(options.columns)
        self.parsed = parse_raw(raw, dataclasses.replace(options, columns=roles))
        self.frame = self.parsed.frame
        ours = {heading: name for name, heading in self.log.columns.items()}
        self.names = {name: ours.get(renamed[name]) for name in headings}

        self.cells = {name: self._quantity(name) for name in self.of_kind(*_QUANTITIES)}
        self.whole.keep(np.isin(self.whole.row_numbers, self.frame[ROW]))
        for column in self.whole.columns:
            if is_apart[column.name]:
                self.cells[column.name] = self._other(column, period_days)
        self.keys = [key for key in ("store", "product") if key in self.frame]
        self.shelf = self.frame.groupby(self.keys or (0 * self.frame[ROW]), observed=True, sort=False).ngroup()

    def of_kind(self, *kinds: str) -> list[str]:
        return [name for name, heading in self.headings.items() if heading.kind in kinds]

    def by_shelf(self) -> pd.DataFrame:
        """Give what each shelf has one of."""
        self._refuse_repeats()
        shelves = with_text_keys(self.frame.loc[~self.shelf.duplicated(), self.keys]).reset_index(drop=True)
        shelves["on_hand"] = self._held(*self.of_kind("stock")) if self.of_kind("stock") else np.nan
        shelves["reserved"] = sum(self._held(name).fillna(0) for name in self.of_kind("reserved"))
        for name in self.of_kind("available"):
            shelves["reserved"] = np.fmax(shelves["reserved"], shelves["on_hand"] - self._held(name))
        flags = pd.DataFrame({name: self._agreed(name) for name in self.of_kind("listed", "dropped", "status")})
        shelves["listed"] = flags.min(axis=1).astype(float)
        for name in self.of_kind("date", *SUPPLIER_TERMS):
            shelves[self.headings[name].kind] = self._agreed(name)
        return shelves

    def deliveries(self) -> tuple[pd.DataFrame, np.ndarray]:
        """Give those that say when they come, and for each shelf the units on order that do not."""
        parts = self._by_heading("due")
        count = self.shelf.max() + 1
        in_columns = sum(part["units"].to_numpy() for part in parts)
        on_order, dates = self.of_kind("on_order"), self.of_kind("due_date")
        if len(on_order) > 1 and "on_order" not in on_order:
            self.log.fail(f"it is unclear what is on order. {listing(on_order)} Give all of it in one, 'on_order'.")
        name = "on_order" if "on_order" in on_order else next(iter(on_order), None)
        self.headings |= {other: Heading("") for other in on_order if other != name}
        if name is None:
            for unused in dates if not parts else ():
                self._refuse(self.cells[unused].notna(), unused, "no column says how many units come. Add 'on_order'.")
            return _joined(parts), np.zeros(count)

        if dates:
            rows = pd.DataFrame(
                {"shelf": self.shelf, "units": self.cells[name].fillna(0), "date": self.cells[dates[0]]}
            )
            parts.append(rows.dropna())
            undated = np.bincount(rows["shelf"], rows["units"] * rows["date"].isna(), count)
        else:
            undated = self._agreed(name).fillna(0).to_numpy()
        is_their_total = undated == in_columns
        return _joined(parts), np.where(is_their_total, 0.0, undated)

    def lots(self, shelves: pd.DataFrame) -> pd.DataFrame:
        """Give the units on hand that are said to expire."""
        parts = self._by_heading("expiring")
        for name in self.of_kind("expires"):
            units = self.cells[self.of_kind("stock")[0]] if self._are_lots else shelves["on_hand"]
            dates = self.cells[name] if self._are_lots else self._agreed(name)
            shelf = self.shelf if self._are_lots else shelves.index
            parts.append(pd.DataFrame({"shelf": shelf, "units": units, "date": dates}).dropna())
        lots = _joined(parts)
        total = np.bincount(lots["shelf"], lots["units"], len(shelves))
        is_too_many = (total > shelves["on_hand"] + 1e-9).to_numpy()[self.shelf]
        if is_too_many.any():
            self.parsed.refuse(
                is_too_many, "stock", "more is expiring than the {stock:g} on hand. Mend one or the other."
            )
        return lots

    def meanings(self) -> dict[str, str]:
        """Say how each column was understood, and warn of any other that may bear on an order."""
        meanings = {}
        for name, heading in self.headings.items():
            when = f"in coming period {heading.period}" if heading.period else f"on {heading.date}"
            if heading.kind in ("due", "expiring"):
                meanings[name] = f"{'arrives' if heading.kind == 'due' else 'expires'} {when}"
            elif heading.kind:
                meanings[name] = MEANINGS[heading.kind]
            elif self.names[name] in self.keys:
                meanings[name] = f"the {self.names[name]}"
            elif name:
                meanings[name] = "not used"
                self._warn_if_it_may_matter(name)
        return meanings

    def _warn_if_it_may_matter(self, name: str) -> None:
        plain, ours = squeezed(name), self.names[name]
        if plain in ("review", "holding", "shortage", "waste", "target") or ours is None:
            return
        if self.frame[ours].dtype.kind == "f" and not self.of_kind("due", "on_order"):
            self.log.assume(
                f"Nothing is taken to be on order. If {name!r} is, name it by when it arrives: due_1 for the start of "
                "the next period, due_2 for the one after, and so on.",
                warn=True,
            )
        elif re.search(_MAY_MATTER, plain) and not re.search(_ONLY_A_RECORD, plain):
            self.log.assume(f"Column {name!r} is not used. If it bears on the order, give it a usual name.", warn=True)

    @property
    def _are_lots(self) -> bool:
        """Whether a shelf's rows share out its stock. If they list its deliveries, each repeats the whole."""
        return bool(self.of_kind("expires")) and not self.of_kind("due_date")

    def _refuse_repeats(self) -> None:
        apart = self.of_kind("due_date", "expires")
        apart += self.of_kind("lot") if apart else []
        is_repeat = pd.DataFrame({"shelf": self.shelf} | {x: self.cells[x] for x in apart}).duplicated()
        if not self.keys and is_repeat.any():
            self.log.fail("no column says which product or store each stock is for. Add one.")
        if self.keys:
            self.parsed.refuse(is_repeat, self.keys[-1], f"{{{self.keys[-1]}}} is listed twice. Keep one row.")

    def _held(self, name: str) -> pd.Series:
        if self._are_lots:
            return self.cells[name].groupby(self.shelf).sum(min_count=1)
        return self._agreed(name)

    def _agreed(self, name: str) -> pd.Series:
        """Give each shelf's value, which its other rows repeat or leave blank."""
        cells = self.cells[name]
        first = cells.groupby(self.shelf).first()
        differs = cells.notna() & (cells != first.to_numpy()[self.shelf])
        self._refuse(differs, name, "this differs from the shelf's earlier row. Make them agree, or leave it blank.")
        return first

    def _by_heading(self, kind: str) -> list[pd.DataFrame]:
        names = self.of_kind(kind)
        written = [self.headings[name].date for name in names if self.headings[name].date]
        dates = iter(())
        if written:
            column = Column.of(names[0], written)
            headings = Raw([column], np.full(len(written), self.whole.row_numbers.min() - 1), self.log)
            dates = iter(column.expand(parse_dates(headings, column, self.options).written, "NaT"))
        parts = []
        for name in names:
            units = (self._held(name) if kind == "expiring" else self._agreed(name)).fillna(0)
            when = {"date": next(dates)} if self.headings[name].date else {"period": self.headings[name].period}
            parts.append(pd.DataFrame({"shelf": units.index, "units": units, **when}))
        return parts

    def _quantity(self, heading: str) -> pd.Series:
        name = str(self.names[heading])
        self.parsed.require_numbers(name)
        cells = self.frame[name]
        if "unit_size" not in self.options.like and self.options.unit_size is None:
            is_fraction = cells % 1 > 0
            self.parsed.refuse(
                is_fraction, name, f"{{{name}:g}} is not a whole number. Give it in the unit of the sales."
            )
        if (cells < 0).any():
            row = self.frame[cells < 0].iloc[0]
            first = " in ".join(repr(row[key]) for key in ("product", "store") if key in row)
            problem = f"{(cells < 0).sum():,} series have a negative {heading!r}, such as {first}"
            self.log.assume(f"{problem}. Each is taken as 0: count the shelf, and correct the book.", warn=True)
        return cells.clip(lower=0)

    def _other(self, column: Column, period_days: float) -> pd.Series:
        """Read a column that holds no quantity, in the order of the frame's rows."""
        heading, raw = self.headings[column.name], self.whole
        if heading.kind in _DATES:
            values = _dates(raw, column, self.options, may_be_blank=heading.kind != "date")
        elif heading.kind in ("order_days", "delivery_days"):
            values = weekdays_in(raw, column)
        elif heading.kind == "lot":
            values = column.codes
        elif heading.kind in ("listed", "dropped", "status"):
            values = self._listed(column)
        else:
            values = Numbers(column).parse(raw, self.options.decimal, self.log.conventions.get("decimal"))
        if heading.days and heading.kind == "lead_time":
            values = np.ceil(values * heading.days / period_days)
        if heading.days and heading.kind == "shelf_life":
            values = np.floor(values * heading.days / period_days).clip(1)
        return pd.Series(values, raw.row_numbers).reindex(self.frame[ROW]).reset_index(drop=True)

    def _listed(self, column: Column) -> np.ndarray:
        kind = self.headings[column.name].kind
        words = [squeezed(column.value(code)) for code in range(len(column.values))]
        is_dropped = np.array([bool(re.fullmatch(_DROPPED, word)) for word in words], bool)
        is_listed = np.array([bool(re.fullmatch(_LISTED, word)) for word in words], bool)
        flags = np.select([is_dropped, is_listed], [0.0, 1.0], np.nan)
        numbers = Numbers(column)
        if kind != "status":
            flags = np.where(np.isin(numbers.readings["."], (0, 1)), numbers.readings["."], flags)
            is_odd = np.isnan(flags) & ~numbers.missing
            self.whole.refuse(column, is_odd, "is not yes or no. Give 1, 0 or a blank.")
            return column.expand(1 - flags if kind == "dropped" else flags, np.nan)

        others = [column.value(int(code)) for code in np.flatnonzero(np.isnan(flags) & ~numbers.missing)]
        if others:
            self.log.assume(
                f"{others[0]!r} in column {column.name!r} is not taken to say whether a product is still listed. "
                "If it does, add a column 'listed' with 1 or 0.",
                warn=True,
            )
        return column.expand(flags, np.nan)

    def _refuse(self, is_bad: pd.Series, heading: str, problem: str) -> None:
        if is_bad.any():
            self.log.fail(problem, self.frame.loc[is_bad, ROW].min(), heading)


def _joined(parts: list[pd.DataFrame]) -> pd.DataFrame:
    none = pd.DataFrame({"shelf": np.empty(0, int), "units": np.empty(0)})
    rows = pd.concat(parts or [none], ignore_index=True).reindex(columns=["shelf", "units", "period", "date"])
    return rows[rows["units"] > 0].astype({"period": float, "date": "datetime64[s]"})


def _dates(raw: Raw, column: Column, options: ReadOptions, may_be_blank: bool) -> np.ndarray:
    is_given = np.ones(len(column.codes), bool)
    if may_be_blank:
        is_given = ~column.blank()
    if may_be_blank and column.values.dtype.kind != "M":
        is_given &= ~column.expand(Numbers(column).missing, True)
    dates = np.full(len(is_given), "NaT", "datetime64[s]")
    if is_given.any():
        given = column.take(is_given)
        stamps = parse_dates(dataclasses.replace(raw, row_numbers=raw.row_numbers[is_given]), given, options)
        dates[is_given] = given.expand(stamps.written, "NaT")
    return dates
