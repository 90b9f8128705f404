"""What every model's frozen settings have in common."""

import dataclasses
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Self

from shelfwise.inference.display import facts_html
from shelfwise.inference.priors import Prior

Priors = Mapping[str, Prior] | tuple[tuple[str, Prior], ...]


@dataclass(frozen=True, repr=False)
class Settings:
    """Subclasses are frozen dataclasses with a `priors` field, which they keep as a sorted tuple."""

    def _settle(self, **values: Any) -> None:
        for name, value in values.items():
            object.__setattr__(self, name, value)

    def _readable(self) -> dict[str, Any]:
        return {**vars(self), "priors": dict(vars(self)["priors"])}

    def __repr__(self) -> str:
        fields = [x for x in dataclasses.fields(self) if not x.kw_only or getattr(self, x.name) != x.default]
        return f"{type(self).__name__}({', '.join(f'{x.name}={self._readable()[x.name]!r}' for x in fields)})"

    def _repr_html_(self) -> str:
        shown = {name: "default" if value in (None, {}) else value for name, value in self._readable().items()}
        return facts_html(type(self).__name__, shown)

    def to_json(self) -> dict[str, Any]:
        return {**vars(self), "priors": {name: x.to_json() for name, x in self._readable()["priors"].items()}}

    @classmethod
    def from_json(cls, saved: Mapping[str, Any]) -> Self:
        return cls(**{**saved, "priors": {name: Prior(**prior) for name, prior in saved["priors"].items()}})


def as_names(names: Iterable[str]) -> tuple[str, ...]:
    """One name alone is not a list of its letters."""
    return (names,) if isinstance(names, str) else tuple(map(str, names))
