"""Units of measure: beside each quantity, as in "12 pcs", or in a column of their own."""

import re
from collections.abc import Collection, Mapping, Sequence

import numpy as np
import pandas as pd

from shelfwise.data.options import option
from shelfwise.data.parsing.headers import squeezed
from shelfwise.data.raw import Column, Raw

PACKED = "quantities multiplied by the size of their pack"
_COUNTED = "nos?|pcs?|pce|pieces?|ea|each|units?|items?|singles?|x|u|un|uds?|und|st|stk|stück|pz|szt"
_PACKS = "box(?:es)?|bx|packs?|pkts?|pk|cases?|cs|cartons?|ctns?|crates?|pallets?|doz(?:ens?)?|trays?"
_UNITS = rf"{_COUNTED}|{_PACKS}|kgs?|g|gms?|lbs?|oz|l|ltrs?|ml|m|mtrs?|btls?|bottles?|bags?|cans?"
_HEADING = "(sales?|order|line|item|qty|quantity)?(uom|units?(ofmeasure(ment)?)?|measure|einheit|unidad|unite|um|me)"


def _unit(text: str) -> str:
    """One spelling for each."""
    word = text.strip().lower().removesuffix(".")
    return "piece" if re.fullmatch(_COUNTED, word) else re.sub(r"(?<=x)es$|(?<=..)s$", "", word)


def without_unit(column: Column) -> tuple[Column, Column | None]:
    """The bare numbers, and any units that stood beside them."""
    if column.values.dtype.kind not in "OU" or not column.values.astype(str).str.contains(r"[^\W\d]").any():
        return column, None
    parts = column.values.astype(object).astype(str).str.extract(rf"(?i)^\s*(.*[\d)-])\s*({_UNITS})\.?\s*$")
    if parts[1].isna().all():
        return column, None
    bare = column.values.astype(object).mask(parts[1].notna(), parts[0].astype(object))
    return column._replace(values=bare), column._replace(values=parts[1].fillna(""))


def column_of_units(quantity: Column, others: Sequence[Column]) -> Column | None:
    """The one that a `quantity` is in. An ERP's stock quantity is in the base unit, whatever the line's is."""
    if named := re.search(rf"(?i)[(\[](?:in )?({_PACKS})[)\]]", quantity.name):
        return Column(quantity.name, np.zeros(len(quantity.codes), np.int32), pd.Series([named[1]]))
    for column in () if re.fullmatch("(stock|base)(qty|quantity)", squeezed(quantity.name)) else others:
        if re.fullmatch(_HEADING, name := squeezed(column.name)) and column.values.dtype.kind in "OU":
            has_units = column.values.astype(str).str.fullmatch(rf"(?i)\s*({_UNITS})\.?\s*").any()
            if has_units or re.search("uom|ofmeasure", name):
                return column
    return None


def sizes_of_rows(
    raw: Raw, units: Column, products: pd.Categorical | None, sizes: Mapping[str, float], usual: Collection[str] | None
) -> np.ndarray:
    """What each row's quantity must be multiplied by. Apart from those with a size, a product keeps to one unit.

    `usual` has the units that its sales were in, if this is a table of stock.
    """
    given = {(key.rpartition(":")[0], _unit(key.rpartition(":")[2])): size for key, size in sizes.items()}
    of_product = np.zeros(len(units.codes), np.int64) if products is None else products.codes.astype(np.int64)
    kind, kinds = pd.factorize(of_product * (len(units.values) + 1) + units.codes + 1)
    first_rows = np.unique(kind, return_index=True)[1]
    factors, plain = np.ones(len(kinds)), dict[str, str]()
    for at, row in enumerate(first_rows):
        product, written = "" if products is None else str(products[row]), units.cell(row)
        if size := given.get((product, _unit(written)), given.get(("", _unit(written)))):
            factors[at] = size
        elif written:
            other = plain.setdefault(product, written)
            is_foreign = usual is not None and _unit(written) not in usual
            if is_foreign and (usual or re.fullmatch(_PACKS, written.lower())):
                other = next(iter(usual or ["single units"]))
            if _unit(other) != _unit(written):
                pack, whose = written if _unit(written) != "piece" else other, repr(product) if product else "the rest"
                raw.log.fail(
                    f"{written!r} is another unit than the {other!r} of {whose}. Give them all in one, or say how "
                    f"many each holds, as in {option('pack_sizes', f'{pack}=12')}.",
                    raw.row_numbers[row],
                    units.name,
                )
    raw.log.conventions["measures"] = sorted({_unit(x) for x in plain.values()})
    raw.log.count(PACKED, (factors[kind] != 1).sum())
    return np.asarray(factors[kind])
