"""The settings of the audit model, and the calls that start from them."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal

from shelfwise.data.inspections import AuditSource
from shelfwise.data.options import require_choice
from shelfwise.data.sales import SalesSource
from shelfwise.inference.fit import Replicas
from shelfwise.inference.priors import checked_priors
from shelfwise.inference.settings import Priors, Settings
from shelfwise.models.audit import simulator
from shelfwise.models.audit.maximum_likelihood import MaximumLikelihood, maximise
from shelfwise.models.audit.problem import DEFAULT_PRIORS, POOLS, AuditProblem


@dataclass(frozen=True, repr=False)
class ZeroSalesAudit(Settings):
    """A shelf that empties with chance w, stays empty with chance r, and when stocked sells nothing with chance p.

    It learns from audits (a run of `zeros`, and whether the shelf was `out_of_stock`), from the sales
    themselves, or from both. `docs/audit.md` has the equations.

    Args:
        random_fixes: Whether staff may restock a shelf unasked. Without, r is 1.
        formula: How an audit's finding depends on its run: by the chain's own "filter", or by the "paper",
            which adds `prior_oos`, its P(OOS).
        pool: "product", "store" or "series" gives each its own parameters around a population's. None gives
            one set to all.
        priors: Replacements for `w`, `p`, `r`, `prior_oos` and their `_scale`s.

    >>> ZeroSalesAudit(formula="paper", pool="store")
    ZeroSalesAudit(formula='paper', pool='store')
    """

    _: KW_ONLY
    random_fixes: bool = True
    formula: Literal["filter", "paper"] = "filter"
    pool: Literal["product", "store", "series"] | None = None
    priors: Priors = ()

    def __post_init__(self) -> None:
        require_choice("random_fixes", self.random_fixes, (True, False))
        require_choice("formula", self.formula, ("filter", "paper"))
        require_choice("pool", self.pool, tuple(POOLS))
        supports = {name: prior.support for name, prior in DEFAULT_PRIORS.items()}
        self._settle(random_fixes=bool(self.random_fixes), priors=checked_priors(self.priors, supports))

    def build(self, audits: AuditSource | None = None, *, sales: SalesSource | None = None) -> Any:
        """The `pm.Model`."""
        return AuditProblem.read(self, audits, sales).build()

    def fit(
        self,
        audits: AuditSource | None = None,
        *,
        sales: SalesSource | None = None,
        seed: int | None = None,
        cores: int | None = None,
        progress: bool = True,
        **sampling: Any,
    ) -> Any:
        """An `AuditFit`. It warns if it has not converged, or if the data leave a parameter at its prior.

        `sampling` is as for `ShelfHMM.fit`; `method` may also be "metropolis", the paper's sampler.
        """
        from shelfwise.models.audit.fit import AuditFit

        problem = AuditProblem.read(self, audits, sales)
        return AuditFit.find(problem, seed, cores, progress, sampling).warn_if_unconverged().warn_if_at_prior()

    def maximum_likelihood(
        self, audits: AuditSource, *, sales: SalesSource | None = None, p: float | None = None
    ) -> MaximumLikelihood:
        """Section 6's estimates, with and without random fixes, and its test of r = 1. Give `sales` or `p`."""
        return maximise(audits, sales, p, self.formula == "paper")

    def simulate(
        self,
        *,
        stores: int = 4,
        products: int = 1,
        periods: int = 500,
        p: float = 0.4,
        w: float = 0.04,
        r: float = 0.85,
        audit_after: int | tuple[int, int] | None = (1, 8),
        seed: int | None = None,
    ) -> simulator.AuditSimulation:
        """Simulated daily sales and audits.

        A shelf is audited after `audit_after` zeros: a number, a range to draw from anew each time, or None
        for never. With `pool`, groups' log odds spread by 0.4 around those of `p`, `w` and `r`.
        """
        chain = {"w": w, "p": p, "r": r if self.random_fixes else 1.0}
        return simulator.simulate(chain, POOLS[self.pool], stores, products, periods, audit_after, seed)

    def prior_replicas(self, audits: AuditSource, *, draws: int, seed: int | None = None) -> Replicas:
        """Findings simulated from the prior, for `sw.prior_check`."""
        return AuditProblem.read(self, audits, None).prior_replicas(draws, seed)
