"""From a simulated supermarket's stock book to causes, visits and orders."""

import base64
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import average_precision_score

import shelfwise as sw
from shelfwise.cli import run
from shelfwise.reports.store_lists import Unreported, render_lists

FAST, CUT, KEYS = (
    {"method": "fast", "seed": 0, "cores": 1, "progress": False},
    "2024-06-28",
    ["date", "store", "product"],
)


@pytest.fixture(scope="module")
def shop():
    return sw.studies.Supermarket(products=10, seed=0).run(280)


@pytest.fixture(scope="module")
def out(shop, tmp_path_factory):
    folder = tmp_path_factory.mktemp("book")
    shop[0].to_csv(folder / "sales.csv", index=False)
    options = f"--stock-book --train-until {CUT} --method fast --seed 0 --cores 1 --quiet"
    assert run(f"detect {folder}/sales.csv --out {folder} {options}".split()) == 0
    return folder


@pytest.fixture(scope="module")
def scored(shop, out):
    return pd.read_csv(out / "probabilities.csv", parse_dates=["date"]).merge(shop[1], on=KEYS, suffixes=("", "_true"))


def precision(rows):
    rows = rows[rows["date"] > CUT]
    return average_precision_score(rows["out_of_stock"], rows["p_oos"])


def test_the_simulator_keeps_its_books_and_visits_leave_its_luck_alone(shop):
    records, truth = shop
    rows = records.assign(implied=(records["stock"] - records["units"]).shift() + records["received"])
    assert rows.query("not counted and date > '2024-01-01'").eval("stock == implied").all()
    assert (truth["true_stock"] == records["stock"])[records["counted"] == 1].all()
    visited = sw.studies.Supermarket(products=10, seed=0)
    visited.run(200), visited.visit(records[["store", "product"]])
    (_, after), alone = visited.run(80), truth[truth["date"] >= "2024-07-19"]
    assert after["demand"].tolist() == alone["demand"].tolist() and after["lost"].sum() < alone["lost"].sum()


def test_a_book_helps_and_one_of_noise_does_no_harm(shop, scored):
    records, truth = shop
    bare = records.drop(columns=["stock", "received", "counted"])
    noise = bare.assign(opening_stock=np.random.default_rng(0).permutation(records["stock"]))

    def detected(rows, **settings):
        sales = sw.read_sales(rows)
        return sw.ShelfHMM(**settings).fit(sales.until(CUT), **FAST).detect(sales.after(CUT))

    alone = precision(detected(bare).merge(truth))
    with pytest.warns(sw.DataWarning, match="neither falls with its sales nor limits them"):
        noisy = detected(noise, stock=True)
    assert precision(scored) > alone + (1 - alone) / 4
    assert precision(noisy.merge(truth, on=KEYS)) > alone - 0.01
    assert noisy.query("alert")["cause"].isin(["unknown", "supply"]).mean() > 0.9


def test_one_book_of_noise_leaves_the_true_stock_of_the_other_products():
    records, _ = sw.studies.Supermarket(stores=4, products=2, seed=1).run(120)
    records, is_noise = records[[*KEYS, "units", "stock"]].copy(), records["product"] == "product_02"
    records.loc[is_noise, "stock"] = np.random.default_rng(0).permutation(records["stock"][is_noise].tolist())
    with pytest.warns(sw.DataWarning, match="'product_02' neither falls"):
        fits = sw.ShelfHMM(stock=True).fit(records.rename(columns={"stock": "opening_stock"}), **FAST)
    found = fits.true_stock()
    assert len(found) == len(records) and found["mean"].isna().equals(found["product"] == "product_02")
    assert list(fits["product_02"].true_stock()) == list(fits["product_01"].true_stock())


def test_most_causes_are_right_and_only_what_a_visit_can_mend_is_worth_one(scored):
    alerts = scored.query("alert and out_of_stock")
    for cause in ("phantom", "not_on_shelf"):
        assert (alerts.loc[alerts["cause"] == cause, "cause_true"] == cause).mean() > 0.7
    no_stock = alerts["cause"].isin(["sold_out", "supply"])
    assert no_stock.any() and (alerts["book"][no_stock] <= 0).all()
    assert ((alerts["to_save"] == 0) == no_stock).all() and scored.query("not alert")["cause"].isna().all()


def test_the_true_stock_is_covered_and_is_nearer_than_the_book(shop, out):
    (records, truth), found = shop, sw.load(out / "fits").true_stock(shop[0][shop[0]["date"] > CUT])
    rows = found.merge(truth.assign(closing=truth["true_stock"] - truth["demand"] + truth["lost"]))
    assert rows.eval("lower <= closing <= upper").mean() > 0.87
    assert rows.eval("(mean - closing) ** 2").mean() < 0.9 * rows.eval("(book - closing) ** 2").mean()
    assert rows["book"].tolist() == records.query("date > @CUT").eval("stock - units").tolist()


def test_nights_give_what_the_whole_history_does(shop, out, shelfwise):
    records, last = shop[0], shop[0]["date"].max()
    sw.load(out / "fits").to_folder("fits")
    for days_back in ((200, 12), (12, 1), (1, 0)):
        is_new = records["date"].between(*(last - pd.Timedelta(days=x) for x in days_back), inclusive="right")
        records[is_new & (records["date"] > CUT)].to_csv("night.csv", index=False)
        shelfwise("score fits night.csv --out night --quiet")
    nightly, whole = pd.read_csv("night/today.csv"), pd.read_csv(out / "today.csv")
    pd.testing.assert_frame_equal(nightly, whole, atol=0.011)
    last_sales = records.query("units > 0").groupby(["store", "product"])["date"].max()
    since = whole.join(last_sales.rename("last_sale"), on=["store", "product"])
    first_without = (since["last_sale"] + pd.Timedelta(days=1)).where(since["last_sale"] < last)
    assert len(whole) and pd.to_datetime(since["since"]).astype(first_without.dtype).equals(first_without)
    assert whole.groupby("store")["money_to_save"].is_monotonic_decreasing.all()
    assert not re.search(r"\.\d{4}", (out / "today.csv").read_text() + (out / "alerts.csv").read_text())


