"""How many switching customers a shelf serves, by deterministic integration."""

from collections.abc import Sequence

import numpy as np

from shelfwise.models.newsvendor.shortfall import Shortfall

_CELLS = 256
Source = tuple[float, Shortfall, float]  # the share of its turned-away customers who come here, its demand, its stock


def served(own: Shortfall, quantity: float, sources: Sequence[Source]) -> float:
    """E min(stock left, arrivals), which is the integral over t of P(left > t) P(arrivals > t).

    Each source's arrivals are put on an even grid in the way that keeps their mean, and convolved.
    """
    sources = [source for source in sources if source[0] > 0]
    most_left = quantity - own.knots[min(1, len(own.knots) - 1)] * (own.below[0] < 1e-9)
    most_arrivals = sum(share * max(x.knots[-1] - q, 0) for share, x, q in sources)
    reach = min(most_left, most_arrivals)
    if reach <= 0:
        return 0.0
    grid, arrivals = np.linspace(0, reach, _CELLS + 1), np.ones(1)
    for share, demand, stock in sources:
        above = -np.diff(demand(stock + grid / share)) * share / grid[1]
        arrivals = np.convolve(arrivals, -np.diff(above, prepend=1))[:_CELLS]
    return float((grid[1] - np.diff(own(quantity - grid))) @ (1 - arrivals.cumsum()))
