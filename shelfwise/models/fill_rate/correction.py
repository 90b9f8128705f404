"""The paper's corrections to equation 1: their settings, and their fit."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from shelfwise.core.fit import Fit, Predictive
from shelfwise.core.model import Model
from shelfwise.core.priors import Priors, checked_priors
from shelfwise.core.simulation import Simulation
from shelfwise.data.errors import InputError
from shelfwise.data.files.sources import Source
from shelfwise.data.options import require_choice
from shelfwise.data.readers.amounts import amounts
from shelfwise.inference.sampling import Density, require_whole, resolve_seed, with_sampling_options
from shelfwise.inference.summaries import bounds, summary_table
from shelfwise.models.fill_rate.curves import DEGREES, CorrectionData

if TYPE_CHECKING:
    import pymc as pm

_PAPERS_QUADRATIC, _PAPERS_NOISE = (-1.93, 9.9, -13.4, 6.4), 0.03


class CorrectionFit(Fit[CorrectionData]):
    """The posterior of a correction. It can be the `method` of `sw.fill_rate`, `reorder_point` and `reorder_policy`.

    >>> cases = sw.FillRateCorrection().simulate(seed=1).data
    >>> fit = sw.FillRateCorrection("quadratic").fit(cases, seed=1, progress=False)
    """

    def describe(self) -> dict[str, str]:
        given = self.data.given
        return {
            "form": self.model.form + ", inverse" * self.is_inverse,
            "data": f"{len(given):,} cases, from {given[0]:.3f} to {given[-1]:.3f}",
        }

    @property
    def is_inverse(self) -> bool:
        """Whether it goes from the achieved fill rate to equation 1's."""
        return bool(self.model.inverse)

    def summary(self, *, interval: float = 0.95) -> pd.DataFrame:
        """Summarise the curve's parameters, as in Table 3.

        Args:
            interval: The probability between `lower` and `upper`.

        Returns:
            The `mean`, `lower` and `upper` of each `parameter`: a polynomial's `theta_0` and on (equation 6), or the
            `noise_ratio`; and `noise_sd`.

        >>> fit.summary()["parameter"].tolist()
        ['theta_0', 'theta_1', 'theta_2', 'theta_3', 'noise_sd']
        """
        weights, draws = self.draws()["weights"], {name: x for name, x in self.draws().items() if x.ndim == 1}
        if not self.data.has_walk:
            draws = {**{f"theta_{n}": x for n, x in enumerate(np.linalg.solve(self.data.basis[1], weights.T))}, **draws}
        return summary_table(np.transpose(list(draws.values())), {"parameter": list(draws)}, interval)

    @cached_property
    def _curves(self) -> tuple[np.ndarray, np.ndarray]:
        draws, rng = self.draws(1000), np.random.default_rng(self.run.seed)
        return self.data.curves(draws, rng), rng.normal(0, draws["noise_sd"])[:, None]

    def corrected(self, rates: np.ndarray) -> np.ndarray:
        """The posterior mean at equation 1's `rates`, and NaN beyond those fitted."""
        if self.is_inverse:
            raise InputError("An inverse correction sets policies, and does not score one. Fit with inverse=False.")
        return np.asarray(self.data.at(self._curves[0].mean(axis=0, keepdims=True), rates)[0])

    def predict(self, given: ArrayLike, *, interval: float = 0.95) -> pd.DataFrame:
        """Read the curve.

        Args:
            given: Fill rates by equation 1, or for an inverse correction, achieved ones. They must lie within those
                fitted.
            interval: The probability between `lower` and `upper`.

        Returns:
            For each `given`, the curve's `mean`, `lower` and `upper`, and `case_lower` and `case_upper` for one case
            around it.

        >>> fit.predict([0.7, 0.9])[["given", "mean"]].round(1)
           given  mean
        0    0.7   0.6
        1    0.9   0.8
        """
        inputs, fitted = np.atleast_1d(amounts("given", given, most=1)), self.data.given
        curves = self.data.at(self._curves[0], inputs)
        if np.isnan(curves[0]).any():
            raise InputError(
                f"The correction was fitted from {fitted[0]:.3f} to {fitted[-1]:.3f}. Ask within that range."
            )
        (lower, upper), cases = bounds(curves, interval), bounds(curves + self._curves[1], interval).clip(0, 1)
        table = pd.DataFrame({"given": inputs, "mean": curves.mean(axis=0), "lower": lower, "upper": upper})
        return table.assign(case_lower=cases[0], case_upper=cases[1])

    def _log_likelihood(self, data: CorrectionData, draws: Mapping[str, np.ndarray]) -> np.ndarray:
        """Given the curve, so that every form is asked to predict one case from the rest."""
        curves, noise = self.data.curves(draws, np.random.default_rng(0)), draws["noise_sd"][:, None]
        if data is not self.data:
            curves = np.array([np.interp(data.given, self.data.given, curve) for curve in curves])
        return np.asarray(-(((data.value - curves) / noise) ** 2 + np.log(2 * np.pi * noise**2)) / 2)


