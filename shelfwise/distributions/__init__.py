"""PyMC distributions for the likelihoods that PyMC lacks. They work in any model, without the rest of shelfwise.

Each has a plain PyTensor log density. Where a Numba kernel pays it is the default, and equal to the plain form.
"""

from shelfwise.distributions.censored import CensoredCounts
from shelfwise.distributions.hidden_markov import HiddenMarkov
from shelfwise.distributions.hidden_states import hidden_states
from shelfwise.distributions.pooling import pooled
from shelfwise.distributions.seasons import SalesWithSwitching
from shelfwise.distributions.sell_outs import SalesInOrder, SalesWithSellOuts
from shelfwise.distributions.switching_poisson import SwitchingPoisson
from shelfwise.distributions.transitions import ordered_logit, steady_state
from shelfwise.distributions.weighted import Weighted
from shelfwise.distributions.zero_run import ZeroRun, empty_log_odds

__all__ = [
    "CensoredCounts",
    "HiddenMarkov",
    "SalesInOrder",
    "SalesWithSellOuts",
    "SalesWithSwitching",
    "SwitchingPoisson",
    "Weighted",
    "ZeroRun",
    "empty_log_odds",
    "hidden_states",
    "ordered_logit",
    "pooled",
    "steady_state",
]
