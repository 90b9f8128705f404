"""The settings of the audit model, and the calls that start from them."""

from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, Literal

from shelfwise.core.grouped import GroupedModel
from shelfwise.core.model import Sample
from shelfwise.core.priors import Priors, checked_priors
from shelfwise.data.errors import InputError
from shelfwise.data.inspections import AuditSource
from shelfwise.data.options import require_choice
from shelfwise.data.sales import SalesSource
from shelfwise.inference.draws import labelled
from shelfwise.inference.sampling import Sampling
from shelfwise.models.audit.data import DEFAULT_PRIORS, POOLS, AuditData
from shelfwise.models.audit.maximum_likelihood import MaximumLikelihood, maximise
from shelfwise.models.audit.results import AuditFit
from shelfwise.models.audit.simulate import AuditSimulation, simulate

if TYPE_CHECKING:
    import pymc as pm


@dataclass(frozen=True, repr=False)
class ZeroSalesAudit(GroupedModel[AuditData, AuditFit], kind="audit"):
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

    methods: ClassVar[tuple[str, ...]] = ("nuts", "metropolis", "fast")
    data_type, fit_type = AuditData, AuditFit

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
        self._replace(random_fixes=bool(self.random_fixes), priors=checked_priors(self.priors, supports))

    def define(self, data: AuditData) -> "pm.Model":
        from shelfwise.models.audit.model import audit_model

        return audit_model(data)

    def build(self, audits: AuditSource | None = None, *, sales: SalesSource | None = None) -> "pm.Model":
        """The `pm.Model`."""
        return self.define(AuditData.read(self, audits, sales))

    def fit(  # type: ignore[override]
        self,
        audits: AuditSource | None = None,
        *,
        sales: SalesSource | None = None,
        seed: int | None = None,
        cores: int | None = None,
        progress: bool = True,
        **sampling: Any,
    ) -> AuditFit:
        """An `AuditFit`. It warns if it has not converged, or if the data leave a parameter at its prior.

        `sampling` is as for `ShelfHMM.fit`; `method` may also be "metropolis", the paper's sampler.
        """
        return self.fit_data(AuditData.read(self, audits, sales), seed, cores, progress, sampling).warn_if_at_prior()

    def sample(self, data: AuditData, sampling: Sampling, seed: int, cores: int | None, progress: bool) -> Sample:
        if sampling.method != "metropolis":
            return super().sample(data, sampling, seed, cores, progress)
        if data.pooled:
            raise InputError("The paper's sampler is for one set of parameters. Use pool=None, or method='nuts'.")
        import pymc as pm

        from shelfwise.inference.modes import NUMBA
        from shelfwise.inference.steps import sample_steps

        posterior = self.at_mode(data, compiled=False)[0]
        draws, statistics = sample_steps(
            partial(self.standalone, data),
            # One blocked step still proposes and tunes each parameter in turn, and compiles once.
            lambda model: [pm.Metropolis(model.free_RVs, blocked=True, compile_kwargs={"mode": NUMBA})],
            data.parameters,
            lambda rng: {name: x[0] for name, x in posterior.constrain(posterior.start(rng)[None]).items()},
            sampling,
            seed=seed,
            cores=cores or 1,  # starting a process takes longer than these chains do
            progress=progress,
        )
        return Sample(labelled(draws, sampling.chains, {}, {}), statistics)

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
    ) -> AuditSimulation:
        """Simulated daily sales and audits.

        A shelf is audited after `audit_after` zeros: a number, a range to draw from anew each time, or None
        for never. With `pool`, groups' log odds spread by 0.4 around those of `p`, `w` and `r`.
        """
        chain = {"w": w, "p": p, "r": r if self.random_fixes else 1.0}
        return simulate(chain, POOLS[self.pool], stores, products, periods, audit_after, seed)
