"""Simulated paths: of coming periods, and of the fitted ones as they might have been."""
