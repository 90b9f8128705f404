"""What a row's absence means: a zero sale, or a closed store."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from shelfwise.data.calendar import Calendar
from shelfwise.data.cleaning.cut_short import cut_in_words, last_day_beside_usual, stores_cut_short
from shelfwise.data.cleaning.periods import series_codes
from shelfwise.data.options import option
from shelfwise.data.reader import Parsed
from shelfwise.data.tables import COUNTS, KEYS

MOST_ROWS = 50_000_000
_NEVER_FILLED = ("price", "stock", "received", "counted", "in_stock", "out_of_stock")


def find_cut_stores(parsed: Parsed, calendar: Calendar) -> tuple[tuple[str, int], ...]:
    """Give each store whose rows for the last day stop short, with that day's number."""
    frame = parsed.frame
    if parsed.options.absent != "auto":
        return ()
    day = int(calendar.day_number([frame["date"].max()])[0])
    stores = stores_cut_short(last_day_beside_usual(frame, calendar, day), zeros_are_given=True)
    if stores:
        parsed.log.assume(cut_in_words(stores))
    return tuple((store, day) for store in stores)


def fill_absent_rows(parsed: Parsed, calendar: Calendar, cut_short: Sequence[tuple[str, int]]) -> pd.DataFrame | None:
    """Add a zero for each trading period, from a series' first row to the end of the data.

    The rows must be sorted and unique. Returns the trading periods, unless absent rows are unknown.
    """
    frame, log, policy = parsed.frame, parsed.log, parsed.options.absent
    counts = [name for name in COUNTS if name in frame]
    if parsed.is_wide and policy == "zero":
        log.count("blank cells read as zero sales", frame[counts[0]].isna().sum())
        frame[counts] = frame[counts].fillna(0.0)
    numbers = calendar.number(frame["date"])
    origin, span = numbers.min(), int(np.ptp(numbers)) + 1
    slot = frame["store"].cat.codes.to_numpy(np.int64) * span + numbers - origin  # a store in a period
    shut = (frame["store_tickets"] == 0).to_numpy() if "store_tickets" in frame else np.zeros(len(frame), bool)
    log.count("rows with no tickets in the store, treated as closed", shut.sum())
    frame.loc[shut, counts] = np.nan
    traded = np.sort(pd.unique(slot[frame[counts].notna().any(axis=1).to_numpy()]))
    series = series_codes(frame)
    firsts = np.flatnonzero(np.append(True, np.diff(series) != 0))
    products_in_store = np.bincount(slot[firsts] // span)
    if policy == "zero":
        _refuse_too_many(parsed, len(products_in_store) * span)
        traded = np.setdiff1d(np.arange(len(products_in_store) * span), np.setdiff1d(slot[shut], traded))
    elif calendar.period == "hour" and "store_tickets" not in frame:
        traded = _with_quiet_hours(traded, products_in_store > 1, origin, span, calendar.hours_per_day)
    if policy != "zero":
        _note_closures(parsed, slot, products_in_store, span, bool((frame[counts] == 0).any(axis=None)))
    if policy == "missing":
        return None
    for store, day in cut_short:
        is_own = traded // span == frame["store"].cat.categories.get_loc(store)
        traded = traded[~is_own | ((traded % span + origin) // calendar.periods_per_day != day)]

    begin, end = (np.searchsorted(traded, slot[firsts]), np.searchsorted(traded, (slot[firsts] // span + 1) * span))
    _refuse_too_many(parsed, int((end - begin).sum()))
    owner = np.repeat(np.arange(len(firsts)), end - begin)
    wanted_slot = traded[np.arange(len(owner)) + np.repeat(end - np.cumsum(end - begin), end - begin)]
    have, wanted = series * span + slot % span, series[firsts][owner] * span + wanted_slot % span
    place = np.searchsorted(have, wanted)
    absent = have[np.minimum(place, len(have) - 1)] != wanted
    if absent.any():
        log.count("absent rows filled in as zero sales", absent.sum())
        parsed.frame = _insert_zeros(frame, slot, span, place[absent], wanted_slot[absent])
        parsed.frame["date"] = calendar.dates(np.insert(slot, place[absent], wanted_slot[absent]) % span + origin)
    stores = pd.Categorical.from_codes(traded // span, frame["store"].cat.categories)
    trading = pd.DataFrame({"date": calendar.dates(traded % span + origin), "store": stores})
    for name in _measured(frame):
        shared = _shared_value(frame[name], slot, span, traded)
        if shared is not None:
            trading[name] = shared
    return trading


def _refuse_too_many(parsed: Parsed, rows: int) -> None:
    if rows > max(MOST_ROWS, len(parsed.frame)):
        parsed.log.fail(
            f"filling in zero sales would make {rows:,} rows, over the limit of {MOST_ROWS:,}. "
            f"Split the file by product or store, or use {option('absent', 'missing')}."
        )


def _with_quiet_hours(traded: np.ndarray, fillable: np.ndarray, origin: int, span: int, hours: int) -> np.ndarray:
    """On a day that a store traded, it was open in every hour in which it ever trades."""
    day, hour = np.divmod(traded % span + origin, hours)
    seen = pd.DataFrame({"store": traded // span, "day": day, "hour": hour})[fillable[traded // span]]
    grid = seen[["store", "day"]].drop_duplicates().merge(seen[["store", "hour"]].drop_duplicates())
    position = grid["day"] * hours + grid["hour"] - origin
    return np.union1d(traded, (grid["store"] * span + position)[position.between(0, span - 1)])


def _note_closures(parsed: Parsed, slot: np.ndarray, products: np.ndarray, span: int, has_zeros: bool) -> None:
    listed = np.sort(pd.unique(slot))
    _, firsts, sizes = np.unique(listed // span, return_index=True, return_counts=True)
    closed = span - listed[firsts] % span - sizes
    parsed.log.count("store periods with no row, treated as closed", closed.sum())
    lone = closed[products[listed[firsts] // span] == 1].sum()
    if lone and parsed.options.absent == "auto" and "ticket" not in parsed.log.columns:
        parsed.log.assume(
            f"In stores with a single product, a period with no row ({lone:,} in all) may be a closed store or a "
            f"zero sale. They were taken as closed; if the export leaves out zeros, use {option('absent', 'zero')}.",
            warn=not has_zeros,
        )


def _measured(frame: pd.DataFrame) -> list[str]:
    return [name for name in frame if name not in (*KEYS, *COUNTS, *_NEVER_FILLED)]


def _shared_value(values: pd.Series, slot: np.ndarray, span: int, asked: np.ndarray) -> pd.Series | None:
    """The column at the slots `asked`, if it belongs to the date or to the store's day, not the product."""
    codes, distinct = pd.factorize(values)
    known = codes >= 0
    is_traffic = values.name in ("store_tickets", "customers")
    for key, wanted in ((slot % span, asked % span), (slot, asked))[is_traffic:]:
        groups, keys = pd.factorize(key[known])
        table = np.full(len(keys) + 1, -1)
        table[groups] = codes[known]
        if is_traffic or (table[groups] == codes[known]).all():
            found = table[pd.Index(keys).get_indexer(wanted)]
            return pd.Series(pd.Series(distinct).array.take(found, allow_fill=True))
    return None


def _insert_zeros(
    frame: pd.DataFrame, slot: np.ndarray, span: int, place: np.ndarray, new_slot: np.ndarray
) -> pd.DataFrame:
    """Each new row starts as a copy of the one before it, which is always of its own series."""
    filled = frame.take(np.insert(np.arange(len(frame)), place, place - 1)).reset_index(drop=True)
    new = place + np.arange(len(place))
    for name in frame.columns.intersection([*COUNTS, *_NEVER_FILLED]):
        filled.loc[new, name] = 0.0 if name in COUNTS else np.nan
    for name in _measured(frame):
        shared = _shared_value(frame[name], slot, span, new_slot)
        if shared is not None:
            filled.loc[new, name] = shared.array
    return filled


def carry_prices(parsed: Parsed) -> None:
    """A price that is blank only when nothing sold would give the stockout away."""
    frame = parsed.frame
    if "price" not in frame or not parsed.options.carry_price:
        return
    sold = (frame[frame.columns.intersection(COUNTS)] > 0).any(axis=1)
    given = frame["price"].where(sold | (frame["price"] > 0))
    if given.isna().any():
        frame["price"] = given.groupby(series_codes(frame)).ffill()
        parsed.log.count("prices carried forward", given.isna().sum() - frame["price"].isna().sum())
