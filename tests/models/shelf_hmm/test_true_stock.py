"""The posterior of the true stock, against enumeration; and what is read from a stock book."""

from collections import Counter
from itertools import product

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import shelfwise as sw
from shelfwise.models.shelf_hmm.stock_model import stock_model
from shelfwise.models.shelf_hmm.terms import ledger as book
from shelfwise.models.shelf_hmm.terms import stock_filter
from shelfwise.models.shelf_hmm.terms.book import MISREAD, TrueStock

CHANCES = dict(zip(stock_filter.CHANCES, [0.1, 0.07, 0.03, 0.08, 0.3, 0.15, 0.8], strict=True))
TOP, DEMAND = 3, stats.nbinom(2, 2 / (2 + 0.9))
DAYS = st.tuples(st.integers(0, TOP), st.integers(0, 2), st.integers(0, 2), st.integers(0, 4))


def one_night(is_off, units, cell, delivered, news):
    """Every way in which a night can go, one event at a time."""
    loss, gain, all_gone, mislaid, found, failed, right = CHANCES.values()
    if delivered:
        mislaid, found = 1 - (1 - mislaid) * (1 - failed), 1 - (1 - found) / 2
    moves = found if is_off else mislaid
    unseen = [(units, 1 - loss - gain - all_gone), (0, all_gone), *((x, gain / 10 / (TOP + 1)) for x in range(TOP + 1))]
    for size in range(1, 60):
        unseen += [(max(units - size, 0), loss / 2**size), (min(units + size, TOP), 0.9 * gain / 2**size)]
    afresh, ends = [0, 0.15, 0.5, right, 1][news], Counter()
    for (off, a), (left, b), (came, c) in product(
        [(is_off, 1 - moves), (1 - is_off, moves)], unseen, [(delivered, 1 - failed), (0, failed)]
    ):
        ends[off, min(left + came, TOP)] += a * b * c * (1 - afresh)
    for figure in (figures := range(TOP + 1) if news == book.UNSEEN else [cell]):
        ends[0, figure] += afresh / len(figures)
    return ends


def all_paths(days):
    """Each path of opening states; its closing state; and its chance before the last day's sales, and after."""
    paths = [((), (0, units), None, 1 / (TOP + 1)) for units in range(TOP + 1)]
    for cell, delivered, sold, news in days:
        nights = {closing: one_night(*closing, cell, delivered, news) for closing in {x[1] for x in paths}}
        longer = []
        for path, closing, _, chance in paths:
            for (off, units), move in nights[closing].items():
                there = 0 if off else units
                sells = DEMAND.sf(sold - 1) if sold == there else DEMAND.pmf(sold) * (MISREAD if sold > there else 1)
                left = (off, units - min(sold, there))
                longer.append(((*path, (off, units)), left, chance * move, chance * move * sells))
        paths = longer
    return paths


def as_ledger(days):
    cell, delivered, sold, news = np.array(days, float).T
    return book.Ledger(cell, 1 + 0 * cell, delivered, sold, 0 * cell, news, 1 + 0 * cell)


@given(st.lists(DAYS, min_size=2, max_size=2))
def test_the_filter_matches_enumeration(days):
    ledger, paths = as_ledger(days), all_paths(days)
    exactly = DEMAND.pmf(ledger.sold)
    sales = np.where(ledger.sold, MISREAD * exactly, 1), DEMAND.sf(ledger.sold - 1), exactly
    cells = np.array([ledger.step, ledger.cell, ledger.delivered, ledger.sold, ledger.news, *sales])[:, None]
    belief, kept = np.array([[[0.25] * 4, [0.0] * 4]]), np.empty((1, len(days), TOP + 1))
    chances = np.array([[*CHANCES.values(), 0.15]])
    found = stock_filter.Filtered(*stock_filter.follow(cells, chances, belief, np.array([[1.0, 0]]), kept)[:, 0])

    table = pd.DataFrame(
        [(x[-2][0] or not x[-2][1], x[-1][0] or not x[-1][1], not x[-1][1], y[1], *z) for x, y, *z in paths],
        columns=["was_empty", "is_empty", "none", "left", "before", "after"],
    ).astype(float)

    def chance_of(event, condition):
        return table.query(f"{event} and {condition}")["before"].sum() / table.query(condition)["before"].sum()

    assert found.log_likelihood.sum() == pytest.approx(np.log(table["after"].sum()))
    np.testing.assert_allclose(
        kept[0, -1], np.bincount(table["left"].astype(int), table["after"], 4) / table["after"].sum()
    )
    for hazard, event, condition in (
        (found.run_out, "is_empty > 0", "was_empty == 0"),
        (found.stay_out, "is_empty > 0", "was_empty > 0"),
        (found.none_in_store, "none > 0", "is_empty > 0"),
    ):
        if table.query(condition)["before"].sum() > 0:
            assert hazard[-1] == pytest.approx(chance_of(event, condition), abs=1e-7)


def log_likelihood(model, chances):
    fixed = pm.do(model, chances)
    return fixed.compile_logp(fixed.observed_RVs, mode="FAST_COMPILE")({})


@pytest.mark.parametrize(
    "days", [[(2, 0, 1, 3), (3, 2, 0, 0), (0, 0, 2, 1), (1, 1, 0, 2)], [(1, 0, 1, 4), (0, 0, 1, 0), (2, 2, 0, 0)]]
)
def test_the_pymc_model_matches_enumeration(days):
    model = stock_model(as_ledger(days), np.full(len(days), 0.9), 2.0, np.zeros(len(days), bool), TOP + 1)
    assert log_likelihood(model, CHANCES) == pytest.approx(np.log(sum(x[-1] for x in all_paths(days))))


