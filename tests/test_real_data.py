import pandas as pd
import pytest
from sklearn.metrics import f1_score

import shelfwise as sw

pytestmark = pytest.mark.realdata


def test_the_bakery_receipts_read_as_they_are(real_data):
    sales = sw.read_sales(real_data / "bakery/receipts.csv.zip")
    first = sales.for_product("CROISSANT").rows.iloc[0]
    assert first[["units", "tickets", "store_tickets", "price"]].tolist() == [66, 24, 184, 1.1]
    assert sales.rows["date"].nunique() == 600 and dict(sales.reading.counts)["returns left out of sales"] == 1295


def test_the_bakery_gets_a_list_that_a_baker_could_use(real_data):
    sales = sw.read_sales(real_data / "bakery/receipts.csv.zip")
    names = ("BAGUETTE GRAINE", "VIK BREAD", "GAL FRANGIPANE 4P")
    *breads, galette = (sw.ShelfHMM().fit(sales.for_product(x), method="fast", seed=0).alerts() for x in names)
    assert 0 < sum(map(len, breads)) <= 210
    assert not galette["date"].dt.month.between(3, 11).any()  # it is baked from late December


@pytest.mark.parametrize(
    ("name", "keys", "period"), [("vn2/sales.csv", 2, "week"), ("carparts/monthly.csv", 1, "month")]
)
def test_wide_files_keep_every_cell(real_data, name, keys, period):
    cells, sales = pd.read_csv(real_data / name).iloc[:, keys:], sw.read_sales(real_data / name)
    assert (sales.calendar.period, len(sales), sales.rows["units"].sum()) == (period, cells.size, cells.sum().sum())


def test_the_published_layout(real_data):
    path = real_data / "freshretail/published_layout.parquet"
    sales, labels = sw.load_freshretail(path, period="hour")
    assert len(sales) == 8 * 90 * 16
    assert labels.rows["out_of_stock"].sum() == pd.read_parquet(path)["stock_hour6_22_cnt"].sum()


def test_the_model_ranks_real_shelves_far_better_than_any_zero_sale(real_data):
    sales, labels = sw.read_sales(real_data / "freshretail/daily_sales.csv"), real_data / "freshretail/daily_shelf.csv"
    training, later = sales.until("2024-05-26"), sales.after("2024-05-26")
    model = sw.validate(sw.ShelfHMM().fit(training, method="fast", seed=0, progress=False), later, labels).overall
    zeros = sw.validate(sw.rivals.ZeroSales().fit(training), later, labels).overall
    raw = pd.read_csv(real_data / "freshretail/daily_sales.csv").merge(pd.read_csv(labels)).query("date > '2024-05-26'")
    assert zeros["f1"] == pytest.approx(f1_score(raw["out_of_stock"], raw["units"] == 0))
    assert model["average_precision"] >= 0.70 and model["f1"] > zeros["f1"]
