"""From tickets to units, for a fit that counts tickets although its sales have units too."""

from typing import NamedTuple, Self

import numpy as np
import pandas as pd

_LEAST_EXCESS = 1e-6  # a Poisson's is 0, which the gamma distribution cannot take


class Basket(NamedTuple):
    """A ticket holds one unit and a negative binomial number of further ones."""

    units_per_ticket: float
    excess: float  # the further units' variance over their mean, less 1

    @classmethod
    def learn(cls, rows: pd.DataFrame) -> Self | None:
        """Match the mean and variance of the rows' `units`, given their `tickets`. None if there are no units."""
        counted = rows.reindex(columns=["tickets", "units"]).dropna()
        tickets = counted["tickets"].sum()
        if not tickets:
            return None
        units_per_ticket = counted["units"].sum() / tickets
        if units_per_ticket <= 1:
            return cls(units_per_ticket, _LEAST_EXCESS)
        errors = counted["units"] - units_per_ticket * counted["tickets"]
        variance = (errors**2).sum() / tickets
        return cls(units_per_ticket, max(variance / (units_per_ticket - 1) - 1, _LEAST_EXCESS))

    def draw_units(self, tickets: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        if self.units_per_ticket <= 1:  # as when returns are taken off
            return np.asarray(rng.binomial(tickets.astype(np.int64), self.units_per_ticket))
        further = tickets * (self.units_per_ticket - 1)
        return np.asarray(tickets + rng.poisson(rng.gamma(further / self.excess, self.excess)))
