"""A model's data, checked and ready for its PyMC model."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any, Generic, Protocol, Self, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from shelfwise.core.fit_file import group_to_table, table_to_group
from shelfwise.core.priors import Prior
from shelfwise.data.errors import InputError
from shelfwise.data.tables import with_text_keys

if TYPE_CHECKING:
    import pymc as pm

# (values, the series that each belongs to) -> a number. A series' values are adjacent and in order of time.
Statistic = Callable[[np.ndarray, np.ndarray], float]
_GENERAL: dict[str, Statistic] = {
    "mean": lambda values, _: float(values.mean()),
    "sd": lambda values, _: float(values.std()),
    "share of zeros": lambda values, _: float((values == 0).mean()),
    "maximum": lambda values, _: float(values.max()),
}


class ModelSettings(Protocol):
    """What all data need of their `Model`, which imports them. A paper's data extend it with the settings they read."""

    def read(self, data: Any, /, *args: Any, **others: Any) -> Any: ...
    def standalone(self, data: Any, /, *options: Any) -> "pm.Model": ...
    def density(self, data: Any, /) -> Any: ...


Settings = TypeVar("Settings", bound=ModelSettings)


class Dataset(Generic[Settings]):
    """`tables` and `facts` (JSON) hold all that was read for `model`, so that a saved fit can make the rest again.

    This class takes one DataFrame as it is, as `rows`. Each paper's subclass reads and checks its own tables.
    """

    model: Settings
    quantity = "values"  # what the likelihood is of
    approximations: tuple[str, ...] = ()  # `pm.Data` that tune a numerical method

    def __init__(self, model: Settings, tables: Mapping[str, pd.DataFrame], facts: Mapping[str, Any]) -> None:
        self.model, self.tables, self.facts, self.source = model, dict(tables), dict(facts), str(facts["source"])

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.model, self.tables, self.facts)  # without what was compiled for it

    @classmethod
    def read(cls, model: Settings, source: Any) -> Self:
        if not isinstance(source, pd.DataFrame):
            raise InputError(f"Give a pandas DataFrame, not {type(source).__name__}.")
        return cls(model, {"rows": source.reset_index(drop=True)}, {"source": "the DataFrame"})

    def like(self, source: Any) -> Self:
        """Other observations, coded as these are."""
        return self.read(self.model, source)

    def for_same_model(self, source: Any, **others: Any) -> Self:
        """`like`, for the same `pm.Model`. Groups keep their places, and new ones follow them."""
        return self.model.read(source, **others) if others else self.like(source)

    def totals(self, values: np.ndarray) -> np.ndarray:
        """Simulated data, (draw, value), as (draw, observation)."""
        return values

    @cached_property
    def rows(self) -> pd.DataFrame:
        return self.tables["rows"]

    @property
    def default_priors(self) -> Mapping[str, Prior]:
        return {}

    @cached_property
    def priors(self) -> dict[str, Prior]:
        return {**self.default_priors, **dict(getattr(self.model, "priors", ()))}

    @cached_property
    def observations(self) -> pd.DataFrame:
        """As `Fit.observations`."""
        from shelfwise.inference.evaluate import observed_values

        return pd.DataFrame({"value": observed_values(self.model.standalone(self))})

    @property
    def dated_rows(self) -> pd.DataFrame:
        """What tells rows that were fitted from later ones, if it has a `date`."""
        return self.observations

    @property
    def statistics(self) -> Mapping[str, Statistic] | None:
        """For predictive checks. None stands for those of counts over time."""
        return _GENERAL

    @cached_property
    def density(self) -> Any:
        """`Model.density` of these data, kept for the retry and the marginal likelihood."""
        return self.model.density(self)

    def saved_parts(self) -> tuple[dict[str, Any], dict[str, xr.Dataset]]:
        return {"facts": self.facts}, {f"table_{name}": table_to_group(rows) for name, rows in self.tables.items()}

    @classmethod
    def restore(cls, model: Settings, header: Mapping[str, Any], groups: Mapping[str, xr.Dataset]) -> Self:
        """The inverse of `saved_parts`."""
        stored = {name.removeprefix("table_"): x for name, x in groups.items() if name.startswith("table_")}
        return cls(model, {name: with_text_keys(group_to_table(x)) for name, x in stored.items()}, header["facts"])
