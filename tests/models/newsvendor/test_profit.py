from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import shelfwise as sw

NORMAL = stats.norm(350, 150)
LAWS = [NORMAL, stats.uniform(0, 800), stats.lognorm(1, scale=200), stats.nbinom(3, 0.01), stats.norm(400, 5)]
shares = st.tuples(*[st.floats(0, 0.33)] * 3)


def shop(backlog=0, brand_switch=0, store_switch=0, **terms):
    terms = {"price": 250, "wholesale": 100, "clearance": 25} | terms
    return sw.Newsvendor(backlog=backlog, brand_switch=brand_switch, store_switch=store_switch, **terms)


@pytest.mark.parametrize(
    ("quantity", "terms", "exact", "equation_3"),
    [
        (416, shop(), 40340, 40340),
        (396, shop(0.1, 0.1, 0.1), 41897, 42622),
        (368, shop(0.3, 0.3, 0.3), 45196, 48954),
        (300, shop(0.2, 0.3, 0.1, holding=0.2, backlog_cost=20), 38151, 43755),
    ],
)
def test_the_reference(quantity, terms, exact, equation_3):
    found = [terms.expected_profit(quantity, NORMAL, method=x) for x in ("exact", "equation_3")]
    assert found == pytest.approx([exact, equation_3], rel=1e-4)
    assert terms.profit_parts(quantity, NORMAL).sum() == pytest.approx(found[0])


@pytest.mark.parametrize(
    ("demand", "quantity", "cost"),
    [(stats.norm(50, 8), 56.60395592743389, 1.9976051931766445), (stats.poisson(50), 56, 1.797235211809178)],
)
def test_the_classic_case_against_stockpyl(demand, quantity, cost):
    """stockpyl 1.0.2's values for a holding cost of 0.18 and a stockout cost of 0.70."""
    classic = sw.Newsvendor(price=1.7, wholesale=1, clearance=0.82)
    for best in (
        classic.best_order(demand),
        classic.best_order(demand, method="proposition_1"),
        classic.equilibrium_order(demand),
    ):
        assert best.quantity == pytest.approx(quantity, abs=0.01) and 0.7 * 50 - best.profit == pytest.approx(
            cost, rel=1e-5
        )


@given(shares, st.sampled_from(LAWS), st.floats(0, 700))
def test_the_integral_against_simulated_seasons(responses, distribution, quantity):
    wanted, terms = distribution.rvs((3, 200_000), np.random.default_rng(0)).clip(0), shop(*responses)
    short = (wanted - quantity).clip(0)
    sold, waiting = np.minimum(quantity, wanted[0] + responses[1:] @ short[1:]), responses[0] * short[0]
    profits = 250 * sold + 25 * (quantity - sold) - 100 * quantity + 150 * waiting
    error = 4.5 * profits.std() / len(profits) ** 0.5 + 1
    assert terms.expected_profit(quantity, distribution) == pytest.approx(profits.mean(), abs=error)
    assert (
        terms.expected_profit(quantity, distribution)
        <= terms.expected_profit(quantity, distribution, method="equation_3") + 0.1
    )
    assert terms.fill_rate(quantity, distribution, responses=True) == pytest.approx(
        (sold + waiting).mean() / wanted[0].mean(), abs=0.01
    )
    assert terms.supplier_profit(quantity, distribution, production_cost=50) == pytest.approx(
        200 * (quantity + waiting.mean()), rel=0.02, abs=1
    )
    assert terms.profit_distribution(quantity, distribution, draws=200_000, seed=0).mean() == pytest.approx(
        profits.mean(), abs=1.5 * error
    )


def test_proposition_1_solves_equation_3_when_stock_is_left():
    terms = shop(0.1, 0.1, 0.1, holding=0.1, backlog_cost=10)
    assert terms.best_order(NORMAL, method="proposition_1").quantity == pytest.approx(
        terms.best_order(NORMAL, method="equation_3").quantity, abs=0.1
    )
    quantity = shop(0.3, 0.3, 0.3).best_order(NORMAL, method="proposition_1").quantity
    short = NORMAL.expect(lambda x: x - quantity, lb=quantity)
    assert NORMAL.expect(lambda x: quantity - max(x, 0), ub=quantity) == pytest.approx(0.6 * short, rel=1e-3)


def test_no_store_gains_by_leaving_the_equilibrium():
    terms = shop(0.1, 0.2, 0.4)
    network, alone = terms.network(), terms.equilibrium_order(NORMAL).quantity
    own = [
        network.expected_profit([x, x, alone, alone], NORMAL)["profit"][:2].sum() for x in alone + np.array([-8, 0, 8])
    ]
    assert np.argmax(own) == 1 and alone > terms.best_order(NORMAL).quantity + 10
    np.testing.assert_allclose(network.best_orders(NORMAL, each_store_alone=True)["quantity"], alone, atol=2)
    joint = network.best_orders(NORMAL)
    np.testing.assert_allclose(joint[["quantity", "profit"]].mean(), terms.best_order(NORMAL), rtol=3e-3)


def test_correlation_takes_away_what_switching_gains():
    network = shop(0, 0.4, 0.4).network(3, 3)
    profits = [network.best_orders(NORMAL, correlation=x, seasons=4096)["profit"].mean() for x in (0, 0.5, 1)]
    assert profits[0] > profits[1] > profits[2] == pytest.approx(shop().best_order(NORMAL).profit, rel=2e-3)


