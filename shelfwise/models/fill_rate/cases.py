"""The paper's 1,360 cases (Tables 1 and 2), and the corrections that they give."""

import itertools
from collections.abc import Callable
from functools import cache

import numpy as np
import pandas as pd

from shelfwise.inference.sampling import resolve_seed
from shelfwise.kernels import cycles
from shelfwise.kernels.ordering import run_policy
from shelfwise.models.fill_rate.correction import FillRateCorrection
from shelfwise.models.fill_rate.curves import CorrectionData

_POLICIES = [(s, full) for s in (2, 3, 5, 6) for full in (5, 7, 12, 15) if s < full - s]
_DEMANDS = {  # negative binomial (r, theta)
    "smooth": list(itertools.product((3, 3.5, 4), (0.4, 0.5, 0.6))),
    "erratic": [(1, 0.1), *itertools.product((1.5, 2), (0.1, 0.3))],
    "lumpy": list(itertools.product((0.1, 0.25, 0.5, 1), (0.1, 0.3))),
    "intermittent": [*itertools.product((0.1, 0.5, 0.75), (0.5, 0.8, 0.9)), (0.25, 0.5), (1, 0.8), (1, 0.9)],
}
_REPLICATIONS, _PERIODS = 30, 20_000


def fill_rate_cases(*, simulated: bool = False, seed: int | None = None) -> pd.DataFrame:
    """List the fill rate paper's cases.

    Args:
        simulated: Whether `achieved` is the share served in 30 runs of 20,000 periods, and not the exact one. That adds
            equation 2's `mean_of_cycles`.
        seed: The same whole number gives the same result. None takes a fresh one.

    Returns:
        Demand's `pattern`, `r` and `theta`; `reorder_point`, `order_up_to` and `lead_time`; and the fill rates
        `no_undershoot` (equation 1), `exact` and `achieved`.

    >>> len(sw.studies.fill_rate_cases())
    1360
    """
    from scipy import stats

    rng, rows = np.random.default_rng(resolve_seed(seed)), []
    for kind, (r, theta) in ((kind, pair) for kind, pairs in _DEMANDS.items() for pair in pairs):
        distribution = stats.nbinom.pmf(np.arange(16), r, theta)[None], np.array([r * (1 - theta) / theta])
        histories = rng.negative_binomial(r, theta, (_REPLICATIONS * simulated, _PERIODS))
        for (s, full), lead_time in itertools.product(_POLICIES, (1, 2, 3, 4)):
            exact = cycles.exact(*distribution, s, full, lead_time)[0][0, 0]
            no_undershoot = cycles.no_undershoot(*distribution, s, full, lead_time)[0]
            row = {"pattern": kind, "r": r, "theta": theta}
            row |= {"reorder_point": s, "order_up_to": full, "lead_time": lead_time}
            row |= {"no_undershoot": no_undershoot, "exact": exact, "achieved": exact}
            if simulated:
                runs = run_policy(histories, s, full, (1, 1, 1), np.array([float(lead_time)]), np.zeros(1), 0)[0]
                row["achieved"], row["mean_of_cycles"] = runs[:, [0, 4]].mean(axis=0)
            rows.append(row)
    return pd.DataFrame(rows)


@cache
def papers_correction(form: str) -> Callable[[np.ndarray], np.ndarray]:
    """The curve that best fits the cases above 50%. The paper's printed coefficients are too rounded to use."""
    data = CorrectionData.read(FillRateCorrection(form), fill_rate_cases(seed=0).query("achieved > 0.5"))
    curve = data.curves({name: x[None] for name, x in data.best.items()})
    return lambda rates: data.at(curve, rates)[0]
