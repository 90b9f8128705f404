"""Both forms of the likelihood, against sums over every order of choices."""

import itertools

import numpy as np
import pandas as pd
import pytensor
import pytest
from scipy import stats

import shelfwise as sw
from shelfwise.inference.evaluate import at_draws
from shelfwise.inference.importance import BlockIntegrator
from shelfwise.kernels.orders import order_likelihood, shuffled_choices, swap_pairs
from shelfwise.kernels.sell_outs import sell_out_likelihood
from shelfwise.models.substitution.customers import Queues
from shelfwise.models.substitution.data import SubstitutionData
from shelfwise.models.substitution.model import substitution_model
from shelfwise.models.substitution.quadrature import taste_nodes

X, SHOCKS = np.array([1.0, 2.0, 0.5]), np.array([0.3, -0.2, 0.1])
# customers, sales, stock, the likelihood, and the posterior of the first customer's choice (nothing first)
CASES = [
    (6, [1, 2, 0], [1, 3, 0], 0.3056843449921981, [0.392525, 0.359414, 0.248061, 0]),
    (7, [2, 1, 1], [2, 1, 4], 0.15296834032416812, [0.345517, 0.318152, 0.232747, 0.103584]),
    (7, [2, 1, 2], [2, 1, 2], 0.38648727794923654, [0.180301, 0.296990, 0.231681, 0.291028]),
    (5, [1, 0, 2], [4, 4, 4], 0.045555534352815945, None),
]


def one_period(customers, sales, stock):
    table = pd.DataFrame(
        {"date": "2024-01-01", "store": "s", "product": [*"abc"], "units": sales, "stock": stock, "x": X}
    )
    data = SubstitutionData.read(sw.SubstitutionLogit(random=["x"], market_size=customers), table)
    data.set_quadrature(slopes=[2.2], level=3)
    opened = data.design.open
    return data, (-0.4 * X + SHOCKS)[opened], 1.1 * X[opened, None], data.design.units[opened]


@pytest.mark.parametrize("case", CASES)
def test_integrating_over_the_clocks_gives_the_reference(case):
    data, utility, loading, sales = one_period(*case[:3])
    count, step = data.design.sells_out.sum(), 0.15
    clocks = np.array(list(itertools.product(*[np.arange(-6, 7, step) + 0.04 * at for at in range(count)])))
    values = [sell_out_likelihood(utility, loading, x, sales, data.periods)[0] for x in clocks]
    assert np.exp(values).sum() * step**count == pytest.approx(case[3], rel=2e-4)


@pytest.mark.parametrize("case", CASES)
def test_averaging_over_orders_gives_the_reference(case):
    data, utility, loading, sales = one_period(*case[:3])
    orders = set(itertools.permutations(shuffled_choices(sales, data.periods, np.random.default_rng(0))))
    values = [order_likelihood(utility, loading, np.array(x, np.int64), sales, data.periods)[0] for x in orders]
    assert np.exp(values).mean() == pytest.approx(case[3], rel=1e-8)


@pytest.mark.parametrize("case", CASES[:3])
def test_swapping_pairs_finds_the_reference_posterior(case):
    data, utility, loading, sales = one_period(*case[:3])
    rng, periods, seen = np.random.default_rng(0), data.periods, np.zeros(4)
    choices = shuffled_choices(sales, periods, rng)
    for _ in range(40_000):
        swap_pairs(utility, loading, choices, sales, periods, rng)
        seen[choices[0] + 1] += 1
    np.testing.assert_allclose(seen / seen.sum(), case[4], atol=0.015)


@pytest.fixture(scope="module")
def crowded():
    """Two tastes, several sell-outs a period, uneven assortments, and a store with no customers."""
    model = sw.SubstitutionLogit(fixed=["brand_1"], random=["purchase", "price"], covariance="full")
    rows = model.simulate(
        products=5, stores=3, periods=3, customers=(30, 60), stock=6, means={"price": 0}, seed=0
    ).data.to_frame()
    rows.loc[rows["store"] == "store_3", ["units", "customers"]] = 0
    return SubstitutionData.read(model, rows.sample(frac=0.85, random_state=0))


@pytest.mark.parametrize("by_order", [False, True])
def test_gradients(crowded, by_order):
    rng, design = np.random.default_rng(0), crowded.design
    sales = design.units[design.open]
    choices = shuffled_choices(sales, crowded.periods, rng)
    point = [rng.normal(-2, 1, len(sales)), rng.normal(size=(len(sales), 2)), rng.normal(size=design.sells_out.sum())]

    def evaluate(utility, loading, clocks):
        if by_order:
            return *order_likelihood(utility, loading, choices, sales, crowded.periods), 0 * clocks
        return sell_out_likelihood(utility, loading, clocks, sales, crowded.periods)

    assert np.bincount(design.period, design.sells_out).max() >= 3
    for at in range(3):
        step = [1e-6 * rng.normal(size=x.shape) * (at == n) for n, x in enumerate(point)]
        high, low = (evaluate(*(x + sign * h for x, h in zip(point, step, strict=True)))[0].sum() for sign in (1, -1))
        assert (evaluate(*point)[at + 1] * step[at]).sum() == pytest.approx((high - low) / 2, rel=1e-5, abs=1e-12)


