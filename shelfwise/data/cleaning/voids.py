"""Sales that were keyed wrongly and then cancelled, which gross sales would keep."""

import numpy as np
import pandas as pd

from shelfwise.data.reader import ROW, Parsed

_LEAST, _TIMES_USUAL = 10, 5  # a smaller return may be of goods that did leave the shelf
_LATEST = pd.Timedelta(days=7)


def cancel_voids(parsed: Parsed) -> pd.Series:
    """Take each outsize return off the sale that it cancels, and say which returns those were.

    That sale is the series' latest, up to a week before, that is as large and at most half as large again.
    """
    frame = parsed.frame
    units, is_void = frame["units"].to_numpy(copy=True), np.zeros(len(frame), bool)
    suspects = frame.loc[units <= -_LEAST, "product"].unique()
    is_suspect = frame["product"].isin(suspects).to_numpy()
    own = frame[["store", "product", "date", "units"]].reset_index(drop=True)[is_suspect]
    for _, lines in own.groupby(["store", "product"], observed=True):
        lines = lines.sort_values("date", kind="stable")
        at, dates, amounts = lines.index.to_numpy(), lines["date"].to_numpy(), lines["units"].to_numpy()
        for position in np.flatnonzero(amounts <= -_LEAST):
            size, age = -amounts[position], dates[position] - dates
            usual = amounts[(amounts > 0) & (amounts != size)]
            fits = (units[at] >= size) & (units[at] <= 1.5 * size) & (age >= np.timedelta64(0, "s")) & (age <= _LATEST)
            if fits.any() and size >= _TIMES_USUAL * (np.median(usual) if usual.size else 1):
                units[at[fits][-1]] -= size
                is_void[at[position]] = True
    if is_void.any():
        frame["units"] = units
        parsed.log.count("outsize sales that a return cancels, taken out", is_void.sum())
        parsed.log.assume(
            f"Outsize returns that undo a sale, such as {units[is_void][0]:g} in {parsed.log.row_word} "
            f"{frame[ROW].to_numpy()[is_void][0]}, were taken to cancel keying mistakes ({is_void.sum():,} in all)."
        )
    return pd.Series(is_void, frame.index)
