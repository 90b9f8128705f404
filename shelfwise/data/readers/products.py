"""Read a table of products: what each is called on the shelf, and where it stands."""

import re
from collections.abc import Mapping
from typing import Any

import pandas as pd

from shelfwise.data.files.sources import Source
from shelfwise.data.options import ReadOptions
from shelfwise.data.parsing.cells import parse_labels
from shelfwise.data.parsing.headers import listing, squeezed
from shelfwise.data.reader import open_table, parse_raw
from shelfwise.data.tables import with_text_keys

_HEADINGS = {
    "description": "(product|item|article)?(description|desc|title|name|label)|bezeichnung|libelle",
    "aisle": "aisle(no|number|name)?|gang|rayon|bay|(shelf|bin)(location)?",
}
_NO_ROLES = dict.fromkeys(("date", "units", "price", "stock", "ticket"), "")


def read_products(source: Source, like: Mapping[str, Any]) -> pd.DataFrame:
    """Give `product` and any `store`, with a `description` and an `aisle` as text. Either may be blank."""
    options = ReadOptions.of({"columns": _NO_ROLES, "like": like})
    raw = open_table(source, options)
    parsed = parse_raw(raw, options)
    parsed.require("product")
    keys = [key for key in ("store", "product") if key in parsed.frame]
    parsed.refuse(parsed.frame.duplicated(keys), "product", "{product} is listed twice. Keep one row.")

    table = with_text_keys(parsed.frame[keys])
    others = [x for x in raw.columns if x.name not in [parsed.log.columns[key] for key in keys]]
    for name, pattern in _HEADINGS.items():
        for column in [x for x in others if re.fullmatch(pattern, squeezed(x.name))][:1]:
            table[name] = parse_labels(column).astype(object)
    if list(table) == keys:
        parsed.log.fail(f"there is no column 'description' or 'aisle'. {listing(parsed.headings)} Add one.")
    return table.reindex(columns=[*keys, *_HEADINGS]).fillna("").astype(str)
