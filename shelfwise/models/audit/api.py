"""The settings of the audit model, and the calls that start from them."""

import dataclasses
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, Literal

from shelfwise.core.grouped import GroupedModel
from shelfwise.core.model import Sample
from shelfwise.core.priors import Priors, checked_priors
from shelfwise.data.errors import InputError
from shelfwise.data.options import require_choice
from shelfwise.data.readers.inspections import AuditSource
from shelfwise.data.readers.sales import SalesSource
from shelfwise.inference.draws import labelled
from shelfwise.inference.sampling import Sampling, with_sampling_options
from shelfwise.inference.summaries import require_share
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
            which adds `prior_oos`, its P(OOS). By default the paper's for hourly sales, for daily sales without audits,
            and with a fixed P(OOS); and otherwise the filter.
        pool: "product", "store" or "series" gives each its own parameters around a population's. None gives
            one set to all. "auto" is by series if there are sales, since products differ widely in how often they sell.
        priors: Replacements for `w`, `p`, `r`, `prior_oos` and the `_scale` of each.
        prior_oos: A fixed P(OOS) for the paper's formula. By default audits estimate it. Without audits it is 0.2 by
            the hour and 0.8 by the day.

    >>> sw.ZeroSalesAudit(formula="paper", pool="store")
    ZeroSalesAudit(formula='paper', pool='store')
    >>> model = sw.ZeroSalesAudit()
    >>> truth = model.simulate(periods=1500, w=0.04, p=0.4, r=0.85, seed=1)
    """

    methods: ClassVar[tuple[str, ...]] = ("nuts", "metropolis", "fast")
    data_type, fit_type = AuditData, AuditFit

    _: KW_ONLY
    random_fixes: bool = True
    formula: Literal["auto", "filter", "paper"] = "auto"
    pool: Literal["auto", "product", "store", "series"] | None = "auto"
    priors: Priors = ()
    prior_oos: float | None = None

    def __post_init__(self) -> None:
        require_choice("random_fixes", self.random_fixes, (True, False))
        require_choice("formula", self.formula, ("auto", "filter", "paper"))
        require_choice("pool", self.pool, ("auto", *POOLS))
        if self.prior_oos is not None:
            require_share("prior_oos", self.prior_oos)
            if self.formula == "filter":
                raise InputError("The filter has no P(OOS). Choose the paper's formula, or leave P(OOS) out.")
            self._replace(prior_oos=float(self.prior_oos))
        supports = {name: prior.support for name, prior in DEFAULT_PRIORS.items()}
        self._replace(random_fixes=bool(self.random_fixes), priors=checked_priors(self.priors, supports))

    def define(self, data: AuditData) -> "pm.Model":
        from shelfwise.models.audit.model import audit_model

        return audit_model(data)

    def build(self, audits: AuditSource | None = None, *, sales: SalesSource | None = None) -> "pm.Model":
        """Build the PyMC model (Lemma 1). Nothing is fitted.

        Args:
            audits: Past visits, as `read_audits` takes them.
            sales: The sales, as `read_sales` takes them. Give either table, or both.

        Returns:
            A plain `pm.Model`.

        >>> model.build(truth.data, sales=truth.sales).observed_RVs
        [found_empty, zero_run]
        """
        return self.define(AuditData.read(self, audits, sales))

    @with_sampling_options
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
        """Find the posterior. It warns if it has not converged, or if the data leave a parameter at its prior.

        `method` may be "metropolis", the paper's sampler, or "fast", an approximation for thousands of series.

        Args:
            audits: Past visits, as `read_audits` takes them.
            sales: The sales, as `read_sales` takes them. Audits alone barely tell the parameters apart.

        Returns:
            An `AuditFit`.

        >>> fit = model.fit(truth.data, sales=truth.sales, method="fast", seed=1)
        >>> fit.summary()[["store", "parameter", "mean"]].head(3).round(1)
             store parameter  mean
        0  store_1         w   0.0
        1  store_1         p   0.4
        2  store_1         r   0.8
        """
        model = self
        if self.pool == "auto" and sampling.get("method") == "metropolis":
            model = dataclasses.replace(self, pool=None)
        data = AuditData.read(model, audits, sales)
        return model.fit_data(data, seed, cores, progress, sampling).warn_if_at_prior()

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
        """Estimate as in section 6, with and without random fixes, and test r = 1.

        Args:
            audits: Past visits, as `read_audits` takes them.
            sales: The sales, from which to learn p.
            p: The chance that a stocked shelf sells nothing in a period, in place of `sales`.

        Returns:
            A `MaximumLikelihood`. A small `p_value` says that shelves do get restocked unasked.

        >>> bool(model.maximum_likelihood(truth.data, sales=truth.sales).p_value < 0.05)
        True
        """
        is_papers = self.formula == "paper" or self.prior_oos is not None
        return maximise(audits, sales, p, is_papers, self.prior_oos)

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
        """Simulate daily sales and audits. With a `pool` named, groups' log odds spread by 0.4 around those given.

        Args:
            stores: How many.
            products: How many.
            periods: How many days.
            p: The chance that a stocked shelf sells nothing in a period.
            w: The chance that a stocked shelf empties in a period.
            r: The chance that an empty shelf stays empty. At 1, only an audit restocks it.
            audit_after: The zeros after which a shelf is audited: a number, a range to draw from anew each time, or
                None for never.
            seed: The same whole number gives the same result. None takes a fresh one.

        Returns:
            A `Simulation` that also has the `sales`. Its `data` holds the audits, and its `truth` each period's
            `out_of_stock` and the units `lost`.

        >>> set(model.simulate(audit_after=3, seed=1).data.to_frame()["zeros"])
        {3}
        """
        chain = {"w": w, "p": p, "r": r if self.random_fixes else 1.0}
        return simulate(chain, POOLS.get(self.pool, []), stores, products, periods, audit_after, seed)
