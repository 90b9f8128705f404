"""How the shelf model takes the route that every model shares, from its data to draws."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, cast

import numpy as np
import xarray as xr

from shelfwise.core.fit import Predictive
from shelfwise.core.model import Sample
from shelfwise.core.own_draws import OtherLikelihood, fit_of_draws
from shelfwise.data.errors import InputError
from shelfwise.data.readers.partitions import ByProduct
from shelfwise.data.tables import end_of
from shelfwise.inference.convergence import of_approximation
from shelfwise.inference.draws import labelled
from shelfwise.inference.laplace import MANY_STEPS, approximate
from shelfwise.inference.sampling import Density, Sampling, sample_nuts, seed_for
from shelfwise.models.shelf_hmm.data import ShelfData
from shelfwise.models.shelf_hmm.forecast.paths import replicates
from shelfwise.models.shelf_hmm.model import retailer_model
from shelfwise.models.shelf_hmm.results import ShelfResults
from shelfwise.models.shelf_hmm.sampling.draws import explained, rounded
from shelfwise.models.shelf_hmm.settings import Changes, ShelfSettings
from shelfwise.models.shelf_hmm.states.adjustment import Adjustment
from shelfwise.models.shelf_hmm.states.parameters import PointParameters
from shelfwise.models.shelf_hmm.terms.clock import Clock
from shelfwise.models.shelf_hmm.terms.signals import SIGNALS

if TYPE_CHECKING:
    import pymc as pm

_TUNE = 300  # the chains start near the mode, in coordinates that leave little to learn
_MOST_ROWS_FOR_NUTS = 2000  # of the default model, which then take about a minute on two cores


class NeedsPaper(InputError):
    """A subclass's `define` asks for what only the paper's model has, and so its data are read for that."""


@dataclass(frozen=True, repr=False)
class ShelfModel(ShelfSettings[ShelfData, ShelfResults]):
    """The part of `ShelfHMM` that users do not call."""

    methods: ClassVar[tuple[str, ...]] = ("nuts", "fast")
    data_type: ClassVar[Any] = ShelfData
    fit_type: ClassVar[Any] = ShelfResults

    def define(self, data: ShelfData, forward: str = "numba", **changes: Any) -> "pm.Model":
        import pymc as pm

        from shelfwise.models.shelf_hmm.design.columns import add_columns
        from shelfwise.models.shelf_hmm.paper import paper_model

        if not data.is_moving:
            return paper_model(data, forward, **changes)
        if changes:
            raise NeedsPaper(f"{', '.join(changes)} can only be given to the paper's model. Use ShelfHMM(states=3).")
        with pm.Model(coords=data.coords) as model:
            columns = add_columns(data.layout, data.design)
            if self.calibrate is False:
                columns = columns._replace(inspected=-1)
            retailer_model(data.hierarchy, data.priors, columns, forward)
        return model

    @property
    def _is_redefined(self) -> bool:
        return type(self).define is not ShelfModel.define

    @property
    def pools(self) -> bool:
        if self.pool and self._is_redefined:
            raise InputError(f"Pooling knows only models made of terms, and {type(self).__name__} has its own define.")
        return super().pools and not self._is_redefined

    def changes_in(self, data: ShelfData) -> Changes:
        if not self._is_redefined:
            return "nothing"
        from shelfwise.inference.external import what_differs
        from shelfwise.models.shelf_hmm.backends.graph import require_same_data

        own = super().standalone(data)
        if (changes := what_differs(ShelfModel().standalone(data), own)) == "likelihood" and not data.is_moving:
            require_same_data(own, data.layout, data.design)
        return changes

    def fit_of_draws(self, data: ShelfData, idata: Any, sampled: "pm.Model | None") -> ShelfResults:
        """Take the user's draws. For the paper's model, the one that they `sampled` may have another likelihood."""
        from shelfwise.models.shelf_hmm.backends.graph import require_same_data

        try:
            return cast(ShelfResults, fit_of_draws(data, idata, self.standalone(data), sampled))
        except OtherLikelihood:
            if sampled is None or data.is_moving:
                raise
        require_same_data(sampled, data.layout, data.design)
        data.changes, data.given = "given likelihood", sampled
        return cast(ShelfResults, fit_of_draws(data, idata, sampled, sampled))

    def standalone(self, data: ShelfData, *options: Any) -> "pm.Model":
        if vars(data).get("changes") != "given likelihood":
            return super().standalone(data, *options)
        if data.given is None:
            raise InputError(
                f"The fit of product {data.sales.products[0]!r} has a likelihood of your own, which a saved fit does "
                "not keep. Give it again, as in from_idata(sales, fit.posterior, model=my_model)."
            )
        return data.given

    def density(self, data: ShelfData) -> Density:
        if data.is_moving:
            return data.as_retailer() if data.changes == "nothing" else super().density(data)

        from shelfwise.models.shelf_hmm.sampling.coordinates import coordinates, of_changed_model
        from shelfwise.models.shelf_hmm.sampling.fused import fused_posterior

        model = self.standalone(data)
        return (
            coordinates(fused_posterior(model, data), data)
            if data.changes == "nothing"
            else of_changed_model(model, data)
        )

    def sampling(self, data: ShelfData, options: Mapping[str, Any]) -> Sampling:
        rows = int(data.design.panel.observed.sum())
        if data.is_moving:
            return self._check(self._with_method(options, rows)).for_size(0, careful=0.85)
        return self._check(options).for_size(rows, careful=0.85)

    def _for_table(self, options: Mapping[str, Any], sales: ByProduct, until: str | None) -> Sampling:
        """Choose for all the products at once."""
        if self.takes_paper(sales.columns):
            return self._check(options)
        first, last = sales.calendar.number([sales.first_date, sales.last_date])
        if until is not None:
            last = min(last, sales.calendar.number([end_of(until)])[0])
        return self._check(self._with_method(options, len(sales.series) * (last - first + 1)))

    def _with_method(self, options: Mapping[str, Any], rows: int) -> Mapping[str, Any]:
        """Choose the fast method for many rows of the default model, unless the options or a `define` need NUTS."""
        given = {name for name, value in options.items() if value is not None} - {"draws"}
        if rows > _MOST_ROWS_FOR_NUTS and not given and not self._is_redefined:
            return {**options, "method": "fast"}
        return options

    def sample(self, data: ShelfData, sampling: Sampling, seed: int, cores: int | None, progress: bool) -> Sample:
        seed = seed_for(seed, data.sales.products[0])
        if data.is_moving and data.changes == "nothing":
            return cast(Sample, data.density.sample(sampling, seed, cores, progress))
        if sampling.method != "fast" and data.changes == "nothing":
            drawn = super().sample(data, sampling, seed, cores, progress)
            return drawn._replace(posterior=rounded(drawn.posterior, data.layout))
        if sampling.method != "fast":
            from shelfwise.models.shelf_hmm.sampling.coordinates import for_sampling_changed

            draws, statistics = sample_nuts(
                for_sampling_changed(data), sampling, seed=seed, cores=cores, progress=progress
            )
            return Sample(labelled(draws, sampling.chains, *self.labels(data)), statistics)
        if data.changes != "nothing":
            raise InputError(
                f"method='fast' knows only models made of terms, and {type(self).__name__}.define changes the "
                f"{data.changes}. Use method='nuts', or write the change as a term or among `priors`."
            )
        # Rare stockouts are what skews a posterior. By the hour there are many, and the priors are tight.
        is_skewed = not {Clock(), SIGNALS["depletion"]} <= set(data.encoding.terms)
        rng, steps = np.random.default_rng(seed), MANY_STEPS * is_skewed
        found = approximate(data.log_likelihood, data.mode, data.population_prior, sampling.draws, rng, steps)
        draws = {
            **data.layout.split(found.mean),
            **data.layout.split(found.scale, "_scale"),
            "store_parameters": found.theta,
        }
        return Sample(labelled(draws, 1, *self.labels(data)), xr.Dataset(), of_approximation(data.mode.converged))

    def sampled_fit(
        self, data: ShelfData, sampling: Sampling, seed: int, cores: int | None, progress: bool
    ) -> ShelfResults:
        fit = super().sampled_fit(data, sampling, seed, cores, progress)
        if not fit.data.is_moving:
            fit.convergence = explained(fit.convergence, fit.posterior, fit.data)
        return fit

    def restore(self, header: Mapping[str, Any], groups: Mapping[str, xr.Dataset]) -> ShelfResults:
        fit = super().restore(header, groups).adjusted(Adjustment(**header.get("adjustment", {})))
        if "point" in groups:
            fit.point = PointParameters.of(fit.stores, groups["point"]["theta"].values)
        return fit

    def labels(self, data: ShelfData) -> tuple[Mapping[str, Any], Mapping[str, Any]]:
        if data.changes == "nothing":
            return data.hierarchy.dims if data.is_moving else data.layout.dims, data.coords
        model = self.standalone(data)
        return model.named_vars_to_dims, model.coords

    def predictive(self, data: ShelfData, draws: Mapping[str, np.ndarray], rng: np.random.Generator) -> Predictive:
        backend = data.backend(draws)
        return _as_sold(data, replicates(rng, backend, backend.theta(draws), data.design, as_fitted=True))

    def predictive_of_prior(
        self, data: ShelfData, draws: Mapping[str, np.ndarray], rng: np.random.Generator
    ) -> Predictive:
        backend = data.backend(draws)
        return _as_sold(data, replicates(rng, backend, backend.theta(draws), data.design))

    def _check(self, options: Mapping[str, Any]) -> Sampling:
        sampling = Sampling.of(options, tune=_TUNE)
        if sampling.method == "fast" and self.covariance == "full":
            raise InputError("method='fast' has no full covariance. Use method='nuts', or covariance='diagonal'.")
        return sampling


def _as_sold(data: ShelfData, demand: np.ndarray) -> Predictive:
    counts = np.minimum(demand, data.design.panel.stock)
    return Predictive(data.observations, counts[:, data.design.informative])
