"""The default shelf model, for one product or for a whole retailer. `paper.py` has Montoya and Gonzalez's own.

For one shelf, which is a product in a store, in one period:

    P(empty | stocked before) = logistic(run_out + terms)
    P(empty | empty before)   = logistic(stay_out + terms)
    log rate of demand        = level + terms + the shelf's own parts + noise
    sales                     ~ Poisson(rate) if stocked, with a rare bulk purchase; next to nothing if empty

A shelf's own parts are its usual level, a slow and a fast change in that, the lift of the running promotion, and how
its effects differ from its product's. `SwitchingPoisson` sums them out, with the shelf's state. What is left to sample
is the retailer's parameters, and how each category, product and store differs from them.
"""

import json
from collections.abc import Mapping
from importlib.resources import files
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from shelfwise.core.priors import Prior
from shelfwise.inference.multilevel import DEGREES
from shelfwise.models.shelf_hmm.design.hierarchy import Hierarchy
from shelfwise.models.shelf_hmm.design.moving_layout import NO_NOISE

if TYPE_CHECKING:
    from shelfwise.models.shelf_hmm.design.columns import Columns


class Belief(NamedTuple):
    """The Normal prior of the retailer's value, and a guess at the sd between products. With 0 they all share it."""

    mean: float
    sd: float
    between_products: float = 0.0


# These are weak, and no shelf labels informed them. "Days" are periods, where those are longer than a day.
PRIORS = {
    # Demand
    "level": Belief(0.0, 1.5, 1.0),  # around ln of the mean sales in a period
    "effect": Belief(0.0, 0.5, 0.2),  # of a covariate; twice as wide for a flag, such as a promotion
    "traffic_effect": Belief(0.5, 0.5, 0.2),
    "season_effect": Belief(0.0, 0.3, 0.1),
    "any_holiday_effect": Belief(0.0, 1.0, 0.2),  # where holidays have names,
    "named_holiday_effect": Belief(0.0, 0.5, 0.2),  # and how each differs from the others
    "anniversaries_effect": Belief(1.0, 0.2),  # of the lift that this date had in earlier years
    # How a shelf's demand moves: each part's sd in the long run, and the days for which it lasts
    "log_slow_sd": Belief(np.log(0.2), 0.7, 0.3),
    "log_slow_days": Belief(np.log(100), 0.7),
    "log_fast_sd": Belief(np.log(0.12), 0.8, 0.3),
    "log_fast_days": Belief(np.log(4), 0.8),
    "log_lift_sd": Belief(np.log(0.2), 0.7),
    "log_lift_days": Belief(np.log(8), 0.8),
    "log_effect_days": Belief(np.log(700), 0.7),
    "log_jump_sd": Belief(np.log(0.5), 0.7),  # of a lasting step, after a sale that was far from ordinary
    # What lasts for one period only
    "log_noise_sd": Belief(np.log(0.3), 0.8, 0.3),
    "noise_by_promotion": Belief(0.0, 0.5),
    "noise_power": Belief(0.2, 0.2),  # busy shelves vary less, for their size
    "bulk_share": Belief(-5.5, 1.2, 0.6),  # log odds
    "log_bulk_times": Belief(np.log(2), 0.7),
    "log_bulk_units": Belief(np.log(3), 0.7),
    # The shelf, in log odds.
    "run_out": Belief(-5.0, 1.0, 0.5),
    "stay_out": Belief(0.5, 1.0),
    "stay_out_by_spell_length": Belief(0.4, 0.3),
    "run_out_by_depletion": Belief(0.0, 0.7),
    "stay_out_by_depletion": Belief(0.0, 0.7),
    "run_out_by_supply": Belief(3.0, 3.0),
    "stay_out_by_supply": Belief(3.0, 3.0),
    "run_out_effect": Belief(0.0, 1.0, 0.2),
    "stay_out_effect": Belief(0.0, 4.0, 0.2),  # a delivery day may be all or nothing
}
# Guesses at the sds between stores. Each of these sds, and each between products, is learned. Its prior is log-normal,
# within about a factor of SD_DOUBT of the guess. Categories are guessed to differ half as much as products.
BETWEEN_STORES = {
    "level_scale": 0.35,
    "store_level_sd": 0.3,
    "effect_scale": 0.08,
    "run_out_scale": 0.3,
    "stay_out_scale": 0.25,
    "run_out_effect_scale": 0.2,
    "stay_out_effect_scale": 1.2,
}
SD_DOUBT = 2.0
EPSILON = 0.005  # the share of its demand that an empty shelf sells

# By the hour, sales alone can hardly tell an empty shelf from a quiet hour, and the more of them there are, the surer
# they grow of the wrong reading. So the shelf's log odds are centred where one city's labels put them, and products
# share them. Their sd is 1 for few rows, and shrinks so as to keep its share of the say, as do the sds between stores.
# `scripts/learn_priors.py` writes the file.
BY_THE_HOUR = json.loads(files(__package__).joinpath("hourly_priors.json").read_bytes())
ROWS_AT_AN_SD_OF_ONE = 10_000