def test_uneven_shelves_against_trying_every_order():
    shelves = pd.DataFrame({"product": ["cheap", "dear"], "price": [10, 20], "wholesale": [8, 9], "clearance": 1})
    network, demand = (
        sw.NewsvendorNetwork(shelves, [[0, 0.7], [0.1, 0]]),
        {"cheap": stats.poisson(5), "dear": stats.poisson(3)},
    )
    totals = {q: network.expected_profit(q, demand, seasons=1024)["profit"].sum() for q in np.ndindex(7, 11)}
    assert tuple(network.best_orders(demand, seasons=1024)["quantity"]) == max(totals, key=totals.get)


def test_a_network_from_the_other_models(logit_fit, demand_fit):
    seconds = logit_fit.outcomes(draws=20, seed=0, progress=False).second_choices()
    shelves = demand_fit.data.groups.assign(price=5, wholesale=3, clearance=1)
    network = sw.NewsvendorNetwork(shelves, seconds)
    assert network.switching[0, 4] == seconds.query("product == 'product_1' and bought == 'product_2'")["mean"].item()
    assert (network.switching > 0).sum() == 8
    alone = sw.NewsvendorNetwork(shelves).best_orders(demand_fit, seasons=4096)
    assert network.best_orders(demand_fit, seasons=4096)["profit"].sum() > alone["profit"].sum()
    first = shop(price=5, wholesale=3, clearance=1).best_order(demand_fit.distribution("store_1", "product_1"))
    assert alone.loc[0, ["quantity", "profit"]].tolist() == pytest.approx(first, rel=0.01)


def test_strategic_customers():
    """With no response, Su and Zhang's (2008) closed form holds at a patience of 1."""
    found = shop().strategic_equilibrium(NORMAL, valuation=360, patience=1)
    assert found.exists and found.price == pytest.approx(25 + np.sqrt(335 * 75), abs=0.05)
    assert NORMAL.sf(found.quantity) == pytest.approx(np.sqrt(75 / 335), abs=1e-3)
    assert shop().strategic_equilibrium(NORMAL, valuation=360, patience=0).price == 360
    for demand, valuation, reason in [
        (NORMAL, 90, "it costs 100"),
        ([0.9, 0.1], 360, "rather wait"),
        ([0.1, 0.9], 360, "jumps"),
    ]:
        none = shop().strategic_equilibrium(demand, valuation=valuation, patience=1)
        assert not none.exists and reason in none.reason and np.isnan(none.price)


def test_the_propositions_over_a_grid():
    table = sw.studies.newsvendor_propositions()
    holds = table.groupby("claim")["holds"].mean()
    assert (holds[["2a", "2b", "2c", "2d", "2e, as sizes of loss", "3, price rises with backlog"]] == 1).all()
    assert holds["2e"] == 1 / 8 and holds["3, price rises with brand_switch"] < 1


def test_table_10():
    gains = sw.studies.newsvendor_distributions(progress=False).query("backlog == brand_switch == store_switch")
    table = gains.pivot(index="distribution", columns="backlog", values="profit_gain").loc[
        ["normal", "uniform", "gamma"], [0.1, 0.3]
    ]
    np.testing.assert_allclose(table, [[0.039, 0.120], [0.056, 0.197], [0.014, 0.043]], atol=6e-4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: shop(0.5, 0.4, 0.2), "sum to 1.1"),
        (lambda: shop(-0.1), "backlog must be a probability"),
        (lambda: shop(wholesale=250), "clearance < wholesale < price"),
        (lambda: replace(shop(), clearance=120), "clearance < wholesale < price"),
        (lambda: shop().expected_profit(-1, NORMAL), "q must be a number of at least 0"),
        (lambda: shop().expected_profit(1, stats.cauchy()), "finite mean"),
        (lambda: shop().network().best_orders(NORMAL, correlation=-0.5), "possible 4 by 4"),
        (
            lambda: sw.NewsvendorNetwork(shop(0.5).network(1).shelves, [[0, 0.6], [0, 0]]),
            "brand_1 in store_1: The shares",
        ),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(sw.InputError, match=message):
        call()


def test_the_fill_rate_counts_only_a_shelfs_own_customers():
    shop = sw.Newsvendor(price=3, wholesale=1, clearance=0, backlog=0.1, brand_switch=0.4, store_switch=0.3)
    demands, rng = [stats.gamma(4, scale=x) for x in (20, 40, 10)], np.random.default_rng(0)
    own, brand, store, fourth = (x.rvs(10**6, random_state=rng) for x in (*demands, demands[1]))
    short, rivals = np.maximum(own - 100, 0), np.maximum(fourth - 100, 0)
    served = np.minimum(own, 100) + 0.1 * short
    for shelf, ours, theirs in ((brand, 0.4 * short, 0.3 * rivals), (store, 0.3 * short, 0.4 * rivals)):
        served += np.minimum(np.maximum(100 - shelf, 0), ours + theirs) * ours / (ours + theirs + 1e-12)
    assert shop.fill_rate(100, demands, responses=True) == pytest.approx(served.sum() / own.sum(), abs=0.001)
