"""A conjugate model that is no part of the library, to show that the diagnostics serve any fit."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from shelfwise.core.dataset import Dataset
from shelfwise.core.fit import Fit, Predictive, Run
from shelfwise.inference.draws import labelled


class NormalFit(Fit):
    """values ~ Normal(mean, variance), with mean ~ Normal(0, spread^2 variance) and variance ~ InverseGamma(3, 2)."""

    name, observed_quantity = "a sample", "values"

    def __init__(self, values, spread=1.0, seed=0, widen=1.0):
        self.values, self.spread, rng = values, spread, np.random.default_rng(seed)
        precision = spread**-2 + len(values)
        centre = values.sum() / precision
        variance = stats.invgamma(3 + len(values) / 2, scale=2 + (values @ values - precision * centre**2) / 2).rvs(
            (4, 1000), rng
        )
        draws = {"mean": rng.normal(centre, widen * np.sqrt(variance / precision)), "variance": variance}
        data = Dataset(None, {}, {"source": "a sample"})
        super().__init__(
            data,
            labelled({name: x.ravel() for name, x in draws.items()}, 4, {}, {}),
            xr.Dataset(),
            Run("exact", seed, {}),
        )

    @property
    def evidence(self):
        return stats.multivariate_t(shape=(np.eye(len(self.values)) + self.spread**2) * 2 / 3, df=6).logpdf(self.values)

    @property
    def observations(self):
        return pd.DataFrame({"value": self.values})

    def _distribution(self):
        return stats.norm(self.posterior["mean"].values[..., None], self.posterior["variance"].values[..., None] ** 0.5)

    def pointwise_log_likelihood(self, given):
        return self._distribution().logpdf(self.values)

    def heldout_log_likelihood(self, data):
        return pd.DataFrame({"value": data}), np.log(self._distribution().pdf(data).mean(axis=(0, 1)))

    def predictive(self, draws, rng):
        return Predictive(self.observations, self._distribution().rvs((4, 1000, len(self.values)), rng)[0, :draws])

    def unconstrained(self):
        def log_density(point):
            mean, log_variance = point
            power, rest = 3 + (len(self.values) + 1) / 2, self.values - mean
            scale = (2 + (rest @ rest + (mean / self.spread) ** 2) / 2) / np.exp(log_variance)
            constant = np.log(2**3 / 2 / self.spread) - (len(self.values) + 1) / 2 * np.log(2 * np.pi)
            gradient = [(rest.sum() - mean / self.spread**2) / np.exp(log_variance), scale - power]
            return constant - power * log_variance - scale, np.array(gradient)

        return log_density, np.stack([self.posterior["mean"], np.log(self.posterior["variance"])], axis=-1)
