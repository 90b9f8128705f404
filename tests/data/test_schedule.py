"""When products were on sale, from the sales alone."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import shelfwise as sw
from shelfwise.data.activity import stale_stores
from shelfwise.data.availability.schedule import learn, series_numbers, statuses_of, with_flags
from shelfwise.kernels import schedule as kernel

CASES = Path(__file__).parents[1] / "cases"
DAYS = pd.date_range("2024-01-01", periods=112)  # from a Monday
HOURS = pd.DatetimeIndex([day + pd.Timedelta(hours=hour) for day in DAYS[:42] for hour in range(8, 18)])


def shop(rates, dates=DAYS, stores=("A",), seed=0):
    cells = pd.MultiIndex.from_product(
        [sorted(range(len(rates)), key=str), stores, dates], names=["product", "store", "date"]
    )
    rows = cells.to_frame(index=False)
    return rows.assign(units=np.random.default_rng(seed).poisson(np.array(rates)[rows["product"]]))


def without(rows, gone):
    return rows.assign(units=rows["units"].mask(gone, 0))


def status(rows, **options):
    sales = sw.read_sales(rows, **options)
    return pd.Series(statuses_of(sales).in_hindsight()[0])


@pytest.mark.parametrize("offered", [(4, 5, 6), (0, 1, 2, 3, 4), (1, 4), (6,), (0, 1, 3, 4, 5, 6)])
def test_weekdays_not_offered_are_found_from_the_first_week(offered):
    rows = shop([8, 12])
    off = (rows["product"] == 0) & ~rows["date"].dt.day_of_week.isin(offered)
    found = status(without(rows, off))
    assert found[off].isin(["not_offered", "not_listed"]).all() and (found[~off] == "on_sale").all()


def test_a_pattern_that_begins_and_ends_is_followed():
    rows = shop([8, 12], pd.date_range("2024-01-01", periods=210))
    week = (rows["date"] - DAYS[0]).dt.days // 7
    off = (rows["product"] == 0) & (rows["date"].dt.day_of_week < 4) & week.between(10, 19)
    missing = (rows["product"] == 0) & (rows["date"] == "2024-06-11")  # a Tuesday, three weeks after
    found = status(without(rows, off | missing))
    assert (found[off & (week >= 12)] == "not_offered").all() and (found[missing | (week < 10)] == "on_sale").all()


def test_the_filter_equals_a_sum_over_every_history_of_patterns():
    sold, prior = np.array([1, 0, 0, 1, 1, 1, 1, 1, 0, 0, 1], bool), kernel.PRIOR.astype(float)
    days = np.arange(4, 4 + len(sold))  # from a Monday

    def chance(speed, pattern, t):
        offered = [u for u in range(t + 1) if pattern >> u % 7 & 1]
        zero = kernel._ZERO[speed, int(len(offered) > 1 and not sold[offered[-2]])] if t in offered else 0.97
        return 1 - zero if sold[t] else zero

    likelihood = np.array([[[chance(c, k, t) for k in range(128)] for c in range(4)] for t in range(len(sold) - 1)])
    # By the day of the last jump: the chance of all before it, times that of staying since
    totals = [1.0]
    for end in range(1, len(sold)):
        parts = [totals[s] * (0.01 if s else 1) * 0.99 ** (end - 1 - s) * likelihood[s:end].prod(0) for s in range(end)]
        joint = prior * sum(parts)
        totals.append(joint.sum())
    sales = sw.read_sales(pd.DataFrame({"date": days.astype("datetime64[D]"), "units": sold * 9}))
    blank = learn(sales)[0].take(np.array([-1]))
    found = blank.follow(with_flags(sales.rows), np.zeros(len(sold), int), sales.activity)[1].history.pattern[0]
    np.testing.assert_allclose(found, 0.99 * joint / joint.sum() + 0.01 * prior, rtol=1e-4)


@pytest.mark.parametrize("seed", range(5))
def test_stockouts_and_slow_movers_are_no_pattern(seed):
    rows, rng = shop([0.1, 0.3, 1, 3, 9, 20] * 5, seed=seed), np.random.default_rng(seed)
    out = np.convolve(rng.random(len(rows)) < 0.03, np.ones(4))[: len(rows)] > 0
    found = status(without(rows, out))
    assert found[out & (rows["product"] % 6 > 2)].isin(["on_sale", "not_listed"]).mean() > 0.97
    assert (found == "not_offered").mean() < 0.02 and "closed" not in set(found)


def test_hours_not_offered_end_abruptly_and_a_sell_out_does_not():
    rows = shop([3, 3, 3], HOURS)
    hour, gone_at = rows["date"].dt.hour, np.repeat(np.random.default_rng(0).integers(9, 16, len(rows) // 10), 10)
    lunch, sold_out = (rows["product"] == 0) & ~hour.between(11, 13), (rows["product"] == 1) & (hour >= gone_at)
    found = status(without(rows, lunch | sold_out))
    assert found[lunch].isin(["not_offered", "not_listed"]).all() and (found[sold_out] == "on_sale").all()


def test_a_weekday_not_offered_in_hourly_sales():
    rows = shop([3, 3], HOURS)
    off = (rows["product"] == 0) & (rows["date"].dt.day_of_week >= 5)
    found = status(without(rows, off))
    assert (found[off] == "not_offered").all() and (found[~off] == "on_sale").all()


@pytest.mark.parametrize(
    ("rates", "is_closed"),
    [
        ([30], False),
        ([4, 5], False),
        ([12, 0.5, 0.5], False),
        ([20, 25], True),
        ([1] * 15, True),
        ([9] * 3 + [0] * 20, True),
    ],
)
def test_a_silent_day_is_closed_only_where_enough_products_show_it(rates, is_closed):
    rows = shop(rates, stores=("A", "B"))
    silent = (rows["date"] == DAYS[60]) & (rows["store"] == "A")
    assert (status(without(rows, silent)) == "closed").equals(silent & is_closed)


def test_a_holiday_and_an_early_closing_in_hourly_sales():
    rows = shop([0.4] * 15, HOURS)
    day, hour = rows["date"].dt.normalize(), rows["date"].dt.hour
    holiday, early = day == DAYS[20], (day == DAYS[30]) & (hour >= 13)
    closed = status(without(rows, holiday | early)) == "closed"
    assert (
        closed[holiday & (hour >= 9)].all()
        and closed[early & (hour >= 15)].all()
        and not closed[~holiday & ~early].any()
    )


def test_tickets_in_the_store_show_that_it_was_open():
    rows = shop([20] * 5).assign(store_tickets=300)
    assert "closed" not in set(status(without(rows, rows["date"] == DAYS[60])))


def test_the_users_columns_override_and_one_option_turns_inference_off():
    rows = pd.read_csv(CASES / "closed_day_zeros.csv")
    assert set(status(rows.assign(open=1))) == set(status(rows, schedule="ignore")) == {"on_sale"}
    assert set(status(rows.drop(columns="open"), schedule="columns")) == {"on_sale"}
    assert (
        status(rows.rename(columns={"open": "Trading"}), columns={"open": "Trading"}, schedule="columns") == "closed"
    ).sum() == 22
    for name in ("weekend_only", "seasonal"):
        rows = pd.read_csv(CASES / f"{name}.csv")
        assert set(status(rows.assign(listed="yes"))) == set(status(rows, schedule="columns")) == {"on_sale"}
    stopped = shop([9]).assign(listed=lambda x: np.where(x["date"] == DAYS[50], 0, np.nan))
    gone = stopped["date"].between(DAYS[50], DAYS[55])
    assert (status(without(stopped, gone)) == "not_listed").equals(gone)


def test_a_long_run_is_measured_in_days_and_wherever_it_lies():
    rows = shop([9, 9])
    for days, expected in ((27, "on_sale"), (28, "out_of_season")):
        gone = (rows["product"] == 0) & rows["date"].between(DAYS[30], DAYS[29 + days])
        trades = rows["date"].dt.day_of_week != 6
        assert set(status(without(rows, gone)[trades])[gone[trades].to_numpy()]) == {expected}
    leading = without(rows, (rows["product"] == 0) & (rows["date"] < DAYS[40]))
    assert (status(leading, start="first_row") == "out_of_season").sum() == 40


def test_only_runs_that_chance_does_not_explain_are_left_out_of_fits():
    slow = statuses_of(sw.read_sales(shop([0.04] * 20, pd.date_range("2020-01-01", periods=700))))
    assert (slow.in_hindsight()[0] == "out_of_season").mean() > 0.5 and slow.seasonal.mean() < 0.01
    assert statuses_of(sw.read_sales(CASES / "seasonal.csv")).seasonal.sum() == 140


def test_a_product_made_now_and_then_is_occasional_until_a_gap_is_unusual():
    rows = shop([2, 30])
    made = np.tile(np.resize(np.repeat([1, 0, 1, 0, 1, 0], [2, 3, 1, 5, 2, 4]), len(DAYS)), 2) * (
        rows["date"] < DAYS[-15]
    )
    rows = rows.assign(units=(rows["units"] + 1) * made)
    found, last = status(rows), rows["date"] > DAYS[-8]
    assert set(found[(rows["units"] == 0) & (rows["product"] == 0) & (rows["date"] < DAYS[-20])]) <= {
        "occasional",
        "closed",
    }
    assert "occasional" not in set(found[last | (rows["product"] == 1)])


@given(st.integers(0, 10**6), st.booleans(), st.floats(0.05, 0.95))
def test_no_status_rests_on_a_later_period_and_following_can_be_resumed(seed, hourly, share):
    rng = np.random.default_rng(seed)
    rows = shop([0.3, 4, 9, 20], HOURS if hourly else DAYS, ("A", "B"), seed)
    pattern = rng.random((4, 7)) < 0.3
    shut = rows["date"].dt.normalize().isin(rng.choice(DAYS, 6))
    sales = sw.read_sales(without(rows, shut | pattern[rows["product"], rows["date"].dt.day_of_week]))
    (schedule, whole), early = learn(sales), (sales.rows["date"] <= sales.rows["date"].quantile(share)).to_numpy()
    flagged, series = with_flags(sales.rows), series_numbers(sales.rows)
    known = sales.activity[sales.activity["date"] <= flagged["date"][early].max()]
    first, moved = schedule.follow(flagged[early], series[early], known)
    second = moved.follow(flagged[~early], series[~early], sales.activity)[0]
    np.testing.assert_array_equal(first.status, whole.status[early])
    np.testing.assert_array_equal(second.in_hindsight()[0], whole.in_hindsight()[0][~early])


@pytest.mark.parametrize(
    ("behind", "closed", "is_stale"), [(1, (), False), (2, (), True), (2, (5, 6), False), (4, (5, 6), True)]
)
def test_a_store_is_stale_unless_its_usual_days_off_explain_the_lag(behind, closed, is_stale):
    rows = shop([9, 9], stores=("A", "B"))
    absent = (rows["date"] > DAYS[-1 - behind]) | rows["date"].dt.day_of_week.isin(closed)
    sales = sw.read_sales(rows[(rows["store"] == "A") | ~absent])
    assert stale_stores(sales.activity, sales.calendar)["store"].tolist() == ["B"] * is_stale


@pytest.mark.parametrize("returns", ["ignore", "net"])
@pytest.mark.parametrize(("keyed", "cancelled", "days_later"), [(200, 200, 0), (200, 200, 1), (44, 40, 0)])
def test_a_keying_mistake_is_taken_out_however_it_was_cancelled(keyed, cancelled, days_later, returns):
    lines = pd.read_csv(CASES / "void.csv", parse_dates=["date"])
    expected = sw.read_sales(lines[lines["qty"].abs() < 200]).rows["units"].sum() + keyed - cancelled
    lines.loc[lines["qty"] < 0, "date"] += pd.Timedelta(days=days_later)
    lines["qty"] = lines["qty"].replace({200: keyed, -200: -cancelled})
    for rows in (lines, lines.drop(columns="receipt_id")):
        sales = sw.read_sales(rows, returns=returns, duplicates="sum")
        assert sales.rows["units"].sum() == expected and "position 33" in " ".join(sales.reading.assumptions)


def test_an_ordinary_return_leaves_sales_gross():
    lines = pd.read_csv(CASES / "void.csv").replace({"qty": {200: 6, -200: -6}})
    assert sw.read_sales(lines).rows["units"].sum() == lines["qty"].clip(lower=0).sum()
