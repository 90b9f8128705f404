"""The PyMC model of a grouped problem."""

from collections.abc import Callable, Mapping
from functools import partial
from importlib import import_module
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from shelfwise.inference.grouped import GroupedProblem, Terms, TermSimulator
from shelfwise.inference.kernel_op import GroupLikelihoodOp
from shelfwise.inference.pooling import pooled_normal

_LINKS: dict[str, Callable[[Any], Any]] = {"real": lambda x: x, "positive": pt.log, "unit": pm.math.logit}


class TermLikelihood(GroupLikelihoodOp):
    """A `TermKernel`, kept by name so that the Op can be pickled and cached."""

    __props__ = ("module", "kernel")
    input_dtypes = ("float64", "float64", "float64")

    def __init__(self, module: str, kernel: str) -> None:
        self.module, self.kernel = module, kernel

    def compute(self, *inputs: Any) -> Any:
        return getattr(import_module(self.module), self.kernel)(*map(np.ascontiguousarray, inputs))

    def jittable(self) -> Callable[..., Any]:
        kernel = getattr(import_module(self.module), self.kernel)

        def run(theta: np.ndarray, value: np.ndarray, given: np.ndarray) -> Any:
            return kernel(np.ascontiguousarray(theta), np.ascontiguousarray(value), np.ascontiguousarray(given))

        return run


def _log_density(op: TermLikelihood, value: Any, theta: Any, given: Any, weight: Any) -> Any:
    return weight * op(theta, value, given)[0]


def _random(simulate: TermSimulator, theta: Any, given: Any, _: Any, rng: Any = None, size: Any = None) -> np.ndarray:
    return np.asarray(simulate(theta, given, rng), float)


def build_grouped(problem: GroupedProblem, parts: Mapping[str, Terms]) -> pm.Model:
    priors, names = problem.priors, problem.parameters
    op = TermLikelihood(problem.term_kernel.__module__, problem.term_kernel.__name__)
    with pm.Model(coords=problem.coords) as model:
        mean = pt.stack([_LINKS[priors[name].support](priors[name].to_reusable(name)) for name in names])
        theta = mean[None]
        if problem.pooled:
            scale = pt.stack([priors[f"{name}_scale"].to_reusable(f"{name}_scale") for name in names])
            precision, pull = problem.mode.evidence_per_parameter()
            theta = pooled_normal(
                "group_parameters",
                mean,
                scale,
                precision=pm.Data("rough_precision", precision),
                pull=pm.Data("rough_pull", pull),
                dims=("group", "parameter"),
            )
        for name, terms in parts.items():
            data = {field: pm.Data(f"{name}_{field}", values) for field, values in terms._asdict().items()}
            model.add_coord(f"{name}_row", range(len(terms.value)))
            pm.CustomDist(
                name,
                theta[data["group"]],
                data["given"],
                data["weight"],
                logp=partial(_log_density, op),
                random=partial(_random, problem.term_simulator),
                signature="(k),(),()->()",
                observed=data["value"],
                dims=f"{name}_row",
            )
    return model
