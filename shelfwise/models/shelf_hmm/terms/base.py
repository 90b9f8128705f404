"""What every term has in common."""

import dataclasses
import json
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np

from shelfwise.core.priors import Prior
from shelfwise.data.errors import InputError
from shelfwise.data.options import require_choice
from shelfwise.data.parsing.headers import snake_case
from shelfwise.models.shelf_hmm.terms.periods import Levels, Periods

State = Mapping[str, np.ndarray]  # each with a row for every series
_KINDS: dict[str, type["Term"]] = {}  # by the name under which each is saved


class Coefficient(NamedTuple):
    """One of a store's parameters, named `block`(`label`). It multiplies a `column` in a `row` of a `predictor`."""

    block: str
    label: str | None  # None for a block that is one number
    predictor: str
    column: int
    row: int = 0


class Term:
    """The base of every term. A subclass writes `columns`; and if they depend on earlier sales, `learn` and `step`.

    Its class attributes are `on`, the predictor or a tuple of them; `reads`, the columns of the sales that it needs;
    and `prior` and `scale_prior`, of its coefficients' means and of their sds between stores.

    Args:
        **settings: Other values for any class attributes, such as `on="run_out"`. They are saved as JSON.

    >>> class Payday(sw.terms.Term):
    ...     def columns(self, periods, state):
    ...         return {"payday": periods.dates.day <= 3}
    >>> Payday(on="run_out")
    Payday(on='run_out')
    """

    on: str | Sequence[str] = "demand"
    reads: Sequence[str] = ()
    prior = Prior("Normal", mu=0, sigma=1)
    scale_prior = Prior("HalfNormal", sigma=0.3)

    choices: ClassVar[tuple[str, ...]] = ("demand", "run_out", "stay_out")
    # Whose counts of the same period it reads. A simulated path has none of those, so it cannot move such a term.
    others: ClassVar[Literal["stores", "products"] | None] = None
    follows_replicates: ClassVar[bool] = True  # whether a predictive check moves it by the simulated sales

    def __init__(self, **settings: Any) -> None:
        for name in settings.keys() - set(dir(self)):
            raise InputError(f"{type(self).__name__} has no setting {name!r}. Give its class a default for it.")
        vars(self).update(settings)

    def __init_subclass__(cls) -> None:
        taken = _KINDS.get(cls.__name__)
        if taken is not None and taken.is_built_in() and not cls.is_built_in():
            raise InputError(f"{cls.__name__} is the name of one of shelfwise's own terms. Choose another.")
        _KINDS[cls.__name__] = cls

    def learn(self, periods: Periods) -> Mapping[str, Any]:
        """Give the state before the first period, with any constants that are learned from the fitted sales.

        Args:
            periods: All the fitted ones of one product.

        Returns:
            By name, a number, or an array with one for each store. A store that was not fitted gets their mean.

        >>> class LastSales(sw.terms.Term):
        ...     def learn(self, periods):
        ...         return {"last": 0.0, "mean": periods.counts.mean(axis=1)}
        """
        return {}

    def columns(self, periods: Periods, state: State) -> Mapping[str, Any]:
        """Give the term's columns. A period's may depend only on its date, on its own row's columns, and on the state.

        Args:
            periods: Any stretch of fitted, later or simulated ones. Their counts are hidden.
            state: As it stood before each period. Every entry broadcasts to (series, period).

        Returns:
            By label, numbers that broadcast to (series, period). They should be near 0 in an ordinary period.

        >>> class LastSales(sw.terms.Term):
        ...     def columns(self, periods, state):
        ...         return {"last_sales": np.log((state["last"] + 1) / (state["mean"] + 1))}
        """
        raise InputError(f"{type(self).__name__} needs a method columns(self, periods, state) that gives a dict.")

    def step(self, period: Periods, state: State) -> Mapping[str, Any]:
        """Move the state on by one period, in fitting, nightly scoring, forecasts, checks and simulation alike.

        Args:
            period: One, so its arrays are shaped (series, 1).
            state: Before it, with the same shape.

        Returns:
            The entries that change.

        >>> class LastSales(sw.terms.Term):
        ...     def step(self, period, state):
        ...         return {"last": np.where(period.exposure > 0, period.counts, state["last"])}
        """
        return {}

    def steps(self, periods: Periods, state: State) -> State:
        """The entries that move, after each period. A term that can find them all at once writes this, not `step`."""
        moved: dict[str, np.ndarray] = {}
        for t in range(len(periods.numbers) if self.has_memory else 0):
            now = {**state, **{name: x[:, t - 1 : t] for name, x in moved.items()}}
            changed = self.step(periods.take(periods=slice(t, t + 1)), _copied(now))
            if not isinstance(changed, Mapping):
                raise InputError(f"The step of {self!r} must return a dict of the entries that change.")
            for name in changed.keys() - state.keys():
                raise InputError(f"The step of {self!r} gives {name!r}. Give its first value in learn.")
            for name in changed.keys() - moved.keys():
                moved[name] = np.repeat(state[name], len(periods.numbers), axis=1)
            for name, values in moved.items():
                values[:, t : t + 1] = changed.get(name, now[name])
        return moved

    def follow(self, periods: Periods, state: State) -> tuple[Mapping[str, Any], State]:
        """The columns of some periods, and the state after the last."""
        moved = self.steps(periods, state)
        before = {**state, **{name: preceding(state[name], x) for name, x in moved.items()}}
        hidden = dataclasses.replace(periods, counts=np.broadcast_to(np.nan, periods.counts.shape))
        return self.columns(hidden, before if self.is_built_in() else _copied(before)), {
            **state,
            **{name: x[:, -1:].copy() for name, x in moved.items()},
        }

    def coefficients(self, labels: Sequence[str], states: Sequence[str]) -> Iterator[Coefficient]:
        """For its columns, in a model with these states."""
        for predictor in self.predictors:
            for column, label in enumerate(labels):
                yield Coefficient(self.block(predictor), None if [*labels] == [self.key] else label, predictor, column)

    def block(self, predictor: str) -> str:
        """The name of its coefficients in the posterior, and of their prior."""
        return f"{self.key}_effect" if predictor == "demand" else f"{predictor}_by_{self.key}"

    def differs_by(self, predictor: str) -> Literal["shelf", "store"] | None:
        """Say who has coefficients of their own in the default model: each shelf, each store, or neither."""
        if self.is_built_in():
            return None
        return "shelf" if predictor == "demand" else "store"

    @property
    def key(self) -> str:
        return re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "_", type(self).__name__).lower()

    @property
    def predictors(self) -> tuple[str, ...]:
        return (self.on,) if isinstance(self.on, str) else tuple(self.on)

    @property
    def sources(self) -> list[str]:
        """`reads`, under the names that the reader gives to columns."""
        return [snake_case(name) for name in ([self.reads] if isinstance(self.reads, str) else self.reads)]

    @property
    def has_memory(self) -> bool:
        return type(self).step is not Term.step or type(self).steps is not Term.steps

    @classmethod
    def is_built_in(cls) -> bool:
        return cls.__module__.startswith("shelfwise.")

    def check(self) -> None:
        for predictor in self.predictors or [None]:
            require_choice(f"on, of {type(self).__name__},", predictor, self.choices)
        try:
            hash(self)
        except TypeError:
            raise InputError(f"{self!r} cannot be saved. Give it only numbers, text, lists and priors.") from None

    def to_json(self) -> dict[str, Any]:
        """With the defaults of a user's class, which may have been edited by the time that the fit is loaded."""
        classes = [x for x in type(self).__mro__[::-1] if issubclass(x, Term) and not x.is_built_in()]
        defaults = {name: x for own in classes for name, x in vars(own).items() if not name.startswith("_")}
        settings = {name: x for name, x in defaults.items() if isinstance(x, str | int | float)} | vars(self)
        saved = {name: {"Prior": x.to_json()} if isinstance(x, Prior) else x for name, x in settings.items()}
        return {"kind": type(self).__name__, "settings": saved}

    @staticmethod
    def from_json(saved: Mapping[str, Any]) -> "Term":
        if saved["kind"] not in _KINDS:
            raise InputError(
                f"This fit has the term {saved['kind']}. Define or import that class first; on the command line, name "
                "its module with --import."
            )
        term = object.__new__(_KINDS[saved["kind"]])
        for name, x in saved["settings"].items():
            value = (
                Prior(**x["Prior"]) if isinstance(x, dict) and "Prior" in x else tuple(x) if isinstance(x, list) else x
            )
            if term.is_built_in() or value != getattr(term, name, ...):
                setattr(term, name, value)
        return term

    def __hash__(self) -> int:
        return hash(json.dumps(self.to_json(), sort_keys=True))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Term) and hash(self) == hash(other)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{name}={x!r}' for name, x in vars(self).items())})"


