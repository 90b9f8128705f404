"""The settings of the substitution model, and the calls that start from them."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, Literal, cast

import numpy as np

from shelfwise.core.fit import Predictive
from shelfwise.core.model import Model, Sample, as_names
from shelfwise.core.own_draws import Draws, fit_of_draws
from shelfwise.core.priors import Prior, Priors, checked_priors
from shelfwise.core.simulation import Simulation
from shelfwise.data.errors import InputError
from shelfwise.data.options import require_choice
from shelfwise.data.readers.amounts import amount
from shelfwise.data.readers.category import CategorySource
from shelfwise.data.tables import KEYS
from shelfwise.inference.draws import labelled
from shelfwise.inference.sampling import (
    Density,
    Sampling,
    require_whole,
    resolve_seed,
    sample_nuts,
    with_sampling_options,
)
from shelfwise.models.substitution.data import SUPPORTS, TOLERANCE, SubstitutionData
from shelfwise.models.substitution.design import PURCHASE, ROLES
from shelfwise.models.substitution.imputation import read_records
from shelfwise.models.substitution.imputed_fit import ImputedFit, fit_imputed
from shelfwise.models.substitution.results import SubstitutionFit
from shelfwise.models.substitution.simulate import simulate

if TYPE_CHECKING:
    import pymc as pm

_MANY_SHOCKS = 2000  # from which a gradient over tastes takes milliseconds


@dataclass(frozen=True, repr=False)
class SubstitutionLogit(Model[SubstitutionData, SubstitutionFit], kind="substitution"):
    """Customers who each buy one of the products still on the shelf, or nothing.

    It takes the table that `read_category` describes. A covariate is a column; "purchase" is 1 for every
    product, and a column of text, such as "product", gives an indicator for each value but the first.
    `docs/substitution.md` has the equations.

    Args:
        fixed: Covariates whose coefficient all of a store's customers share. With none here or in `random`,
            "purchase" and "product".
        random: Covariates whose coefficient varies between customers.
        store_traits: z of equation 2, which shift every coefficient's mean.
        covariance: Whether the random coefficients are independent ("diagonal") or correlated ("full").
        market_size: The customers in every store and period, in place of a `customers` column.
        ignore_stockouts: The paper's benchmark, in which every product carried is always on the shelf.
        instruments: Columns that move the opening stock but not demand. They add equation 12.
        priors: Replacements for `theta`, `taste_sd`, `nest_sd`, `shock_sd`, `stock_effect`, `stock_sd` or
            `shock_on_stock`.
        nests: A column that groups the products, such as "category". Customers switch within a group first.
            "purchase" makes one group of them all.
        shocks: Whether each product's demand has a shock in each period. Without them a large table fits far sooner,
            and its intervals are too narrow if demand does move by more than chance.

    >>> model = sw.SubstitutionLogit(fixed=["brand_1", "price"], random=["purchase"])
    >>> model
    SubstitutionLogit(fixed=('brand_1', 'price'), random=('purchase',))
    >>> size = {"products": 4, "stores": 4, "periods": 15, "customers": (40, 80), "stock": 12}
    >>> truth = model.simulate(**size, means={"purchase": -2.5}, seed=1)
    """

    methods: ClassVar[tuple[str, ...]] = ("nuts", "gibbs", "paper")
    data_type, fit_type = SubstitutionData, SubstitutionFit
    stand_ins: ClassVar[Mapping[str, str]] = {"sell_out_clock": "sold_out_at"}

    _: KW_ONLY
    fixed: Sequence[str] = ()
    random: Sequence[str] = ()
    store_traits: Sequence[str] = ()
    covariance: Literal["diagonal", "full"] = "diagonal"
    market_size: int | None = None
    ignore_stockouts: bool = False
    instruments: Sequence[str] = ()
    priors: Priors = ()
    nests: str | None = None
    shocks: bool = True

    def __post_init__(self) -> None:
        require_choice("covariance", self.covariance, ("diagonal", "full"))
        require_choice("ignore_stockouts", self.ignore_stockouts, (True, False))
        require_choice("shocks", self.shocks, (True, False))
        if self.nests is not None and not isinstance(self.nests, str):
            raise InputError(f"nests must be the name of one column, not {self.nests!r}.")
        if self.instruments and not self.shocks:
            raise InputError("Instruments explain part of the shocks. Keep those, or leave the instruments out.")
        if self.market_size is not None:
            require_whole("market_size", self.market_size, 1)
            self._replace(market_size=int(self.market_size))
        self._replace(**{role: as_names(getattr(self, role)) for role in ROLES})
        self._replace(priors=checked_priors(self.priors, SUPPORTS), ignore_stockouts=bool(self.ignore_stockouts))
        if not self.fixed and not self.random:
            self._replace(fixed=(PURCHASE, "product"))
        names = [*self.fixed, *self.random, *self.instruments]
        if repeated := [name for name in names if names.count(name) > 1]:
            raise InputError(f"{repeated[0]!r} is named twice. Keep it in one of fixed, random and instruments.")

    def define(self, data: SubstitutionData, method: str = "nuts") -> "pm.Model":
        from shelfwise.models.substitution.model import substitution_model

        self._require_method(method)
        return substitution_model(data, method)

    def _require_method(self, method: str) -> None:
        if self.nests and method in ("gibbs", "paper"):
            raise InputError(f"method={method!r} is the paper's, and knows no nests. Use method='nuts'.")

    def build(
        self, table: CategorySource, *, method: Literal["nuts", "gibbs", "paper"] = "nuts", level: int = 0
    ) -> "pm.Model":
        """Build the PyMC model (equations 1 to 4). Nothing is fitted.

        Args:
            table: As `read_category` takes it.
            method: "nuts" has a clock for each sell-out. "gibbs" has the order of `choices`, for `sw.SwapChoices`.
                "paper" has each customer's `tastes` too, for `sw.gibbs_steps`; it is for teaching, and `from_idata`
                takes no draws of it.
            level: A higher one averages over tastes more finely. `from_idata` takes it too, and says if one is needed.

        Returns:
            A plain `pm.Model`.

        >>> model.build(truth.data, method="gibbs").free_RVs
        [shock_sd, theta, taste_sd, shock, choices]
        """
        require_choice("method", method, self.methods)
        return self.define(self.read(table, level), method)

    def read(self, data: CategorySource, level: int = 0) -> SubstitutionData:  # type: ignore[override]
        require_whole("level", level, 0)
        checked = SubstitutionData.read(self, data)
        checked.set_quadrature(level=int(level))
        return checked

    @with_sampling_options
    def fit(  # type: ignore[override]
        self,
        table: CategorySource,
        *,
        seed: int | None = None,
        cores: int | None = None,
        progress: bool = True,
        tolerance: float = TOLERANCE,
        **sampling: Any,
    ) -> SubstitutionFit:
        """Find the posterior, and warn if it has not converged.

        NUTS works through the times of the sell-outs. `method` may be "gibbs", which swaps choices as the paper does
        (equation 11), or "paper", which also draws each customer's tastes.

        Args:
            table: As `read_category` takes it, with `customers` unless there is a `market_size`.
            tolerance: The average over tastes is refined until a finer one would move the whole log likelihood by less
                than this.

        Returns:
            A `SubstitutionFit`.

        >>> model.fit(truth.data, seed=1, progress=False).posterior["theta"].dims
        ('chain', 'draw', 'trait', 'covariate')
        """
        data = SubstitutionData.read(self, table)
        data.facts["tolerance"] = amount("tolerance", tolerance, least=1e-9)
        seed = data.facts["seed"] = resolve_seed(seed)  # also for the rough fit that whitens the coordinates
        return self.fit_data(data, seed, cores, progress, sampling)

    @with_sampling_options
    def fit_imputed(
        self,
        source: Any,
        *,
        products: Sequence[str] | None = None,
        customers: Prior | None = None,
        imputations: int = 8,
        seed: int | None = None,
        cores: int | None = None,
        progress: bool = True,
        **sampling: Any,
    ) -> ImputedFit:
        """Fit a category whose stock or customers nobody counted, once for each of several draws of them.

        Args:
            source: The shelf model's fits, by the day or the hour, whose state paths say which shelves were empty. Or
                a table as for `fit`, which need not have `customers`.
            products: Those of one category. By default all.
            customers: The prior of their number for each unit sold, LogNormal(ln 10, 0.5) by default. The sales do not
                update it. From period to period they follow `store_tickets`, or else the store, weekday and hour.
            imputations: How many draws. With fewer, intervals are too narrow where the shelves' states are in doubt.

        Returns:
            An `ImputedFit`, which pools them.

        >>> sales = sw.studies.Category(stores=2, products=3, seed=1).run(90)[0]
        >>> shelves = sw.ShelfHMM().fit_each(sales, method="fast", seed=1, cores=1, progress=False)
        >>> nested = sw.SubstitutionLogit(store_traits=["store"], nests="category", shocks=False)
        >>> len(nested.fit_imputed(shelves, imputations=2, seed=1, progress=False))
        2
        """
        require_whole("imputations", imputations, 2)
        seed = resolve_seed(seed)
        records = read_records(source, None if products is None else as_names(products), imputations, seed)
        seeds = np.random.default_rng(seed).integers(2**63, size=imputations).tolist()
        return fit_imputed(self, records, customers, seeds, cores, progress, sampling).warn_if_unconverged()

    def simulate(
        self,
        *,
        products: int = 10,
        stores: int = 12,
        periods: int = 15,
        customers: tuple[int, int] = (0, 300),
        stock: int = 10,
        means: Mapping[str, float] | None = None,
        seed: int | None = None,
    ) -> Simulation:
        """Simulate customers, each with utilities of their own; by default in the design of section 3.5.

        The covariates "brand_1", "brand_2", "purchase" and "price" have the paper's values and coefficients, and any
        other is standard normal.

        Args:
            products: How many.
            stores: How many.
            periods: How many days.
            customers: The range in which a store's number of them is uniform.
            stock: Opening stocks are uniform below this many units.
            means: Mean coefficients by name, in place of the paper's.
            seed: The same whole number gives the same result. None takes a fresh one.

        Returns:
            A `Simulation`, whose `truth` has the sales that were `lost`.

        >>> len(model.simulate(products=4, stores=2, periods=10, means={"price": -1.0}, seed=1).data)
        80
        """
        return simulate(self, products, stores, periods, customers, stock, means or {}, seed)

    def sampling(self, data: SubstitutionData, options: Mapping[str, Any]) -> Sampling:
        # Much data makes the whitened posterior nearly Gaussian, and each gradient dear.
        bolder = {"target_accept": 0.8, "adaptation": "draw_diag", "tune": 400} if len(data.design.rows) >= 1000 else {}
        if not self.shocks and not data.design.sells_out.any():  # the whitening is then all but exact
            bolder = {"target_accept": 0.8 if bolder else None, "tune": 100 if bolder else 300}
        if self.shocks and self.random and len(data.design.rows) >= _MANY_SHOCKS:
            # A longer path swings each shock to its opposite, which tells no more about its size.
            bolder |= {"tune": 250, "max_depth": 4}
        sampling = Sampling.of(options, self.methods, **bolder).for_size(0)
        self._require_method(sampling.method)
        return sampling

    def density(self, data: SubstitutionData) -> Density:
        from shelfwise.models.substitution.samplers import whitened

        return whitened(data)

    def sample(
        self, data: SubstitutionData, sampling: Sampling, seed: int, cores: int | None, progress: bool
    ) -> Sample:
        from shelfwise.models.substitution.samplers import gibbs, with_times

        if sampling.method != "nuts":
            draws, statistics = gibbs(data, sampling, seed, cores, progress)
        else:
            draws, statistics = sample_nuts(data.density, sampling, seed=seed, cores=cores, progress=progress)
        return Sample(labelled(with_times(data, draws), sampling.chains, *self.labels(data)), statistics)

    def labels(self, data: SubstitutionData) -> tuple[Mapping[str, Any], Mapping[str, Any]]:
        return {**data.posterior.model.named_vars_to_dims, "sold_out_at": ["sell_out"]}, data.coords

    def sampled_fit(
        self, data: SubstitutionData, sampling: Sampling, seed: int, cores: int | None, progress: bool
    ) -> SubstitutionFit:
        """Sample once more if the posterior reaches wider tastes than the quadrature was chosen for."""
        fit = super().sampled_fit(data, sampling, seed, cores, progress)
        if _check_quadrature(fit, may_refine=True):
            fit = super().sampled_fit(data, sampling, seed, cores, progress)
            _check_quadrature(fit, may_refine=False)
        return fit

    def from_idata(self, data: Any, idata: Any, *, model: "pm.Model | None" = None, **others: Any) -> SubstitutionFit:
        from shelfwise.inference.compat import groups_of

        checked, names = self.read(data, **others), groups_of(idata)["posterior"]
        if "order" in names:
            raise InputError(
                "These are draws of the paper's own form. For a fit by its sampler, use fit(method='paper')."
            )
        built = self.standalone(checked, "gibbs" if "choices" in names else "nuts")
        keep = partial(_with_sell_out_times, checked, built)
        fit = cast(SubstitutionFit, fit_of_draws(checked, idata, built, model, keep))
        _check_quadrature(fit, may_refine=False)
        return fit.warn_if_unconverged()

    def predictive(
        self, data: SubstitutionData, draws: Mapping[str, np.ndarray], rng: np.random.Generator
    ) -> Predictive:
        """Each product's sales in each period, with new shocks."""
        from shelfwise.inference import evaluate

        design, shared = data.design, {name: x for name, x in draws.items() if name not in data.latent}
        values = np.zeros((len(draws["theta"]), len(design.rows)))
        values[:, design.open] = evaluate.simulate(self.standalone(data), shared, rng, ["units"])
        return Predictive(design.rows[KEYS].assign(value=design.units), values, data.statistics)


