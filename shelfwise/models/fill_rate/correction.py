"""The settings of the paper's corrections to equation 1."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from shelfwise.data.options import require_choice
from shelfwise.data.sources import Source
from shelfwise.inference.fit import Replicas
from shelfwise.inference.priors import checked_priors
from shelfwise.inference.problem import Simulation
from shelfwise.inference.sampling import require_whole, settle_seed
from shelfwise.inference.settings import Priors, Settings
from shelfwise.models.fill_rate.correction_problem import DEGREES, CorrectionProblem

_PAPERS_QUADRATIC, _PAPERS_NOISE = (-1.93, 9.9, -13.4, 6.4), 0.03


@dataclass(frozen=True, repr=False)
class FillRateCorrection(Settings):
    """A curve from equation 1's fill rate to the one achieved, fitted to cases with `no_undershoot` and `achieved`.

    Args:
        form: "quadratic" or "cubic" (equation 6), or "state_dependent" (equations 4 and 5).
        inverse: From the achieved fill rate to equation 1's (equation 9), for setting a policy.
        priors: Replacements for `weights`, `noise_sd` and `noise_ratio`.
    """

    form: Literal["quadratic", "cubic", "state_dependent"] | str = "cubic"
    _: KW_ONLY
    inverse: bool = False
    priors: Priors = ()

    def __post_init__(self) -> None:
        require_choice("form", self.form, (*DEGREES, "state_dependent"))
        require_choice("inverse", self.inverse, (True, False))
        priors = checked_priors(self.priors, {"weights": "real", "noise_sd": "positive", "noise_ratio": "positive"})
        self._settle(priors=priors, inverse=bool(self.inverse))

    def build(self, cases: Source) -> Any:
        """The `pm.Model`."""
        return CorrectionProblem.read(self, cases).build()

    def fit(
        self,
        cases: Source,
        *,
        seed: int | None = None,
        cores: int | None = None,
        progress: bool = True,
        **sampling: Any,
    ) -> Any:
        """A `CorrectionFit`, with a warning if it has not converged. `sampling` is as for `ShelfHMM.fit`."""
        from shelfwise.models.fill_rate.correction_fit import CorrectionFit

        return CorrectionFit.find(
            CorrectionProblem.read(self, cases), seed, cores, progress, sampling
        ).warn_if_unconverged()

    def simulate(self, *, cases: int = 300, seed: int | None = None) -> Simulation:
        """Simulated cases around the paper's quadratic, with its noise."""
        require_whole("cases", cases, 1)
        rng = np.random.default_rng(settle_seed(seed))
        given = rng.uniform(0.55, 0.95, cases)
        curve = np.polynomial.Polynomial(_PAPERS_QUADRATIC)(given)
        names = ["achieved", "no_undershoot"] if self.inverse else ["no_undershoot", "achieved"]
        data = pd.DataFrame(np.c_[given, rng.normal(curve, _PAPERS_NOISE).clip(0, 1)], columns=names)
        return Simulation(
            data,
            pd.DataFrame({"given": given, "curve": curve}),
            {"noise_sd": _PAPERS_NOISE, "theta": _PAPERS_QUADRATIC},
        )

    def prior_replicas(self, cases: Source, *, draws: int, seed: int | None = None) -> Replicas:
        """Fill rates simulated from the prior, for `sw.prior_check`."""
        return CorrectionProblem.read(self, cases).prior_replicas(draws, seed)
