import numpy as np
import pandas as pd
import pytest

import shelfwise as sw

FAST = {"method": "fast", "seed": 0, "progress": False}


def steady_sales(rate, ending):
    """300 ordinary days with 1,000 tickets each, and then the given counts."""
    counts = [*np.random.default_rng(0).binomial(1000, rate / 1000, 299), max(round(rate), 1), *ending]
    frame = pd.DataFrame(
        {"date": pd.date_range("2023-01-01", periods=len(counts)), "tickets": counts, "store_tickets": 1000}
    )
    return frame[:300], frame[300:]


def raised(rule, rate, ending):
    history, later = steady_sales(rate, ending)
    return rule.fit(history, **FAST).detect(later)["alert"].astype(int).tolist()


def test_zero_sales():
    assert raised(sw.rivals.ZeroSales(), 2, [0, 1, 0]) == [1, 0, 1]


def test_low_probability_alerts_on_either_tail():
    assert raised(sw.rivals.LowProbability(0.01), 20, [20, 5, 40, 0]) == [0, 1, 1, 1]


@pytest.mark.parametrize(
    ("rate", "length", "expected"),
    [(2, 1, [0, 0, 0, 0]), (2, 2, [0, 1, 0, 0]), (6, 1, [1, 1, 0, 1]), (6, 2, [0, 1, 0, 0])],
)
def test_a_zero_run_alerts_when_its_probability_is_under_the_level(rate, length, expected):
    # At rate 2 a zero has probability 0.135, and two have 0.018.
    assert raised(sw.rivals.ZeroRun(length, 0.05), rate, [0, 0, 3, 0]) == expected


def test_process_control_keeps_its_level_and_needs_its_cleaning_step():
    history, later = steady_sales(20, [20, 0, 40])
    assert sw.rivals.ProcessControl(0.05).fit(history).detect()["alert"].mean() == pytest.approx(0.05, abs=0.01)
    stockouts = history.assign(tickets=history["tickets"].mask(history.index % 10 == 5, 0))
    later = later.assign(tickets=[20, 4, 40])
    assert sw.rivals.ProcessControl().fit(stockouts).detect(later)["alert"].tolist() == [False, True, False]
    assert not sw.rivals.ProcessControl(cleaning=1e-30).fit(stockouts).detect(later)["alert"].any()
