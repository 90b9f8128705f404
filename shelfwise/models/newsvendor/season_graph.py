"""The PyMC model of seasons' sales with spillover."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from shelfwise.inference.kernel_op import SummedLikelihoodOp
from shelfwise.inference.pooling import flat_latent
from shelfwise.models.newsvendor.season_likelihood import draw_season, response_shares, season_likelihood

if TYPE_CHECKING:
    from shelfwise.models.newsvendor.season_problem import SeasonProblem


class SeasonLikelihood(SummedLikelihoodOp):
    input_dtypes, differentiable = ("float64",) * 5, 3

    def jittable(self) -> Callable[..., Any]:
        def run(law: Any, shares: Any, scores: Any, records: Any, patterns: Any) -> Any:
            found = season_likelihood(
                law.copy(), shares.copy(), scores.copy(), records.copy(), np.ascontiguousarray(patterns)
            )
            return np.full(1, found[0].sum()), found[1], found[2], found[3]

        return run


def _log_likelihood(records: Any, patterns: Any, units: Any, law: Any, shares: Any, scores: Any, cells: Any) -> Any:
    filled = records.ravel()[cells].set(units).reshape(records.shape)
    return SeasonLikelihood()(law, shares, scores, filled, patterns)[0].sum()


def _random(
    stock: np.ndarray, patterns: np.ndarray, law: Any, shares: Any, *_: Any, rng: Any = None, size: Any = None
) -> Any:
    return draw_season(law, shares, stock, patterns, rng)[1][~np.isnan(stock)]


def build_model(problem: "SeasonProblem") -> pm.Model:
    units, stock, _ = problem.records
    with pm.Model(coords={dim: x for dim, x in problem.coords.items() if len(x)}) as model:
        shared = {
            name: prior.to_reusable(name, problem.dims.get(name)) for name, prior in problem.shared_priors.items()
        }
        scores = flat_latent("excess_score", "sell_out") if "sell_out" in model.coords else pt.zeros(0)
        data = {"records": problem.records, "patterns": problem.patterns}
        pm.CustomDist(
            "units",
            pt.stack([shared["mean"], shared["mean"] * shared["variation"]]),
            pt.stack(response_shares(shared)[:3]),
            scores,
            pm.Data("cells", np.flatnonzero(~np.isnan(stock))),
            logp=partial(_log_likelihood, *(pm.Data(name, values) for name, values in data.items())),
            random=partial(_random, stock, problem.patterns),
            signature="(a,b),(c),(k),(n)->(n)",
            observed=pm.Data("observed_units", units[~np.isnan(stock)]),
            dims="row",
        )
    return model
