"""A ledger of stock movements, in which only the sales are sales and the receipts are deliveries."""

import dataclasses
import re

import numpy as np
import pandas as pd

from shelfwise.data.options import option
from shelfwise.data.parsing.headers import squeezed
from shelfwise.data.parsing.synonyms import SYNONYMS
from shelfwise.data.reader import ROW, Parsed

_HEADING = (
    "(movement|move|transaction|trans|txn|trx|voucher|vch|entry|document|doc|operation|line)?(type|kind)(code|name)?|"
    "movement|transaction|operation|mvt|bwart|bewegungsart|belegart"
)
# Parts of a kind's name, as `squeezed` gives it. The first that matches holds. Numbers are SAP's movement types.
_KINDS = {
    "other": "transfer|adjust|adjmt|reconcil|writeoff|writtenoff|waste|scrap|shrink|damage|spoil|stocktak|"
    "(?<!dis)(?<!ac)count(?!er)|stockentry|opening|purchasereturn|returnto|tosupplier|tovendor|manufactur|"
    "consumption|output|materialissue|"
    "umlager|inventur|^(102|122|161|201|261|[3-5]\\d\\d|64\\d|7\\d\\d)$",
    "return": "return|refund|creditnote|creditmemo|retoure|^(252|602|65\\d)$",
    "sale": "sale|sold|^pos|^invoice|deliverynote|shipment|verkauf|vente|venta|^(251|601)$",
    "receipt": "purchase|receipt|receiv|^grn|goodsin|delivery|restock|replenish|wareneingang|^10[15]$",
}
_FROM_SUPPLIER = re.compile(r"(?i)purchase|receiv|grn|goods|waren|^10[15]$")
_TRANSFER = "(?i)transfer|stock.?entry|umlager"  # into the store, it is a delivery


def keep_only_sales(parsed: Parsed) -> None:
    """Make each sale positive, put deliveries under `received`, and leave other movements as no sale."""
    frame, log = parsed.frame, parsed.log
    if "units" not in frame:
        return
    name = _column_of_kinds(parsed)
    if name is None:
        _by_sign(parsed)
        return

    labels, heading = _labels(frame[name]), log.columns.pop(name)
    log.conventions["movements"] = heading
    kinds = labels.map({label: _kind(label) for label in labels.unique()})
    units = frame["units"].fillna(0)
    is_unknown = (kinds == "") & (units != 0)
    if is_unknown.any():
        problem = (
            f"nothing shows whether {labels[is_unknown].iloc[0]!r} is a sale. Write each movement as 'sale', 'return', "
            "'receipt' or 'adjustment', or remove the rows that are no sales."
        )
        log.fail(problem, frame.loc[is_unknown, ROW].min(), heading)

    is_sale, is_receipt = kinds == "sale", kinds == "receipt"
    usual_sign = -1 if (units[is_sale] < 0).sum() > (units[is_sale] > 0).sum() else 1
    sign = {"positive": 1, "negative": -1, None: usual_sign}[parsed.options.sales_sign]
    sold = np.select([is_sale, kinds == "return"], [sign * frame["units"], -units.abs()], 0.0)
    parsed.frame = frame.drop(columns=name).assign(units=sold + 0.0)
    is_transfer = labels.str.contains(_TRANSFER)
    is_receipt |= is_transfer & (labels.str.contains(r"(?i)\bin\b") | (sign < 0))
    if "received" not in frame and (is_receipt.any() or "movements" in parsed.options.like):
        parsed.frame["received"] = units.clip(lower=0) * is_receipt
    for column in frame.columns.intersection(["price"]):  # that of a purchase is a cost
        parsed.frame[column] = frame[column].where(is_sale)
    if "ticket" in frame:  # it numbers documents, and not customers
        parsed.frame = parsed.frame.drop(columns="ticket")
        del log.columns["ticket"]

    log.count("deliveries and other movements that are no sale", (~kinds.isin(["sale", "return"]) & (units != 0)).sum())
    for kind, words in {"sale": "sales", "receipt": "deliveries", "other": "neither sales nor deliveries"}.items():
        if names := sorted(labels[kinds == kind].unique()):
            log.assume(f"By column {heading!r}, these are {words}: {', '.join(names)}.")
    _allow_repeats(parsed)


def _column_of_kinds(parsed: Parsed) -> str | None:
    """Find one that names sales beside other movements, or that an earlier ledger had."""
    for name, heading in parsed.log.columns.items():
        if name in SYNONYMS or not re.fullmatch(_HEADING, squeezed(heading)):
            continue
        labels = _labels(parsed.frame[name]).unique()
        kinds = set(map(_kind, labels))
        is_coded = parsed.frame[name].dtype.kind == "f"
        if is_coded and not re.search("move|mvt|bwart|bewegung", squeezed(heading)):
            continue
        # A till has sales by "delivery" and prints "receipts", and a product's "type" may be anything.
        has_receipts = "receipt" in kinds and ("ticket" not in parsed.frame or any(map(_FROM_SUPPLIER.search, labels)))
        is_ledger = "other" in kinds or has_receipts
        if ("sale" in kinds and is_ledger) or heading == parsed.options.like.get("movements"):
            return name
        if parsed.options.sales_sign == "negative" and parsed.frame.loc[parsed.frame["units"] < 0, name].nunique() > 1:
            return name
    return None


def _labels(cells: pd.Series) -> pd.Series:
    return cells.astype(object).fillna("").astype(str).str.removesuffix(".0")


def _kind(label: str) -> str:
    return next((kind for kind, pattern in _KINDS.items() if re.search(pattern, squeezed(label))), "")


def _by_sign(parsed: Parsed) -> None:
    """Without kinds, a ledger's sales are its negative movements. Its other rows show only that the store traded."""
    frame, log, sign = parsed.frame, parsed.log, parsed.options.sales_sign
    is_out = frame["units"] < 0
    if sign is None:
        share = is_out.sum() / max((frame["units"].abs() > 0).sum(), 1)
        if share > 2 / 3 and is_out.sum() > 1:
            log.fail(
                "most quantities are negative, as sales are in a ledger of stock movements. "
                f"Read those as sales with {option('sales_sign', 'negative')}, "
                f"or as returns with {option('sales_sign', 'positive')}.",
                column=log.columns["units"],
            )
    elif sign == "negative":
        log.count("deliveries and other movements that are no sale", (frame["units"] > 0).sum())
        frame["units"] = frame["units"].abs() * is_out
        _allow_repeats(parsed)


def _allow_repeats(parsed: Parsed) -> None:
    if parsed.options.duplicates == "error":
        parsed.options = dataclasses.replace(parsed.options, duplicates="sum")
