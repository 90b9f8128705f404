import numpy as np
import pandas as pd
import pytest

import shelfwise as sw


def ledger(delivery):
    """Deliveries come before opening."""
    stock, rows = 20, []
    for day, wanted in enumerate(np.random.default_rng(0).poisson(4, 200)):
        opening = stock + delivery(day, stock)
        stock = max(opening - wanted, 0)
        rows.append((pd.Timestamp("2024-01-01") + pd.Timedelta(days=day), opening - stock, opening, stock))
    return pd.DataFrame(rows, columns=["date", "units", "opening", "closing"])


@pytest.mark.parametrize("heading", ["on_hand", "Inventory", "stock"])
@pytest.mark.parametrize("counted", ["opening", "closing"])
@pytest.mark.parametrize("delivery", [lambda day, _: 25 * (day % 7 == 6), lambda _, stock: max(7 - stock, 0)])
def test_the_numbers_tell_opening_stock_from_closing_stock(heading, counted, delivery):
    rows = ledger(delivery)
    found = sw.read_sales(rows[["date", "units"]].assign(**{heading: rows[counted]})).to_frame()
    assert found["stock"].tolist() == rows["opening"].tolist()


def test_where_they_cannot_a_model_that_needs_it_asks():
    rows = ledger(lambda day, _: day * 7919 % 5 + 1)
    table = rows[["date", "units"]].assign(on_hand=np.random.default_rng(1).integers(0, 9, len(rows)))
    with pytest.raises(sw.InputError, match="stock_at='closing'"):
        sw.Demand().read(sw.read_sales(table))
    periods = sw.Demand().read(sw.read_sales(table, stock_at="closing")).facts
    assert periods["out"] == (table["on_hand"] == 0).sum()


@pytest.mark.parametrize("timing", ["opening", "closing", "before_delivery"])
@pytest.mark.parametrize("keeps", [True, False])
def test_daily_deliveries_show_when_the_stock_was_taken(timing, keeps):
    rng, left, days = np.random.default_rng(0), 0, []
    for received, wanted in zip(rng.integers(5, 16, 60), rng.poisson(10, 60), strict=True):
        opening = left + received
        units = min(opening, wanted)
        days.append((received, units, left, opening, opening - units))
        left = (opening - units) * (keeps or timing == "before_delivery")
    rows = pd.DataFrame(days, columns=["received", "units", "before_delivery", "opening", "closing"])
    given = rows[["received", "units"]].assign(date=pd.date_range("2024-01-01", periods=60), on_hand=rows[timing])
    sales = sw.read_sales(given)
    assert sales.rows["stock"].tolist() == rows["opening"].tolist() and not sales.reading.stock_doubt


def test_leftovers_that_are_zero_on_the_busy_days_are_closing_stock():
    rng = np.random.default_rng(0)
    opening = rng.integers(19, 24, 200)
    units = np.minimum(opening, rng.negative_binomial(5, 0.2, 200))
    rows = pd.DataFrame({"date": pd.date_range("2024-01-01", periods=200), "units": units, "stock": opening - units})
    assert sw.read_sales(rows).rows["stock"].tolist() == opening.tolist()