def test_audit_sends_nobody_to_a_shelf_that_is_sold_out(shop, out, scored, shelfwise):
    alerts = scored.query("alert and cause in ['sold_out', 'phantom']")
    day = alerts.groupby("date")["cause"].nunique().idxmax()
    shop[0][shop[0]["date"] <= day].to_csv("sales.csv", index=False)
    shutil.copy(out / "probabilities.csv", "scored.csv")
    shelfwise("audit sales.csv --out round --cost 0.01 --margin 2 --probabilities scored.csv --method fast --quiet")
    visits = pd.read_csv("round/visits.csv", parse_dates=["date"]).merge(scored, on=KEYS)
    assert "phantom" in set(visits["cause"]) and "sold_out" not in set(visits["cause"])
    np.testing.assert_allclose(visits["expected_saving"], 2 * visits["to_save"] - 0.01, atol=0.006)


def test_orders_see_through_a_phantom_unless_the_stock_was_counted(shop, out, scored):
    shelf = scored.query("date > @CUT and cause == 'phantom' and book >= 4").nlargest(1, "p_oos").iloc[0]
    fit, stock = sw.load(out / "fits")[shelf["product"]], shelf[["store", "product"]].to_frame().T
    sales = shop[0].query("product == @shelf['product'] and @CUT < date <= @shelf['date']")

    def order(on_hand, **options):
        with pytest.warns(sw.DataWarning, match="not in the stock table"):
            given = {"lead_time": 0, "review": 7, "target": 0.9, "sales": sales, "seed": 0}
            return fit.orders(stock.assign(on_hand=on_hand), **given, **options).iloc[0]

    doubted, counted, other = order(shelf["book"]), order(shelf["book"], counted=True), order(shelf["book"] + 6)
    assert doubted["on_hand"] < 2 and "Count it" in doubted["note"] and doubted["order"] >= counted["order"] + 2
    assert counted["on_hand"] == shelf["book"] and other["on_hand"] == pytest.approx(6, abs=0.5)  # a delivery since


def test_the_report_names_each_cause_and_says_once_what_to_do(out, browser):
    browser.get((out / "report.html").as_uri())
    today = pd.read_csv(out / "today.csv").query("cause != 'supply'").sort_values("money_to_save", ascending=False)
    shown = [x.text for x in browser.find_elements("css selector", "#now td:nth-child(3)")]
    assert shown == today["cause"].str.replace("_", " ").tolist()[: len(shown)] and "phantom" in shown
    assert browser.find_element("tag name", "body").text.count("Count, and correct the book") == 1


def test_each_stores_list_prints_on_one_page(out, browser, tmp_path):
    odd, one = '<i>"O\'Neill" & co</i>', pd.read_csv(out / "today.csv", parse_dates=["since", "date"]).head(1)
    rows = pd.concat([one] * 120).assign(store=[odd, "9", "10"] * 40, product="a very long name " * 9)
    rows["cause"] = ["phantom", "not_on_shelf", "sold_out", "supply", "unknown"] * 24
    page, calendar = tmp_path / "today.html", sw.load(out / "fits").folder.calendar
    lists = render_lists(rows.assign(converged=False), calendar, one["date"].item(), Unreported([odd], ["9"]))
    page.write_text(lists, encoding="utf-8")

    def sheets():
        pdf = base64.b64decode(browser.execute_cdp_cmd("Page.printToPDF", {})["data"])
        return len(re.findall(rb"/Type\s*/Page\b", pdf))

    browser.get(page.as_uri())
    assert sheets() == 3 and not browser.find_elements("css selector", "i")
    browser.find_element("link text", odd).click()
    assert sheets() == 1 and [x.text for x in browser.find_elements("tag name", "h1") if x.is_displayed()] == [odd]


def test_the_pages_give_descriptions_and_aisles_and_every_store_has_one(shelfwise):
    rows = pd.DataFrame({"date": pd.date_range("2024-01-01", periods=60), "units": 9})
    rows = rows.merge(pd.DataFrame({"store": ["a", "b", "a", "b"], "product": ["007", "007", "8", "8"]}), "cross")
    rows.loc[(rows["store"] == "a") & (rows["product"] == "007") & (rows["date"] > "2024-02-24"), "units"] = 0
    rows[:-4].to_csv("sales.csv", index=False)
    rows[-4:].to_csv("night.csv", index=False)
    name = "Organic semi-skimmed milk from Jersey cows <4 pints>"
    pd.DataFrame({"SKU": ["007"], "Item Description": name, "Aisle": "04"}).to_csv("products.csv", index=False)
    shelfwise("detect sales.csv --out first --products products.csv --method fast --quiet")
    shelfwise("score first/fits night.csv --out night --quiet")
    for page in (Path(x, "today.html").read_text() for x in ("first", "night")):
        assert "Jersey cows &lt;4 pints&gt;" in page and "<td>04</td>" in page and "Sales to save" in page
        assert "<h1>b</h1>\n<p>No shelf has an alert" in page and ":has(" not in page
