"""Depletion, supply, traffic and drift."""

import shutil

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import average_precision_score

import shelfwise as sw
from shelfwise.models.shelf_hmm.terms.signals import SIGNALS
from tests.shops import grocer, sales_of

FAST = {"method": "fast", "seed": 0, "cores": 1, "progress": False}
KEYS, CUT = ["product", "store", "date"], "2024-02-09"


def signals_of(rows, **settings):
    data = sw.ShelfHMM(**settings).read(sw.read_sales(sales_of(rows)).for_product("product_0"))
    labels = [label for own in data.encoding.labels for label in own]
    return dict(zip(labels, data.design.panel.columns.swapaxes(0, 1), strict=True))


def test_the_signals_are_what_the_manual_says():
    rows = grocer(days=30, outages=0.2, seed=3)
    rows.loc[rows["date"] == "2024-01-01", "units"] += 1
    found, sold = (
        signals_of(rows),
        rows.query("product == 'product_0'").pivot(index="date", columns="store", values="units"),
    )
    selling = sold.where(sold > 0)
    usual = pd.concat([selling.mean().to_frame().T, selling]).ewm(halflife=5, adjust=False, ignore_na=True).mean()[:-1]
    last, weight = sold.shift(fill_value=0).to_numpy(), np.expm1(-sold.mean()) ** 2
    quiet = selling.mean(axis=1).quantile(0.1)
    np.testing.assert_allclose(found["last_sale"].T, last > 0)
    np.testing.assert_allclose(found["day_so_far"].T, np.log((last + 1) / (usual + 1)))
    for at, store in enumerate(sold):
        others = sold.drop(columns=store)
        expected = (((others == 0) - 0.1) * weight.drop(store)).sum(axis=1) / (weight.drop(store).sum() + 1)
        np.testing.assert_allclose(found["supply"][at], expected * -(np.expm1(1 / quiet - quiet) ** 3), atol=1e-12)
    rows = grocer(products=20, cover=9, outages=0)
    rest = rows.query("product != 'product_0'").pivot_table("units", "store", "date", "sum")
    busy = np.log(rest.div(rest.mean(axis=1), axis=0)).to_numpy()
    assert np.corrcoef(signals_of(rows)["traffic"][:, 14:].ravel(), busy[:, 14:].ravel())[0, 1] > 0.85


def test_each_is_a_setting_and_the_paper_is_one_away():
    rows = grocer(days=20)
    sales = sw.read_sales(sales_of(rows)).for_product("product_0")

    def used(sales=sales, **settings):
        return set(sw.ShelfHMM(**settings).read(sales).encoding.names) & set(SIGNALS)

    assert used() == set(SIGNALS) and not used(paper=True) and used(paper=True, supply=True) == {"supply"}
    assert all(used(**{name: False}) == set(SIGNALS) - {name} for name in SIGNALS)
    assert used(sales_of(rows).query("product == 'product_0' and store == 'store_0'")) == {"depletion"}
    assert not used(sw.ShelfHMM().simulate(periods=20, seed=0).sales)
    with pytest.raises(sw.InputError, match="out-of-stock state"):
        sw.ShelfHMM(oos_state=False, supply=True)


@pytest.fixture(scope="module", params=[1, 12], ids=["daily", "hourly"])
def shop(request, tmp_path_factory):
    rows = grocer(products=4, hours=request.param, mean=3 if request.param == 1 else 6, cover=1.2, outages=0.06)
    sales, folder = sw.read_sales(sales_of(rows)), tmp_path_factory.mktemp("shop")
    return rows, sales, sw.ShelfHMM().fit_each(sales.until(CUT), folder=folder, **FAST), folder


def test_they_find_more_of_a_shop_that_keeps_real_stock(shop):
    rows, sales, fits, _ = shop
    plain = sw.ShelfHMM(paper=True).fit(sales.until(CUT), **FAST)
    ours, paper = (x.detect(sales.after(CUT)).merge(rows) for x in (fits, plain))
    ours, paper = (average_precision_score(x["out_of_stock"], x["p_oos"]) for x in (ours, paper))
    assert 1 - ours < 0.8 * (1 - paper)


def test_no_later_sale_of_any_series_changes_a_probability(shop):
    _, sales, fits, _ = shop
    early, whole = (fits.detect(x) for x in (sales.until("2024-02-20 11:00"), sales))
    np.testing.assert_allclose(early["p_oos"], early[KEYS].merge(whole)["p_oos"], atol=1e-12)


def test_scoring_by_night_equals_filtering_the_whole_history(shop, tmp_path):
    rows, _, fits, folder = shop
    rows, nightly = sales_of(rows), sw.load(shutil.copytree(folder, tmp_path / "fits"))

    rows = rows[(rows["store"] != "store_3") | (rows["date"].dt.normalize() != "2024-02-14")]
    day = rows["date"].dt.normalize()
    for date in pd.date_range("2024-02-10", "2024-02-29"):
        today = rows[day == date]
        if date.day == 20:  # one product comes wrong, another late, and each is mended by a file of its own
            first = today[today["product"] != "product_1"]
            nightly.score(
                sw.read_sales(
                    first.assign(units=first["units"] + 9 * (first["product"] == "product_0")), absent="missing"
                ),
                progress=False,
            )
            for product in ("product_1", "product_0"):
                nightly.score(sw.read_sales(today[today["product"] == product], absent="missing"), progress=False)
            continue
        found = nightly.score(today, progress=False).detections
        if date.day in (10, 15, 21, 29):
            expected = found[KEYS].merge(fits.detect(rows[day <= date]))
            np.testing.assert_allclose(
                found[["p_oos", "expected_lost"]], expected[["p_oos", "expected_lost"]], atol=1e-8
            )
    ahead, again = nightly.forecast(3, seed=0), fits.forecast(3, sales=rows, seed=0)
    np.testing.assert_allclose(ahead["mean"], again["mean"], rtol=1e-6)


