"""Any part of a PyMC model's graph, at each of many draws.

These run in Python on whole arrays of draws, which takes less time than compiling them would.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.pytensorf import compile as compile_graph
from pytensor.graph import clone_replace, vectorize_graph
from pytensor.tensor import TensorVariable

from shelfwise.inference.modes import NUMPY, stabilized
from shelfwise.inference.progress import tracked

_CELLS = 500_000  # in the largest output of one batch of draws
_MANY_DRAWS = 1000


def evaluate(outputs: Sequence[TensorVariable], values: Mapping[TensorVariable, np.ndarray]) -> list[np.ndarray]:
    """Each output, (draw, ...), with the variables in `values` set to each of their draws."""
    inputs = {variable: variable.type() for variable in values}
    graph = stabilized(clone_replace(list(outputs), inputs))
    batched = {x: pt.tensor(dtype=x.dtype, shape=(None, *x.type.shape)) for x in inputs.values()}
    function = compile_graph(
        list(batched.values()), vectorize_graph(graph, batched), mode=NUMPY, on_unused_input="ignore"
    )
    arrays = [np.asarray(draws, variable.dtype) for variable, draws in values.items()]
    parts, start, size = [], 0, 2
    while start < len(arrays[0]):
        batch = [draws[start : start + size] for draws in arrays]
        with np.errstate(all="ignore"):  # both branches of a switch are computed
            found = zip(function(*batch), outputs, strict=True)
        parts.append([np.broadcast_to(x, (len(batch[0]), *x.shape[x.ndim - y.ndim :])) for x, y in found])
        start, size = start + size, max(_CELLS // max(1, *(x[0].size for x in parts[0])), 1)
    return [np.concatenate(pieces) for pieces in zip(*parts, strict=True)]


def at_draws(model: pm.Model, outputs: Sequence[TensorVariable], draws: Mapping[str, np.ndarray]) -> list[np.ndarray]:
    """`evaluate`, for draws of the model's free variables by name."""
    observed = {x: pt.cast(model.rvs_to_values[x], x.dtype) for x in model.observed_RVs}
    values = {variable: draws[variable.name] for variable in model.free_RVs if variable.name in draws}
    inputs = {variable: variable.type() for variable in values}
    graph = clone_replace(list(outputs), {**observed, **inputs}, rebuild_strict=False)
    return evaluate(graph, {inputs[variable]: x for variable, x in values.items()})


def log_likelihood(model: pm.Model, draws: Mapping[str, np.ndarray]) -> np.ndarray:
    """The terms of all the observed variables, side by side: (draw, term)."""
    terms = at_draws(model, [pm.logp(x, model.rvs_to_values[x]) for x in model.observed_RVs], draws)
    return np.hstack([x.reshape(len(x), -1) for x in terms])


def unconstrained(model: pm.Model, draws: Mapping[str, np.ndarray]) -> dict[TensorVariable, np.ndarray]:
    """Each free variable that is among the `draws`, on the scale on which it is sampled."""
    variables = [x for x in model.free_RVs if x.name in draws]
    transforms = [model.rvs_to_transforms[x] for x in variables]
    outputs = [x if t is None else t.forward(x, *x.owner.inputs) for x, t in zip(variables, transforms, strict=True)]
    return dict(zip(variables, evaluate(outputs, {x: draws[x.name] for x in variables}), strict=True))


def log_density(model: pm.Model, draws: Mapping[str, np.ndarray]) -> np.ndarray:
    """At each draw, as PyMC's samplers record it in `lp`."""
    return evaluate([model.logp()], {model.rvs_to_values[x]: y for x, y in unconstrained(model, draws).items()})[0]


def observed_values(model: pm.Model) -> np.ndarray:
    return np.hstack([np.ravel(model.rvs_to_values[x].eval(mode=NUMPY)) for x in model.observed_RVs])


def simulate(
    model: pm.Model, draws: Mapping[str, np.ndarray], rng: np.random.Generator, names: Sequence[str] = ()
) -> np.ndarray:
    """The observed variables, or those named, drawn afresh for each draw: (draw, value).

    Free variables that are not among the `draws` come from their priors.
    """
    inputs = {x: x.type(x.name) for x in model.free_RVs if x.name in draws}
    outputs = clone_replace([model[name] for name in names] or model.observed_RVs, inputs)
    function = compile_graph(
        list(inputs.values()), outputs, random_seed=int(rng.integers(2**63)), mode=NUMPY, on_unused_input="ignore"
    )
    with np.errstate(all="ignore"):
        rows = list(zip(*(draws[variable.name] for variable in inputs), strict=True))
        shown = tracked(rows, len(rows), "Simulating", len(rows) > _MANY_DRAWS)
        return np.array([np.hstack([x.ravel() for x in function(*row)]) for row in shown], float)


def prior_draws(
    model: pm.Model, draws: int, rng: np.random.Generator, names: Sequence[str] = ()
) -> dict[str, np.ndarray]:
    """Of the free variables, and of any others that are named."""
    names = list(dict.fromkeys([*(x.name for x in model.free_RVs), *names]))
    return dict(zip(names, pm.draw([model[name] for name in names], draws, random_seed=rng, mode=NUMPY), strict=True))
