"""Terms that are added to the shelf model: the library's, and a user's own."""

import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import shelfwise as sw
from shelfwise.cli import run
from shelfwise.kernels.recurrence import recur
from shelfwise.models.shelf_hmm.terms import base

FAST = {"method": "fast", "seed": 0, "cores": 1, "progress": False}
KEYS = ["product", "store", "date"]


def table(units, **columns):
    """From arrays that broadcast to (store, day)."""
    stores, days = [f"store_{at}" for at in range(len(units))], pd.date_range("2024-01-01", periods=units.shape[1])
    rows = pd.MultiIndex.from_product([stores, days], names=["store", "date"]).to_frame(index=False)
    return rows.assign(
        **{name: np.broadcast_to(x, units.shape).ravel() for name, x in {"units": units, **columns}.items()}
    )


def empty_shelves(rng, stores, run_out, stay_out):
    """Each chance is given for every day."""
    empty = np.zeros((stores, len(stay_out)), bool)
    for day in range(1, len(stay_out)):
        empty[:, day] = rng.random(stores) < np.where(empty[:, day - 1], stay_out[day], run_out)
    return empty


class Rush(sw.terms.Term):
    """The last count that is known, against the store's mean."""

    note = ""

    def learn(self, periods):
        return {"last": 5.0, "mean": periods.counts.mean(axis=1)}

    def columns(self, periods, state):
        return {"rush": np.log((state["last"] + 1) / (state["mean"] + 1))}

    def step(self, period, state):
        return {"last": np.where(period.exposure > 0, period.counts, state["last"])}


@pytest.mark.parametrize(("name", "on_day", "off_day"), [("weekday", "Tue", "Sun"), ("delivery", 1, 0)])
def test_a_covariate_on_restocking_finds_the_delivery_days(name, on_day, off_day):
    rng, delivery = np.random.default_rng(0), np.isin(np.arange(210) % 7, (1, 4))
    rows = table(rng.poisson(6, (8, 210)) * ~empty_shelves(rng, 8, 0.06, ~delivery), delivery=delivery)
    fit = sw.ShelfHMM(terms=[sw.terms.Covariate(name, on="stay_out")]).fit(rows, **FAST)

    def restock(**at):
        return (
            1 - fit.dynamics_draws(at=at)["transition"].sel(from_state="out_of_stock", to_state="out_of_stock").mean()
        )

    assert restock(**{name: on_day}) > 0.95 and restock(**{name: off_day}) < 0.1 and 0.3 < restock() < 0.6
    by_day = fit.forecast(14, seed=0).groupby("date")["p_oos"].mean().to_numpy()
    assert by_day[8] < by_day[7] / 2  # a Tuesday, and the Monday before


@pytest.mark.parametrize("term", [sw.terms.Trend(), sw.terms.Season(), sw.terms.Smooth("warmth")], ids=repr)
def test_a_curve_is_recovered_and_carried_into_forecasts(term):
    rng, day = np.random.default_rng(0), np.arange(760)
    warmth = rng.normal(15, 7, (4, 760))
    curves = {"Trend": day.clip(0, 730) / 600, "Season": 0.6 * np.cos(2 * np.pi * day / 365.25)}
    mean = 6 * np.exp(curves.get(type(term).__name__, 0.8 * np.exp(-(((warmth - 20) / 6) ** 2)))) * np.ones((4, 1))
    rows = table(rng.poisson(mean), warmth=warmth)
    is_later = rows["date"] >= "2025-12-31"

    def error(terms):
        fit = sw.ShelfHMM(drift=False, terms=terms).fit(rows[~is_later], **FAST)
        found = fit.forecast(rows.loc[is_later, ["store", "date", *fit.data.encoding.sources]], seed=0)
        return np.abs(found["mean"] / mean[:, 730:].ravel() - 1).mean()

    assert error([term]) < 0.06 and error([]) > 0.15


