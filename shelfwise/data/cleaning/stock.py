"""Whether a column of stock was counted when each period began, or when it ended."""

import re

import numpy as np
import pandas as pd

from shelfwise.data.cleaning.periods import series_codes
from shelfwise.data.options import option
from shelfwise.data.reader import Parsed

_CLEARLY, _OFTEN = 3, 0.1
_STANDARD_ERRORS = 4  # by which the periods at zero must be the busier ones, for that to be no chance


def to_opening_stock(parsed: Parsed, least_closing: float = -np.inf) -> None:
    """Turn the column of stock into what there was to sell, deliveries included. The rows are sorted."""
    frame, log = parsed.frame, parsed.log
    if not {"stock", "units"} <= set(frame):
        return
    heading = log.columns["stock"]
    stock = frame["stock"].to_numpy()
    units = frame["units"].to_numpy()
    received = np.zeros(len(frame))
    if "received" in frame and frame["received"].dtype.kind == "f":
        received = frame["received"].fillna(0).to_numpy()
    shown = _by_numbers(stock, units, received, series_codes(frame))
    if (earlier := parsed.options.like.get("stock")) and earlier[0] == heading:
        shown = earlier[1] or shown  # one night's file is too short to show it
    when = parsed.options.stock_at or _by_heading(heading) or shown
    if when == "opening" and shown == "before_delivery":
        when = shown
    log.conventions["stock"] = [heading, when]
    if when == "closing":
        frame["stock"] = stock.clip(min=least_closing) + units
        if parsed.options.stock_at is None:
            log.assume(f"Column {heading!r} is the stock at closing. If not, use {option('stock_at', 'opening')}.")
    elif when == "before_delivery":
        frame["stock"] = stock + received
        log.assume(f"Column {heading!r} is the stock before that period's delivery, so 'received' is added to it.")
    elif when is None and heading.lower() != "stock" and _is_doubtful(stock, units):
        log.stock_doubt = (
            f"nothing shows whether column {heading!r} is the stock at opening or at closing. "
            f"Say which with {option('stock_at', 'opening')} or {option('stock_at', 'closing')}."
        )


def _by_heading(heading: str) -> str | None:
    if re.search(r"(?i)open|start|begin", heading):
        return "opening"
    return "closing" if re.search(r"(?i)clos|ending|(^|[\W_])(end|eod)($|[\W_])", heading) else None


def _by_numbers(stock: np.ndarray, units: np.ndarray, received: np.ndarray, series: np.ndarray) -> str | None:
    """Find the timing under which the figures add up from one period to the next, if one clearly does.

    Apart from deliveries, opening stock falls by the earlier period's sales, and closing stock by the later one's. A
    shelf that starts afresh every period opens with its level or its delivery, and closes with that less its sales.
    """
    can_tell = (np.diff(series) == 0) & (np.abs(np.diff(units)) > 0)
    fall = -np.diff(stock)
    sold_before, sold = units[:-1], units[1:]
    received_before, delivery = received[:-1], received[1:]
    figure = stock[1:]

    opening = fall + delivery == sold_before
    opening |= (fall == 0) & (sold > 0) & (figure > 0)
    opening |= (delivery > 0) & (figure == delivery)
    closing = fall + delivery == sold
    closing |= fall == np.diff(units)
    closing |= (delivery > 0) & (figure + sold == delivery)
    before_delivery = fall + received_before == sold_before

    def outweighs(own: np.ndarray, other: np.ndarray) -> bool:
        return bool((can_tell & own).sum() >= _CLEARLY * max((can_tell & other).sum(), 1))

    def is_usual(own: np.ndarray) -> bool:
        return bool((can_tell & own).sum() >= _OFTEN * can_tell.sum())

    if is_usual(before_delivery) and outweighs(before_delivery, closing):
        # The two kinds of opening stock differ only around a delivery.
        differ = received_before != delivery
        if outweighs(before_delivery & differ, opening & differ):
            return "before_delivery"
    if is_usual(opening) and outweighs(opening, closing):
        return "opening"
    if is_usual(closing) and outweighs(closing, opening):
        return "closing"
    return "closing" if _busy_periods_end_at_zero(stock, units, series) else None


def _busy_periods_end_at_zero(stock: np.ndarray, units: np.ndarray, series: np.ndarray) -> bool:
    """Say whether a figure of zero goes with higher sales than usual. At opening it would go with none."""
    by_series = pd.Series(units).groupby(series)
    scores = (units - by_series.transform("mean")) / by_series.transform("std")
    at_zero = scores[stock == 0].dropna()
    return bool(at_zero.sum() > _STANDARD_ERRORS * np.sqrt(len(at_zero)))


def _is_doubtful(stock: np.ndarray, units: np.ndarray) -> bool:
    """Not if both readings find the same stockouts, nor if sales often reach the stock and never pass it."""
    is_a_limit = not (units > stock).any() and ((units == stock) & (stock > 0)).sum() >= _CLEARLY
    return bool(((units >= stock) != (stock <= 0)).any() and not is_a_limit)
