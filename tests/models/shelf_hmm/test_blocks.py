"""Products that are fitted in blocks, against each taken alone."""

import numpy as np
import pandas as pd
import pytest

import shelfwise as sw
from shelfwise.models.shelf_hmm.coded_blocks import code_blocks
from shelfwise.retail import upper_levels
from tests.shops import sales_of, supermarket

FAST = {"method": "fast", "seed": 0, "cores": 1, "progress": False}
CUT = "2024-03-31"


@pytest.fixture(scope="module")
def rows():
    """One product begins late, one is in a single store, and one alone has prices."""
    rows = sales_of(supermarket(products=12, stores=3, days=105, categories=3, seed=1))
    late, lonely, priced = sorted(rows["product"].unique())[:3]
    rows = rows[(rows["product"] != late) | (rows["date"] > "2024-02-01")]
    rows = rows[(rows["product"] != lonely) | (rows["store"] == rows["store"].min())]
    return rows.assign(price=(2 + rows["date"].dt.day % 3 / 10).where(rows["product"] == priced))


@pytest.fixture(scope="module")
def sales(rows):
    return sw.read_sales(rows)


@pytest.fixture(scope="module", autouse=True)
def small_sample():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(upper_levels, "_MOST_SERIES", 1)
        patch.setattr(upper_levels, "_FEWEST_PRODUCTS", 5)
        yield


@pytest.fixture(scope="module")
def fits(sales):
    return sw.ShelfHMM().fit(sales.until(CUT), **FAST)


def test_a_block_codes_each_product_as_it_is_coded_alone(sales):
    model = sw.ShelfHMM()
    blocks, failures = code_blocks(model, sales, None)
    assert not failures and len(blocks) == 3
    for block in blocks:
        for name, series in block.series_of.items():
            alone = model.read(sales.for_product(name))
            assert block.layout.labels == alone.layout.labels
            ours, theirs = block.design.take(series, slice(-len(alone.design.periods.numbers), None)), alone.design
            for part in ("counts", "observed", "columns"):
                np.testing.assert_allclose(getattr(ours.panel, part), getattr(theirs.panel, part), atol=1e-12)


def test_a_blocks_mode_is_that_of_each_products_own_posterior(fits):
    assert fits.chain.products == 5 and len(fits) == 12 and fits.converged
    for fit in fits.values():
        draws, layout = fit.parameters.theta[0], fit.data.layout
        gap = (fit.point.theta[:-1] - draws.mean(axis=0)) / draws.std(axis=0)
        widened = [layout.parts[part].log_sd for part in layout.part_means]
        assert np.abs(np.delete(gap, widened, axis=1)).max() < 0.5
        assert (gap[:, widened] > -1e-4).all()


def test_a_product_gives_the_same_tables_as_its_block(fits, sales):
    later = sales.after(CUT)
    each = pd.concat([fit.detect(later) for fit in fits.values()], ignore_index=True)
    pd.testing.assert_frame_equal(fits.detect(later), each)
    each = pd.concat([fit.forecast(3, seed=0) for fit in fits.values()], ignore_index=True)
    pd.testing.assert_frame_equal(fits.forecast(3, seed=0), each, rtol=1e-3)


def test_results_depend_neither_on_the_blocks_nor_on_the_order_of_rows(fits, rows, monkeypatch):
    monkeypatch.setattr(upper_levels, "_BLOCK_CELLS", 900)
    again = sw.ShelfHMM().fit(rows[rows["date"] <= CUT].sample(frac=1, random_state=0), **FAST)
    assert len(list(again.store.parts())) > 4
    pd.testing.assert_frame_equal(again.detect(), fits.detect(), atol=1e-4)


def test_a_folder_has_what_memory_has_and_a_damaged_block_is_fitted_afresh(fits, sales, tmp_path):
    def reused():
        run = sw.ShelfHMM().detect_each(sales.until(CUT), tmp_path, **FAST)
        return {product.summary["reused"] for product in run}

    assert reused() == {False} and reused() == {True}
    path = sw.load(tmp_path).folder.fit_path(sales.products[0])
    with pytest.raises(sw.InputError, match="only a part of a 'fits' folder"):
        sw.load(path)
    path.write_bytes(path.read_bytes()[:-500])
    with pytest.raises(sw.InputError, match="damaged"):
        sw.load(tmp_path).detect()
    assert reused() == {False}

    loaded = sw.load(tmp_path)
    pd.testing.assert_frame_equal(loaded.detect(sales.after(CUT)), fits.detect(sales.after(CUT)))
    pd.testing.assert_frame_equal(loaded.forecast(3, seed=0), fits.forecast(3, seed=0), rtol=1e-3)
    pd.testing.assert_frame_equal(loaded[sales.products[-1]].summary(), fits[sales.products[-1]].summary())


