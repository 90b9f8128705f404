"""What can be added to the shelf model, as in `sw.ShelfHMM(terms=[sw.terms.Season()])`. `docs/terms.md` explains them.

Each term adds its columns, times coefficients that are pooled over stores, to a predictor: "demand", the log mean or
log odds of a stocked shelf's sales; "run_out", the log odds of emptying; or "stay_out", those of staying empty.

>>> model = sw.ShelfHMM(terms=[sw.terms.Covariate("weekday", on="stay_out"), sw.terms.Season()])
"""

from shelfwise.models.shelf_hmm.terms.base import Term
from shelfwise.models.shelf_hmm.terms.covariate import Covariate
from shelfwise.models.shelf_hmm.terms.curves import Season, Smooth, Trend
from shelfwise.models.shelf_hmm.terms.periods import Periods

__all__ = ["Covariate", "Periods", "Season", "Smooth", "Term", "Trend"]
