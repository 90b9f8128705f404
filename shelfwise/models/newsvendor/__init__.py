"""Ovezmyradov's newsvendor, whose customers wait, switch brand or switch store at a stockout."""

from collections.abc import Mapping
from typing import Any

from shelfwise.models.newsvendor.network import NewsvendorNetwork
from shelfwise.models.newsvendor.profit import Newsvendor
from shelfwise.models.newsvendor.responses import StockoutResponse
from shelfwise.models.newsvendor.season_model import SeasonSales

__all__ = ["Newsvendor", "NewsvendorNetwork", "SeasonSales", "StockoutResponse", "restore"]


def restore(header: Mapping[str, Any], groups: Mapping[str, Any]) -> Any:
    """The fit in an opened file."""
    from shelfwise.models.newsvendor.responses import ResponseFit
    from shelfwise.models.newsvendor.season_model import SeasonFit

    return (ResponseFit if header["kind"] == "ResponseFit" else SeasonFit).from_saved(header, groups)
