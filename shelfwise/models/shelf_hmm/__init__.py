"""The hierarchical hidden Markov model of Montoya and Gonzalez (2019) for empty shelves."""

from shelfwise.models.shelf_hmm.api import ShelfHMM

__all__ = ["ShelfHMM"]
