import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import shelfwise as sw
from shelfwise.cli import run

FORMATS = Path(__file__).parents[2] / "released/formats"


def test_every_option_survives(tmp_path):
    priors = {
        "run_out": sw.Prior("StudentT", nu=5, mu=[-3, -4], sigma=1),
        "level_scale": sw.Prior("Exponential", lam=2),
    }
    model = sw.ShelfHMM(
        3,
        oos_state=True,
        epsilon=0.02,
        emission="poisson",
        exposure=True,
        initial="stationary",
        covariates=["month", "Rain/Snow", "display"],
        transition_covariates=["price"],
        priors=priors,
    )
    truth = sw.ShelfHMM(emission="poisson", exposure=True).simulate(stores=3, periods=70, seed=0)
    names = {"store_1": "007", "store_2": "NA", "store_3": "東京/<b>"}
    frame = (
        truth.sales.to_frame()
        .replace({"store": names})
        .assign(**{"Rain/Snow": np.arange(210) % 5, "display": ["end", "aisle", None] * 70})
    )
    found = truth.inspections(0.1, seed=0).to_frame().replace({"store": names})
    fit = model.fit(sw.read_sales(frame, start="first_row"), inspections=found, method="fast", seed=1)
    fit.save(tmp_path / "milk.nc")
    loaded = sw.load(tmp_path / "milk.nc")
    assert loaded.model == model and repr(loaded) == repr(fit) and not loaded.sales.from_first_sale
    xr.testing.assert_equal(loaded.posterior, fit.posterior)
    later = frame.assign(date=frame["date"] + pd.Timedelta(days=70)).replace({"store": {"NA": "new"}})
    for table in (
        lambda x: x.detect(),
        lambda x: x.detect(later),
        lambda x: x.sales.to_frame(),
        lambda x: x.observations,
    ):
        pd.testing.assert_frame_equal(table(loaded), table(fit))


def test_a_sampled_fit_keeps_its_diagnostics(nuts_fit, tmp_path):
    nuts_fit.save(tmp_path / "fit.nc")
    loaded = sw.load(tmp_path / "fit.nc")
    xr.testing.assert_equal(loaded.sample_stats, nuts_fit.sample_stats)
    assert sw.diagnose(loaded) == loaded.convergence == nuts_fit.convergence


def test_an_unconverged_fit_warns_again_when_loaded(simulated, tmp_path, correlated_model):
    model = correlated_model
    with pytest.warns(sw.ConvergenceWarning):
        model.fit(simulated.sales, draws=10, tune=20, seed=0, progress=False).save(tmp_path / "fit.nc")
    with pytest.warns(sw.ConvergenceWarning, match="Not converged"):
        assert sw.load(tmp_path / "fit.nc").model == model


def test_several_products_share_one_file(tmp_path):
    sales = sw.ShelfHMM().simulate(stores=2, periods=40, products=2, seed=0).sales
    fits = sw.ShelfHMM().fit(sales, method="fast", cores=1, progress=False)
    fits.save(tmp_path / "all.nc")
    pd.testing.assert_frame_equal(sw.load(tmp_path / "all.nc").detect(), fits.detect())


