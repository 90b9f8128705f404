"""The four responses to a stockout, as the log odds of three against losing the sale."""

import math

import numpy as np

from shelfwise.inference.priors import Prior
from shelfwise.kernels.jit import kernel
from shelfwise.models.newsvendor.network import SHARES

RESPONSES = (*SHARES, "lost")
ODDS = tuple(f"{name}_odds" for name in SHARES)
ODDS_PRIORS = dict.fromkeys(ODDS, Prior("LogNormal", mu=-0.7, sigma=1.2))
SCALE_PRIORS = {f"{name}_scale": Prior("Gamma", alpha=2, beta=4) for name in ODDS}


def to_shares(log_odds: np.ndarray) -> np.ndarray:
    """From (..., 3) to the four shares."""
    odds = np.concatenate([np.exp(log_odds), np.ones((*log_odds.shape[:-1], 1))], axis=-1)
    return np.asarray(odds / odds.sum(axis=-1, keepdims=True))


@kernel
def response_terms(theta: np.ndarray, value: np.ndarray, given: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    terms, gradient = np.empty(value.size), np.empty(theta.shape)
    for i in range(value.size):
        total = 1 + math.exp(theta[i, 0]) + math.exp(theta[i, 1]) + math.exp(theta[i, 2])
        terms[i] = (theta[i, int(value[i])] if value[i] < 3 else 0.0) - math.log(total)
        for k in range(3):
            gradient[i, k] = (value[i] == k) - math.exp(theta[i, k]) / total
    return terms, gradient


def simulate_responses(theta: np.ndarray, given: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return np.asarray((rng.random((len(theta), 1)) > to_shares(theta).cumsum(axis=1)[:, :-1]).sum(axis=1), float)
