"""The terms that each have a setting of `ShelfHMM`."""

from shelfwise.models.shelf_hmm.terms.depletion import Depletion
from shelfwise.models.shelf_hmm.terms.supply import Supply
from shelfwise.models.shelf_hmm.terms.traffic import Traffic

SIGNALS = {"traffic": Traffic(), "depletion": Depletion(), "supply": Supply()}
