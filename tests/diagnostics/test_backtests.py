import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import mean_pinball_loss

import shelfwise as sw
from tests.shops import grocer, sales_of, selling_out, supermarket

QUIET = {"seed": 0, "cores": 1, "progress": False}


@pytest.fixture(scope="module")
def tested():
    rows = sales_of(supermarket(stores=3, products=6, days=120))
    return rows, sw.backtest(sw.ShelfHMM(), rows, origins=3, refit=False, **QUIET)


def test_the_scores_are_what_they_are_called(tested):
    rows, found = tested
    ours, table = found.rows.query("method == 'shelfwise'"), found.table.set_index("method")
    losses = [mean_pinball_loss(ours["sold"], ours[f"q{x}"], alpha=x / 100) for x in range(10, 100, 10)]
    assert table.loc["shelfwise", "wql"] == pytest.approx(2 * np.mean(losses) / ours["sold"].mean())
    assert table.loc["shelfwise", "bias"] == pytest.approx(
        ours["mean"].sum() / rows[rows["date"] > "2024-04-08"]["units"].sum() - 1
    )
    assert table["rows"].tolist() == [18 * 21] * 2 and table["wql"].is_monotonic_increasing and "below" in found.verdict


def test_no_forecast_sees_what_it_is_scored_on(tested):
    rows, found = tested
    changed = rows.assign(units=rows["units"].mask(rows["date"] > "2024-04-22", 3))
    again = sw.backtest(sw.ShelfHMM(), changed, origins=3, refit=False, **QUIET)
    pd.testing.assert_frame_equal(again.rows.drop(columns="sold"), found.rows.drop(columns="sold"))


def test_hours_named_origins_and_inspections():
    rows = grocer(stores=2, products=1, days=30, hours=4)
    options = {"periods": 8, "origins": ["2024-01-20", "2024-01-25"], "history": 60}
    found = sw.backtest(sw.ShelfHMM(), sales_of(rows), inspections=rows.drop(columns="units"), **options, **QUIET)
    scored = found.rows.query("method == 'baseline'").merge(rows)
    assert set(scored["date"].dt.day) == {21, 22, 26, 27}
    assert len(scored) == (rows["date"].dt.day.isin([21, 22, 26, 27]) & ~rows["out_of_stock"]).sum()
    with pytest.raises(sw.InputError, match="Give fewer origins"):
        sw.backtest(sw.ShelfHMM(), sales_of(rows), origins=9, **QUIET)


def test_sales_are_forecast_no_higher_than_the_stock():
    found = sw.backtest(sw.ShelfHMM(stock=True), selling_out(days=80)[0], origins=2, refit=False, **QUIET)
    assert abs(found.table["bias"][0]) < 0.08


def test_a_store_that_shuts_on_holidays_is_forecast_to():
    rows = sales_of(grocer(stores=2, products=4, mean=30, days=100, cover=9, outages=0))
    rows["holiday"] = (rows["date"].dt.day == 9) * 1
    rows.loc[(rows["holiday"] == 1) & (rows["store"] == "store_0"), "units"] = 0
    found = sw.backtest(sw.ShelfHMM(), rows, periods=3, origins=1, known=["holiday"], **QUIET).rows
    found = found.query("method == 'shelfwise'")
    assert (found["mean"] == 0).equals(found["sold"] == 0) and (found["sold"] == 0).sum() == 4
