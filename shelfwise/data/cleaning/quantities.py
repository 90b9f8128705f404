"""Returns, weighed goods, and counts that cannot be."""

import numpy as np
import pandas as pd

from shelfwise.data.cleaning.voids import cancel_voids
from shelfwise.data.options import option
from shelfwise.data.reader import Parsed
from shelfwise.data.tables import COUNTS, KEYS


def in_whole_units(parsed: Parsed) -> None:
    """Count weighed goods in steps of `unit_size`; the smallest sale still counts as one."""
    if "units" not in parsed.frame:
        return
    units, size = parsed.frame["units"], parsed.options.unit_size
    if size is None and (units % 1 > 0).any():  # whole numbers may be in steps already, as in `to_frame`
        size = parsed.options.like.get("unit_size")
    whole = (units / (size or 1)).round()
    if size is None:
        parsed.refuse(
            (units - whole).abs() > 1e-6,
            "units",
            "{units:g} is not a whole number of units. For weighed goods, count in steps of a typical purchase, "
            f"as in {option('unit_size', 0.25)}, or give counts of tickets in place of units.",
        )
    else:
        parsed.log.count(f"quantities rounded to steps of {size:g}", ((units / size - whole).abs() > 1e-6).sum())
        whole = whole.mask((whole == 0) & (units != 0), np.sign(units))
        for name in parsed.frame.select_dtypes("number").columns.intersection(["stock", "received"]):
            parsed.frame[name] = (parsed.frame[name] / size).round()
    parsed.frame["units"] = whole


def find_returns(parsed: Parsed) -> pd.Series:
    is_return = parsed.frame["units"] < 0
    if parsed.options.returns == "error":
        parsed.refuse(is_return, "units", f"{{units:g}} is a return. Remove it, or use {option('returns', 'ignore')}.")
    netted = parsed.options.returns == "net"
    parsed.log.count("returns taken off sales" if netted else "returns left out of sales", is_return.sum())
    return is_return


def net_of(sold: pd.Series, returned: np.ndarray) -> pd.Series:
    """A period with a sale keeps one unit, since a zero would say that the shelf might be empty."""
    return np.maximum(sold - returned, np.minimum(sold, 1))


def set_returns_aside(parsed: Parsed) -> pd.Series | None:
    """Remove negative rows, and give the returned units by key if they are to be taken off later.

    A negative row that stands alone is a net figure, which hides what was sold: it becomes unknown.
    """
    frame = parsed.frame
    if "units" not in frame or not (is_return := find_returns(parsed)).any():
        return None
    returned = -frame[is_return & ~cancel_voids(parsed)].groupby(KEYS, observed=True)["units"].sum()
    keys = pd.MultiIndex.from_frame(frame[KEYS])
    alone = is_return.to_numpy().copy()
    alone[alone] = ~keys[alone].isin(keys[~alone]) & ~keys[alone].duplicated()
    parsed.log.count("periods with only a negative figure, treated as unknown", alone.sum())
    frame.loc[alone, "units"] = np.nan
    parsed.frame = frame[~is_return | alone].reset_index(drop=True)
    return returned if parsed.options.returns == "net" else None


def take_returns_off(parsed: Parsed, returned: pd.Series | None) -> None:
    if returned is not None:
        per_row = returned.reindex(pd.MultiIndex.from_frame(parsed.frame[KEYS]), fill_value=0).to_numpy()
        parsed.frame["units"] = net_of(parsed.frame["units"], per_row)


def check_counts(parsed: Parsed) -> None:
    frame = parsed.frame
    for name in ("tickets", "store_tickets", "customers", "price"):
        if name in frame:
            parsed.refuse(frame[name] < 0, name, f"{{{name}:g}} is negative. Mend it, or leave the cell blank.")
            if name != "price":
                parsed.refuse(frame[name] % 1 > 0, name, f"{{{name}:g}} is not a whole number. Give a count.")
    for name in (*COUNTS, "store_tickets"):
        if name in frame:
            parsed.refuse(frame[name] > 1e9, name, f"{{{name}:.0f}} is too large to be a count. Is it a barcode?")
    if "store_tickets" in frame and "tickets" in frame:
        parsed.refuse(
            frame["tickets"] > frame["store_tickets"],
            "tickets",
            "{tickets:.0f} tickets hold the product, but the store had only {store_tickets:.0f}. Mend one of the two.",
        )
    if "store_tickets" in frame and "units" in frame:
        parsed.refuse(
            (frame["units"] > 0) & (frame["store_tickets"] == 0),
            "store_tickets",
            "{units:.0f} units sold, but the store had no tickets. Mend the count, or leave it blank.",
        )
