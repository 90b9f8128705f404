"""The PyMC model, with either sell-out clocks or the order of choices as its missing data."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from shelfwise.inference.correlation import correlation_factor
from shelfwise.inference.kernel_op import SummedLikelihoodOp
from shelfwise.inference.pooling import flat_latent
from shelfwise.models.substitution.orders import order_likelihood
from shelfwise.models.substitution.sell_outs import sell_out_likelihood
from shelfwise.models.substitution.shares import Periods, draw_sales
from shelfwise.models.substitution.swap_step import ORDER_CLASS

if TYPE_CHECKING:
    from shelfwise.models.substitution.problem import SubstitutionProblem

_PERIODS = ("int64", "int64", "int64", "int64", "float64", "float64")


class SellOutLikelihood(SummedLikelihoodOp):
    input_dtypes, differentiable = ("float64", "float64", "float64", "float64", *_PERIODS), 3

    def jittable(self) -> Callable[..., Any]:
        def run(
            utility: Any, loading: Any, clocks: Any, sales: Any, a: Any, b: Any, c: Any, d: Any, e: Any, f: Any
        ) -> Any:
            rows = (
                np.ascontiguousarray(utility).reshape(1, utility.size),
                np.ascontiguousarray(clocks).reshape(1, clocks.size),
            )
            periods = Periods(a.copy(), b.copy(), c.copy(), d.copy(), e.copy(), f.copy())
            found = sell_out_likelihood(rows[0], np.ascontiguousarray(loading), rows[1], sales.copy(), periods)
            return found[0].sum(axis=1), found[1], found[2], found[3]

        return run


class OrderLikelihood(SummedLikelihoodOp):
    input_dtypes, differentiable = ("float64", "float64", "int64", "float64", *_PERIODS, "int64"), 2

    def jittable(self) -> Callable[..., Any]:
        def run(
            utility: Any,
            loading: Any,
            choices: Any,
            sales: Any,
            a: Any,
            b: Any,
            c: Any,
            d: Any,
            e: Any,
            f: Any,
            queue: Any,
        ) -> Any:
            periods = Periods(a.copy(), b.copy(), c.copy(), d.copy(), e.copy(), f.copy())
            found = order_likelihood(
                utility.copy(), loading.copy(), choices.copy(), sales.copy(), periods, queue.copy()
            )
            return np.full(1, found[0].sum()), found[1], found[2]

        return run


def _log_likelihood(op: Any, data: Sequence[Any], sales: Any, utility: Any, loading: Any, missing: Any) -> Any:
    return op(utility, loading, missing, sales, *data)[0].sum()


def _random_sales(
    stock: np.ndarray, periods: Periods, utility: Any, loading: Any, _: Any, rng: Any = None, size: Any = None
) -> Any:
    return draw_sales(np.array(utility), np.array(loading), stock, periods, rng)[0]


def queue_of(problem: "SubstitutionProblem") -> np.ndarray:
    """Where each period's customers begin, counting only periods with a sell-out."""
    design = problem.design
    return np.append(0, np.cumsum(design.customers * (np.bincount(design.period, design.sells_out) > 0)))


def shuffled_choices(
    sales: np.ndarray, first: np.ndarray, queue: np.ndarray, rng: Any = None, size: Any = None
) -> np.ndarray:
    choices = np.full(queue[-1], -1)
    for period in np.flatnonzero(np.diff(queue)):
        rows, own = np.arange(first[period], first[period + 1]), choices[queue[period] : queue[period + 1]]
        own[: int(sales[rows].sum())] = np.repeat(rows, sales[rows].astype(int))
        rng.shuffle(own)
    return choices


def _add_choices(problem: "SubstitutionProblem", sales: np.ndarray, queue: np.ndarray) -> Any:
    """Every order that agrees with the sales is equally likely a priori, and `SwapChoices` proposes no other."""
    shuffled = partial(shuffled_choices, sales, problem.periods.first, queue)
    pm.modelcontext(None).add_coord("customer", range(queue[-1]))
    choices = pm.CustomDist(
        "choices",
        logp=lambda value: pt.zeros(value.shape),
        random=shuffled,
        dtype="int64",
        dims="customer",
        class_name=ORDER_CLASS,
        support_point=lambda *_: pt.as_tensor(shuffled(np.random.default_rng(0))),
    )
    place = np.arange(queue[-1]) - np.repeat(queue[:-1], np.diff(queue)) + 1.0
    last_buyer = pt.zeros(len(sales) + 1)[choices].set(place)  # a later customer overwrites an earlier one
    pm.Deterministic("last_buyer", last_buyer[np.flatnonzero(problem.periods.sell_out >= 0)], dims="sell_out")
    return choices


def build_model(problem: "SubstitutionProblem", method: str, keep_empty: bool = False) -> pm.Model:
    """With `keep_empty`, variables of size zero stay in the graph, so that one compilation serves more data."""
    design, coords = problem.design, problem.coords
    sales, tastes = design.units[design.open], design.random.shape[1]
    with pm.Model(coords={dim: x for dim, x in coords.items() if len(x) or keep_empty}) as model:
        shared = {
            name: prior.to_reusable(name, problem.dims.get(name))
            for name, prior in problem.shared_priors.items()
            if name != "taste_sd" or tastes or keep_empty
        }
        shock = pm.Normal("shock", 0, shared["shock_sd"], dims="row")
        utility = (pm.Data("interactions", design.interactions[design.open]) * shared["theta"].ravel()).sum(
            axis=1
        ) + shock
        loading = pm.Data("random_covariates", design.random[design.open]) * shared.get("taste_sd", 1.0)
        if problem.correlated:
            loading = (loading[:, :, None] * correlation_factor(shared["partial_correlation"], tastes, pt)).sum(axis=1)
        if problem.model.instruments:
            expected = (pm.Data("stock_predictors", design.stock_predictors) * shared["stock_effect"]).sum(axis=1)
            log_stock = pm.Data("observed_log_stock", np.log1p(design.stock))
            pm.Normal("log_stock", expected, shared["stock_sd"], observed=log_stock)
            utility += (
                shared["shock_on_stock"] * (log_stock - expected)[pm.Data("open_rows", np.flatnonzero(design.open))]
            )
        data = [pm.Data(f"periods_{name}", values) for name, values in problem.periods._asdict().items()]
        op: Any = SellOutLikelihood()
        if method == "gibbs" and design.sells_out.any():
            op, missing = OrderLikelihood(), _add_choices(problem, sales, queue_of(problem))
            data.append(pm.Data("queue", queue_of(problem)))
        else:
            missing = flat_latent("sell_out_clock", "sell_out") if "sell_out" in model.coords else pt.zeros(0)
        stock = np.full(len(sales), np.inf) if problem.model.ignore_stockouts else design.stock[design.open]
        pm.CustomDist(
            "units",
            utility,
            loading,
            missing,
            logp=partial(_log_likelihood, op, data),
            random=partial(_random_sales, stock, problem.periods),
            signature="(n),(n,d),(k)->(n)",
            observed=pm.Data("observed_units", sales),
            dims="row",
        )
    return model
