"""Ovezmyradov's newsvendor, whose customers wait, switch brand or switch store at a stockout."""

from shelfwise.models.newsvendor.api import SeasonSales, StockoutResponse
from shelfwise.models.newsvendor.network import NewsvendorNetwork
from shelfwise.models.newsvendor.profit import Newsvendor

__all__ = ["Newsvendor", "NewsvendorNetwork", "SeasonSales", "StockoutResponse"]
