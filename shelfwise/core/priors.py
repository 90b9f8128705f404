"""Priors that a user can replace by name, and that a fit file can hold without pickling."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from shelfwise.data.errors import InputError

Support = Literal["real", "positive", "unit"]


class _Family(NamedTuple):
    support: Support
    parameters: tuple[str, ...]  # PyMC's names
    scipy_name: str
    scipy_arguments: Callable[..., tuple[Any, ...]]


_FAMILIES = {
    "Normal": _Family("real", ("mu", "sigma"), "norm", lambda mu, sigma: (mu, sigma)),
    "StudentT": _Family("real", ("nu", "mu", "sigma"), "t", lambda nu, mu, sigma: (nu, mu, sigma)),
    "Laplace": _Family("real", ("mu", "b"), "laplace", lambda mu, b: (mu, b)),
    "HalfNormal": _Family("positive", ("sigma",), "halfnorm", lambda sigma: (0, sigma)),
    "HalfCauchy": _Family("positive", ("beta",), "halfcauchy", lambda beta: (0, beta)),
    "Exponential": _Family("positive", ("lam",), "expon", lambda lam: (0, 1 / lam)),
    "LogNormal": _Family("positive", ("mu", "sigma"), "lognorm", lambda mu, sigma: (sigma, 0, np.exp(mu))),
    "Gamma": _Family("positive", ("alpha", "beta"), "gamma", lambda alpha, beta: (alpha, 0, 1 / beta)),
    "Beta": _Family("unit", ("alpha", "beta"), "beta", lambda alpha, beta: (alpha, beta)),
    "InverseGamma": _Family("positive", ("alpha", "beta"), "invgamma", lambda alpha, beta: (alpha, 0, beta)),
}


@dataclass(frozen=True, init=False, repr=False)
class Prior:
    """A prior that replaces one of a model's own, and that can be saved with the fit.

    Args:
        family: PyMC's name. For any number, "Normal", "StudentT" or "Laplace"; for a positive one, "HalfNormal",
            "HalfCauchy", "Exponential", "LogNormal", "Gamma" or "InverseGamma"; for a share, "Beta".
        **parameters: Under PyMC's names: a number each, or a list with one per element.

    >>> Prior("Normal", mu=-5, sigma=1)
    Prior('Normal', mu=-5.0, sigma=1.0)
    """

    family: str
    parameters: tuple[tuple[str, float | tuple[float, ...]], ...]

    def __init__(self, family: str, **parameters: Any) -> None:
        if family not in _FAMILIES:
            raise InputError(f"There is no prior family {family!r}. Choose from: {', '.join(_FAMILIES)}.")
        names = _FAMILIES[family].parameters
        if set(parameters) != set(names):
            raise InputError(f"A {family} prior takes exactly: {', '.join(names)}.")
        object.__setattr__(self, "family", family)
        object.__setattr__(self, "parameters", tuple((n, _checked(family, n, parameters[n])) for n in names))

    def __repr__(self) -> str:
        return f"Prior({self.family!r}, {', '.join(f'{name}={value}' for name, value in self.parameters)})"

    @property
    def support(self) -> Support:
        """The values that it allows: "real", "positive" or "unit"."""
        return _FAMILIES[self.family].support

    @property
    def size(self) -> int:
        return max(np.size(value) for _, value in self.parameters)

    def to_scipy(self) -> Any:
        """Give the same distribution in SciPy, to plot it or take its quantiles.

        Returns:
            A frozen distribution.

        >>> sw.Prior("Beta", alpha=1, beta=9).to_scipy().ppf([0.05, 0.95]).round(3)
        array([0.006, 0.283])
        """
        from scipy import stats

        family = _FAMILIES[self.family]
        values = (np.asarray(value) for _, value in self.parameters)
        return getattr(stats, family.scipy_name)(*family.scipy_arguments(*values))

    def centre_and_spread(self) -> tuple[Any, Any]:
        """Describe it by the Normal that has the same central 68%.

        Returns:
            That Normal's mean and sd.

        >>> sw.Prior("Normal", mu=-5, sigma=1).centre_and_spread()
        (-5.0, 1.0)
        """
        if self.family == "Normal":
            return self.parameters[0][1], self.parameters[1][1]
        low, high = self.to_scipy().ppf([[0.158655], [0.841345]])
        return (low + high) / 2, (high - low) / 2

    def moments(self) -> tuple[Any, Any]:
        """Its mean and variance; or if its tails are too heavy to have them, those of `centre_and_spread`."""
        (mean, variance), (centre, spread) = self.to_scipy().stats(), self.centre_and_spread()
        return (mean, variance) if np.isfinite(variance).all() else (centre, np.square(spread))

    def to_variable(self, name: str, dims: tuple[str, ...] | None = None) -> Any:
        """Add it to the PyMC model in context.

        Args:
            name: The variable's.
            dims: Its dims, if it is not one number.

        Returns:
            The random variable.

        >>> with pm.Model():
        ...     rate = sw.Prior("Gamma", alpha=4, beta=1).to_variable("rate")
        """
        import pymc as pm

        return getattr(pm, self.family)(name, dims=dims, **{key: np.asarray(x) for key, x in self.parameters})

    def to_reusable(self, name: str, dims: tuple[str, ...] | None = None) -> Any:
        """Add it as `to_variable` does, with its numbers as `pm.Data`, so that one compilation serves all their values.

        Args:
            name: The variable's. Each number is named after it, as in `rate_alpha`.
            dims: Its dims, if it is not one number.

        Returns:
            The random variable.

        >>> with pm.Model():
        ...     rate = sw.Prior("Gamma", alpha=4, beta=1).to_reusable("rate")
        ...     pm.set_data({"rate_alpha": 2})
        """
        import pymc as pm

        shape = [len(pm.modelcontext(None).coords[dim]) for dim in dims or ()]
        if self.size > 1 and self.size != (shape or [1])[-1]:
            raise InputError(f"The prior for {name!r} has {self.size} values. Give one, or {(shape or [1])[-1]}.")
        numbers = {
            key: pm.Data(f"{name}_{key}", np.full(shape, np.squeeze(x), float), dims=dims) for key, x in self.parameters
        }
        return getattr(pm, self.family)(name, dims=dims, **numbers)

    def with_element(self, position: int, size: int, other: "Prior") -> "Prior":
        """This prior for `size` elements, but for one that has the `other`, which is of the same family."""
        numbers = {key: np.full(size, x) for key, x in self.parameters}
        for key, x in other.parameters:
            numbers[key][position] = np.squeeze(x)
        return Prior(self.family, **numbers)

    def to_json(self) -> dict[str, Any]:
        return {"family": self.family, **dict(self.parameters)}


Priors = Mapping[str, Prior] | tuple[tuple[str, Prior], ...]


def _checked(family: str, name: str, value: Any) -> float | tuple[float, ...]:
    try:
        numbers = tuple(float(number) for number in np.ravel(value))
    except (TypeError, ValueError):
        numbers = ()
    if not numbers or not all(math.isfinite(x) and (x > 0 or name == "mu") for x in numbers):
        kind = "finite" if name == "mu" else "positive"
        raise InputError(f"{name} of a {family} prior must be a {kind} number or a list of them, not {value!r}.")
    return numbers if np.ndim(value) else numbers[0]


def to_real(values: Any, support: Support) -> np.ndarray:
    """Values on the sampler's scale: logarithms of positive ones, and log odds of shares."""
    from scipy.special import logit

    return np.asarray({"real": np.asarray, "positive": np.log, "unit": logit}[support](values))


def from_real(values: Any, support: Support) -> np.ndarray:
    from scipy.special import expit

    return np.asarray({"real": np.asarray, "positive": np.exp, "unit": expit}[support](values))


def checked_priors(given: Any, supports: Mapping[str, Support]) -> tuple[tuple[str, Prior], ...]:
    """A user's priors, checked against the names and supports that a model has, in a hashable form."""
    priors = dict(given or {})
    for name, prior in priors.items():
        if name not in supports:
            raise InputError(f"There is no prior called {name!r}. Choose from: {', '.join(supports)}.")
        if not isinstance(prior, Prior):
            raise InputError(f"Give the prior for {name!r} as, say, sw.Prior('Normal', mu=0, sigma=1).")
        if prior.support != supports[name]:
            fitting = [key for key, family in _FAMILIES.items() if family.support == supports[name]]
            raise InputError(f"{prior.family} does not suit {name!r}. Choose from: {', '.join(fitting)}.")
    return tuple(sorted(priors.items()))