def test_damaged_foreign_and_newer_files_get_a_clear_message(fast_fit, tmp_path):
    path = tmp_path / "fit.nc"
    fast_fit.save(path)
    whole = path.read_bytes()
    inside = whole.index(fast_fit.posterior["level"].values.tobytes()[:16])
    xr.Dataset({"x": ("t", [1.0])}).to_netcdf(tmp_path / "foreign.nc", engine="h5netcdf")
    foreign = (tmp_path / "foreign.nc").read_bytes()
    for content in (
        b"",
        b"date,store\n",
        whole[: len(whole) // 2],
        whole[:inside] + b"abc" + whole[inside + 3 :],
        foreign,
    ):
        path.write_bytes(content)
        with pytest.raises(sw.InputError, match=r"fit\.nc: this is not a shelfwise fit, or it is damaged"):
            sw.load(path)
    path.write_bytes(whole)
    with h5py.File(path, "r+") as file:
        file.attrs["shelfwise_format"] = 99
    with pytest.raises(sw.InputError, match=r"newer shelfwise.*Upgrade"):
        sw.load(path)
    with pytest.raises(sw.InputError, match="no such file"):
        sw.load(tmp_path / "absent.nc")


@pytest.mark.parametrize("saved", ["2/zeros", "3/calibrated", "3/hourly", "4/still", "5/retailer"])
def test_later_formats_still_open_and_score_as_they_did(saved, tmp_path):
    shutil.copytree(FORMATS / saved, tmp_path, dirs_exist_ok=True)
    expected, later = pd.read_csv(tmp_path / "expected.csv"), tmp_path / "later.csv"
    opened = sw.load(tmp_path / "fits").detect(later)
    assert run(["score", str(tmp_path / "fits"), str(later), "--out", str(tmp_path / "out")]) == 0
    again = sw.load(tmp_path / "fits").score(later, progress=False).detections  # from the state as it is written now
    for found in (opened, pd.read_csv(tmp_path / "out/probabilities.csv"), again):
        np.testing.assert_allclose(found["p_oos"], expected["p_oos"], rtol=1e-6)
        assert found["status"].tolist() == expected["status"].tolist()


@pytest.mark.parametrize("saved", ["4/terms", "4/pooled", "4/book", "4/hours"])
def test_a_moving_level_of_format_4_goes_on_by_the_new_filter(saved, tmp_path):
    """`expected.csv` has what the release that wrote the folder gave for the later nights."""
    shutil.copytree(FORMATS / saved, tmp_path, dirs_exist_ok=True)
    expected, later = pd.read_csv(tmp_path / "expected.csv"), pd.read_csv(tmp_path / "later.csv", parse_dates=["date"])
    fits = sw.load(tmp_path / "fits")
    nights = [fits.score(rows, progress=False).detections for _, rows in later.groupby(later["date"].dt.normalize())]
    found = pd.concat(nights).sort_values(["product", "store", "date"])
    errors = np.abs(found["p_oos"].to_numpy() - expected["p_oos"])
    assert errors.mean() < 0.01 and errors.max() < 0.15 and found["status"].tolist() == expected["status"].tolist()

    if saved in ("4/book", "4/hours"):
        week = fits.forecast(7 * fits.folder.calendar.periods_per_day, seed=0)
        sold_in_a_day = later.groupby(later["date"].dt.normalize())["units"].sum().mean()
        assert week["mean"].sum() == pytest.approx(7 * sold_in_a_day, rel=0.15)
    fit = next(iter(fits.values()))
    assert "drift_effect" in fit.posterior and list(fit.state_probabilities())[3:] == fit.states
    assert fit.converged and len(fit.demand(seed=0)) and "drift_effect" in fit.idata["posterior"]
    fits.save(tmp_path / "again.nc")
    pd.testing.assert_frame_equal(sw.load(tmp_path / "again.nc").detect(), fits.detect())


def test_the_upper_levels_and_the_calibration_of_earlier_formats_still_open():
    saved = json.loads((FORMATS / "4/pooled/fits/chain.json").read_text())
    table = sw.load(FORMATS / "4/pooled/fits").chain.summary().query("level == 'chain'")
    assert (
        table["parameter"].tolist() == saved["labels"] and table["mean"].tolist() == saved["estimates"]["chain"][0][0]
    )
    assert "shift" in sw.load(FORMATS / "3/calibrated/fits").calibration.idata["posterior"]


def test_format_1_still_opens_and_scores_as_it_did(tmp_path):
    """The files were written from simulated sales by the first release, and must never be made again."""
    shutil.copytree(FORMATS / "1/shelf", tmp_path, dirs_exist_ok=True)
    expected, later = pd.read_csv(tmp_path / "expected.csv")["p_oos"], tmp_path / "later.csv"
    np.testing.assert_allclose(sw.load(tmp_path / "fits").oos_probability(later)["p_oos"], expected, rtol=1e-6)
    np.testing.assert_allclose(sw.load(tmp_path / "several.nc").oos_probability(later)["p_oos"], expected, rtol=1e-6)
    assert run(["score", str(tmp_path / "fits"), str(later), "--out", str(tmp_path / "out")]) == 0
    np.testing.assert_allclose(pd.read_csv(tmp_path / "out/probabilities.csv")["p_oos"], expected, rtol=1e-6)


@pytest.mark.parametrize(
    "saved",
    [
        "1/shelf/fits",
        "1/shelf/several.nc",
        "1/zeros/fits",
        "2/zeros/fits",
        "3/calibrated/fits",
        "3/hourly/fits",
        "4/terms/fits",
        "4/book/fits",
    ],
)
def test_every_format_can_forecast(saved):
    found = sw.load(FORMATS / saved).forecast(7, seed=0)
    assert found["p_oos"].between(0, 1).all() and (found["mean"] >= found["sales_mean"]).all() and found["mean"].any()
