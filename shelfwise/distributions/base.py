"""What makes a class of this package look like PyMC's own distributions."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

_OF_THE_VARIABLE = ("observed", "dims", "shape", "size", "total_size", "initval")


def as_tensor(value: Any) -> TensorVariable:
    """`pt.as_tensor`, which also takes True, False and a Series."""
    return pt.as_tensor(np.asarray(value) if isinstance(value, bool) or hasattr(value, "to_numpy") else value)


class Distribution:
    """`Name(name, ...)` adds a variable to the model in context, and `Name.dist(...)` gives one outside any model."""

    def __new__(cls, name: str, **arguments: Any) -> TensorVariable:
        options = {key: arguments.pop(key) for key in _OF_THE_VARIABLE if key in arguments}
        parameters, methods = cls.parts(**arguments)
        return pm.CustomDist(name, *map(as_tensor, parameters), class_name=cls.__name__, **methods, **options)

    @classmethod
    def dist(cls, **arguments: Any) -> TensorVariable:
        options = {key: arguments.pop(key) for key in _OF_THE_VARIABLE if key in arguments}
        parameters, methods = cls.parts(**arguments)
        return pm.CustomDist.dist(*map(as_tensor, parameters), class_name=cls.__name__, **methods, **options)

    @staticmethod
    def parts(*_: Any, **arguments: Any) -> tuple[list[Any], dict[str, Any]]:
        """The parameters, and the `logp`, `signature` and way to draw, as `pm.CustomDist` takes them."""
        raise NotImplementedError


def missing_data(name: str, dim: str) -> TensorVariable:
    """Flat latent values whose density is part of a likelihood. Predictive samplers draw them, to no purpose."""
    return pm.CustomDist(name, logp=pt.zeros_like, random=_standard_normal, dims=dim)


def _standard_normal(rng: Any = None, size: Any = None) -> Any:
    return rng.standard_normal(size)
