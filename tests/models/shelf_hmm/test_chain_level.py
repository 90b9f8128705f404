"""Products that learn from one another."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats
from scipy.special import logsumexp
from sklearn.metrics import average_precision_score

import shelfwise as sw
from shelfwise.models.shelf_hmm.joint import joint_data
from shelfwise.retail import upper_levels
from tests.shops import sales_of, supermarket

FAST = {"method": "fast", "seed": 0, "cores": 1, "progress": False}
CUT, LIFTS = "2024-04-29", {"dairy": 1.0, "tins": 0.2}
PLAIN = dict.fromkeys(("drift", "traffic", "depletion", "supply"), False)


def aisles(products=12, stores=4, days=150, shape=None):
    """Promotions lift each category alike, and the first store alone is busy on Saturdays."""
    rng, dates = np.random.default_rng(0), pd.date_range("2024-01-01", periods=days)
    cells = pd.MultiIndex.from_product([range(products), range(stores), dates], names=["product", "store", "date"])
    rows = cells.to_frame(index=False)
    rows["category"] = np.array(list(LIFTS))[rows["product"] % 2]
    rows["promotion"] = (rows["date"].dt.day_of_year // 5 + rows["product"]) % 4 == 0
    is_busy = (rows["store"] == 0) & (rows["date"].dt.day_of_week == 5)
    rate = 4 * np.exp(rows["promotion"] * rows["category"].map(LIFTS) + 0.5 * is_busy)
    rate = rate if shape is None else rng.gamma(shape, rate / shape)
    is_out = rng.random(len(rows) // 3).repeat(3) < 0.03
    return rows.assign(units=rng.poisson(rate) * ~is_out, out_of_stock=is_out).astype({"product": str, "store": str})


@pytest.fixture(scope="module")
def shop():
    rows = aisles()
    return rows, sw.ShelfHMM(2).fit(sw.read_sales(sales_of(rows[rows["product"] != "10"])).until(CUT), **FAST)


def lift_of(fit):
    return fit.posterior["effect"].sel(effect_term="promotion")


def test_the_levels_find_what_categories_and_stores_share(shop):
    chain = shop[1].chain
    means = chain.summary().set_index(["level", "name", "parameter"])["mean"]
    assert chain.converged and chain.products == 11 and "11 products, 2 categories, 4 stores" in repr(chain)
    assert [means["category", x, "effect(promotion)"] for x in LIFTS] == pytest.approx(list(LIFTS.values()), abs=0.1)
    saturday = shop[1].purchase_probabilities(at={"weekday": "Sat"}).query("state == 'in_stock'")
    saturday = saturday.groupby("store")["mean"].mean()
    assert saturday["0"] > 1.2 * saturday.drop("0").max()


def test_a_young_product_borrows_and_one_that_differs_keeps_its_own():
    rows = sales_of(aisles())
    is_odd = (rows["product"] == "1") & rows["promotion"]
    rows.loc[is_odd, "units"] *= 4
    rows = rows[(rows["product"] != "0") | ((rows["store"] == "1") & (rows["date"] > "2024-05-18"))]
    pooled, alone = (sw.ShelfHMM(2, pool=x, **PLAIN).fit(rows, **FAST) for x in (True, False))
    errors = [((lift_of(fits["0"]) - LIFTS["dairy"]) ** 2).mean() for fits in (pooled, alone)]
    assert errors[0] < errors[1] and alone.chain is None and "other products" in str(pooled["0"])
    assert lift_of(pooled["1"]).mean() == pytest.approx(LIFTS["tins"] + np.log(4), abs=0.15)


@pytest.fixture(scope="module")
def sampled():
    model, rows = sw.ShelfHMM(covariates=["promotion"], **PLAIN), sales_of(aisles(4, 2, 60, shape=5))
    return model, rows, model.fit(rows, seed=0, progress=False)


def test_the_fast_method_agrees_with_nuts_on_every_product(sampled):
    model, rows, exact = sampled
    assert exact.converged and exact.chain.converged and set(exact.verdicts()["method"]) == {"nuts"}
    ours, theirs = (x.idata["posterior"]["product_parameters"] for x in (model.fit(rows, **FAST, draws=400), exact))
    mean, sd = theirs.mean(["chain", "draw"]), theirs.std(["chain", "draw"])
    gap = (ours.mean(["chain", "draw"]) - mean) / sd
    width = ours.std(["chain", "draw"]) / sd
    assert (abs(gap.drop_sel(parameter="level_scale")) < 0.6).all()
    assert (abs(np.log(width.drop_sel(parameter="level"))) < np.log(1.6)).all()

    # The manual's limit: at the mode, a product's level has taken up some of what its two shelves differ by.
    assert -1.5 < gap.sel(parameter="level_scale").mean() < 0
    assert 0.5 < width.sel(parameter="level").mean() < 1


def test_the_joint_posterior_comes_back_as_the_same_fits(sampled):
    model, rows, fits = sampled
    posterior = fits.idata["posterior"]
    assert posterior["product"].values.tolist() == list(fits)
    own = posterior["product_parameters"].sel(product="2", parameter="effect(promotion)")
    np.testing.assert_allclose(own, lift_of(fits["2"]))
    assert fits.idata["log_likelihood"]["observed"].shape[2] == sum(len(x.observations) for x in fits.values())

    again = model.from_idata(rows, fits.idata)
    pd.testing.assert_frame_equal(again.detect(), fits.detect())
    pd.testing.assert_frame_equal(again.chain.summary(), fits.chain.summary())
    assert len(sw.prior_check(model, rows, draws=20, seed=0).replicated) == 20


def test_the_marginal_likelihood_is_of_all_the_products(sampled):
    fits = sampled[2]
    retailer, rng = joint_data([fit.data for fit in fits.values()]).retailer, np.random.default_rng(0)
    mode = retailer.mode(1, False)
    standard = stats.multivariate_t(np.zeros(retailer.size), df=30)
    proposed = standard.rvs(20_000, random_state=rng)
    root = mode.whitening.colour(np.eye(mode.posterior.locations.stop))
    volume = np.linalg.slogdet(root)[1] + np.log(mode.log_sd_spread).sum()
    weights = np.array([mode.log_density(x)[0] for x in proposed]) + volume - standard.logpdf(proposed)
    table = sw.compare({"together": fits}, by="lmd", seed=0, progress=False)
    assert table["lmd"].item() == pytest.approx(logsumexp(weights) - np.log(len(weights)), abs=1.5)
    with pytest.raises(sw.InputError, match="fitted with other products"):
        sw.compare({"one": fits["0"]}, by="lmd", progress=False)


def test_no_product_has_converged_unless_the_upper_levels_have(sampled):
    model, rows, _ = sampled
    with pytest.warns(sw.ConvergenceWarning, match="4 of 4 fits did not converge"):
        fits = model.fit(rows, draws=20, tune=20, seed=0, cores=1, progress=False)
    assert not fits.chain.converged and not sw.diagnose(fits["0"]).converged


def test_products_outside_the_sample_are_fitted_as_those_inside(shop, monkeypatch):
    rows, whole = shop
    monkeypatch.setattr(upper_levels, "_MOST_SERIES", 1)
    fits = sw.ShelfHMM(2).fit(sw.read_sales(sales_of(rows[rows["product"] != "10"])).until(CUT), **FAST)
    assert fits.chain.products == 8 and len(fits) == 11 and fits.converged
    for name, fit in fits.items():
        assert lift_of(fit).mean() == pytest.approx(lift_of(whole[name]).mean().item(), abs=0.05)
        assert lift_of(fit).std() == pytest.approx(lift_of(whole[name]).std().item(), rel=0.5)
    assert np.abs(fits.detect()["p_oos"] - whole.detect()["p_oos"]).mean() < 0.01
    assert fits.idata["posterior"]["product_offset"].notnull().all()


def test_under_the_papers_model_the_upper_level_averages_the_products():
    sales = sw.ShelfHMM().simulate(stores=2, products=3, periods=60, seed=0).sales
    fits = sw.ShelfHMM().fit(sales, **FAST)
    levels = fits.idata["posterior"]["level"].mean(["chain", "draw"])
    row = fits.chain.summary().set_index("parameter").loc["level"]
    assert [row["mean"], row["product_sd"]] == pytest.approx([levels.mean().item(), levels.std(ddof=1).item()])


def test_a_slow_movers_silence_counts_the_more_the_longer_it_lasts():
    rows = supermarket(products=16, days=240)
    sales, cut = sw.read_sales(sales_of(rows)), "2024-06-15"
    ours, paper = (sw.ShelfHMM(paper=x).fit(sales.until(cut), **FAST) for x in (False, True))
    found, plain = (x.detect(sales.after(cut)).merge(rows) for x in (ours, paper))
    is_zero = found["units"] == 0
    silence = is_zero.groupby([found["product"], found["store"], (~is_zero).cumsum()]).cumsum()
    by_silence = found["p_oos"].groupby(pd.cut(silence, [0, 1, 3, 7, 14, 999]), observed=True).mean()
    assert by_silence.is_monotonic_increasing and by_silence.iloc[-1] > 0.7
    assert average_precision_score(*found[["out_of_stock", "p_oos"]].T.to_numpy(float)) > average_precision_score(
        plain["out_of_stock"], plain["p_oos"]
    )


def test_the_level_is_saved_with_the_fits(shop, tmp_path):
    fits = shop[1]
    fits.save(tmp_path / "range.nc")
    fits.to_folder(tmp_path / "fits")
    for loaded in map(sw.load, (tmp_path / "range.nc", tmp_path / "fits")):
        pd.testing.assert_frame_equal(loaded.chain.summary(), fits.chain.summary())
        pd.testing.assert_frame_equal(loaded["0"].detect(), fits["0"].detect())
    folder = sw.load(tmp_path / "fits").folder
    folder.pooled_path(folder.index["chain"]).write_text("{")
    with pytest.raises(sw.InputError, match=r"\.nc: this is missing or damaged"):
        sw.load(tmp_path / "fits").chain.summary()


@pytest.mark.parametrize("in_folder", [True, False])
def test_a_new_product_is_scored_from_its_first_night_and_can_be_taken_back(shop, tmp_path, in_folder):
    rows, fits = shop
    fits.to_folder(tmp_path / "fits") if in_folder else fits.save(tmp_path / "fits")
    fits, rows = sw.load(tmp_path / "fits"), sales_of(rows[rows["date"] > CUT]).copy()
    is_new = rows["product"] == "10"
    rows.loc[is_new, "units"] = rows["units"].clip(1).mask((rows["store"] == "2") & (rows["date"] > "2024-05-05"), 0)
    first, later = rows[rows["date"] == "2024-04-30"], rows[rows["date"].between("2024-05-01", "2024-05-09")]
    for _ in range(2):
        events = fits.score(first, progress=False).events
        assert set(events["event"]) == {"new_product"} and set(events["product"]) == {"10"}
        fits.undo()
    fits.score(first, progress=False)
    night = fits.score(later, progress=False)
    last = night.detections.query("product == '10' and date >= '2024-05-09'").set_index("store")["alert"]
    assert night.events.empty and last.to_dict() == {"0": False, "1": False, "2": True, "3": False}
    assert lift_of(fits.folder.current()["10"]).mean() == pytest.approx(LIFTS["dairy"], abs=0.2)


def test_the_plot_shows_each_level(shop):
    ax = sw.plots.chain(shop[1], "(promotion", ax=Figure().add_subplot())
    assert [x.get_text() for x in ax.get_yticklabels()] == ["effect(promotion)"]
    assert sorted(ax.collections[0].get_offsets()[:, 0]) == pytest.approx(sorted(LIFTS.values()), abs=0.1)
    for fits, text in ((shop[1], "rain"), (shop[1]["0"], "")):
        with pytest.raises(sw.InputError, match=r"No parameter's name|no chain's level"):
            sw.plots.chain(fits, text)