class ColumnTerm(Term):
    """A function of one column, whose `basis` takes NumPy and PyTensor alike. So it follows `pm.set_data`."""

    name: str

    @property
    def sources(self) -> list[str]:
        return [self.name]

    def labels(self, levels: Levels | None) -> list[str]:
        raise NotImplementedError

    def basis(self, values: Any, state: State, levels: Levels | None) -> Any:
        """(..., column), for the column's values. A price comes as a multiple of the store's mean price."""
        raise NotImplementedError

    def inputs(self, periods: Periods) -> np.ndarray:
        return periods[self.name] / (periods.usual["price"] if self.name == "price" else 1)

    def columns(self, periods: Periods, state: State) -> dict[str, np.ndarray]:
        levels = periods.levels.get(self.name)
        found = self.basis(self.inputs(periods), state, levels)
        return dict(zip(self.labels(levels), np.moveaxis(found, -1, 0), strict=True))


def _copied(state: State) -> State:
    """A user's method may change its arrays in place."""
    return {name: x.copy() for name, x in state.items()}


def preceding(first: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Values before each period, from those `after` each."""
    return np.concatenate([first, after[:, :-1]], axis=1)


def indicators(values: Any, levels: Levels) -> Any:
    """(..., level): 1.0 or 0.0. PyTensor has no elementwise `==`."""
    return (abs(values[..., None] - np.array(list(levels), float)) < 0.5).astype("float64")
