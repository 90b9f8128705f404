"""What the compiled code is given: the model's structure and one product's data, as plain arrays.

Shapes use J stores, T periods, S states, P demand covariates and R transition covariates.
"""

from typing import NamedTuple

import numpy as np

from shelfwise.kernels.jit import inner_kernel

BINOMIAL, NEGATIVE_BINOMIAL, POISSON = 0, 1, 2
FAMILIES = {"binomial": BINOMIAL, "negative_binomial": NEGATIVE_BINOMIAL, "poisson": POISSON}
NOT_INSPECTED, FOUND_EMPTY = -1, 1  # and 0 for found in stock


class Structure(NamedTuple):
    states: int
    oos_states: int  # 1 when state 0 is the fixed out-of-stock state, else 0
    family: int
    stationary: bool
    epsilon: float


class Panel(NamedTuple):
    counts: np.ndarray  # (J, T): n in the paper; 0 where not observed
    exposure: np.ndarray  # (J, T): N in the paper, or relative traffic; 1 where not observed
    observed: np.ndarray  # (J, T): 1.0 or 0.0
    inspected: np.ndarray  # (J, T) of int8
    demand_covariates: np.ndarray  # (J, P, T): z in the paper
    transition_covariates: np.ndarray  # (J, R, T)
    clock: np.ndarray  # (J, C, T): C is 0 unless the periods are hours
    start: np.ndarray  # (J,) of int64: each store's first period, T if it has none
    demand_signals: np.ndarray  # (J, L, T): drift and traffic, which move all stocked states alike
    shelf_signals: np.ndarray  # (J, H, T): depletion and supply, which tilt the moves to an empty shelf


class Offsets(NamedTuple):
    """Where each block starts in a store's parameter vector, which begins with the level.

    The dispersion, if there is one, comes last.
    """

    gap: int
    effect: int
    contrast: int
    stick: int
    shift: int
    clock: int
    demand_signal: int
    shelf_signal: int


@inner_kernel
def offsets(structure: Structure, effects: int, shifts: int, clock_terms: int, demand_signals: int) -> Offsets:
    states = structure.states
    gaps = states - structure.oos_states - 1
    effect = 1 + gaps
    contrast = effect + effects
    stick = contrast + gaps * effects
    shift = stick + states * (states - 1)
    clock = shift + states * shifts
    signal = clock + (2 * clock_terms + (states - 2) * states if clock_terms else 0)
    return Offsets(1, effect, contrast, stick, shift, clock, signal, signal + demand_signals)
