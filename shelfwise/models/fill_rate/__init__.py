"""The fill rate of an (s, S) policy with lost sales, after Babiloni, Guijarro and Trapero (2023)."""

from shelfwise.models.fill_rate.api import Demand
from shelfwise.models.fill_rate.correction import FillRateCorrection
from shelfwise.models.fill_rate.decisions import reorder_point, reorder_policy
from shelfwise.models.fill_rate.methods import fill_rate, replay_policy

__all__ = ["Demand", "FillRateCorrection", "fill_rate", "reorder_point", "reorder_policy", "replay_policy"]
