"""What a fit knows of a model that the user has changed."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from shelfwise.data.errors import InputError
from shelfwise.inference.bridge import LogDensity

if TYPE_CHECKING:
    import pymc as pm

UNKNOWN = (
    "its draws may be of a changed model, whose priors are not known here. Give that model, as in "
    "from_idata(data, idata, model=my_model); a saved fit does not keep it."
)
_WORTH_COMPILING = 2000  # draws


class Altered(NamedTuple):
    model: "pm.Model"
    draws: Mapping[str, np.ndarray]  # of its free variables
    observed: Sequence[str]  # the built model's observed variables

    def unconstrained(self, name: str) -> tuple[LogDensity, np.ndarray]:
        """Its log density, potentials and all, and the draws on that scale, (draw, size)."""
        from shelfwise.inference.compat import drop_repeated_variables
        from shelfwise.inference.compiled import Posterior

        drop_repeated_variables(self.model)
        if others := [x.name for x in self.model.observed_RVs if x.name not in self.observed]:
            raise InputError(f"{name} has no lmd: its model also explains {', '.join(others)}. Compare by loo.")
        if discrete := [x.name for x in self.model.discrete_value_vars]:
            raise InputError(
                f"{name} has no lmd: bridge sampling cannot sum over {', '.join(discrete)}. Compare by loo."
            )
        posterior = Posterior(self.model, compiled=len(next(iter(self.draws.values()))) >= _WORTH_COMPILING)
        return posterior.log_density, posterior.unconstrain(self.draws)
