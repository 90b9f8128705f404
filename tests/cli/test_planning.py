from pathlib import Path

import pandas as pd
import pytest

import shelfwise as sw


@pytest.fixture
def audit_files(shelfwise):
    truth = sw.ZeroSalesAudit(pool="series").simulate(stores=6, products=8, periods=200, seed=0)
    truth.sales.to_frame().to_csv("sales.csv", index=False)
    truth.data.until("2024-07-01").to_frame().to_csv("audits.csv", index=False)
    return truth


def test_audit_lists_visits_within_a_budget(shelfwise, audit_files):
    pd.DataFrame({"SKU": audit_files.sales.products, "Margin": range(1, 9)}).to_csv("margins.csv", index=False)
    line = "audit sales.csv --out out --cost 1 --margin margins.csv --audits audits.csv --method fast"
    assert "past audits found an empty shelf" in shelfwise(line).out
    every = pd.read_csv("out/visits.csv")
    assert len(every) > 3 and every["expected_saving"].is_monotonic_decreasing and (every["zeros"] > 0).all()
    shelfwise(f"{line} --budget 3")
    pd.testing.assert_frame_equal(pd.read_csv("out/visits.csv"), every[:3])
    assert len(sw.load("out/audit.nc").thresholds(cost=1, margin=1)) == 48


@pytest.mark.parametrize(
    ("period", "options", "settings"),
    [
        ("h", "", {"formula": "paper", "prior_oos": 0.2}),
        ("D", "", {"formula": "paper", "prior_oos": 0.8}),
        ("7D", "", {}),
        ("D", "--formula filter", {}),
        ("7D", "--prior-oos 0.3", {"formula": "paper", "prior_oos": 0.3}),
        ("D", "--audits audits.csv", {}),
        ("D", "--audits audits.csv --formula paper", {"formula": "paper"}),
        ("h", "--audits audits.csv", {"formula": "paper"}),
    ],
)
def test_audit_chooses_its_formula(shelfwise, audited, period, options, settings):
    rows = audited.sales.to_frame()
    dates = pd.date_range("1990-01-01", periods=rows["date"].nunique(), freq=period)
    rows["date"] = dates[(rows["date"] - rows["date"].min()).dt.days]
    rows.loc[rows["date"] == dates[-1], "units"] = 0  # so that every shelf is listed
    rows.to_csv("sales.csv", index=False)
    audited.data.to_frame()[["zeros", "out_of_stock"]].to_csv("audits.csv", index=False)
    shelfwise(f"audit sales.csv --out out --cost 0 --margin 1 --pool none --method fast {options}")
    fit, visits = sw.load("out/audit.nc"), pd.read_csv("out/visits.csv")
    assert (fit.data.formula, fit.data.prior_oos) == (settings.get("formula", "filter"), settings.get("prior_oos"))
    assert len(visits)
    chain = {"prior_oos": settings.get("prior_oos"), **fit.summary().set_index("parameter")["mean"]}
    assert visits["p_oos"].to_numpy() == pytest.approx(sw.oos_given_zeros(visits["zeros"], **chain), abs=0.02)
    if period == "7D":
        refused = shelfwise("audit sales.csv --out out --cost 0 --margin 1 --formula paper", code=2)
        assert "Give prior_oos (--prior-oos), or audits" in refused.err


@pytest.mark.parametrize("period", ["h", "D", "7D"])
def test_python_and_the_command_audit_alike(shelfwise, audited, period):
    rows = audited.sales.until("2024-12-31").to_frame()
    dates = pd.date_range("2000-01-01", periods=rows["date"].nunique(), freq=period)
    rows.assign(date=dates[(rows["date"] - rows["date"].min()).dt.days]).to_csv("sales.csv", index=False)
    shelfwise("audit sales.csv --out out --cost 0 --margin 1 --method fast")
    fit = sw.ZeroSalesAudit().fit(sales="sales.csv", method="fast", seed=0)
    pd.testing.assert_frame_equal(sw.load("out/audit.nc").oos_given_zeros(3), fit.oos_given_zeros(3))


