"""Numba functions on plain arrays. Nothing here imports PyMC."""
