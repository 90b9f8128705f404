"""Where ArviZ 0.23 (with PyMC 5) and ArviZ 1 (with PyMC 6) differ."""

import inspect
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from shelfwise.data.errors import InputError

if TYPE_CHECKING:
    import pymc as pm

with warnings.catch_warnings():
    # ArviZ 0.23 announces its successor once a day, which is no concern of our users.
    warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing a major refactor", FutureWarning)
    import arviz as az

USES_DATATREE = int(az.__version__.split(".")[0]) >= 1
# ArviZ 1 takes a dim called "group" for its own when it plots a prior beside a posterior.
GROUP_LABEL = "group_label"
NUTPIE_SERIES = "0.16."  # as in pyproject.toml


def inference_data(groups: Mapping[str, xr.Dataset]) -> Any:
    """A DataTree or an InferenceData, whichever the installed ArviZ takes."""
    return xr.DataTree.from_dict(dict(groups)) if USES_DATATREE else az.InferenceData(**groups)


def groups_of(idata: Any) -> dict[str, xr.Dataset]:
    """The inverse of `inference_data`, for either kind. A Dataset is a posterior alone."""
    if isinstance(idata, xr.DataTree):
        nodes = dict(idata.children) or {str(idata.name): idata}
        groups = {name: node.to_dataset() for name, node in nodes.items()}
    elif callable(getattr(idata, "groups", None)):
        groups = {name: idata[name] for name in idata.groups()}
    else:
        groups = {"posterior": idata} if isinstance(idata, xr.Dataset) else {}
    if "posterior" not in groups:
        raise InputError(f"This {type(idata).__name__} has no posterior group. Give what pm.sample gave.")
    return {name: x.rename({GROUP_LABEL: "group"}) if GROUP_LABEL in x.dims else x for name, x in groups.items()}


def drop_repeated_variables(model: "pm.Model") -> None:
    """PyMC 5.28's `sample_posterior_predictive` lists each observed variable again, which doubles its likelihood."""
    observed = model.observed_RVs
    for at in reversed(range(len(observed))):
        if observed[at] in observed[:at]:
            del observed[at]


def keep_methods_in_pickles(variable: Any) -> Any:
    """`pm.CustomDist` makes a class for each variable, and registers its logp in this process alone."""
    kind = type(variable.owner.op)
    kind.registered = _Registered(
        kind, {at: x.registry[kind] for at, x in enumerate(_dispatchers()) if kind in x.registry}
    )
    return variable


def _dispatchers() -> tuple[Any, ...]:
    from pymc.distributions.distribution import _support_point
    from pymc.distributions.shape_utils import _change_dist_size
    from pymc.logprob.abstract import _logcdf, _logprob

    return _logprob, _logcdf, _support_point, _change_dist_size


class _Registered:
    """Travels with its class, and registers the class's methods again wherever it is unpickled."""

    def __init__(self, kind: type, methods: Mapping[int, Any]) -> None:
        self.kind, self.methods = kind, methods
        for at, method in methods.items():
            _dispatchers()[at].register(kind, method)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.kind, self.methods)


def psis_loo(idata: Any) -> tuple[np.ndarray, float, int]:
    """Pointwise leave-one-out terms, the effective number of parameters, and how many terms are unreliable."""
    with warnings.catch_warnings():
        # The caller reports the count itself, beside the fit that it concerns.
        warnings.filterwarnings("ignore", "Estimated shape parameter of Pareto", UserWarning)
        found = az.loo(idata, pointwise=True)
    pointwise, parameters = (found.elpd_i, found.p) if USES_DATATREE else (found.loo_i, found.p_loo)
    return pointwise.values, float(parameters), int((found.pareto_k > found.good_k).sum())


def checked_nutpie() -> Any:
    """nutpie, with `compiled_pyfunc`. It does not promise to keep that module, so only a tested series will do."""
    import nutpie

    if not nutpie.__version__.startswith(NUTPIE_SERIES):
        raise InputError(
            f"NUTS needs nutpie {NUTPIE_SERIES}x, and this is {nutpie.__version__}. "
            f"Run: pip install 'nutpie=={NUTPIE_SERIES}*', or upgrade shelfwise."
        )
    import nutpie.compiled_pyfunc

    return nutpie


def adaptation_options(adaptation: str | None) -> dict[str, Any]:
    """The nutpie that goes with PyMC 5 has a flag where the later one has a name."""
    import nutpie

    if adaptation != "draw_diag":
        return {}
    has_name = "adaptation" in inspect.signature(nutpie.sample).parameters
    return {"adaptation": adaptation} if has_name else {"use_grad_based_mass_matrix": False}
