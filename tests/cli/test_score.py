from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import shelfwise as sw
from shelfwise.retail.store.files import sole_use
from shelfwise.retail.store.folder import ShelfFolder

CUT = "2024-02-20"


@pytest.fixture
def sales(chain):
    return chain.sales.to_frame()


@pytest.fixture
def score(shelfwise, sales):
    """Scores rows from fits made up to CUT, and gives the probabilities and the events."""
    sales[sales["date"] <= CUT].to_csv("early.csv", index=False)
    shelfwise("detect early.csv --out out --method fast --cores 1 --quiet")

    def night(rows, code=0, options=""):
        rows.to_csv("night.csv", index=False)
        shelfwise(f"score out/fits night.csv --out night --quiet {options}", code)
        return pd.read_csv("night/probabilities.csv", parse_dates=["date"]), set(
            pd.read_csv("night/events.csv")["event"]
        )

    return night


def assert_equals_whole_history(found, history):
    both = found.merge(sw.load("out/fits").detect(history), on=["date", "store", "product"])
    assert len(both) == len(found) > 0 and both["alert_x"].equals(both["alert_y"])
    np.testing.assert_allclose(both["p_oos_x"], both["p_oos_y"], atol=1e-8)


def snapshot():
    return {path: path.read_bytes() for path in (*Path("out/fits").rglob("*.*"), Path("night/probabilities.csv"))}


def test_night_after_night_equals_filtering_everything_and_the_state_does_not_grow(score, sales):
    sales.loc[(sales["date"] > CUT) & (sales["tickets"] == 0), "price"] = np.nan
    nights = [score(rows) for _, rows in sales[sales["date"] > CUT].groupby("date")]
    assert not any(events for _, events in nights)
    assert_equals_whole_history(pd.concat([found for found, _ in nights], ignore_index=True), sales)
    folder = ShelfFolder.open(Path("out/fits"))
    assert [len(folder.read_filters(name).recent) for name in folder.index["blocks"]] == [9 * 7]


@pytest.mark.parametrize("last", ["2024-02-21", "2024-03-20"])
def test_the_same_file_twice_changes_nothing(score, sales, last):
    rows = sales[sales["date"].between("2024-02-21", last)]
    score(rows)
    before = snapshot()
    assert score(rows)[1] == {"repeated"} and snapshot() == before


def test_a_gap_is_unobserved_and_can_be_filled_later(score, sales):
    skipped = sales["date"].between("2024-02-21", "2024-02-22")
    found, events = score(sales[sales["date"] == "2024-02-23"])
    assert events == {"gap"}
    assert_equals_whole_history(found, sales[~skipped])
    score(sales[skipped])
    assert_equals_whole_history(score(sales[sales["date"] == "2024-02-24"])[0], sales)


def test_a_corrected_row_changes_its_series_alone(score, sales):
    score(sales[sales["date"].between("2024-02-21", "2024-02-23")])
    wrong = sales.index[(sales["date"] == "2024-02-23") & (sales["tickets"] > 0)][:1]
    sales.loc[wrong, "tickets"] = 0
    found, events = score(sales.loc[wrong])
    assert events == {"corrected"} and len(found) == 1
    assert_equals_whole_history(score(sales[sales["date"] == "2024-02-24"])[0], sales)
    assert score(sales[sales["date"] == "2024-01-05"], code=1)[1] == {"too_old"}


def test_a_new_store_carries_on_and_so_does_a_new_product(score, sales):
    new = sales[(sales["store"] == "store_1") & (sales["date"] > CUT)].assign(store="new")
    sales = pd.concat([sales, new], ignore_index=True)
    nights = [score(rows) for _, rows in sales[sales["date"].between("2024-02-21", "2024-03-03")].groupby("date")]
    assert [events for _, events in nights[:2]] == [{"new_store"}, set()]
    assert_equals_whole_history(pd.concat([found for found, _ in nights], ignore_index=True), sales)
    found, events = score(sales[sales["date"] == "2024-03-04"].replace({"product": {"product_3": "unheard of"}}))
    assert events == {"new_product", "silent"} and "unheard of" in set(found["product"])


def test_rows_left_out_are_zeros_and_end_in_a_delisting(score, sales):
    gone = (sales["date"] > CUT) & (sales["product"] == "product_1") & (sales["store"] == "store_1")
    for _, rows in sales[~gone & sales["date"].between("2024-02-21", "2024-03-02")].groupby("date"):
        found, events = score(rows)
    assert events == {"silent"}
    assert_equals_whole_history(found, sales[~gone & (sales["date"] <= "2024-03-02")])
    assert found["alert"].iloc[0]
    assert not score(sales[~gone & (sales["date"] == "2024-03-03")], options="--delisted-after 12")[0]["alert"].iloc[0]
    expected = sales.query("product == 'product_1' and store == 'store_1' and date <= @CUT and tickets > 0")[
        "date"
    ].max()
    assert pd.read_csv("night/delisted.csv")["last_sale"].iloc[0] == f"{expected:%Y-%m-%d}"