def test_one_product_keeps_its_probabilities_when_it_is_saved_alone(fits, sales, tmp_path):
    fit = fits[sales.products[-1]]
    fit.save(tmp_path / "one.nc")
    pd.testing.assert_frame_equal(sw.load(tmp_path / "one.nc").detect(), fit.detect())


class Fussy(sw.terms.Term):
    def learn(self, periods):
        return {"others": 1 / (len(periods.stores) - 1)}

    def columns(self, periods, state):
        return {"payday": periods.dates.day <= 3}


def test_a_product_that_fails_takes_none_of_its_block_with_it(sales):
    with pytest.warns(sw.DataWarning, match="ZeroDivisionError"):
        fits = sw.ShelfHMM(terms=[Fussy()]).fit(sales.until("2024-02-20"), **FAST)
    assert list(fits.failures) == sales.products[1:2] and len(fits) == 11


def test_a_night_with_a_new_product_is_taken_back_whole_after_it_was_run_again(fits, rows, tmp_path):
    night = rows[rows["date"].between("2024-04-01", "2024-04-10")]
    night = pd.concat([night, night[night["product"] == night["product"].max()].assign(product="new", units=3)])
    fits.to_folder(tmp_path)
    before = sw.load(tmp_path).forecast(1, seed=0)
    for _ in range(3):
        sw.load(tmp_path).score(night, progress=False)
    assert "new" in sw.load(tmp_path)
    sw.load(tmp_path).undo()
    assert "new" not in sw.load(tmp_path)
    pd.testing.assert_frame_equal(sw.load(tmp_path).forecast(1, seed=0), before)


def test_orders_at_a_high_target_do_not_move_with_the_seed():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"date": pd.date_range("2023-01-01", periods=400), "store": "s", "product": "p"})
    rows["units"] = rng.negative_binomial(2, 2 / 12, 400) + (rng.random(400) < 0.015) * rng.geometric(1 / 60, 400)
    fit, stock = sw.ShelfHMM().fit(rows, **FAST), pd.DataFrame({"store": ["s"], "product": "p", "on_hand": 0})
    orders = [fit.orders(stock, lead_time=2, target=0.98, seed=seed)["order"].item() for seed in range(8)]
    assert max(orders) - min(orders) <= 0.05 * np.mean(orders)


def test_a_product_with_rare_and_lumpy_sales_is_forecast_at_its_mean():
    rng, stores = np.random.default_rng(0), pd.DataFrame({"store": list("abcdef"), "product": "p"})
    rows = stores.merge(pd.DataFrame({"date": pd.date_range("2023-01-01", periods=400)}), "cross")
    rows["units"] = rng.geometric(1 / 6, len(rows)) * (rng.random(len(rows)) < 0.15)
    fit = sw.ShelfHMM().fit(rows, **FAST)
    assert fit.forecast(28, seed=0)["sales_mean"].mean() == pytest.approx(0.9, rel=0.25)


def test_the_sds_between_products_stay_sound_when_the_first_round_overshoots():
    """On these sales that round turns the noise off, so the first curvature is flat in it."""
    sales = sw.ShelfHMM(drift=True).simulate(periods=91, products=100, seed=0).sales.until("2024-03-30")
    fits = sw.ShelfHMM().fit(sales, **FAST)
    assert fits.converged
    assert fits.chain.summary()["product_sd"].max() < 1


def test_a_night_that_is_run_again_gives_the_same_digits(tmp_path):
    sales = sw.ShelfHMM(drift=True).simulate(stores=4, products=3, periods=70, seed=1).sales
    sw.ShelfHMM().fit_each(sales.until("2024-03-05"), folder=tmp_path, **FAST)
    night = sales.after("2024-03-05").until("2024-03-06")
    first, again = (sw.load(tmp_path).score(night, progress=False).detections for _ in range(2))
    pd.testing.assert_frame_equal(first, again, check_exact=True)
