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