def test_audit_ranks_from_the_shelf_model(shelfwise, audit_files):
    shelfwise("detect sales.csv --out found --method fast --states 2 --cores 1")
    shelfwise("audit sales.csv --out out --cost 0.5 --margin 2 --probabilities found/probabilities.csv --method fast")
    rows = pd.read_csv("out/visits.csv").merge(pd.read_csv("found/probabilities.csv"), on=["date", "store", "product"])
    assert len(rows) and rows["p_oos_x"].tolist() == pytest.approx(rows["p_oos_y"].round(3).tolist())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--cost -1 --margin 1", "cost must be a number of at least 0"),
        ("--cost 1 --margin bad.csv", "bad.csv: there is no column 'margin'"),
        ("--cost 1 --margin 1 --audits bad.csv", "bad.csv, row 3, column 'z': 0 is not a run"),
        ("--cost 1 --margin 1 --budget -2", "--budget must be"),
        ("--cost 1 --margin 1 --prior-oos 1", "--prior-oos must be a number between"),
        ("--cost 1 --margin 1 --formula filter --prior-oos 0.2", "The filter has no P(OOS)"),
        ("--cost 1 --margin 1 --probabilities sales.csv", "no column 'p_oos'"),
        ("--cost costs.csv --margin 1", "costs.csv, row 3, column 'cost': '#DIV/0!' is not a number"),
    ],
)
def test_audit_refuses_before_fitting(shelfwise, audit_files, options, message):
    Path("costs.csv").write_text("product,cost\nproduct_1,2\nproduct_2,#DIV/0!\n")
    Path("bad.csv").write_text("z,found empty\n3,yes\n0,no\n")
    assert message in shelfwise(f"audit sales.csv --out out {options}", code=2).err and not Path("out").exists()


def test_reorder_sets_a_policy_for_every_series(shelfwise, stocked):
    stocked.data.to_frame().to_csv("sales.csv", index=False)
    Path("leads.csv").write_text("product,Lead time\nproduct_1,1\nproduct_2,3\n")
    printed = shelfwise(
        "reorder sales.csv --out out --target 0.95 --lead-time leads.csv --probability 0.8 --method fast"
    )
    assert (pd.read_csv("out/policies.csv")["p_target"] >= 0.8).all()
    shelfwise(
        "reorder sales.csv --out out --target 0.95 --lead-time leads.csv --probability 0.8 --steady --method fast"
    )
    policies = pd.read_csv("out/policies.csv")
    assert "by stock levels; censored" in printed.out and len(policies) == 8 and (policies["p_target"] >= 0.8).all()
    last = policies.iloc[-1]
    demand = sw.load("out/demand.nc").distribution(last["store"], last["product"])
    rate = sw.fill_rate(last["reorder_point"], last["order_up_to"], lead_time=3, demand=demand)
    assert round(float(rate), 3) == last["fill_rate"]


@pytest.mark.filterwarnings("always::shelfwise.DataWarning")  # so that the command prints it
def test_reorder_says_which_series_cannot_meet_the_target(shelfwise, stocked):
    rows = stocked.data.to_frame()
    pd.concat([rows, rows[:100].assign(product="=new", units=0)]).to_csv("sales.csv", index=False)
    printed = shelfwise("reorder sales.csv --out out --target 0.9 --lead-time 2 --order-up-to 22 --method fast", code=1)
    notes = pd.read_csv("out/policies.csv").set_index("product")["note"]
    assert "never sold" in notes["'=new"] and notes.str.contains("Raise S").any() and notes.isna().any()
    assert "series have no policy" in printed.err
    assert "target must be" in shelfwise("reorder sales.csv --out out --target 95 --lead-time 2", code=2).err


@pytest.mark.filterwarnings("always::shelfwise.DataWarning")  # so that the command prints it
def test_audits_that_name_no_shelf_inform_the_population(shelfwise, audit_files):
    pd.read_csv("audits.csv")[["zeros", "out_of_stock"]].to_csv("audits.csv", index=False)
    printed = shelfwise("audit sales.csv --out out --cost 1 --margin 2 --audits audits.csv --method fast")
    assert "inform only the population" in printed.err and len(pd.read_csv("out/visits.csv"))


def test_reorder_follows_a_real_shops_rules_and_says_what_to_order(shelfwise):
    sw.Demand().simulate(stores=1, cover=9, seed=0).data.to_frame().to_csv("sales.csv", index=False)
    pd.DataFrame({"product": ["product_1", "product_2"], "on_hand": [2, 2], "on_order": [0, 900]}).to_csv(
        "now.csv", index=False
    )
    command = "reorder sales.csv --out out --target 0.95 --method fast --steady --quiet --lead-time"
    assert "leave out --open-orders 1" in shelfwise(f"{command} 7 --open-orders 1").out
    rules = "--lead-time-unit weeks --lead-time-sd 0.2 --review 7 --pack 12 --weekdays --stock now.csv"
    assert "Lead times are by the week" in shelfwise(f"{command} 1.5 {rules}").out
    found = pd.read_csv("out/policies.csv")
    assert found["order_now"].tolist() == [-(-(found["order_up_to"][0] - 2) // 12) * 12, 0]
    assert (found["fill_rate"] >= 0.95).all() and found["fill_rate_error"].between(1e-5, 0.003).all()
