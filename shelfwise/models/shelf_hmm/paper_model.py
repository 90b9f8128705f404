"""Montoya and Gonzalez's model with three states, standing alone. A test holds it equal to `ShelfHMM(paper=True)`.

`tickets`, `store_tickets` and `price` are shaped (store, date), and the price is in steps of 10% from its mean. The
weekday, holidays and the month enter `stocked` as the price does, and are left out here.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import logit

from shelfwise.distributions import HiddenMarkov, ordered_logit


def paper_model(tickets: np.ndarray, store_tickets: np.ndarray, price: np.ndarray) -> pm.Model:
    def by_store(name: str, centre: Any, sd: float, scale: float) -> Any:  # section 4.5
        mean, spread = pm.Normal(name, centre, sd), pm.HalfNormal(f"{name}_scale", scale, shape=np.shape(centre))
        return pm.Normal(f"store_{name}", mean, spread, shape=(len(tickets), len(centre)))

    with pm.Model() as model:
        # Equation 4: low and high demand lie on either side of a level
        level = by_store("level", [logit((tickets.sum() + 0.5) / (store_tickets.sum() + 1))], 1.5, 1.0)
        alpha = level + pt.exp(by_store("log_gap", [np.log(0.6)], 0.5, 0.3)) * [-0.5, 0.5]
        beta = by_store("effect", [0.0], 3, 1) + by_store("effect_contrast", [0.0], 4, 1.5) * [-0.5, 0.5]
        stocked = alpha[:, None] + beta[:, None] * price[..., None]

        # Equations 5 and 3: an empty shelf sells with a tiny chance
        log_odds = pt.concatenate([np.full((*tickets.shape, 1), logit(1e-5)), stocked], axis=-1)
        emission = pm.Binomial.dist(store_tickets[..., None], logit_p=log_odds)

        # Equation 2. `to_low` is the log odds of a move to low demand, given that the shelf is then stocked.
        to_empty = pt.concatenate([by_store("stay_out", [0.0], 1, 0.5), by_store("run_out", [-3.5, -3.5], 1, 0.7)], 1)
        to_low = by_store("demand_move", logit([0.5, 0.7, 0.3]), 1, 0.5)
        tau = pt.stack([to_empty, to_empty + pt.softplus(to_low + pt.softplus(-to_empty))], axis=-1)
        rho = by_store("transition_effect", [0.0, 0.0, 0.0], 2, 0.7)
        transition = ordered_logit(tau[:, None], rho[:, None] * price[..., None])

        # Equation 6: the states are summed out
        HiddenMarkov("sales", initial=np.full(3, 1 / 3), transition=transition, emission=emission, observed=tickets)
    return model
