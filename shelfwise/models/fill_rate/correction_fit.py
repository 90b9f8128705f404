"""A fitted correction."""

from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from shelfwise.data.amounts import amounts
from shelfwise.data.errors import InputError
from shelfwise.data.sources import Source
from shelfwise.inference.problem import ProblemFit, log_mean
from shelfwise.inference.summaries import bounds, summary_table
from shelfwise.models.fill_rate.correction import FillRateCorrection
from shelfwise.models.fill_rate.correction_problem import CorrectionProblem


class CorrectionFit(ProblemFit[CorrectionProblem]):
    """It can be the `method` of `sw.fill_rate`, `sw.reorder_point` and `sw.reorder_policy`."""

    family, model_type, problem_type = "fill_rate", FillRateCorrection, CorrectionProblem

    def describe(self) -> dict[str, str]:
        given = self.problem.given
        return {
            "form": self.model.form + ", inverse" * self.is_inverse,
            "data": f"{len(given):,} cases, from {given[0]:.3f} to {given[-1]:.3f}",
        }

    @property
    def is_inverse(self) -> bool:
        return bool(self.model.inverse)

    def summary(self, *, interval: float = 0.95) -> pd.DataFrame:
        """A polynomial's `theta_0` and on (Table 3) or the `noise_ratio`, and `noise_sd`: `mean`, `lower`, `upper`."""
        draws = self.draws()
        weights = draws.pop("weights")
        if not self.problem.has_walk:
            draws = {
                **{f"theta_{n}": x for n, x in enumerate(np.linalg.solve(self.problem.basis[1], weights.T))},
                **draws,
            }
        return summary_table(np.transpose(list(draws.values())), {"parameter": list(draws)}, interval)

    @cached_property
    def _curves(self) -> tuple[np.ndarray, np.ndarray]:
        draws, rng = self.draws(1000), np.random.default_rng(self.run.seed)
        return self.problem.curves(draws, rng), rng.normal(0, draws["noise_sd"])[:, None]

    def corrected(self, rates: np.ndarray) -> np.ndarray:
        """The posterior mean at equation 1's `rates`, and NaN beyond those fitted."""
        if self.is_inverse:
            raise InputError("An inverse correction sets policies, and does not score one. Fit with inverse=False.")
        return np.asarray(self.problem.at(self._curves[0].mean(axis=0, keepdims=True), rates)[0])

    def predict(self, given: ArrayLike, *, interval: float = 0.95) -> pd.DataFrame:
        """The curve at each `given` fill rate, from `lower` to `upper`, and bounds for one case around it."""
        inputs, fitted = np.atleast_1d(amounts("given", given, most=1)), self.problem.given
        curves = self.problem.at(self._curves[0], inputs)
        if np.isnan(curves[0]).any():
            raise InputError(
                f"The correction was fitted from {fitted[0]:.3f} to {fitted[-1]:.3f}. Ask within that range."
            )
        (lower, upper), cases = bounds(curves, interval), bounds(curves + self._curves[1], interval).clip(0, 1)
        return pd.DataFrame(
            {
                "given": inputs,
                "mean": curves.mean(axis=0),
                "lower": lower,
                "upper": upper,
                "case_lower": cases[0],
                "case_upper": cases[1],
            }
        )

    def heldout_log_likelihood(self, data: Source) -> tuple[pd.DataFrame, np.ndarray]:
        later = CorrectionProblem.read(self.model, data, fitting=False)
        return later.observations, log_mean(self.problem.log_likelihood(self.draws(), later))
