"""The column of holidays, which holds flags or names."""

import re

import numpy as np
import pandas as pd

HOLIDAY = "holiday"
_NO_HOLIDAY = "0*|blank|nan?|null|none|no?|f|false|regular|normal|(work(ing)?|week|ordinary)day|(no|not|non)a?holiday"


def is_holiday_name(label: object) -> bool:
    return re.fullmatch(_NO_HOLIDAY, re.sub(r"[\W_]", "", str(label).casefold())) is None


def occasions(rows: pd.DataFrame) -> np.ndarray:
    """Give each row's holiday by its name, or if it is only flagged by its date as "MM-DD". Any other day is ""."""
    names = np.full(len(rows), "", object)
    if HOLIDAY not in rows:
        return names
    cells = rows[HOLIDAY]
    if pd.api.types.is_numeric_dtype(cells):
        is_flagged = cells.to_numpy(float, na_value=np.nan) == 1
        number, dates = pd.factorize(rows["date"][is_flagged])
        names[is_flagged] = pd.DatetimeIndex(dates).strftime("%m-%d").to_numpy()[number]
    else:
        is_named = cells.isin([x for x in cells.dropna().unique() if is_holiday_name(x)]).to_numpy()
        names[is_named] = cells[is_named].astype(str)
    return names
