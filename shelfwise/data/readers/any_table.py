"""Read a table whose kind is told by its columns, and say how it was understood."""

from typing import Any

import pandas as pd

from shelfwise.data.activity import stale_stores
from shelfwise.data.availability.schedule import statuses_of
from shelfwise.data.availability.statuses import counts_in_words
from shelfwise.data.files.sources import Source
from shelfwise.data.options import ReadOptions, require_choice
from shelfwise.data.reader import parse
from shelfwise.data.readers.inspections import audits_from, inspections_from
from shelfwise.data.readers.sales import sales_from
from shelfwise.data.tables import COUNTS, Sales, Table

_READERS = {"sales": sales_from, "inspections": inspections_from, "audits": audits_from}


def read_any(source: Source, kind: str | None = None, **options: Any) -> Table:
    require_choice("kind", kind, (None, *_READERS))
    parsed = parse(source, ReadOptions.of(options), of_sales=kind in (None, "sales"))
    columns = set(parsed.frame)
    if kind is None:
        has_findings = bool(columns & {"out_of_stock", "in_stock"}) and not columns & {*COUNTS, "ticket"}
        kind = ("audits" if "zeros" in columns else "inspections") if has_findings else "sales"
    return _READERS[kind](parsed)


def describe(table: Table) -> str:
    reading, rows = table.reading, table.rows
    lines = [f"{reading.source}: {type(table).__name__.lower()}, {len(rows):,} rows ({reading.form})"]
    if isinstance(table, Sales):
        calendar = table.calendar
        hours = f", {calendar.first_hour:02d}:00 to {calendar.last_hour:02d}:00" if calendar.period == "hour" else ""
        lines.append(f"period: {calendar.period}{hours}")
    if "date" in rows:
        lines.append(f"dates: {rows['date'].min():%Y-%m-%d} to {rows['date'].max():%Y-%m-%d}")
    lines += [f"stores: {_some(table.stores)}", f"products: {_some(table.products)}", "columns:"]
    lines += [f"  {ours} <- {theirs}" for ours, theirs in reading.columns]
    lines.append("dropped, merged or filled in:" + ("" if reading.counts else " nothing"))
    lines += [f"  {count:,} {what}" for what, count in reading.counts]
    if isinstance(table, Sales):
        lines += _on_sale(table)
    return "\n".join(lines + [f"assumed: {sentence}" for sentence in reading.assumptions])


def _on_sale(sales: Sales) -> list[str]:
    statuses = statuses_of(sales)
    phrases = counts_in_words(pd.Series(statuses.in_hindsight()[0]).value_counts())
    lines = ["rows not on sale:" + ("" if phrases else " none"), *(f"  {phrase}" for phrase in phrases)]
    runs = statuses.long_runs().join(sales.series, on="series")
    for what, part in runs.groupby(runs["next_sale"].isna().map({True: "possibly delisted", False: "out of season"})):
        lines.append(f"{what}: {_some(list(dict.fromkeys(part['product'] + ' in ' + part['store'])))}")
    if len(stale := stale_stores(sales.activity, sales.calendar)):
        lines.append(f"stale stores, whose data stops early: {_some(stale['store'].tolist())}")
    return lines


def _some(names: list[str]) -> str:
    return f"{len(names):,} ({', '.join(names[:5])}{', ...' if len(names) > 5 else ''})"
