"""A fit's draws. Those that follow from the sampled ones are worked out when they are asked for, and are not saved."""

from typing import Any, Self

import xarray as xr

from shelfwise.core.dataset import Dataset


class Posterior(xr.Dataset):
    __slots__ = ("_fitted",)

    @classmethod
    def of(cls, draws: xr.Dataset, data: Dataset) -> Self:
        posterior = cls(draws.data_vars, draws.coords, draws.attrs)
        posterior._fitted = data
        return posterior

    def __getattr__(self, name: str) -> Any:
        """xarray would look any missing attribute up as a variable, which here builds a model."""
        if name.startswith("_") or name not in (*self.variables, *self.dims, *self.attrs):
            raise AttributeError(f"The posterior has no attribute {name!r}.")
        return super().__getattr__(name)

    def __getitem__(self, key: Any) -> Any:
        try:
            return super().__getitem__(key)
        except KeyError:
            if not hasattr(self, "_fitted"):  # a copy or a selection
                raise
        from shelfwise.inference.groups import with_deterministics

        return with_deterministics(self._fitted.model.standalone(self._fitted), self.copy())[key]
