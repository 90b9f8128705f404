"""The paper's own augmented data, in which every customer has a place in the queue and tastes of their own.

Arrays are (period, customer, shelf), padded to the longest queue and the widest range. A customer's `order` entry is
the shelf that they bought from, or -1. The steps need the logit of `model.py` in NumPy, so it is here too.
"""

from typing import Any, NamedTuple, Self

import numpy as np

from shelfwise.data.errors import InputError
from shelfwise.models.substitution.design import Design

_MOST_CELLS = 5_000_000


class Queues(NamedTuple):
    row: np.ndarray  # (period, shelf): its place among the rows that opened with stock
    stock: np.ndarray  # (period, shelf): 0 for padding
    units: np.ndarray  # (period, shelf)
    came: np.ndarray  # (period, customer): false for padding

    @classmethod
    def of(cls, design: Design) -> Self:
        period, periods = design.period[design.open], len(design.periods)
        shelf = np.arange(len(period)) - np.searchsorted(period, period)
        if periods * design.customers.max() * (shelf.max() + 1) > _MOST_CELLS:
            raise InputError(
                "The paper's sampler is for teaching, and these are too many customers. Use method='nuts'."
            )
        row, stock, units = np.zeros((3, periods, shelf.max() + 1), np.int64)
        row[period, shelf], units[period, shelf] = np.arange(len(period)), design.units[design.open]
        stock[period, shelf] = np.minimum(design.limit[design.open], design.customers[period] + 1)
        return cls(row, stock, units, np.arange(design.customers.max()) < design.customers[:, None])

    def shuffled(self, rng: Any = None, size: Any = None) -> np.ndarray:
        """A random order that agrees with the sales."""
        order = np.full(self.came.shape, -1)
        for queue, units, came in zip(order, self.units, self.came, strict=True):
            queue[: units.sum()] = np.repeat(np.arange(len(units)), units)
            rng.shuffle(queue[: came.sum()])
        return order

    def bought(self, order: Any) -> Any:
        shelves = np.arange(self.row.shape[1])
        return ((order[..., None] >= shelves) & (order[..., None] <= shelves)) * 1.0  # PyTensor has no elementwise ==

    def utilities(self, utility: Any, loading: Any, tastes: Any) -> Any:
        """Equation 1 without its Gumbel term, from each row's mean and each customer's standard normal tastes."""
        return utility[self.row][:, None] + (loading[self.row][:, None] * tastes[:, :, None]).sum(axis=-1)

    def log_chances(self, utilities: Any, order: Any) -> Any:
        """(period, customer): of each choice (equation 3), among what the earlier customers left (equation 4)."""
        bought = self.bought(order)
        on_shelf = bought.cumsum(axis=1) - bought < self.stock[:, None]
        return self.came * ((bought * utilities).sum(axis=-1) - np.log1p((on_shelf * np.exp(utilities)).sum(axis=-1)))
