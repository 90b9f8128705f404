"""What makes a class of this package look like PyMC's own distributions."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable
from pytensor.tensor.exceptions import ShapeError

from shelfwise.inference.compat import keep_methods_in_pickles

_OF_THE_VARIABLE = ("observed", "dims", "shape", "size", "total_size", "initval")


def as_tensor(value: Any) -> TensorVariable:
    """`pt.as_tensor`, which also takes True, False and a Series."""
    return pt.as_tensor(np.asarray(value) if isinstance(value, bool) or hasattr(value, "to_numpy") else value)


class Distribution:
    """`Name(name, ...)` adds a variable to the model in context, and `Name.dist(...)` gives one outside any model."""

    def __new__(cls, name: str, **arguments: Any) -> TensorVariable:
        options = {key: arguments.pop(key) for key in _OF_THE_VARIABLE if key in arguments}
        parameters, methods = cls.parts(**arguments)
        variable = pm.CustomDist(name, *map(as_tensor, parameters), class_name=cls.__name__, **methods, **options)
        return keep_methods_in_pickles(variable)

    @classmethod
    def dist(cls, **arguments: Any) -> TensorVariable:
        options = {key: arguments.pop(key) for key in _OF_THE_VARIABLE if key in arguments}
        parameters, methods = cls.parts(**arguments)
        variable = pm.CustomDist.dist(*map(as_tensor, parameters), class_name=cls.__name__, **methods, **options)
        return keep_methods_in_pickles(variable)

    @staticmethod
    def parts(*_: Any, **arguments: Any) -> tuple[list[Any], dict[str, Any]]:
        """The parameters, and the `logp`, `signature` and way to draw, as `pm.CustomDist` takes them."""
        raise NotImplementedError


class _Require(CheckAndRaise):
    def infer_shape(self, *_: Any) -> Any:
        raise ShapeError  # so that nothing uses the value's shape before the check, and fails more obscurely


def require(value: Any, condition: Any, message: str) -> TensorVariable:
    """`value`, or a ValueError when it is computed. `pm.set_data` can leave data that do not go together."""
    advice = "Set all the data together, as in pm.set_data(**fit.data_for(table))."
    return _Require(ValueError, f"{message} {advice}")(value, pt.all(condition))


def missing_data(name: str, dim: str, rows: np.ndarray) -> TensorVariable:
    """A flat latent value for each of some `rows`, whose density is part of a likelihood.

    Predictive samplers draw them, to no purpose.
    """
    pm.Data(f"{dim}_row", rows, dims=dim)  # by which `pm.set_data` can change their number
    return keep_methods_in_pickles(pm.CustomDist(name, logp=pt.zeros_like, random=_standard_normal, dims=dim))


def _standard_normal(rng: Any = None, size: Any = None) -> Any:
    return rng.standard_normal(size)