def test_faults_leave_the_state_alone(score, sales, shelfwise):
    day = sales[sales["date"] == "2024-02-21"]
    score(day)
    before = snapshot()
    score(day.assign(date="2204-02-22"), code=2)
    score(day.drop(columns="price"), code=2)
    with sole_use(Path("out/fits")):
        assert "another shelfwise run" in shelfwise("score out/fits early.csv --out night", code=2).err
    assert snapshot() == before
    next(Path("out/fits/scoring").glob("*.state.npz")).write_bytes(b"PK")
    assert "missing or damaged" in shelfwise("score out/fits early.csv --out night --quiet", code=2).err


@pytest.mark.parametrize(("frequency", "periods"), [("h", 24 * 12), ("W-MON", 60)])
def test_hours_and_weeks_continue_too(shelfwise, frequency, periods):
    dates = pd.date_range("2023-01-02", periods=periods, freq=frequency)
    dates = dates[(dates.hour >= 8) & (dates.hour < 14)] if frequency == "h" else dates
    rows = pd.DataFrame(
        {"date": dates, "store": "s", "product": "p", "units": np.random.default_rng(0).poisson(1.5, len(dates))}
    )
    rows[:-8].to_csv("early.csv", index=False)
    shelfwise("detect early.csv --out out --method fast --quiet")
    for at in range(len(rows) - 8, len(rows)):
        rows[at : at + 1].to_csv("night.csv", index=False)
        shelfwise("score out/fits night.csv --out night --quiet")
        assert_equals_whole_history(pd.read_csv("night/probabilities.csv", parse_dates=["date"]), rows)


def assert_score_equals_detect(shelfwise, rows, until, options=""):
    for name, part in (("all", rows), ("early", rows[rows["date"] <= until]), ("night", rows[rows["date"] > until])):
        part.to_csv(f"{name}.csv", index=False)
    fast = f"--method fast --cores 1 --quiet {options}"
    shelfwise(f"detect all.csv --out whole --train-until {until[:10]} {fast}")
    shelfwise(f"detect early.csv --out out {fast}")
    shelfwise("score out/fits night.csv --out night --quiet")
    expected = pd.read_csv("whole/probabilities.csv").query("date > @until").reset_index(drop=True)
    pd.testing.assert_frame_equal(pd.read_csv("night/probabilities.csv"), expected, atol=1e-8)
    return expected


def two_by_two(dates):
    cells = pd.MultiIndex.from_product([["m", "n"], ["A", "B"], dates], names=["product", "store", "date"])
    return cells.to_frame(index=False).assign(units=np.random.default_rng(0).poisson(5, len(cells)) + 1)


def test_a_text_covariate_whose_values_look_like_numbers_tonight(shelfwise):
    rows = two_by_two(pd.date_range("2024-01-01", "2024-02-15"))
    rows = rows.assign(
        holiday=np.where(rows["date"].dt.day == 9, "a", "0"), units=rows["units"].where(rows["date"] < "2024-02-15", 0)
    )
    expected = assert_score_equals_detect(shelfwise, rows, "2024-02-14")
    np.testing.assert_allclose(sw.load("out/fits").oos_probability("night.csv")["p_oos"], expected["p_oos"], atol=1e-8)


def test_hours_in_which_a_whole_store_sold_nothing(shelfwise):
    hours = pd.date_range("2024-01-01", "2024-01-15 23:00", freq="h")
    rows = two_by_two(hours[(hours.hour >= 8) & (hours.hour < 16)])
    rows = rows[(rows["store"] == "B") | (rows["date"] < "2024-01-15 12:00")]
    assert assert_score_equals_detect(shelfwise, rows, "2024-01-14 23:00")["alert"].sum() >= 6


def test_reading_options_last_and_a_silent_store_can_be_zeros(shelfwise):
    rows = two_by_two(pd.date_range("2024-01-01", "2024-02-17")).assign(units=lambda some: some["units"] * 10)
    rows = rows[(rows["store"] == "A") | (rows["date"] < "2024-02-15")]
    assert assert_score_equals_detect(shelfwise, rows, "2024-02-14", "--absent zero --unit-size 10")["alert"].sum() >= 4


def test_a_count_that_becomes_unknown_is_a_correction(score, sales):
    day = sales[sales["date"] == "2024-02-21"]
    score(day)
    assert "corrected" in score(day.assign(tickets=day["tickets"].where(day["store"] != "store_1")))[1]


def test_a_night_that_is_run_again_still_reports_the_shelves_that_its_file_leaves_out(score, sales):
    rows = sales[sales["date"] == "2024-02-21"].iloc[1:]
    (first, events), (again, _) = score(rows), score(rows)
    assert events == {"silent"} and len(first) == 9
    pd.testing.assert_frame_equal(first, again)


