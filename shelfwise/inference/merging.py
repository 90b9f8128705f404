"""A rewrite of a pooled model that joins its many small priors into one variable per family.

The distribution is the same. But the graph has a few nodes in place of hundreds, and no longer depends on which
blocks of parameters there are: it compiles several times faster, and once for every variant of a model.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.pytensorf import constant_fold
from pytensor.graph import graph_replace
from pytensor.tensor import TensorVariable
from pytensor.tensor.type_other import NoneConst

from shelfwise.inference.compiled import Posterior


class MergedPosterior(Posterior):
    """Of `model`, under its own names, with `likelihood` of its `group` variable in place of its observed ones.

    `vectors` names each Deterministic that joins priors end to end, and those priors.
    """

    def __init__(
        self,
        model: pm.Model,
        vectors: Mapping[str, Sequence[str]],
        group: str,
        likelihood: Callable[[TensorVariable], TensorVariable],
    ) -> None:
        self._parts: dict[str, tuple[str, np.ndarray]] = {}  # the merged variable that each is in, and where
        with pm.Model(model=None) as merged:
            joined = {model[name]: self._merge(model, name, priors) for name, priors in vectors.items()}
            for variable in model.free_RVs:
                if variable.name not in (*self._parts, group):
                    merged.register_rv(variable, variable.name)
            theta = merged.register_rv(graph_replace(model[group], joined), group)
            pm.Potential("likelihood", likelihood(theta))
        super().__init__(merged)
        self._names = [variable.name for variable in model.free_RVs]
        self.positions |= {name: self.positions[whole][where] for name, (whole, where) in self._parts.items()}

    def _merge(self, model: pm.Model, name: str, priors: Sequence[str]) -> TensorVariable:
        families: dict[str, list[tuple[Any, np.ndarray]]] = defaultdict(list)
        order = []
        for prior in priors:
            node = model[prior].owner
            shape = [len(model.coords[dim]) for dim in model.named_vars_to_dims.get(prior, ())]
            whole = f"{name}_{node.op.name}"
            start = sum(x.shape[1] for _, x in families[whole])
            numbers = np.array([np.full(shape, x).ravel() for x in constant_fold(node.op.dist_params(node))], float)
            families[whole].append((node, numbers))
            self._parts[prior] = whole, (start + np.arange(numbers.shape[1])).reshape(shape)
            order += [whole] * numbers.shape[1]
        variables = []
        for whole, members in families.items():
            node, numbers = members[0][0], np.hstack([x for _, x in members])
            parameters = [pm.Data(f"{whole}_{at}", row) for at, row in enumerate(numbers)]
            variable = node.op.make_node(node.inputs[0], NoneConst, *parameters).outputs[-1]
            variables.append(pm.modelcontext(None).register_rv(variable, whole))
        positions = np.argsort([list(families).index(whole) for whole in order], kind="stable").argsort()
        vector = variables[0] if len(variables) == 1 else pt.concatenate(variables)[pm.Data(f"{name}_order", positions)]
        return model[name].type.filter_variable(vector)

    def constrain(self, points: np.ndarray) -> dict[str, np.ndarray]:
        draws = super().constrain(points)
        draws |= {name: draws[whole][:, where] for name, (whole, where) in self._parts.items()}
        return {name: draws[name] for name in self._names}

    def unconstrain(self, draws: Mapping[str, np.ndarray]) -> np.ndarray:
        joined = defaultdict(list)
        for name, (whole, _) in self._parts.items():
            joined[whole].append(draws[name].reshape(len(draws[name]), -1))
        return super().unconstrain({**draws, **{whole: np.hstack(parts) for whole, parts in joined.items()}})
