"""The papers' numerical studies, each as a table."""

from shelfwise.models.audit.study import audit_policies

__all__ = ["audit_policies"]
