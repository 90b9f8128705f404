"""Chuang's (2018) policy of auditing a shelf after a run of zero sales."""

from shelfwise.models.audit.api import ZeroSalesAudit
from shelfwise.models.audit.formulas import audit_cost_rate, audit_threshold, oos_given_zeros, periods_out

__all__ = ["ZeroSalesAudit", "audit_cost_rate", "audit_threshold", "oos_given_zeros", "periods_out"]
