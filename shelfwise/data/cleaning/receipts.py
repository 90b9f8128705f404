"""From receipt lines to tickets, units and price per period."""

import numpy as np
import pandas as pd

from shelfwise.data.calendar import Calendar
from shelfwise.data.cleaning.outliers import omit_partial_lines
from shelfwise.data.cleaning.periods import calendar_of, to_period_starts
from shelfwise.data.cleaning.quantities import find_returns, net_of
from shelfwise.data.cleaning.unknown_columns import refuse_hidden_key, refuse_hidden_quantity
from shelfwise.data.cleaning.voids import cancel_voids
from shelfwise.data.reader import ROW, Parsed
from shelfwise.data.tables import KEYS


def sum_receipts(parsed: Parsed) -> Calendar:
    """Replace the lines with a row per period, store and product that had a line."""
    lines, log, period = parsed.frame, parsed.log, parsed.options.period or "day"
    log.form.append(f"receipt lines, added up by {period}")
    if "units" not in lines:
        refuse_hidden_quantity(parsed)
        lines["units"] = 1.0
        log.assume("No column gives the quantity, so each line is one unit.")
    parsed.refuse(lines["units"].isna(), "units", "the quantity is blank. Fill it in, or remove the line.")
    day = lines["date"].dt.normalize()
    if period == "hour" and (lines["date"] == day).all():
        log.fail("the lines have no time of day to add them up by hour. Name its column (--column time=NAME).")
    # Tills reuse their numbers, so a ticket is a number in one store on one day.
    lines["ticket"] = lines.groupby([lines["store"], day, lines["ticket"]], observed=True).ngroup()
    refuse_hidden_key(parsed)
    _resolve_copies(parsed)
    calendar = calendar_of(period, pd.DatetimeIndex(lines["date"].unique()))
    if calendar.days > 1:
        calendar = Calendar(period)
        if parsed.options.outliers == "omit":
            omit_partial_lines(parsed, calendar)
    lines = parsed.frame
    used = [*KEYS, "ticket", "units", "price", "holiday", ROW]
    for name in lines.columns.difference(used):
        log.assume(f"Column {log.columns.pop(name)!r} is not carried over from the lines.")
    is_return = find_returns(parsed) & ~cancel_voids(parsed)
    to_period_starts(parsed, calendar)

    sold = lines["units"].clip(lower=0)
    priced = sold.where(lines["price"] > 0, 0) if "price" in lines else sold
    sums = pd.DataFrame(
        {
            **{name: lines[name] for name in KEYS},
            "units": sold,
            "tickets": ((sold > 0) & ~lines[[*KEYS, "ticket"]].assign(sale=sold > 0).duplicated()) * 1.0,
            "returned": -lines["units"].where(is_return, 0),
            "priced": priced,
            "takings": priced * lines.get("price", 0),
        }
    ).groupby(KEYS, observed=True)
    totals = sums.sum().join(lines.groupby(KEYS, observed=True)[lines.columns.intersection(["holiday", ROW])].first())
    totals[ROW] = lines[ROW].to_numpy()[sums["units"].idxmax()]  # a message about a total names its largest line
    store_tickets = lines.groupby(KEYS[:2], observed=True)["ticket"].nunique().astype(float).rename("store_tickets")
    rows = totals.reset_index().join(store_tickets, on=KEYS[:2])
    if parsed.options.returns == "net":
        rows["units"] = net_of(rows["units"], rows["returned"].to_numpy())
    if "price" in lines:
        rows["price"] = np.round(rows["takings"] / rows["priced"].where(rows["priced"] > 0), 10)
    log.count("receipt lines added up", len(lines))
    parsed.frame = rows.drop(columns=["returned", "priced", "takings"])
    return calendar


def _resolve_copies(parsed: Parsed) -> None:
    """Scanning an item twice gives two equal lines, so copies count unless the user says otherwise."""
    copies = parsed.frame.drop(columns=ROW).duplicated()
    if parsed.options.duplicates in ("drop", "last"):
        parsed.log.count("exact copies of a line dropped", copies.sum())
        parsed.frame = parsed.frame[~copies].reset_index(drop=True)
    elif copies.any():
        parsed.log.count("lines equal to another on their ticket, counted", copies.sum())
        if copies.mean() > 0.25 and parsed.options.duplicates == "error":
            advice = "If the export ran twice, use duplicates='drop' (--duplicates drop)."
            parsed.log.assume(f"{copies.mean():.0%} of lines repeat another, and were counted. {advice}", warn=True)