def test_the_built_model_is_the_one_that_a_fit_filters():
    records, model = sw.studies.Supermarket(stores=1, products=1, seed=1).run(60)[0], sw.ShelfHMM(stock=True)
    data = model.read(records)
    state = data.encoding.starting(data.stores)["true_stock"]
    filtered = TrueStock().track(data.design.periods, state).filtered
    built = log_likelihood(model.build_stock(records), {name: state[name].item() for name in CHANCES})
    assert built == pytest.approx(filtered.log_likelihood.sum())
    with pytest.raises(sw.InputError, match="stays within 50 units"):
        model.build_stock(records.assign(stock=records["stock"] + 100))
    with pytest.raises(sw.InputError, match="needs a stock book"):
        sw.ShelfHMM(stock=False).build_stock(records)


def tracked(units, **columns):
    rows = pd.DataFrame({"date": pd.date_range("2024-01-01", periods=len(units)), "units": units, **columns})
    data = sw.ShelfHMM(stock=True).read(sw.read_sales(rows, **{"stock_at": "opening"} if "stock" in rows else {}))
    return TrueStock().track(data.design.periods, data.encoding.starting(data.stores)["true_stock"], with_stock=True)


@pytest.mark.parametrize(
    "columns",
    [
        {"stock": [9, 7, 18, 17, 14, 13], "received": [0, 0, 12, 0, 0, 0]},
        {"stock": [9, 7, 18, 17, 14, 13]},
        {"stock": [9, 7, 6, 17, 14, 13], "received": [0, 0, 12, 0, 0, 0]},  # taken before the delivery
        {"stock": [9, None, None, None, None, 13], "received": [None, None, 12, None, None, None]},
        {"stock": [9, 9, 9, 9, 9, 13], "received": [0, 0, 12, 0, 0, 0]},
    ],
)
def test_the_same_events_in_other_records_give_the_same_ledger(columns):
    ledger = tracked([2, 1, 1, 3, 1, 2], **columns).ledger
    assert ledger.book[0].tolist() == [9, 7, 18, 17, 14, 13] and ledger.delivered[0].tolist() == [0, 0, 12, 0, 0, 0]
    assert not ledger.news[0, 1:].any()


def test_silence_empties_the_belief_a_delivery_adds_to_it_and_a_count_resets_it():
    units = np.r_[[2] * 20, [0] * 20, 2, 2]
    received, counted = 12 * (np.arange(42) == 40), np.arange(42) == 41
    stock = 45 + received.cumsum() - (units.cumsum() - units)
    found = tracked(units, stock=stock, received=received, counted=counted).stock[0]
    assert stock[39] == 5 and found[19, 0] < 0.1 and found[39, 0] > 0.9
    assert found[40].argmax() == 10 and found[41, 13] == pytest.approx(1)


def test_a_large_book_is_followed_in_steps_that_lose_no_units():
    units = np.random.default_rng(0).poisson(37, 30)
    received = 900 * (np.arange(30) == 10)
    found = tracked(units, stock=450 + received.cumsum() - (units.cumsum() - units), received=received)
    assert found.ledger.step[0, [0, -1]].tolist() == [16, 32]
    likeliest = found.stock[0].argmax(axis=1) * found.ledger.step[0]
    assert abs(likeliest - (found.ledger.book[0] - units)).max() <= 32


def test_deliveries_are_not_copied_into_absent_rows_and_add_up_by_the_day():
    dates = pd.date_range("2024-01-01", periods=3)
    rows = pd.DataFrame({"date": [*dates, *dates[::2]], "product": [*"aaabb"], "units": 1, "received": [0, 3, 0, 6, 0]})
    assert sw.read_sales(rows).rows.groupby("product", observed=True)["received"].sum().tolist() == [3, 6]
    hours = pd.DataFrame({"date": pd.date_range("2024-01-01", periods=48, freq="h"), "units": 1})
    hours["received"] = [6, None, 6, *[None] * 45]
    assert sw.read_sales(hours, period="day").rows["received"].iloc[0] == 12


@pytest.mark.parametrize(("column", "values"), [("received", ["a box", "none"]), ("counted", [0, 7])])
def test_a_column_of_the_book_that_holds_something_else_is_refused(column, values):
    with pytest.raises(sw.InputError, match=f"column '{column}' must hold"):
        tracked([1, 2], stock=[5, 4], **{column: values})


@pytest.mark.parametrize("rate", [5, 40])
def test_a_book_that_is_always_right_is_believed_though_nobody_counts(rate):
    rng, stores = np.random.default_rng(0), []
    for store in "abcd":
        stock, days = 6 * rate, []
        for day, wanted in enumerate(rng.negative_binomial(20, 20 / (20 + rate), 300)):
            received = 8 * rate - stock if day % 7 in (0, 3) else 0
            days.append((stock + received, received, min(wanted, stock + received)))
            stock += received - days[-1][-1]
        rows = pd.DataFrame(days, columns=["stock", "received", "units"])
        stores.append(rows.assign(store=store, date=pd.date_range("2024-01-01", periods=300)))
    last = sw.ShelfHMM().fit(pd.concat(stores), method="fast", seed=0).true_stock().groupby("store").tail(1)
    np.testing.assert_allclose(last["mean"], last["book"], rtol=0.1)
