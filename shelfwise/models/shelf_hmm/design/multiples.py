"""Products that are bought several at a time, such as cans that are counted singly and sold by the six.

Counted in units, such a product sells either nothing or much, which is just what an often empty shelf does. So the
default model counts it in its multiple, and gives demand in units again.
"""

import numpy as np
from scipy.special import bdtrc

_FEWEST_MULTIPLES = 0.8  # the share of sales; a few single units may be sold too
_BY_CHANCE = 1e-4  # at most, so that few among thousands of products are taken for such
# A Poisson count has a variance of 1 times its mean. Much less means a fixed supply that sells out, and no multiple.
_LEAST_DISPERSION = 0.6


def find_multiple(counts: np.ndarray) -> float:
    """Give the largest number that divides nearly all of a product's sales, or 1."""
    counts = counts[np.isfinite(counts)].astype(np.int64)
    sales = counts[counts > 0]
    if not len(sales) or np.mean(sales == 1) > 1 - _FEWEST_MULTIPLES:
        return 1.0

    candidates = np.unique(np.gcd(sales[:-1], sales[1:]))
    for multiple in candidates[candidates > 1][::-1]:
        divided = np.count_nonzero(sales % multiple == 0)
        is_usual = divided >= _FEWEST_MULTIPLES * len(sales)
        if is_usual and bdtrc(divided - 1, len(sales), 1 / multiple) < _BY_CHANCE:
            dispersion = counts.var() / counts.mean() / multiple
            return float(multiple) if dispersion > _LEAST_DISPERSION else 1.0
    return 1.0
