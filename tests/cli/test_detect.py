import io
import re
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import shelfwise as sw
from shelfwise.data.output import rounded
from tests.shops import grocer, sales_of

FAST = "--method fast --cores 1 --quiet"


def test_help_and_import_load_nothing_heavy():
    script = "import sys, shelfwise.cli; shelfwise.cli.build_parser().format_help(); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    assert not {"numpy", "pandas", "pymc", "numba"} & set(loaded)


def test_the_demo_does_the_main_job(shelfwise):
    assert "negative binomial on units; fast" in shelfwise("demo --out out").out
    found = pd.read_csv("out/probabilities.csv")
    assert (
        list(found) == ["date", "store", "product", "p_oos", "alert", "status", "to_save"]
        and len(found) == 6 * 10 * 120
    )
    assert len(pd.read_csv("out/alerts.csv")) == found["alert"].sum()
    checked = found.merge(pd.read_csv("out/simulated_inspections.csv"))
    assert (checked["alert"] == checked["out_of_stock"]).mean() > 0.95
    np.testing.assert_allclose(
        sw.load("out/fits").oos_probability("out/simulated_sales.csv")["p_oos"], found["p_oos"], atol=1e-8
    )


def test_the_report_ranks_shelves_and_holds_no_inspection_out_twice(shelfwise, chain):
    sales = chain.sales.to_frame()
    sales.loc[(sales["date"] > "2024-03-15") & (sales["store"] == "store_2"), "tickets"] = 0
    sales.to_csv("sales.csv", index=False)
    chain.inspections().to_frame().to_csv("seen.csv", index=False)
    assert (
        "180 held out"
        in shelfwise(f"detect sales.csv --out out --inspections seen.csv --train-until 2024-02-29 {FAST}").out
    )
    page = Path("out/report.html").read_text()
    now = pd.read_csv("out/alerts.csv").query("date == '2024-03-20'").merge(pd.read_csv("sales.csv"))
    now = now.assign(money=now["expected_lost"] * now["price"]).sort_values("money", ascending=False)
    assert len(now) >= 3 and re.findall(r"<td>(store_\d)</td><td>(product_\d)", page) == list(
        zip(now["store"], now["product"], strict=True)
    )
    assert "approximate" in page and not re.search(r'(src|href)="(?!data:|#)', page)
    shelfwise(f"detect sales.csv --out out --inspections seen.csv {FAST}")
    assert "used in fitting, so none can test" in Path("out/report.html").read_text()


def test_inspections_that_match_nothing_are_reported(shelfwise, chain):
    chain.sales.to_frame().to_csv("sales.csv", index=False)
    chain.inspections().to_frame().replace({"store": {"store_1": "Store_1"}}).to_csv("seen.csv", index=False)
    assert (
        "240 of 720 inspections were not used"
        in shelfwise(f"detect sales.csv --out out --inspections seen.csv {FAST}").err
    )


def test_names_stay_text_and_inside_the_folder(shelfwise, chain):
    names = ["=1+1", "<b>", "a/b", "..", "../../x", "Milk", "milk", "$\\x$ 牛乳"]
    one = chain.sales.for_product("product_1").to_frame().replace({"store": {"store_1": "<script>"}})
    one.loc[one["date"] > "2024-03-15", "tickets"] = 0
    pd.concat([one.assign(product=name) for name in names]).to_csv("sales.csv", index=False)
    shelfwise(f"detect sales.csv --out deep/out {FAST}")
    assert {path.name for path in Path().iterdir()} == {"sales.csv", "deep"} and len(list(Path("deep").iterdir())) == 1
    assert len({path.name.lower() for path in Path("deep/out/fits").glob("*.nc")}) == len(names)
    assert [fit.product for fit in sw.load("deep/out/fits").values()] == sorted(names)
    page = Path("deep/out/report.html").read_text()
    assert "<script>" not in page and "<td>&lt;b&gt;" in page
    assert ",'=1+1," in Path("deep/out/alerts.csv").read_text()


def test_one_failure_is_recorded_and_a_rerun_fits_only_what_changed(shelfwise, chain):
    """Unpooled, since a damaged fit is made again under the chain's level of today."""
    sales = chain.sales.to_frame()
    sales.assign(tickets=sales["tickets"].mask(sales["product"] == "product_2", 0)).to_csv("sales.csv", index=False)
    assert "'product_2' was not fitted" in shelfwise(f"detect sales.csv --out out {FAST} --no-pool", code=1).err
    assert pd.read_csv("out/fits.csv").set_index("product")["converged"].to_dict() == {
        "product_1": True,
        "product_3": True,
        "product_2": False,
    }
    sales.loc[0, "price"] += 0.01
    sales.to_csv("sales.csv", index=False)
    assert "1 unchanged" in shelfwise(f"detect sales.csv --out out {FAST} --no-pool").out
    first = Path("out/probabilities.csv").read_bytes()
    next(Path("out/fits").glob("*.nc")).write_bytes(b"damaged")
    assert "2 unchanged" in shelfwise(f"detect sales.csv --out out {FAST} --no-pool").out
    assert Path("out/probabilities.csv").read_bytes() == first
    assert "unchanged" not in shelfwise(f"detect sales.csv --out out --seed 1 {FAST} --no-pool").out