def test_a_covariate_as_a_term_is_the_setting():
    sales = sw.ShelfHMM(covariates=["rain"]).simulate(stores=3, periods=60, seed=0).sales
    added = sw.ShelfHMM(terms=[sw.terms.Covariate("Rain"), sw.terms.Covariate("price")]).fit(sales, **FAST)
    assert added.posterior.equals(sw.ShelfHMM(covariates=["price", "weekday", "rain"]).fit(sales, **FAST).posterior)


def test_a_contrast_recovers_a_planted_promotion_without_drift():
    rng, promotion = np.random.default_rng(0), (np.arange(180) >= 100) & (np.arange(180) < 128)
    usual, empty = 6 * rng.lognormal(0, 0.3, (6, 1)), empty_shelves(rng, 6, 0.04, np.full(180, 0.5))
    mean = usual * np.exp(1.45 * promotion)
    rows = table(rng.poisson(mean * rng.gamma(8, 1 / 8, mean.shape)) * ~empty, promotion=promotion)
    model = {"terms": [sw.terms.Covariate("promotion")]}
    fit = sw.ShelfHMM(2, drift=False, **model).fit(rows, **FAST)
    assert fit.summary().set_index("parameter").loc["effect[promotion]", "mean"] == pytest.approx(1.45, abs=0.12)
    found = fit.contrast({"promotion": 0}, seed=0).set_index("quantity")
    for quantity, truth in {"demand": (usual - mean).sum(), "lost": (usual - mean).sum() * empty.mean()}.items():
        assert found.loc[quantity, "lower"] < truth < found.loc[quantity, "upper"] < 0
    assert found.loc["sales", "baseline"] == pytest.approx(rows["units"].sum(), rel=0.05)
    same = fit.contrast_draws({"promotion": lambda was: was}, draws=20, seed=0)
    assert same.sel(case="scenario", drop=True).equals(same.sel(case="baseline", drop=True))
    with pytest.warns(sw.DataWarning, match="drift stays as it was"):
        sw.ShelfHMM(**model).fit(rows, **FAST).contrast({"promotion": 0}, seed=0)


@pytest.fixture(scope="module")
def own():
    """Two products whose sales follow the day before's, and their fits up to the last ten days."""
    model = sw.ShelfHMM(2, emission="poisson", paper=True, terms=[Rush(note="kept")])
    truth = model.simulate(stores=4, periods=150, products=2, seed=3)
    return truth, model.fit(truth.sales.until("2024-05-19"), **FAST), truth.sales.after("2024-05-19")


@pytest.mark.parametrize("method", ["fast", "nuts"])
def test_a_users_term_recovers_its_own_simulator(own, method):
    truth, fits, _ = own
    fit = fits["product_1"].model.fit(truth.sales.for_product("product_1"), method=method, seed=0, progress=False)
    effect = fit.draws()["rush_effect"]
    assert abs(effect.mean() - truth.population.loc[("product_1", "rush_effect"), "mean"]) < 3 * effect.std() < 0.3


def test_its_step_serves_forecasts_and_checks():
    rng, units = np.random.default_rng(0), np.full((4, 200), 10)
    for day in range(1, 200):
        units[:, day] = rng.poisson(10 * ((units[:, day - 1] + 1) / 11) ** 0.7)
    units[:, -1] = 30
    fit = sw.ShelfHMM(2, emission="poisson", paper=True, covariates=[], terms=[Rush()]).fit(table(units), **FAST)
    expected, ahead = 30.0, fit.forecast(4, seed=0).groupby("date")["mean"].mean()
    for found in ahead:
        expected = 10 * ((expected + 1) / 11) ** 0.7
        assert found == pytest.approx(expected, rel=0.1)
    again = fit.predictive(20, rng).values.reshape(20, 4, 200)
    assert np.corrcoef(again[..., 1:].ravel(), again[..., :-1].ravel())[0, 1] > 0.5
    assert abs(np.corrcoef(again.mean(axis=0).ravel(), units.ravel())[0, 1]) < 0.2  # it follows their sales, not ours


