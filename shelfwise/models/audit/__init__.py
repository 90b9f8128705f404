"""Chuang's (2018) policy of auditing a shelf after a run of zero sales."""

from collections.abc import Mapping
from typing import Any

from shelfwise.models.audit.formulas import audit_cost_rate, audit_threshold, oos_given_zeros, periods_out
from shelfwise.models.audit.model import ZeroSalesAudit

__all__ = ["ZeroSalesAudit", "audit_cost_rate", "audit_threshold", "oos_given_zeros", "periods_out", "restore"]


def restore(header: Mapping[str, Any], groups: Mapping[str, Any]) -> Any:
    """The fit in an opened file."""
    from shelfwise.models.audit.fit import AuditFit

    return AuditFit.from_saved(header, groups)
