"""Some products' fitted sales with any later ones, from which their tables and forecasts start."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from shelfwise.data.activity import updated
from shelfwise.data.errors import InputError
from shelfwise.data.readers.joining import continued, of_products, read_later
from shelfwise.data.readers.sales import SalesSource
from shelfwise.data.tables import Sales, series_in
from shelfwise.models.shelf_hmm.design.encoding import Encoding


@dataclass(frozen=True, eq=False)
class History:
    rows: pd.DataFrame  # of every store, since one's silence is judged by the others' sales
    wanted: np.ndarray  # the rows to report on
    activity: pd.DataFrame
    schedule: str  # the reading option
    last_period: int  # the number of the last that has a count, in these rows or the fitted ones

    @classmethod
    def whole(cls, sales: Sales, encoding: Encoding) -> Self:
        last = _last_counted(sales.rows, encoding)
        return cls(sales.rows, np.ones(len(sales), bool), sales.activity, sales.schedule, last)

    @classmethod
    def of(cls, fitted: Sales, encoding: Encoding, sales: SalesSource | None) -> Self:
        if sales is None:
            return cls.whole(fitted, encoding)
        later = read_later(sales, encoding.calendar, like=fitted)
        later = later if later.is_matched else of_products(later, fitted.products)
        encoding.check_continued_by(later)
        rows, wanted = continued(fitted, later, encoding.categories)
        if not wanted.any():
            raise InputError(
                f"{later.reading.source}: there is no row of product {fitted.products[0]!r}, only of "
                f"{later.products[0]!r}. Give sales of that product."
            )
        last = max(_last_counted(fitted.rows, encoding), _last_counted(rows, encoding))
        return cls(rows, wanted, updated(fitted.activity, later.activity), later.schedule, last)

    @cached_property
    def series(self) -> pd.DataFrame:
        return series_in(self.rows)


def _last_counted(rows: pd.DataFrame, encoding: Encoding) -> int:
    dates = rows.loc[rows[encoding.count_column].notna(), "date"]
    return int(encoding.calendar.number(dates).max(initial=np.iinfo(np.int32).min))
