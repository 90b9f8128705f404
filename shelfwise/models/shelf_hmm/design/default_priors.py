"""The priors of the paper's model, in tables. Its appendix, which holds its own, was not available."""

import math
from typing import Any

import numpy as np

# block: (centre and sd of the population mean's Normal, sd of the HalfNormal scale across stores)
DEFAULTS: dict[str, tuple[float | tuple[float, ...], float, float]] = {
    "level": (math.nan, 1.5, 1.0),  # centred on the data's average rate
    "log_gap": (math.log(0.6), 0.5, 0.3),  # away from zero, where two demand states become one
    "effect": (0.0, 0.5, 0.15),
    "effect_contrast": (0.0, 0.05, 0.03),  # narrow, or low and high demand swap places in a promotion
    "stay_out": (0.0, 1.0, 0.5),
    "run_out": (-3.5, 1.0, 0.7),
    "demand_move": (math.nan, 1.0, 0.5),  # centred on demand that stays in its state as STAY says
    "transition_effect": (0.0, 0.5, 0.2),
    "night_stay_out": (-5.0, 0.2, 0.3),
    "night_run_out": (0.0, 1.0, 0.5),
    "night_demand_move": (math.nan, 0.5, 0.3),  # centred on the difference between STAY's day and hour
    "stay_out_by_hour": (0.0, 0.1, 0.05),
    "run_out_by_hour": ((1.0, -0.5), 0.2, 0.3),
    "log_dispersion": (3.0, 1.0, 0.5),
    "run_out_effect": (0.0, 1.0, 0.3),
    "stay_out_effect": (0.0, 3.0, 2.0),  # a delivery day may be all or nothing, and another in each store
    "bulk_share": (-5.5, 1.5, 0.3),
    "bulk_size": (2.2, 0.3, 0.1),
    "traffic_effect": (0.5, 0.15, 0.15),
    "stay_out_by_spell_length": (0.5, 0.2, 0.1),  # the odds of staying out grow as the square root of the days
    **{f"{move}_by_depletion": (0.0, 0.1, 0.1) for move in ("stay_out", "run_out")},
    **{f"{move}_by_supply": (0.0, 0.5, 0.1) for move in ("stay_out", "run_out")},
}

# Hours come in bursts, and with loose priors thousands of them turn the empty state into "a quiet hour".
# These, and the clock's blocks above, hold it to a shelf that runs out and stays empty until a delivery,
# mostly overnight. Shelf labels informed them: docs/paper-model.md says which.
HOURLY = {
    "log_gap": (-0.5, 0.1, 0.1),
    "stay_out": (3.5, 0.1, 0.05),
    "run_out": (-3.5, 0.05, 0.3),
    "demand_move": (math.nan, 0.3, 0.5),
    "log_dispersion": (2.0, 1.0, 0.5),
}
HOURLY_RUN_OUT_STEP = 1.0  # high demand empties a shelf sooner: this far above the centre, and low as far below

# With traffic, a product's weekday effects are centred on its stores'. city_learn's forecasts set this sd and scale.
WEEKDAY_SPREADS = (0.1, 0.04)

# With paper=True each state has slopes of its own. In the paper's Tables 5 and 6, a price that is 10% lower adds 7.6 to
# the log odds of a sale in the low state and 0.5 in the high one, and moves a row of transitions by up to 3.6.
# block: (sd and scale for the price, the same for any other covariate)
PAPER_SLOPES = {
    "effect": ((3.0, 1.0), (0.5, 0.15)),
    "effect_contrast": ((4.0, 1.5), (0.25, 0.1)),
    "transition_effect": ((2.0, 0.7), (0.5, 0.2)),
}

# A term added to stay_out says that restocking may not be the usual overnight kind, so it has this sd and scale.
FREE_STAY_OUT = (2.0, 0.5)

STAY = {"day": 0.7, "hour": 0.98}  # how often demand is expected to stay in its state
BINOMIAL_EPSILON = 1e-5  # the paper's
COUNT_EPSILON = {"day": 0.01, "hour": 0.03}
CORRELATION_CONCENTRATION = 4.0  # eta of the LKJ prior


def defaults_for(*, hourly: bool) -> dict[str, Any]:
    table: dict[str, Any] = DEFAULTS | (HOURLY if hourly else {})
    if hourly:
        table["run_out"] = table["run_out"][0] + HOURLY_RUN_OUT_STEP * np.array([-1, 1]), *table["run_out"][1:]
    return table
