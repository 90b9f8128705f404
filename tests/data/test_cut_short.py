"""A last day whose rows stop short, beside whole days that only leave out their zeros."""

import numpy as np
import pandas as pd
import pytest

import shelfwise as sw


def export(seed, products=200, writes_zeros=False, last_day=1.0):
    """Two stores' fortnight. `last_day` scales the demand of that day."""
    rng = np.random.default_rng(seed)
    names = [["north", "south"], [f"p{x:03d}" for x in range(products)], pd.date_range("2024-01-01", periods=14)]
    rows = pd.MultiIndex.from_product(names, names=["store", "product", "date"]).to_frame(index=False)
    rates = rng.lognormal(0, 1.2, (2, products, 1)) * np.append(np.ones(13), last_day)
    rows["units"] = rng.poisson(rates).ravel()
    return rows if writes_zeros else rows[rows["units"] > 0]


def is_souths_last(rows):
    return (rows["store"] == "south") & (rows["date"] == "2024-01-14")


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(("products", "last_day"), [(5, 1.0), (200, 1.0), (200, 0.5), (2000, 0.7)])
def test_a_whole_day_is_taken_as_it_is_even_if_it_was_quiet(seed, products, last_day):
    assert not sw.read_sales(export(seed, products, last_day=last_day)).cut_short


@pytest.mark.parametrize("writes_zeros", [False, True])
@pytest.mark.parametrize("loss", ["the end", "scattered"])
def test_what_a_damaged_file_lacks_is_unknown(writes_zeros, loss):
    rows = export(0, writes_zeros=writes_zeros)
    is_lost = rows["product"] >= "p170" if loss == "the end" else np.random.default_rng(1).random(len(rows)) < 0.8
    damaged = rows[~(is_lost & is_souths_last(rows))]
    sales = sw.read_sales(damaged)
    assert [store for store, _ in sales.cut_short] == ["south"] and "stop short" in sales.reading.assumptions[-1]
    assert is_souths_last(sales.to_frame()).sum() == is_souths_last(damaged).sum()
    assert not sw.read_sales(damaged, absent="zero").cut_short


def test_a_smaller_range_on_sundays_is_no_damage():
    rows = export(0)
    assert not sw.read_sales(rows[(rows["date"].dt.day_of_week < 6) | (rows["product"] < "p100")]).cut_short


def test_a_few_lost_rows_show_where_the_export_writes_its_zeros():
    rows = export(0, products=6, writes_zeros=True).assign(units=20)
    rows.loc[(rows["store"] == "north") & (rows["product"] == "p000") & (rows["date"] == "2024-01-14"), "units"] = 0
    sales = sw.read_sales(rows[~(is_souths_last(rows) & (rows["product"] >= "p003"))])
    assert [store for store, _ in sales.cut_short] == ["south"]
