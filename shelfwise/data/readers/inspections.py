"""Read what is known of shelves: inspections, audits after a run of zero sales, and probabilities."""

from typing import Any, TypeAlias

import pandas as pd

from shelfwise.data.cleaning.repeats import resolve_repeats
from shelfwise.data.files.sources import Source
from shelfwise.data.options import ReadOptions, with_reading_options
from shelfwise.data.reader import ROW, Parsed, parse
from shelfwise.data.tables import KEYS, Audits, Inspections, Table, with_text_keys

InspectionSource: TypeAlias = Inspections | Source
AuditSource: TypeAlias = Audits | Source


@with_reading_options
def read_inspections(source: InspectionSource, **options: Any) -> Inspections:
    """Read what someone saw at the shelf.

    Args:
        source: A path or a DataFrame with `date`, `store`, `product`, and `out_of_stock` or `in_stock`.

    Returns:
        A `Table` with `date`, `store`, `product` and `out_of_stock`.

    >>> seen = pd.DataFrame({"date": ["2024-03-01"], "store": "north", "product": "milk", "in_stock": "no"})
    >>> sw.read_inspections(seen).to_frame()
            date  store product  out_of_stock
    0 2024-03-01  north    milk          True
    """
    return source if isinstance(source, Inspections) else inspections_from(parse(source, ReadOptions.of(options)))


@with_reading_options
def read_audits(source: AuditSource, **options: Any) -> Audits:
    """Read the visits that were made after a run of zero sales.

    Args:
        source: A path or a DataFrame with `zeros`, the periods without a sale before the visit, and `out_of_stock` or
            `in_stock`. It may have `date`, `store` and `product`.

    Returns:
        A `Table` with `store`, `product`, `zeros`, `out_of_stock` and any `date`.

    >>> sw.read_audits(pd.DataFrame({"zeros": [2, 6], "out_of_stock": ["no", "yes"]})).to_frame()
       store  product  zeros  out_of_stock
    0  store  product      2         False
    1  store  product      6          True
    """
    return source if isinstance(source, Audits) else audits_from(parse(source, ReadOptions.of(options)))


def read_probabilities(source: Source, like: Table | None = None) -> pd.DataFrame:
    """`date`, `store`, `product`, `p_oos` and any `to_save` and `cause`, as the shelf model gives them."""
    parsed = parse(source, ReadOptions.of({"like": like}))
    parsed.require("date")
    parsed.name_missing_keys()
    parsed.require_numbers("p_oos")
    parsed.refuse(~parsed.frame["p_oos"].between(0, 1), "p_oos", "{p_oos:g} is not a probability. Give 0 to 1.")
    if "to_save" in parsed.frame:
        parsed.require_numbers("to_save")
    resolve_repeats(parsed)
    return with_text_keys(parsed.frame.filter([*KEYS, "p_oos", "to_save", "cause"])).astype({"date": "datetime64[ns]"})


def inspections_from(parsed: Parsed) -> Inspections:
    parsed.require("date")
    dates = parsed.frame["date"]
    if (ends := parsed.options.like.get("day_ends")) and (dates != dates.dt.normalize()).any():
        parsed.frame["date"] = dates - pd.Timedelta(f"{ends}:00")
    _read_findings(parsed)
    resolve_repeats(parsed)
    for name in parsed.frame.columns.difference([*KEYS, "out_of_stock", ROW]):
        parsed.log.assume(f"Column {parsed.log.columns.pop(name)!r} is not part of an inspection, and is left out.")
    return Inspections(parsed.frame[[*KEYS, "out_of_stock"]], reading=parsed.log.reading())


def audits_from(parsed: Parsed) -> Audits:
    parsed.require("zeros")
    _read_findings(parsed)
    zeros = parsed.frame["zeros"]
    parsed.refuse(zeros.isna(), "zeros", "the run of zero sales is blank. Fill it in, or remove the row.")
    parsed.refuse(
        ~((zeros >= 1) & (zeros % 1 == 0)), "zeros", "{zeros:g} is not a run of zero sales. Give 1, 2, 3, ..."
    )
    if "date" in parsed.frame:
        resolve_repeats(parsed)
    leading = [name for name in (*KEYS, "zeros", "out_of_stock") if name in parsed.frame]
    rows = parsed.frame[leading + sorted(parsed.frame.columns.difference([*leading, ROW]))].astype({"zeros": int})
    order = [name for name in ("product", "store", "date", "zeros", "out_of_stock") if name in rows]
    return Audits(rows.sort_values(order, ignore_index=True), reading=parsed.log.reading())


def _read_findings(parsed: Parsed) -> None:
    parsed.require("out_of_stock", "in_stock")
    parsed.name_missing_keys()
    frame = parsed.frame
    if "out_of_stock" not in frame:
        frame["out_of_stock"] = 1 - frame.pop("in_stock")
    if "date" in frame:
        frame["date"] = frame["date"].astype("datetime64[ns]")
    blank = frame["out_of_stock"].isna()
    parsed.log.count("rows with no finding, left out", blank.sum())
    if blank.all():
        parsed.log.fail("no row says whether the shelf was empty. Fill in the out_of_stock column.")
    parsed.frame = frame[~blank].astype({"out_of_stock": bool}).reset_index(drop=True)