def retailer_model(hierarchy: Hierarchy, priors: Mapping[str, Prior], columns: "Columns", forward: str) -> None:
    """Add it to the model in context. The `priors` are those above, with any of the user's in their place."""
    import pymc as pm  # only here, since the fast method reads the priors above and needs no PyMC
    import pytensor.tensor as pt

    from shelfwise.distributions import SwitchingPoisson

    layout, dims = hierarchy.layout, hierarchy.dims
    given = {name: prior.to_variable(name, dims[name] or None) for name, prior in priors.items()}

    # The retailer's parameters, as one vector. A scale enters by its logarithm.
    values = [pt.log(given[name]) if name.endswith("_scale") else given[name] for name in layout.blocks]
    theta = pt.concatenate([pt.atleast_1d(x) for x in values]) + np.zeros((len(hierarchy.products), 1))

    # Categories and products differ from it with heavy tails, so that an odd one moves no other
    if "category" in hierarchy.levels:
        sd = given["category_sd"][hierarchy.sd_of("category")]
        offset = pm.StudentT("category_offset", nu=DEGREES, sigma=sd, dims=dims["category_offset"])
        theta += offset[hierarchy.category_of_product] @ hierarchy.placing("category")
    if "product" in hierarchy.levels:
        sd = given["product_sd"][hierarchy.sd_of("product")]
        offset = pm.StudentT("product_offset", nu=DEGREES, sigma=sd, dims=dims["product_offset"])
        theta += offset @ hierarchy.placing("product")
        theta = pm.Deterministic("product_parameters", theta, dims=("product", "parameter"))

    # A store runs out and restocks in its own way, for all its products. From here on there is a row for each shelf.
    theta = theta[columns.product]
    if "store" in hierarchy.levels:
        sd = pt.stack([given[name] for name in hierarchy.groups("store")])[hierarchy.sd_of("store")]
        offset = pm.Normal("store_offset", sigma=sd, dims=dims["store_offset"])
        theta += offset[columns.store] @ hierarchy.placing("store")
    if hierarchy.series_dim == "store":
        theta = pm.Deterministic("store_parameters", theta, dims=("store", "parameter"))

    def parameter(name: str, otherwise: float = 0.0) -> Any:
        """Give it for each shelf, (series,). A model may lack it, as one without promotions lacks their noise."""
        return theta[:, layout.slices[name].start] if name in layout.blocks else pt.zeros(1) + otherwise

    def terms(predictor: str) -> Any:
        """Give the terms' columns times their coefficients, (series, period)."""
        coefficients = theta[:, layout.predictors[predictor][1][0]]
        return (columns.design[predictor] * coefficients[:, None]).sum(axis=-1)

    if hierarchy.series_dim == "store":  # as in the paper's Table 5, with every term at zero
        to_empty = pt.sigmoid(pt.stack([parameter("stay_out"), parameter("run_out")], axis=-1))
        pm.Deterministic("transition", pt.stack([to_empty, 1 - to_empty], axis=-1), dims=("store", "state", "to_state"))

    # The shelf's own parts: its levels, which always count; the lift, in a promotion; and an effect for each column
    always, promoted = pt.ones_like(columns.counts)[..., None], columns.promoted[..., None]
    levels = [promoted if part.restarts else always for part in layout.levels]
    parts = [*layout.levels, *layout.own_effects]
    days = [pt.exp(parameter(part.days, np.inf)) + pt.zeros(theta.shape[:1]) for part in parts]

    SwitchingPoisson(
        "sales",
        log_rate=parameter("level")[:, None] + terms("demand") + pt.log(columns.exposure),
        columns=pt.concatenate([*levels, columns.design["own_effects"]], axis=-1),
        sd=pt.exp(theta[:, [part.log_sd for part in parts]]),
        kept=pt.exp(-layout.period_days / pt.stack(days, axis=-1)),
        jump_sd=pt.exp(parameter("log_jump_sd", -np.inf)),
        restarts=[part.restarts for part in parts],
        log_noise=parameter("log_noise_sd", NO_NOISE)[:, None]
        + parameter("noise_by_promotion")[:, None] * promoted[..., 0],
        noise_power=parameter("noise_power"),
        bulk_share=pt.sigmoid(parameter("bulk_share", -np.inf)),
        bulk_times=pt.exp(parameter("log_bulk_times")),
        bulk_units=pt.exp(parameter("log_bulk_units")),
        run_out=parameter("run_out")[:, None] + terms("run_out"),
        stay_out=parameter("stay_out")[:, None] + terms("stay_out"),
        epsilon=layout.structure.epsilon,
        found=columns.inspected,  # the paper's equation 9
        stock=columns.stock,
        missing=columns.missing,
        start=columns.start,
        forward=forward,
        observed=columns.counts,
        dims=(hierarchy.series_dim, "date"),
    )
