"""The CSV files that `detect` and `score` write."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO

import pandas as pd

from shelfwise.data.calendar import Calendar
from shelfwise.data.output import print_csv, replacing, rounded, write_bytes, write_csv
from shelfwise.data.tables import KEYS
from shelfwise.models.shelf_hmm.states.today import OF_A_BOOK, with_units_to_save
from shelfwise.reports.store_lists import Unreported, render_lists
from shelfwise.retail.store.folder import PRODUCTS, ShelfFolder

_COLUMNS = {
    "probabilities": [*KEYS, "p_oos", "alert", "status"],
    "alerts": [*KEYS, "p_oos", "expected_lost", "converged"],
    "delisted": ["store", "product", "last_sale", "zeros"],
    "out_of_season": ["store", "product", "last_sale", "next_sale", "zeros"],
}
_READ_BACK = ("probabilities", "demand")  # by other commands. The rest are for people.


class Tables:
    def __init__(self, files: dict[str, IO[bytes]], columns: dict[str, list[str]], calendar: Calendar) -> None:
        self._files, self._columns, self._calendar = files, columns, calendar
        self.periods = self.alerts = self.delisted = self.seasons = 0
        for name in files:
            print_csv(files[name], pd.DataFrame(columns=columns[name]))

    def write(self, name: str, rows: pd.DataFrame) -> None:
        if len(rows):
            dates = "%Y-%m-%d" if name == "demand" else self._calendar.date_format  # it adds hours up
            rows = rows[self._columns[name]]
            print_csv(self._files[name], rows if name in _READ_BACK else rounded(rows), dates, header=False, digits=9)

    def add(self, detections: pd.DataFrame, long_runs: pd.DataFrame) -> None:
        detections = with_units_to_save(detections, self._calendar.trading_days)
        alerts, has_ended = detections[detections["alert"]], long_runs["next_sale"].notna()
        delisted, seasons = long_runs[~has_ended], long_runs[has_ended]
        for name, rows in zip(_COLUMNS, (detections, alerts, delisted, seasons), strict=True):
            self.write(name, rows)
        self.periods, self.alerts = self.periods + len(detections), self.alerts + len(alerts)
        self.delisted, self.seasons = self.delisted + len(delisted), self.seasons + len(seasons)

    @property
    def summary(self) -> str:
        delisted = f", {self.delisted:,} series possibly delisted" if self.delisted else ""
        seasons = f", {self.seasons:,} spells out of season" if self.seasons else ""
        return f"Scored {self.periods:,} periods: {self.alerts:,} alerts{delisted}{seasons}"


@contextmanager
def writing_tables(out: Path, calendar: Calendar, has_book: bool, **others: list[str]) -> Iterator[Tables]:
    """The files grow as rows are added, and replace the earlier ones only when all have been.

    `others` are further files, and their columns.
    """
    columns = _COLUMNS | others
    if has_book:
        columns |= {name: [*columns[name], *OF_A_BOOK] for name in ("probabilities", "alerts")}
    else:
        columns["probabilities"] = [*columns["probabilities"], "to_save"]  # by which `audit` ranks
    with ExitStack() as stack:
        yield Tables({name: stack.enter_context(replacing(out / f"{name}.csv")) for name in columns}, columns, calendar)


def write_today(
    out: Path,
    today: pd.DataFrame,
    folder: ShelfFolder,
    last_date: pd.Timestamp,
    unreported: Unreported,
    stores: list[str],
) -> None:
    calendar, products = folder.calendar, folder.read_table(PRODUCTS)
    write_csv(out / "today.csv", rounded(today), calendar.date_format)
    write_bytes(out / "today.html", render_lists(today, calendar, last_date, unreported, stores, products).encode())
