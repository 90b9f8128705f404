"""Typed rows to a regular series: periods, returns, repeats, receipts and absent rows."""
