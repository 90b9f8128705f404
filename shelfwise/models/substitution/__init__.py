"""The random-coefficient logit of Musalem et al. (2010), for sales in which the order of choices is unobserved."""

from collections.abc import Mapping
from typing import Any

from shelfwise.models.substitution.model import SubstitutionLogit

__all__ = ["SubstitutionLogit", "restore"]


def restore(header: Mapping[str, Any], groups: Mapping[str, Any]) -> Any:
    """The fit in an opened file."""
    from shelfwise.models.substitution.fit import SubstitutionFit

    return SubstitutionFit.from_saved(header, groups)
