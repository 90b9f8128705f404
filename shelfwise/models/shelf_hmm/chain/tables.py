"""The CSV files that `detect` and `score` write."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO

import pandas as pd

from shelfwise.data.calendar import Calendar
from shelfwise.data.output import print_csv, replacing
from shelfwise.data.tables import KEYS

_COLUMNS = {
    "probabilities": [*KEYS, "p_oos", "alert"],
    "alerts": [*KEYS, "p_oos", "expected_lost", "converged"],
    "delisted": ["store", "product", "last_sale", "zeros"],
}


class Tables:
    def __init__(self, files: dict[str, IO[bytes]], calendar: Calendar) -> None:
        self._files, self._calendar = files, calendar
        self.periods = self.alerts = self.delisted = 0
        for name, columns in _COLUMNS.items():
            print_csv(files[name], pd.DataFrame(columns=columns))

    def add(self, detections: pd.DataFrame, delisted: pd.DataFrame) -> None:
        alerts = detections[detections["alert"]]
        for name, rows in (("probabilities", detections), ("alerts", alerts), ("delisted", delisted)):
            if len(rows):
                print_csv(self._files[name], rows[_COLUMNS[name]], self._calendar.date_format, header=False, digits=9)
        self.periods, self.alerts = self.periods + len(detections), self.alerts + len(alerts)
        self.delisted += len(delisted)

    @property
    def summary(self) -> str:
        delisted = f", {self.delisted:,} series possibly delisted" if self.delisted else ""
        return f"Scored {self.periods:,} periods: {self.alerts:,} alerts{delisted}"


@contextmanager
def writing_tables(out: Path, calendar: Calendar) -> Iterator[Tables]:
    """The files grow as rows are added, and replace the earlier ones only when all have been."""
    with ExitStack() as stack:
        yield Tables({name: stack.enter_context(replacing(out / f"{name}.csv")) for name in _COLUMNS}, calendar)