def test_a_night_takes_effect_for_all_products_or_none(score, sales, shelfwise, monkeypatch):
    monkeypatch.setattr("shelfwise.retail.store.folder._FILE_BYTES", 1)
    shelfwise("detect early.csv --out out --method fast --cores 1 --quiet")
    rows, written, write_state = sales[sales["date"] == "2024-02-21"], [], ShelfFolder.write_state

    def until_interrupted(folder, name, filters):
        written.append(name)
        if len(written) == 2:
            raise KeyboardInterrupt
        write_state(folder, name, filters)

    monkeypatch.setattr(ShelfFolder, "write_state", until_interrupted)
    rows.to_csv("night.csv", index=False)
    shelfwise("score out/fits night.csv --out night --cores 1 --quiet", 130)
    found, events = score(rows)
    assert not events and len(list(Path("out/fits/scoring").iterdir())) == 2 * 3
    assert_equals_whole_history(found, sales)


def test_a_private_folder_stays_private(score, sales, shelfwise):
    for path in Path("out/fits").rglob("*.*"):
        path.chmod(0o600)
    score(sales[sales["date"] == "2024-02-21"])
    shelfwise("detect early.csv --out out --method fast --cores 1 --quiet --seed 1")
    assert {x.stat().st_mode & 0o777 for x in Path("out/fits").rglob("[!.]*.*")} == {0o600}


def forecast_start():
    return sw.load("out/fits").forecast(1, seed=0)["date"].max()


@pytest.mark.filterwarnings("default::shelfwise.DataWarning")
@pytest.mark.parametrize("ahead", [30, 365])
def test_one_row_that_is_dated_ahead_is_left_out(score, sales, ahead):
    night = sales[sales["date"] == "2024-02-21"]
    found, events = score(pd.concat([night, night.head(1).assign(date=night["date"] + pd.Timedelta(days=ahead))]), 1)
    assert events == {"outlier"} and len(found) == len(night) and forecast_start() == pd.Timestamp("2024-02-22")


def test_a_night_that_is_dated_ahead_is_confirmed_only_by_the_next(score, sales):
    true, wrong = sales[sales["date"] == "2024-02-21"], sales[sales["date"] == "2024-03-19"]
    assert "jump" in score(wrong)[1] and "jump" in score(wrong)[1]
    with pytest.warns(sw.DataWarning, match="jumped far ahead"):
        assert forecast_start() == pd.Timestamp("2024-02-21")
    found, events = score(true)
    assert not events and forecast_start() == pd.Timestamp("2024-02-22")
    assert_equals_whole_history(found, sales[sales["date"] <= "2024-02-21"])
    score(wrong)
    assert not score(sales[sales["date"] == "2024-03-20"])[1] and forecast_start() == pd.Timestamp("2024-03-21")


def test_nights_can_be_taken_back(score, shelfwise, sales):
    before = sw.load("out/fits").forecast(2, seed=0)
    score(sales[sales["date"] == "2024-02-21"].assign(tickets=0))
    score(sales[sales["date"] == "2024-03-19"], options="--outliers keep")
    assert forecast_start() == pd.Timestamp("2024-03-20")
    assert "night.csv, 2024-03-19" in shelfwise("undo out/fits").out
    assert "2024-02-21" in sw.load("out/fits").undo()
    pd.testing.assert_frame_equal(sw.load("out/fits").forecast(2, seed=0), before)
    assert "no night to take back" in shelfwise("undo out/fits", 2).err


def test_a_wild_count_stays_out_of_the_filters_unless_confirmed(shelfwise, sales):
    rows = sales.query("product == 'product_1'").rename(columns={"tickets": "units"}).drop(columns="store_tickets")
    fit, night = sw.ShelfHMM().fit(rows[rows["date"] <= CUT], method="fast", seed=0), rows[rows["date"] == "2024-02-21"]
    wild = night.assign(units=[1e6, *night["units"][1:]])
    usual = fit.forecast(3, sales=night.assign(units=[np.nan, *night["units"][1:]]), seed=0)
    with pytest.warns(sw.DataWarning, match="1,000,000 of 'product_1' in 'store_1' on 2024-02-21"):
        pd.testing.assert_frame_equal(fit.forecast(3, sales=wild, seed=0), usual)
    fit.to_folder("fits")
    with pytest.warns(sw.DataWarning, match="1,000,000"):
        assert sw.load("fits").score(wild, progress=False).events["event"].tolist() == ["outlier"]
    np.testing.assert_allclose(sw.load("fits").forecast(3, seed=0)["mean"], usual["mean"], rtol=0.1)
    confirmed = sw.load("fits").score(sw.read_sales(wild, outliers="keep"), progress=False)
    assert "outlier" not in set(confirmed.events["event"])


def test_the_stores_that_a_night_lacks_are_named(score, shelfwise, sales):
    night = sales[sales["date"] == "2024-02-21"]
    night.query("store == 'store_1'").to_csv("some.csv", index=False)
    assert "'store_2', 'store_3'" in shelfwise("score out/fits some.csv --out night --quiet").err
    assert set(pd.read_csv("night/events.csv").query("event == 'missing_store'")["store"]) == {"store_2", "store_3"}
    assert not score(night.query("store != 'store_1'"))[1]
