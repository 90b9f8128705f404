"""The names under which models are saved. A name is kept for ever, wherever its class moves."""

from collections.abc import Mapping
from importlib import import_module
from typing import Any

import xarray as xr

from shelfwise.core.fit import Fit
from shelfwise.data.errors import InputError

MODELS: dict[str, Any] = {}  # filled as each subclass of `Model` is defined
_MODULES = {
    "shelf_hmm": "retail.api",
    "shelf_calibration": "retail.api",
    "audit": "models.audit",
    "substitution": "models.substitution",
    "demand": "models.fill_rate",
    "fill_rate_correction": "models.fill_rate",
    "stockout_response": "models.newsvendor",
    "season_sales": "models.newsvendor",
}


def register(kind: str, model: type) -> None:
    if kind in _MODULES and not model.__module__.startswith("shelfwise."):
        raise InputError(f"The kind {kind!r} is one of shelfwise's own. Choose another for {model.__name__}.")
    MODELS[kind] = model


def restore(header: Mapping[str, Any], groups: Mapping[str, xr.Dataset], path: object) -> Fit[Any]:
    """Give the fit in an opened file."""
    return model_of(header, path).restore(header, groups)


def model_of(header: Mapping[str, Any], path: object) -> Any:
    kind = header["kind"]
    if kind in _MODULES:
        import_module(f"shelfwise.{_MODULES[kind]}")
    if kind not in MODELS:
        raise InputError(
            f"{path}: this version has no model {kind!r}. Define or import its class, or upgrade shelfwise."
        )
    return MODELS[kind].from_json(header["model"])
