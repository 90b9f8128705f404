"""Promotions, seasons, bulk purchases, and shelves that stay empty for months."""

import numpy as np
import pytest

import shelfwise as sw
from tests.shops import grocer, sales_of, supermarket

FAST = {"method": "fast", "seed": 0, "cores": 1, "progress": False}


def steady(days=200, **options):
    return sales_of(grocer(**{"products": 1, "mean": 3, "cover": 9, "outages": 0, "days": days, **options}))


def test_a_promotion_is_used_unasked_and_later_sales_may_lack_it():
    rows = steady().assign(promotion=lambda x: (x["date"].dt.day > 24) * 1)
    rows["units"] += 2 * rows["promotion"] * rows["units"]
    earlier, later = rows[rows["date"] < "2024-07"], rows[rows["date"] >= "2024-07"].drop(columns="promotion")
    fit = sw.ShelfHMM().fit(earlier, **FAST)
    assert fit.posterior["effect"].sel(effect_term="promotion").mean() == pytest.approx(np.log(3), abs=0.15)
    with pytest.warns(sw.DataWarning, match="'promotion', which is missing here"):
        found = fit.detect(later), fit.score(later, progress=False).detections
    for table in found:
        np.testing.assert_allclose(table["p_oos"], fit.detect(later.assign(promotion=0))["p_oos"], atol=1e-8)
    with pytest.raises(sw.InputError, match="'promotion', which is missing here"):
        sw.ShelfHMM(covariates=["promotion"]).fit(earlier, **FAST).detect(later)


def test_a_flag_that_only_comes_with_a_sale_is_named():
    rows = steady(mean=1).assign(promotion=lambda x: (x["date"].dt.day > 20) & (x["units"] > 0))
    with pytest.warns(sw.DataWarning, match="only ever set in periods with a sale.*left out"):
        assert "promotion" not in sw.ShelfHMM().read(rows).encoding.columns
    with pytest.warns(sw.DataWarning, match="only ever set in periods with a sale.*used all the same"):
        assert "promotion" in sw.ShelfHMM(covariates=["promotion"]).read(rows).encoding.columns


def test_a_yearly_season_needs_a_history_that_shows_it():
    assert ["season_effect" in sw.ShelfHMM().read(steady(days)).layout.blocks for days in (400, 600)] == [False, True]


def test_bulk_purchases_leave_the_dispersion_and_the_alerts_alone():
    rows = steady(mean=5)
    rows.loc[rows["date"].between("2024-07-01", "2024-07-02") & (rows["store"] == "store_0"), "units"] = 0
    bulky = rows.assign(units=rows["units"] * np.where(np.arange(len(rows)) % 47, 1, 15))
    clean, mixed, plain = (sw.ShelfHMM(bulk=x).fit(y, **FAST) for x, y in ((None, rows), (None, bulky), (False, bulky)))
    assert clean.posterior["bulk_share"].mean() < -6 and "bulk_share" not in plain.posterior
    errors = [abs(x.posterior["log_noise_sd"].mean() - clean.posterior["log_noise_sd"].mean()) for x in (mixed, plain)]
    assert errors[0] < errors[1] / 2
    assert mixed.posterior["bulk_share"].mean() == pytest.approx(-np.log(46), abs=0.6)
    assert len(mixed.alerts().query("store == 'store_0' and '2024-07-01' < date < '2024-07-03'")) == 1
    assert mixed.forecast(28, seed=0)["mean"].mean() == pytest.approx(bulky["units"].mean(), rel=0.2)


def test_a_long_silence_is_a_stockout_in_one_store_and_a_season_in_all():
    rows = steady(products=3, mean=2)
    is_silent = (rows["product"] == "product_1") | ((rows["product"] == "product_0") & (rows["store"] == "store_2"))
    rows.loc[is_silent & (rows["date"] > "2024-03-31"), "units"] = 0
    last, model = rows["date"] == rows["date"].max(), sw.ShelfHMM()
    fits = model.fit(rows[~last], **FAST)
    night = fits.score(rows[last], progress=False)
    for found in (night.detections, fits.detect(rows[last])):
        alert = found.query("alert and product != 'product_2'")
        assert alert[["product", "store"]].to_numpy().tolist() == [["product_0", "store_2"]]
        assert alert["p_oos"].item() > 0.95 and alert["expected_lost"].item() > 0.5
        assert set(found.loc[found["possibly_delisted"], "product"]) == {"product_1"} == set(night.long_runs["product"])
    assert sw.report(fits, rows).episodes.query("ongoing and product == 'product_0'")["periods"].item() > 100
    ahead = fits.forecast(1, seed=0)
    assert set(ahead.loc[ahead["status"] == "out_of_season", "product"]) == {"product_1"}
    with pytest.warns(sw.DataWarning, match="say little about r"):
        audit = sw.ZeroSalesAudit().fit(sales=rows, **FAST)
    with pytest.warns(sw.DataWarning, match="4 shelves end in so long a run"):
        visits = audit.visits(rows, cost=1, margin=1)
    assert visits[["product", "store"]].iloc[0].tolist() == ["product_0", "store_2"]


def test_shelves_that_are_empty_together_by_chance_are_no_supply_outage():
    rows = sales_of(supermarket(products=12, days=200))
    fastest = rows.groupby("product")["units"].sum().idxmax()
    rows.loc[(rows["product"] == fastest) & rows["date"].between("2024-05-01", "2024-05-05"), "units"] = 0
    outages = sw.report(sw.ShelfHMM().fit(rows, **FAST)).outages
    # It sells two a day, so one silent day is no evidence yet.
    assert outages["product"].tolist() == [fastest] and outages["start"].item().day in (1, 2)