@dataclass(frozen=True, repr=False)
class FillRateCorrection(Model[CorrectionData, CorrectionFit], kind="fill_rate_correction"):
    """A curve from equation 1's fill rate to the one achieved, fitted to cases with `no_undershoot` and `achieved`.

    Args:
        form: "quadratic" or "cubic" (equation 6), or "state_dependent" (equations 4 and 5).
        inverse: From the achieved fill rate to equation 1's (equation 9), for setting a policy.
        priors: Replacements for `weights`, `noise_sd` and `noise_ratio`.

    >>> model = sw.FillRateCorrection("quadratic")
    >>> cases = model.simulate(seed=1).data
    """

    data_type, fit_type = CorrectionData, CorrectionFit

    form: Literal["quadratic", "cubic", "state_dependent"] | str = "cubic"
    _: KW_ONLY
    inverse: bool = False
    priors: Priors = ()

    def __post_init__(self) -> None:
        require_choice("form", self.form, (*DEGREES, "state_dependent"))
        require_choice("inverse", self.inverse, (True, False))
        priors = checked_priors(self.priors, {"weights": "real", "noise_sd": "positive", "noise_ratio": "positive"})
        self._replace(priors=priors, inverse=bool(self.inverse))

    def define(self, data: CorrectionData) -> "pm.Model":
        from shelfwise.models.fill_rate.model import correction_model

        return correction_model(data)

    def build(self, cases: Source) -> "pm.Model":
        """Build the PyMC model (equations 4 to 6). Nothing is fitted.

        Args:
            cases: A path or a DataFrame, with the fill rates `no_undershoot` and `achieved`.

        Returns:
            A plain `pm.Model`.

        >>> model.build(cases).free_RVs
        [weights, noise_sd]
        """
        return super().build(cases)

    @with_sampling_options
    def fit(  # type: ignore[override]
        self,
        cases: Source,
        *,
        seed: int | None = None,
        cores: int | None = None,
        progress: bool = True,
        **sampling: Any,
    ) -> CorrectionFit:
        """Find the posterior, and warn if it has not converged.

        Args:
            cases: A path or a DataFrame, with the fill rates `no_undershoot` and `achieved`.

        Returns:
            A `CorrectionFit`.

        >>> model.fit(cases, seed=1, progress=False).converged
        True
        """
        return super().fit(cases, seed=seed, cores=cores, progress=progress, **sampling)

    def simulate(self, *, cases: int = 300, seed: int | None = None) -> Simulation:
        """Simulate cases around the paper's quadratic, with its noise.

        Args:
            cases: How many.
            seed: The same whole number gives the same result. None takes a fresh one.

        Returns:
            A `Simulation`, whose `truth` has the `curve` at each `given` fill rate.

        >>> list(model.simulate(cases=50, seed=1).data)
        ['no_undershoot', 'achieved']
        """
        require_whole("cases", cases, 1)
        rng = np.random.default_rng(resolve_seed(seed))
        given = rng.uniform(0.55, 0.95, cases)
        curve = np.polynomial.Polynomial(_PAPERS_QUADRATIC)(given)
        names = ["achieved", "no_undershoot"] if self.inverse else ["no_undershoot", "achieved"]
        data = pd.DataFrame(np.c_[given, rng.normal(curve, _PAPERS_NOISE).clip(0, 1)], columns=names)
        truth = pd.DataFrame({"given": given, "curve": curve})
        return Simulation(data, truth, {"noise_sd": _PAPERS_NOISE, "theta": _PAPERS_QUADRATIC})

    def density(self, data: CorrectionData) -> Density:
        posterior: Any = super().density(data)
        posterior.centre = posterior.unconstrain({name: x[None] for name, x in data.best.items()})[0]
        return posterior

    def predictive(
        self, data: CorrectionData, draws: Mapping[str, np.ndarray], rng: np.random.Generator, informed: bool = True
    ) -> Predictive:
        """Of the cases themselves, around a walk that is `informed` by them."""
        values = rng.normal(data.curves(draws, rng, informed), draws["noise_sd"][:, None])
        return Predictive(data.observations, values, data.statistics)

    def predictive_of_prior(
        self, data: CorrectionData, draws: Mapping[str, np.ndarray], rng: np.random.Generator
    ) -> Predictive:
        return self.predictive(data, draws, rng, informed=False)
