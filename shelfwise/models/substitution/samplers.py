"""What sampling needs beyond NUTS: the quadrature's tuning and check, and the paper's sampler."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pymc as pm
import xarray as xr

from shelfwise.inference.compiled import NUMBA
from shelfwise.inference.latent import conditional_at
from shelfwise.inference.problem import Draws, each_draw
from shelfwise.inference.sampling import Sampling
from shelfwise.inference.steps import sample_steps
from shelfwise.inference.whitened import Whitened
from shelfwise.models.substitution.graph import queue_of, shuffled_choices
from shelfwise.models.substitution.swap_step import SwapChoices

if TYPE_CHECKING:
    from shelfwise.models.substitution.problem import SubstitutionProblem


def integration_error(problem: "SubstitutionProblem", draws: Draws) -> float:
    """The root mean square, over `draws`, of how far a finer quadrature moves the whole log likelihood.

    The clocks are set to zero, a typical value, since either sampler's draws hold times in their place.
    """
    finer, clocks = (
        problem.with_quadrature(level=problem.facts["level"] + 1),
        np.zeros((1, problem.design.sells_out.sum())),
    )
    totals = [
        [x.evaluate(draw, draw["shock"][None], clocks)[0].sum() for x in (problem, finer)] for draw in each_draw(draws)
    ]
    return float(np.sqrt((np.diff(totals) ** 2).mean()))


def tuned(problem: "SubstitutionProblem", seed: int, tolerance: float) -> "SubstitutionProblem":
    """The problem with a quadrature that suits its rough posterior, and `whitened` coordinates."""
    rng = np.random.default_rng(seed)
    shared, sd = problem.guess()
    whitened = Whitened(problem.posterior, conditional_at(problem.blocks, shared, rng), shared, sd).approach(rng)
    draws = whitened.constrain(rng.standard_normal((20, whitened.size)))
    problem = problem.with_quadrature(slopes=problem.slopes_at(np.median(draws["taste_sd"], axis=0) * 1.2))
    problem = refined(problem, whitened, draws, tolerance / 2)
    whitened.polish(rng)
    return problem


def refined(
    problem: "SubstitutionProblem", whitened: Whitened, draws: Draws, tolerance: float
) -> "SubstitutionProblem":
    """The problem itself if its quadrature suits the `draws`, or else with a finer one; bound to `whitened`."""
    while integration_error(problem, draws) > tolerance and problem.can_refine:
        problem = problem.with_quadrature(level=problem.facts["level"] + 1)
    whitened.posterior, whitened.conditional.blocks, problem.whitened = problem.posterior, problem.blocks, whitened
    return problem


def with_times(problem: "SubstitutionProblem", draws: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The draws with sell-out times in place of clocks."""
    flat = {name: x.reshape(x.shape[0] * x.shape[1], *x.shape[2:]) for name, x in draws.items()}
    times = [problem.evaluate(x, x["shock"][None], x["sell_out_clock"][None])[-1] for x in each_draw(flat)]
    shape = draws.pop("sell_out_clock").shape
    return {**draws, "sold_out_at": np.reshape(times, shape)}


def gibbs(
    problem: "SubstitutionProblem", sampling: Sampling, seed: int, cores: int | None, progress: bool
) -> tuple[dict[str, np.ndarray], xr.Dataset]:
    model, design = problem.build("gibbs"), problem.design
    has_order = "choices" in model.named_vars
    continuous = [variable for variable in model.free_RVs if variable.name != "choices"]
    names = [variable.name for variable in continuous]

    def start(rng: np.random.Generator) -> Mapping[str, np.ndarray]:
        values = problem.whitened.constrain(problem.start(rng)["point"])
        choices = shuffled_choices(design.units[design.open], problem.periods.first, queue_of(problem), rng)
        return {**{name: values[name] for name in names}, **({"choices": choices} if has_order else {})}

    def steps() -> list[object]:
        nuts = pm.NUTS(continuous, target_accept=sampling.target_accept, compile_kwargs={"mode": NUMBA})
        return [SwapChoices(), nuts] if has_order else [nuts]

    kept = [*names, *["last_buyer"] * has_order]
    draws, statistics = sample_steps(model, steps, kept, start, sampling, seed=seed, cores=cores, progress=progress)
    if has_order:
        draws["sold_out_at"] = _arrival_times(problem, draws.pop("last_buyer"), np.random.default_rng(seed))
    return draws, statistics


def _arrival_times(problem: "SubstitutionProblem", places: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """When the customers at these places in the queue came, if all come at uniform times."""
    times, period_of = np.empty(places.shape), problem.design.period[problem.design.sells_out]
    for period in np.unique(period_of):
        own = places[..., period_of == period]
        gaps = np.diff(np.sort(own), prepend=0, append=problem.design.customers[period] + 1)
        arrivals = rng.gamma(gaps).cumsum(axis=-1)
        times[..., period_of == period] = np.take_along_axis(arrivals / arrivals[..., -1:], own.argsort().argsort(), -1)
    return times
