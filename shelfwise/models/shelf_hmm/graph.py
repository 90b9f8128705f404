"""The PyMC model."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from shelfwise.inference.correlation import correlation_factor, partial_correlation_shapes
from shelfwise.inference.pooling import pooled_normal
from shelfwise.models.shelf_hmm import readable
from shelfwise.models.shelf_hmm.arrays import BINOMIAL, POISSON, Panel
from shelfwise.models.shelf_hmm.clock import CLOCK_TERMS
from shelfwise.models.shelf_hmm.default_priors import CORRELATION_CONCENTRATION
from shelfwise.models.shelf_hmm.layout import Layout
from shelfwise.models.shelf_hmm.ops import PredictorAlongPath, ShelfLikelihood
from shelfwise.models.shelf_hmm.problem import Problem

_DIMS = {
    "counts": ("store", "date"),
    "exposure": ("store", "date"),
    "observed": ("store", "date"),
    "inspected": ("store", "date"),
    "demand_covariates": ("store", "demand_covariate", "date"),
    "transition_covariates": ("store", "transition_covariate", "date"),
    "clock": ("store", "clock_term", "date"),
    "start": ("store",),
    "store_precision": ("store", "parameter"),
    "store_pull": ("store", "parameter"),
}
_SIGNATURE = "(k),(s),(t),(t),(t),(p,t),(r,t),(c,t),()->(t)"


def build_model(problem: Problem, forward: str = "numba") -> pm.Model:
    """The model as a person would write it, with a variable per block and the user's labels."""
    layout, coded = problem.layout, problem.coded
    coords = {
        "store": coded.stores,
        "date": coded.dates,
        "demand_covariate": list(layout.demand_covariates),
        "transition_covariate": list(layout.transition_covariates),
        "clock_term": list(CLOCK_TERMS) if layout.is_hourly else [],
        **layout.coords,
    }
    with pm.Model(coords=coords) as model:
        data = {name: pm.Data(name, value, dims=_DIMS.get(name)) for name, value in store_data(problem).items()}
        mean, scale = (
            _joined([problem.priors[x + suffix].to_variable(x + suffix, layout.dims.get(x)) for x in layout.blocks])
            for suffix in ("", "_scale")
        )
        add_stores(problem, mean, scale, data, forward, dims=_DIMS)
    return model


def add_stores(
    problem: Problem, mean: Any, scale: Any, data: dict[str, Any], forward: str, dims: dict[str, Any]
) -> None:
    """Add everything below the population to the model in context."""
    layout, factor = problem.layout, None
    if problem.correlated:
        shapes = partial_correlation_shapes(layout.size, CORRELATION_CONCENTRATION)
        pm.modelcontext(None).add_coord("parameter_pair", layout.pairs)
        factor = correlation_factor(
            pm.Beta("partial_correlation", shapes, shapes, dims="parameter_pair"), layout.size, pt
        )
    theta = pooled_normal(
        "store_parameters",
        mean,
        scale,
        precision=data["store_precision"],
        pull=data["store_pull"],
        factor=factor,
        dims=dims.get("store_pull"),
    )
    pm.CustomDist(
        "sales",
        theta,
        data["structure"],
        *(data[name] for name in Panel._fields[1:]),
        dist=_Simulation(layout),
        logp=_Density(layout, forward),
        signature=_SIGNATURE,
        observed=data["counts"],
        dims=dims.get("counts"),
    )


def store_data(problem: Problem) -> dict[str, np.ndarray]:
    precision, pull = problem.mode.evidence_per_parameter()
    structure = np.array(problem.layout.structure, dtype=float)
    return {**problem.coded.panel._asdict(), "store_precision": precision, "store_pull": pull, "structure": structure}


def _joined(blocks: list[Any]) -> Any:
    return pt.concatenate([pt.atleast_1d(block) for block in blocks])


class _Density:
    """A class, not a closure, so that the model can be pickled."""

    def __init__(self, layout: Layout, forward: str) -> None:
        self.layout, self.forward = layout, forward

    def __call__(self, counts: Any, theta: Any, structure: Any, *rest: Any) -> Any:
        if self.forward == "scan":
            return readable.log_likelihood(theta, self.layout, Panel(counts, *rest))
        return ShelfLikelihood()(theta, structure, counts, *rest)[0]


class _Simulation:
    """Replicated counts, with fresh states; 0 where nothing was observed."""

    def __init__(self, layout: Layout) -> None:
        self.structure = layout.structure

    def __call__(self, theta: Any, _: Any, exposure: Any, observed: Any, *rest_and_size: Any) -> Any:
        uniforms = pm.Uniform.dist(shape=exposure.shape)
        panel = (pt.zeros_like(exposure), exposure, observed, *rest_and_size[:-1])
        predictor = PredictorAlongPath(self.structure)(theta, uniforms, *panel)
        if self.structure.family == BINOMIAL:
            return pm.Binomial.dist(pt.cast(exposure * observed, "int64"), pt.sigmoid(predictor))
        mean = pt.exp(predictor) * exposure * observed
        if self.structure.family == POISSON:
            return pm.Poisson.dist(mean)
        return pm.NegativeBinomial.dist(mu=mean, alpha=pt.exp(theta[:, -1, None]))
