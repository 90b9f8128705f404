"""Pictures of fits, checks, decisions and the papers' figures. Each draws on axes if given some, and returns them."""

from shelfwise.diagnostics.plots.audits import audit_figure
from shelfwise.diagnostics.plots.checks import calibration, comparison, empty_shelves, precision_recall, predictive
from shelfwise.diagnostics.plots.forecasts import forecast
from shelfwise.diagnostics.plots.graph import model_graph
from shelfwise.diagnostics.plots.newsvendor import newsvendor_figure
from shelfwise.diagnostics.plots.shelves import heat_map, steady_states, store_scores, timeline
from shelfwise.diagnostics.plots.stock import fill_rates, lost_sales, switching

__all__ = [
    "audit_figure",
    "calibration",
    "comparison",
    "empty_shelves",
    "fill_rates",
    "forecast",
    "heat_map",
    "lost_sales",
    "model_graph",
    "newsvendor_figure",
    "precision_recall",
    "predictive",
    "steady_states",
    "store_scores",
    "switching",
    "timeline",
]
