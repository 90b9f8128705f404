"""Section 4's experiment: fit the corrections to 70% of the cases, and score them on the rest."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from shelfwise.inference.progress import tracked
from shelfwise.inference.sampling import resolve_seed, with_sampling_options
from shelfwise.models.fill_rate.cases import fill_rate_cases
from shelfwise.models.fill_rate.correction import FillRateCorrection
from shelfwise.models.fill_rate.methods import CORRECTIONS


@dataclass(frozen=True, eq=False, repr=False)
class CorrectionStudy:
    """`errors` has equations 7 and 8 on the test cases, and R² and RMSE on the training ones (Table 3)."""

    errors: pd.DataFrame
    fits: dict[str, Any]
    test_cases: pd.DataFrame  # with a column for each method

    def __repr__(self) -> str:
        return repr(self.errors.round(4))


@with_sampling_options
def fill_rate_corrections(*, seed: int | None = None, progress: bool = True, **sampling: Any) -> CorrectionStudy:
    """Run the fill rate paper's experiment on its simulated cases above 50%, with the exact method beside its own.

    Args:
        seed: The same whole number gives the same result. None takes a fresh one.
        progress: Whether to show a progress bar.

    Returns:
        A study with the `fits` by form, the `test_cases`, and `errors`: each method's `me` and `rmse` on those
        (equations 7 and 8), and its `training_rmse` and `training_r2` (Table 3).

    >>> sw.studies.fill_rate_corrections(seed=1, progress=False).errors["rmse"].idxmin()
    'exact'
    """
    seed = resolve_seed(seed)
    cases = fill_rate_cases(simulated=True, seed=seed).query("achieved > 0.5")
    cases = cases.sample(frac=1, random_state=np.random.default_rng(seed))
    cut, fits = round(0.7 * len(cases)), {}
    for form in tracked(CORRECTIONS, len(CORRECTIONS), "Fitting corrections", progress):
        fits[form] = fit = FillRateCorrection(form).fit(cases[:cut], seed=seed, progress=False, **sampling)
        cases[form] = fit.predict(cases["no_undershoot"].clip(*fit.data.given[[0, -1]]))["mean"].to_numpy()
    errors = cases[["no_undershoot", *CORRECTIONS, "exact"]].sub(cases["achieved"], axis=0)
    fitted = (errors[:cut] ** 2).mean()
    table = {"me": errors[cut:].mean(), "rmse": (errors[cut:] ** 2).mean() ** 0.5, "training_rmse": fitted**0.5}
    table["training_r2"] = 1 - fitted / cases["achieved"][:cut].var(ddof=0)
    return CorrectionStudy(pd.DataFrame(table), fits, cases[cut:])
