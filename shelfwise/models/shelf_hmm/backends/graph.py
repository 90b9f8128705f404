"""The chains of a model that the user has changed, read off its `HiddenMarkov` variable.

Other periods are put to the graph through its `pm.Data`. That is sound only if each store's period depends on its own
data alone, which is tried on a stretch of the fitted sales. A graph that fails, such as one with a latent variable for
each date, serves the fitted periods and refuses others.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from pymc.distributions.moments.means import mean
from pymc.exceptions import UndefinedMomentException
from pytensor.graph.traversal import ancestors

from shelfwise.data.errors import InputError
from shelfwise.distributions import steady_state
from shelfwise.distributions.hidden_markov import chain_of, log_emissions
from shelfwise.inference.evaluate import sampler, vectorized
from shelfwise.inference.modes import NUMPY
from shelfwise.kernels.chains import Chains
from shelfwise.models.shelf_hmm.backends.base import Backend
from shelfwise.models.shelf_hmm.design.columns import data_values
from shelfwise.models.shelf_hmm.design.encoding import Design
from shelfwise.models.shelf_hmm.design.layout import Layout

_CELLS = 100_000  # periods of all stores and draws, evaluated at a time
_DRAWS_FOR_A_MEAN = 16  # under each posterior draw, where PyMC has no formula


class GraphBackend(Backend):
    """`theta` has the free variables that the chain depends on, end to end, and is the same for every store."""

    most_draws, batch = 250, 2**21

    def __init__(
        self, model: pm.Model, layout: Layout, fitted: Design, product: str, draws: Mapping[str, np.ndarray]
    ) -> None:
        self.model, self.layout, self.fitted, self.graph_of = model, layout, fitted, product
        self.values, variable = (
            data_values(layout, fitted),
            chain_of(model, "sales" if "sales" in model.named_vars else None),
        )
        initial, transition, self.emission, missing, _, allowed = variable.owner.op.dist_params(variable.owner)
        terms = log_emissions(model.rvs_to_values[variable], self.emission, missing, allowed)
        has_usual = model.named_vars_to_dims.get("transition") == ("store", "state", "to_state")
        usual = model["transition"] if has_usual else transition.mean(axis=-3)
        self.outputs = [initial, transition, terms, steady_state(usual)]
        with suppress(NotImplementedError, UndefinedMomentException):
            self.outputs.append(mean(self.emission))
        used = set(ancestors([*self.outputs, *self.emission.owner.inputs], blockers=model.free_RVs))
        self.shapes = {x: draws[x.name].shape[1:] for x in model.free_RVs if x in used}
        self.data = [x for x in model.data_vars if x in used and x.name in self.values]
        self.example = self.theta(draws)[-1][:, None]

    def __getstate__(self) -> dict[str, Any]:
        return {"layout": self.layout, "graph_of": self.graph_of}  # enough to save its filters; a pm.Model stays behind

    @cached_property
    def _evaluate(self) -> Callable[..., list[np.ndarray]]:
        return vectorized(self.outputs, [*self.shapes, *self.data])

    @cached_property
    def _sample(self) -> Callable[..., Iterator[list[np.ndarray]]]:
        return sampler([self.emission], [*self.shapes, *self.data])

    @cached_property
    def takes_other_periods(self) -> bool:
        steps = len(self.fitted.periods.numbers)
        stretch = slice(steps // 3, max(2 * steps // 3, 1))
        whole = self._arrays(self.example, self.fitted, on_fitted_dates=True)
        try:
            part = self._arrays(self.example[-1:], self.fitted.take([-1], stretch), on_fitted_dates=False)
        except (ValueError, IndexError, AssertionError):  # shapes that fit the fitted dates alone
            return False
        return all(np.allclose(x[-1:, :, stretch], y) for x, y in zip(whole[1:3], part[1:3], strict=True))

    def require_other_sales(self) -> None:
        if not self.takes_other_periods:
            dims, own = self.model.named_vars_to_dims, [*self.model.free_RVs, *self.model.data_vars]
            dated = [x.name for x in own if "date" in dims.get(x.name, ()) and x.name not in self.values]
            cause = ", ".join(dated) or "a constant array, or a function of several periods or stores,"
            raise InputError(
                f"The model of product {self.graph_of!r} knows only the fitted periods: {cause} has no values for "
                "others. Use the tables of the fitted periods, or write that part as a term."
            )

    def theta(self, draws: Mapping[str, np.ndarray]) -> np.ndarray:
        count = len(next(iter(draws.values())))
        flat = np.hstack([np.empty((count, 0)), *(draws[x.name].reshape(count, -1) for x in self.shapes)])
        return np.broadcast_to(flat[:, None], (count, len(self.fitted.periods.stores), flat.shape[1]))

    def chains(self, theta: np.ndarray, design: Design) -> Chains:
        initial, transition, terms, steady, *means = self._arrays(theta, design, not self.takes_other_periods)
        if not means:
            rng = np.random.default_rng(0)  # so that a table is the same each time
            means = [np.mean([self._draw_all(rng, theta, design) for _ in range(_DRAWS_FOR_A_MEAN)], axis=0)]
        rate = means[0] / design.panel.exposure.clip(1e-300)[:, None, :, None]
        by_period = (np.moveaxis(x, 2, -1) for x in (transition, terms, rate))
        return Chains(*(np.array(x, float, order="C") for x in (initial, *by_period, steady)))

    def draw(
        self, rng: np.random.Generator, theta: np.ndarray, design: Design, chains: Chains, at: tuple[Any, ...]
    ) -> np.ndarray:
        series, draw, state, period = at
        return np.asarray(self._draw_all(rng, theta, design)[series, draw, period, state])

    def _draw_all(self, rng: np.random.Generator, theta: np.ndarray, design: Design) -> np.ndarray:
        """(J, D, T, S)."""
        inputs, slots, dates = self._inputs(theta, design, not self.takes_other_periods)
        drawn = [x[own][:, dates] for (x,), own in zip(self._sample(rng, *inputs), slots, strict=True)]
        return np.asarray(_by_series(drawn, theta) * (design.panel.exposure > 0)[:, None, :, None])

    def _arrays(self, theta: np.ndarray, design: Design, on_fitted_dates: bool) -> list[np.ndarray]:
        """The `outputs`, each (J, D, ...), with any periods next."""
        inputs, slots, dates = self._inputs(theta, design, on_fitted_dates)
        stores, states = len(self.fitted.periods.stores), self.layout.structure.states
        steps = len((self.fitted if on_fitted_dates else design).periods.numbers)
        shapes = [(states,), (steps, states, states), (steps, states), (states,), (steps, states)]
        parts: list[list[np.ndarray]] = [[] for _ in self.outputs]
        for some in np.array_split(np.arange(len(slots)), min(len(slots), 1 + len(slots) * stores * steps // _CELLS)):
            for part, found, shape in zip(parts, self._evaluate(*(x[some] for x in inputs)), shapes, strict=False):
                found = found.reshape(len(some), *[1] * (len(shape) + 2 - found.ndim), *found.shape[1:])
                own = np.broadcast_to(found, (len(some), stores, *shape))[np.arange(len(some))[:, None], slots[some]]
                part.append(own[:, :, dates] if len(shape) > 1 else own)
        return [_by_series(np.concatenate(part), theta) for part in parts]

    def _inputs(
        self, theta: np.ndarray, design: Design, on_fitted_dates: bool
    ) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
        """The graph always has every fitted store, so each series is put in its own store's place.

        Gives the inputs of each evaluation, the places of that evaluation's series, and those of the periods.
        """
        numbers, fitted = design.periods.numbers, self.fitted.periods
        places = pd.Index(fitted.stores).get_indexer(design.periods.stores)
        if on_fitted_dates and numbers[-1] > fitted.numbers[-1]:
            self.require_other_sales()
        dates = numbers - (fitted.numbers[0] if on_fitted_dates else numbers[0])
        # Stores under the same draws share an evaluation. Simulated paths each have their own.
        is_shared = len(set(places)) == len(places) and bool((theta == theta[:1]).all())
        flat = theta[0] if is_shared else theta.reshape(-1, theta.shape[2])
        series = np.arange(len(theta))[None] if is_shared else np.repeat(np.arange(len(theta)), theta.shape[1])[:, None]
        ends = np.cumsum([0, *map(np.prod, self.shapes.values())]).astype(int)
        inputs = [
            flat[:, a:b].reshape(len(flat), *x) for (a, b), x in zip(pairwise(ends), self.shapes.values(), strict=True)
        ]
        given = data_values(self.layout, design)
        for variable in self.data:
            (own, dims), whole = given[variable.name], self.values[variable.name][0]
            if on_fitted_dates and "date" in dims:
                own, asked, axis = (whole[places] if "store" in dims else whole.copy()), own, dims.index("date")
                own.swapaxes(0, axis)[dates[dates >= 0]] = asked.swapaxes(0, axis)[dates >= 0]
            elif variable.name == "start":
                own = 0 * own  # earlier periods are missing too, and the passes take the design's own start
            if "store" in dims:
                others = whole if on_fitted_dates else np.repeat(own[:1], len(whole), axis=0)
                own, asked = np.repeat(others[None], len(series), axis=0), own
                own[np.arange(len(series))[:, None], places[series]] = asked[series]
            inputs.append(np.broadcast_to(own, (len(flat), *own.shape[-len(dims) :])))
        return inputs, np.broadcast_to(places[series], (len(flat), series.shape[1])), dates.clip(0)


def _by_series(found: Any, theta: np.ndarray) -> np.ndarray:
    """From (evaluation, its series, ...) to (J, D, ...)."""
    return np.asarray(np.swapaxes(found, 0, 1).reshape(*theta.shape[:2], *np.shape(found)[2:]))


def require_same_data(model: pm.Model, layout: Layout, fitted: Design) -> None:
    """A changed model must still be a hidden Markov model of these sales, with these states."""
    variable, values = chain_of(model, "sales" if "sales" in model.named_vars else None), data_values(layout, fitted)
    observed, counts = model.rvs_to_values[variable].eval(mode=NUMPY), values[layout.encoding.count_column][0]
    stores = list(model.coords.get("store") or fitted.periods.stores)
    if (
        observed.shape != counts.shape
        or (observed != counts)[~np.isnan(counts)].any()
        or stores != [*fitted.periods.stores]
    ):
        raise InputError(f"{variable.name} does not observe these sales, by store and date. Give those that it had.")
    for name in (x.name for x in model.data_vars if x.name in values):
        theirs, ours = model[name].get_value(), values[name][0]
        if theirs.shape != ours.shape or not np.allclose(theirs, ours, equal_nan=True):
            raise InputError(f"The model has other values of {name!r}. Give the data that it was built from.")
    if variable.owner.op.dist_params(variable.owner)[0].type.shape[-1] not in (None, layout.structure.states):
        raise InputError(f"{variable.name} does not have {layout.structure.states} states. Set `states` to match it.")