def test_it_is_saved_and_scored_night_by_night(own, tmp_path):
    _, fits, later = own
    fits.save(tmp_path / "range.nc")
    fits.to_folder(tmp_path / "fits")
    loaded, expected = sw.load(tmp_path / "range.nc"), fits.detect(later)
    assert loaded["product_1"].model == fits["product_1"].model and "Rush(note='kept')" in repr(loaded["product_1"])
    for kept in (lambda: loaded, lambda: sw.load(tmp_path / "fits")):
        nights = [kept().score(rows, progress=False).detections for _, rows in later.to_frame().groupby("date")]
        np.testing.assert_allclose(pd.concat(nights).sort_values(KEYS)["p_oos"], expected["p_oos"], atol=1e-9)
        np.testing.assert_allclose(
            kept().forecast(2, seed=0)["mean"], fits.forecast(2, sales=later, seed=0)["mean"], rtol=0.1
        )


def test_the_command_scores_a_saved_file_once_the_term_is_imported(own, tmp_path, monkeypatch, capsys):
    truth, _, later = own
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path, str(tmp_path)])
    (tmp_path / "our_terms.py").write_text(
        "import shelfwise as sw\nclass Payday(sw.terms.Term):\n"
        "    def columns(self, periods, state):\n        return {'payday': periods.dates.day <= 3}\n"
    )
    model = sw.ShelfHMM(terms=[__import__("our_terms").Payday()])
    fits = model.fit(truth.sales.until("2024-05-19"), **FAST)
    fits.save("range.nc")
    del sys.modules["our_terms"], base._KINDS["Payday"]  # as in a new process
    for at, rows in enumerate((later.until("2024-05-27"), later.after("2024-05-27"))):
        rows.to_frame().to_csv(f"night_{at}.csv", index=False)
    assert run(["score", "range.nc", "night_0.csv", "--out", "out"]) == 2 and "--import" in capsys.readouterr().err
    for night in ("night_0.csv", "night_1.csv"):
        assert run(["score", "range.nc", night, "--out", "out", "--import", "our_terms"]) == 0
    expected = fits.detect(later).query("date > '2024-05-27'")
    np.testing.assert_allclose(pd.read_csv("out/probabilities.csv")["p_oos"], expected["p_oos"], atol=1e-8)


def test_a_class_made_in_a_notebook_reaches_workers_and_dask(own):
    from distributed import Client

    class Weekend(sw.terms.Term):
        def columns(self, periods, state):
            return {"weekend": periods["weekday"] >= 5}

    model, sales = sw.ShelfHMM(2, covariates=[], terms=[Weekend()]), own[0].sales
    expected = model.fit(sales, **FAST).detect()
    pd.testing.assert_frame_equal(model.fit(sales, **FAST | {"cores": 2}).detect(), expected)
    with Client(n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as client:
        pd.testing.assert_frame_equal(model.fit(sales, client=client, **FAST).detect(), expected)


def test_a_folder_does_not_reuse_the_fit_of_a_term_whose_code_has_changed(own, tmp_path):
    def effect(sign):
        class Weekend(sw.terms.Term):
            def columns(self, periods, state):
                return {"weekend": sign * (periods["weekday"] >= 5)}

        fits = sw.ShelfHMM(2, covariates=[], terms=[Weekend()]).fit_each(own[0].sales, folder=tmp_path, **FAST)
        return fits["product_1"].draws()["weekend_effect"].mean()

    assert effect(1) == pytest.approx(-effect(-1), rel=0.2)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        (lambda periods: {"x": periods.counts}, "earlier counts only"),
        (lambda periods: {"x": np.arange(len(periods.dates))}, "which periods or stores"),
        (lambda periods: {"x": periods["price"] - periods["price"].mean()}, "which periods or stores"),
        (lambda periods: {"x": periods["rain"]}, r"reads = \['rain'\]"),
        (lambda periods: {"x": [1, 2]}, r"shaped \(series, period\)"),
        (lambda periods: periods["price"], "must give a dict"),
    ],
)
def test_a_term_that_could_not_be_scored_nightly_is_refused(own, columns, message):
    term = type(
        "Wrong", (sw.terms.Term,), {"columns": lambda self, periods, state: columns(periods), "reads": ["price"]}
    )
    with pytest.raises(sw.InputError, match=message):
        sw.ShelfHMM(terms=[term()]).build(own[0].sales.for_product("product_1"))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda sales: sw.terms.Covariate("price", on="restock"), "must be one of 'demand', 'run_out', 'stay_out'"),
        (lambda sales: sw.ShelfHMM(terms=["price"]), "is not a term"),
        (lambda sales: sw.ShelfHMM(1, terms=[sw.terms.Trend(on="run_out")]), "out-of-stock state"),
        (lambda sales: sw.ShelfHMM(terms=[Rush(note=np.zeros(2))]), "cannot be saved"),
        (lambda sales: sw.ShelfHMM(terms=[sw.terms.Smooth("rain")]).read(sales), "no covariate 'rain'"),
        (lambda sales: sw.ShelfHMM(terms=[sw.terms.Trend(), sw.terms.Trend(waves=3)]).read(sales), "Two terms"),
        (lambda sales: type("Season", (sw.terms.Term,), {"__module__": "mine"}), "shelfwise's own"),
    ],
)
def test_wrong_settings_are_refused(own, make, message):
    with pytest.raises(sw.InputError, match=message):
        make(own[0].sales.for_product("product_1"))


