import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import shelfwise as sw
from shelfwise.data.output import file_stem, write_bytes, write_csv

KILLED = """
import os, sys
from shelfwise.data.output import replacing
with replacing(sys.argv[1]) as file:
    file.write(b"half")
    file.flush()
    os.kill(os.getpid(), 9)
"""
DISK_FULL = """
import resource, sys
import shelfwise as sw
fit = sw.load(sys.argv[1])
resource.setrlimit(resource.RLIMIT_FSIZE, (5000, 5000))
fit.save(sys.argv[1])
"""


@pytest.mark.parametrize(
    ("script", "said"), [(KILLED, ""), (DISK_FULL, "could not be written")], ids=["killed", "disk full"]
)
def test_a_failed_write_leaves_the_earlier_file(fast_fit, tmp_path, script, said):
    path = tmp_path / "fit.nc"
    fast_fit.save(path)
    before = path.read_bytes()
    done = subprocess.run([sys.executable, "-c", script, path], capture_output=True, text=True, check=False)
    assert done.returncode != 0 and said in done.stderr
    assert path.read_bytes() == before and list(tmp_path.glob("[!.]*")) == [path]


def test_names_are_never_formulas_and_come_back_unchanged(tmp_path):
    names = sorted(["=1+1", "+a", "-b", "@c", "'=d", "'e", "<b>", "a/b", ".."])
    write_csv(tmp_path / "x.csv", pd.DataFrame({"date": "2024-01-01", "product": names, "units": 1}))
    assert not pd.read_csv(tmp_path / "x.csv")["product"].str.match(r"[=+@-]").any()
    assert sw.read_sales(tmp_path / "x.csv").products == names


@given(st.text(min_size=1))
def test_file_names_are_plain_and_differ_even_by_case(name):
    stem = file_stem(name)
    assert stem.isascii() and stem.replace("_", "").replace("-", "").isalnum() and len(stem) < 60
    assert name == name.swapcase() or stem.lower() != file_stem(name.swapcase()).lower()


@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_a_rewritten_file_keeps_its_mode(tmp_path, mode):
    write_bytes(path := tmp_path / "alerts.csv", b"old")
    path.chmod(mode)
    write_bytes(path, b"new")
    assert (path.stat().st_mode & 0o777, path.read_bytes()) == (mode, b"new")


@pytest.mark.parametrize("name", ["plain", 'a "pint", or\nso'])
def test_every_kind_of_column_is_read_back_as_it_was_written(name, tmp_path):
    numbers = np.random.default_rng(0).normal(size=6) * [1e-200, 1e-7, 1, 1e9, np.nan, 0]
    frame = pd.DataFrame({"number": numbers, "whole": range(6), "flag": numbers > 0, "name": [name, None] * 3})
    frame["date"] = pd.to_datetime(["2024-01-31", None] * 3)
    write_csv(tmp_path / "x.csv", frame, "%Y-%m-%d")
    found = pd.read_csv(tmp_path / "x.csv", parse_dates=["date"])
    pd.testing.assert_frame_equal(found, frame, check_dtype=False, rtol=1e-11, atol=0)
