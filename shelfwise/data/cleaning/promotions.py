"""Promotions, under the headings and in the words that exports use for them."""

import re

import pandas as pd

from shelfwise.data.parsing.headers import squeezed
from shelfwise.data.reader import Parsed

PROMOTION = "promotion"
_HEADING = (
    "(is|in|has)?(on)?(promo|promotions?|promoted|promocion|promozione|promocao|aktion)(flag|active|ind|indicator|"
    "type|name|code)?|(is)?on(offer|deal|special)"
)
# Without case, spaces or punctuation
_NO_PROMOTION = (
    "0*|nan?|null|none|n|f|false|off|nein|non|keine?|aucune?|regular|normal|standard|base|full(price)?|"
    "(no|non|not)(on)?(promo|promotion|promoted|offer|deal|discount)?"
)


def is_promotion_heading(heading: str) -> bool:
    return re.fullmatch(_HEADING, squeezed(heading)) is not None


def name_promotions(parsed: Parsed) -> None:
    """Copy a column such as `onpromotion` to `promotion`. It keeps its own name too, for a model that asks for it."""
    frame = parsed.frame
    names = [name for name in frame if is_promotion_heading(name)]
    if PROMOTION in frame or not names:
        return
    flags = [name for name in names if frame[name].dtype.kind == "f"]
    chosen = (flags or names)[0]
    frame[PROMOTION] = frame[chosen]
    if flags and squeezed(chosen).endswith(("type", "name", "code")):  # its numbers are labels, and no amounts
        frame[PROMOTION] = (frame[chosen].fillna(0) != 0).astype(float)
    parsed.log.assume(f"Column {parsed.log.columns[chosen]!r} marks the promotions.")


def as_flags(promotions: pd.Series) -> pd.Series:
    """Give 1 for text such as "2 for 1", and 0 for a blank or a word such as "none". Numbers stay as they are."""
    if pd.api.types.is_numeric_dtype(promotions):
        return promotions
    labels = promotions.dropna().unique()
    offers = [label for label in labels if _is_offer(str(label))]
    return promotions.isin(offers).astype(float)


def _is_offer(label: str) -> bool:
    letters = re.sub(r"[\W_]", "", label.casefold())
    return re.fullmatch(_NO_PROMOTION, letters) is None
