"""Sampling, filtering and fits, for any model: nothing here knows a paper."""
