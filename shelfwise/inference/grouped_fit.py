"""The fit of a grouped problem."""

import warnings
from collections.abc import Sequence
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd

from shelfwise.data.errors import DataWarning
from shelfwise.inference.grouped import GroupedProblem
from shelfwise.inference.priors import to_real
from shelfwise.inference.problem import ProblemFit
from shelfwise.inference.summaries import summary_table

Grouped = TypeVar("Grouped", bound=GroupedProblem)
_STILL_WIDE = 0.65  # of the prior's width. Two parameters of which the data give only the product keep 0.71.


class GroupedFit(ProblemFit[Grouped]):
    def describe(self) -> dict[str, str]:
        problem = self.problem
        groups = f"{len(problem.groups):,} by {' and '.join(problem.keys)}" if problem.pooled else "one"
        return {"groups": groups, **({"left at the prior": ", ".join(self._at_prior)} if self._at_prior else {})}

    def by_group(
        self, draws: np.ndarray, axis: str, labels: Sequence[Any] | np.ndarray, interval: float
    ) -> pd.DataFrame:
        """A summary of `draws`, shaped (draw, group, label), under the groups' keys."""
        table = summary_table(draws, {"group": range(draws.shape[1]), axis: list(labels)}, interval)
        return pd.concat([self.problem.groups.iloc[table.pop("group")].reset_index(drop=True), table], axis=1)

    def summary(self, *, interval: float = 0.95) -> pd.DataFrame:
        """Each group's parameters: `mean`, `lower` and `upper`."""
        values = self.problem.values(self.draws(1000))
        return self.by_group(np.stack(list(values.values()), axis=-1), "parameter", list(values), interval)

    def learned(self) -> pd.DataFrame:
        """For each of the population's parameters, the posterior's `width` over the prior's, and `at_prior`.

        Widths are of the central 68%, on the sampler's scale.
        """
        problem, draws = self.problem, self.draws()
        real = [
            to_real(draws[name], support) for name, support in zip(problem.parameters, problem.supports, strict=True)
        ]
        width = (
            np.diff(np.quantile(real, [0.158655, 0.841345], axis=1), axis=0)[0] / 2 / problem.population_prior.spread
        )
        return pd.DataFrame(
            {"width": width, "at_prior": width > _STILL_WIDE}, pd.Index(problem.parameters, name="parameter")
        )

    @property
    def _at_prior(self) -> list[str]:
        return list(self.learned().query("at_prior").index)

    def warn_if_at_prior(self) -> Self:
        if names := self._at_prior:
            message = f"the data say little about {', '.join(names)}, so the prior decides. Give more data, or priors."
            warnings.warn(f"{self.name}: {message}", DataWarning, stacklevel=3)
        return self
