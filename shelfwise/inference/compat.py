"""Where ArviZ 0.23 (with PyMC 5) and ArviZ 1 (with PyMC 6) differ."""

import inspect
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

with warnings.catch_warnings():
    # ArviZ 0.23 announces its successor once a day, which is no concern of our users.
    warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing a major refactor", FutureWarning)
    import arviz as az

USES_DATATREE = int(az.__version__.split(".")[0]) >= 1


def inference_data(groups: Mapping[str, xr.Dataset]) -> Any:
    """A DataTree or an InferenceData, whichever the installed ArviZ takes."""
    return xr.DataTree.from_dict(dict(groups)) if USES_DATATREE else az.InferenceData(**groups)


def psis_loo(idata: Any) -> tuple[np.ndarray, float, int]:
    """Pointwise leave-one-out terms, the effective number of parameters, and how many terms are unreliable."""
    with warnings.catch_warnings():
        # The caller reports the count itself, beside the fit that it concerns.
        warnings.filterwarnings("ignore", "Estimated shape parameter of Pareto", UserWarning)
        found = az.loo(idata, pointwise=True)
    pointwise, parameters = (found.elpd_i, found.p) if USES_DATATREE else (found.loo_i, found.p_loo)
    return pointwise.values, float(parameters), int((found.pareto_k > found.good_k).sum())


def adaptation_options(adaptation: str | None) -> dict[str, Any]:
    """The nutpie that goes with PyMC 5 has a flag where the later one has a name."""
    import nutpie

    if adaptation != "draw_diag":
        return {}
    has_name = "adaptation" in inspect.signature(nutpie.sample).parameters
    return {"adaptation": adaptation} if has_name else {"use_grad_based_mass_matrix": False}
