"""A wild value, a stray date, a period that is only partly there. Each is named and left out, unless confirmed."""

import numpy as np
import pandas as pd

from shelfwise.data.calendar import Calendar
from shelfwise.data.cleaning.periods import series_codes
from shelfwise.data.options import ReadOptions, option
from shelfwise.data.reader import ROW, Parsed
from shelfwise.data.tables import COUNTS, KEYS

CONFIRM = f"If it is right, confirm it with {option('outliers', 'keep')}."
TIMES_LARGEST, LEAST_COUNT = 20, 100  # a wild count is this many times the largest ordinary one, and at least this
_FEWEST = 8  # ordinary values, to tell by
_SHORT = 0.6  # of the usual total


def omit_wild_values(parsed: Parsed) -> None:
    """Each becomes unknown. A series that is too short to tell by is held against its product's other stores."""
    frame, log = parsed.frame, parsed.log
    series = pd.factorize(series_codes(frame))[0]
    for name in frame.columns.intersection([*COUNTS, "store_tickets", "price"]):
        values, least = frame[name].to_numpy(), 0 if name == "price" else LEAST_COUNT
        is_short = (np.bincount(series, values > 0) <= _FEWEST)[series]
        is_wild = _apart(values, series, least) | (is_short & _apart(values, frame["product"].cat.codes.values, least))
        if (is_wild := is_wild & ~is_shared(frame, values, is_wild)).any():
            rows = frame[is_wild].sort_values(ROW)
            listed = ", ".join(
                f"{x:,.10g} in {log.row_word} {row}" for x, row in rows[[name, ROW]].to_numpy(object)[:5]
            )
            log.count(f"wild {name}, treated as unknown", len(rows))
            log.assume(
                f"Column {log.columns.get(name, name)!r} has {listed}{', ...' * (len(rows) > 5)}: over {TIMES_LARGEST} "
                f"times its series' other values, so treated as unknown. {CONFIRM}",
                warn=True,
            )
            log.omitted += list(rows[KEYS].itertuples(index=False, name=None))
            frame.loc[is_wild, name] = np.nan


