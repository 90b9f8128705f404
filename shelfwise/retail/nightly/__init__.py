"""Scoring new periods from kept filters, without fitting."""