def _with_sell_out_times(data: SubstitutionData, built: "pm.Model", draws: Draws) -> Draws:
    """Put the times in place of the customers' choices, which are too many to keep."""
    from shelfwise.inference.evaluate import at_draws
    from shelfwise.models.substitution.samplers import arrival_times, with_times

    if "choices" in draws:
        places = at_draws(built, [built["last_buyer"]], {"choices": draws.pop("choices")})[0]
        draws["sold_out_at"] = arrival_times(data, places, np.random.default_rng(0))
    return with_times(data, draws)


def _check_quadrature(fit: SubstitutionFit, may_refine: bool) -> bool:
    """Hold the average over tastes against the draws, and say whether it was made finer."""
    from shelfwise.models.substitution.samplers import refine_quadrature

    facts, level = fit.data.facts, fit.data.facts["level"]
    tolerance = facts["tolerance"] if may_refine and fit.converged else np.inf
    error = facts["integration_error"] = refine_quadrature(fit.data, fit.draws(50), tolerance)
    if error > facts["tolerance"]:
        advice = "try fewer random coefficients, or a tighter prior on taste_sd."
        if fit.run.method == "external":
            advice = f"give level={level + 1} to build and from_idata."
        problem = f"The average over tastes moves the log likelihood by {error:.2g}: {advice}"
        fit.convergence = dataclasses.replace(fit.convergence, problems=(*fit.convergence.problems, problem))
    return bool(facts["level"] > level)
