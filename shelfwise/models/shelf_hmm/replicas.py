"""A problem's observations, and data like them simulated from the prior or a posterior."""

import numpy as np
import pandas as pd

from shelfwise.data.tables import KEYS, with_text_keys
from shelfwise.inference.correlation import correlation_factor, partial_correlation_shapes
from shelfwise.models.shelf_hmm.arrays import NOT_INSPECTED, Panel
from shelfwise.models.shelf_hmm.default_priors import CORRELATION_CONCENTRATION
from shelfwise.models.shelf_hmm.encoding import Coded
from shelfwise.models.shelf_hmm.problem import Problem
from shelfwise.models.shelf_hmm.simulator import draw_panel


def informative(panel: Panel) -> np.ndarray:
    """(J, T): the periods that have a term in the likelihood."""
    return np.asarray((panel.observed > 0) | (panel.inspected != NOT_INSPECTED))


def observations(rows: pd.DataFrame, coded: Coded, wanted: np.ndarray | bool = True) -> pd.DataFrame:
    panel, cells = coded.panel, coded.cells
    value = np.where(panel.observed > 0, panel.counts, np.nan)[cells]
    table = with_text_keys(rows[KEYS]).assign(inspection=panel.inspected[cells], value=value)
    return table[informative(panel)[cells] & wanted].reset_index(drop=True)


def draw_prior(problem: Problem, draws: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """Each variable of the PyMC model, with draws on the first axis."""
    layout, values = problem.layout, {}
    mean, scale = (
        np.column_stack(
            [
                problem.priors[x + suffix].to_scipy().rvs((draws, at.stop - at.start), random_state=rng)
                for x, at in layout.slices.items()
            ]
        )
        for suffix in ("", "_scale")
    )
    noise = rng.standard_normal((draws, len(problem.coded.stores), layout.size))
    if problem.correlated:
        shapes = partial_correlation_shapes(layout.size, CORRELATION_CONCENTRATION)
        values["partial_correlation"] = rng.beta(shapes, shapes, (draws, shapes.size))
        noise = noise @ correlation_factor(values["partial_correlation"], layout.size, np).transpose(0, 2, 1)
    theta = mean[:, None] + scale[:, None] * noise
    return {**layout.split(mean), **layout.split(scale, "_scale"), **values, "store_parameters": theta}


def replicate(problem: Problem, thetas: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Counts with fresh states, (draw, observation), for parameters shaped (draw, J, K)."""
    panel, structure = problem.coded.panel, problem.layout.structure
    return np.stack([draw_panel(rng, structure, np.ascontiguousarray(x), panel)[1][informative(panel)] for x in thetas])