@given(st.integers(0, 999), st.integers(1, 6))
def test_the_recurrence_matches_its_closed_form(seed, steps):
    start, kept, added = (
        np.random.default_rng([seed, at]).uniform(0.1, 1, (2, x)) for at, x in enumerate((1, steps, steps))
    )
    growth = kept.cumprod(axis=1)
    np.testing.assert_allclose(recur(start, kept, added), growth * (start + (added / growth).cumsum(axis=1)))


class Dip(sw.terms.Term):
    reads, fade, in_place = ("price",), 0.7, False

    def learn(self, periods):
        return {"since": 9}

    def columns(self, periods, state):
        return {"dip": self.fade ** state["since"]}

    def step(self, period, state):
        since = state["since"] if self.in_place else state["since"].copy()
        since += 1
        since[period["price"] < 0.95 * period.usual["price"]] = 0
        return {"since": since}


def test_a_step_may_change_its_state_in_place_and_a_saved_term_keeps_its_defaults(simulated, tmp_path, monkeypatch):
    narrow = sw.Prior("Normal", mu=0, sigma=0.2)
    models = [sw.ShelfHMM(2, terms=[Dip(in_place=x, prior=narrow)]) for x in (False, True)]
    plain, in_place = (model.fit(simulated.sales, method="fast", seed=1) for model in models)
    expected = plain.forecast(2, seed=1)
    pd.testing.assert_frame_equal(in_place.forecast(2, seed=1), expected)
    plain.save(tmp_path / "fit.nc")
    monkeypatch.setattr(Dip, "fade", 0.2)
    pd.testing.assert_frame_equal(sw.load(tmp_path / "fit.nc").forecast(2, seed=1), expected)


def test_a_fit_forecasts_from_the_last_night_that_it_scored(simulated, cut):
    fit = sw.ShelfHMM(2).fit(simulated.sales.until(cut), method="fast", seed=1)
    fit.score(simulated.sales.after(cut).until("2024-05-01"), progress=False)
    assert set(fit.forecast(1, seed=1)["date"]) == {pd.Timestamp("2024-05-02")}


def test_a_month_that_was_not_fitted_counts_as_the_average(simulated, cut):
    model = sw.ShelfHMM(1, covariates=["month"])
    data = model.read(simulated.sales.until(cut))
    panel, periods = data.encoding.encode(simulated.sales.rows).design
    assert not panel.columns[..., periods.dates.month == 5].any() and panel.columns[..., periods.dates.month == 4].any()
