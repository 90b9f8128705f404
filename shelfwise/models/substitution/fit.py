"""A fitted substitution model."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from shelfwise.data.amounts import amount
from shelfwise.data.category import CategorySource, read_category
from shelfwise.data.errors import InputError
from shelfwise.data.tables import Table
from shelfwise.inference.latent_problem import LatentFit
from shelfwise.inference.problem import each_draw
from shelfwise.inference.sampling import Sampling, require_whole, settle_seed
from shelfwise.models.substitution.design import with_covariates
from shelfwise.models.substitution.market import Scenario
from shelfwise.models.substitution.model import SubstitutionLogit
from shelfwise.models.substitution.outcomes import Outcomes
from shelfwise.models.substitution.problem import SubstitutionProblem


class SubstitutionFit(LatentFit[SubstitutionProblem]):
    """The posterior has `theta`, `taste_sd`, `shock_sd`, each row's `shock`, and each sell-out's `sold_out_at`."""

    family, model_type, problem_type = "substitution", SubstitutionLogit, SubstitutionProblem

    @property
    def integration_error(self) -> float:
        """How far a finer average over tastes moves the whole log likelihood: the root mean square over draws."""
        return float(self.problem.facts["integration_error"])

    def describe(self) -> dict[str, str]:
        design, nodes = self.problem.design, self.problem.periods.weights.size
        stockouts = f"{design.sold_out.sum():,} sell-outs" + ", ignored" * self.model.ignore_stockouts
        return {
            "data": f"{len(design.products)} products in {len(design.periods):,} store-periods; {stockouts}",
            "covariates": ", ".join([*self.model.fixed, *(f"{name} (random)" for name in self.model.random)]),
            "average over tastes": f"{nodes} nodes, moving the log likelihood by {self.integration_error:.2g}",
        }

    def outcomes(
        self,
        table: CategorySource | None = None,
        *,
        store: str | None = None,
        date: Any = None,
        draws: int = 200,
        interval: float = 0.95,
        seed: int | None = None,
        progress: bool = True,
    ) -> Outcomes:
        """Lost sales, switching and the rest: in the fitted periods given their sales, or forecast for a `table`.

        A forecast needs `stock`, `customers` and the covariates, and no `units`. `store` and `date`
        narrow the periods.
        """
        require_whole("draws", draws, 2)
        if self.model.ignore_stockouts and table is None:
            raise InputError(
                "This fit ignores stockouts, so it cannot account for past ones. Give a table to forecast."
            )
        rng, problem = np.random.default_rng(settle_seed(seed)), self.problem
        if table is not None:
            table = table.to_frame() if isinstance(table, Table) else table
            planned = read_category(
                table.drop(columns="units", errors="ignore") if isinstance(table, pd.DataFrame) else table
            )
            if "stock" not in planned.rows:
                raise InputError(f"{planned.reading.source}: a forecast needs the opening stock. Add a 'stock' column.")
            model = dataclasses.replace(self.model, ignore_stockouts=False, instruments=())
            facts = {**problem.facts, "source": planned.reading.source}
            problem = SubstitutionProblem(model, {"category": with_covariates(planned, model).assign(units=0.0)}, facts)
        account = self._past if table is None else self._forecast
        scenarios = [account(problem, draw, rng) for draw in each_draw(self.draws(draws))]
        rows = problem.design.rows
        kept = (
            np.ones(len(rows), bool)
            & (store is None or rows["store"] == str(store))
            & (date is None or rows["date"] == pd.Timestamp(date))
        )
        if not kept.any():
            raise InputError(
                f"No period has store {store!r} and date {date!r}. Try {rows['store'][0]!r} and '{rows['date'][0]}'."
            )
        design = SubstitutionProblem(problem.model, {"category": rows[kept]}, problem.facts).design
        scenarios = [Scenario(x.draw, *(values[np.asarray(kept)] for values in x[1:])) for x in scenarios]
        return Outcomes(design, scenarios, (problem.periods.nodes, problem.periods.weights), interval, rng, progress)

    @staticmethod
    def _past(problem: SubstitutionProblem, draw: Mapping[str, np.ndarray], rng: np.random.Generator) -> Scenario:
        design = problem.design
        shock, until = rng.normal(0, draw["shock_sd"], len(design.rows)), np.where(design.open, np.inf, 0.0)
        shock[design.open], until[design.sells_out] = draw["shock"], draw.get("sold_out_at", ())
        return Scenario(draw, design.mean_utility(draw) + shock, design.units, until)

    @staticmethod
    def _forecast(problem: SubstitutionProblem, draw: Mapping[str, np.ndarray], rng: np.random.Generator) -> Scenario:
        # A planned stock foretells nothing, so all of the shock is unknown.
        spread = np.hypot(draw["shock_sd"], draw.get("shock_on_stock", 0) * draw.get("stock_sd", 0))
        utility = rng.normal(problem.design.mean_utility({"theta": draw["theta"]}), spread)
        return Scenario(draw, utility, *problem.draw_period(draw, utility, rng))


def find_fit(
    problem: SubstitutionProblem,
    seed: int | None,
    cores: int | None,
    progress: bool,
    tolerance: float,
    sampling: Mapping[str, Any],
) -> SubstitutionFit:
    from shelfwise.models.substitution import samplers

    Sampling.of(sampling, problem.methods)  # so that a wrong option is refused before the tuning
    seed, tolerance = settle_seed(seed), amount("tolerance", tolerance, least=1e-9)
    problem = samplers.tuned(problem, seed, tolerance)
    fit = SubstitutionFit.find(problem, seed, cores, progress, sampling)
    # The posterior may reach wider tastes than the rough one did.
    if (
        fit.converged
        and (finer := samplers.refined(problem, problem.whitened, fit.draws(50), tolerance)) is not problem
    ):
        fit = SubstitutionFit.find(finer, seed, cores, progress, sampling)
    error = fit.problem.facts["integration_error"] = samplers.integration_error(fit.problem, fit.draws(50))
    if error > tolerance:
        advice = "try fewer random coefficients, or a tighter prior on taste_sd."
        problems = (
            *fit.convergence.problems,
            f"The average over tastes moves the log likelihood by {error:.2g}: {advice}",
        )
        fit.convergence = dataclasses.replace(fit.convergence, problems=problems)
    return fit
