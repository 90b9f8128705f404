"""The substitution model of Musalem et al. (2010), in PyMC. Equation numbers are the paper's."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from shelfwise.distributions import SalesInOrder, SalesWithSellOuts
from shelfwise.distributions.base import missing_data
from shelfwise.inference.compat import keep_methods_in_pickles
from shelfwise.inference.correlation import correlation_factor
from shelfwise.kernels.orders import shuffled_choices
from shelfwise.models.substitution.customers import Queues
from shelfwise.models.substitution.data import SubstitutionData
from shelfwise.models.substitution.paper_steps import QUEUE_CLASS
from shelfwise.models.substitution.swap_step import ORDER_CLASS


def substitution_model(data: SubstitutionData, method: str = "nuts", kernel: bool = True) -> pm.Model:
    """Each customer buys the product on the shelf with the highest utility, or nothing. A row opened with stock."""
    design, priors, opened = data.design, data.priors, data.design.open
    with pm.Model(coords={dim: labels for dim, labels in data.coords.items() if labels}) as model:
        columns = {label: pm.Data(name, values) for label, (name, values) in data.columns.items()}

        def matrix(labels: list[str]) -> TensorVariable:
            """Over all of the table's rows. An intercept has no column."""
            return pt.stack([columns.get(x, pt.ones_like(next(iter(columns.values())))) for x in labels], axis=1)

        rows = pm.Data("open_rows", np.flatnonzero(opened), dims="row")
        x, z = matrix(data.coords["covariate"])[rows], matrix(data.coords["trait"])[rows]

        shock_sd = priors["shock_sd"].to_reusable("shock_sd")
        theta = priors["theta"].to_reusable("theta", ("trait", "covariate"))
        mean_taste = (z[:, :, None] * theta).sum(axis=1)  # equation 2
        utility = (mean_taste * x).sum(axis=1)  # equation 1, but for the shock

        # What one sd of each customer's own tastes adds: Sigma of equation 2, as its Cholesky factor
        loading, tastes = pt.zeros((rows.shape[0], 0)), len(data.coords["taste"])
        if tastes:
            loading = matrix(data.coords["taste"])[rows] * priors["taste_sd"].to_reusable("taste_sd", ("taste",))

        if data.model.instruments:  # equation 12: managers foresee part of the shock, and stock for it
            effect = priors["stock_effect"].to_reusable("stock_effect", ("stock_predictor",))
            expected = (matrix(data.coords["stock_predictor"]) * effect).sum(axis=1)
            log_stock = pm.Data("observed_log_stock", np.log1p(design.stock))
            pm.Normal("log_stock", expected, priors["stock_sd"].to_reusable("stock_sd"), observed=log_stock)
            utility += priors["shock_on_stock"].to_reusable("shock_on_stock") * (log_stock - expected)[rows]

        if data.correlated:
            partials = priors["partial_correlation"].to_reusable("partial_correlation", ("taste_pair",))
            loading = (loading[:, :, None] * correlation_factor(partials, tastes, pt)).sum(axis=1)

        utility += pm.Normal("shock", 0, shock_sd, dims="row")  # xi

        if method == "paper":
            _each_customer(data, utility, loading)
            return model

        sales = {
            "utility": utility,
            "loading": loading,
            "stock": pm.Data("opening_stock", design.limit[opened], dims="row"),
            "period": pm.Data("row_period", design.period[opened], dims="row"),
            "product": pm.Data("row_product", design.product[opened], dims="row"),
            "customers": pm.Data("period_customers", design.customers),
            "nodes": pm.Data("taste_nodes", data.periods.nodes),
            "weights": pm.Data("taste_weights", data.periods.weights),
            "observed": pm.Data("observed_units", design.units[opened], dims="row"),
        }
        if not design.sells_out.any():
            SalesWithSellOuts("units", **sales, clocks=pt.zeros(0), kernel=kernel, dims="row")
        elif method == "gibbs":  # equations 4 and 9
            SalesInOrder("units", **sales, choices=_order_of_choices(data), kernel=kernel, dims="row")
        else:  # the same, with the order summed out but for when each product sold out
            clocks = missing_data("sell_out_clock", "sell_out", np.flatnonzero(design.sells_out[opened]))
            SalesWithSellOuts("units", **sales, clocks=clocks, kernel=kernel, dims="row")
    return model


def _each_customer(data: SubstitutionData, utility: TensorVariable, loading: TensorVariable) -> None:
    """The paper's own form, in which nothing is averaged out. `gibbs_steps` samples it."""
    queues, model = Queues.of(data.design), pm.modelcontext(None)
    for name, values in queues._asdict().items():  # for the steps to read
        pm.Data(f"queue_{name}", values)
    utility, loading = pm.Deterministic("row_utility", utility, dims="row"), pm.Deterministic("row_loading", loading)
    model.add_coords({"period": range(len(queues.came)), "customer": range(queues.came.shape[1])})

    order = _any_order("order", queues.shuffled, QUEUE_CLASS, ("period", "customer"))
    tastes = pt.zeros((*queues.came.shape, 0))
    if data.coords["taste"]:  # beta_i of equation 2, in sds from the store's mean
        tastes = pm.Normal("tastes", dims=("period", "customer", "taste"))
    pm.Potential("choices_made", queues.log_chances(queues.utilities(utility, loading, tastes), order, pt).sum())

    if data.design.sells_out.any():
        places = (queues.bought(order) * np.arange(1, queues.came.shape[1] + 1)[:, None]).max(axis=1)
        sells_out = (queues.stock > 0) & data.design.sells_out[data.design.open][queues.row]
        pm.Deterministic("last_buyer", places[sells_out.nonzero()], dims="sell_out")


def _any_order(name: str, shuffled: Callable[..., np.ndarray], kind: str, dims: tuple[str, ...]) -> TensorVariable:
    """Every order that agrees with the sales is equally likely a priori, and the swap steps propose no other."""
    variable = pm.CustomDist(
        name,
        logp=lambda value: pt.zeros(value.shape),
        random=shuffled,
        dtype="int64",
        dims=dims,
        class_name=kind,
        support_point=lambda *_: pt.as_tensor(shuffled(np.random.default_rng(0))),
    )
    return keep_methods_in_pickles(variable)


def _order_of_choices(data: SubstitutionData) -> TensorVariable:
    periods, queue = data.periods, data.periods.queue
    shuffled = partial(shuffled_choices, data.design.units[data.design.open], periods)
    pm.modelcontext(None).add_coord("customer", range(queue[-1]))
    choices = _any_order("choices", shuffled, ORDER_CLASS, ("customer",))
    place = np.arange(queue[-1]) - np.repeat(queue[:-1], np.diff(queue)) + 1.0
    last_buyer = pt.zeros(len(periods.product) + 1)[choices].set(place)  # a later customer overwrites an earlier one
    pm.Deterministic("last_buyer", last_buyer[np.flatnonzero(periods.sell_out >= 0)], dims="sell_out")
    return choices
