"""A fits folder under damage, kills and other runs."""

import io
import json
import tracemalloc
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest

import shelfwise as sw
from shelfwise.retail.store import files


@pytest.fixture
def score(shelfwise, chain):
    """Scores one day, from fits made up to 2024-02-20."""
    sales = chain.sales.to_frame()
    sales[sales["date"] <= "2024-02-20"].to_csv("early.csv", index=False)
    shelfwise("detect early.csv --out out --method fast --cores 1 --seed 0 --quiet")

    def night(date, code=0):
        sales[sales["date"] == date].to_csv("night.csv", index=False)
        return shelfwise("score out/fits night.csv --out night --quiet", code)

    return night


def next_day():
    return str(sw.load("out/fits").forecast(1, seed=0)["date"].min().date())


def test_a_reader_is_not_disturbed_by_a_night_that_takes_effect(score, shelfwise):
    folder = sw.load("out/fits").folder
    before = folder.last_confirmed()
    score("2024-02-21")
    assert folder.last_confirmed() == before and len(folder.read_filters(folder.index["blocks"][0]).series) == 9
    shelfwise("detect early.csv --out out --method fast --cores 1 --seed 0 --quiet")
    with pytest.raises(sw.InputError, match="another run changed these fits"):
        folder.last_confirmed()


def test_undo_does_not_put_a_damaged_state_in_place_of_a_sound_one(score, shelfwise):
    score("2024-02-21")
    path = next(Path("out/fits/earlier").glob("*.state.npz"))
    path.write_bytes(path.read_bytes()[:-100])
    assert "nothing was changed" in shelfwise("undo out/fits", 2).err
    assert next_day() == "2024-02-22"


def test_an_undo_that_was_killed_is_finished_and_not_repeated(score, shelfwise, monkeypatch):
    score("2024-02-21")
    score("2024-02-22")
    write_bytes = files.write_bytes

    def write_and_die(*arguments):
        write_bytes(*arguments)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(files, "write_bytes", write_and_die)
        shelfwise("undo out/fits", 130)
    assert "2024-02-22" in shelfwise("undo out/fits").out and next_day() == "2024-02-22"
    assert "2024-02-21" in shelfwise("undo out/fits").out and next_day() == "2024-02-21"


def test_a_flipped_byte_in_a_fits_text_is_damage_and_is_fitted_afresh(score, shelfwise):
    path = sw.load("out/fits").folder.fit_path("product_1")
    content = bytearray(path.read_bytes())
    content[content.index(b'"kind"') + 1] ^= 0x80
    path.write_bytes(content)
    assert "damaged" in shelfwise("forecast out/fits --periods 1 --out week --quiet", 2).err
    assert "2 unchanged" in shelfwise("detect early.csv --out out --method fast --cores 1 --seed 0 --quiet").out
    assert pd.read_csv("out/fits.csv")["converged"].all()


@pytest.mark.parametrize(("entry", "value"), [("blocks", []), ("products", {}), ("blocks", None), ("products", [1])])
def test_an_index_without_its_entries_is_damaged(score, entry, value):
    path = Path("out/fits/index.json")
    path.write_text(json.dumps(json.loads(path.read_text()) | {entry: value}))
    assert "index.json: this is damaged" in score("2024-02-21", 2).err


def test_small_files_that_declare_huge_arrays_are_refused_in_little_memory(score):
    folder = sw.load("out/fits").folder
    with h5py.File(folder.fit_path("product_1"), "r+") as file:
        file["posterior"].create_dataset("huge", (200_000_000,), "f8", chunks=True).make_scale("huge")
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<f8", "fortran_order": False, "shape": (200_000_000,)})
    with zipfile.ZipFile(next(Path("out/fits/scoring").glob("*.state.npz")), "a") as archive:
        archive.writestr("huge.npy", header.getvalue())

    tracemalloc.start()
    try:
        for read in (lambda: folder["product_1"], lambda: folder.read_filters(folder.index["blocks"][0])):
            with pytest.raises(sw.InputError, match="damaged"):
                read()
        assert tracemalloc.get_traced_memory()[1] < 50_000_000
    finally:
        tracemalloc.stop()