def test_unconverged_fits_are_marked_everywhere(shelfwise, chain):
    chain.sales.for_product("product_1").to_frame().to_csv("sales.csv", index=False)
    assert "1 of 1 fits did not converge" in shelfwise("detect sales.csv --out out --draws 10 --quiet").err
    assert not pd.read_csv("out/alerts.csv")["converged"].any() and "Take care" in Path("out/report.html").read_text()


def test_partitioned_parquet_gives_what_one_file_does(shelfwise, chain):
    sales = chain.sales.to_frame().replace({"product": {"product_1": "007", "product_2": "a/b"}})
    sales = sales[sales["tickets"] > 0]
    sales.to_csv("sales.csv", index=False)
    sales.to_parquet("parts", partition_cols=["product"])
    shelfwise(f"detect sales.csv --out one {FAST}")
    shelfwise(f"detect parts --out many {FAST}")
    assert Path("many/probabilities.csv").read_text() == Path("one/probabilities.csv").read_text()


def test_check_says_how_a_file_was_read(shelfwise):
    Path("x.csv").write_text("Report\nDay;Shop;SKU;Qty\n13.03.2024;007;a;2\n\n14.03.2024;007;b;1\n")
    said = shelfwise("check x.csv").out
    for part in ("period: day", "stores: 1 (007)", "units <- Qty", "1 blank rows", "1 absent rows filled in"):
        assert part in said
    assert (
        shelfwise("check x.csv --print").out
        == "date,store,product,units\n2024-03-13,007,a,2\n2024-03-14,007,a,0\n2024-03-14,007,b,1\n"
    )


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "required"),
        ("detect absent.csv --out out", "absent.csv: this cannot be opened"),
        ("detect sales.csv", "--out"),
        ("detect sales.csv --out sales.csv/x", "is a file"),
        ("detect sales.csv --out out --method slow", "invalid choice"),
        ("detect sales.csv --out out --train-until 03/04/2024", "YYYY-MM-DD"),
        ("detect sales.csv --out out --train-until 2020-01-01", "before the sales begin"),
        ("detect sales.csv --out out --threshold 7", "between 0 and 1"),
        ("detect sales.csv --out out --seed -1", "seed must be"),
        ("detect sales.csv --out out --inspections sales.csv", "out_of_stock"),
        (f"detect sales.csv --out out --covariates rain {FAST}", "no covariate 'rain'"),
        ("score nowhere sales.csv --out out", "index.json"),
        ("check sales.csv --column units", "OURS=THEIRS"),
    ],
)
def test_a_bad_file_or_option_gets_one_line(shelfwise, chain, line, message):
    chain.sales.to_frame().to_csv("sales.csv", index=False)
    said = shelfwise(line, code=2).err
    assert message in said and said.count("\n") == 1 and not Path("out/probabilities.csv").exists()


@pytest.mark.parametrize("command", ["check 牛奶.csv", "detect 牛奶.csv --method fast --out 牛奶", "reorder --help"])
def test_a_console_that_lacks_some_letters_gets_their_codes(shelfwise, chain, monkeypatch, command):
    chain.sales.for_product("product_1").to_frame().assign(product="牛奶").to_csv("牛奶.csv", index=False)
    monkeypatch.setattr("sys.stdout", console := io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True))
    with suppress(SystemExit):
        shelfwise(command)
    assert (b"usage" if "help" in command else rb"\u725b") in console.buffer.getvalue()


def test_a_refit_gives_what_a_first_fit_does(shelfwise):
    sales_of(grocer(products=2)).to_csv("sales.csv", index=False)
    for out, until in (("weekly", "02-10"), ("weekly", "02-17"), ("first", "02-17")):
        shelfwise(f"detect sales.csv --method fast --quiet --out {out} --train-until 2024-{until}")
    assert Path("weekly/probabilities.csv").read_bytes() == Path("first/probabilities.csv").read_bytes()


def test_the_report_of_a_notebook_is_that_of_the_command(shelfwise):
    rows = sales_of(grocer(products=3, outages=0.06)).assign(price=2.0)
    rows.to_csv("sales.csv", index=False)
    shelfwise("detect sales.csv --method fast --quiet --out out --margin 0.5")
    found = sw.report(sw.load("out/fits"), margin=0.5)
    for name in ("episodes", "outages"):
        written = pd.read_csv(f"out/{name}.csv", parse_dates=["start", "end"])
        assert len(written)
        pd.testing.assert_frame_equal(rounded(getattr(found, name)), written, check_dtype=False, atol=1e-6)
    found.save("again.html")
    assert Path("again.html").read_bytes() == Path("out/report.html").read_bytes()
    with pytest.raises(sw.InputError, match="fits of the shelf model"):
        sw.report(rows)
