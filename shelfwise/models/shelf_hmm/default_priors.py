"""The default priors, in one table. The paper's appendix, which holds its own, was not available."""

import math

# block: (centre and sd of the population mean's Normal, sd of the HalfNormal scale across stores)
DEFAULTS = {
    "level": (math.nan, 1.5, 1.0),  # centred on the data's average rate
    "log_gap": (math.log(0.6), 0.5, 0.3),  # away from zero, where two demand states become one
    "effect": (0.0, 0.5, 0.15),
    "effect_contrast": (0.0, 0.05, 0.03),  # narrow, or low and high demand swap places in a promotion
    "stay_out": (0.0, 1.0, 0.5),
    "run_out": (-3.5, 1.0, 0.7),
    "demand_move": (math.nan, 1.0, 0.5),  # centred on demand that tends to stay in its state
    "transition_effect": (0.0, 0.5, 0.2),
    "log_dispersion": (3.0, 1.0, 0.5),
}

BINOMIAL_EPSILON = 1e-5  # the paper's
COUNT_EPSILON = 0.01
CORRELATION_CONCENTRATION = 4.0  # eta of the LKJ prior
