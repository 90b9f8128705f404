"""The fill rate of an (s, S) policy with lost sales, after Babiloni, Guijarro and Trapero (2023)."""

from collections.abc import Mapping
from typing import Any

from shelfwise.models.fill_rate.correction import FillRateCorrection
from shelfwise.models.fill_rate.demand_model import Demand
from shelfwise.models.fill_rate.design import reorder_point, reorder_policy
from shelfwise.models.fill_rate.methods import fill_rate, replay_policy

__all__ = ["Demand", "FillRateCorrection", "fill_rate", "reorder_point", "reorder_policy", "replay_policy", "restore"]


def restore(header: Mapping[str, Any], groups: Mapping[str, Any]) -> Any:
    """The fit in an opened file."""
    from shelfwise.models.fill_rate.correction_fit import CorrectionFit
    from shelfwise.models.fill_rate.demand_fit import DemandFit

    return (DemandFit if header["kind"] == "DemandFit" else CorrectionFit).from_saved(header, groups)
