"""A fit made of draws that the user sampled."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from shelfwise.core.altered import Altered
from shelfwise.core.dataset import Dataset
from shelfwise.core.fit import Fit, Run
from shelfwise.data.errors import InputError
from shelfwise.inference.convergence import of_approximation
from shelfwise.inference.draws import joined, labelled

if TYPE_CHECKING:
    import pymc as pm

Draws = dict[str, np.ndarray]


class OtherLikelihood(InputError):
    """The draws are of a model whose likelihood is not the one that was built."""


def fit_of_draws(
    data: Dataset[Any], idata: Any, built: "pm.Model", sampled: "pm.Model | None", keep: Callable[[Draws], Draws] = dict
) -> Fit[Any]:
    """Check the draws against the `built` model of these data, and make a fit of what is to `keep` of them.

    `sampled` is the user's own PyMC model, if they gave it. If that is also the one `built`, it is taken as it is.
    """
    from shelfwise.inference.compat import drop_repeated_variables, groups_of
    from shelfwise.inference.external import External

    settings, given = data.model, groups_of(idata)["posterior"]
    origin = given.attrs.get("model")
    if origin and origin != repr(settings):
        raise InputError(f"These are draws of {origin}, not of {settings!r}. Call from_idata on that model.")
    if sampled is not None:
        drop_repeated_variables(sampled)

    if built is sampled:
        external = External(built, idata, {})
        is_altered = True
    else:
        external = External(built, idata, settings.stand_ins)
        try:
            external.require_same_likelihood(sampled, data.approximations)
        except InputError as error:
            raise OtherLikelihood(str(error)) from None
        may_be_altered = sampled is not None or not origin
        is_altered = may_be_altered and external.is_altered(sampled)

    dims = {str(name): x.dims[2:] for name, x in external.posterior.items()} | dict(settings.labels(data)[0])
    coords = {dim: external.posterior[dim].values for dim in external.posterior.dims} | built.coords
    posterior = labelled(keep(joined(external.posterior)), given.sizes["chain"], dims, coords)
    run = Run("external", 0, {"altered": is_altered, "fixed": [x for x in external.fixed if x in posterior]})
    verdict = of_approximation(True) if given.attrs.get("approximate") else None
    fit: Fit[Any] = settings.fit_type(data, posterior, external.statistics, run, verdict)
    if is_altered and sampled is not None:
        fit.altered = Altered(sampled, external.draws_of(sampled), [x.name for x in built.observed_RVs])
    return fit
