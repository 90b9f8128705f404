"""From stamps in any zone to the clock on the shop's wall, which skips an hour in spring and repeats one in autumn."""

import datetime as dt
import re
import zoneinfo
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from shelfwise.data.errors import InputError

_HOUR = np.timedelta64(1, "h")
NO_CHANGES = pd.DataFrame({"store": [], "date": np.empty(0, "datetime64[s]"), "is_skipped": np.empty(0, bool)})


def offset_seconds(text: str) -> float:
    """Of Z, UTC, +01:00 or UTC-8; NaN for anything else."""
    found = re.fullmatch(r"(?i)(?:z|utc|gmt)?(?:([+-])(\d\d?)(?::?([0-5]\d))?)?", text.strip())
    if not found or not text.strip() or int(found[2] or 0) > 18:
        return np.nan
    return (-60.0 if found[1] == "-" else 60.0) * (60 * int(found[2] or 0) + int(found[3] or 0))


def zone_of(name: Any) -> dt.tzinfo:
    if not np.isnan(seconds := offset_seconds(str(name))):
        return dt.timezone(dt.timedelta(seconds=seconds))
    try:
        return zoneinfo.ZoneInfo(str(name).strip())
    except (KeyError, ValueError, OSError):
        raise InputError(f"There is no time zone {name!r}. Give one such as 'Europe/Paris' or 'UTC-8'.") from None


def checked_zones(given: Any) -> str | dict[str, str] | None:
    """One name, or one for each store: a mapping, or text as in "north=Europe/Paris,south=Europe/Lisbon"."""
    if isinstance(given, str) and "=" in given:
        given = dict(part.rpartition("=")[::2] for part in given.split(","))
    if isinstance(given, Mapping | pd.Series):
        return {str(store).strip(): str(checked_zones(str(zone))) for store, zone in given.items()}
    if given is None:
        return None
    zone_of(given)
    return str(given)


def is_busy_at_night(stamps: np.ndarray) -> bool:
    """Whether 23:00 to 05:00 has more than twice the rows of the day's quietest six hours, and 2% of all.

    Then the clock is hardly the shop's, and its midnight may cut the trading day in two.
    """
    by_hour = np.bincount(stamps[~np.isnat(stamps)].astype("datetime64[h]").astype(np.int64) % 24, minlength=24)
    from_hour = sum(np.roll(by_hour, -later) for later in range(6))
    return bool(np.asarray(from_hour)[23] > max(2 * np.min(from_hour), 0.02 * by_hour.sum()))


def to_shop_time(
    written: np.ndarray, offsets: np.ndarray, stores: pd.Categorical, zones: Mapping[str, dt.tzinfo | None]
) -> tuple[np.ndarray, pd.DataFrame]:
    """The local stamps, and each `store` and hour (`date`) that was skipped or else repeated.

    A stamp with no offset (NaN) is local already, and so is any in a store whose zone is None.
    """
    local, changes = written.copy(), []
    for zone in set(zones.values()):
        names = [store for store in zones if zones[store] == zone]
        if zone is None:
            dates = written.astype("datetime64[h]").astype("datetime64[s]")
            seen = pd.DataFrame({"store": stores, "date": dates, "offset": offsets}).dropna().drop_duplicates()
            changes += [_seen_changes(str(store), rows) for store, rows in seen.groupby("store", observed=True)]
            continue
        moved = np.asarray(stores.isin(names)) & ~np.isnan(offsets)
        utc = pd.DatetimeIndex(written[moved] - offsets[moved].astype("timedelta64[s]"), tz="UTC")
        local[moved] = utc.tz_convert(zone).tz_localize(None).to_numpy()
        span = np.arange(written.min() - 48 * _HOUR, written.max() + 48 * _HOUR, dtype="datetime64[h]")
        hours = pd.DatetimeIndex(span.astype("datetime64[s]"))
        is_odd = hours.tz_localize(zone, ambiguous="NaT", nonexistent="NaT").isna()
        is_skipped = hours[is_odd].tz_localize(zone, ambiguous=np.ones(is_odd.sum(), bool), nonexistent="NaT").isna()
        odd = pd.DataFrame({"date": hours[is_odd], "is_skipped": is_skipped})
        changes.append(pd.DataFrame({"store": names}).merge(odd, "cross"))
    return local, pd.concat([x for x in changes if len(x)] or [NO_CHANGES])


def _seen_changes(store: str, hours: pd.DataFrame) -> pd.DataFrame:
    """Where the offset changes. Between rows that are further apart, clocks went forward at the usual Sunday hour."""
    hours = hours.sort_values(["date", "offset"], ascending=[True, False])
    dates, offsets = hours["date"].to_numpy(), hours["offset"].to_numpy()
    found = [(date, False) for date in dates[1:][np.diff(dates) == np.timedelta64(0, "s")]]
    for at in np.flatnonzero(np.diff(offsets) == 3600):
        between = pd.date_range(dates[at], dates[at + 1], freq="h", inclusive="neither")
        usual = between[(between.day_of_week == 6) & (between.hour == {0: 1, 7200: 3}.get(offsets[at], 2))]
        found += [(date, True) for date in (between if len(between) == 1 else usual[: len(usual) == 1])]
    return pd.DataFrame(found, columns=["date", "is_skipped"]).assign(store=store)