def _apart(values: np.ndarray, groups: np.ndarray, least: float) -> np.ndarray:
    """Those of the few largest in each group that a wide gap parts from all the rest."""
    is_positive, found = values > 0, np.zeros(len(values), bool)
    logs = np.log(values, out=np.zeros(len(values)), where=is_positive)
    typical = np.exp(np.bincount(groups, logs) / np.bincount(groups, is_positive).clip(1))
    suspects = np.unique(groups[(values >= least) & (values >= TIMES_LARGEST / 4 * typical[groups])])
    rows = np.flatnonzero(np.isin(groups, suspects) & is_positive)
    rows = rows[np.lexsort((-values[rows], groups[rows]))]
    for own in np.split(rows, np.flatnonzero(np.diff(groups[rows])) + 1):
        top = values[own[: max(min(max(3, len(own) // 50), len(own) - _FEWEST) + 1, 0)]]
        if (breaks := np.flatnonzero((top[:-1] >= TIMES_LARGEST * top[1:]) & (top[:-1] >= least))).size:
            found[own[: breaks[-1] + 1]] = True
    return found


def is_shared(rows: pd.DataFrame, values: np.ndarray, is_wild: np.ndarray) -> np.ndarray:
    """Whether another store had a like value of the product on that date, as in a promotion. An equal one is a code."""
    shared = np.zeros(len(rows), bool)
    if is_wild.any():
        cells = rows[KEYS].assign(value=values, at=np.arange(len(rows)))
        pairs = cells[is_wild].merge(cells, on=["date", "product"], suffixes=("", "_other"))
        is_like = (pairs["value_other"] >= pairs["value"] / 5) & (pairs["value_other"] != pairs["value"])
        shared[pairs.loc[is_like, "at"]] = True
    return shared


def omit_stray_dates(parsed: Parsed) -> None:
    """A date or two, far beyond either end. A mistyped year would stretch every series over the months between."""
    frame, log = parsed.frame, parsed.log
    if parsed.options.max_gap != ReadOptions.max_gap:
        return
    dates = frame["date"].to_numpy("datetime64[D]").astype(np.int64)
    counts = pd.Series(dates).value_counts().sort_index()
    days, rows = counts.index.to_numpy(), counts.to_numpy()
    strays = [*_strays(days, rows), *(-day for day in _strays(-days[::-1], rows[::-1]))]
    if (is_stray := np.isin(dates, strays)).any() and not is_stray.all():
        first = frame[is_stray].sort_values(ROW).iloc[0]
        log.count("rows with a stray date left out", is_stray.sum())
        log.assume(
            f"{first['date']:%Y-%m-%d}, in {log.row_word} {first[ROW]}, lies far from the other dates, and was "
            f"left out ({is_stray.sum():,} such rows in all). {CONFIRM}",
            warn=True,
        )
        log.omitted += list(frame.loc[is_stray, KEYS].itertuples(index=False, name=None))
        parsed.keep(~is_stray)


def _strays(days: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """At the end. A whole day's rows after a gap may be a shop that has opened again, unless it is near a year."""
    for count in (3, 2, 1):
        if len(days) > count:
            gap, gaps = days[-count] - days[-count - 1], np.diff(days[:-count])
            is_far = gap > max(14, 4 * np.quantile(gaps, 0.95) if gaps.size else 0)
            is_few = 3 * rows[-count:].sum() <= np.median(rows[:-count])
            if is_far and (
                (is_few and (gaps.size or gap > 300)) or (count == 1 and gap > 300 and gaps.size >= _FEWEST)
            ):
                return days[-count:]
    return days[:0]


def omit_partial_lines(parsed: Parsed, calendar: Calendar) -> None:
    """Before receipts are added up by week or month: the first and last, if they lack a usual day."""
    days = pd.DatetimeIndex(parsed.frame["date"].unique()).normalize().unique()
    first, last = calendar.number([days.min(), days.max()])
    due = pd.date_range(*calendar.dates(np.array([first, last + 1])), inclusive="left")
    due = due[due.day_of_week.isin(days.day_of_week)]
    is_inside = (due >= days.min()) & (due <= days.max())
    if last - first >= 2 and due[is_inside].isin(days).mean() > 0.8:
        for number in np.unique(calendar.number(due[~is_inside])):
            _omit_period(parsed, calendar, number, "has lines for only some of its days, and was left out")


def omit_short_total(parsed: Parsed, calendar: Calendar) -> None:
    """Totals cannot show that the last period is only partly there, except by selling far less than any lately."""
    frame, numbers = parsed.frame, calendar.number(parsed.frame["date"])
    sold = frame[frame.columns.intersection(COUNTS)[0]].groupby([numbers, frame["product"]], observed=True).sum()
    by_product = sold.unstack(fill_value=0).to_numpy()[-13:]
    *before, last = by_product.sum(axis=1)
    if len(before) < _FEWEST or not 0 < last < min(_SHORT * (usual := np.median(before)), min(before)):
        return
    if np.log(usual / last) < 4 * max(np.log(np.maximum(before, 1)).std(), usual**-0.5):
        return
    found = f"sold {last / usual:.0%} of the usual, and may be only partly there"
    others = np.delete(by_product, (by_product[:-1].mean(axis=0) - by_product[-1]).argmax(), axis=1).sum(axis=1)
    if others[-1] < _SHORT * np.median(others[:-1]):
        _omit_period(parsed, calendar, numbers.max(), f"{found}, so it was left out")
    else:  # one product may just have run out
        label = calendar.label(frame["date"].max())
        parsed.log.assume(f"The last {calendar.noun}, from {label}, {found}. If so, remove its rows.", warn=True)


def _omit_period(parsed: Parsed, calendar: Calendar, number: int, reason: str) -> None:
    is_partial, label = (
        calendar.number(parsed.frame["date"]) == number,
        calendar.label(calendar.dates(np.array([number]))[0]),
    )
    parsed.log.count(f"rows of a partial {calendar.noun} left out", is_partial.sum())
    parsed.log.assume(f"The {calendar.noun} from {label} {reason}. {CONFIRM}", warn=True)
    parsed.keep(~is_partial)
