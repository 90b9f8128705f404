"""The settings of the substitution model, and the calls that start from them."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal

from shelfwise.data.category import CategorySource
from shelfwise.data.errors import InputError
from shelfwise.data.options import require_choice
from shelfwise.inference.fit import Replicas
from shelfwise.inference.priors import checked_priors
from shelfwise.inference.problem import Simulation
from shelfwise.inference.sampling import require_whole
from shelfwise.inference.settings import Priors, Settings, as_names
from shelfwise.models.substitution import simulator
from shelfwise.models.substitution.design import PURCHASE, ROLES
from shelfwise.models.substitution.problem import SUPPORTS, SubstitutionProblem


@dataclass(frozen=True, repr=False)
class SubstitutionLogit(Settings):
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
        priors: Replacements for `theta`, `taste_sd`, `shock_sd`, `stock_effect`, `stock_sd`, `shock_on_stock`.

    >>> SubstitutionLogit(fixed=["brand"], random=["purchase", "price"])
    SubstitutionLogit(fixed=('brand',), random=('purchase', 'price'))
    """

    _: KW_ONLY
    fixed: Sequence[str] = ()
    random: Sequence[str] = ()
    store_traits: Sequence[str] = ()
    covariance: Literal["diagonal", "full"] = "diagonal"
    market_size: int | None = None
    ignore_stockouts: bool = False
    instruments: Sequence[str] = ()
    priors: Priors = ()

    def __post_init__(self) -> None:
        require_choice("covariance", self.covariance, ("diagonal", "full"))
        require_choice("ignore_stockouts", self.ignore_stockouts, (True, False))
        if self.market_size is not None:
            require_whole("market_size", self.market_size, 1)
            self._settle(market_size=int(self.market_size))
        self._settle(**{role: as_names(getattr(self, role)) for role in ROLES})
        self._settle(priors=checked_priors(self.priors, SUPPORTS), ignore_stockouts=bool(self.ignore_stockouts))
        if not self.fixed and not self.random:
            self._settle(fixed=(PURCHASE, "product"))
        names = [*self.fixed, *self.random, *self.instruments]
        if repeated := [name for name in names if names.count(name) > 1]:
            raise InputError(f"{repeated[0]!r} is named twice. Keep it in one of fixed, random and instruments.")

    def build(self, table: CategorySource, *, method: Literal["nuts", "gibbs"] = "nuts") -> Any:
        """The `pm.Model`: with a clock for each sell-out, or for "gibbs" with `choices` for `sw.SwapChoices`."""
        require_choice("method", method, SubstitutionProblem.methods)
        return SubstitutionProblem.read(self, table).build(method)

    def fit(
        self,
        table: CategorySource,
        *,
        seed: int | None = None,
        cores: int | None = None,
        progress: bool = True,
        tolerance: float = 0.1,
        **sampling: Any,
    ) -> Any:
        """A `SubstitutionFit`, with a warning if it has not converged.

        `sampling` is as for `ShelfHMM.fit`, but `method` is "nuts", through sell-out times, or "gibbs", the
        paper's sampler. The average over tastes is refined until a finer one would move the whole log likelihood
        by less than `tolerance`.
        """
        from shelfwise.models.substitution.fit import find_fit

        return find_fit(
            SubstitutionProblem.read(self, table), seed, cores, progress, tolerance, sampling
        ).warn_if_unconverged()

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
        """Simulated customers, each with utilities of their own; by default in the design of section 3.5.

        A store's `customers` are uniform in the range, and opening stocks uniform below `stock`. The covariates
        "brand_1", "brand_2", "purchase" and "price" have the paper's values and coefficients, and any other is
        standard normal. `means` replaces mean coefficients by name.
        """
        return simulator.simulate(self, products, stores, periods, customers, stock, means or {}, seed)

    def prior_replicas(self, table: CategorySource, *, draws: int, seed: int | None = None) -> Replicas:
        """Sales simulated from the prior, for `sw.prior_check`."""
        return SubstitutionProblem.read(self, table).prior_replicas(draws, seed)
