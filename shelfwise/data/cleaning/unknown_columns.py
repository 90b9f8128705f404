"""Unrecognised columns that may hold the product, the store or the quantity, over which no rows may be merged."""

import re

import numpy as np

from shelfwise.data.options import naming
from shelfwise.data.parsing.headers import squeezed
from shelfwise.data.parsing.synonyms import HINTS, NO_COUNT, NO_KEY, SYNONYMS
from shelfwise.data.reader import ROW, Parsed


def _extras(parsed: Parsed) -> dict[str, str]:
    """Each one's heading."""
    headings = parsed.log.columns
    return {name: headings[name] for name in parsed.frame if name not in (*SYNONYMS, ROW) and name in headings}


def refuse_hidden_key(parsed: Parsed) -> None:
    """For rows that are about to be added up or called repeats."""
    frame, is_lines = parsed.frame, "ticket" in parsed.frame
    roles = [x for x in ("product", "store") if x not in parsed.log.columns and x not in parsed.options.columns]
    keys, is_asked = [x for x in ("date", "store", "product") if x in frame], parsed.options.duplicates != "error"
    found = []
    for name, heading in _extras(parsed).items() if roles else ():
        values, plain = frame[name], squeezed(heading)
        is_text = values.dtype.kind != "f"
        if values.nunique() < 2 or values.isna().mean() > 0.5 or not (is_text or (values.dropna() % 1 == 0).all()):
            continue
        hinted = [x for x in HINTS if re.search(HINTS[x], plain)]
        hinted += ["store"] * (is_text and bool(values.cat.categories.str.contains(HINTS["store"], case=False).all()))
        if "units" in hinted or re.search("price|cost|total|value|amount|type|group|categ", plain):
            hinted = []
        if role := next((x for x in roles[::-1] if x in hinted), None):
            found.append((0, role, heading))
        elif re.search(NO_KEY, plain):
            continue
        elif is_lines or is_asked:  # a column that parts the lines of one receipt, or any other text
            parts_lines = is_lines and values.groupby(frame["ticket"], observed=True).nunique().max() > 1
            if "product" in roles and (is_text or (parts_lines and values.min() >= 1000)):
                found.append((1 + (not parts_lines), "product", heading))
        elif (is_text or values.nunique() <= len(frame) / 2) and not frame.duplicated([*keys, name]).any():
            found.append((1 + (not is_text), roles[0], heading))
    if found:
        _, role, heading = min(found, key=lambda choice: choice[0])
        parsed.log.fail(
            f"this may be the {role}, so rows that differ in it were not merged. Name it with {naming(role, heading)}. "
            f"If the table is of one {role}, say so with {naming(role, '')}.",
            column=heading,
        )


def refuse_hidden_quantity(parsed: Parsed) -> None:
    """For lines that are about to count as one unit each."""
    found = []
    for name, heading in _extras(parsed).items() if "units" not in parsed.options.columns else ():
        values, plain = parsed.frame[name], squeezed(heading)
        if re.search(HINTS["units"], plain) and not re.search("discount|account", plain):
            found.append((0, heading))
        elif values.dtype.kind == "f" and values.notna().all() and not re.search(NO_COUNT, plain):
            is_few = (values % 1 == 0).mean() > 0.9 and np.median(values) <= 10 and values.max() > 1
            found += [(1, heading)] * bool(is_few and (values != 0).mean() > 0.9)
    if found:
        heading = min(found, key=lambda choice: choice[0])[1]
        parsed.log.fail(
            f"this may be the quantity. Name it with {naming('units', heading)}. "
            f"If each line is one unit, say so with {naming('units', '')}.",
            column=heading,
        )
