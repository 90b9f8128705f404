import numpy as np
import pytest
import xarray as xr
from scipy.signal import lfilter

from shelfwise.inference.compat import az
from shelfwise.inference.mixing import mixing


@pytest.mark.parametrize(("chains", "length"), [(4, 1000), (2, 101), (3, 12), (1, 200)])
def test_they_equal_arviz(chains, length):
    noise = np.random.default_rng(0).standard_normal((chains, length))
    columns = [lfilter([1], [1, -memory], noise) for memory in (-0.7, 0, 0.5, 0.99)]
    columns += [noise + np.arange(chains)[:, None], noise * np.arange(1, chains + 1)[:, None], noise.round()]
    values = np.stack(columns, axis=2)
    draws, found = xr.Dataset({"x": (("chain", "draw", "parameter"), values)}), mixing(values)
    np.testing.assert_allclose(found["ess_bulk"], az.ess(draws, method="bulk")["x"], rtol=1e-9)
    np.testing.assert_allclose(found["ess_tail"], az.ess(draws, method="tail", prob=(0.05, 0.95))["x"], rtol=1e-9)
    np.testing.assert_allclose(found["r_hat"], az.rhat(draws)["x"] if chains > 1 else np.nan, rtol=1e-9)


def test_stuck_or_missing_draws_have_no_r_hat():
    values = np.ones((4, 50, 2))
    values[..., 1] = np.r_[np.nan, np.arange(49.0)]
    assert np.isnan(mixing(values)["r_hat"]).all()