def test_a_store_or_a_product_alone_in_a_file_is_scored(shop):
    rows, sales, fits, _ = shop
    whole, later = fits.detect(sales.after(CUT)), sales_of(rows)[rows["date"] >= "2024-02-10"]
    part = later.query("product == 'product_1'")
    found = fits.detect(sw.read_sales(part, absent="missing"))
    assert len(found) == len(part) and np.corrcoef(found["p_oos"], found[KEYS].merge(whole)["p_oos"])[0, 1] > 0.8

    # A store alone has no word of the others' silence, which is the best sign of this shop's outages.
    part = later.query("store == 'store_1'")
    for name in ("store_1", "new"):
        alone = fits.detect(sw.read_sales(part.assign(store=name), absent="missing"))
        found = alone.assign(store="store_1").merge(rows[[*KEYS, "out_of_stock"]])
        empty, stocked = (found.loc[found["out_of_stock"] == x, "p_oos"].mean() for x in (True, False))
        assert len(alone) == len(part) and alone["p_oos"].between(0, 1).all() and empty > 2 * stocked


def test_a_zero_is_likelier_a_stockout_when_other_stores_are_silent_and_less_so_in_a_quiet_store():
    rows = sales_of(grocer(products=6, mean=5, cover=9, outages=0, days=41))
    fit = sw.ShelfHMM().fit(sw.read_sales(rows).until(CUT).for_product("product_0"), **FAST)
    today, mine, here = rows["date"] == "2024-02-10", rows["product"] == "product_0", rows["store"] == "store_0"
    usual = rows["units"].mask(today, 5).mask(today & mine & here, 0)

    def chance(units):
        return fit.detect(rows.assign(units=units))["p_oos"][(today & mine & here)[mine]].item()

    assert chance(usual.mask(today & mine, 0)) > chance(usual) + 0.2
    assert chance(usual.mask(today & here & ~mine, 1)) < 0.7 * chance(usual)


def test_the_level_keeps_moving_without_a_refit():
    rows = sales_of(grocer(products=1, mean=20, cover=9, outages=0, days=100))
    rows.loc[rows["date"] > CUT, "units"] //= 4
    truth = rows.loc[rows["date"] > CUT, "units"].mean()
    fits = [sw.ShelfHMM(drift=drift).fit(rows[rows["date"] <= CUT], **FAST) for drift in (True, False)]
    moving, fixed = (fit.forecast(7, sales=rows, seed=0)["mean"].mean() for fit in fits)
    assert moving == pytest.approx(truth, rel=0.25) and fixed > 1.5 * truth


def test_the_long_run_share_of_empty_shelves_counts_the_signals_in(shop):
    _, _, fits, _ = shop
    steady = fits.steady_state().query("state == 'out_of_stock'")["mean"].mean()
    assert steady == pytest.approx(fits.oos_probability(kind="smoothed")["p_oos"].mean(), rel=0.3)


def test_a_stockout_leaves_the_level_standing():
    rows = sales_of(grocer(stores=1, products=1, mean=20, cover=9, outages=0, days=70))
    fit = sw.ShelfHMM().fit(rows[:50], **FAST)
    emptied = rows[50:].assign(units=0)
    before, after = (fit.forecast(7, sales=x, seed=0)["mean"].mean() for x in (None, emptied))
    assert after == pytest.approx(before, rel=0.1) and fit.detect(emptied)["alert"].all()


def test_by_the_hour_a_store_is_told_when_the_others_are_quieter_than_usual():
    rows = grocer(products=1, hours=8, mean=16, cover=9, outages=0, days=20)
    is_cut = (rows["store"] != "store_0") & rows["date"].between("2024-01-15 12:00", "2024-01-15 23:00")
    quiet = signals_of(rows.assign(units=rows["units"].mask(is_cut, 0)))["quiet_elsewhere"][0].reshape(20, 8)
    assert (np.diff(quiet[14, 3:]) > 0).all() and quiet[14, -1] > 0.5 and abs(quiet.mean()) < 0.01


def test_stores_that_slow_down_together_are_no_sign_of_a_failed_supply():
    cells = pd.MultiIndex.from_product([pd.date_range("2024-01-01", periods=60), list("abcdefgh")])
    rows, largest = cells.to_frame(index=False, name=["date", "store"]).assign(product="product_0"), []
    for usual in (8, 1):
        rates = np.repeat(np.where(np.arange(60) % 20 < 8, 12, usual), 8) * (rows["date"] != "2024-02-01")
        found = signals_of(
            rows.assign(units=np.random.default_rng(0).poisson(rates), out_of_stock=False), traffic=False
        )
        largest.append(found["supply"].max())
    assert largest[1] < largest[0] / 2
