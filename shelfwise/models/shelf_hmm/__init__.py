"""The hierarchical hidden Markov model of Montoya and Gonzalez (2019) for empty shelves."""

from collections.abc import Mapping
from typing import Any

from shelfwise.models.shelf_hmm.model import ShelfHMM

__all__ = ["ShelfHMM", "restore"]


def restore(header: Mapping[str, Any], groups: Mapping[str, Any]) -> Any:
    """The fit in an opened file."""
    from shelfwise.models.shelf_hmm.collection import ShelfFits
    from shelfwise.models.shelf_hmm.fit import ShelfFit

    return (ShelfFits if "products" in header else ShelfFit).from_saved(header, groups)
