"""Read sales: of one product or a chain, of a category with its stock, or a history of demand."""

from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from shelfwise.data.calendar import Calendar
from shelfwise.data.cleaning.absences import carry_prices, fill_absent_rows, find_cut_stores
from shelfwise.data.cleaning.clock_changes import join_doubled_hours, to_trading_days, without_skipped_hours
from shelfwise.data.cleaning.movements import keep_only_sales
from shelfwise.data.cleaning.outliers import omit_short_total, omit_stray_dates, omit_wild_values
from shelfwise.data.cleaning.periods import infer_calendar, series_codes, settle_totals
from shelfwise.data.cleaning.promotions import name_promotions
from shelfwise.data.cleaning.quantities import check_counts, in_whole_units, set_returns_aside, take_returns_off
from shelfwise.data.cleaning.receipts import sum_receipts
from shelfwise.data.cleaning.repeats import add_up, resolve_repeats
from shelfwise.data.cleaning.stock import to_opening_stock
from shelfwise.data.errors import InputError
from shelfwise.data.files.sources import Source
from shelfwise.data.options import ReadOptions, with_reading_options
from shelfwise.data.reader import ROW, Parsed, parse
from shelfwise.data.tables import COUNTS, KEYS, Sales

SalesSource: TypeAlias = Sales | Source
_LEADING = [*KEYS, *COUNTS, "store_tickets", "price"]


@with_reading_options
def read_sales(source: SalesSource, **options: Any) -> Sales:
    """Read and check sales from a file or a DataFrame, which is never changed.

    `sales.reading` says how it was understood. Where a file could mean two things, an `InputError` names the option
    that settles it. `docs/input.md` has the rules.

    Args:
        source: A path or a DataFrame, with a row per store, product and period, a column per period or product, or
            receipt lines.

    Returns:
        A `Table` with `date`, `store`, `product`, `units` or `tickets`, and any other columns. An unknown count is NaN.

    >>> frame = pd.DataFrame({"Day": ["1 Mar 2024", "2 Mar 2024"], "Shop": "007", "SKU": "milk", "Qty": [4, 0]})
    >>> read_sales(frame).to_frame()
            date store product  units
    0 2024-03-01   007    milk    4.0
    1 2024-03-02   007    milk    0.0
    """
    if isinstance(source, Sales):
        if options.keys() - {"like"}:
            raise InputError("These sales have been read already. Give reading options with the file or DataFrame.")
        if not len(source):
            raise InputError(f"{source.reading.source}: no rows are left. Check the date or product that you chose.")
        return source
    return sales_from(parse(source, ReadOptions.of(options), of_sales=True))


def sales_from(parsed: Parsed) -> Sales:
    parsed.require("date")
    parsed.name_missing_keys()
    in_whole_units(parsed)
    keep_only_sales(parsed)
    to_trading_days(parsed)
    if omits := parsed.options.outliers == "omit":
        omit_stray_dates(parsed)
    if "ticket" in parsed.frame:
        calendar, returned = sum_receipts(parsed), None
    else:
        parsed.require(*COUNTS)
        calendar = settle_totals(parsed, infer_calendar(parsed))
        join_doubled_hours(parsed)
        returned = set_returns_aside(parsed)
    resolve_repeats(parsed)
    take_returns_off(parsed, returned)
    if omits:
        omit_wild_values(parsed)
    if omits and calendar.days > 1 and "ticket" not in parsed.log.columns:
        omit_short_total(parsed, calendar)
    check_counts(parsed)
    to_opening_stock(parsed)
    name_promotions(parsed)
    for name in parsed.frame.columns.intersection([*COUNTS, "store_tickets"]):
        parsed.log.count(f"blank {name}, treated as unknown", parsed.frame[name].isna().sum())
    if "store_tickets" in parsed.frame and 0 < (blank := parsed.frame["store_tickets"].isna().mean()) < 1:
        parsed.log.assume(
            f"{blank:.1%} of rows have no store_tickets. A model that uses them cannot observe those periods."
        )
    parsed.frame = parsed.frame.drop(columns=ROW)
    cut_short = find_cut_stores(parsed, calendar)
    trading = fill_absent_rows(parsed, calendar, cut_short)
    if calendar.period == "hour":
        trading = without_skipped_hours(parsed, trading)
    carry_prices(parsed)
    if calendar.period == "hour" and parsed.options.period == "day":
        calendar, trading = _by_day(parsed, trading)
    elif parsed.options.period not in (None, calendar.period):
        parsed.log.fail(f"sales by {calendar.period} cannot be read by {parsed.options.period}. Add them up first.")
    frame = parsed.frame
    from_first_sale = parsed.options.start == "first_sale"
    if from_first_sale:
        sold = (frame[frame.columns.intersection(COUNTS)] > 0).any(axis=1)
        unlisted = ~sold.groupby(series_codes(frame)).cummax()
        parsed.log.count("periods before a first sale, not taken as stockouts", unlisted.sum())
    order = [name for name in _LEADING if name in frame] + sorted(frame.columns.difference(_LEADING))
    for name in {"open", "listed"} & set(frame):
        if not frame[name].dropna().isin([0, 1]).all():
            parsed.log.assume(f"Column {parsed.log.columns[name]!r} is not all yes or no, so it sets no status.")
    if calendar.period == "hour":  # hours keep their own stamps, and so must their inspections
        parsed.log.conventions.pop("day_ends", None)
    settings = from_first_sale, parsed.options.absent, parsed.options.schedule
    reading = parsed.log.reading()
    return Sales(
        frame[order], calendar, trading, *settings, is_confirmed=not omits, cut_short=cut_short, reading=reading
    )


def _by_day(parsed: Parsed, trading: pd.DataFrame | None) -> tuple[Calendar, pd.DataFrame | None]:
    """Flags become the share of the day's hours in which they held."""
    frame, summed = parsed.frame, (*COUNTS, "store_tickets", "customers")
    parsed.log.count("hourly rows added up by day", len(frame))
    if "store_tickets" in frame:  # an hour without tickets sold nothing, and must not make its day unknown
        frame.loc[frame["store_tickets"] == 0, frame.columns.intersection(COUNTS)] = 0.0

    def daily(rows: pd.DataFrame, owner: np.ndarray) -> pd.DataFrame:
        rows = rows.assign(date=rows["date"].dt.normalize())
        begins = (np.diff(owner, prepend=-1) != 0) | (rows["date"] != rows["date"].shift())
        return add_up(rows, np.cumsum(begins), summed)

    parsed.frame = daily(frame, series_codes(frame))
    if trading is not None:
        trading = daily(trading, trading["store"].cat.codes.to_numpy())
        # A product whose first row comes at noon has missed the morning's tickets.
        totals = parsed.frame[["date", "store"]].merge(trading, how="left")
        for name in trading.columns.intersection(["store_tickets", "customers"]):
            parsed.frame[name] = totals[name].fillna(parsed.frame[name])
    return Calendar("day"), trading