@pytest.mark.parametrize("method", ["nuts", "gibbs"])
@pytensor.config.change_flags(mode="FAST_COMPILE", cxx="")  # for the scan's inner graph
def test_the_kernels_equal_the_plain_forms(crowded, method):
    found = []
    for kernel in (True, False):
        model, rng = substitution_model(crowded, method, kernel), np.random.default_rng(0)
        point = {name: x if name == "choices" else rng.normal(x, 0.3) for name, x in model.initial_point().items()}
        outputs = [
            *model.logp(model.observed_RVs, sum=False),
            model.dlogp([x for x in model.free_RVs if x.name != "choices"]),
        ]
        with np.errstate(all="ignore"):
            found.append(model.compile_fn(outputs, inputs=model.value_vars, mode="FAST_COMPILE")(point))
    for ours, expected in zip(*found, strict=True):
        assert np.isfinite(ours).all()
        np.testing.assert_allclose(ours, expected, rtol=1e-7, atol=1e-7)


def test_the_kernel_and_the_papers_steps_equal_the_logit_in_the_model():
    """Given the order, customers are independent, so the kernel's average is over every joint choice of nodes."""
    data, utility, loading, sales = one_period(3, [1, 1, 0], [1, 1, 2])
    nodes, weights = np.array([[-1.0, 0.4]]), np.array([0.3, 0.7])
    periods, queues = data.design.packed((nodes, weights)), Queues.of(data.design)
    picks = np.array(list(itertools.product(range(2), repeat=3)))
    model, tastes = substitution_model(data, "paper"), nodes[0, picks][:, None, :, None]
    orders = np.array(list(itertools.permutations([0, 1, -1])))
    for order in orders:
        point = {"theta": [[-0.4]], "taste_sd": [1.1], "shock": SHOCKS, "order": order[None]}
        draws = {name: np.repeat([x], len(picks), axis=0) for name, x in point.items()} | {"tastes": tastes}
        plain = at_draws(model, [model["choices_made"]], draws)[0]
        kernel = order_likelihood(utility, loading, order.copy(), sales, periods)[0]
        assert len(orders) * weights[picks].prod(axis=1) @ np.exp(plain) == pytest.approx(np.exp(kernel[0]), rel=1e-10)
        steps = [queues.log_chances(queues.utilities(utility, loading, x), order[None]).sum() for x in tastes]
        np.testing.assert_allclose(steps, plain, rtol=1e-10)


def test_the_density_does_not_jump_where_sell_outs_cross():
    data, utility, loading, sales = one_period(*CASES[2][:3])
    clocks = np.linspace([-2, 0, 0], [2, 0, 0], 4001)
    found = [sell_out_likelihood(utility, loading, x, sales, data.periods) for x in clocks]
    values, times = (np.array([x[at] for x in found]) for at in (0, -1))
    assert (times[0].argmin(), times[-1].argmax()) == (0, 0) and np.abs(np.diff(values[:, 0])).max() < 0.01


@pytest.mark.parametrize("slopes", [[1.0], [6.0], [1.0, 6.0], [1.0, 2.0, 3.0], [1.0] * 5])
def test_the_quadrature_against_one_dimensional_integration(slopes):
    exact = stats.norm(-4, np.linalg.norm(slopes)).expect(stats.logistic.cdf, epsabs=1e-12)
    errors = [
        abs(w @ stats.logistic.cdf(slopes @ x - 4) / exact - 1) for x, w in (taste_nodes(slopes, n) for n in (0, 2))
    ]
    assert errors[0] < (0.02 if len(slopes) > 3 else 0.003) and errors[1] < (0.005 if len(slopes) > 3 else 1e-5)


def test_the_pointwise_likelihood_is_the_chance_of_the_sales():
    """Shocks, clocks and tastes are all integrated out, so it must match how often the simulator gives those sales."""
    data, rng = one_period(*CASES[1][:3])[0], np.random.default_rng(0)
    draw = {"shock_sd": np.array([0.7]), "theta": np.array([[[-0.4]]]), "taste_sd": np.array([[1.1]])}
    simulated = data.model.predictive(
        data, {name: np.repeat(x, 20_000, axis=0) for name, x in draw.items()}, rng
    ).values
    shared = data.shared(draw)[0]
    found = BlockIntegrator(data.blocks, shared, rng)(shared, 20_000, rng)
    assert np.exp(found[0]) == pytest.approx((simulated == CASES[1][1]).all(axis=1).mean(), rel=0.06)
